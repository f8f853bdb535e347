//! The windows in which a switch joins, stops, starts again or is removed.

use std::time::Duration;

use fastrand::Rng;
use flowme_agent::{Agent, Event, Outgoing, drive};
use flowme_dataflows::answer::{self, Windowing};
use flowme_engine::{Batch, Engine};
use flowme_model::probe::ProbeKind;
use flowme_model::record::{Answer, Incarnation, LiveQuery, PlanChange, PlanVersion, QueryId, QuerySpec, Registration};
use flowme_model::{Caveats, Entry, Moment, Profile, Row, read_tables};
use flowme_switch::packet::Frame;
use flowme_switch::simulated::SimulatedSwitch;
use flowme_testkit::oracle::Packet;

/// The first window ends at 1,000, and its grace at 2,000.
fn at(millis: u64) -> Moment {
    Moment::from_millis(1_000_000 + millis)
}

fn profile() -> Profile {
    Profile::new("s".parse().unwrap())
}

fn table() -> Vec<Row> {
    read_tables("priority=0 actions=drop").tables.remove(0).rows
}

fn start_engine() -> Engine {
    let windowing = Windowing::new(Duration::from_secs(1), Duration::from_secs(1));
    let mut engine = Engine::start(1, PlanVersion::default(), Some(windowing)).unwrap();
    let query = LiveQuery::new(QueryId::new(1), "all".parse().unwrap(), at(0), QuerySpec::new("any".parse().unwrap()));
    engine.step(Batch { queries: vec![(query, 1)], ..Batch::default() }).unwrap();
    engine
}

fn registration() -> Batch {
    let entries = table().into_iter().map(|row| ((profile().name, row.entry), 1)).collect();
    Batch { entries, profiles: vec![(profile(), 1)], ..Batch::default() }
}

/// A server that closes no window until it is told the time.
struct Server {
    engine: Engine,
    /// What the switch's agent finds on the assignments topic.
    plans: Vec<PlanChange>,
}

impl Server {
    fn start() -> Self {
        let mut engine = start_engine();
        let plans = engine.step(registration()).unwrap().plans.iter().map(|change| PlanChange::clone(change)).collect();
        Self { engine, plans }
    }

    /// One that has a reading of the switch, which arrived at 1,000, but not its registration.
    fn with_an_early_reading() -> Self {
        let mut server = Self { engine: start_engine(), ..Self::start() };
        server.tick(at(0));
        let readings = server.run_agent(at(100), 3, (Event::Tick, at(1000)));
        server.step(readings.concat());
        server
    }

    /// Returns the packets of each window that closes, and whether it says that they are exact.
    fn step(&mut self, events: Vec<answer::Event>) -> Vec<(u64, bool)> {
        let answers = self.engine.step(Batch { events, ..Batch::default() }).unwrap().answers;
        answers.iter().map(|answer| (answer.packets, answer.exact)).collect()
    }

    fn tick(&mut self, now: Moment) -> Vec<(u64, bool)> {
        self.step(vec![answer::Event::Tick(now)])
    }

    fn last_answer(&mut self, now: Moment) -> Answer {
        let tick = Batch { events: vec![answer::Event::Tick(now)], ..Batch::default() };
        self.engine.step(tick).unwrap().answers.pop().unwrap()
    }

    /// Runs an agent, whose switch gets some packets. Returns its first reading, and the one that `end` brings about.
    fn run_agent(&self, start: Moment, packets: usize, (end, ended): (Event, Moment)) -> [Vec<answer::Event>; 2] {
        let mut agent = Agent::new(Registration::new(profile(), Incarnation::new(start.millis())));
        let switch = SimulatedSwitch::new(8, &table());
        let mut readings = |event, now| {
            let outgoing = drive(&mut agent, &mut switch.clone(), [event], now).unwrap().into_iter();
            let arrival = |message| match message {
                Outgoing::Reading(reading) => Some(answer::Event::Reading(reading, now)),
                _ => None,
            };
            Vec::from_iter(outgoing.filter_map(arrival))
        };
        let first = readings(Event::Plans(self.plans.clone()), start);
        let frame = Packet::random(&mut Rng::with_seed(0)).frame();
        (0..packets).for_each(|_| switch.receive(Frame::ethernet(&frame), 1));
        [first, readings(end, ended)]
    }

