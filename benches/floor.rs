//! The least work that yields the number of grounds: one thread, one batch, terms compared as text, and no checks.
//!
//! Usage: `floor TABLE QUERIES [--tuned]`. The flag swaps the standard library's hasher for the one that FlowME uses.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};

fn main() -> std::io::Result<()> {
    let read = |position| std::fs::read_to_string(std::env::args_os().nth(position).unwrap_or_default());
    let is_tuned = std::env::args_os().any(|arg| arg == "--tuned");
    let grounds = if is_tuned { grounds::<foldhash::fast::RandomState> } else { grounds::<RandomState> };
    println!("{}", grounds(&read(1)?, &read(2)?));
    Ok(())
}

fn grounds<S: BuildHasher + Default>(table: &str, queries: &str) -> usize {
    let count = queries.lines().count();
    let everyone: Vec<u64> =
        (0..count).step_by(64).map(|first| u64::MAX >> 64_usize.saturating_sub(count - first)).collect();
    let asks = || {
        let terms = |(query, line)| {
            str::split(line, [' ', ',']).filter_map(move |term| Some((query, term.split_once('=')?.0, term)))
        };
        queries.lines().enumerate().flat_map(terms)
    };

    // A query lets an entry pass at a field if it does not ask about the field, or asks for the entry's very term.
    let mut silent_on: HashMap<&str, Vec<u64>, S> = HashMap::default();
    for (query, field, _) in asks() {
        silent_on.entry(field).or_insert_with(|| everyone.clone())[query / 64] &= !(1 << (query % 64));
    }
    let mut passing: HashMap<&str, Vec<u64>, S> = HashMap::default();
    for (query, field, term) in asks() {
        let set = match passing.entry(term) {
            Entry::Occupied(set) => set.into_mut(),
            Entry::Vacant(set) => set.insert(silent_on[field].clone()),
        };
        set[query / 64] |= 1 << (query % 64);
    }

    let (mut signatures, mut signature) = (HashSet::<_, S>::default(), Vec::new());
    for line in table.lines() {
        signature.clone_from(&everyone);
        for set in
            line.split(',').filter_map(|term| passing.get(term).or_else(|| silent_on.get(term.split_once('=')?.0)))
        {
            signature.iter_mut().zip(set).for_each(|(word, passes)| *word &= passes);
        }
        if signature.iter().any(|&word| word != 0) && !signatures.contains(&signature) {
            signatures.insert(signature.clone());
        }
    }
    signatures.len()
}
