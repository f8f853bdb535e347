//! `flowme plan`

use std::num::NonZeroUsize;

use anyhow::Result;
use clap::Args;
use flowme_common::units::{count, counted, share};
use flowme_engine::{Engine, Outcome};
use flowme_fleet::saved::{GroupReport, QueryReport, Report, SwitchReport, make_plans};
use flowme_model::Caveats;
use flowme_model::record::{self, PlanVersion};
use serde::Serialize;

use super::args::{BanksArg, WorkersArg};
use super::trade_off::TradeOff;
use crate::input::{GivenQueries, SavedTable, Source, TableArgs, check_one_stdin, start_loading_tables, vocabulary_of};
use crate::output::caveats::{CaveatNotes, STRADDLING};
use crate::output::{self, Table};

/// Work out the counters and the answers for saved tables
#[derive(Args)]
#[command(after_help = "Example: ovs-ofctl dump-flows br-int | flowme plan - --queries examples/edge.queries")]
pub(super) struct Plan {
    /// Output of `ovs-ofctl dump-flows`, input for `add-flows`, `nft -j list ruleset`, `iptables-save -c`, or ClassBench rules; `-` is standard input
    #[arg(value_name = "FILE", required = true)]
    files: Vec<Source>,
    /// The queries, one `name: expression` a line
    #[arg(long, value_name = "FILE", required_unless_present = "query")]
    queries: Option<Source>,
    /// One query, such as "dns: udp,tp_dst=53". It can be repeated
    #[arg(long, value_name = "NAME: EXPR")]
    query: Vec<String>,
    /// Also list each counter, with its entries and queries
    #[arg(long)]
    counters: bool,
    /// Feed so many entries a step, and finish each step before the next
    #[arg(long, value_name = "N")]
    batch: Option<NonZeroUsize>,
    /// Also compare 1, 2, 4 and 8 banks: counters against increments for each packet
    #[arg(long)]
    trade_off: bool,
    #[command(flatten)]
    banks: BanksArg,
    #[command(flatten)]
    workers: WorkersArg,
    #[command(flatten)]
    tables: TableArgs,
}

impl Plan {
    pub(super) fn execute(self, as_json: bool) -> Result<()> {
        check_one_stdin(self.files.iter().chain(&self.queries))?;
        let finish_loading_tables = start_loading_tables(&self.files);
        let given = GivenQueries::load(self.queries.as_ref(), &self.query)?;
        let tables = finish_loading_tables(&self.tables)?;
        given.warn(&vocabulary_of(&tables), |_| true);
        let queries = given.lines;

        let plan = |banks, observe: &mut dyn FnMut(&Outcome)| {
            let progress = output::progress("planning", Some(tables.iter().map(|table| table.rows.len() as u64).sum()));
            let mut engine = Engine::start(self.workers.workers, PlanVersion::default(), None)?;
            let fed = |entries| progress.inc(entries as u64);
            make_plans(&mut engine, (&tables, &queries), banks, self.batch, fed, observe).map(|plans| (engine, plans))
        };
        let mut report = Printed { report: Report::new(&queries), trade_off: Vec::new() };
        let (engine, plans) = plan(self.banks.banks, &mut |outcome| report.report.follow(outcome))?;
        for banks in TradeOff::BANKS.into_iter().filter(|_| self.trade_off) {
            report.trade_off.push(TradeOff::of(banks, &tables, &plan(banks, &mut |_| {})?.1));
        }
        let no_plan = record::Plan::default();
        for table in &tables {
            report.report.add(table, plans.get(&table.switch).unwrap_or(&no_plan), as_json || self.counters);
        }
        report.report.judge(&tables, &queries);
        if as_json { output::json(&report) } else { report.print(self.counters) }?;
        report.warn(&tables);
        // The process ends here, and freeing each entry first would only delay that.
        std::mem::forget(report);
        std::mem::forget((queries, tables, plans, engine));
        Ok(())
    }
}

#[derive(Serialize)]
struct Printed<'a> {
    #[serde(flatten)]
    report: Report<'a>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    trade_off: Vec<TradeOff>,
}

