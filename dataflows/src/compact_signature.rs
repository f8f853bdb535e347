//! A signature as it is kept for long. A fleet has millions, and most have few members.

use flowme_model::{Bitset, Signature};

/// Whichever form is smaller, so that equal signatures have equal forms.
#[derive(PartialEq, Eq, Hash)]
pub(crate) enum CompactSignature {
    Listed(Box<[u16]>),
    Set(Signature),
}

impl Default for CompactSignature {
    fn default() -> Self {
        Self::Listed(Box::default())
    }
}

impl CompactSignature {
    pub(crate) fn new(signature: &Signature) -> Self {
        let (count, words) = (signature.len(), signature.words().len());
        if count * size_of::<u16>() > words * size_of::<u64>() || words * 64 > 1 << u16::BITS {
            return Self::Set(signature.clone());
        }
        let mut listed = Vec::with_capacity(count);
        signature.iter().for_each(|slot| listed.push(slot as u16));
        Self::Listed(listed.into())
    }

    pub(crate) fn to_set(&self) -> Signature {
        match self {
            // The greatest comes first, so that the set grows once.
            Self::Listed(slots) => slots.iter().rev().map(|&slot| usize::from(slot)).collect(),
            Self::Set(signature) => signature.clone(),
        }
    }

    pub(crate) fn contains(&self, slot: usize) -> bool {
        match self {
            Self::Listed(slots) => u16::try_from(slot).is_ok_and(|slot| slots.contains(&slot)),
            Self::Set(signature) => signature.contains(slot),
        }
    }

    pub(crate) fn meets(&self, others: &Bitset) -> bool {
        match self {
            Self::Listed(slots) => slots.iter().any(|&slot| others.contains(slot.into())),
            Self::Set(signature) => !signature.agrees(&Bitset::default(), others),
        }
    }

    pub(crate) fn edit(&mut self, edit: impl FnOnce(&mut Signature)) {
        let mut signature = self.to_set();
        edit(&mut signature);
        *self = Self::new(&signature);
    }

    #[inline]
    pub(crate) fn for_each(&self, visit: impl FnMut(usize)) {
        match self {
            Self::Listed(slots) => slots.iter().map(|&slot| usize::from(slot)).for_each(visit),
            Self::Set(signature) => signature.iter().for_each(visit),
        }
    }
}
