//! Queries from files and from the command line.

use std::collections::HashSet;

use anyhow::Result;
use flowme_model::{Query, QueryLine, Vocabulary, read_queries};

use super::{Source, read_text};
use crate::failure::bad_input;
use crate::output::{self, Severity};

pub(crate) fn load_queries(source: &Source) -> Result<Vec<QueryLine>> {
    let queries = read_queries(&read_text(source)?).map_err(|error| {
        output::point_at_line(Severity::Error, &source.to_string(), &error);
        bad_input(format!("cannot read the queries in {source}"))
    })?;
    if queries.is_empty() {
        output::warning(format_args!("{source} holds no queries"));
    }
    Ok(queries)
}

pub(crate) fn parse_query(text: &str) -> Result<Query> {
    text.parse().map_err(|error| {
        output::point_into(Severity::Error, text, &error);
        bad_input("the query is not valid")
    })
}

/// Prints the warnings about a file's queries, each kind once.
pub(crate) fn warn_about_queries(source: &Source, queries: &[QueryLine], vocabulary: &Vocabulary) {
    let mut seen = HashSet::new();
    for warning in queries.iter().flat_map(|query| query.warnings(vocabulary)) {
        if seen.insert(warning.error.message.clone()) {
            output::point_at_line(Severity::Warning, &source.to_string(), &warning);
        }
    }
}
