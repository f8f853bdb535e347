//! The real core of the server, on topics that are lists. It can die between any two writes, or in the middle of one.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use flowme_bus::{Delivered, Record, Topic};
use flowme_dataflows::answer::Windowing;
use flowme_engine::{Keeper, WorkerConfig};
use flowme_fleet::history::Retention;
use flowme_fleet::store::Restore;
use flowme_model::record::{
    Answer, Assembler, Figures, Group, Incarnation, LiveQuery, Message, PlanChange, QueryId, QueryRegistry,
    Registration, encode_flow, encode_query,
};
use flowme_model::{Counts, Moment};
use flowme_server::core::{Config, Core, Write};
use flowme_testkit::history::{index_of, reports};

use super::INTERVAL;
use super::host::Host;

const PARTITIONS: i32 = 3;

/// A topic's partition.
type Partition = (Topic, i32);

#[derive(Default)]
pub(super) struct Server {
    /// What is asked. The ids are the schedule's own, and are also the queries' names.
    pub(super) queries: BTreeSet<LiveQuery>,
    /// When the server took each of them, once that is stored.
    pub(super) taken: BTreeMap<QueryId, Moment>,
    /// Each query's last answer.
    pub(super) answers: BTreeMap<String, Answer>,
    logs: foldhash::HashMap<Partition, Vec<Delivered>>,
    /// The last value of each key of the topics that describe the fleet.
    values: [BTreeMap<String, Vec<u8>>; 3],
    running: Option<Process>,
    /// It follows the one that is running, more or less closely, and takes its place.
    standby: Option<Process>,
    has_standbys: bool,
    down_until: Moment,
}

struct Process {
    core: Core,
    /// How much of each partition it has read.
    read: foldhash::HashMap<Partition, usize>,
}

/// How a step goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    /// It takes all that is waiting.
    Thorough,
    /// It takes some of each partition.
    Hasty,
    /// It also dies, having stored only some of the outcome.
    Fatal,
}

impl Server {
    pub(super) fn new(has_standbys: bool) -> Self {
        Self { has_standbys, ..Self::default() }
    }

    pub(super) fn kill_until(&mut self, until: Moment, rng: &mut Rng) {
        (self.running, self.down_until) = (None, until);
        self.standby.take_if(|_| rng.u8(..4) == 0);
    }

    pub(super) fn step(&mut self, hosts: &mut [Host], fate: Fate, now: Moment, rng: &mut Rng) {
        if now < self.down_until && fate != Fate::Thorough {
            return;
        }
        self.collect(hosts);
        if self.has_standbys {
            self.step_standby(now, rng);
        }
        let takes_all = self.running.is_none() || fate == Fate::Thorough;
        let running = self.running.take().or_else(|| self.take_over(now));
        let mut process = running.unwrap_or_else(|| self.start(false, now, rng));
        while process.core.is_loading() || fate == Fate::Thorough && process.core.is_adopting() {
            if !self.run(&mut process, hosts, fate == Fate::Fatal && rng.u8(..4) == 0, now, rng) {
                return;
            }
        }
        for topic in [Topic::Queries, Topic::Switches, Topic::Flows, Topic::Readings] {
            // The end of a schedule would otherwise have to wait for these.
            let is_whole = takes_all || topic == Topic::Queries;
            if topic != Topic::Queries || !process.core.is_adopting() {
                self.feed(&mut process, &topic, (!is_whole).then_some(&mut *rng), now);
            }
        }
        process.core.tick(now);
        match rng.u8(..8) {
            0 => process.core.request_checkpoint(),
            1..5 => process.core.request_checkpoint_parts(rng.u8(8..32)),
            _ => {}
        }
        self.running = self.run(&mut process, hosts, fate == Fate::Fatal, now, rng).then_some(process);
    }

    /// Hands over what is waiting in a topic: all of it, or a random part.
    fn feed(&self, Process { core, read }: &mut Process, topic: &Topic, mut rng: Option<&mut Rng>, now: Moment) {
        for partition in (0..PARTITIONS).map(|number| (topic.clone(), number)) {
            let (log, offset) = (self.log(&partition), read.entry(partition.clone()).or_default());
            let until = rng.as_mut().map_or(log.len(), |rng| rng.usize(*offset..=log.len()));
            let records = &log[std::mem::replace(offset, until)..until];
            match topic {
                Topic::Checkpoints | Topic::Assignments => core.follow(topic, records).unwrap(),
                _ => core.take(topic, records, now),
            }
        }
    }

