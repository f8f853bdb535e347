//! FlowME's dataflows: functions from collections to collections.
//!
//! Nothing here does I/O or reads a clock. The time of day arrives as an input like any other.

pub mod answer;
mod catalog;
mod compact_signature;
mod fleet;
pub mod lattice;
mod operator;
pub mod plan;
pub mod probe;

use differential_dataflow::VecCollection;
use timely::dataflow::StreamVec;

/// Dataflow time: the number of a step. It has nothing to do with the time of day.
pub type Step = u64;

/// A multiset that changes from step to step.
pub type Collection<'scope, D, R = isize> = VecCollection<'scope, Step, D, R>;

/// Things that happen once and are never taken back, such as readings and answers.
pub type Events<'scope, D> = StreamVec<'scope, Step, D>;
