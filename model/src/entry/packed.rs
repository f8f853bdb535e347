//! The bytes of a term inside an entry. They are stored in records and hashed into ids, so they never change.
//!
//! A term is its field's number, a tag, and a payload. The tag's top two bits give the kind, and the rest give the
//! width of each number in bytes. Numbers are big-endian.
//!
//! | Kind | Payload |
//! | --- | --- |
//! | 0, exact | the value |
//! | 1, masked | the value, then the mask |
//! | 2, range | the least value, then the greatest |
//! | 3, text | a two-byte length, then UTF-8 |

use smallvec::SmallVec;

use crate::field::{Field, Value, ones};
use crate::term::Term;

const EXACT: u8 = 0;
const MASKED: u8 = 1;
const RANGE: u8 = 2;
const TEXT: u8 = 3;
const HEADER_BYTES: usize = 2;
const LENGTH_BYTES: usize = 2;

/// One whole term, still packed. Equal terms have equal bytes, so the bytes make a cheap key.
#[derive(Clone, Copy)]
pub(crate) struct Packed<'a>(&'a [u8]);

impl<'a> Packed<'a> {
    #[inline]
    pub(crate) fn field(self) -> Field {
        Field(self.0[0])
    }

    #[inline]
    pub(crate) fn bytes(self) -> &'a [u8] {
        self.0
    }

    /// Whether both terms are values under one mask.
    #[inline]
    pub(crate) fn has_mask_of(self, other: Self) -> bool {
        let mask = |term: Self| &term.0[HEADER_BYTES + usize::from(term.0[1] & 0x3f)..];
        self.0[1] == other.0[1] && (self.0[1] >> 6 == EXACT || self.0[1] >> 6 == MASKED && mask(self) == mask(other))
    }

    pub(super) fn text(self) -> &'a str {
        self.0.get(HEADER_BYTES + LENGTH_BYTES..).and_then(|text| str::from_utf8(text).ok()).unwrap_or_default()
    }

    pub(crate) fn unpack(self) -> Term<'a> {
        let number = |bytes: &[u8]| bytes.iter().fold(0, |number, &byte| number << 8 | u128::from(byte));
        let payload = &self.0[HEADER_BYTES..];
        let (first, second) = payload.split_at(payload.len() / 2);
        let value = match self.0[1] >> 6 {
            EXACT => Value::Bits { value: number(payload), mask: ones(self.field().bits()) },
            MASKED => Value::Bits { value: number(first), mask: number(second) },
            RANGE => Value::Range { low: number(first), high: number(second) },
            _ => Value::Text(self.text().into()),
        };
        Term::new(self.field(), value)
    }
}

/// The terms in `bytes`, up to the first that is cut short.
#[inline]
pub(crate) fn split(mut bytes: &[u8]) -> impl Iterator<Item = Packed<'_>> {
    std::iter::from_fn(move || {
        let &tag = bytes.get(1)?;
        let width = usize::from(tag & 0x3f);
        let payload = match tag >> 6 {
            EXACT => width,
            MASKED | RANGE => 2 * width,
            _ => LENGTH_BYTES + usize::from(u16::from_be_bytes([*bytes.get(2)?, *bytes.get(3)?])),
        };
        bytes.split_off(..HEADER_BYTES + payload).map(Packed)
    })
}

pub(crate) fn write(term: &Term<'_>, bytes: &mut SmallVec<[u8; 256]>) {
    let bits = term.field.bits();
    let width = bits.div_ceil(8) as usize;
    let mut write_numbers = |kind: u8, numbers: &[u128]| {
        bytes.extend_from_slice(&[term.field.0, kind << 6 | width as u8]);
        numbers.iter().for_each(|number| bytes.extend_from_slice(&number.to_be_bytes()[16 - width..]));
    };
    match term.value {
        Value::Bits { value, mask } if mask == ones(bits) => write_numbers(EXACT, &[value]),
        Value::Bits { value, mask } => write_numbers(MASKED, &[value, mask]),
        Value::Range { low, high } => write_numbers(RANGE, &[low, high]),
        Value::Text(ref text) => {
            bytes.extend_from_slice(&[term.field.0, TEXT << 6]);
            bytes.extend_from_slice(&(text.len() as u16).to_be_bytes());
            bytes.extend_from_slice(text.as_bytes());
        }
    }
}
