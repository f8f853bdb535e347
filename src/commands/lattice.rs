//! `flowme lattice`

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use flowme_common::failure::bad_input;
use flowme_common::units::count;
use flowme_dataflows::lattice::{Options, Reduced};
use flowme_engine::LatticeEngine;
use flowme_fleet::StoredFleet;
use flowme_model::{Profile, SwitchName, Vocabulary};
use flowme_web::lattice::{Diagram, Format, Labels, Mirror, Subject};
use serde::Serialize;

use super::args::{ConceptBudgetArg, KafkaArgs, WorkersArg};
use super::{runtime, why};
use crate::input::{GivenQueries, Source, TableArgs, check_one_stdin, load_context, load_tables};
use crate::output::{self, Table};

/// A picture of more concepts than this shows nothing.
const MAX_IN_PICTURE: usize = 300;

/// Show one switch's concept lattice: which terms occur together, where each query sits, and why entries share a counter
#[derive(Args)]
#[command(
    after_help = "Example: flowme lattice examples/paper.flows --queries examples/paper.queries --output paper.svg"
)]
pub(super) struct Lattice {
    /// A saved table, or a FIMI (.dat) or Burmeister (.cxt) context
    #[arg(value_name = "FILE", required_unless_present = "switch")]
    file: Option<Source>,
    /// The queries, one `name: expression` a line; for a live switch, the fleet's by default
    #[arg(long, value_name = "FILE")]
    queries: Option<Source>,
    /// One such query. It can be repeated
    #[arg(long, value_name = "NAME: EXPR")]
    query: Vec<String>,
    /// A live switch, with --brokers; or one of the switches in FILE
    #[arg(long, value_name = "NAME")]
    switch: Option<SwitchName>,
    /// Write the lattice itself, as .json, .dot or .svg
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Only the concepts that stand for a query (targets) or for a counter (grounds). This needs no full lattice, so no budget applies
    #[arg(long)]
    reduced: bool,
    /// Write only the concepts that hold at least so many entries
    #[arg(long, value_name = "N", default_value_t = 0, requires = "output")]
    min_entries: usize,
    /// Skip the order, and so the edges and the projections
    #[arg(long)]
    no_edges: bool,
    /// Say why two entries share a counter, or which queries keep them apart. Give their numbers or their text
    #[arg(long, num_args = 2, value_names = ["ENTRY", "ENTRY"], conflicts_with = "output")]
    why: Vec<String>,
    /// Feed so many entries a step, and finish each step before the next
    #[arg(long, value_name = "N")]
    batch: Option<NonZeroUsize>,
    #[command(flatten)]
    budget: ConceptBudgetArg,
    #[command(flatten)]
    workers: WorkersArg,
    #[command(flatten)]
    tables: TableArgs,
    #[command(flatten)]
    kafka: KafkaArgs,
}

#[derive(Default, Serialize)]
struct Summary {
    entries: usize,
    concepts: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    edges: Option<usize>,
    targets: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    projections: Option<usize>,
    grounds: usize,
}

impl Lattice {
    pub(super) fn execute(self, as_json: bool) -> Result<()> {
        let format = self.format()?;
        let subject = self.subject()?;
        if let [first, second] = &self.why[..] {
            return why::explain(&subject, [first, second], as_json);
        }
        let (summary, diagram) = if self.reduced { self.reduce(&subject) } else { self.build(&subject)? };
        if let Some(((path, format), mut diagram)) = self.output.as_ref().zip(format).zip(diagram) {
            diagram.cut_below(self.min_entries);
            if format == Format::Svg && diagram.cut_to(MAX_IN_PICTURE) {
                output::warning(format_args!(
                    "a picture holds at most {MAX_IN_PICTURE} concepts. {}",
                    diagram.caption()
                ));
            }
            output::file(path, |out| format.write(&diagram, out))?;
        }
        if as_json { output::json(&summary) } else { output::line(summary.table(&subject.switch.name)) }
    }

    fn format(&self) -> Result<Option<Format>> {
        match self.output.as_deref().map(Format::of) {
            Some(None) => Err(bad_input("--output takes a file that ends in .json, .dot or .svg")),
            Some(Some(Format::Dot | Format::Svg)) if self.no_edges => {
                Err(bad_input("a picture needs the edges: leave out --no-edges"))
            }
            format => Ok(format.flatten()),
        }
    }

    fn subject(&self) -> Result<Subject> {
        check_one_stdin(self.file.iter().chain(&self.queries))?;
        let are_given = self.queries.is_some() || !self.query.is_empty();
        let given = are_given.then(|| GivenQueries::load(self.queries.as_ref(), &self.query)).transpose()?;
        let mut subject = match (&self.file, &self.switch) {
            (Some(file), _) => self.saved(file)?,
            (None, Some(switch)) => self.live(switch)?,
            (None, None) => return Err(bad_input("give a FILE, or --brokers and --switch")),
        };
        if let Some(given) = given {
            let mut vocabulary = Vocabulary::default();
            vocabulary.add_switch(&subject.switch);
            subject.entries.iter().for_each(|entry| vocabulary.add_entry(entry));
            given.warn(&vocabulary, |_| true);
            (subject.names, subject.queries) = given.lines.into_iter().map(|line| (line.name, line.query)).unzip();
        }
        Ok(subject)
    }

