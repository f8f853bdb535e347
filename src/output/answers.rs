//! Answers, for people and for programs.

use std::io::{self, Write};

use anyhow::Result;
use console::Term;
use flowme_common::units::{bit_rate, count, counted};
use flowme_model::record::{Answer, Figures};
use flowme_model::{QueryName, SwitchName};

use super::{CsvPrinter, Table, caveats, printable, stdout};

/// Prints answers as they come.
pub(crate) enum AnswerPrinter {
    Json,
    Csv(CsvPrinter),
    /// One line for each answer.
    Lines,
    /// One table for each window.
    Tables,
    /// One table that is drawn over, with each query's last answer and the lines that it took.
    Live {
        answers: Vec<Answer>,
        drawn: usize,
    },
}

impl AnswerPrinter {
    pub(crate) fn tables_or_json(as_json: bool) -> Self {
        if as_json { Self::Json } else { Self::Tables }
    }

    /// A live table on a terminal, and otherwise lines.
    pub(crate) fn for_stdout() -> Self {
        if Term::stdout().is_term() { Self::Live { answers: Vec::new(), drawn: 0 } } else { Self::Lines }
    }

    pub(crate) fn print(&mut self, new: &[Answer]) -> Result<()> {
        stdout(|out| match self {
            _ if new.is_empty() => Ok(()),
            Self::Json => {
                new.iter().try_for_each(|answer| out.write_all(&answer.encode()).and_then(|()| writeln!(out)))
            }
            Self::Csv(csv) => csv.print(new, out),
            Self::Lines => new.iter().try_for_each(|answer| write_line(answer, out)),
            Self::Tables => {
                new.chunk_by(|a, b| a.end == b.end).try_for_each(|window| writeln!(out, "{}\n", window_table(window)))
            }
            Self::Live { answers, drawn } => {
                keep_latest(answers, new);
                redraw(&window_table(answers), drawn, out)
            }
        })
    }
}

/// Keeps each query's last answer, in order of name. A query that has missed a whole window has been removed.
fn keep_latest(answers: &mut Vec<Answer>, new: &[Answer]) {
    let all = std::mem::take(answers).into_iter().chain(new.iter().cloned());
    let latest: std::collections::BTreeMap<QueryName, Answer> =
        all.map(|answer| (answer.query.clone(), answer)).collect();
    let start = latest.values().map(|answer| answer.start).max();
    answers.extend(latest.into_values().filter(|answer| Some(answer.end) >= start));
}

/// Draws over the last `drawn` lines. What would wrap or scroll is cut off, as it could not be drawn over.
fn redraw(text: &str, drawn: &mut usize, out: &mut dyn Write) -> io::Result<()> {
    let (rows, columns) = Term::stdout().size();
    let mut lines: Vec<String> =
        text.lines().map(|line| console::truncate_str(line, usize::from(columns).max(2) - 1, "…").into()).collect();
    let room = usize::from(rows).max(4) - 1;
    if lines.len() > room {
        let hidden = lines.split_off(room - 1).len();
        lines.push(format!("… {} more", count(hidden)));
    }
    if *drawn > 0 {
        write!(out, "\x1b[{drawn}A\r\x1b[J")?;
    }
    *drawn = lines.len();
    writeln!(out, "{}", lines.join("\n"))
}

fn write_line(answer: &Answer, out: &mut dyn Write) -> io::Result<()> {
    let Answer { query, end, .. } = answer;
    let text = |Figures { packets, bytes, total_packets, total_bytes, .. }| {
        format!("packets={packets} bytes={bytes} total_packets={total_packets} total_bytes={total_bytes}")
    };
    writeln!(out, "{}", printable(&format!("{end} {query}: {} ({})", text(answer.figures()), state_of(answer))))?;
    groups_of(answer)
        .try_for_each(|(group, it)| writeln!(out, "{}", printable(&format!("{end} {query} [{group}]: {}", text(it)))))
}

/// Each group with its name, and then `other`.
fn groups_of(answer: &Answer) -> impl Iterator<Item = (String, Figures)> {
    let groups = answer.groups.iter().flatten().map(|group| (group.terms(), group.figures));
    groups.chain(answer.other.map(|other| ("other".to_owned(), other)))
}

fn window_table(answers: &[Answer]) -> String {
    let mut table = Table::new(&["QUERY", "?>PACKETS", "?>BYTES", ">RATE", ">TOTAL PACKETS", ">TOTAL BYTES", "STATE"]);
    let mut title = String::new();
    for answer in answers {
        let seconds = answer.end.since(answer.start).as_secs_f64();
        title = format!("{} to {}", answer.start, answer.end);
        let figures = |packets: u64, bytes: u64| [count(packets), count(bytes), bit_rate(bytes, seconds)];
        let totals = [count(answer.total_packets), count(answer.total_bytes), state_of(answer)];
        table.row([answer.query.to_string()].into_iter().chain(figures(answer.packets, answer.bytes)).chain(totals));
        for (group, it) in groups_of(answer) {
            let totals = [count(it.total_packets), count(it.total_bytes)];
            table.row([format!("  {group}")].into_iter().chain(figures(it.packets, it.bytes)).chain(totals));
        }
        for (switch, share) in answer.switches.iter().flatten() {
            table.row([format!("  {switch}")].into_iter().chain(figures(share.packets, share.bytes)));
        }
    }
    format!("{title}\n{table}")
}

/// Whether the figures can be taken at face value, and why not.
fn state_of(answer: &Answer) -> String {
    let silent: Vec<SwitchName> =
        answer.missing.iter().filter(|switch| !answer.suspended.contains(switch)).cloned().collect();
    let unlisted = answer.missing_count.saturating_sub(answer.missing.len());
    let remarks = [
        answer.complete.then(|| "complete".to_owned()),
        answer.exact.then(|| "exact".to_owned()),
        (!silent.is_empty()).then(|| format!("missing {}", some_of(&silent, unlisted))),
        (!answer.suspended.is_empty()).then(|| format!("over budget on {}", some_of(&answer.suspended, 0))),
        answer.truncated.iter().any(|list| list == "groups").then(|| match answer.ungrouped {
            Some(ungrouped) => format!("{} in no known group", counted(ungrouped.packets, "packet", "packets")),
            None => "more groups than listed".to_owned(),
        }),
        (answer.gaps > 0).then(|| counted(answer.gaps, "gap", "gaps")),
    ];
    remarks
        .into_iter()
        .flatten()
        .chain(caveats::remarks(answer.straddling, answer.caveats))
        .collect::<Vec<_>>()
        .join("; ")
}

fn some_of(switches: &[SwitchName], unlisted: usize) -> String {
    const NAMED: usize = 3;
    let named = switches.iter().take(NAMED).map(SwitchName::as_str).collect::<Vec<_>>().join(", ");
    match switches.len().saturating_sub(NAMED) + unlisted {
        0 => named,
        more => format!("{named} and {} more", count(more)),
    }
}
