//! The names that `nft` prints in place of numbers.

pub(super) type Symbols = &'static [(&'static str, u128)];

pub(super) const FAMILIES: Symbols = &[("ipv4", 2), ("ipv6", 10)];

pub(super) const ETHERTYPES: Symbols =
    &[("ip", 0x0800), ("arp", 0x0806), ("ip6", 0x86dd), ("vlan", 0x8100), ("8021q", 0x8100), ("8021ad", 0x88a8)];

#[rustfmt::skip]
pub(super) const PROTOCOLS: Symbols = &[
    ("icmp", 1), ("igmp", 2), ("ipencap", 4), ("tcp", 6), ("udp", 17), ("dccp", 33), ("ipv6", 41), ("rsvp", 46),
    ("gre", 47), ("esp", 50), ("ah", 51), ("icmpv6", 58), ("ipv6-icmp", 58), ("eigrp", 88), ("ospf", 89), ("pim", 103),
    ("comp", 108), ("ipcomp", 108), ("vrrp", 112), ("l2tp", 115), ("sctp", 132), ("udplite", 136),
];

#[rustfmt::skip]
pub(super) const DSCP: Symbols = &[
    ("cs0", 0), ("cs1", 8), ("cs2", 16), ("cs3", 24), ("cs4", 32), ("cs5", 40), ("cs6", 48), ("cs7", 56),
    ("af11", 10), ("af12", 12), ("af13", 14), ("af21", 18), ("af22", 20), ("af23", 22), ("af31", 26), ("af32", 28),
    ("af33", 30), ("af41", 34), ("af42", 36), ("af43", 38), ("lephb", 1), ("va", 44), ("ef", 46),
];

pub(super) const ECN: Symbols = &[("not-ect", 0), ("ect1", 1), ("ect0", 2), ("ce", 3)];

pub(super) const TCP_FLAGS: Symbols =
    &[("fin", 1), ("syn", 2), ("rst", 4), ("psh", 8), ("ack", 16), ("urg", 32), ("ecn", 64), ("cwr", 128)];

pub(super) const ARP_OPERATIONS: Symbols = &[("request", 1), ("reply", 2), ("rrequest", 3), ("rreply", 4)];

#[rustfmt::skip]
pub(super) const ICMP_TYPES: Symbols = &[
    ("echo-reply", 0), ("destination-unreachable", 3), ("source-quench", 4), ("redirect", 5), ("echo-request", 8),
    ("router-advertisement", 9), ("router-solicitation", 10), ("time-exceeded", 11), ("parameter-problem", 12),
    ("timestamp-request", 13), ("timestamp-reply", 14), ("info-request", 15), ("info-reply", 16),
    ("address-mask-request", 17), ("address-mask-reply", 18),
];

#[rustfmt::skip]
pub(super) const ICMP_CODES: Symbols = &[
    ("net-unreachable", 0), ("host-unreachable", 1), ("prot-unreachable", 2), ("port-unreachable", 3),
    ("frag-needed", 4), ("net-prohibited", 9), ("host-prohibited", 10), ("admin-prohibited", 13),
];

#[rustfmt::skip]
pub(super) const ICMPV6_TYPES: Symbols = &[
    ("destination-unreachable", 1), ("packet-too-big", 2), ("time-exceeded", 3), ("parameter-problem", 4),
    ("echo-request", 128), ("echo-reply", 129), ("mld-listener-query", 130), ("mld-listener-report", 131),
    ("mld-listener-done", 132), ("mld-listener-reduction", 132), ("nd-router-solicit", 133),
    ("nd-router-advert", 134), ("nd-neighbor-solicit", 135), ("nd-neighbor-advert", 136), ("nd-redirect", 137),
    ("router-renumbering", 138), ("ind-neighbor-solicit", 141), ("ind-neighbor-advert", 142),
    ("mld2-listener-report", 143),
];

#[rustfmt::skip]
pub(super) const ICMPV6_CODES: Symbols = &[
    ("no-route", 0), ("admin-prohibited", 1), ("addr-unreachable", 3), ("port-unreachable", 4), ("policy-fail", 5),
    ("reject-route", 6),
];

/// Each state of a connection, by name and number, with the flags of `ct_state` that all its packets have.
pub(super) const CT_STATES: [(&str, u64, &str); 5] = [
    ("invalid", 1, "+trk+inv-new-est-rel"),
    ("established", 2, "+trk+est-new-inv"),
    ("related", 4, "+trk+rel-est-inv"),
    ("new", 8, "+trk+new-est-rel-inv"),
    ("untracked", 64, "-trk-new-est-rel-inv"),
];
