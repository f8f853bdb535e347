//! Answers, as JSON lines or as a table for each window.

use anyhow::Result;
use flowme_model::SwitchName;
use flowme_model::record::Answer;

use super::units::{bit_rate, count, counted};
use super::{Table, stdout};

pub(crate) fn print_answers(answers: &[Answer], as_json: bool) -> Result<()> {
    stdout(|out| {
        if as_json {
            return answers.iter().try_for_each(|answer| out.write_all(&answer.encode()).and_then(|()| writeln!(out)));
        }
        answers.chunk_by(|a, b| a.end == b.end).try_for_each(|window| writeln!(out, "{}\n", window_table(window)))
    })
}

fn window_table(answers: &[Answer]) -> String {
    let mut table = Table::new(&["QUERY", ">PACKETS", ">BYTES", ">RATE", ">TOTAL PACKETS", ">TOTAL BYTES", "STATE"]);
    let mut title = String::new();
    for answer in answers {
        let seconds = answer.end.since(answer.start).as_secs_f64();
        title = format!("{} to {}", answer.start, answer.end);
        let figures = |packets: u64, bytes: u64| [count(packets), count(bytes), bit_rate(bytes, seconds)];
        let totals = [count(answer.total_packets), count(answer.total_bytes), state_of(answer)];
        table.row([answer.query.to_string()].into_iter().chain(figures(answer.packets, answer.bytes)).chain(totals));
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
    let remarks = [
        answer.complete.then(|| "complete".to_owned()),
        (!silent.is_empty()).then(|| format!("missing {}", some_of(&silent))),
        (!answer.suspended.is_empty()).then(|| format!("over budget on {}", some_of(&answer.suspended))),
        (answer.gaps > 0).then(|| counted(answer.gaps, "gap", "gaps")),
        (answer.straddling > 0).then(|| counted(answer.straddling, "entry straddles", "entries straddle")),
    ];
    remarks.into_iter().flatten().collect::<Vec<_>>().join("; ")
}

fn some_of(switches: &[SwitchName]) -> String {
    const NAMED: usize = 3;
    let named = switches.iter().take(NAMED).map(SwitchName::as_str).collect::<Vec<_>>().join(", ");
    if switches.len() > NAMED { format!("{named} and {} more", count(switches.len() - NAMED)) } else { named }
}
