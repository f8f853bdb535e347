//! `--interface`, with real connections between two network namespaces.

use flowme_testkit::kafka::{Broker, INTERVAL};
use flowme_testkit::nft::Nftables;
use flowme_testkit::process::{Process, eventually};
use flowme_testkit::{Finish, Scratch, assert_has, flowme, tcpdump, total};
use rustix::process::Signal;
use serde_json::json;

use super::{RUN, compare, exact, verdict};

const HOST: &str = "02:00:00:00:00:01";
const FIREWALL: &str = "table inet firewall {
    chain input {
        type filter hook input priority 0; policy drop;
        ct state established,related accept
        tcp dport 443 accept
        udp dport 53 accept
        meta l4proto ipv6-icmp accept
        tcp dport 25 reject with tcp reset
    }
}";
/// Each query, and tcpdump's filter for it.
const QUESTIONS: [(&str, &str); 14] = [
    ("any", ""),
    ("tcp,nw_dst=10.0.0.0/8,tp_dst=443", "dst net 10.0.0.0/8 and tcp dst port 443"),
    ("tcp_src=443", "tcp src port 443"),
    ("in_port=eth0", "not ether src 02:00:00:00:00:01"),
    ("out_port=eth0,ip", "ether src 02:00:00:00:00:01 and ip"),
    ("udp_dst=5000", "udp dst port 5000"),
    ("tcp_dst=22", "tcp dst port 22"),
    ("ip,tcp_flags=+rst", "tcp[13] & 4 != 0"),
    ("ip,tcp_flags=+syn-ack", "tcp[13] & 18 == 2"),
    ("udp,tp_dst=53", "ip and udp dst port 53"),
    ("ipv6_dst=2001:db8::/32", "dst net 2001:db8::/32"),
    ("arp", "arp"),
    ("icmp,icmp_type=3", "icmp[0] == 3"),
    ("ip and not (tp_dst=443 or tp_src=443)", "ip and not port 443"),
];
const SERVER: &str = "import socket, sys
server = socket.create_server(('::', 443), family=socket.AF_INET6, dualstack_ipv6=True)
print('listening', file=sys.stderr, flush=True)
while True:
    with server.accept()[0] as connection:
        connection.sendall(connection.recv(100) * 5000)";
/// It also sends datagrams that need fragments, and knocks at ports that the firewall and iptables drop or reject.
const CLIENT: &str = "import socket
for family, host in [(socket.AF_INET, '10.0.0.1'), (socket.AF_INET6, '2001:db8::1')]:
    with socket.create_connection((host, 443)) as connection:
        connection.sendall(b'x' * 20)
        while connection.recv(65536):
            pass
    for port, size in [(53, 40), (53, 4000 if family == socket.AF_INET else 90), (5000, 300)]:
        socket.socket(family, socket.SOCK_DGRAM).sendto(bytes(size), (host, port))
    for port in [22, 25]:
        with socket.socket(family) as knock:
            knock.settimeout(0.1)
            knock.connect_ex((host, port))";

#[test]
#[ignore = "needs nftables, iptables, tcpdump, fakeroot and Python"]
fn answers_behind_a_stateful_firewall_equal_tcpdump_across_a_reload_and_a_kill_of_the_agent() {
    let (host, broker, scratch) = (Nftables::start(), Broker::new(), Scratch::new());
    let shell = |script: &str| drop(host.inside("sh").args(["-ec", script]).succeed());
    let peer =
        Process::start(host.inside("unshare").args(["--net", "sh", "-c", "echo ready >&2; exec sleep infinity"]));
    peer.await_log("ready");
    let on_peer = |script: &str| {
        drop(host.inside("nsenter").args(["--net", &format!("--target={}", peer.id()), "sh", "-ec", script]).succeed())
    };
    // Nothing passes until the peer's end is up.
    shell(&format!("ip link add eth0 address {HOST} up type veth peer name eth0 netns {}", peer.id()));
    shell("ip address add 10.0.0.1/24 dev eth0; ip address add 2001:db8::1/64 dev eth0 nodad");
    shell("iptables-nft -A INPUT -p tcp --dport 22 -j DROP");
    host.nft(FIREWALL);
    let firewall = host.dump();
    let server = Process::start(host.inside("python3").args(["-c", SERVER]));
    server.await_log("listening");
    let capture = scratch.path("eth0.pcap");
    // tcpdump sets its groups, which a user namespace does not allow. Under fakeroot it believes that it has.
    let mut tcpdump = Process::start(host.inside("fakeroot").args([
        "tcpdump",
        "-Z",
        "root",
        "-i",
        "eth0",
        "-s",
        "200",
        "-B",
        "65536",
        "-U",
        "--immediate-mode",
        "-w",
        &capture,
    ]));
    tcpdump.await_log("listening on");

    QUESTIONS.iter().for_each(|(query, _)| broker.add_query(query, query));
    let _server = broker.serve("1");
    let start_agent = || {
        let agent = Process::start(host.point(&mut broker.flowme(&[
            "agent",
            "--interval",
            INTERVAL,
            "--switch",
            "host",
            "--interface",
            "eth0",
        ])));
        agent.await_log("counting");
        agent
    };
    let (mut agent, mut watch) = (start_agent(), broker.watch());
    on_peer("ip link set eth0 up; ip address add 10.0.0.2/24 dev eth0; ip address add 2001:db8::2/64 dev eth0 nodad");
    let talk = || on_peer(&format!("python3 {}", scratch.file("client.py", CLIENT)));
    talk();
    host.nft(&format!("delete table inet firewall\n{FIREWALL}"));
    talk();
    agent.end_with(Signal::KILL);
    talk();
    let mut agent = start_agent();
    talk();
    // The host falls silent first. What it sends without a carrier is counted and then dropped, unseen by tcpdump.
    shell("echo 1 > /proc/sys/net/ipv6/conf/eth0/disable_ipv6; ip address flush dev eth0");
    on_peer("ip link set eth0 down");

    let packets = total(&watch.await_complete("any")).0;
    eventually(|| {
        (std::fs::metadata(&capture).unwrap().len() > 0 && tcpdump::count(&capture, "").0 >= packets).then_some(())
    });
    compare(&mut watch, QUESTIONS.map(|(query, filter)| (query, filter.to_owned(), tcpdump::count(&capture, filter))));
    assert_has(&host.inside("iptables-nft").arg("-S").succeed().stdout, "--dport 22 -j DROP");

    agent.end_with(Signal::TERM);
    let removed = host.point(&mut flowme(&["agent", "--uninstall", "--interface", "eth0", "--json"])).succeed().json();
    let without_handles =
        |dump: &str| Vec::from_iter(dump.lines().map(|line| line.split(" # handle").next().unwrap().to_owned()));
    // tcpdump ends when its interface does.
    shell("ip link delete eth0");
    tcpdump.await_exit();
    assert_eq!((&removed["probes"], without_handles(&host.dump())), (&json!(1), without_handles(&firewall)));
}

