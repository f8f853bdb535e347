use std::time::Duration;

use flowme_model::Counts;
use flowme_model::record::{Assembler, Handover, Marks};

use super::*;
use crate::switch::Move;
use crate::switch::openflow::wire::{Fields, FlowStats, GroupStats, Instructions};

const COUNTER: CounterId = CounterId::new(7);
const START: Moment = Moment::from_millis(1_000_000);

/// One entry, added at the start, and its group. Both have counted `packets` when the books are read at `seconds`.
fn read(books: &mut Books, seconds: u64, age: u64, packets: u64) -> Round {
    let (now, counts) = (START + Duration::from_secs(seconds), Some(Counts::new(packets, 100 * packets)));
    let instructions = Instructions::default().with_groups(&GROUPS, &[GROUPS.start]);
    let rule = Rule {
        table: 0,
        priority: 5,
        cookie: 9,
        idle_timeout: 0,
        hard_timeout: 0,
        fields: Fields::default(),
        instructions,
    };
    let groups = [(GROUPS.start, GroupStats { group: GROUPS.start, users: 1, counts, has_buckets: false })]
        .into_iter()
        .collect();
    let round = books.start_round(true, now);
    books.find_groups(&groups, std::iter::empty());
    books.read_groups(&groups, now);
    let stats = FlowStats { rule, flags: Rule::RESET_COUNTS, age: Duration::from_secs(age), counts };
    books.read_flows(vec![stats], true, Timing { asked: now, answered: now });
    books.reconcile(&groups, now);
    round
}

fn marks_after_ten_packets() -> Marks {
    let (mut books, mut marks) = (Books::default(), Marks::default());
    read(&mut books, 100, 100, 4);
    let entry = books.entries().next().unwrap().id();
    books.assign(&[Move { entry, counters: Some([COUNTER].into()) }]);
    let round = read(&mut books, 101, 101, 4);
    books.rearrange(round, true, START + Duration::from_secs(101));
    read(&mut books, 110, 110, 10);
    assert_eq!(books.take_growth().counters, [(COUNTER, Counts::new(6, 600))]);
    books.write_marks(&mut marks, START + Duration::from_secs(110));
    marks
}

/// The packets and the losses that a successor finds.
fn inherit(marks: &Marks, seconds: u64, age: u64, packets: u64) -> (u64, usize) {
    let mut books = Books::default();
    read(&mut books, seconds, age, packets);
    books.resume(marks, START + Duration::from_secs(seconds)).unwrap();
    read(&mut books, seconds, age, packets);
    let growth = books.take_growth();
    (growth.counters.iter().map(|grown| grown.1.packets).sum(), growth.lost.len())
}

/// These bytes must open in every later release: never regenerate them.
#[test]
fn marks_of_format_1_open() {
    let stored: Handover = Assembler::default().push(b"", include_bytes!("marks-1.bin")).unwrap().unwrap();
    let mut marks = Marks::default();
    marks.apply(&stored);
    assert_eq!(inherit(&marks, 120, 120, 15), (5, 0));
}

#[test]
fn a_clock_that_is_set_between_two_agents_does_not_make_a_total_jump() {
    assert_eq!(inherit(&marks_after_ten_packets(), 5000, 120, 15).0, 5);
}
