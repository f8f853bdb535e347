//! Query files: one `name: expression` or one `$list = values` a line.

use foldhash::HashMap;

use super::lists::Lists;
use super::{Load, Query, Vocabulary};
use crate::error::{LineError, ParseError, quoted};
use crate::names::QueryName;

/// One query of a file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct QueryLine {
    /// Its name; its text if the line gives none.
    pub name: QueryName,
    /// Its expression.
    pub query: Query,
    line: usize,
    /// What stands on the line before the expression.
    lead: String,
}

impl QueryLine {
    /// The query's warnings, placed on its line.
    pub fn warnings(&self, vocabulary: &Vocabulary) -> Vec<LineError> {
        let text = || format!("{}{}", self.lead, self.query.text());
        let warnings = self.query.warnings(vocabulary).into_iter();
        warnings.map(|warning| warning.on_line(self.line, &text(), self.lead.len())).collect()
    }
}

/// Reads a query file. A line that repeats an earlier one counts once.
pub fn read_queries(text: &str) -> Result<Vec<QueryLine>, LineError> {
    let mut queries: Vec<QueryLine> = Vec::new();
    let (mut positions, mut load, mut lists) = (HashMap::default(), Load::default(), Lists::default());
    for (line, text) in (1..).zip(text.lines()) {
        let text = without_comment(text).trim_end();
        if text.is_empty() || lists.define(text).map_err(|error| error.on_line(line, text, 0))? {
            continue;
        }
        let (name, expression) = split_name(text);
        let lead = &text[..text.len() - expression.len()];
        let expression = lists.expand(expression).map_err(|error| error.on_line(line, text, 0))?;
        let refuse = |error: ParseError, offset| error.on_line(line, &format!("{lead}{expression}"), offset);
        let query: Query = expression.parse().map_err(|error| refuse(error, lead.len()))?;
        let name: QueryName =
            name.trim().replace('\t', " ").parse().map_err(|error: ParseError| refuse(error.at(0..lead.len()), 0))?;
        match positions.get(&name).map(|&position: &usize| &queries[position]) {
            Some(earlier) if earlier.query.means_same_as(&query) => {}
            Some(earlier) => {
                let message = format!("line {} already has a query named {}", earlier.line, quoted(name.as_str()));
                return Err(refuse(ParseError::new(message).at(0..lead.trim_end().len()), 0));
            }
            None => {
                load.add(&query).map_err(|error| refuse(error, 0))?;
                positions.insert(name.clone(), queries.len());
                queries.push(QueryLine { name, query, line, lead: lead.to_owned() });
            }
        }
    }
    Ok(queries)
}

/// A line's name and its expression. A colon after `=`, `~` or a quote belongs to a value.
fn split_name(line: &str) -> (&str, &str) {
    let head = &line[..line.find(['=', '~', '"']).unwrap_or(line.len())];
    let ends_name = |&(colon, _): &(usize, &str)| line[colon + 1..].chars().next().is_none_or(char::is_whitespace);
    match head.match_indices(':').find(ends_name) {
        Some((colon, _)) => (&line[..colon], line[colon + 1..].trim_start()),
        None => (line, line.trim_start()),
    }
}

/// A `#` starts a comment at the start of a word, outside quotes.
fn without_comment(line: &str) -> &str {
    if !line.contains('#') {
        return line;
    }
    let (mut in_quotes, mut escaped, mut starts_word) = (false, false, true);
    for (index, c) in line.char_indices() {
        match c {
            _ if escaped => escaped = false,
            '\\' if in_quotes => escaped = true,
            '"' => in_quotes = !in_quotes,
            '#' if starts_word && !in_quotes => return &line[..index],
            _ => {}
        }
        starts_word = c.is_whitespace();
    }
    line
}
