//! The words and signs of a formula.

use super::formula::Comparison;
use super::source::{Source, Span};
use crate::error::Result;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Token {
    Number(f64),
    Name(String),
    Sign(char),
    Compare(Comparison),
    End,
}

/// Whether a formula would read `text` as one name. Dots are for columns named as R names them.
pub(super) fn is_name(text: &str) -> bool {
    text.starts_with(starts_name) && text.chars().all(continues_word)
}

fn starts_name(letter: char) -> bool {
    letter.is_alphabetic() || letter == '_'
}

fn continues_word(letter: char) -> bool {
    letter.is_alphanumeric() || matches!(letter, '_' | '.')
}

/// The last token is `End`, which lies just after the others, or on `whole` when there are none.
pub(super) fn tokenize(source: &Source, letters: &[(char, Span)], whole: Span) -> Result<Vec<(Token, Span)>> {
    let mut tokens: Vec<(Token, Span)> = Vec::new();
    let mut letters = letters.iter().copied().peekable();
    while let Some((first, mut span)) = letters.next() {
        let is_number = first.is_ascii_digit() || first == '.';
        let token = if first.is_whitespace() {
            continue;
        } else if is_number || starts_name(first) {
            let mut word = String::from(first);
            while let Some((letter, place)) = letters.next_if(|&(letter, _)| {
                continues_word(letter)
                    || (is_number && matches!(letter, '+' | '-') && word.ends_with(['e', 'E']))
            }) {
                word.push(letter);
                span = span.to(place);
            }
            if is_number { number(&word).map_err(|why| source.error(span, why))? } else { Token::Name(word) }
        } else if first == '*'
            && let Some((_, second)) = letters.next_if(|&(letter, _)| letter == '*')
        {
            return Err(source.error(span.to(second), "a power is written `^`, not `**`"));
        } else if "<>=!".contains(first)
            && let Some((_, second)) = letters.next_if(|&(letter, _)| letter == '=')
        {
            span = span.to(second);
            Token::Compare(match first {
                '<' => Comparison::AtMost,
                '>' => Comparison::AtLeast,
                '=' => Comparison::Equal,
                _ => Comparison::Unequal,
            })
        } else if "<>".contains(first) {
            Token::Compare(if first == '<' { Comparison::Less } else { Comparison::Greater })
        } else if "+-*/^@()[],:=".contains(first) {
            Token::Sign(first)
        } else {
            let advice = match first {
                '−' | '–' | '—' => "; a minus is written `-`",
                '×' | '·' => "; a product is written `*`",
                '%' => "; a matrix times a vector is written `@`",
                '≤' | '≥' | '≠' => "; these comparisons are written `<=`, `>=` and `!=`",
                '&' => "; for both of two tests, multiply them: `(a > 0) * (b > 0)`",
                '|' => "; for either of two tests, write `max(a > 0, b > 0)`",
                '!' => "; for the opposite of a test, write `1 - (a > 0)`",
                '?' => "; a choice is written `where(test, a, b)`",
                '#' => "; a comment goes outside the quotes",
                _ => "",
            };
            let shown = first.escape_debug();
            return Err(source.error(span, format!("`{shown}` has no meaning in a formula{advice}")));
        };
        tokens.push((token, span));
    }
    let end = tokens.last().map_or(whole, |(_, last)| Span { start: last.end, end: last.end });
    tokens.push((Token::End, end));
    Ok(tokens)
}

fn number(word: &str) -> std::result::Result<Token, String> {
    match word.parse::<f64>() {
        Ok(number) if number.is_finite() => Ok(Token::Number(number)),
        Ok(_) => Err(format!("the number `{word}` is too large")),
        Err(_) if word.contains(starts_name) => Err(format!("`{word}` is not a number; a product needs `*`")),
        Err(_) => Err(format!("`{word}` is not a number")),
    }
}
