//! The limits on a set of queries.

use super::Query;
use crate::error::ParseError;
use crate::limits;

/// How much of the limits the queries of a file or a fleet take up.
#[derive(Debug, Default)]
pub struct Load {
    queries: usize,
    regexes: usize,
}

impl Load {
    /// Counts a query in, unless that would pass a limit.
    pub fn add(&mut self, query: &Query) -> Result<(), ParseError> {
        let (queries, regexes) = (self.queries + 1, self.regexes + query.regexes());
        for (count, limit, what) in
            [(queries, limits::QUERIES, "queries"), (regexes, limits::REGEXES, "regular expressions in all queries")]
        {
            if count > limit {
                return Err(ParseError::new(format!("there are more than the limit of {limit} {what}")));
            }
        }
        *self = Self { queries, regexes };
        Ok(())
    }

    /// Counts a query out again.
    pub fn remove(&mut self, query: &Query) {
        *self = Self { queries: self.queries.saturating_sub(1), regexes: self.regexes.saturating_sub(query.regexes()) };
    }
}
