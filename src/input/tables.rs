//! Table files, and the names of their switches.

use std::collections::{BTreeSet, HashSet};
use std::sync::mpsc::{self, Receiver};
use std::thread;

use anyhow::Result;
use clap::Args;
use flowme_common::failure::bad_input;
use flowme_common::units::counted;
use flowme_fleet::saved::SavedTable;
use flowme_model::{Entry, Profile, Row, SwitchName, TableFile, Vocabulary, nftables, read_tables_in_parallel};
use flowme_switch::simulated::traversal_of;

use super::Source;
use super::text::read_titled_text;
use crate::output::{self, Severity};

#[derive(Args)]
pub(crate) struct TableArgs {
    /// Go on past lines of a table that cannot be read, and say how many there were
    #[arg(long, env = "FLOWME_SKIP_BAD_LINES", value_parser = clap::builder::BoolishValueParser::new())]
    skip_bad_lines: bool,
    /// Where a file holds one switch dumped again and again, take only the last dump
    #[arg(long)]
    last_dump: bool,
}

/// Reads table files. Each gives one switch, named by the file's stem, unless it holds several tables.
pub(crate) fn load_tables(sources: &[Source], args: &TableArgs) -> Result<Vec<SavedTable>> {
    start_loading_tables(sources)(args)
}

/// Starts [`load_tables`] on another thread. Nothing is printed until the rest of it, which is returned, is called.
pub(crate) fn start_loading_tables(sources: &[Source]) -> impl FnOnce(&TableArgs) -> Result<Vec<SavedTable>> {
    let ((sender, files), unread) = (mpsc::sync_channel(0), sources.to_vec());
    let threads = thread::available_parallelism().map_or(1, usize::from);
    let read = move |source: &Source| Ok(read_tables_in_parallel(&read_titled_text(source)?, threads));
    thread::spawn(move || unread.iter().try_for_each(|source| sender.send(read(source)).ok()));
    move |args| name_tables(sources, &files, args)
}

fn name_tables(sources: &[Source], files: &Receiver<Result<TableFile>>, args: &TableArgs) -> Result<Vec<SavedTable>> {
    let mut tables = Vec::new();
    let (mut paths, mut names) = (HashSet::new(), HashSet::new());
    for source in sources {
        if source.file_size().is_some() && source.path().canonicalize().is_ok_and(|path| !paths.insert(path)) {
            return Err(bad_input(format!("{source} is given twice, so its traffic would count twice")));
        }
        let progress = output::progress(format_args!("reading {source}"), None);
        let mut file = files.recv()??;
        drop(progress);
        if args.last_dump {
            file.keep_last_dumps();
        }
        report(source, &file, args.skip_bad_lines)?;

        let stem = name_in_sosreport(source).unwrap_or_else(|| source.stem());
        let is_alone = file.tables.len() == 1;
        for (number, mut table) in (1..).zip(file.tables) {
            let title = table.title.filter(|title| title.parse::<SwitchName>().is_ok());
            let title = title.filter(|_| !is_alone || table.is_titled_by_host);
            let wanted = title.unwrap_or_else(|| if is_alone { stem.clone() } else { format!("{stem}-{number}") });
            let drops = |row: &&mut Row| {
                table.traversal.is_none() && (row.actions.is_empty() || row.actions.eq_ignore_ascii_case("drop"))
            };
            table.rows.iter_mut().filter(drops).for_each(|row| row.entry = row.entry.with_action("drop"));
            tables.push(SavedTable {
                traversal: table.traversal.unwrap_or_else(|| traversal_of(&table.rows)),
                switch: unused_name(&wanted, source, &mut names)?,
                rows: table.rows,
            });
        }
    }
    Ok(tables)
}

/// A sosreport names a file by its command, as in `ovs-ofctl_-O_OpenFlow13_dump-flows_br-int`. A host may stand first.
fn name_in_sosreport(source: &Source) -> Option<String> {
    let name = source.inner_name().file_name()?.to_str()?.to_owned();
    let (host, command) = name.split_once("ovs-ofctl_")?;
    let bridge = command.split_once("dump-flows_")?.1;
    Some(format!("{host}{}", bridge.strip_suffix(".txt").unwrap_or(bridge))).filter(|_| !bridge.is_empty())
}

/// The fields and labels of some tables.
pub(crate) fn vocabulary_of(tables: &[SavedTable]) -> Vocabulary {
    let mut vocabulary = Vocabulary::default();
    tables.iter().flat_map(|table| &table.rows).for_each(|row| vocabulary.add_entry(&row.entry));
    tables.iter().for_each(|table| vocabulary.add_switch(&Profile::new(table.switch.clone())));
    vocabulary
}

fn report(source: &Source, file: &TableFile, skip_bad_lines: bool) -> Result<()> {
    const SHOWN: usize = 10;
    // With nothing else in the file, skipping would turn an error message into an empty table.
    let skips = skip_bad_lines && !file.tables.is_empty();
    let severity = if skips { Severity::Warning } else { Severity::Error };
    file.bad_lines.iter().for_each(|line| output::point_at_line(severity, &source.to_string(), line));
    let bad_lines = counted(file.bad_line_count, "bad line", "bad lines");
    match (file.bad_line_count, skips) {
        (0, _) => {}
        (_, true) => output::warning(format_args!("{source}: skipped {bad_lines}")),
        _ if file.tables.is_empty() => return Err(bad_input(format!("{source} holds no table that can be read"))),
        _ => return Err(bad_input(format!("{source} has {bad_lines}; --skip-bad-lines goes on without them"))),
    }

    file.warnings.iter().take(SHOWN).for_each(|warning| output::warning(format_args!("{source}: {warning}")));
    if let more @ 1.. = file.warnings.len().saturating_sub(SHOWN) {
        output::warning(format_args!("{source}: and {}", counted(more, "more warning", "more warnings")));
    }
    let entries = file.tables.iter().flat_map(|table| &table.rows).map(|row| &row.entry);
    let fields = entries.filter(|entry| !nftables::has_only_known_conditions(entry)).flat_map(Entry::unknown_fields);
    let unknown: BTreeSet<&str> = fields.filter(|name| !nftables::is_known_field(name)).collect();
    if !unknown.is_empty() {
        let names = unknown.into_iter().take(SHOWN).collect::<Vec<_>>().join(", ");
        output::warning(format_args!("{source}: unknown fields are compared as text: {names}"));
    }
    if file.tables.len() > 1 {
        output::note(format_args!("{source} holds the tables of {} switches", file.tables.len()));
    }
    Ok(())
}

fn unused_name(wanted: &str, source: &Source, taken: &mut HashSet<String>) -> Result<SwitchName> {
    let mut name = wanted.to_owned();
    for number in 2.. {
        if taken.insert(name.clone()) {
            break;
        }
        name = format!("{wanted}-{number}");
    }
    if name != wanted {
        output::warning(format_args!("{source}: there is already a switch named {wanted}, so this one is {name}"));
    }
    name.parse().map_err(|error| bad_input(format!("{source}: {error}")))
}
