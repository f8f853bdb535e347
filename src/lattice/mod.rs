//! A lattice or a reduced structure, laid out for people: as JSON, DOT or SVG.

mod diagram;
mod export;
mod layout;
mod mirror;
mod svg;

use flowme_model::{Entry, Profile, Query, QueryName};

pub(crate) use self::diagram::Diagram;
pub(crate) use self::export::Format;
pub(crate) use self::mirror::Mirror;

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
    fn entry_label(&self, position: usize) -> String {
        self.labels.as_ref().map_or_else(|| format!("f{position}"), |labels| labels.objects[position].clone())
    }

    pub(crate) fn attribute_label(&self, text: String) -> String {
        self.labels.as_ref().and_then(|labels| labels.attributes.get(&text).cloned()).unwrap_or(text)
    }
}
