//! The grammar of queries.
//!
//! ```text
//! query := and ("or" and)*
//! and   := unary (("," | "and" | space) unary)*
//! unary := "not" unary | "(" query ")" | "any" | term
//! term  := shorthand | name "=" value | name "~" quoted
//! ```

use std::ops::Range;

use super::atom::{Atom, Pattern, Subject, Test};
use super::expr::Expr;
use crate::error::{ParseError, is_control, quoted};
use crate::field::{Format, Spelling, Value, known_names, unquote};
use crate::limits;
use crate::term::{self, Meaning, Term, other_name};

/// Where in its text a query names a subject.
pub(super) type Mention = (Subject, Range<usize>);

pub(super) fn parse(text: &str) -> Result<(Expr, Vec<Mention>), ParseError> {
    if text.len() > limits::QUERY_BYTES {
        return Err(ParseError::new(format!("the query is longer than the limit of {} bytes", limits::QUERY_BYTES)));
    }
    if let Some((at, c)) = text.char_indices().find(|&(_, c)| is_control(c) && !c.is_ascii_whitespace()) {
        return Err(ParseError::new(format!("a query cannot hold {c:?}")).at(at..at + c.len_utf8()));
    }
    let mut parser = Parser { text, position: 0, depth: 0, regexes: 0, mentions: Vec::new() };
    let expr = parser.disjunction()?;
    match parser.peek() {
        None => Ok((expr.normalised(), parser.mentions)),
        Some(_) => Err(ParseError::new("this parenthesis closes nothing").at(parser.next_char())),
    }
}

struct Parser<'a> {
    text: &'a str,
    position: usize,
    depth: usize,
    regexes: usize,
    mentions: Vec<Mention>,
}

impl<'a> Parser<'a> {
    fn disjunction(&mut self) -> Result<Expr, ParseError> {
        let mut parts = vec![self.conjunction()?];
        while self.take_keyword("or") {
            parts.push(self.conjunction()?);
        }
        Ok(Expr::any(parts))
    }

    fn conjunction(&mut self) -> Result<Expr, ParseError> {
        let mut parts = vec![self.unary()?];
        while !matches!(self.peek(), None | Some(')')) && !self.word().eq_ignore_ascii_case("or") {
            if !self.take(',') {
                self.take_keyword("and");
            }
            parts.push(self.unary()?);
        }
        Ok(Expr::all(parts))
    }

    fn unary(&mut self) -> Result<Expr, ParseError> {
        let start = self.next_char();
        if self.take_keyword("not") {
            Ok(Expr::Not(Box::new(self.nested(start, Self::unary)?)))
        } else if self.take('(') {
            let inner = self.nested(start.clone(), Self::disjunction)?;
            if self.take(')') { Ok(inner) } else { Err(ParseError::new("this parenthesis is never closed").at(start)) }
        } else if self.take_keyword("any") {
            Ok(Expr::All(Vec::new()))
        } else {
            self.term()
        }
    }

    fn nested(
        &mut self,
        at: Range<usize>,
        inner: fn(&mut Self) -> Result<Expr, ParseError>,
    ) -> Result<Expr, ParseError> {
        if self.depth == limits::QUERY_NESTING {
            let message = format!("the query is nested deeper than the limit of {} levels", limits::QUERY_NESTING);
            return Err(ParseError::new(message).at(at));
        }
        self.depth += 1;
        let expr = inner(self);
        self.depth -= 1;
        expr
    }

    fn term(&mut self) -> Result<Expr, ParseError> {
        let name = self.word();
        let name_span = self.position..self.position + name.len();
        if name.is_empty() || name.eq_ignore_ascii_case("and") || name.eq_ignore_ascii_case("or") {
            return Err(self.expected_term());
        }
        self.position = name_span.end;
        let is_regex = self.take('~');
        let mut value_span = name_span.clone();
        let value = if is_regex || self.take('=') { Some(self.value(&mut value_span)?) } else { None };
        if value.is_none() && matches!(self.peek(), Some('!' | '<' | '>' | ':')) {
            return Err(self.expected_term());
        }
        let atoms = match value {
            Some(value) if is_regex => self.regex(name, value),
            _ => plain(name, value),
        };
        let atoms = atoms.map_err(|error| error.at(value_span))?;
        self.mentions.extend(atoms.iter().map(|atom| (atom.subject.clone(), name_span.clone())));
        Ok(Expr::all(atoms.into_iter().map(Expr::Leaf)))
    }

