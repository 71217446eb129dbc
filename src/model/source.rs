//! The text of a model file, and messages that point into it.

use std::fmt::Display;
use std::ops::Range;

use crate::error::{Error, ErrorKind};

/// Characters of a long line that are shown on each side of a mistake's start.
const CONTEXT: usize = 80;

/// A run of bytes of the model file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Span {
    pub(crate) start: usize,
    pub(crate) end: usize,
}

impl Span {
    /// From the start of this span to the end of `last`.
    pub(crate) fn to(self, last: Span) -> Span {
        Span { start: self.start, end: last.end }
    }
}

impl From<Range<usize>> for Span {
    fn from(range: Range<usize>) -> Self {
        Self { start: range.start, end: range.end }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Source {
    name: String,
    text: String,
}

impl Source {
    pub(crate) fn new(name: &str, text: &str) -> Self {
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
        Self { name: name.to_owned(), text }
    }

    pub(crate) fn whole(&self) -> &str {
        &self.text
    }

    pub(crate) fn text(&self, span: Span) -> &str {
        let start = self.text.floor_char_boundary(span.start);
        &self.text[start..self.text.ceil_char_boundary(span.end.clamp(start, self.text.len()))]
    }

    /// The line on which the span starts.
    pub(crate) fn line(&self, span: Span) -> &str {
        let start =
            self.text[..self.text.floor_char_boundary(span.start)].rfind('\n').map_or(0, |end| end + 1);
        self.text[start..].lines().next().unwrap_or_default()
    }

    /// "file:line:column: message", then the line with carets under the span.
    pub(crate) fn error(&self, span: Span, message: impl Display) -> Error {
        let (before, after) = self.text.split_at(self.text.floor_char_boundary(span.start));
        let line = before.matches('\n').count() + 1;
        let left = before.rsplit('\n').next().unwrap_or_default();
        let right = after.split('\n').next().unwrap_or_default();
        let column = left.chars().count();

        let printable = |letter: char| if letter.is_control() { ' ' } else { letter };
        let opening = if column > CONTEXT { "..." } else { "" };
        let closing = if right.chars().count() > CONTEXT { "..." } else { "" };
        let left: String = left.chars().skip(column.saturating_sub(CONTEXT)).map(printable).collect();
        let right: String = right.chars().take(CONTEXT).map(printable).collect();
        let indent = " ".repeat(opening.len() + left.chars().count());
        let carets = "^".repeat(self.text(span).chars().take(right.chars().count()).count().max(1));
        let place = format!("{}:{line}:{}", self.name, column + 1);
        let picture = format!("    {opening}{left}{right}{closing}\n    {indent}{carets}");
        Error::new(ErrorKind::Model, format!("{place}: {message}\n{picture}"))
    }

    /// Each character of `decoded`, the value of the TOML string at `literal`, with its place in the file.
    pub(crate) fn locate(&self, literal: Span, decoded: &str) -> Vec<(char, Span)> {
        let raw = self.text(literal);
        let has_escapes = raw.starts_with('"');
        let mut rest = match raw.strip_prefix("\"\"\"").or_else(|| raw.strip_prefix("'''")) {
            Some(body) => body.strip_prefix('\n').unwrap_or(body),
            None => raw.get(1..).unwrap_or_default(),
        };
        let place = |letter: char| {
            // A backslash at the end of a line swallows the white space after it.
            while has_escapes && matches!(rest.as_bytes(), [b'\\', b' ' | b'\t' | b'\n', ..]) {
                rest = rest[1..].trim_start_matches([' ', '\t', '\n']);
            }
            let length = match rest.as_bytes() {
                [b'\\', b'x', ..] if has_escapes => 4,
                [b'\\', b'u', ..] if has_escapes => 6,
                [b'\\', b'U', ..] if has_escapes => 10,
                [b'\\', ..] if has_escapes => 2,
                _ => letter.len_utf8(),
            };
            let start = literal.start + raw.len() - rest.len();
            rest = rest.get(length..).unwrap_or_default();
            (letter, Span { start, end: start + length })
        };
        decoded.chars().map(place).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_count_characters_and_carets_stop_at_the_line_end() {
        let source = Source::new("m.toml", "\u{feff}a\r\nσ = wrong\r\nmore");
        let error = source.error(Span { start: 7, end: 16 }, "bad");
        assert_eq!(error.to_string(), "m.toml:2:5: bad\n    σ = wrong\n        ^^^^^");
    }

    #[test]
    fn a_long_line_is_cut_around_the_mistake() {
        let source = Source::new("m", &format!("{}X{}", "a".repeat(5000), "b".repeat(5000)));
        let message = source.error(Span { start: 5000, end: 5001 }, "bad").to_string();
        let lines: Vec<&str> = message.lines().collect();
        assert!(lines[1].len() < 200);
        assert_eq!(lines[1].find('X'), lines[2].find('^'));
    }
}
