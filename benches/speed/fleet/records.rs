//! What one switch's messages cost on their way through Kafka, which the estimate for larger fleets builds on.

use anyhow::{Context, Result, ensure};
use flowme_model::record::{Assembler, Message};

use crate::harness::{median, timed};
use crate::report::{Table, count, time};

const ROUNDS: usize = 51;

pub(super) struct Costs(Table);

impl Costs {
    pub(super) fn new() -> Self {
        Self(Table::new(&["Message", ">Bytes", ">To encode", ">To decode"]))
    }

    pub(super) fn add<M: Message + PartialEq>(&mut self, name: &str, message: &M) -> Result<()> {
        let (mut bytes, mut rounds) = (0, Vec::new());
        for _ in 0..ROUNDS {
            let (records, encoding) = timed(|| message.encode());
            let mut assembler = Assembler::default();
            let (decoded, decoding) =
                timed(|| records.iter().find_map(|part| assembler.push::<M>(&[], part).transpose()));
            ensure!(decoded.context("a part is missing")?? == *message, "{name} came back changed");
            bytes = records.iter().map(Vec::len).sum();
            rounds.push([encoding, decoding]);
        }
        let times = [0, 1].map(|side| time(median(rounds.iter().map(|round| round[side]))));
        self.0.row([name.to_owned(), count(bytes)].into_iter().chain(times));
        Ok(())
    }

    pub(super) fn publish(&self) -> Result<()> {
        self.0.publish("records")
    }
}