    fn saved(&self, file: &Source) -> Result<Subject> {
        let subject = |switch, entries, labels| Subject {
            switch: Profile::new(switch),
            entries,
            names: Vec::new(),
            queries: Vec::new(),
            labels,
        };
        if let Some((name, context)) = load_context(file)? {
            let (objects, entries) = context.objects.into_iter().unzip();
            return Ok(subject(name, entries, Some(Labels { objects, attributes: context.attributes })));
        }
        let mut tables = load_tables(std::slice::from_ref(file), &self.tables)?;
        let names = tables.iter().map(|table| table.switch.to_string()).collect::<Vec<_>>().join(", ");
        tables.retain(|table| self.switch.as_ref().is_none_or(|switch| table.switch == *switch));
        let Ok([table]) = <[_; 1]>::try_from(tables) else {
            return Err(bad_input(format!("{file} holds {names}: choose one with --switch")));
        };
        Ok(subject(table.switch, table.rows.into_iter().map(|row| row.entry).collect(), None))
    }

    fn live(&self, switch: &SwitchName) -> Result<Subject> {
        let load =
            async { Ok(StoredFleet::load_where(&self.kafka.connect().await?, |name| name == switch.as_str()).await?) };
        Subject::live(switch, runtime::to_completion(load)?)
            .ok_or_else(|| bad_input(format!("the fleet has no switch named {switch}")))
    }

    fn reduce<'a>(&self, subject: &'a Subject) -> (Summary, Option<Diagram<'a>>) {
        let _progress = output::progress("reducing", None);
        let reduced = Reduced::new(&subject.switch, &subject.entries, &subject.queries);
        let edges = (!self.no_edges).then(|| reduced.edges());
        let (entries, concepts) = (subject.entries.len(), reduced.concepts());
        let summary = Summary {
            entries,
            concepts: concepts.len(),
            edges: edges.as_ref().map(Vec::len),
            targets: concepts.iter().filter(|concept| !concept.targets.is_empty()).count(),
            projections: None,
            grounds: concepts.iter().filter(|concept| !concept.ground.is_empty()).count(),
        };
        (summary, self.output.is_some().then(|| Diagram::reduced(subject, &reduced, edges)))
    }

    fn build<'a>(&self, subject: &'a Subject) -> Result<(Summary, Option<Diagram<'a>>)> {
        let mut mirror = self.run_dataflow(subject)?;
        let with_order = |count: isize| (!self.no_edges).then_some(count.unsigned_abs());
        let (targets, grounds) = mirror.targets_and_grounds();
        let mut summary = Summary {
            entries: subject.entries.len(),
            concepts: mirror.concepts.unsigned_abs(),
            edges: with_order(mirror.edges),
            targets,
            projections: with_order(mirror.projections),
            grounds,
        };
        let mut diagram = self.output.is_some().then(|| mirror.diagram(subject, !self.no_edges));
        // Without the order the dataflow knows no roles, but the reduced structure does.
        if self.no_edges && !subject.queries.is_empty() {
            let (reduced, baselines) = self.reduce(subject);
            (summary.targets, summary.grounds) = (reduced.targets, reduced.grounds);
            diagram.as_mut().zip(baselines).into_iter().for_each(|(diagram, baselines)| diagram.mark(baselines));
        }
        Ok((summary, diagram))
    }

    fn run_dataflow(&self, subject: &Subject) -> Result<Mirror> {
        let mut options = Options::default();
        (options.budget, options.total_budget, options.with_order) =
            (self.budget.concept_budget, usize::MAX, !self.no_edges);
        options.declared = subject
            .labels
            .iter()
            .flat_map(|labels| labels.attributes.keys())
            .map(|term| term.parse())
            .collect::<Result<_, _>>()?;
        let mut engine = LatticeEngine::start(self.workers.workers, options, false)?;
        let progress = output::progress("building the lattice", self.batch.map(|_| subject.entries.len() as u64));
        let mut mirror = Mirror::new(self.output.is_some());
        subject.build(&mut engine, self.batch.map_or(usize::MAX, NonZeroUsize::get), &mut mirror, |fed| {
            progress.inc(fed as u64)
        })?;
        if !mirror.is_kept {
            let budget = count(self.budget.concept_budget);
            return Err(bad_input(format!(
                "the lattice has more than the budget of {budget} concepts; try --reduced, or a larger --concept-budget"
            )));
        }
        Ok(mirror)
    }
}

impl Summary {
    fn table(&self, switch: &SwitchName) -> Table {
        let mut table =
            Table::new(&["SWITCH", ">ENTRIES", ">CONCEPTS", ">EDGES", ">TARGETS", ">PROJECTIONS", ">GROUNDS"]);
        let figures = [
            Some(self.entries),
            Some(self.concepts),
            self.edges,
            Some(self.targets),
            self.projections,
            Some(self.grounds),
        ];
        table.row([switch.to_string()].into_iter().chain(figures.map(|figure| figure.map_or("-".to_owned(), count))));
        table
    }
}
