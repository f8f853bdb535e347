use std::collections::BTreeSet;

use fastrand::Rng;
use flowme_model::record::decode_flow;
use flowme_testkit::kafka::Broker;
use flowme_testkit::ovs::number_after;
use flowme_testkit::tap::{FLOW_STATS, MONITOR, part_of};
use flowme_testkit::{Finish, assert_has, free_port};
use rustix::process::Signal;

use super::*;
use crate::open_vswitch::random_match;

#[test]
fn a_switch_that_is_not_there_is_reported_with_its_socket() {
    let scratch = Scratch::new();
    let ended = flowme(&["run", "--ovs", "br9", "--queries", "examples/edge.queries"])
        .env("OVS_RUNDIR", scratch.path(""))
        .finish();
    assert_eq!(ended.status, Some(1));
    assert_has(&ended.stderr, "cannot reach the bridge br9");
    assert_has(&ended.stderr, "br9.mgmt");
    assert_has(
        &flowme(&["run", "--ovs", "ssl:switch", "--queries", "examples/edge.queries"]).refuse(),
        "tcp:HOST:PORT",
    );
}

#[test]
#[ignore = "needs Open vSwitch"]
fn by_default_nothing_is_written_and_earlier_traffic_does_not_count() {
    let (ovs, tap) = bridge(&entries_for(1..=3));
    ovs.receive(&datagrams(1, 4));
    let mut live = Live::on((ovs, tap), "q: tp_dst=1 or tp_dst=2", &[]);
    (1..=3).for_each(|port| live.send(port, 5));
    assert_eq!(live.figures(), (10, 0));
    let kinds: BTreeSet<u8> =
        live.tap.take_log().iter().filter(|passed| passed.is_request).map(|passed| passed.kind).collect();
    // Hello, multipart request, barrier, and the choice of events for this connection.
    assert!(kinds.is_subset(&[0, 18, 20, 28].into()), "{kinds:?}");
}

#[test]
#[ignore = "needs Open vSwitch"]
fn an_entry_from_the_wire_equals_the_one_from_a_dump() {
    let rare = "ip,ct_state=+trk+est,ct_zone=5,ct_mark=1/1,ct_nw_src=10.0.0.0/8,ct_nw_dst=1.2.3.4,ct_nw_proto=6,ct_tp_src=1,ct_tp_dst=2 \
        ipv6,ct_state=+trk+new,ct_ipv6_src=::1,ct_ipv6_dst=1::/16 conj_id=7 actset_output=2 ip,nw_ttl=3 \
        tun_dst=1.2.3.4,tun_flags=+oam,tun_gbp_id=9,tun_gbp_flags=8 tun_ipv6_src=1::1,tun_ipv6_dst=2::/16 vlan_tci=0 dl_vlan=0xffff,ip \
        tun_gtpu_flags=255,tun_gtpu_msgtype=255 \
        tun_metadata0=0x102/0xf0f tun_metadata0 tun_metadata1=0x0100000000000000000000000000000000000002 reg15=3 packet_type=(1,0x800) \
        mpls,mpls_label=5,mpls_tc=1,mpls_bos=1,mpls_ttl=2 sctp,tp_src=1,tp_dst=2 arp,arp_sha=0:0:0:0:0:1,arp_tha=0:0:0:0:0:2 \
        icmp6,icmp_type=135,icmp_code=0,nd_target=1::1,nd_sll=0:0:0:0:0:1 icmp6,icmp_type=136,icmp_code=0,nd_tll=0:0:0:0:0:1 \
        dl_type=0x894f,nsh_flags=1,nsh_ttl=2,nsh_mdtype=1,nsh_np=3,nsh_spi=4,nsh_si=5,nsh_c1=6,nsh_c2=7,nsh_c3=8,nsh_c4=9 \
        dl_dst=1:0:0:0:0:0/1:0:0:0:0:0 ipv6,nw_frag=later tcp,tcp_flags=0xfff";
    let mut rng = Rng::with_seed(2);
    let matches = rare.split_whitespace().map(str::to_owned).chain((0..1500).map(|_| random_match(&mut rng, 0.6)));
    let table: String = matches
        .enumerate()
        .map(|(n, fields)| format!("table={},cookie={n},priority={n},{fields},actions=drop\n", n % 3))
        .collect();
    for protocol in ["OpenFlow13", "OpenFlow14"] {
        let (ovs, broker) = (OpenVswitch::start(), Broker::mock());
        ovs.vsctl(&format!("set bridge br0 protocols=OpenFlow10,{protocol}"));
        ovs.ofctl(&[
            "add-tlv-map",
            "br0",
            "{class=1,type=1,len=4}->tun_metadata0,{class=1,type=2,len=20}->tun_metadata1",
        ]);
        std::fs::write(ovs.path("table"), &table).unwrap();
        ovs.ofctl(&["-O", protocol, "add-flows", "br0", &ovs.path("table")]);
        let _agent = broker.agent("s", &["--ovs", &format!("unix:{}", ovs.path("br0.mgmt"))]);

        let dump = flowme_model::read_tables(&ovs.ofctl(&["-O", protocol, "--no-names", "dump-flows", "br0"]));
        let dumped: BTreeSet<_> = dump.tables[0].rows.iter().map(|row| row.entry.with_action(&row.actions)).collect();
        assert_eq!(dumped.len(), table.lines().count());
        let records = eventually(|| Some(broker.records("flows")).filter(|records| records.len() >= dumped.len()));
        let entry = |(key, value): &(String, Option<Vec<u8>>)| {
            decode_flow(Some(key.as_bytes()), value.as_deref()).unwrap().1.unwrap()
        };
        let wired: BTreeSet<_> = records.iter().map(entry).collect();
        assert_eq!(wired.symmetric_difference(&dumped).next(), None);
    }
}

