//! The commands of `docs/cookbook.md`, as they stand there, against tcpdump on the packets that were sent.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use fastrand::Rng;
use flowme_model::Field;
use flowme_testkit::nft::Nftables;
use flowme_testkit::ovn::Ovn;
use flowme_testkit::packets::Packet;
use flowme_testkit::process::{Process, eventually};
use flowme_testkit::questions::{ALL, Traffic};
use flowme_testkit::{Finish, Scratch, tcpdump};

const FIREWALL: &str = r#"table inet filter {
    chain input {
        type filter hook input priority 0
        udp dport 8000 counter accept comment "office apps"
    }
}"#;

/// The commands under each question of one part of the page.
fn recipes(part: &str) -> BTreeMap<&'static str, Vec<&'static str>> {
    let text = include_str!("../../docs/cookbook.md").split("\n## ").find(|text| text.starts_with(part)).unwrap();
    let recipe = |text: &'static str| {
        let commands = text.split("```sh\n").skip(1).flat_map(|block| block.split("```").next().unwrap().lines());
        (text.lines().next().unwrap(), commands.collect())
    };
    text.split("\n### ").skip(1).map(recipe).collect()
}

/// Has bash run a command with the binary on its path. All that it prints goes to standard error.
fn typed(mut bash: Command, command: &str) -> Command {
    let folder = Path::new(env!("CARGO_BIN_EXE_flowme")).with_file_name("");
    let command = command.replace("sudo ", "");
    let command = if command.contains('|') { command } else { format!("exec {command}") };
    bash.args(["-eo", "pipefail", "-c", &format!("PATH={}:$PATH; exec >&2; {command}", folder.display())]);
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("FLOWME_")) {
        bash.env_remove(name);
    }
    bash
}

/// Whether a line has this text, and this figure as a whole word.
fn shows(line: &str, (label, bytes): (&str, u64)) -> bool {
    let figure = [bytes.to_string(), indicatif::HumanCount(bytes).to_string()];
    let is_csv = line.starts_with(&format!("{label},"));
    assert!(bytes > 0, "{label} had no traffic");
    line.contains(label)
        && line.split([if is_csv { ',' } else { ' ' }, '=']).any(|word| figure.iter().any(|it| it == word))
}

/// Runs a command, again and again if it ends, until it shows each figure beside its label.
fn await_figures(mut command: Command, figures: &[(&str, u64)]) {
    eventually(|| {
        let (process, mut awaited) = (Process::start(&mut command), figures.to_vec());
        let mut has_all = |line: String| {
            awaited.retain(|&figure| !shows(&line, figure));
            awaited.is_empty()
        };
        process.log().any(&mut has_all).then_some(())
    });
}