    fn take_a_whole_run(&mut self, packets: usize) {
        let readings = self.run_agent(at(100), packets, (Event::Stop { is_last: true }, at(200)));
        assert_eq!(self.step(readings.concat()), []);
    }
}

#[test]
fn a_last_reading_completes_its_window_and_no_later_one() {
    let mut server = Server::start();
    server.tick(at(0));
    server.take_a_whole_run(3);
    assert_eq!(server.tick(at(3000)), [(3, true), (0, false), (0, false)]);
}

#[test]
fn the_window_waits_for_a_switch_that_has_started_again() {
    let mut server = Server::start();
    server.tick(at(0));
    server.take_a_whole_run(3);
    let [first, next] = server.run_agent(at(900), 5, (Event::Tick, at(1000)));
    assert_eq!(server.tick(at(1000)), []);
    assert_eq!(server.step(first), []);
    assert_eq!(server.step(next), [(3 + 5, true)]);
}

#[test]
fn a_switch_that_has_started_again_is_missing_until_it_reports() {
    let mut server = Server::start();
    server.tick(at(0));
    server.take_a_whole_run(3);
    let [first, _] = server.run_agent(at(900), 5, (Event::Tick, at(1000)));
    server.step(first);
    assert_eq!(server.tick(at(2000)), [(3, false)]);
}

/// So it is when one `flowme run --data` follows another at once.
#[test]
fn a_new_server_does_not_count_on_a_switch_staying_stopped() {
    let mut server = Server::start();
    server.take_a_whole_run(3);
    server.tick(at(300));
    assert_eq!(server.tick(at(2000)), [(3, false)]);
}

#[test]
fn a_switch_whose_registration_is_on_its_way_is_not_taken_for_removed() {
    let mut server = Server::with_an_early_reading();
    for change in [1, -1] {
        let profiles = vec![(Profile::new("other".parse().unwrap()), change)];
        server.engine.step(Batch { profiles, ..Batch::default() }).unwrap();
    }
    server.step(vec![answer::Event::Checkpoint]);
    // The process that read the reading has a slow clock.
    assert_eq!(server.tick(at(4000)), [(3, true), (0, true), (0, true), (0, true)]);
    server.engine.step(registration()).unwrap();
    assert_eq!(server.last_answer(at(9000)).gaps, 0);
}

/// Its registration and its removal may have cancelled each other before the server took a step.
#[test]
fn a_switch_that_falls_silent_without_a_registration_leaves_a_gap() {
    let mut server = Server::with_an_early_reading();
    assert_eq!([1000, 3000, 4000].map(|now| server.last_answer(at(now)).gaps), [0, 0, 1]);
}

#[test]
fn entries_that_overtake_or_outlast_a_registration_leave_no_caveat() {
    let mut server = Server::start();
    server.tick(at(0));
    server.step(server.run_agent(at(100), 3, (Event::Tick, at(1000))).concat());
    // Only its probe keeps a packet from counting in both tables.
    let probed = Profile::new("probed".parse().unwrap()).with_probe(Some(ProbeKind::Simulated));
    let tables = ["table=0,priority=0", "table=1,priority=0"].map(|entry| entry.parse::<Entry>().unwrap());
    let entries = |change| Batch {
        entries: tables.iter().map(|entry| ((probed.name.clone(), entry.clone()), change)).collect(),
        ..Batch::default()
    };
    let profile = |change| Batch { profiles: vec![(probed.clone(), change)], ..Batch::default() };
    let steps = [(entries(1), true), (profile(1), false), (profile(-1), true), (entries(-1), false)];
    for (number, (batch, repeats)) in (1..).zip(steps) {
        server.engine.step(batch).unwrap();
        assert_eq!(server.last_answer(at(3000 * number)).caveats, Caveats::REPEATS.when(repeats), "step {number}");
    }
}
