use std::sync::mpsc;

use flowme_testkit::kafka::Broker;
use flowme_testkit::tap::{FLOW_STATS, GROUP_STATS};
use flowme_testkit::{Finish, assert_has, frames};
use rustix::process::Signal;

use super::*;

const GROUP_MOD: u8 = 15;

fn is_bundle_step(request: &[u8], step: u8) -> bool {
    request[1] == 33 && request[13] == step
}

impl Live {
    /// Holds back the next request of some kind until the controller has acted.
    fn step_in(
        &self,
        is_moment: fn(&[u8]) -> bool,
        act: impl FnOnce(&OpenVswitch) + Send + 'static,
    ) -> mpsc::Receiver<()> {
        // The tap's threads outlive the test, and must not keep the switch running.
        let (ovs, mut act, (done, when_done)) = (Arc::downgrade(&self.ovs), Some(act), mpsc::channel());
        self.tap.on_request(move |request| {
            if let Some(act) = act.take_if(|_| is_moment(request)) {
                act(&ovs.upgrade().unwrap());
                done.send(()).unwrap();
            }
        });
        when_done
    }

    /// Waits until a reading is nothing but one request for the groups' counts.
    fn await_rest(&mut self) {
        eventually(|| {
            self.tap.take_log();
            self.figures();
            let log = self.tap.take_log();
            assert!(log.iter().any(|passed| passed.part == Some(GROUP_STATS)));
            log.iter().all(|passed| passed.part == Some(GROUP_STATS)).then_some(())
        });
    }
}

