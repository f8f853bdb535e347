//! Writes and reads switch checkpoints. One is whole when its layout has changed, and most others leave the layout out.
//!
//! They are spread over a topic of their own. The first release kept them in the checkpoints topic, and so does a server
//! that may not have the other.

use std::collections::{BTreeMap, BTreeSet};

use bincode::Options;
use flowme_bus::{Delivered, Journal, JournalReader, Record, Result, Route, Topic};
use flowme_dataflows::plan::home;
use flowme_engine::Keeper;
use flowme_model::SwitchName;
use flowme_model::record::{Layout, Message, SwitchCheckpoint};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

const WHOLE: &str = "ledger/";
const COUNTS: &str = "counts/";
/// A server that has been shut out may still overwrite a whole checkpoint, on which all later ones rest. So one in
/// this many is whole, which is well within the ten minutes that compaction leaves alone.
const WHOLE_EVERY: u8 = 8;

/// The number of partitions that the checkpoints are spread over. It stays when the topic gets more.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Spread(pub(super) i32);

/// A checkpoint with the hash of its layout in place of that.
#[derive(Serialize, Deserialize)]
struct WithoutLayout(u64, SwitchCheckpoint);

impl Message for Spread {
    const KIND: u8 = b'D';
    const NAME: &'static str = "record of where switch checkpoints are";

    fn is_within_limits(&self) -> bool {
        self.0 > 0
    }
}

impl Message for WithoutLayout {
    const KIND: u8 = b'K';
    const NAME: &'static str = "switch checkpoint without its layout";
}

pub(super) struct SwitchJournal {
    pub(super) spread: Option<Spread>,
    keeper: Keeper,
    /// For the checkpoints topic, and for the one of their own.
    journals: [(Journal, JournalReader); 2],
    /// The hash of the layout in each switch's last whole checkpoint, and the number of checkpoints from that one on.
    layouts: HashMap<SwitchName, (u64, u8)>,
    /// The keys that this process's switches have in the checkpoints topic.
    unspread: BTreeSet<Vec<u8>>,
}

impl SwitchJournal {
    pub(super) fn new(prefix: &str, keeper: Keeper) -> Self {
        let journal = |topic: Topic| (Journal::new(topic.clone()), JournalReader::new(prefix, &topic));
        let journals = [Topic::Checkpoints, Topic::SwitchCheckpoints].map(journal);
        Self { spread: None, keeper, journals, layouts: HashMap::default(), unspread: BTreeSet::new() }
    }

    pub(super) fn write(&mut self, mut checkpoint: SwitchCheckpoint) -> Vec<Record> {
        let (switch, layout) = (checkpoint.switch.clone(), hash(&checkpoint.layout));
        let (journal, _) = &mut self.journals[usize::from(self.spread.is_some())];
        let (last, written) = self.layouts.entry(switch.clone()).or_default();
        let leaves_layout_out = std::mem::replace(last, layout) == layout && (1..WHOLE_EVERY).contains(written);
        *written = if leaves_layout_out { *written + 1 } else { 1 };
        let records = if leaves_layout_out {
            checkpoint.layout = Layout::default();
            journal.append(&format!("{COUNTS}{switch}"), &WithoutLayout(layout, checkpoint), true)
        } else {
            journal.append(&format!("{WHOLE}{switch}"), &checkpoint, true)
        };
        let partition = self.spread.map_or(0, |Spread(partitions)| (home(&switch) % partitions as u64) as i32);
        records.into_iter().map(|record| record.via(Route::Partition(partition))).collect()
    }

    /// Clears the checkpoints topic of this process's switches, once all have been written to the other.
    pub(super) fn finish_migration(&mut self) -> impl Iterator<Item = Record> + use<> {
        let keys = if self.spread.is_some() { std::mem::take(&mut self.unspread) } else { BTreeSet::new() };
        keys.into_iter().map(|key| Record::removal(Topic::Checkpoints, key).via(Route::Partition(0)))
    }

    /// Takes a record of either topic. Without `restored`, it only takes note of the key.
    pub(super) fn read(
        &mut self,
        topic: &Topic,
        record: &Delivered,
        restored: Option<&mut BTreeMap<SwitchName, SwitchCheckpoint>>,
    ) -> Result<()> {
        let key = record.key.as_deref().unwrap_or_default();
        let stream = Journal::stream_of(key).unwrap_or_default();
        let switch = stream.strip_prefix(WHOLE).or(stream.strip_prefix(COUNTS)).and_then(|name| name.parse().ok());
        let Some(switch) = switch.filter(|switch| self.keeper.keeps(switch)) else { return Ok(()) };
        if *topic == Topic::Checkpoints {
            _ = if record.value.is_some() { self.unspread.insert(key.to_vec()) } else { self.unspread.remove(key) };
        }
        let Some(restored) = restored else { return Ok(()) };
        let ((journal, reader), last) =
            (&mut self.journals[usize::from(*topic != Topic::Checkpoints)], restored.get(&switch));
        let read = if stream.starts_with(WHOLE) {
            reader.read(record)?
        } else {
            reader.read(record)?.and_then(|WithoutLayout(layout, mut checkpoint)| {
                checkpoint.layout = last.map(|last| &last.layout).filter(|last| hash(last) == layout)?.clone();
                Some(checkpoint)
            })
        };
        // A process of a server that has been shut out may still get an old one in.
        let age = |checkpoint: &SwitchCheckpoint| (checkpoint.incarnation, checkpoint.readings);
        if let Some(newer) = read.filter(|read| last.map(age) <= Some(age(read))) {
            journal.found_snapshot(key);
            restored.insert(switch, newer);
        }
        Ok(())
    }
}

fn hash(layout: &Layout) -> u64 {
    xxhash_rust::xxh3::xxh3_64(&bincode::options().serialize(layout).unwrap_or_default())
}

#[test]
fn the_stored_bytes_open() {
    use flowme_model::record::Assembler;
    const SPREAD: &[u8] = b"\x01\x44\xea\x3c\x7c\xc8\x30\xb6\x38\x26\x00\x00\x00\x01\x10";
    const WITHOUT_LAYOUT: &[u8] = b"\x01\x4b\xdf\xc0\xd5\xfe\x6f\x61\x84\x22\x00\x00\x00\x01\x07\x02\x73\x31\
        \x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00";
    let spread = Assembler::default().push::<Spread>(b"", SPREAD).unwrap().unwrap();
    let WithoutLayout(hash, checkpoint) = Assembler::default().push(b"", WITHOUT_LAYOUT).unwrap().unwrap();
    assert_eq!((spread.0, hash, checkpoint), (8, 7, SwitchCheckpoint::new("s1".parse().unwrap())));
}

#[test]
fn a_whole_checkpoint_comes_again_although_the_layout_stays() {
    let mut journal = SwitchJournal::new("flowme", Keeper::OF_ALL);
    let mut is_whole =
        |_: &u8| journal.write(SwitchCheckpoint::new("s1".parse().unwrap()))[0].key.starts_with(b"ledger");
    assert_eq!(Vec::from_iter((0..20).filter(&mut is_whole)), [0, 8, 16]);
}