/// Checks that the recipes and the expectations are for the same questions, and pairs them.
fn paired<T>(part: &str, expected: impl IntoIterator<Item = (&'static str, T)>) -> Vec<(Vec<&'static str>, T)> {
    let mut recipes = recipes(part);
    let mut take = |(words, expected): (&str, T)| {
        (recipes.extract_if(.., |question, _| question.contains(words)).next().expect(words).1, expected)
    };
    let pairs = expected.into_iter().map(&mut take).collect();
    assert!(recipes.is_empty(), "nothing checks {recipes:?}");
    pairs
}

/// Packets that tcpdump's plain filters and FlowME see alike.
fn plain_frames(seed: u64) -> Vec<Vec<u8>> {
    let mut rng = Rng::with_seed(seed);
    let is_plain = |packet: &Packet| {
        packet.fields[&Field::VLAN_PRESENT] == 0 && packet.fields.get(&Field::IP_FRAG).is_some_and(|&it| it == 0)
    };
    std::iter::repeat_with(|| Packet::random(&mut rng)).filter(is_plain).map(|packet| packet.frame).take(400).collect()
}

/// The address that has the most bytes, of those that the random packets have.
fn busiest(bytes: impl Fn(&str) -> u64) -> (String, u64) {
    let addresses = (0..24).map(|host| format!("10.0.{}.{}", host / 8, host % 8));
    addresses.map(|address| (bytes(&address), address)).max().map(|(bytes, address)| (address, bytes)).unwrap()
}

#[test]
#[ignore = "needs nftables, tcpdump and tcpreplay"]
fn on_a_host() {
    let (host, scratch) = (Nftables::start(), Scratch::new());
    let (inbound, outbound) = (plain_frames(1), plain_frames(2));
    let [both, inbound, outbound] = [("both", [&inbound[..], &outbound].concat()), ("in", inbound), ("out", outbound)]
        .map(|(name, frames)| scratch.file(name, tcpdump::capture_of(&frames)));
    let bytes = |capture: &str, filter: &str| tcpdump::count(capture, filter).1;
    let talker = busiest(|address| bytes(&both, &format!("src host {address}")));
    let opener = busiest(|address| bytes(&both, &format!("src host {address} and tcp[13] & 18 == 2")));
    let recipes = paired(
        "On a host",
        [
            ("HTTPS", vec![("https", bytes(&both, "tcp port 443"))]),
            ("monthly bill", vec![("acme", bytes(&both, "ip and net 10.0.1.0/24"))]),
            ("each tenant", vec![("10.0.2.0/24", bytes(&both, "ip and dst net 10.0.2.0/24"))]),
            ("percentile", vec![("inbound", bytes(&inbound, "")), ("outbound", bytes(&outbound, ""))]),
            ("busiest hour", vec![("everything", bytes(&both, ""))]),
            ("top talkers", vec![(talker.0.as_str(), talker.1)]),
            ("services", vec![("tp_dst=22", bytes(&inbound, "dst port 22"))]),
            ("connections", vec![(opener.0.as_str(), opener.1)]),
            ("other networks", vec![("outside", bytes(&outbound, "ip and not dst net 10.0.1.0/24"))]),
            ("IPv6", vec![("0x86dd", bytes(&both, "ip6")), ("0x0800", bytes(&both, "ip"))]),
            ("Which switch", vec![("eth0", bytes(&both, "udp port 53"))]),
        ],
    );

    let shell = |command: &str| typed(host.inside("bash"), command);
    // With IPv6 on, the interfaces would send packets of their own.
    shell("sysctl net.ipv6.conf.default.disable_ipv6=1").succeed();
    shell("ip link add eth0 up type veth peer name peer").succeed();
    shell("ip link set peer up").succeed();
    let data = scratch.path("data");
    let mut service = host.inside(env!("CARGO_BIN_EXE_flowme"));
    let mut service = Process::start(service.args(["run", "--json", "--interface", "eth0", "--data", &data]));
    service.await_log("The web view is at");
    let is_setup = |command: &&&str| command.starts_with("flowme query add");
    for command in recipes.iter().flat_map(|(commands, _)| commands).filter(is_setup) {
        shell(command).succeed();
    }
    // The last to be added.
    service.await_complete("dns");
    shell(&format!("tcpreplay --pps=2000 --intf1=peer {inbound}")).succeed();
    shell(&format!("tcpreplay --pps=2000 --intf1=eth0 {outbound}")).succeed();
    for (commands, figures) in &recipes {
        for command in commands.iter().filter(|command| !is_setup(command)) {
            await_figures(shell(command), figures);
        }
    }
}

#[test]
#[ignore = "needs OVN and tcpdump"]
fn on_ovn() {
    let (ovn, mut traffic) = (Ovn::start(), Traffic::with_seed(1));
    let shell = |command: &str| typed(ovn.ovs.command("bash", &[]), command);
    let [(live, ()), (saved, ())] = &paired("On Open vSwitch", [("VM", ()), ("ACL", ())])[..] else { unreachable!() };
    let run = Process::start(&mut shell(live[0]));
    run.await_log(" exact");
    traffic.send(&ovn);
    for figure in [("sent", traffic.count(&[1], "").1), ("received", traffic.count(ALL, "dst host 10.0.1.11").1)] {
        assert!(run.log().any(|line| shows(&line, figure)), "{figure:?}");
    }
    let dropped = traffic.count(ALL, "dst net 10.0.2.0/24 and not (tcp dst port 443 or udp dst port 53 or icmp)");
    await_figures(shell(saved[0]), &[("dropped", dropped.1)]);
}

#[test]
#[ignore = "needs nftables and iptables"]
fn in_a_firewall() {
    let host = Nftables::start();
    host.nft(FIREWALL);
    typed(host.inside("bash"), "iptables -A INPUT -p udp --dport 23 -m comment --comment telnet -j DROP").succeed();
    let expected =
        [("comment", ("office", host.send(8000, 7, 300).1)), ("iptables", ("telnet", host.send(23, 3, 50).1))];
    for (commands, figure) in paired("In a firewall", expected) {
        await_figures(typed(host.inside("bash"), commands[0]), &[figure]);
    }
}

#[test]
#[ignore = "needs tcpdump"]
fn in_a_capture() {
    let scratch = Scratch::new();
    let capture = scratch.file("traffic.pcap", tcpdump::capture_of(&plain_frames(1)));
    let (commands, bytes) = paired("In a capture", [("whom", tcpdump::count(&capture, "ip").1)]).remove(0);
    let mut command = typed(Command::new("bash"), commands[0]);
    command.current_dir(scratch.path(""));
    await_figures(command, &[("pairs", bytes)]);
}