impl Printed<'_> {
    fn print(&self, with_counters: bool) -> Result<()> {
        let mut queries = Table::new(&["QUERY", ">ENTRIES", ">STRADDLING", ">PACKETS", ">BYTES"]);
        for QueryReport { query, entries, straddling, counts, breakdown, .. } in &self.report.queries {
            queries.row([
                query.to_string(),
                count(*entries),
                count(*straddling),
                count(counts.packets),
                count(counts.bytes),
            ]);
            for GroupReport { groups, other, .. } in breakdown.iter() {
                let groups = groups.iter().map(|group| (group.terms(), group.figures));
                for (name, it) in groups.chain([("other".to_owned(), *other)]) {
                    queries.row([
                        format!("  {name}"),
                        String::new(),
                        String::new(),
                        count(it.packets),
                        count(it.bytes),
                    ]);
                }
            }
        }

        let mut switches = Table::new(&["SWITCH", ">ENTRIES", ">UNCOUNTED", ">COUNTERS", ">OF ONE PER ENTRY"]);
        let mut row = |name: String, [entries, uncounted, counters]: [usize; 3]| {
            switches.row([name, count(entries), count(uncounted), count(counters), share(counters, entries)]);
        };
        let figures = |switch: &SwitchReport<'_>| [switch.entries, switch.uncounted.len(), switch.counters.len()];
        self.report.switches.iter().for_each(|switch| row(switch.switch.to_string(), figures(switch)));
        if self.report.switches.len() > 1 {
            row(
                "(all)".to_owned(),
                std::array::from_fn(|column| self.report.switches.iter().map(|switch| figures(switch)[column]).sum()),
            );
        }

        if with_counters {
            let mut counters = Table::new(&["SWITCH", ">COUNTER", "ENTRIES", "QUERIES"]);
            for (switch, counter) in self
                .report
                .switches
                .iter()
                .flat_map(|switch| switch.counters.iter().map(|counter| (switch.switch, counter)))
            {
                counters.row([
                    switch.to_string(),
                    counter
                        .bank
                        .map_or_else(|| counter.id.to_string(), |bank| format!("{} in bank {bank}", counter.id)),
                    listed(&counter.entries),
                    listed(&counter.queries),
                ]);
            }
            output::line(format_args!("{counters}\n"))?;
        }
        output::line(format_args!("{queries}\n"))?;
        if self.report.queries.iter().any(|query| !query.exact) {
            output::line(format_args!("{}\n", self.inexact()))?;
        }
        output::line(switches)?;
        if self.trade_off.is_empty() {
            Ok(())
        } else {
            output::line(format_args!("\n{}", TradeOff::table(&self.trade_off)))
        }
    }

    fn inexact(&self) -> Table {
        let mut table = Table::new(&["NOT EXACT", ">STRADDLING PACKETS", ">STRADDLING BYTES", "CAVEATS"]);
        for query in self.report.queries.iter().filter(|query| !query.exact) {
            let caveats = Vec::from_iter(query.caveats.words()).join(", ");
            table.row([
                query.query.to_string(),
                count(query.straddling_packets),
                count(query.straddling_bytes),
                caveats,
            ]);
        }
        table
    }

    fn warn(&self, tables: &[SavedTable]) {
        if let blind @ 1.. = tables.iter().flat_map(|table| &table.rows).filter(|row| row.counts.is_none()).count() {
            let entries = counted(
                blind,
                "entry has no counts in its file, and adds",
                "entries have no counts in their file, and add",
            );
            output::warning(format_args!("{entries} nothing to the packets and bytes"));
        }
        if let half @ 1.. = tables.iter().flat_map(|table| &table.rows).filter(|row| row.has_half_counts).count() {
            let entries = counted(half, "entry", "entries");
            output::warning(format_args!("for {entries} the switch counts only packets or only bytes"));
        }
        if let straddled @ 1.. = self.report.queries.iter().filter(|query| query.straddling > 0).count() {
            output::warning(format_args!("entries straddle {}. {STRADDLING}", counted(straddled, "query", "queries")));
        }
        let mut notes = CaveatNotes::default();
        for QueryReport { query, caveats, breakdown, .. } in &self.report.queries {
            if let Some(ungrouped) = breakdown.as_ref().and_then(|breakdown| breakdown.ungrouped) {
                let packets = counted(ungrouped.packets, "packet", "packets");
                output::warning(format_args!(
                    "{query} has {packets} in no known group, as some entries leave a key open"
                ));
            }
            // The other two have had their warnings.
            let others = caveats.iter().filter(|caveat| ![Caveats::STRADDLING, Caveats::UNCOUNTED].contains(caveat));
            notes.explain(query, others.collect());
        }
    }
}

fn listed(items: &[impl ToString]) -> String {
    items.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}
