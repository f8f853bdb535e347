//! What the planners put out.

use std::sync::Arc;

use flowme_model::record::{PlanChange, QueryId};
use flowme_model::{Caveats, SwitchName, Word};

use super::sizes::{Ground, Part};

#[derive(Clone)]
pub(super) enum Output {
    Change(Arc<PlanChange>),
    Caveats((SwitchName, QueryId, Caveats), isize),
    Known(SwitchName, isize),
    /// These come by the million, and every consumer of the outputs gets a copy of each.
    Grounds(SwitchName, Arc<[(Ground, isize)]>),
    /// Once for each entry that has it.
    Word(Word, isize),
    Part((SwitchName, Part), isize),
    /// The part of the caveats and the straddling entries that is on a switch without a profile.
    Provisional((QueryId, Caveats), isize),
    Straddling((SwitchName, QueryId), isize),
}
