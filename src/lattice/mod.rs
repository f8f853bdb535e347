//! A lattice or a reduced structure, laid out for people: as JSON, DOT or SVG.

mod build;
mod diagram;
mod export;
mod layout;
mod mirror;
mod svg;

use flowme_model::{Entry, Profile, Query, QueryName, SwitchName};

pub(crate) use self::build::picture;
pub(crate) use self::diagram::Diagram;
pub(crate) use self::export::Format;
pub(crate) use self::mirror::Mirror;
use crate::server::StoredFleet;

/// What a lattice is made from. Entries and queries are known by their positions here.
pub(crate) struct Subject {
    pub(crate) switch: Profile,
    pub(crate) entries: Vec<Entry>,
    pub(crate) names: Vec<QueryName>,
    pub(crate) queries: Vec<Query>,
    /// For a context that is no flow table, what its objects and attributes are called.
    pub(crate) labels: Option<Labels>,
}

pub(crate) struct Labels {
    pub(crate) objects: Vec<String>,
    /// By the text of the term that stands for each.
    pub(crate) attributes: std::collections::BTreeMap<String, String>,
}

impl Subject {
    /// A switch of a fleet, if the fleet has it.
    pub(crate) fn live(switch: &SwitchName, fleet: StoredFleet) -> Option<Self> {
        let mut entries: Vec<_> =
            fleet.entries.into_iter().filter(|entry| entry.0 == *switch).map(|entry| entry.1).collect();
        entries.sort();
        entries.dedup();
        let profile = fleet.profiles.into_iter().find(|profile| profile.name == *switch);
        let switch = profile.or_else(|| (!entries.is_empty()).then(|| Profile::new(switch.clone())))?;
        let (names, queries) = fleet.queries.into_iter().map(|live| (live.name, live.spec.query)).unzip();
        Some(Self { switch, entries, names, queries, labels: None })
    }

    fn entry_label(&self, position: usize) -> String {
        self.labels.as_ref().map_or_else(|| format!("f{position}"), |labels| labels.objects[position].clone())
    }

    pub(crate) fn attribute_label(&self, text: String) -> String {
        self.labels.as_ref().and_then(|labels| labels.attributes.get(&text).cloned()).unwrap_or(text)
    }
}
