//! Splits a query's text into words, operators and values.

use std::ops::Range;

/// What stands between a field's name and its values.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Operator {
    Is,
    IsNot,
    In,
    NotIn,
    Matches,
}

/// A place in the text. A copy serves to look ahead.
#[derive(Clone, Copy)]
pub(super) struct Cursor<'a> {
    text: &'a str,
    position: usize,
}

impl<'a> Cursor<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self { text, position: 0 }
    }

    /// What is left, after any white space.
    pub(super) fn rest(self) -> &'a str {
        let rest = &self.text[self.position..];
        // This is called several times for each word, and mostly there is nothing to trim.
        if rest.as_bytes().first().is_some_and(u8::is_ascii_graphic) { rest } else { rest.trim_start() }
    }

    pub(super) fn peek(self) -> Option<char> {
        self.rest().chars().next()
    }

    /// The place of the next so many bytes.
    pub(super) fn next_bytes(self, length: usize) -> Range<usize> {
        let start = self.text.len() - self.rest().len();
        start..start + length
    }

    pub(super) fn next_char(self) -> Range<usize> {
        self.next_bytes(self.peek().map_or(0, char::len_utf8))
    }

    pub(super) fn next_word(self) -> Range<usize> {
        self.next_bytes(self.word().len())
    }

    /// The place of the next token, or else of the next character.
    pub(super) fn next_token(self) -> Range<usize> {
        if self.token().is_empty() { self.next_char() } else { self.next_bytes(self.token().len()) }
    }

    pub(super) fn span_from(self, start: usize) -> Range<usize> {
        start..self.position.max(start)
    }

    pub(super) fn slice(self, span: Range<usize>) -> &'a str {
        &self.text[span]
    }

    /// The name or keyword that comes next, if one does.
    pub(super) fn word(self) -> &'a str {
        self.run_of(b"_.-[]")
    }

    /// The address, number or name that comes next, as tcpdump writes them.
    pub(super) fn token(self) -> &'a str {
        self.run_of(b"_.-:/\\$")
    }

    fn run_of(self, punctuation: &[u8]) -> &'a str {
        let is_outside = |byte: u8| !byte.is_ascii_alphanumeric() && !punctuation.contains(&byte);
        let rest = self.rest();
        &rest[..rest.bytes().position(is_outside).unwrap_or(rest.len())]
    }

    /// Moves past so many bytes, and returns their place.
    pub(super) fn skip(&mut self, length: usize) -> Range<usize> {
        let span = self.next_bytes(length);
        self.position = span.end;
        span
    }

    #[inline]
    pub(super) fn take(&mut self, symbol: &str) -> bool {
        self.rest().starts_with(symbol).then(|| self.skip(symbol.len())).is_some()
    }

    pub(super) fn take_keyword(&mut self, keyword: &str) -> bool {
        self.word().eq_ignore_ascii_case(keyword).then(|| self.skip(keyword.len())).is_some()
    }

    /// The next word, unless an operator makes it the name of a field.
    pub(super) fn bare_word(mut self) -> Option<&'a str> {
        let word = self.word();
        self.skip(word.len());
        self.take_operator().is_none().then_some(word)
    }

    pub(super) fn take_bare_word(&mut self, word: &str) -> bool {
        self.bare_word().is_some() && self.take_keyword(word)
    }

    pub(super) fn take_operator(&mut self) -> Option<Operator> {
        let symbols = [("=", Operator::Is), ("!=", Operator::IsNot), ("~", Operator::Matches)];
        if let Some((_, operator)) = symbols.into_iter().find(|(symbol, _)| self.take(symbol)) {
            return Some(operator);
        }
        let mut ahead = *self;
        let operator = if ahead.take_keyword("not") { Operator::NotIn } else { Operator::In };
        // `in` can itself be the name of a field.
        let is_list = ahead.take_keyword("in") && !matches!(ahead.peek(), Some('=' | '~' | '!'));
        is_list.then(|| *self = ahead).map(|()| operator)
    }

    pub(super) fn ends_conjunction(mut self) -> bool {
        self.peek().is_none()
            || self.take(")")
            || self.take("||")
            || self.take_keyword("or")
            || self.take_bare_word("by")
    }
}
