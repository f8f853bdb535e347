//! A private Open vSwitch on its dummy datapath, with a bridge `br0` whose ports are `p1` to `p3`.

use std::process::{Command, Stdio};

use super::process::eventually;
use super::{Finish, Scratch};

/// A dummy port queues at most a hundred packets.
const BURST: usize = 50;

pub(crate) struct OpenVswitch {
    daemons: Vec<std::process::Child>,
    dir: Scratch,
}

impl OpenVswitch {
    pub(crate) fn start() -> Self {
        let mut ovs = Self { daemons: Vec::new(), dir: Scratch::new() };
        let (database, socket) = (ovs.dir.path("conf.db"), ovs.dir.path("db.sock"));
        ovs.command("ovsdb-tool", &["create", &database]).succeed();
        ovs.launch("ovsdb-server", &[&database, &format!("--remote=punix:{socket}")]);
        eventually(|| (ovs.command("ovs-vsctl", &["--no-wait", "init"]).finish().status == Some(0)).then_some(()));
        ovs.launch("ovs-vswitchd", &["--enable-dummy=override", "--disable-system", "--disable-system-route"]);
        ovs.vsctl("add-br br0 -- set bridge br0 datapath_type=dummy fail_mode=secure");
        for port in 1..=3 {
            ovs.vsctl(&format!("add-port br0 p{port} -- set interface p{port} type=dummy ofport_request={port}"));
        }
        ovs
    }

    fn command(&self, program: &str, args: &[&str]) -> Command {
        let mut command = Command::new(program);
        command.args(args).env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap()));
        command.envs(["OVS_RUNDIR", "OVS_LOGDIR", "OVS_DBDIR", "OVS_SYSCONFDIR"].map(|name| (name, self.dir.path(""))));
        command
    }

    fn launch(&mut self, daemon: &str, args: &[&str]) {
        let mut command = self.command(daemon, args);
        command.args(["--pidfile", "-vsyslog:off"]).stdout(Stdio::null()).stderr(Stdio::null());
        self.daemons.push(command.spawn().unwrap());
    }

    pub(crate) fn vsctl(&self, args: &str) {
        self.command("ovs-vsctl", &["--timeout=60"]).args(args.split(' ')).succeed();
    }

    #[track_caller]
    pub(crate) fn ofctl(&self, args: &[&str]) -> String {
        self.command("ovs-ofctl", args).succeed().stdout
    }

    /// Sends frames in at port 1, and waits until the entries have counted them.
    pub(crate) fn receive(&self, frames: &[Vec<u8>]) {
        for burst in frames.chunks(BURST) {
            let hex = burst.iter().map(|frame| frame.iter().map(|byte| format!("{byte:02x}")).collect::<String>());
            let received = self.received();
            self.command("ovs-appctl", &["netdev-dummy/receive", "p1"]).args(hex).succeed();
            eventually(|| (self.received() == received + burst.len() as u64).then_some(()));
        }
        // The first wait may only see the end of a round that began before the last packet.
        for _ in 0..2 {
            self.command("ovs-appctl", &["revalidator/wait"]).succeed();
        }
    }

    fn received(&self) -> u64 {
        number_after(&self.ofctl(&["dump-ports", "br0", "1"]), "rx pkts=")
    }

    /// The packets and bytes of the entries that a plain query selects.
    pub(crate) fn aggregate(&self, query: &str) -> (u64, u64) {
        let reply = self.ofctl(&["dump-aggregate", "br0", query]);
        (number_after(&reply, "packet_count="), number_after(&reply, "byte_count="))
    }
}

impl Drop for OpenVswitch {
    fn drop(&mut self) {
        for daemon in &mut self.daemons {
            let _ = daemon.kill();
            let _ = daemon.wait();
        }
    }
}

pub(crate) fn number_after(text: &str, label: &str) -> u64 {
    text.split_once(label)
        .map_or(0, |(_, rest)| rest.split(|c: char| !c.is_ascii_digit()).next().unwrap().parse().unwrap())
}
