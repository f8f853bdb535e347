//! An operator's questions on real OVN.

use flowme_testkit::kafka::Broker;
use flowme_testkit::ovn::Ovn;
use flowme_testkit::ovs::number_after;
use flowme_testkit::questions::{ALL, QUESTIONS, Traffic};
use rustix::process::Signal;

use super::compare;

#[test]
#[ignore = "needs OVN and tcpdump"]
fn answers_equal_tcpdump_across_a_restart_of_the_controller_and_a_kill_of_the_agent() {
    let (mut ovn, broker) = (Ovn::start(), Broker::new());
    QUESTIONS.iter().for_each(|(query, ..)| broker.add_query(query, query));
    let (_server, socket) = (broker.serve("1"), ovn.ovs.path("br-int.mgmt"));
    let start_agent = || broker.agent("hv1", &["--ovs", &socket, "--probe"]);
    let (mut agent, mut watch) = (start_agent(), broker.watch());
    agent.await_log("counting");

    let mut traffic = Traffic::with_seed(1);
    traffic.send(&ovn);
    ovn.restart_controller();
    traffic.send(&ovn);
    agent.end_with(Signal::KILL);
    traffic.send(&ovn);
    let agent = start_agent();
    agent.await_log("counting");
    traffic.send(&ovn);
    ovn.ovs.settle();

    compare(
        &mut watch,
        QUESTIONS.map(|(query, vms, filter)| {
            let from = if vms == ALL { String::new() } else { format!(" (sent by the VMs {vms:?})") };
            (query, format!("{filter}{from}"), traffic.count(vms, filter))
        }),
    );
    // The network did its work meanwhile: it delivered all that the ACLs allow, and nothing else.
    let delivered = |vm| number_after(&ovn.ovs.ofctl(&["dump-ports", "br-int", &format!("vm{vm}")]), "tx pkts=");
    let dropped = traffic.count(ALL, "dst net 10.0.2.0/24 and not (tcp dst port 443 or udp dst port 53 or icmp)").0;
    assert_eq!(ALL.iter().map(delivered).sum::<u64>(), traffic.count(ALL, "").0 - dropped);
}
