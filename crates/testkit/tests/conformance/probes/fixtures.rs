//! Each kind of probe, as its traffic and its operator see it.

use std::process::Command;

use flowme_model::probe::ProbeKind;
use flowme_switch::nftables::probe::{Interface, InterfaceProbe};
use flowme_switch::openflow::OpenFlowSwitch;
use flowme_switch::openflow::probe::{BridgeProbe, Site};
use flowme_switch::packet::Frame;
use flowme_switch::probe::{Lifetime, Probed};
use flowme_switch::simulated::{DEFAULT_BUDGET, SimulatedSwitch};
use flowme_switch::{Switch, openflow};
use pcap_file::pcap::{PcapPacket, PcapWriter};

use crate::fixtures::{Fixture as _, Nftables, ovs, run};

/// A switch with the ports 1 and 2.
pub(super) trait Fixture {
    const KIND: ProbeKind;
    /// What goes before a port's number to make its name.
    const PORT_PREFIX: &str = "p";

    /// Runs a test where the switch can be reached.
    fn in_place(test: impl FnOnce()) {
        test();
    }

    fn start() -> Self;
    fn open(&self) -> Box<dyn Switch>;
    /// The counts may lag behind.
    fn send(&self, port: u32, frames: &[Vec<u8>]);
    /// Waits until the counts have all that was sent.
    fn settle(&self) {}
    /// Readies the switch for many packets that each have a key of their own.
    fn expect_scan(&self) {}
}

/// A switch that outlives its agent.
pub(super) trait Lasting: Fixture {
    /// The number of ways in which [`Self::damage`] can break a probe.
    const DAMAGES: usize;

    fn damage(&mut self, way: usize);
    /// All of its configuration, without counts.
    fn configuration(&self) -> String;
    fn uninstall(&self) -> usize;
}

pub(super) struct Simulated(SimulatedSwitch);

impl Fixture for Simulated {
    const KIND: ProbeKind = ProbeKind::Simulated;
    const PORT_PREFIX: &str = "";

    fn start() -> Self {
        Self(SimulatedSwitch::new(DEFAULT_BUDGET, &[]))
    }

    fn open(&self) -> Box<dyn Switch> {
        Box::new(Probed::new(Some(Box::new(self.0.clone())), self.0.clone()))
    }

    fn send(&self, port: u32, frames: &[Vec<u8>]) {
        frames.iter().for_each(|frame| self.0.receive(Frame::ethernet(frame), port));
    }
}

pub(super) struct OpenVswitch(ovs::OpenVswitch);

impl OpenVswitch {
    fn target(&self) -> openflow::Target {
        self.0.path("br0.mgmt").parse().unwrap()
    }

    fn site(&self) -> Site {
        Site::of(&self.target(), None).unwrap()
    }
}

impl Fixture for OpenVswitch {
    const KIND: ProbeKind = ProbeKind::OpenVswitch;

    fn start() -> Self {
        let ovs = ovs::OpenVswitch::start();
        ovs.load(
            "tcp,actions=mod_nw_dst:192.0.2.1,resubmit(,1)\nudp,actions=drop\narp,actions=FLOOD\ntable=1,actions=3",
        );
        Self(ovs)
    }

    fn open(&self) -> Box<dyn Switch> {
        let entries = Box::new(OpenFlowSwitch::open(self.target(), false).unwrap());
        Box::new(Probed::new(Some(entries), BridgeProbe::open(&self.site(), Lifetime::Lasting).unwrap()))
    }

    fn send(&self, port: u32, frames: &[Vec<u8>]) {
        self.0.send_at("br0", &format!("p{port}"), frames);
    }

    fn settle(&self) {
        self.0.settle();
    }

    /// Each key that it learns makes it revalidate every datapath flow, which would take minutes.
    fn expect_scan(&self) {
        self.0.vsctl("set Open_vSwitch . other_config:flow-limit=20");
    }
}

impl Lasting for OpenVswitch {
    const DAMAGES: usize = 4;

    fn damage(&mut self, way: usize) {
        let probe = Lifetime::Lasting.name_for("br0");
        match way {
            0 => self.0.restart(),
            1 => drop(self.0.vsctl("clear bridge br0 mirrors")),
            2 => drop(self.0.vsctl(&format!("del-br {probe}"))),
            _ => drop(self.0.ofctl(&["del-flows", &probe, "table=0"])),
        }
    }

    fn configuration(&self) -> String {
        let names = |table| self.0.vsctl(&format!("--bare --columns=name list {table}"));
        let listings = ["Bridge", "Port", "Interface", "Mirror"].map(names).concat();
        let mut lines = Vec::from_iter(listings.split_whitespace().map(str::to_owned).chain(self.0.table()));
        lines.sort();
        lines.join("\n")
    }

    fn uninstall(&self) -> usize {
        self.site().uninstall(Lifetime::Lasting).unwrap()
    }
}

/// `p1` and `p2`, each one end of a veth pair.
pub(super) struct Interfaces(Vec<Interface>);

impl Fixture for Interfaces {
    const KIND: ProbeKind = ProbeKind::Interface;

    fn in_place(test: impl FnOnce()) {
        Nftables::in_place(test);
    }

    fn start() -> Self {
        // The kernel must send nothing of its own.
        std::fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1").unwrap();
        for port in 1..=2 {
            run("ip", &format!("link add p{port} up type veth peer name wire{port}"));
            run("ip", &format!("link set wire{port} up"));
        }
        Self(vec!["p1".parse().unwrap(), "p2".parse().unwrap()])
    }

    fn open(&self) -> Box<dyn Switch> {
        Box::new(Probed::new(None, InterfaceProbe::open(&self.0, Lifetime::Lasting).unwrap()))
    }

    fn send(&self, port: u32, frames: &[Vec<u8>]) {
        let mut writer = PcapWriter::new(tempfile::NamedTempFile::new().unwrap()).unwrap();
        for frame in frames {
            writer.write_packet(&PcapPacket::new(Default::default(), frame.len() as u32, frame).unwrap()).unwrap();
        }
        let mut replay = Command::new("tcpreplay");
        let capture = writer.into_inner();
        let output =
            replay.args(["--topspeed", "--intf1", &format!("wire{port}")]).arg(capture.path()).output().unwrap();
        assert!(output.status.success() || frames.is_empty(), "{}", String::from_utf8_lossy(&output.stderr));
    }
}

impl Lasting for Interfaces {
    const DAMAGES: usize = 4;

    fn damage(&mut self, way: usize) {
        let flush_table = format!("flush table netdev {}", Lifetime::Lasting.name_for("p1 p2"));
        let saved = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&saved, format!("flush ruleset\n{}", run("nft", "list ruleset"))).unwrap();
        run("nft", ["flush ruleset", "reset counters", &flush_table, &format!("-f {}", saved.path().display())][way]);
    }

    fn configuration(&self) -> String {
        run("nft", "--stateless list ruleset")
    }

    fn uninstall(&self) -> usize {
        InterfaceProbe::uninstall(&self.0, Lifetime::Lasting).unwrap()
    }
}
