//! Prints what a query would cost.

use anyhow::Result;
use flowme_model::{Query, QueryName};

use super::plan::STRADDLING;
use crate::forecast::{Forecast, Forecaster};
use crate::output::units::{count, counted};
use crate::output::{self, Severity, Table};
use crate::server::StoredFleet;

impl Forecast {
    /// Tries a query on a fleet, in place of the one that has the name `replaced`, and prints any warnings about it.
    pub(super) fn of(query: &Query, replaced: Option<&QueryName>, fleet: StoredFleet) -> Result<Self> {
        let _progress = output::progress("planning", None);
        let mut forecaster = Forecaster::new(fleet)?;
        forecaster
            .warnings(query)
            .iter()
            .for_each(|warning| output::point_into(Severity::Warning, query.text(), warning));
        forecaster.try_out(query, replaced)
    }

    pub(super) fn table(&self) -> Table {
        let mut table = Table::new(&[
            "SWITCH",
            ">ENTRIES",
            ">STRADDLING",
            ">EXTRA COUNTERS",
            ">ENTRIES TO MOVE",
            ">OF BUDGET",
            ">COUNTERS THEN",
            "",
        ]);
        for cost in &self.switches {
            table.row([
                cost.switch.to_string(),
                count(cost.entries),
                count(cost.straddling),
                format!(
                    "{}{}",
                    if cost.extra_counters < 0 { "-" } else { "" },
                    count(cost.extra_counters.unsigned_abs())
                ),
                count(cost.moved),
                cost.share_text(),
                count(cost.counters) + &cost.budget.map(|budget| format!(" of {}", count(budget))).unwrap_or_default(),
                if cost.fits { "" } else { "does not fit: would be suspended" }.to_owned(),
            ]);
        }
        table
    }

    pub(super) fn print(&self) -> Result<()> {
        if self.switches.is_empty() {
            output::note("the fleet has no switches yet");
            return Ok(());
        }
        output::line(self.table())
    }

    pub(super) fn warn_of_straddling(&self) {
        if let entries @ 1.. = self.switches.iter().map(|cost| cost.straddling).sum() {
            output::warning(format_args!(
                "{} the query. {STRADDLING}",
                counted(entries, "entry straddles", "entries straddle")
            ));
        }
    }
}
