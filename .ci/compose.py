"""Runs a Compose file's services as processes, each in a network namespace, until they answer with traffic.

Usage: compose.py FILE FLOWME, as root of new network, mount and PID namespaces, which clean up after it.

Commands, environments, volumes, health checks and the order of starting come from the file. The images do not:
FLOWME stands in for the one that the file builds, and `scripts/kafka` for Apache Kafka's.
"""

import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

import yaml

Service = dict[str, Any]

KAFKA = shlex.quote(str(Path(__file__).resolve().parent.parent / "scripts/kafka"))
# As in Apache's image, Kafka's own wrapper turns the environment into settings and formats the storage.
KAFKA_IMAGE = f"""
    mkdir default mounted final
    touch default/server.properties default/log4j2.yaml default/tools-log4j2.yaml
    {KAFKA} tool kafka.docker.KafkaDockerWrapper setup \
        --default-configs-dir default --mounted-configs-dir mounted --final-configs-dir final
    exec {KAFKA} tool kafka.Kafka final/server.properties
"""
# Only a run that fails waits this many seconds.
PATIENCE = 120


class Failure(Exception):
    """The services did not do what the file promises."""


def run(*command: str) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def image_entrypoint(service: Service) -> list[str]:
    if "build" in service:
        dockerfile = Path(service["build"]["context"], service["build"]["dockerfile"]).read_text()
        entrypoint: list[str] = json.loads(dockerfile.rpartition("\nENTRYPOINT ")[2].splitlines()[0])
        return entrypoint
    if service["image"].startswith("apache/kafka:"):
        return ["sh", "-ec", KAFKA_IMAGE]
    raise Failure(f"nothing stands in for the image {service['image']}")


class Project:
    """The services of one file, on a network of their own."""

    def __init__(self, file: Path, flowme: Path, scratch: Path) -> None:
        self.services: dict[str, Service] = yaml.safe_load(run("docker-compose", "--file", str(file), "config"))[
            "services"
        ]
        self.scratch = scratch
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.base_environment = {
            "PATH": f"{flowme.parent}:{os.environ['PATH']}",
            "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")),
        }

    def connect(self) -> None:
        """Gives each service a namespace on one bridge, and an address under its name."""
        # These hide the machine's own folders, to make room for the namespaces' names and for the volumes.
        for folder in ("/run", "/var/lib"):
            run("mount", "--types", "tmpfs", "tmpfs", folder)
        run("ip", "link", "add", "switch", "up", "type", "bridge")
        hosts = ["127.0.0.1 localhost\n"]
        for number, name in enumerate(self.services, start=1):
            address, port = f"192.0.2.{number}", f"port{number}"
            run("ip", "netns", "add", name)
            run("ip", "link", "add", port, "up", "master", "switch", "type", "veth", "peer", "eth0", "netns", name)
            run("ip", "-netns", name, "address", "add", f"{address}/24", "dev", "eth0")
            for link in ("lo", "eth0"):
                run("ip", "-netns", name, "link", "set", link, "up")
            hosts.append(f"{address} {name}\n")
        (self.scratch / "hosts").write_text("".join(hosts))
        run("mount", "--bind", str(self.scratch / "hosts"), "/etc/hosts")

    def spawn(self, name: str, command: list[str], output: Path) -> subprocess.Popen[bytes]:
        """Starts a command as if in the service's container. Its complaints go to the service's log."""
        service, home = self.services[name], self.scratch / "homes" / name
        home.mkdir(parents=True, exist_ok=True)
        script = [["hostname", name]]
        for volume in service.get("volumes", []):
            source, target, mode = volume.split(":")
            # The source is either a volume's name or an absolute path, which the join leaves as it is.
            folder = self.scratch / "volumes" / source
            folder.mkdir(parents=True, exist_ok=True)
            script.append(["mount", "--bind", "--mkdir", "--options", mode, str(folder), target])
        script.append(["exec", *command])
        with output.open("ab") as stdout, self.log(name).open("ab") as stderr:
            return subprocess.Popen(
                ["ip", "netns", "exec", name, "unshare", "--uts", "sh", "-ec", "\n".join(map(shlex.join, script))],
                cwd=home,
                env=self.base_environment | service.get("environment", {}),
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
            )

    def log(self, name: str) -> Path:
        return self.scratch / f"{name}.log"

    def up(self) -> None:
        needs = {name: service.get("depends_on", {}) for name, service in self.services.items()}
        for name in TopologicalSorter(needs).static_order():
            for other, need in needs[name].items():
                self.await_condition(other, need["condition"])
            service = self.services[name]
            entrypoint = service.get("entrypoint") or image_entrypoint(service)
            self.processes[name] = self.spawn(name, entrypoint + service.get("command", []), self.log(name))

    def await_condition(self, name: str, condition: str) -> None:
        if condition == "service_healthy":
            _, *test = self.services[name]["healthcheck"]["test"]
            self.wait(f"{name} is healthy", lambda: self.spawn(name, test, self.log(name)).wait() == 0)
        elif condition == "service_completed_successfully":
            self.wait(f"{name} has ended", lambda: self.processes[name].poll() == 0)

    def wait(self, what: str, is_so: Callable[[], bool]) -> None:
        """Waits for something, unless a service fails first: none should need its restart policy."""
        deadline = time.monotonic() + PATIENCE
        while not is_so():
            for name, process in self.processes.items():
                if process.poll():
                    raise Failure(f"{name} has ended with status {process.returncode}")
            if time.monotonic() > deadline:
                raise Failure(f"gave up waiting until {what}")
            time.sleep(0.5)

    def await_traffic(self) -> None:
        """Waits for a complete answer to which every agent has added, and for the `watch` service to show it."""
        agents = {name for name, service in self.services.items() if service.get("command", [])[:1] == ["agent"]}
        output = self.scratch / "answers"
        self.processes["watch --json"] = self.spawn("watch", ["flowme", "watch", "--json"], output)

        def has_answer() -> bool:
            # The last line may be half written.
            for answer in map(json.loads, output.read_text().split("\n")[:-1]):
                counting = {name for name, share in answer.get("switches", {}).items() if share["packets"] > 0}
                if answer["complete"] and counting and counting == agents:
                    return answer["query"] in self.log("watch").read_text()
            return False

        self.wait("an answer is complete and has every agent's traffic", has_answer)
        self.await_condition("queries", "service_completed_successfully")


def main() -> None:
    file, flowme = (Path(argument).resolve() for argument in sys.argv[1:])
    with tempfile.TemporaryDirectory() as scratch:
        project = Project(file, flowme, Path(scratch))
        try:
            project.connect()
            project.up()
            project.await_traffic()
        except Failure as failure:
            for name in project.services.keys() & project.processes.keys():
                print(f"-- {name}", *project.log(name).read_text().splitlines()[-20:], sep="\n", file=sys.stderr)
            sys.exit(f"{file.name}: {failure}")
        finally:
            for process in project.processes.values():
                process.kill()
                process.wait()
    print(f"the services of {file.name} answer with traffic")


if __name__ == "__main__":
    main()
