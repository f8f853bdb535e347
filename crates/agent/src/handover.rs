//! Keeps an agent's baselines on the bus, so that its successor counts what passed in between.
//!
//! Mere traffic does not outdate baselines: growth since any reading is the difference to that reading's baselines. So they
//! are written only with a reading that rearranges something, and with each full one.

use std::collections::BTreeMap;

use flowme_model::Profile;
use flowme_model::record::{Baselines, Handover, Reading};
use flowme_switch::{Growth, section};

/// The labels and port names that a switch had at some baselines. The plan does not tell a successor these, as it may
/// have been made for an agent that died before its first reading.
pub(super) struct EarlierNames {
    labels: BTreeMap<String, String>,
    ports: BTreeMap<u32, String>,
}

impl EarlierNames {
    pub(super) fn write(profile: &Profile, baselines: &mut Baselines) {
        baselines.insert(section::LABELS_AND_PORTS, &(), &(&profile.labels, &profile.ports));
    }

    pub(super) fn read(baselines: &Baselines) -> Option<Self> {
        let ((), (labels, ports)) = baselines.section(section::LABELS_AND_PORTS)?.pop()?;
        Some(Self { labels, ports })
    }

    /// Gives a profile the labels, and the ports that have gone. A port that is `present` may have been renamed since
    /// the baselines and still under the same agent, so it keeps its name.
    pub(super) fn restore(self, mut profile: Profile, present: &Profile) -> Profile {
        profile.labels = self.labels;
        for (number, name) in self.ports.into_iter().filter(|port| !present.ports.contains_key(&port.0)) {
            profile.ports.entry(number).or_insert(name);
        }
        profile
    }
}

/// Decides when to write baselines, and writes them as changes to the last.
#[derive(Default)]
pub(super) struct HandoverWriter {
    /// The sequence number of the reading that they went with, and the baselines.
    written: Option<(u64, Baselines)>,
    is_outdated: bool,
}

impl HandoverWriter {
    pub(super) fn note(&mut self, growth: &Growth) {
        self.is_outdated |= growth.outdates_baselines;
    }

    pub(super) fn handover(
        &mut self,
        reading: &Reading,
        write_baselines: impl FnOnce(&mut Baselines),
    ) -> Option<Handover> {
        if !(std::mem::take(&mut self.is_outdated) || reading.is_full || reading.events() > 0) {
            return None;
        }
        let mut baselines = Baselines::default();
        write_baselines(&mut baselines);
        let earlier =
            self.written.as_ref().filter(|_| !reading.is_full).map(|(sequence, baselines)| (*sequence, baselines));
        let handover = Handover::new(reading.clone(), &baselines, earlier);
        self.written = Some((reading.sequence, baselines));
        Some(handover)
    }
}

/// What the earlier agents of a switch have left.
#[derive(Clone, Default)]
pub struct Inheritance {
    last: Option<Reading>,
    baselines: Baselines,
    is_void: bool,
}

impl Inheritance {
    /// Takes in a handover if it is the next one, and says whether it was.
    pub fn follow(&mut self, handover: Handover) -> bool {
        let follows = handover.follows(self.last.as_ref());
        if follows {
            self.is_void &= handover.base.is_some();
            self.baselines.apply(&handover);
            self.last = Some(handover.reading);
        }
        follows
    }

    /// What is left once the switch has been removed: its successor counts from its own start.
    pub fn without_baselines(self) -> Self {
        Self { is_void: true, ..self }
    }

    pub(super) fn into_last(self) -> Option<(Reading, Option<Baselines>)> {
        Some((self.last?, (!self.is_void).then_some(self.baselines)))
    }
}

/// The bytes are those that agents have stored. They must open in every later release.
#[test]
fn the_stored_labels_and_the_ports_that_have_gone_are_restored() {
    let profile = |role: &str, ports: &[(u32, &str)]| {
        let mut profile = Profile::new("s".parse().unwrap()).with_labels([format!("r={role}").parse().unwrap()]);
        profile.ports.extend(ports.iter().map(|&(number, name)| (number, name.to_owned())));
        profile
    };
    let (mut stored, mut written) = (Baselines::default(), Baselines::default());
    assert!(EarlierNames::read(&stored).is_none());
    stored.insert(2, &(), b"\x01\x01r\x01e\x02\x07\x01a\x08\x01b");
    EarlierNames::write(&profile("e", &[(7, "a"), (8, "b")]), &mut written);
    assert_eq!(written, stored);

    let present = profile("c", &[(8, "renamed"), (9, "new")]);
    let restored = EarlierNames::read(&stored).unwrap().restore(present.clone(), &present);
    assert_eq!(restored, profile("e", &[(7, "a"), (8, "renamed"), (9, "new")]));
}