    fn step_standby(&mut self, now: Moment, rng: &mut Rng) {
        let mut standby = self.standby.take().unwrap_or_else(|| self.start(true, now, rng));
        while standby.core.is_loading() {
            assert!(standby.core.step().unwrap().0.is_empty());
        }
        self.feed(&mut standby, &Topic::Switches, None, now);
        for topic in [Topic::Flows, Topic::Readings, Topic::Checkpoints, Topic::Assignments] {
            if rng.bool() {
                self.feed(&mut standby, &topic, Some(rng), now);
            }
        }
        assert!(standby.core.prepare().is_none() && standby.core.step().unwrap().0.is_empty(), "a standby writes");
        self.standby = Some(standby);
    }

    fn take_over(&mut self, now: Moment) -> Option<Process> {
        let mut standby = self.standby.take()?;
        [Topic::Checkpoints, Topic::Assignments].iter().for_each(|topic| self.feed(&mut standby, topic, None, now));
        standby.core.take_over(now);
        Some(standby)
    }

    /// Takes one step, and says whether the server is still alive.
    fn run(&mut self, process: &mut Process, hosts: &mut [Host], dies: bool, now: Moment, rng: &mut Rng) -> bool {
        let Process { core, read } = process;
        let (before, was_adopting) = (core.prepare(), core.is_adopting());
        let writes = Vec::from_iter(before.into_iter().chain(core.step().unwrap().0));
        let survived = if dies { rng.usize(..=writes.len()) } else { writes.len() };
        for (number, write) in writes.into_iter().enumerate().take(survived + 1) {
            let records = match write {
                Write::Rejects(records) => Some(records).inspect(|records| assert!(records.is_empty(), "{records:?}")),
                Write::Publish(records) => {
                    Some(records.into_iter().filter(|_| number < survived || rng.bool()).collect())
                }
                Write::Commit { records, .. } => Some(records).filter(|_| number < survived),
            };
            records.into_iter().flatten().for_each(|record| self.store(record, hosts));
        }
        if was_adopting && !core.is_adopting() {
            let queries = self.log(&(Topic::Queries, 0));
            core.resume_queries(queries, now);
            read.insert((Topic::Queries, 0), queries.len());
        }
        !dies
    }

    fn start(&self, is_standby: bool, now: Moment, rng: &mut Rng) -> Process {
        let whole = |topic: Topic| self.log(&(topic, 0));
        let mut restore = Restore::new("flowme", Keeper::OF_ALL);
        for topic in [Topic::Checkpoints, Topic::Assignments, Topic::SwitchCheckpoints] {
            restore.take(&topic, whole(topic.clone())).unwrap();
        }
        // At some point, the server gets the topic for switch checkpoints, and moves them there.
        if rng.bool() || !whole(Topic::SwitchCheckpoints).is_empty() {
            restore.spread_over(1);
        }
        let mut read: foldhash::HashMap<_, _> = self.logs.iter().map(|(at, log)| (at.clone(), log.len())).collect();
        let progress = |number| {
            ((Topic::Readings, number), restore.stored.progress.readings.get(&number).map_or(0, |&it| it as usize))
        };
        read.extend((0..PARTITIONS).map(progress));

        let config = Config {
            workers: WorkerConfig::alone(if rng.u8(..8) == 0 { 2 } else { 1 }),
            windowing: Windowing::new(INTERVAL, INTERVAL),
            retention: Retention::USUAL,
            is_simulated: false,
            prefix: "flowme".to_owned(),
            loading_steps: 2,
            is_standby,
            adoption_size: rng.usize(1..30),
            echoes: false,
        };
        let mut core = Core::new(config, restore, now).unwrap();
        core.restore(whole(Topic::Queries), whole(Topic::Switches), now);
        (0..PARTITIONS).for_each(|number| core.take(&Topic::Flows, self.log(&(Topic::Flows, number)), now));
        Process { core, read }
    }

    fn log(&self, partition: &Partition) -> &[Delivered] {
        self.logs.get(partition).map_or(&[], |log| log)
    }

    fn append(&mut self, (topic, partition): Partition, key: &[u8], value: Option<Vec<u8>>) {
        let log = self.logs.entry((topic, partition)).or_default();
        log.push(Delivered { partition, offset: log.len() as i64, key: Some(key.to_vec()), value });
    }

