//! Reads many entries quickly, by remembering what each word packs into.
//!
//! The lines of a table repeat the same few words, and most need no normalising beyond being put in order. Any other
//! line, and any bad one, goes to [`parse_line`], which is what defines the meaning of all.

use std::ops::Range;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::parse::{Line, Parts, Word, parse_line, start_of_word, word_at};
use super::{Entry, check_fits, is_default, packed};
use crate::error::ParseError;
use crate::field::{Field, Layers};
use crate::limits;
use crate::term::Term;

/// How many terms are remembered before the reader starts afresh.
const CAPACITY: usize = 1 << 15;
/// Longer words are not remembered, which bounds the memory too. Zeros can pad a number to any length.
const LONGEST_WORD: usize = 128;
/// Room for any term but a long text.
const PIECE_BYTES: usize = 34;

#[derive(Debug, Default)]
pub(crate) struct LineReader {
    /// Where in `pieces` the terms of each word are.
    words: HashMap<Box<str>, Range<u32>>,
    pieces: Vec<Piece>,
    /// The pieces of the present line, each by its field and its place in `pieces`.
    line: Vec<(Field, u32)>,
    bytes: Vec<u8>,
}

/// A packed term. Its size is fixed, which makes it quick to copy.
#[derive(Debug, PartialEq, Eq)]
struct Piece {
    field: Field,
    /// Its value, if that is a single small number, as are all that other terms depend on.
    number: Option<u16>,
    length: u8,
    bytes: [u8; PIECE_BYTES],
}

impl LineReader {
    /// The same as [`parse_line`].
    pub(crate) fn read<'a>(&mut self, text: &'a str) -> Result<Line<'a>, ParseError> {
        self.read_plain(text).map_or_else(|| parse_line(text), Ok)
    }

    fn read_plain<'a>(&mut self, text: &'a str) -> Option<Line<'a>> {
        if text.len() > limits::LINE_BYTES {
            return None;
        }
        if self.pieces.len() > CAPACITY {
            self.words.clear();
            self.pieces.clear();
        }
        self.line.clear();
        let (mut parts, mut actions, mut position) = (Parts::default(), None, 0);
        while let Some(start) = start_of_word(text, position) {
            position = memchr::memchr2(b',', b' ', &text.as_bytes()[start..]).map_or(text.len(), |end| start + end);
            let pieces = match self.words.get(&text[start..position]) {
                Some(pieces) => pieces.clone(),
                None => match word_at(text, start).ok()? {
                    Word::Actions(rest) => {
                        actions = Some(rest);
                        break;
                    }
                    Word::Setting(setting) => {
                        position = setting.end;
                        parts.add(&setting).ok()?;
                        self.learn(&text[start..position], parts.take_terms())?
                    }
                },
            };
            for piece in pieces {
                self.line.push((self.pieces[piece as usize].field, piece));
            }
        }
        Some(Line {
            entry: self.assemble()?,
            counts: parts.counts(),
            has_half_counts: parts.has_half_counts(),
            actions,
        })
    }

    fn learn<'a>(&mut self, word: &str, terms: impl Iterator<Item = Term<'a>>) -> Option<Range<u32>> {
        let first = self.pieces.len() as u32;
        for term in terms {
            self.pieces.push(Piece::of(&term)?);
        }
        let pieces = first..self.pieces.len() as u32;
        // A word without terms, such as a duration, seldom comes again.
        if !pieces.is_empty() && word.len() <= LONGEST_WORD {
            self.words.insert(word.into(), pieces.clone());
        }
        Some(pieces)
    }

    /// The entry of the present line, if [`Entry::normalised`] would only sort its terms and drop repeats.
    fn assemble(&mut self) -> Option<Entry> {
        if !(1..=limits::ENTRY_TERMS).contains(&self.line.len()) {
            return None;
        }
        self.line.sort_unstable_by_key(|piece| piece.0);
        self.bytes.clear();
        let (mut layers, mut is_untagged) = (Layers::default(), false);
        for same_field in self.line.chunk_by(|a, b| a.0 == b.0) {
            let piece = &self.pieces[same_field[0].1 as usize];
            match piece.field {
                _ if same_field[1..].iter().any(|other| self.pieces[other.1 as usize] != *piece) => return None,
                Field::ETH_TYPE => layers.eth_type = piece.number.map(u128::from),
                Field::IP_PROTO => layers.protocol = piece.number.map(u128::from),
                Field::VLAN_PRESENT => is_untagged = piece.number == Some(0),
                _ => {}
            }
            let end = self.bytes.len() + usize::from(piece.length);
            self.bytes.extend_from_slice(&piece.bytes);
            self.bytes.truncate(end);
        }
        let stands_alone = |&(field, _): &(Field, u32)| {
            layers.field_meant(field) == field
                && (layers.eth_type.is_some() || field.needs().eth_types.len() != 1)
                && (layers.protocol.is_some() || field.needs().protocols.len() != 1)
                && !(is_untagged && field == Field::VLAN_PCP)
        };
        self.line.iter().all(stands_alone).then(|| Entry::of_bytes(&self.bytes))
    }
}

impl Piece {
    fn of(term: &Term<'_>) -> Option<Self> {
        if term.value.is_wildcard() || term.field == Field::PACKET_TYPE || check_fits(term).is_err() {
            return None;
        }
        let (mut packed, mut bytes) = (SmallVec::new(), [0; PIECE_BYTES]);
        if !is_default(term) {
            packed::write(term, &mut packed);
        }
        bytes.get_mut(..packed.len())?.copy_from_slice(&packed);
        let number = term.value.as_exact(term.field).and_then(|number| number.try_into().ok());
        Some(Self { field: term.field, number, length: packed.len() as u8, bytes })
    }
}

#[test]
fn a_padded_word_is_read_but_not_remembered() {
    let (mut reader, line) = (LineReader::default(), format!("ip,priority=0x{}7", "0".repeat(1000)));
    assert_eq!(reader.read(&line).unwrap().entry.priority(), 7);
    assert_eq!(Vec::from_iter(reader.words.keys().map(|word| &**word)), ["ip"]);
}
