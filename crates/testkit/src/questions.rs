//! An operator's questions about the network of [`ovn`](super::ovn), with traffic for them and the true answers.

use fastrand::Rng;

use super::ovn::Payload::{Datagram, Ping, Syn};
use super::ovn::{BALANCED, Ovn, address_of, frame};
use super::{Scratch, tcpdump};

/// Each query, the VMs whose packets it is about, and tcpdump's filter for those.
pub const QUESTIONS: [(&str, &[u8], &str); 14] = [
    ("any", ALL, ""),
    ("tcp,nw_dst=10.0.0.0/8,tp_dst=443", ALL, "dst net 10.0.0.0/8 and tcp dst port 443"),
    ("tcp,nw_dst=10.0.2.0/24,tp_dst=443", ALL, "dst net 10.0.2.0/24 and tcp dst port 443"),
    ("nw_dst=10.0.9.9", ALL, "dst host 10.0.9.9"),
    ("tcp,nw_dst=10.0.2.0/24,tp_dst=22", ALL, "dst net 10.0.2.0/24 and tcp dst port 22"),
    ("in_port=vm1", &[1], ""),
    ("in_port=vm2,udp", &[2], "udp"),
    ("not in_port=vm1 and icmp", &[2, 3, 4], "icmp"),
    ("nw_src=10.0.1.0/24,nw_dst=10.0.2.0/24", ALL, "src net 10.0.1.0/24 and dst net 10.0.2.0/24"),
    ("nw_src=10.0.2.13 or nw_dst=10.0.2.13", ALL, "host 10.0.2.13"),
    ("udp,tp_dst=53", ALL, "udp dst port 53"),
    ("tp_dst=1024-65535", ALL, "dst portrange 1024-65535"),
    ("tcp_flags=+syn-ack and not tp_dst=443", ALL, "tcp[13] & 18 == 2 and not dst port 443"),
    ("dl_src=02:00:00:00:00:04", ALL, "ether src 02:00:00:00:00:04"),
];
pub const ALL: &[u8] = &[1, 2, 3, 4];

pub struct Traffic {
    rng: Rng,
    /// By the VM's number.
    sent: [Vec<Vec<u8>>; 5],
}

impl Traffic {
    pub fn with_seed(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), sent: Default::default() }
    }

    /// Has each VM send sixty packets to the others.
    pub fn send(&mut self, ovn: &Ovn) {
        let rng = &mut self.rng;
        for &vm in ALL {
            let targets = Vec::from_iter(ALL.iter().filter(|&&other| other != vm).map(|&other| address_of(other)));
            let payloads = [Syn(443), Syn(443), Syn(22), Syn(8080), Datagram(53), Datagram(5000), Ping];
            let random = |_| match rng.choice(payloads).unwrap() {
                Syn(443) if vm <= 2 && rng.bool() => frame(vm, BALANCED, rng.u16(1024..), Syn(443), rng.usize(20..900)),
                payload => frame(vm, *rng.choice(&targets).unwrap(), rng.u16(1024..), payload, rng.usize(20..900)),
            };
            let frames = Vec::from_iter((0..60).map(random));
            ovn.send(vm, &frames);
            self.sent[usize::from(vm)].extend(frames);
        }
    }

    /// What tcpdump finds among the packets that these VMs have sent.
    pub fn count(&self, vms: &[u8], filter: &str) -> (u64, u64) {
        let frames = Vec::from_iter(vms.iter().flat_map(|&vm| self.sent[usize::from(vm)].clone()));
        tcpdump::count(&Scratch::new().file("sent.pcap", tcpdump::capture_of(&frames)), filter)
    }
}
