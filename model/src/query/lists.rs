//! The named lists of a query file. Each query gets them written out, so that it stands by itself on the topic.

use foldhash::HashMap;

use crate::error::{ParseError, quoted};
use crate::limits;

#[derive(Default)]
pub(super) struct Lists(HashMap<String, String>);

/// The `$name` at the start of a text.
fn name_at(text: &str) -> Option<&str> {
    let rest = text.strip_prefix('$')?;
    let length = rest.find(|c: char| !c.is_ascii_alphanumeric() && !"_-".contains(c)).unwrap_or(rest.len());
    (length > 0).then(|| &text[..=length])
}

impl Lists {
    /// Takes in a line such as `$tenant = 10.1.0.0/16, 10.7.0.0/16`, and says whether it was one.
    pub(super) fn define(&mut self, line: &str) -> Result<bool, ParseError> {
        let start = line.len() - line.trim_start().len();
        let Some(name) = name_at(&line[start..]) else { return Ok(false) };
        let Some(values) = line[start + name.len()..].trim_start().strip_prefix('=') else { return Ok(false) };
        let whole = |error: ParseError| error.at(start..line.len());
        if values.trim().is_empty() {
            return Err(whole(ParseError::new("the list has no values")));
        }
        let values = self.expand(values.trim()).map_err(whole)?;
        if self.0.len() == limits::LISTS && !self.0.contains_key(name) {
            return Err(whole(ParseError::new(format!("there are more than the limit of {} lists", limits::LISTS))));
        }
        match self.0.insert(name.to_owned(), values) {
            None => Ok(true),
            Some(_) => Err(ParseError::new(format!("there is already a list named {}", quoted(name)))
                .at(start..start + name.len())),
        }
    }

    /// Replaces the name of each list by its values in parentheses. `field=$name` becomes `field in (…)`.
    pub(super) fn expand(&self, text: &str) -> Result<String, ParseError> {
        if !text.contains('$') {
            return Ok(text.to_owned());
        }
        let (mut expanded, mut rest, mut in_quotes, mut escaped) = (String::new(), text, false, false);
        while let Some(c) = rest.chars().next() {
            let starts_value = expanded.chars().next_back().is_none_or(|c| c.is_whitespace() || "(,=".contains(c));
            let list = name_at(rest).filter(|_| starts_value && !in_quotes).and_then(|name| self.0.get_key_value(name));
            let Some((name, values)) = list else {
                in_quotes ^= c == '"' && !escaped;
                escaped = c == '\\' && in_quotes && !escaped;
                expanded.push(c);
                rest = &rest[c.len_utf8()..];
                continue;
            };
            let without = |(symbol, word)| Some((expanded.trim_end().strip_suffix(symbol)?, word));
            if let Some((kept, word)) = [("!=", " not in "), ("=", " in ")].into_iter().find_map(without) {
                expanded = kept.trim_end().to_owned() + word;
            }
            expanded.extend(["(", values, ")"]);
            rest = &rest[name.len()..];
            if expanded.len() > limits::QUERY_BYTES {
                let limit = limits::QUERY_BYTES;
                return Err(ParseError::new(format!("with its lists, this is longer than the limit of {limit} bytes")));
            }
        }
        Ok(expanded)
    }
}
