//! `flowme lattice --why`: why two entries share a counter, or which queries keep them apart.

use anyhow::Result;
use flowme_common::failure::bad_input;
use flowme_common::units::{count, counted};
use flowme_dataflows::lattice::Reduced;
use flowme_model::{Entry, Signature};
use flowme_web::lattice::Subject;
use serde_json::json;

use crate::output::{self, printable};

pub(super) fn explain(subject: &Subject, given: [&String; 2], as_json: bool) -> Result<()> {
    let pair = [find(subject, given[0])?, find(subject, given[1])?];
    let reduced = Reduced::new(&subject.switch, &subject.entries, &subject.queries);
    let grounds = pair.map(|entry| reduced.concepts().iter().position(|concept| concept.ground.contains(&entry)));
    let signatures =
        grounds.map(|ground| ground.map(|ground| reduced.concepts()[ground].vector.clone()).unwrap_or_default());
    let names = |side: usize, in_other: bool| -> Vec<&str> {
        let other: &Signature = &signatures[1 - side];
        signatures[side]
            .iter()
            .filter(|&query| other.contains(query) == in_other)
            .map(|query| subject.names[query].as_str())
            .collect()
    };
    let (both, only) = (names(0, true), [names(0, false), names(1, false)]);
    let shared = grounds[0].filter(|_| grounds[0] == grounds[1]);
    let intent = shared.map(|ground| {
        let (attributes, described) = reduced.describe();
        let held = attributes.into_iter().filter(|attribute| described[ground].1.contains(&attribute.0));
        held.map(|attribute| subject.attribute_label(attribute.1)).collect::<Vec<_>>()
    });
    if as_json {
        return output::json(&json!({
            "entries": pair, "share": shared.is_some(), "both": both, "only_first": only[0], "only_second": only[1], "ground_intent": intent,
        }));
    }

    let mut lines = pair.map(|entry| format!("f{entry}: {}", subject.entries[entry])).to_vec();
    match shared.zip(intent) {
        Some((ground, intent)) => {
            let entries = counted(reduced.concepts()[ground].ground.len(), "entry", "entries");
            lines.push(format!(
                "They share a counter of {entries}: both satisfy {}, and no other query.",
                listed(&both)
            ));
            lines.extend((!intent.is_empty()).then(|| {
                format!("Their ground concept, which stands for that counter, has the terms {}.", intent.join(" and "))
            }));
        }
        None if grounds == [None, None] => lines.push("Neither has a counter: they satisfy no query.".to_owned()),
        None => {
            lines.push("They do not share a counter.".to_owned());
            let apart = pair.iter().zip(&only).filter(|side| !side.1.is_empty());
            lines.extend(apart.map(|(entry, queries)| format!("Only f{entry} satisfies {}.", listed(queries))));
        }
    }
    output::line(printable(&lines.join("\n")))
}

/// The position of the entry that has this number, or this table, priority and match.
fn find(subject: &Subject, given: &str) -> Result<usize> {
    if let Ok(number) = given.strip_prefix('f').unwrap_or(given).parse::<usize>() {
        let missing = || {
            bad_input(format!(
                "there is no entry {number}: the {} are numbered from 0",
                counted(subject.entries.len(), "entry", "entries")
            ))
        };
        return (number < subject.entries.len()).then_some(number).ok_or_else(missing);
    }
    let wanted = given
        .parse::<Entry>()
        .map_err(|error| bad_input(format!("--why takes an entry's number or text: {error}")))?
        .identity();
    let position = subject.entries.iter().position(|entry| entry.identity() == wanted);
    position.ok_or_else(|| bad_input(format!("{} has no entry {wanted}", subject.switch.name)))
}

fn listed(names: &[&str]) -> String {
    const NAMED: usize = 20;
    let named = names[..names.len().min(NAMED)].join(", ");
    if names.len() > NAMED { format!("{named} and {} more", count(names.len() - NAMED)) } else { named }
}
