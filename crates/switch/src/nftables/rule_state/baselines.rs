//! The rule state as baselines. The types that go into them are a stored format.

use flowme_model::record::{Baselines, CounterId, Counters};

use super::{RuleState, Tracked};
use crate::section;

impl RuleState {
    /// `origin` says which kernel and table the handles belong to.
    pub(in crate::nftables) fn write_baselines(&self, origin: &str, baselines: &mut Baselines) {
        baselines.insert(section::NFTABLES_TABLE, &origin, &self.table);
        for (handle, rule) in &self.rules {
            baselines.insert(section::NFTABLES_RULES, handle, &(rule, self.placements.get(&rule.entry)));
        }
        self.pools.iter().for_each(|(counter, pool)| baselines.insert(section::NFTABLES_COUNTERS, counter, pool));
    }

    /// The rule state that wrote some baselines, if they are of the same origin.
    pub(in crate::nftables) fn resumed(&self, origin: &str, baselines: &Baselines) -> Option<Self> {
        let tables: Vec<(String, Option<u64>)> = baselines.section(section::NFTABLES_TABLE)?;
        let (_, table) = tables.into_iter().find(|(marked, _)| marked == origin)?;
        let pools = baselines.section(section::NFTABLES_COUNTERS)?.into_iter().collect();
        let mut rule_state = Self { table, pools, has_news: true, ..Self::new(self.shares) };
        for (handle, (rule, placement)) in
            baselines.section::<u64, (Tracked, Option<Vec<CounterId>>)>(section::NFTABLES_RULES)?
        {
            rule_state
                .placements
                .extend(placement.map(|counters| (rule.entry.clone(), Counters::from_slice(&counters))));
            rule_state.rules.insert(handle, rule);
        }
        Some(rule_state)
    }
}
