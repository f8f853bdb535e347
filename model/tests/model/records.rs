use std::fmt::Debug;

use flowme_model::probe::{Branch, Condition, Diagram, Next, Node, ProbeKind};
use flowme_model::record::*;
use flowme_model::{Caveats, Counts, Entry, GroupKey, Moment, Profile, Query, Stage};

fn profile() -> Profile {
    Profile::new("s1".parse().unwrap())
        .with_labels(["role=edge".parse().unwrap()])
        .with_budget(Some(8192))
        .with_banks(4)
}

fn coverage() -> Coverage {
    let mut coverage = Coverage::default();
    (coverage.received, coverage.uncovered, coverage.unmatched) =
        (Counts::new(9, 900), Counts::new(3, 180), Counts::new(2, 120));
    coverage
}

fn entry() -> Entry {
    "table=1,priority=5,cookie=9,tcp,in_port=eth0,nw_dst=10.0.0.0/8,tp_dst=1024-65535,reg1=2,name=x".parse().unwrap()
}

fn plan_change(counters: u64) -> PlanChange {
    let mut layout = LayoutChange::default();
    layout.version = PlanVersion::new(7);
    layout.admitted = vec![(65, QueryEpoch::new(QueryId::new(3), PlanVersion::new(6)).in_bank(2))];
    layout.opened = (0..counters).map(|id| (CounterId::new(id), [65].into_iter().collect())).collect();
    layout.suspended = vec![QueryId::new(4)];
    layout.next_counter = CounterId::new(counters);
    PlanChange::new(&profile(), layout, vec![(entry().id(), [CounterId::new(0)].into())], vec![])
}