fn run(host: &Nftables, queries: &[&str]) -> Process {
    let mut command = flowme(&[&RUN[..], &["--interface", "lo"]].concat());
    Process::start(host.point(command.args(queries.iter().flat_map(|query| ["--query", query]))))
}

#[test]
#[ignore = "needs nftables"]
fn run_counts_a_loopback_once_comes_back_from_a_flush_and_leaves_nothing_behind() {
    let host = Nftables::start();
    let mut run = run(&host, &["dns: udp,tp_dst=53", "new: ct_state=+new"]);
    run.await_complete("dns");
    let (packets, bytes) = host.send(53, 10, 100);
    let answer = run.await_complete("dns");
    assert_eq!((total(&answer), verdict(&answer)), ((packets, bytes + 14 * packets), exact()));
    assert_eq!(verdict(&run.await_complete("new")), json!([false, ["uncounted"], 0]));

    host.nft("flush ruleset");
    run.await_json(|answer| answer["query"] == "dns" && answer["gaps"] == 1);
    host.send(53, 5, 100);
    let answer = run.await_complete("dns");
    assert_eq!((total(&answer).0, verdict(&answer)), (15, json!([false, [], 1])));
    assert_eq!((run.end_with(Signal::INT), host.dump()), (Some(0), String::new()));
}

#[test]
#[ignore = "needs nftables"]
fn two_signals_that_come_together_end_a_run_cleanly() {
    let host = Nftables::start();
    let before = host.dump();
    let mut run = run(&host, &["dns: udp,tp_dst=53"]);
    run.await_complete("dns");
    [Signal::STOP, Signal::INT, Signal::TERM].into_iter().for_each(|signal| run.signal(signal));
    assert_eq!((run.end_with(Signal::CONT), host.dump()), (Some(0), before));
}

#[test]
#[ignore = "needs nftables"]
fn a_later_signal_ends_a_run_that_cannot_end_cleanly() {
    let (host, scratch) = (Nftables::start(), Scratch::new());
    let mut command = flowme(&[&RUN[..], &["--interface", "lo", "--query", "all: any"]].concat());
    let mut run = Process::start(host.point(command.args(["--data", &scratch.path("data")])));
    run.await_complete("all");
    // Each call of `nft` hangs for as long as the file is there.
    host.intercept(&format!("while [ -e {} ]; do sleep 0.1; done", scratch.file("hang", "")));
    let status = eventually(|| {
        run.signal(Signal::TERM);
        run.exit_status()
    });
    assert_eq!(status.code(), Some(1));
    run.await_log("interrupted again");
}

#[test]
#[ignore = "needs nftables"]
fn a_thousand_queries_load_in_a_user_namespace() {
    let (host, scratch) = (Nftables::start(), Scratch::new());
    let queries = scratch.generated("billing", &["billing"]);
    let mut run =
        Process::start(host.point(&mut flowme(&["run", "--json", "--interface", "lo", "--queries", &queries])));
    run.await_complete("udp-68");
    host.send(68, 10, 100);
    assert_eq!(total(&run.await_complete("udp-68")).0, 10);
}

#[test]
#[ignore = "needs nftables"]
fn an_interface_that_is_not_there_or_has_an_odd_name_is_refused() {
    let host = Nftables::start();
    let refusal = |name| host.point(&mut flowme(&["run", "--query", "any", "--interface", name])).refuse();
    assert_has(&refusal("eth9"), "there is no interface eth9");
    assert_has(&refusal("a\"; flush"), "an interface's name has");
}
