//! A switch's entries may overtake its profile, or outlast it. Without its labels, ports and probe they can seem to give
//! rise to caveats, which must leave no mark on a total.

use differential_dataflow::consolidation::consolidate;
use flowme_model::Caveats;
use flowme_model::record::QueryId;

use super::output::Output;
use super::planner::Planner;

/// What has been reported as provisional.
pub(super) type Provisional = Vec<((QueryId, Caveats), isize)>;

impl Planner {
    /// After the step's caveats and straddling entries have been reported: says which of them are provisional.
    pub(super) fn report_provisional(&mut self, outputs: &mut Vec<Output>) {
        let straddling = self.straddling.counts().map(|(query, entries)| ((query, Caveats::STRADDLING), entries));
        let all = (!self.has_profile).then(|| straddling.chain(self.stages.caveats().map(|caveats| (caveats, 1))));
        let before = std::mem::replace(&mut self.provisional, all.into_iter().flatten().collect());
        let mut changes = Vec::from_iter(before.into_iter().map(|(caveats, count)| (caveats, -count)));
        changes.extend(&self.provisional);
        consolidate(&mut changes);
        outputs.extend(changes.into_iter().map(|(caveats, change)| Output::Provisional(caveats, change)));
    }
}