/// `sample` holds the bytes that a version of the format gave. They must open in every later release: never regenerate them.
#[track_caller]
fn check_stored<M: Message + PartialEq + Debug>(message: M, sample: &str) {
    let samples = [include_str!("format-1.hex"), include_str!("format-2.hex")];
    let line =
        samples.iter().flat_map(|file| file.lines()).find_map(|line| line.strip_prefix(sample)?.strip_prefix(' '));
    let hex = line.unwrap_or_else(|| {
        panic!("SAMPLE {sample} {}", message.encode()[0].iter().map(|byte| format!("{byte:02x}")).collect::<String>())
    });
    let bytes: Vec<u8> =
        (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect();
    // What uses nothing newer is written as before, so that the agents of that release can read it.
    assert_eq!(message.encode(), [&bytes[..]]);
    assert_no_length_is_trusted(&message);
    assert_eq!(Assembler::default().push(b"", &bytes), Ok(Some(message)));
}

/// Ends the message at each place with a length for which no machine has room.
#[track_caller]
fn assert_no_length_is_trusted<M: Message + Debug>(message: &M) {
    let ((version, bytes), length) = (message.to_bytes(), [0xfd, 0, 0, 0, 0, 0, 0, 0, 1]);
    for at in 0..bytes.len() {
        let read = M::from_bytes(version, &[&bytes[..at], &length].concat());
        assert!(!read.as_ref().is_err_and(|cause| cause.contains("Alloc")), "at byte {at}: {read:?}");
    }
}

#[test]
fn a_registration_of_format_1_opens() {
    let mut profile = profile();
    profile.ports.insert(1, "eth0".to_owned());
    check_stored(Registration::new(profile, Incarnation::new(1000)), "registration");
}

#[test]
fn a_plan_of_format_1_opens() {
    check_stored(plan_change(1), "plan");
}

#[test]
fn a_reading_of_format_1_opens() {
    let mut change = LayoutChange::default();
    (change.base, change.version, change.retired) =
        (Some(PlanVersion::new(7)), PlanVersion::new(8), vec![CounterId::new(1)]);
    (change.dropped, change.joined) = ([2].into_iter().collect(), vec![(3, vec![CounterId::new(0)])]);
    let mut reading = Reading::new(profile().name, Incarnation::new(1000), 2, Moment::from_millis(5000));
    (reading.changes, reading.earlier_events, reading.is_full) = (vec![change.into()], 1, true);
    reading.snapshot = Some(LayoutChange::clone(&plan_change(1).layout));
    reading.counters = vec![(CounterId::new(0), Counts::new(12, 3400))];
    reading.held = vec![Held::new(entry(), Counts::new(1, 60), true)];
    (reading.lost, reading.coverage) =
        (vec![Loss::Everything, Loss::Entry(entry()), Loss::Counter(CounterId::new(1))], Some(coverage()));
    check_stored(reading, "reading");
}

#[test]
fn a_registry_of_format_1_opens() {
    let mut spec = QuerySpec::new("tcp or udp".parse().unwrap());
    (spec.by_switch, spec.topic) = (true, Some("billing".parse().unwrap()));
    let mut registry = QueryRegistry::default();
    registry.queries = vec![LiveQuery::new(QueryId::new(3), "web".parse().unwrap(), Moment::from_millis(5000), spec)];
    (registry.next_id, registry.offsets) = (QueryId::new(4), [(0, 17)].into());
    check_stored(registry, "roster");
}

#[test]
fn progress_of_format_1_opens() {
    let mut progress = Progress::default();
    (progress.readings, progress.flows, progress.switches) =
        ([(0, 1), (1, 2)].into(), [(0, 3)].into(), [(0, 4)].into());
    check_stored(progress, "progress");
}

#[test]
fn a_checkpoint_of_format_1_opens() {
    let (mut checkpoint, mut share) = (SwitchCheckpoint::new(profile().name), Share::default());
    (share.counts, share.itemised, share.gaps) = (Counts::new(12, 3400), Counts::new(2, 400), 1);
    (checkpoint.incarnation, checkpoint.readings, checkpoint.events) = (Some(Incarnation::new(1000)), 3, 2);
    checkpoint.origin = Some(Incarnation::new(900));
    checkpoint.layout.apply(&plan_change(1).layout);
    checkpoint.counters.insert(CounterId::new(0), Counts::new(12, 3400));
    checkpoint.held.insert(entry(), Counts::new(1, 60));
    checkpoint.shares.insert(QueryId::new(3), share);
    check_stored(checkpoint, "ledger");
}

#[test]
fn totals_of_format_1_open() {
    let (mut totals, mut total) = (Totals::default(), Total::default());
    (total.counts, total.gaps, total.switches) =
        (Counts::new(12, 3400), 1, [(profile().name, Counts::new(2, 400))].into());
    (totals.end, totals.queries) = (Moment::from_millis(6000), [(QueryId::new(3), total)].into());
    check_stored(totals, "totals");
}

#[test]
fn a_handover_of_format_1_opens() {
    let (mut earlier, mut baselines) = (Baselines::default(), Baselines::default());
    earlier.insert(0, &CounterId::new(1), &Counts::new(1, 60));
    baselines.insert(1, &entry(), &Counts::new(2, 120));
    let mut reading = Reading::new(profile().name, Incarnation::new(1000), 2, Moment::from_millis(5000));
    reading.origin = Incarnation::new(900);
    let handover = Handover::new(reading, &baselines, Some((1, &earlier)));
    earlier.apply(&handover);
    assert_eq!(earlier, baselines);
    check_stored(handover, "handover");
}

#[test]
fn a_claim_of_format_1_opens() {
    check_stored(Claimant::new(77), "claimant");
}

#[test]
fn a_heartbeat_of_format_1_opens() {
    let (mut heartbeat, mut size, mut report) = (Heartbeat::default(), PlanSize::default(), LastReport::default());
    (heartbeat.process, heartbeat.processes, heartbeat.written) = (1, 2, Moment::from_millis(5000));
    (heartbeat.interval, heartbeat.refused, heartbeat.progress.flows) = (1000, 3, [(0, 3)].into());
    heartbeat.updates.add(20_000);
    (size.entries, size.counters, size.suspended) = (20, 6, 1);
    (report.arrived, report.coverage) = (Moment::from_millis(4000), Some(coverage()));
    heartbeat.switches.push((profile().name, size, Some(report)));
    let query =
        LiveQuery::new(QueryId::new(3), "web".parse().unwrap(), report.arrived, QuerySpec::new("tcp".parse().unwrap()));
    let answer = Answer::new(&query, report.arrived, heartbeat.written, Counts::new(1, 60), Counts::new(12, 3400));
    heartbeat.queries.push((query.id, query.name, Some((&answer).into())));
    check_stored(heartbeat, "bulletin");
}

fn probed_profile() -> Profile {
    let mut profile = profile().with_probe(Some(ProbeKind::OpenVswitch));
    profile.traversal.reentered.insert(Stage::numbered(3));
    profile.traversal.falling_through.insert(Stage::named("input"));
    profile.traversal.first_packets_only.insert(Stage::named("nat"));
    profile.traversal.offloaded.insert(Stage::named("forward"));
    profile.traversal.uncounted_policies.insert(entry().with_action("drop"));
    profile.tables.insert(3, "Ingress".to_owned());
    profile
}

fn diagram() -> Diagram {
    let condition = "dl_dst=02:00:00:00:00:00/ff:00:00:00:00:00".parse::<Query>().unwrap().condition(&probed_profile());
    let Ok(Condition::All(parts)) = condition else { panic!("{condition:?}") };
    let Some(&Condition::Within(key, low, high)) = parts.last() else { panic!("{parts:?}") };
    let (mut diagram, branch) = (Diagram::default(), Branch::new(low, high, Next::Counter(CounterId::new(1 << 62))));
    diagram.roots = vec![Next::Node(1)];
    diagram.nodes.insert(1, Node::new(key, vec![branch], Next::Uncounted).into());
    diagram
}

fn probed_reading() -> Reading {
    let mut reading = Reading::new(profile().name, Incarnation::new(1000), 2, Moment::from_millis(5000));
    (reading.lost, reading.settling) = (vec![Loss::Query(QueryId::new(3))], vec![QueryId::new(4)]);
    reading.caveats = vec![(QueryId::new(3), Caveats::REPEATS | Caveats::UNCOUNTED)];
    reading.doubts = vec![(Loss::Between(entry(), entry()), Caveats::MISATTRIBUTED | Caveats::COALESCED)];
    (reading.profile, reading.outdated) = (Some(profile()), Some((profile(), Moment::from_millis(4000))));
    reading.interval = Some(1000);
    reading.groups.keys = vec![(CounterId::new(0), QueryId::new(3), group())];
    reading.groups.counters = vec![(GroupCounter::new(QueryId::new(4), group(), 1), Counts::new(2, 120))];
    reading
}

fn group() -> GroupKey {
    GroupKey::new(["10.0.3.0/24", "443"].map(str::to_owned))
}

#[test]
fn what_agents_read_and_write_in_format_2_opens() {
    check_stored(Registration::new(probed_profile(), Incarnation::new(1000)), "registration-2");
    let mut change = plan_change(1);
    (change.profile, change.probe) = (Some(probed_profile()), Some(Diagram::default().change_to(&diagram()).into()));
    change.breakdowns = vec![(QueryId::new(3), "tcp by nw_dst/24, tp_dst".parse().unwrap())];
    check_stored(change, "plan-2");
    check_stored(probed_reading(), "reading-2");
    check_stored(Handover::new(probed_reading(), &Baselines::default(), None), "handover-2");
}

#[test]
fn what_the_server_stores_in_format_2_opens() {
    let (mut checkpoint, mut totals) = (SwitchCheckpoint::new(profile().name), Totals::default());
    checkpoint.shares.entry(QueryId::new(3)).or_default().caveats = Caveats::UNCOUNTED;
    checkpoint.waiting = Some((Moment::from_millis(1000), true, false));
    checkpoint.unchecked_starts = vec![(QueryId::new(3), Moment::from_millis(2000))];
    let (query, counts) = (QueryId::new(3), Counts::new(2, 120));
    checkpoint.groups.keys.insert(CounterId::new(0), [(query, group())].into());
    checkpoint.groups.counters.insert(GroupCounter::new(query, group(), 1), counts);
    checkpoint.groups.ahead.insert((query, group()), Counts::new(1, 60));
    checkpoint.groups.shares.entry(query).or_default().insert(GroupKey::default(), counts);
    check_stored(checkpoint, "ledger-2");
    totals.queries.entry(query).or_default().groups = vec![(group(), counts)];
    totals.queries.entry(QueryId::new(3)).or_default().expiries = 1;
    totals.queries.entry(QueryId::new(3)).or_default().caveats = Caveats::STRADDLING | Caveats::FIRST_PACKETS_ONLY;
    check_stored(totals, "totals-2");

    let (mut heartbeat, mut size) = (Heartbeat::default(), PlanSize::default());
    size.probe = Some(diagram().size());
    heartbeat.switches.push((profile().name, size, None));
    let query = LiveQuery::new(
        QueryId::new(3),
        "web".parse().unwrap(),
        Moment::default(),
        QuerySpec::new("tcp".parse().unwrap()),
    );
    let mut answer = Answer::new(&query, Moment::default(), Moment::from_millis(1000), Counts::ZERO, Counts::ZERO);
    (answer.exact, answer.caveats) = (false, Caveats::REPEATS);
    heartbeat.queries.push((query.id, query.name, Some((&answer).into())));
    check_stored(heartbeat, "bulletin-2");
}

#[test]
fn an_answer_of_the_release_or_of_a_later_one_is_read_and_not_taken_for_exact() {
    let answer = |more: &str| {
        let head =
            r#"{"query":"web","start":"1970-01-01T00:00:02Z","end":"1970-01-01T00:00:03Z","packets":1,"bytes":1,"#;
        let tail =
            r#""total_packets":1,"total_bytes":1,"since":"1970-01-01T00:00:01Z","complete":true,"missing":[],"gaps":0"#;
        Answer::decode(format!("{head}{tail}{more}}}").as_bytes()).unwrap()
    };
    assert!(!answer("").exact);
    assert_eq!(Vec::from_iter(answer(r#","caveats":["repeats","unheard_of"]"#).caveats.words()), ["repeats", "other"]);
}

#[test]
fn a_large_message_is_split_and_survives_duplicates_and_an_abandoned_one() {
    let (abandoned, message) = (plan_change(200_001).encode(), plan_change(200_000));
    let parts = message.encode();
    assert!(parts.len() > 2 && parts.iter().all(|part| part.len() < 600_000));
    let (mut assembler, (last, others)) = (Assembler::default(), parts.split_last().unwrap());
    for part in abandoned[..1].iter().chain(others).chain(others) {
        assert_eq!(assembler.push::<PlanChange>(b"s1", part), Ok(None));
    }
    assert_eq!(assembler.push(b"s1", last), Ok(Some(message)));
}

#[test]
fn a_damaged_or_newer_record_is_refused_and_never_misread() {
    let record = plan_change(1).encode().remove(0);
    let read = |record: &[u8]| Assembler::default().push::<PlanChange>(b"", record);
    for at in 0..record.len() {
        let mut damaged = record.clone();
        damaged[at] ^= 0x10;
        assert!(!matches!(read(&damaged), Ok(Some(_))) && read(&record[..at]).is_err());
    }
    assert_eq!(read(&[&[3], &record[1..]].concat()), Err(WireError::NewerFormat(3)));
    assert!(Assembler::default().push::<Reading>(b"", &record).is_err());
}

#[test]
fn an_answer_has_the_documented_json() {
    let query = LiveQuery::new(
        QueryId::new(0),
        "web".parse().unwrap(),
        Moment::from_millis(1500),
        QuerySpec::new("ip".parse().unwrap()),
    );
    let mut answer = Answer::new(
        &query,
        Moment::from_millis(2000),
        Moment::from_millis(3000),
        Counts::new(12, 3400),
        Counts::new(512, 81200),
    );
    answer.switches = Some([(profile().name, Counts::new(12, 3400))].into());
    let expected = concat!(
        r#"{"query":"web","start":"1970-01-01T00:00:02Z","end":"1970-01-01T00:00:03Z","packets":12,"bytes":3400,"#,
        r#""total_packets":512,"total_bytes":81200,"since":"1970-01-01T00:00:01.5Z","complete":true,"missing":[],"#,
        r#""missing_count":0,"suspended":[],"gaps":0,"straddling":0,"exact":true,"caveats":[],"switches":{"s1":{"packets":12,"bytes":3400}}}"#
    );
    assert_eq!(str::from_utf8(&answer.encode()), Ok(expected));
    assert_eq!(Answer::decode(expected.as_bytes()), Ok(answer));
}

#[test]
fn a_bad_json_record_is_refused_with_its_cause() {
    let query =
        |key: &str, value: &str| decode_query(Some(key.as_bytes()), Some(value.as_bytes())).unwrap_err().to_string();
    assert!(query("a", r#"{"match": "tcp,tp_dst=x"}"#).starts_with("\"match\", column 12: `x` is not a number"));
    assert!(query("a", r#"{"macth": "tcp"}"#).contains("missing field `match`"));
    assert!(query("a", r#"["tcp"]"#).contains("not the JSON expected"));
    assert!(query("a", r#"{"match": "tcp", "topic": "a/b"}"#).contains("cannot hold '/'"));
    assert!(query("a\nb", r#"{"match": "tcp"}"#).contains("cannot hold '\\n'"));

    let flow =
        |key: &str, value: &str| decode_flow(Some(key.as_bytes()), Some(value.as_bytes())).unwrap_err().to_string();
    assert!(flow("s1", r#"{"switch": "s1", "flow": "ip"}"#).contains("a switch's name and `/`"));
    assert!(flow("s1/1", r#"{"switch": "s2", "flow": "ip"}"#).contains("but the value for `s2`"));
    assert!(flow("s1/1", r#"{"switch": "s1", "flow": ""}"#).contains("the entry is empty"));
}

#[test]
fn an_answer_that_is_too_large_names_the_lists_that_are_cut() {
    let spec = QuerySpec::new("ip".parse().unwrap());
    let query = LiveQuery::new(QueryId::new(0), "web".parse().unwrap(), Moment::default(), spec);
    let mut answer = Answer::new(&query, Moment::default(), Moment::default(), Counts::ZERO, Counts::ZERO);
    let names = Vec::from_iter((0..10_000).map(|number| format!("{number:060}").parse().unwrap()));
    answer.switches = Some(names.iter().cloned().zip((0..).map(|n: u64| Counts::new(n % 2, n % 2 * n))).collect());
    (answer.missing, answer.missing_count) = (names, 10_000);
    let within = |bytes| {
        let value = answer.clone().encode_within(bytes);
        assert!(value.len() <= bytes);
        let cut = Answer::decode(&value).unwrap();
        assert_eq!(
            (cut.missing_count, cut.switches.as_ref().unwrap().values().map(|it| it.bytes).max()),
            (10_000, Some(9999))
        );
        (cut.missing.len(), cut.switches.unwrap().len().min(5000), cut.truncated.join(" "))
    };
    assert_eq!(within(2_000_000), (10_000, 5000, String::new()));
    assert_eq!(within(900_000), (1000, 5000, "switches missing".to_owned()));
    assert!(within(200_000).1 < 2000);
}
