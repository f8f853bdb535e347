//! What is known of a switch besides its table.

use std::collections::BTreeMap;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::error::{ParseError, is_control};
use crate::limits;
use crate::names::SwitchName;
use crate::term::other_name;

/// A switch's name, labels and counter budget.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Profile {
    /// What `switch=NAME` tests.
    pub name: SwitchName,
    /// What `switch.KEY=VALUE` tests. Keys are in lower case.
    pub labels: BTreeMap<String, String>,
    /// The most counters that a plan may use, if there is a limit.
    pub counter_budget: Option<usize>,
}

impl Profile {
    /// A switch with no labels and no limit on its counters.
    pub fn new(name: SwitchName) -> Self {
        Self { name, labels: BTreeMap::new(), counter_budget: None }
    }

    /// The same switch with these labels as well.
    #[must_use]
    pub fn with_labels(mut self, labels: impl IntoIterator<Item = Label>) -> Self {
        self.labels.extend(labels.into_iter().map(|label| (label.key, label.value)));
        self
    }

    /// The same switch with this counter budget.
    #[must_use]
    pub fn with_budget(self, counter_budget: Option<usize>) -> Self {
        Self { counter_budget, ..self }
    }
}

/// A `KEY=VALUE` label of a switch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label {
    key: String,
    value: String,
}

impl FromStr for Label {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (key, value) = text.split_once('=').ok_or_else(|| ParseError::new("a label is written KEY=VALUE"))?;
        if value.len() > limits::NAME_BYTES || value.contains(is_control) {
            return Err(ParseError::new(format!("a label's value is at most {} printable bytes", limits::NAME_BYTES)));
        }
        Ok(Self { key: other_name(key)?, value: value.to_owned() })
    }
}