    fn value(&mut self, span: &mut Range<usize>) -> Result<&'a str, ParseError> {
        let rest = self.rest();
        let length = term::value_length(rest).map_err(|error| error.at(self.position..self.text.len()))?;
        if length == 0 {
            return Err(ParseError::new("the term has no value").at(span.start..self.position));
        }
        if rest.starts_with('=') {
            return Err(ParseError::new("a term has a single `=`").at(self.next_char()));
        }
        *span = self.position..self.position + length;
        self.position = span.end;
        Ok(&rest[..length])
    }

    fn regex(&mut self, name: &str, value: &str) -> Result<Vec<Atom>, ParseError> {
        let Some(source) = value.strip_prefix('"').and_then(|value| value.strip_suffix('"')) else {
            return Err(ParseError::new("a regular expression goes in double quotes"));
        };
        self.regexes += 1;
        if self.regexes > limits::QUERY_REGEXES {
            let message = format!("the query has more than the limit of {} regular expressions", limits::QUERY_REGEXES);
            return Err(ParseError::new(message));
        }
        let Some(spelling) = Spelling::find(name) else {
            return Ok(vec![Atom { subject: text_subject(name)?, test: Test::Matches(Pattern::new(source, true)?) }]);
        };
        let subject = spelling.sole_field().map_or(Subject::Spelled(&spelling.name), Subject::Field);
        let pattern = Pattern::new(source, matches!(spelling.format, Format::Port | Format::Table))?;
        let implied = spelling.implies.map(|(field, value)| Term::exact(field, value).into());
        Ok(implied.into_iter().chain([Atom { subject, test: Test::Matches(pattern) }]).collect())
    }

    fn expected_term(&mut self) -> ParseError {
        let (rest, word) = (self.rest(), self.word());
        let span = if word.is_empty() { self.next_char() } else { self.position..self.position + word.len() };
        let found = if rest.is_empty() { "the end of the query".to_owned() } else { quoted(&self.text[span.clone()]) };
        ParseError::new(format!("expected a term, found {found}")).at(span).hint(match self.peek() {
            Some('&') => "write `and`",
            Some('|') => "write `or`",
            Some('!') => "write `not` before the term",
            Some('<' | '>') => "write a range, such as `tp_dst=1024-65535`",
            Some(':') => "a term is written `field=value`; in a file, a space follows the colon after a name",
            _ => "a term is like `tcp`, `nw_dst=10.0.0.0/8` or `any`",
        })
    }

    /// Skips white space, and returns what is left.
    fn rest(&mut self) -> &'a str {
        let rest = self.text[self.position..].trim_start();
        self.position = self.text.len() - rest.len();
        rest
    }

    fn peek(&mut self) -> Option<char> {
        self.rest().chars().next()
    }

    fn next_char(&mut self) -> Range<usize> {
        let length = self.peek().map_or(0, char::len_utf8);
        self.position..self.position + length
    }

    /// The name or keyword that comes next, if one does.
    fn word(&mut self) -> &'a str {
        let rest = self.rest();
        let is_in_word = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'.' | b'-' | b'[' | b']');
        &rest[..rest.bytes().position(|byte| !is_in_word(byte)).unwrap_or(rest.len())]
    }

    fn take(&mut self, wanted: char) -> bool {
        let found = self.peek() == Some(wanted);
        self.position += if found { wanted.len_utf8() } else { 0 };
        found
    }

    fn take_keyword(&mut self, keyword: &str) -> bool {
        let found = self.word().eq_ignore_ascii_case(keyword);
        self.position += if found { keyword.len() } else { 0 };
        found
    }
}

fn plain(name: &str, value: Option<&str>) -> Result<Vec<Atom>, ParseError> {
    let mut meaning = Meaning::default();
    if term::read(name, value, &mut meaning)? {
        return Ok(meaning.stated.into_iter().chain(meaning.implied).map(Atom::from).collect());
    }
    let Some(value) = value else {
        return Err(ParseError::new(format!("{} is not a protocol, and has no value", quoted(name)))
            .hint("a term is like `tcp`, `nw_dst=10.0.0.0/8` or `any`")
            .suggest(name, known_names().chain(["any", "not", "and", "or"])));
    };
    let text = Value::Text(unquote(value)?.into_owned().into());
    Ok(vec![Atom { subject: text_subject(name)?, test: Test::Within(text) }])
}

/// What a name stands for that is not a known field's.
fn text_subject(name: &str) -> Result<Subject, ParseError> {
    let lower = name.to_ascii_lowercase();
    Ok(match lower.strip_prefix("switch.") {
        Some(key) => Subject::Label(other_name(key)?),
        None if lower == "switch" => Subject::Switch,
        None => Subject::Other(other_name(name)?),
    })
}
