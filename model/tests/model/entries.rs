use flowme_model::Entry;

#[track_caller]
fn check(spellings: &[&str], canonical: &str) {
    for spelling in spellings {
        let entry: Entry = spelling.parse().unwrap_or_else(|error| panic!("{spelling}: {error}"));
        assert_eq!(entry.to_string().replace("priority=32768,", ""), canonical, "from {spelling}");
        assert_eq!(entry, canonical.parse().unwrap());
    }
}

#[track_caller]
fn check_refused(line: &str, at: &str, message: &str) {
    let error = line.parse::<Entry>().unwrap_err();
    assert_eq!((&line[error.span.clone()], error.to_string().contains(message)), (at, true), "{error}");
}

#[test]
fn aliases_shorthands_and_letter_case_do_not_matter() {
    let spellings = [
        "dl_type=0x800,nw_proto=6,tp_dst=0x1bb",
        "TCP TCP_DST=443",
        "ip,tcp_dst=0673",
        "tcp,NXM_OF_TCP_DST[]=443",
        "tp_dst:443,tcp",
    ];
    check(&spellings, "tcp,tp_dst=443");
    check(&["eth_src=0:40:5:A:b:C"], "dl_src=00:40:05:0a:0b:0c");
    check(&["in_port=65534", "in_port_oxm=4294967294", "in_port=local"], "in_port=LOCAL");
    check(&["in_port=eth0", "in_port=\"eth0\""], "in_port=\"eth0\"");
}

#[test]
fn masks_and_ranges_are_compared_by_meaning() {
    check(
        &["ip,nw_dst=10.1.2.3/8", "nw_dst=10/8", "ip_dst=10.0.0.0/255.0.0.0", "nw_dst=10.0.0.0-10.255.255.255"],
        "ip,nw_dst=10.0.0.0/8",
    );
    check(&["ip,nw_dst=0.0.0.0/0", "ip,nw_src=*", "eth,ip", "packet_type=(0,0),ip"], "ip");
    check(&["udp,tp_dst=1024-2047", "udp,tp_dst=0x4ff/0xfc00"], "udp,tp_dst=0x400/0xfc00");
    check(&["udp,tp_dst=1024-65535"], "udp,tp_dst=1024-65535");
    check(&["ipv6_src=2001:DB8:0::1/ffff:ffff::"], "ipv6,ipv6_src=2001:db8::/32");
    check(
        &["ct_label=0xFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFF/0x80000000000000000000000000000001"],
        "ct_label=0x80000000000000000000000000000001/0x80000000000000000000000000000001",
    );
}

#[test]
fn vlan_forms_agree() {
    check(&["vlan_vid=0x1020", "vlan_tci=0x1020/0x1fff", "dl_vlan=0x1020"], "dl_vlan=32");
    check(&["vlan_tci=0xb020", "vlan_vid=0x1020,vlan_pcp=5"], "dl_vlan=32,dl_vlan_pcp=5");
    check(&["vlan_tci=0", "vlan_tci=0/0x1fff", "vlan_vid=0"], "vlan_tci=0x0000/0x1000,vlan_tci=0x0000/0x0fff");
    check(&["dl_vlan=0xffff"], "vlan_tci=0x0000/0x1000");
}

#[test]
fn flags_registers_and_overloaded_names_agree() {
    check(&["ct_state=+trk+est", "ct_state=0x22/0x22", "ct_state=+est,ct_state=+TRK"], "ct_state=+est+trk");
    check(&["tcp,tcp_flags=+syn-ack", "ip,tcp_flags=2/0x12"], "tcp,tcp_flags=+syn-ack");
    check(&["ip,ip_frag=yes", "ip,nw_frag=1/1"], "ip,nw_frag=yes");
    check(
        &["xreg0=0x100000002", "xxreg0=0x1000000020000000000000000/0xffffffffffffffff0000000000000000"],
        "reg0=0x1,reg1=0x2",
    );
    check(&["reg3[8..15]=5", "NXM_NX_REG3[8..15]=0x5"], "reg3=0x500/0xff00");
    check(&["ip,ip_dscp=48", "ip,nw_tos=193"], "ip,nw_tos=192");
    check(&["arp,nw_dst=10.0.0.1,nw_proto=1"], "arp,arp_tpa=10.0.0.1,arp_op=1");
    check(&["icmp,tp_src=8,tp_dst=0"], "icmp,icmp_type=8,icmp_code=0");
    check(&["ipv6,icmpv6_type=135"], "icmp6,icmp_type=135");
}

#[test]
fn unknown_fields_and_wide_options_are_kept_as_text() {
    check(&["Content_Name=\"/videos/a\",ip"], "ip,content_name=/videos/a");
    check(&["note=\"a, \\\"b\\\"\""], "note=\"a, \\\"b\\\"\"");
    check(
        &["tun_metadata3=0xAB00000000000000000000000000000000"],
        "tun_metadata3=\"0xab00000000000000000000000000000000\"",
    );
    check(&["tun_metadata0"], "tun_metadata0");
}

#[test]
fn statistics_flags_and_actions_are_not_part_of_an_entry() {
    let dump = " cookie=0x0, duration=1.5s, table=0, n_packets=3, n_bytes=9, idle_timeout=5, send_flow_rem reset_counts ip actions=ct(table=1,exec(a=b))";
    check(&[dump], "ip");
}

#[test]
fn the_cookie_is_part_of_an_entry_but_not_of_its_identity() {
    let [plain, marked] = ["ip", "ip,cookie=7"].map(|text| text.parse::<Entry>().unwrap());
    assert_ne!(plain.id(), marked.id());
    assert_eq!(plain.identity(), marked.identity());
}

#[test]
fn a_bad_line_is_refused_with_its_place_and_cause() {
    check_refused("tcp,tp_dst=<nodePort> actions=drop", "tp_dst=<nodePort>", "is not a number");
    check_refused("tcp,tp_dst=65536", "tp_dst=65536", "does not fit the field's 16 bits");
    check_refused("ip,nw_dst=10.0.0.0/33", "nw_dst=10.0.0.0/33", "is not an IPv4 address");
    check_refused("tpc,tp_dst=1", "tpc", "did you mean `tcp`?");
    check_refused("ct_state=+trak", "ct_state=+trak", "did you mean `trk`?");
    check_refused("vlan_vid=32", "vlan_vid=32", "write `dl_vlan=32`");
    check_refused("tcp,udp", "tcp,udp", "has both `nw_proto=6` and `nw_proto=17`");
    check_refused("priority=1-2", "priority=1-2", "an entry has one priority");
    check_refused("in_port=\"eth0", "in_port=\"eth0", "quote is never closed");
    check_refused("delete ip", "delete", "is not an entry");
    check_refused("name=a\u{1b}b", "name=a\u{1b}b", "cannot hold");
}
