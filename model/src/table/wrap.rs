//! Puts together the lines that a terminal wrapped.

use std::borrow::Cow;

use super::lines::{self, Kind};
use crate::entry::Entry;

/// No terminal that people dump tables in is narrower.
const NARROWEST: usize = 40;

pub(super) struct Line<'a> {
    /// The number of its first piece, from 1.
    pub(super) number: usize,
    pub(super) text: Cow<'a, str>,
    pub(super) kind: Kind,
}

/// The lines of `text`. If a terminal wrapped them, they are joined again, and its width is returned too.
///
/// A terminal breaks every long line at the same column, so the sign of one is a broken entry with a piece that is
/// exactly as long as the longest line of the file.
pub(super) fn unwrapped(text: &str) -> (Vec<Line<'_>>, Option<usize>) {
    let lines =
        (1..).zip(text.lines()).map(|(number, text)| Line { number, text: text.into(), kind: lines::kind(text) });
    let lines: Vec<Line<'_>> = lines.collect();
    // Unless the tables have titles, a lone word after an entry is the end of its actions.
    let has_titles = lines.iter().all(|line| !matches!(line.kind, Kind::Header { .. }))
        && lines.iter().find(|line| line.kind != Kind::Blank).is_some_and(|first| first.kind == Kind::Title);
    let is_broken_before = |position: usize| {
        let (piece, next) = (&lines[position], lines.get(position + 1).map(|next| next.kind));
        match (lines[position - 1].kind, piece.kind) {
            (Kind::Fragment, _) => true,
            (Kind::Entry, Kind::Fragment) => piece.text.parse::<Entry>().is_err() && !is_command(&piece.text),
            (Kind::Entry, Kind::Title) => {
                !has_titles
                    && !matches!(next, Some(Kind::Header { .. }))
                    && !piece.text.trim().contains(' ')
                    && !lines::is_prompt(&piece.text)
            }
            _ => false,
        }
    };
    let breaks: Vec<usize> = (1..lines.len()).filter(|&position| is_broken_before(position)).collect();
    if breaks.is_empty() {
        return (lines, None);
    }
    let width = lines.iter().map(|line| line.text.chars().count()).max().unwrap_or(0);
    // Copying drops a space in the last column.
    let is_full = |piece: &Line<'_>| piece.text.chars().count() + 1 >= width;
    if width < NARROWEST || !breaks.iter().any(|&position| is_full(&lines[position - 1])) {
        return (lines, None);
    }

    let count = lines.len();
    let mut joined: Vec<Line<'_>> = Vec::new();
    let (mut room, mut has_actions) = (None, false);
    for piece in lines {
        let piece_room = is_full(&piece).then(|| width - piece.text.chars().count());
        match (joined.last_mut(), room) {
            (Some(line), Some(room)) if continues(line, has_actions, &piece) => {
                // `actions=` may be split between the pieces.
                let seam = line.text.char_indices().rev().nth("actions=".len()).map_or(0, |(at, _)| at);
                let text = line.text.to_mut();
                if room > 0 || piece.text.starts_with("actions=") {
                    text.push(' ');
                }
                text.push_str(&piece.text);
                has_actions |= lines::has_actions(&text[seam..]);
            }
            _ => {
                has_actions = piece.kind == Kind::Entry;
                joined.push(piece);
            }
        }
        room = piece_room;
    }
    joined.iter_mut().for_each(|line| line.kind = lines::kind(&line.text));
    let width = (joined.len() < count).then_some(width);
    (joined, width)
}

fn is_command(line: &str) -> bool {
    ["add ", "modify", "delete"].iter().any(|command| line.starts_with(command))
}

/// Whether `piece` goes on with `line`, whose last piece filled the terminal.
fn continues(line: &Line<'_>, has_actions: bool, piece: &Line<'_>) -> bool {
    // Actions hold `table=` and `priority=` too, but the entries of one dump all start alike.
    let starts_entry = || lines::first_word(&piece.text) == lines::first_word(&line.text);
    match (line.kind, piece.kind) {
        (Kind::Entry | Kind::Fragment, Kind::Blank | Kind::Header { .. } | Kind::Comment) => false,
        (Kind::Entry | Kind::Fragment, _) if has_actions => {
            piece.kind != Kind::Entry && !piece.text.starts_with(' ') && !starts_entry()
        }
        (Kind::Fragment, _) => !starts_entry(),
        _ => false,
    }
}