#[test]
#[ignore = "needs Open vSwitch"]
fn at_rest_there_is_a_group_for_each_ground_and_no_entry_is_read() {
    let mut live = Live::start(&entries_for(1..=3000), "q: tp_dst=1-2000\nlow: tp_dst=1-10", SHARE);
    live.await_rest();
    assert_eq!(live.ovs.groups().len(), 2);
    live.await_pointing(2000);
    [5, 1500, 2500].into_iter().for_each(|port| live.send(port, 3));
    assert_eq!(live.figures(), (6, 0));
    assert!(live.tap.take_log().iter().all(|passed| passed.part != Some(FLOW_STATS)));

    // No flow-removed message is needed, as the group has it all. Then the group goes too, and takes nothing along.
    live.flowme.signal(Signal::STOP);
    live.send(5, 4);
    (1..=10).for_each(|port| drop(live.ovs.control("del-flows", &format!("udp,tp_dst={port}"))));
    live.flowme.signal(Signal::CONT);
    assert_eq!(live.figures(), (10, 0));
    eventually(|| (live.ovs.groups().len() == 1).then_some(()));
    assert_eq!(live.ovs.table().len(), 2990);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn forwarding_is_the_same_and_uninstalling_leaves_no_trace() {
    let table = "udp,tp_dst=1,actions=output:2,mod_nw_dst:1.2.3.4,output:3
        udp,tp_dst=2,actions=
        udp,tp_dst=3,idle_timeout=900,cookie=5,actions=goto_table:1
        udp,tp_dst=4,actions=mod_vlan_vid:5,output:2
        udp,tp_dst=5,actions=group:1
        udp,tp_dst=6,actions=write_actions(output:3),write_metadata:1/1,goto_table:2
        udp,tp_dst=7,actions=clone(mod_dl_src:0:0:0:0:0:7,output:2),resubmit(,1)
        udp,tp_dst=8,actions=enqueue:2:1,output:3
        udp,tp_dst=9,hard_timeout=900,actions=output:3
        priority=40000,udp,tp_dst=10,actions=conjunction(1,1/2)
        priority=40000,udp,tp_src=9,actions=conjunction(1,2/2)
        priority=40000,conj_id=1,udp,actions=output:2
        udp,tp_dst=11,actions=load:1->NXM_NX_REG0[0..3],move:NXM_OF_IP_SRC[]->NXM_OF_IP_DST[],dec_ttl,output:3
        udp,tp_dst=12,actions=clone(dec_ttl,clone(mod_vlan_vid:5,output:2))
        udp,tp_dst=13,actions=set_tunnel:5,output:2
        table=1,udp,actions=output:2
        table=2,udp,metadata=1,actions=";
    let tagged = |frame: &Vec<u8>| [&frame[..12], &[0x81, 0, 0, 9], &frame[12..96]].concat();
    let mut packets: Vec<Vec<u8>> = (1..=13).flat_map(|port| datagrams(port, 2)).collect();
    packets.extend([datagrams(4, 1), datagrams(12, 1)].concat().iter().map(tagged).map(|mut frame| {
        // The tag takes four of the payload's bytes.
        (frame[21], frame[43]) = (frame[21] - 4, frame[43] - 4);
        frame
    }));
    let forward = |with_flowme: bool| {
        let (ovs, tap) = bridge("");
        ovs.control("add-group", "group_id=1,type=all,bucket=output:2,bucket=output:3");
        table.lines().for_each(|entry| {
            drop(ovs.ofctl(&[
                "-O",
                if entry.contains("write_") { "OpenFlow13" } else { "OpenFlow10" },
                "add-flow",
                "br0",
                entry,
            ]))
        });
        (2..=3).for_each(|port| {
            drop(ovs.vsctl(&format!("set interface p{port} options:tx_pcap={}", ovs.path(&format!("{port}.pcap")))))
        });
        let (before, in_old_words) =
            (ovs.table(), ovs.ofctl(&["--no-stats", "--sort", "dump-flows", "br0", "udp,tp_dst=13"]));
        let live = with_flowme.then(|| Live::on((Arc::clone(&ovs), tap), "q: any", SHARE));
        live.iter().for_each(|live| live.await_pointing(10));
        ovs.receive(&packets);
        if let Some(mut live) = live {
            assert_eq!(live.figures(), (ovs.aggregate("udp").0, 0));
            assert_eq!(live.flowme.end_with(Signal::TERM), Some(0));
            let removed = flowme(&["agent", "--uninstall", "--json", "--ovs", &live.tap.target]).succeed().json();
            assert_eq!(removed, serde_json::json!({"counters": 1, "entries": 10}));
            assert_eq!((ovs.table(), ovs.groups()), (before, vec![1]));
            assert_eq!(ovs.ofctl(&["--no-stats", "--sort", "dump-flows", "br0", "udp,tp_dst=13"]), in_old_words);
        }
        [2, 3].map(|port| frames(&ovs.path(&format!("{port}.pcap"))))
    };
    let without = forward(false);
    assert!(without.iter().all(|frames| frames.len() > 8));
    assert_eq!(forward(true), without);
}

#[test]
#[ignore = "needs Open vSwitch"]
fn an_entry_that_the_switch_will_not_take_back_stays_exact_and_spoils_no_other() {
    // OpenFlow 1.3 has no way to say this action without a protocol in the match.
    let mut live = Live::start(&(entries_for([1]) + "priority=1,actions=mod_tp_dst:4,output:2"), "q: any", SHARE);
    live.await_pointing(1);
    (1..=2).for_each(|port| live.send(port, 3));
    assert_eq!(live.figures(), (6, 0));
}

#[test]
#[ignore = "needs Open vSwitch"]
fn what_a_controller_does_during_a_rewrite_stands() {
    let moments: [fn(&[u8]) -> bool; 2] = [|request| is_bundle_step(request, 0), |request| is_bundle_step(request, 4)];
    let mut live = Live::start(&entries_for([1]), "q: udp", SHARE);
    for (port, moment) in (10..).step_by(10).zip(moments) {
        let entry = move |offset: u16| format!("udp,tp_dst={}", port + offset);
        let acted = live.step_in(moment, move |ovs| {
            ovs.control("mod-flows", &format!("{},actions=output:3", entry(0)));
            ovs.control("del-flows", &entry(1));
            ovs.control("add-flow", &format!("cookie=8,{},actions=drop", entry(2)));
        });
        live.flowme.signal(Signal::STOP);
        live.ovs.load(&entries_for(port..port + 4));
        live.flowme.signal(Signal::CONT);
        acted.recv().unwrap();
        live.await_pointing(1 + 3 * usize::from(port) / 10);
        live.await_rest();
        let table = live.ovs.table();
        let actions = |offset| {
            table.iter().find(|line| line.contains(&(entry(offset) + " "))).map(|line| line.rsplit(':').next().unwrap())
        };
        assert_eq!([actions(0), actions(1), actions(3)], [Some("3"), None, Some("2")], "{table:#?}");
        assert!(actions(2).is_some_and(|group| group.starts_with("4044")));
    }
}

#[test]
#[ignore = "needs Open vSwitch"]
fn an_entry_that_comes_to_use_a_group_as_it_is_deleted_survives() {
    let mut live = Live::start(&entries_for([1]), "q: udp", SHARE);
    live.await_pointing(1);
    let entry = format!("arp,actions=group:{},output:2", live.ovs.groups()[0]);
    let acted = live.step_in(|request| request[1] == GROUP_MOD, move |ovs| drop(ovs.control("add-flow", &entry)));
    live.ovs.control("del-flows", "udp");
    acted.recv().unwrap();
    live.flowme.await_log("adding again");
    live.figures();
    assert_eq!((live.ovs.table(), live.ovs.groups()), (vec!["arp actions=output:2".to_owned()], vec![]));
}

#[test]
#[ignore = "needs Open vSwitch"]
fn overwritten_entries_copied_actions_and_zeroed_groups_keep_the_total_exact() {
    let mut live = Live::start(&entries_for(1..=3), "q: tp_dst=1-3", SHARE);
    live.await_rest();
    let group = live.ovs.groups()[0];
    let changes = [
        ("mod-flows", "udp,tp_dst=1,actions=output:3".to_owned()),
        ("add-flow", format!("udp,tp_dst=4,actions=group:{group}")),
        ("mod-group", format!("group_id={group},type=all")),
    ];
    for (round, (command, argument)) in (1..).zip(changes) {
        live.flowme.signal(Signal::STOP);
        live.send(1, 2);
        live.ovs.control(command, &argument);
        [1, 4].into_iter().for_each(|port| live.send(port, 1));
        live.flowme.signal(Signal::CONT);
        assert_eq!(live.figures(), (3 * round, 0), "after {command}");
        live.await_pointing(3);
        live.await_rest();
    }
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_foreign_group_in_our_range_is_left_alone() {
    let (ovs, tap) = bridge("");
    ovs.control("add-group", "group_id=4044357632,type=all,bucket=output:2");
    ovs.control("add-flow", "udp,actions=group:4044357632");
    let before = ovs.table();
    let mut live = Live::on((ovs, tap), "q: udp", SHARE);
    live.send(1, 2);
    assert_eq!((live.figures(), live.ovs.table()), ((2, 0), before));
    assert_has(&flowme(&["agent", "--uninstall", "--ovs", &live.tap.target]).finish().stderr, "nothing was changed");
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_killed_agents_successor_adopts_its_groups_and_loses_nothing() {
    let ((ovs, tap), broker) = (bridge(&entries_for(1..=4)), Broker::new());
    broker.add_query("q", "udp");
    broker.add_query("low", "tp_dst=1-2");
    let (_server, mut watch) = (broker.serve("1"), broker.watch());
    let start = || broker.agent("s", &["--ovs", &tap.target, "--share-counters"]);
    let mut agent = start();
    agent.await_log("counting");
    watch.await_complete("q");
    let table = eventually(|| Some(ovs.table()).filter(|table| table.iter().all(|entry| entry.contains("group"))));
    for (round, signal) in [(1, Signal::KILL), (2, Signal::TERM)] {
        ovs.receive(&datagrams(1, 2));
        agent.end_with(signal);
        tap.take_log();
        ovs.receive(&datagrams(4, 3));
        agent = start();
        agent.await_log("counting");
        assert_eq!([figures(&mut watch, "q"), figures(&mut watch, "low")], [(5 * round, 0), (2 * round, 0)]);
        assert!(tap.take_log().iter().all(|passed| ![GROUP_MOD, 34].contains(&passed.kind)));
    }
    drop(agent);

    // With no handover to go by, the groups are adopted all the same.
    let mut fresh = run(&ovs, "br0", "q: udp\nlow: tp_dst=1-2", SHARE);
    ovs.receive(&datagrams(1, 2));
    assert_eq!((figures(&mut fresh, "q"), ovs.table()), ((2, 0), table));
}
