//! The sign of life of a server that has `--standby`. It goes on the heartbeats topic, whose order all servers agree on.

use flowme_bus::{Delivered, Record, Topic};
use flowme_model::Moment;
use flowme_model::record::{Assembler, Message};
use serde::{Deserialize, Serialize};

const KEY: &str = "pulse";

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pulse {
    pub server: u64,
    pub role: Role,
    pub written: Moment,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// It has caught up, and is ready to take over.
    Standby,
    /// It serves, or is about to.
    Leading,
    /// It has stopped.
    Resigned,
}

impl Message for Pulse {
    const KIND: u8 = b'U';
    const NAME: &'static str = "pulse";
}

impl Pulse {
    pub fn records(self) -> Vec<Record> {
        self.encode().into_iter().map(|value| Record::new(Topic::Heartbeats, KEY, value)).collect()
    }

    pub fn of(record: &Delivered) -> Option<Self> {
        let value = record.value.as_deref().filter(|_| record.key.as_deref() == Some(KEY.as_bytes()))?;
        Assembler::default().push(&[], value).ok()?
    }
}

#[test]
fn the_stored_bytes_open() {
    const SAMPLE: &[u8] = b"\x01\x55\x16\x52\x43\xfd\x18\xe2\xc6\xa9\x00\x00\x00\x01\x07\x02\xfb\xe8\x03";
    let pulse = Pulse { server: 7, role: Role::Resigned, written: Moment::from_millis(1000) };
    assert_eq!(Assembler::default().push(b"", SAMPLE), Ok(Some(pulse)));
}