#[test]
#[ignore = "needs Open vSwitch"]
fn port_names_resolve_also_after_a_port_is_replaced() {
    let (ovs, _) = bridge("in_port=1,actions=drop\nin_port=2,actions=drop");
    let mut flowme =
        run(&ovs, "br0", "q: in_port=p1\nothers: in_port~\"p[2-9]\"\nnew: in_port=uplink", &["--by-switch"]);
    ovs.receive(&datagrams(1, 3));
    assert_eq!([figures(&mut flowme, "q"), figures(&mut flowme, "others")], [(3, 0), (0, 0)]);
    assert_eq!(flowme.await_complete("q")["straddling"], 0);
    assert!(flowme.await_complete("q")["switches"]["br0"].is_object());

    ovs.vsctl("del-port p1");
    ovs.vsctl("add-port br0 uplink -- set interface uplink type=dummy ofport_request=1");
    figures(&mut flowme, "new");
    let frame: String = datagrams(1, 1)[0].iter().map(|byte| format!("{byte:02x}")).collect();
    eventually(|| {
        ovs.ofctl(&["packet-out", "br0", &format!("in_port=1 packet={frame} actions=table")]);
        (figures(&mut flowme, "new").0 > 0).then_some(())
    });
    assert!(figures(&mut flowme, "q").0 + figures(&mut flowme, "new").0 <= ovs.aggregate("in_port=1").0);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn tcp_works_in_both_directions_and_echo_requests_are_answered() {
    let (ovs, _) = bridge("");
    let (port, bound) = (free_port(), free_port());
    ovs.vsctl(&format!("set-controller br0 ptcp:{bound}:127.0.0.1 tcp:127.0.0.1:{port}"));
    let calling = ovs.vsctl(&format!("--bare --columns=_uuid find controller target=\"tcp:127.0.0.1:{port}\""));
    let calling = calling.trim();
    ovs.vsctl(&format!("set controller {calling} inactivity_probe=5000 max_backoff=1000"));
    ovs.load(&entries_for([1]));
    let mut both = [format!("tcp:127.0.0.1:{bound}"), format!("ptcp:{port}:127.0.0.1")]
        .map(|target| run(&ovs, &target, "q: udp", &["--by-switch"]));
    ovs.receive(&datagrams(1, 3));
    for flowme in &mut both {
        assert_eq!(figures(flowme, "q"), (3, 0));
        assert!(flowme.await_complete("q")["switches"]["br0"].is_object());
    }
    drop(both);

    // With a reading only once an hour, nothing but echo replies keeps the switch from hanging up.
    let target = format!("ptcp:{port}:127.0.0.1");
    let _idle = Process::start(&mut flowme(&[
        "run",
        "--interval",
        "1h",
        "--ovs",
        &target,
        "--queries",
        "examples/edge.queries",
    ]));
    let connected_for =
        || number_after(&ovs.vsctl(&format!("get controller {calling} status")), "sec_since_connect=\"");
    eventually(|| {
        (connected_for() > 12 && ovs.vsctl(&format!("get controller {calling} is_connected")).trim() == "true")
            .then_some(())
    });
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_bridge_without_openflow_13_is_refused_with_the_remedy() {
    let ovs = OpenVswitch::start();
    ovs.vsctl("set bridge br0 protocols=OpenFlow10");
    let ended = flowme(&["run", "--ovs", &ovs.path("br0.mgmt"), "--queries", "examples/edge.queries"]).finish();
    assert_eq!(ended.status, Some(1));
    assert_has(&ended.stderr, "add one to the bridge's `protocols`");
}

#[test]
#[ignore = "needs Open vSwitch"]
fn only_the_wanted_entries_are_asked_for() {
    let table =
        entries_for(1..=3000) + &(1..=200).map(|port| format!("tcp,tp_dst={port},actions=drop\n")).collect::<String>();
    for (query, most_bytes) in [("q: udp,tp_dst=7", 200), ("q: tcp or udp,tp_dst=0", 200 * 100)] {
        let mut live = Live::start(&table, query, &[]);
        live.figures();
        live.tap.take_log();
        live.send(7, 2);
        assert_eq!(live.figures().0, if most_bytes == 200 { 2 } else { 0 });
        let log = live.tap.take_log();
        let flows = |is_request| {
            log.iter().filter(move |passed| passed.part == Some(FLOW_STATS) && passed.is_request == is_request)
        };
        assert!(flows(false).map(|reply| reply.bytes).sum::<usize>() <= most_bytes * (flows(true).count() + 1));
    }
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_departing_entry_gives_its_last_counts_or_leaves_a_gap() {
    let mut live = Live::start(
        "send_flow_rem,udp,tp_dst=1,actions=drop\nudp,tp_dst=2,actions=drop",
        "q: udp\nfirst: tp_dst=1",
        &[],
    );
    live.flowme.signal(Signal::STOP);
    live.send(1, 5);
    live.ovs.control("del-flows", "udp,tp_dst=1");
    live.flowme.signal(Signal::CONT);
    assert_eq!(live.figures(), (5, 0));

    live.ovs.control("del-flows", "udp,tp_dst=2");
    assert_eq!(live.figures(), (5, 1));
    assert_eq!(figures(&mut live.flowme, "first"), (5, 0));
}

#[test]
#[ignore = "needs Open vSwitch"]
fn without_a_monitor_the_table_is_polled_and_never_rewritten() {
    let (ovs, tap) = bridge(&entries_for([1]));
    tap.on_request(|request| {
        if part_of(request) == Some(MONITOR) {
            request[9] = 99;
        }
    });
    let mut live = Live::on((ovs, tap), "q: udp", SHARE);
    live.flowme.await_log("is only read");
    live.flowme.signal(Signal::STOP);
    live.ovs.load("udp,tp_dst=2,actions=drop\nsend_flow_rem,udp,tp_dst=3,actions=drop");
    (1..=3).for_each(|port| live.send(port, 2));
    live.ovs.control("del-flows", "udp,tp_dst=3");
    live.flowme.signal(Signal::CONT);
    // Open vSwitch sends the last counts at its leisure, and nothing tells the agent to wait for them.
    assert_eq!(eventually(|| Some(live.figures()).filter(|figures| figures.0 > 4)), (6, 0));
    assert!(live.ovs.groups().is_empty());
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_paused_monitor_and_a_lost_connection_cost_nothing() {
    for (flags, protocol) in
        BOTH_MODES.into_iter().zip(["OpenFlow13", "OpenFlow13,OpenFlow14"]).chain([(SHARE, "OpenFlow13")])
    {
        let (ovs, tap) = bridge(&entries_for([1]));
        ovs.vsctl(&format!("set bridge br0 protocols=OpenFlow10,{protocol}"));
        let mut live = Live::on((ovs, tap), "q: udp", flags);
        live.flowme.signal(Signal::STOP);
        live.ovs.load(&entries_for(2..=9000));
        [1, 2, 9000].into_iter().for_each(|port| live.send(port, 2));
        live.flowme.signal(Signal::CONT);
        assert_eq!(live.figures(), (6, 0));
        live.await_pointing(if flags.is_empty() { 0 } else { 9000 });

        live.tap.cut(true);
        live.flowme.await_missing("br0");
        live.ovs.load(&entries_for([9001]));
        [1, 9001].into_iter().for_each(|port| live.send(port, 2));
        live.tap.cut(false);
        assert_eq!(live.figures(), (10, 0));
    }
}

#[test]
#[ignore = "needs Open vSwitch"]
fn an_entry_that_is_added_again_counts_on_whether_or_not_it_is_zeroed() {
    for flags in BOTH_MODES {
        let mut live = Live::start(&entries_for([1]), "q: udp\nmarked: cookie=9", flags);
        let mut sent = 0;
        // The first two keep the counts. The last two zero them, and then more packets come than there were before.
        for (protocol, entry, packets) in
            [("13", "", 3), ("13", "cookie=9,", 0), ("10", "cookie=9,", 20), ("13", "reset_counts,cookie=9,", 30)]
        {
            live.send(1, 2);
            live.figures();
            live.flowme.signal(Signal::STOP);
            live.ovs.ofctl(&[
                "-O",
                &format!("OpenFlow{protocol}"),
                "add-flow",
                "br0",
                &format!("{entry}udp,tp_dst=1,actions=3"),
            ]);
            live.send(1, packets);
            live.flowme.signal(Signal::CONT);
            sent += 2 + packets as u64;
            let (counted, gaps) = live.figures();
            assert_eq!((counted, gaps > 0), (sent, flags.is_empty() && packets > 3), "{entry} with {flags:?}");
        }
        assert_eq!(figures(&mut live.flowme, "marked").0, 54);
    }
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_restarted_switch_adds_to_the_total_and_leaves_a_gap() {
    for flags in BOTH_MODES {
        let mut ovs = OpenVswitch::start();
        ovs.control("add-flow", "udp,actions=drop");
        let mut flowme = run(&ovs, "br0", "q: udp", flags);
        ovs.receive(&datagrams(1, 3));
        assert_eq!(figures(&mut flowme, "q"), (3, 0));
        flowme.signal(Signal::STOP);
        ovs.restart();
        ovs.control("add-flow", "udp,actions=drop");
        ovs.receive(&datagrams(1, 10));
        flowme.signal(Signal::CONT);
        assert!(matches!(figures(&mut flowme, "q"), (13, 1..)));
        ovs.receive(&datagrams(1, 1));
        assert_eq!(figures(&mut flowme, "q").0, 14);
        eventually(|| (ovs.groups().len() == flags.len()).then_some(()));
    }
}

#[test]
#[ignore = "needs Open vSwitch"]
fn two_entries_that_openflow_spells_alike_both_count() {
    let mut live = Live::start("vlan_tci=0,udp,actions=drop\nvlan_tci=0/0x1fff,udp,actions=drop", "q: udp", SHARE);
    live.send(1, 3);
    assert_eq!((live.figures(), live.ovs.table().len()), ((3, 0), 2));
    live.await_pointing(0);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn packets_around_a_change_are_doubted_for_the_queries_that_tell_the_entries_apart() {
    let table = "priority=5,send_flow_rem,cookie=1,udp,tp_dst=1,actions=output:2\npriority=1,cookie=2,actions=drop";
    let changes = [("del-flows", "udp"), ("add-flow", "priority=9,cookie=2,udp,actions=drop")];
    for (flags, (command, entry)) in BOTH_MODES.into_iter().flat_map(|flags| changes.map(|change| (flags, change))) {
        let mut live = Live::start(table, "q: any\nforwarded: cookie=1", flags);
        live.ovs.send(&datagrams(1, 100));
        live.ovs.control(command, entry);
        // The switch may have collected its counts just in time, and then these are what is in doubt.
        live.send(1, 1);
        live.flowme.await_json(|answer| answer["query"] == "forwarded" && answer["caveats"][0] == "misattributed");
        assert_eq!(live.flowme.await_complete("q")["caveats"], serde_json::json!([]));
    }
}

#[test]
#[ignore = "needs Open vSwitch"]
fn an_entry_that_is_too_large_to_be_listed_is_flagged() {
    // Each takes 8 bytes in OpenFlow 1.0, and 16 in 1.3.
    let mut live = Live::start(&format!("udp,actions={}output:2", "mod_nw_src:1.2.3.4,".repeat(4090)), "q: any", &[]);
    live.flowme.await_json(|answer| answer["caveats"][0] == "uncounted");
}