    /// Writes down what operators and agents have published since the last step.
    fn collect(&mut self, hosts: &mut [Host]) {
        let queries = self.queries.iter().map(|query| (query.name.to_string(), encode_query(&query.spec)));
        let switches = hosts.iter().filter_map(|host| host.registered.clone()).map(|profile| {
            (profile.name.to_string(), Registration::new(profile, Incarnation::default()).encode().remove(0))
        });
        let flows = hosts.iter().flat_map(|Host { profile, flows, .. }| {
            flows.iter().map(|entry| (format!("{}/{}", profile.name, entry.id()), encode_flow(&profile.name, entry)))
        });
        let now: [BTreeMap<_, _>; 3] = [queries.collect(), switches.collect(), flows.collect()];
        let before = std::mem::take(&mut self.values);
        for ((topic, before), now) in [Topic::Queries, Topic::Switches, Topic::Flows].into_iter().zip(&before).zip(&now)
        {
            for key in
                BTreeSet::from_iter(before.keys().chain(now.keys()).filter(|key| before.get(*key) != now.get(*key)))
            {
                // Each entry's key may be in a partition of its own.
                let partition =
                    if topic == Topic::Flows { key.bytes().map(i32::from).sum::<i32>() % PARTITIONS } else { 0 };
                self.append((topic.clone(), partition), key.as_bytes(), now.get(key).cloned());
            }
        }
        self.values = now;
        for (partition, host) in (0..).zip(hosts) {
            for reading in &host.readings[self.log(&(Topic::Readings, partition)).len()..] {
                self.append((Topic::Readings, partition), reading.switch.as_str().as_bytes(), reading.encode().pop());
            }
        }
    }

    fn store(&mut self, Record { topic, key, value, .. }: Record, hosts: &mut [Host]) {
        let bytes = value.as_deref().unwrap_or_default();
        match topic {
            Topic::History => {}
            Topic::Answers(_) => return self.check(Answer::decode(bytes).unwrap()),
            Topic::Assignments => {
                let change: PlanChange = Assembler::default().push(b"", bytes).unwrap().unwrap();
                let host = hosts.iter_mut().find(|host| host.profile.name == change.switch).unwrap();
                let is_stored = change.layout.admitted.iter().all(|(_, epoch)| host.names.contains_key(&epoch.query));
                assert!(is_stored, "a plan has a query whose id is not stored");
                host.plans.push(change);
            }
            _ => {
                let registry = Assembler::default().push::<QueryRegistry>(b"", bytes).ok().flatten();
                for query in registry.into_iter().flat_map(|registry| registry.queries) {
                    let name = QueryId::new(query.name.as_str().parse().unwrap());
                    self.taken.insert(name, query.since);
                    hosts.iter_mut().for_each(|host| _ = host.names.insert(query.id, name));
                }
            }
        }
        self.append((topic, 0), &key, value);
    }

    /// Whatever has crashed, each query's history adds up to its last total.
    pub(super) fn check_history(&self) {
        let reports = reports(&mut index_of(self.log(&(Topic::History, 0))), &[], "from=1970-01-01");
        let totals =
            BTreeMap::from_iter(reports.iter().map(|it| (it.query.to_string(), (it.traffic.counts, it.quality.gaps))));
        assert_eq!(totals, self.answers.iter().map(|(name, it)| (name.clone(), (it.total(), it.gaps))).collect());
    }

    fn check(&mut self, answer: Answer) {
        let (last, window) = (self.answers.get(answer.query.as_str()), Counts::new(answer.packets, answer.bytes));
        assert_eq!(last.map_or(Counts::ZERO, Answer::total) + window, answer.total(), "the windows do not add up");
        assert!(last.is_none_or(|last| last.end == answer.start && last.gaps <= answer.gaps));
        let shares = answer.switches.as_ref().map(|shares| shares.values().copied().sum());
        assert_eq!(shares.unwrap_or(window), window, "the shares do not add up");
        if let Some((groups, other)) = answer.groups.as_ref().zip(answer.other) {
            let parts = || groups.iter().map(|group| group.figures).chain([other]);
            assert_eq!(
                Figures::new(parts().map(Figures::window).sum(), parts().map(Figures::total).sum()),
                answer.figures()
            );
            let before =
                |group: &Group| last?.groups.iter().flatten().find(|it| it.key == group.key).map(|it| it.figures);
            for (before, now) in groups.iter().filter_map(|group| Some((before(group)?, group.figures))) {
                assert!(
                    answer.gaps > 0 || before.total() + now.window() == now.total(),
                    "a group's windows do not add up"
                );
            }
        }
        self.answers.insert(answer.query.to_string(), answer);
    }
}
