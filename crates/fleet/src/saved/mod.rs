//! The counters and the answers for saved tables.

mod groups;
mod tally;

use std::num::NonZeroUsize;

use anyhow::Result;
use flowme_engine::{Batch, Engine, Outcome};
use flowme_model::record::{self, CounterId, LiveQuery, QueryId, QuerySpec};
use flowme_model::{
    Caveats, Counts, Matcher, Moment, NamePattern, Profile, QueryLine, QueryName, Row, Signature, SwitchName,
    Traversal, Word,
};
use foldhash::{HashMap, HashMapExt, HashSet};
use serde::Serialize;

pub use self::groups::GroupReport;
use self::tally::Tally;

/// One switch's entries, as a file has them.
pub struct SavedTable {
    pub switch: SwitchName,
    pub rows: Vec<Row>,
    pub traversal: Traversal,
}

impl SavedTable {
    pub fn profile(&self) -> Profile {
        Profile::new(self.switch.clone()).with_traversal(self.traversal.clone())
    }
}

/// Runs the tables through the plan dataflow, so many entries a step. `fed` hears of each step's entries.
pub fn make_plans(
    engine: &mut Engine,
    (tables, queries): (&[SavedTable], &[QueryLine]),
    banks: u8,
    batch_size: Option<NonZeroUsize>,
    fed: impl Fn(usize),
    mut observe: impl FnMut(&Outcome),
) -> Result<HashMap<SwitchName, record::Plan>> {
    /// Large enough to cost nothing, and small enough for progress to show.
    const DEFAULT_BATCH: usize = 200_000;
    let mut entries = tables
        .iter()
        .flat_map(|table| table.rows.iter().map(|row| ((table.switch.clone(), row.entry.clone()), 1)))
        .peekable();
    let mut batch = Batch {
        queries: numbered(queries).map(|query| (query, 1)).collect(),
        profiles: tables.iter().map(|table| (table.profile().with_banks(banks), 1)).collect(),
        ..Batch::default()
    };
    let mut plans: HashMap<SwitchName, record::Plan> = HashMap::default();
    loop {
        batch.entries.extend(entries.by_ref().take(batch_size.map_or(DEFAULT_BATCH, NonZeroUsize::get)));
        // Banks are chosen best with the whole table in view.
        while let Some(rest) = entries.next_if(|((next, _), _)| {
            batch_size.is_none() && batch.entries.last().is_some_and(|((last, _), _)| last == next)
        }) {
            batch.entries.push(rest);
        }
        fed(batch.entries.len());
        let outcome = engine.step(std::mem::take(&mut batch))?;
        observe(&outcome);
        for change in outcome.plans {
            plans.entry(change.switch.clone()).or_default().apply(&change);
        }

        if entries.peek().is_none() {
            return Ok(plans);
        }
    }
}

#[derive(Serialize)]
pub struct Report<'a> {
    pub switches: Vec<SwitchReport<'a>>,
    pub queries: Vec<QueryReport<'a>>,
    /// Those of the planner. One may be taken back, when a later entry covers packets that had no counter.
    #[serde(skip)]
    caveats: HashMap<(SwitchName, QueryId, Caveats), isize>,
}

#[derive(Serialize)]
pub struct SwitchReport<'a> {
    pub switch: &'a SwitchName,
    pub entries: usize,
    pub uncounted: Vec<usize>,
    pub counters: Vec<CounterReport<'a>>,
}

#[derive(Serialize)]
pub struct CounterReport<'a> {
    pub id: CounterId,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bank: Option<u8>,
    pub entries: Vec<usize>,
    pub queries: Vec<&'a QueryName>,
}

#[derive(Serialize)]
pub struct QueryReport<'a> {
    pub query: &'a QueryName,
    pub entries: usize,
    pub straddling: isize,
    #[serde(flatten)]
    pub counts: Counts,
    pub exact: bool,
    pub caveats: Caveats,
    pub straddling_packets: u64,
    pub straddling_bytes: u64,
    #[serde(flatten)]
    pub breakdown: Option<GroupReport>,
}

/// A file's queries, with their positions in it for ids.
pub fn numbered(queries: &[QueryLine]) -> impl Iterator<Item = LiveQuery> {
    let live = |(id, line): (u64, &QueryLine)| {
        LiveQuery::new(QueryId::new(id), line.name.clone(), Moment::default(), QuerySpec::new(line.query.clone()))
    };
    (0..).zip(queries).map(live)
}

impl<'a> Report<'a> {
    pub fn new(queries: &'a [QueryLine]) -> Self {
        Self {
            switches: Vec::new(),
            caveats: HashMap::new(),
            queries: queries
                .iter()
                .map(|line| QueryReport {
                    query: &line.name,
                    entries: 0,
                    straddling: 0,
                    counts: Counts::ZERO,
                    exact: false,
                    caveats: Caveats::NONE,
                    straddling_packets: 0,
                    straddling_bytes: 0,
                    breakdown: None,
                })
                .collect(),
        }
    }

    pub fn follow(&mut self, outcome: &Outcome) {
        for ((_, query), _, change) in &outcome.straddling {
            self.queries[query.get() as usize].straddling += change;
        }
        for (of_switch, _, change) in &outcome.caveats {
            *self.caveats.entry(of_switch.clone()).or_default() += change;
        }
    }

    /// Sums what the straddling entries counted, and says of each query whether its figures are the traffic.
    pub fn judge(&mut self, tables: &[SavedTable], lines: &[QueryLine]) {
        for ((_, query, caveats), _) in self.caveats.drain().filter(|(_, count)| *count > 0) {
            self.queries[query.get() as usize].caveats |= caveats;
        }
        let straddled = lines.iter().enumerate().filter(|(at, _)| self.queries[*at].straddling > 0);
        let mut matcher = Matcher::new(straddled.map(|(at, line)| (at, &line.query)));
        for table in tables {
            let profile = Profile::new(table.switch.clone());
            for (row, counts) in table.rows.iter().filter_map(|row| Some((row, row.counts.filter(|it| !it.is_zero())?)))
            {
                for at in matcher.judge(&profile, &row.entry).straddled.iter() {
                    let query = &mut self.queries[at];
                    query.straddling_packets = query.straddling_packets.saturating_add(counts.packets);
                    query.straddling_bytes = query.straddling_bytes.saturating_add(counts.bytes);
                }
            }
        }
        let asked = Vec::from_iter(lines.iter().map(|line| Word::of_query(&line.query)));
        let patterns = Vec::from_iter(lines.iter().map(|line| Word::patterns_of(&line.query)));
        let has_patterns = patterns.iter().any(|patterns| !patterns.is_empty());
        let mut known = HashSet::default();
        for table in tables.iter().filter(|_| has_patterns || asked.iter().any(|words| !words.is_empty())) {
            known.extend(Word::of_switch(&table.profile()));
            known.extend(table.rows.iter().flat_map(|row| Word::of_entry(&row.entry)));
        }
        for (((query, line), words), patterns) in self.queries.iter_mut().zip(lines).zip(asked).zip(patterns) {
            query.breakdown = GroupReport::of(&line.query, tables);
            query.caveats |= words.iter().filter(|word| !known.contains(word)).map(Word::caveat).collect();
            let is_met = |(sort, pattern): &(Word, NamePattern)| {
                known.iter().any(|word| pattern.fits(word) && word.sort() == *sort)
            };
            query.caveats |= Caveats::UNKNOWN_NAME.when(!patterns.iter().all(is_met));
            query.caveats |= Caveats::STRADDLING.when(query.straddling > 0);
            query.exact = query.caveats.is_empty();
        }
    }

    /// Answers the queries from a switch's counters, as the fleet would: each counter sums its entries' counts.
    pub fn add(&mut self, table: &'a SavedTable, plan: &record::Plan, name_queries: bool) {
        let mut uncounted = Vec::new();
        let mut grounds: HashMap<CounterId, (Vec<usize>, Counts)> = HashMap::with_capacity(plan.layout.counters.len());
        for (number, row) in table.rows.iter().enumerate() {
            let counters = plan.placements.get(&row.entry.id()).map_or(&[][..], |counters| counters);
            uncounted.extend(counters.is_empty().then_some(number));
            for &counter in counters {
                let (entries, counts) = grounds.entry(counter).or_default();
                entries.push(number);
                *counts += row.counts.unwrap_or_default();
            }
        }

        let mut position_of_slot = vec![0; self.queries.len()];
        plan.layout.slots.iter().for_each(|(&slot, epoch)| position_of_slot[slot] = epoch.query.get() as usize);
        let has_banks = plan.profile.as_ref().is_some_and(|profile| profile.banks() > 1);
        let (mut entries_by_slot, mut counts_by_slot) =
            (Tally::new(self.queries.len()), vec![Counts::ZERO; self.queries.len()]);
        let (mut counters, mut uncounted_slots) = (Vec::with_capacity(grounds.len()), Signature::default());
        for (&id, signature) in &plan.layout.counters {
            let (entries, counts) = grounds.remove(&id).unwrap_or_default();
            if entries.iter().any(|&number| table.rows[number].counts.is_none() || table.rows[number].has_half_counts) {
                uncounted_slots.unite(signature);
            }
            entries_by_slot.add(signature, entries.len() as u32);
            if !counts.is_zero() {
                signature.iter().for_each(|slot| counts_by_slot[slot] += counts);
            }
            let names = signature.iter().map(|slot| self.queries[position_of_slot[slot]].query);
            let queries = if name_queries { names.collect() } else { Vec::new() };
            let bank = has_banks.then(|| plan.layout.bank_of(id)).flatten();
            counters.push(CounterReport { id, bank, entries, queries });
        }
        for &slot in plan.layout.slots.keys() {
            let query = &mut self.queries[position_of_slot[slot]];
            query.entries += entries_by_slot.of(slot) as usize;
            query.counts += counts_by_slot[slot];
            query.caveats |= Caveats::UNCOUNTED.when(uncounted_slots.contains(slot));
        }
        self.switches.push(SwitchReport { switch: &table.switch, entries: table.rows.len(), uncounted, counters });
    }
}
