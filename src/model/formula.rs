//! Formulas as trees, and their parser.
//!
//! From loosest to tightest: a comparison, then `+ -`, then `* / @`, then a sign, then `^` (to the right), then `[ ]`.

use super::source::{Source, Span};
use super::token::{Token, tokenize};
use crate::error::{Error, Result};
use crate::limits::{MAX_FORMULA_DEPTH, MAX_FORMULA_HEIGHT};

#[derive(Clone, Debug)]
pub(crate) struct Expr {
    pub(crate) kind: ExprKind,
    pub(crate) span: Span,
}

#[derive(Clone, Debug)]
pub(crate) enum ExprKind {
    Number(f64),
    Name(String),
    Negate(Box<Expr>),
    Binary(Operator, Box<Expr>, Box<Expr>),
    Index(Box<Expr>, Box<Expr>),
    Slice(Box<Expr>, Option<Box<Expr>>, Option<Box<Expr>>),
    List(Vec<Expr>),
    Call { name: String, arguments: Vec<Argument> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Power,
    MatVec,
    Compare(Comparison),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Comparison {
    Less,
    AtMost,
    Greater,
    AtLeast,
    Equal,
    Unequal,
}

#[derive(Clone, Debug)]
pub(crate) struct Argument {
    pub(crate) keyword: Option<String>,
    pub(crate) value: Expr,
}

impl Expr {
    /// The formulas directly inside this one, from left to right.
    pub(crate) fn children(&self) -> Vec<&Expr> {
        match &self.kind {
            ExprKind::Number(_) | ExprKind::Name(_) => Vec::new(),
            ExprKind::Negate(inner) => vec![inner],
            ExprKind::Binary(_, left, right) | ExprKind::Index(left, right) => vec![left, right],
            ExprKind::Slice(base, from, to) => {
                [Some(&**base), from.as_deref(), to.as_deref()].into_iter().flatten().collect()
            }
            ExprKind::List(items) => items.iter().collect(),
            ExprKind::Call { arguments, .. } => arguments.iter().map(|argument| &argument.value).collect(),
        }
    }
}

/// Parses the formula made of `letters`, which lies within `whole`.
pub(super) fn parse(source: &Source, letters: &[(char, Span)], whole: Span) -> Result<Expr> {
    let tokens = tokenize(source, letters, whole)?;
    let mut parser = Parser { source, tokens, next: 0, depth: 0, tallest: 0 };
    let formula = parser.formula()?;
    match parser.peek() {
        Token::End => Ok(formula),
        _ => Err(parser.unexpected("an operator")),
    }
}

pub(super) fn too_tall(source: &Source, span: Span) -> Error {
    let message = format!(
        "this formula chains too many operations (the limit is {MAX_FORMULA_HEIGHT} levels, with those of the \
         [let] names in it): use vectors and `sum`, or bracket the terms in groups"
    );
    source.error(span, message)
}

struct Parser<'a> {
    source: &'a Source,
    tokens: Vec<(Token, Span)>,
    next: usize,
    /// Bounds the parser's own recursion.
    depth: usize,
    /// The height of the tallest tree in the operand being read. A chain `a + b + …` is parsed by a loop, yet
    /// makes a tall tree, which is walked and dropped by recursion.
    tallest: usize,
}

impl Parser<'_> {
    fn formula(&mut self) -> Result<Expr> {
        let siblings = std::mem::take(&mut self.tallest);
        let mut formula = self.sum()?;
        if let Token::Compare(comparison) = *self.peek() {
            formula = self.comparison(formula, comparison)?;
        }
        self.tallest = self.tallest.max(siblings);
        Ok(formula)
    }

    fn comparison(&mut self, left: Expr, comparison: Comparison) -> Result<Expr> {
        self.next += 1;
        let (start, right) = (left.span, self.sum()?);
        if let Token::Compare(_) = self.peek() {
            let message = "comparisons do not chain: for `a < b < c` write `(a < b) * (b < c)`";
            return Err(self.source.error(self.span(), message));
        }
        self.node(start, ExprKind::Binary(Operator::Compare(comparison), Box::new(left), Box::new(right)))
    }

    fn sum(&mut self) -> Result<Expr> {
        self.chain(&[('+', Operator::Add), ('-', Operator::Subtract)], Self::product)
    }

    fn product(&mut self) -> Result<Expr> {
        self.chain(
            &[('*', Operator::Multiply), ('/', Operator::Divide), ('@', Operator::MatVec)],
            Self::signed,
        )
    }

    fn chain(
        &mut self,
        operators: &[(char, Operator)],
        operand: fn(&mut Self) -> Result<Expr>,
    ) -> Result<Expr> {
        let siblings = std::mem::take(&mut self.tallest);
        let mut left = operand(self)?;
        while let Some(&(_, operator)) = operators.iter().find(|(sign, _)| self.eat(*sign)) {
            let (start, right) = (left.span, operand(self)?);
            left = self.node(start, ExprKind::Binary(operator, Box::new(left), Box::new(right)))?;
        }
        self.tallest = self.tallest.max(siblings);
        Ok(left)
    }

    fn signed(&mut self) -> Result<Expr> {
        let start = self.span();
        if self.depth > MAX_FORMULA_DEPTH {
            return Err(self
                .source
                .error(start, format!("this formula is nested over {MAX_FORMULA_DEPTH} deep")));
        }
        self.depth += 1;
        let siblings = std::mem::take(&mut self.tallest);
        let formula = if self.eat('-') {
            let inner = self.signed()?;
            self.node(start, ExprKind::Negate(Box::new(inner)))?
        } else if self.eat('+') {
            self.signed()?
        } else {
            self.power()?
        };
        self.tallest = self.tallest.max(siblings);
        self.depth -= 1;
        Ok(formula)
    }

    fn power(&mut self) -> Result<Expr> {
        let mut base = self.atom()?;
        while self.eat('[') {
            base = self.subscript(base)?;
        }
        if !self.eat('^') {
            return Ok(base);
        }
        let exponent = self.signed()?;
        self.node(base.span, ExprKind::Binary(Operator::Power, Box::new(base), Box::new(exponent)))
    }

    fn subscript(&mut self, base: Expr) -> Result<Expr> {
        let (start, base) = (base.span, Box::new(base));
        let from = if self.at(':') { None } else { Some(Box::new(self.formula()?)) };
        let kind = match (from, self.eat(':')) {
            (Some(index), false) => ExprKind::Index(base, index),
            (from, _) => {
                ExprKind::Slice(base, from, if self.at(']') { None } else { Some(Box::new(self.formula()?)) })
            }
        };
        if self.at(',') {
            return Err(self.source.error(self.span(), "an element of a matrix is written `M[i][j]`"));
        }
        self.expect(']')?;
        self.node(start, kind)
    }

    fn atom(&mut self) -> Result<Expr> {
        let (token, start) = self.tokens[self.next].clone();
        if !matches!(token, Token::Number(_) | Token::Name(_) | Token::Sign('(' | '[')) {
            return Err(self.unexpected("a number, a name or a bracket"));
        }
        self.next += 1;
        let kind = match token {
            Token::Number(number) => ExprKind::Number(number),
            Token::Name(name) if self.eat('(') => {
                ExprKind::Call { name, arguments: self.items(')', Self::argument)? }
            }
            Token::Name(name) => ExprKind::Name(name),
            Token::Sign('[') if self.at(']') => return Err(self.source.error(start, "this list is empty")),
            Token::Sign('[') => ExprKind::List(self.items(']', Self::formula)?),
            _ => {
                let inner = self.formula()?;
                let span = start.to(self.span());
                self.expect(')')?;
                return Ok(Expr { span, ..inner });
            }
        };
        self.node(start, kind)
    }

    fn argument(&mut self) -> Result<Argument> {
        let mut keyword = None;
        if let [(Token::Name(name), _), (Token::Sign('='), _), ..] = &self.tokens[self.next..] {
            keyword = Some(name.clone());
            self.next += 2;
        }
        Ok(Argument { keyword, value: self.formula()? })
    }

    /// Items between commas up to `close`; a last comma is allowed.
    fn items<T>(&mut self, close: char, item: fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while !self.eat(close) {
            items.push(item(self)?);
            if !self.at(close) && !self.eat(',') {
                return Err(self.unexpected(&format!("`,` or `{close}`")));
            }
        }
        Ok(items)
    }

    /// A formula that reaches from `start` to the token last read.
    fn node(&mut self, start: Span, kind: ExprKind) -> Result<Expr> {
        let last = self.tokens[self.next - 1].1;
        self.tallest += 1;
        if self.tallest > MAX_FORMULA_HEIGHT {
            return Err(too_tall(self.source, last));
        }
        Ok(Expr { kind, span: start.to(last) })
    }

    fn peek(&self) -> &Token {
        &self.tokens[self.next].0
    }

    fn span(&self) -> Span {
        self.tokens[self.next].1
    }

    fn at(&self, sign: char) -> bool {
        *self.peek() == Token::Sign(sign)
    }

    fn eat(&mut self, sign: char) -> bool {
        let found = self.at(sign);
        self.next += usize::from(found);
        found
    }

    fn expect(&mut self, sign: char) -> Result<()> {
        if self.eat(sign) { Ok(()) } else { Err(self.unexpected(&format!("`{sign}`"))) }
    }

    fn unexpected(&self, wanted: &str) -> Error {
        let found = match self.peek() {
            Token::End => "the end of the formula".to_owned(),
            Token::Sign('=') => "`=`; a test of equality is written `==`".to_owned(),
            _ => format!("`{}`", self.source.text(self.span())),
        };
        self.source.error(self.span(), format!("expected {wanted}, found {found}"))
    }
}

/// Parses the whole of `source` as one formula.
pub(super) fn parse_whole(source: &Source) -> Result<Expr> {
    let text = source.whole();
    let letters: Vec<_> =
        text.char_indices().map(|(at, letter)| (letter, (at..at + letter.len_utf8()).into())).collect();
    parse(source, &letters, (0..text.len()).into())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::model::tests::seeded;

    fn read(text: &str) -> Result<Expr> {
        parse_whole(&Source::new("formula", text))
    }

    /// The formula with every bracket written out.
    fn bracketed(formula: &Expr) -> String {
        let end = |end: &Option<Box<Expr>>| end.as_deref().map(bracketed).unwrap_or_default();
        match &formula.kind {
            ExprKind::Number(number) => number.to_string(),
            ExprKind::Name(name) => name.clone(),
            ExprKind::Negate(inner) => format!("(-{})", bracketed(inner)),
            ExprKind::Binary(operator, left, right) => {
                let sign = match operator {
                    Operator::Add => "+",
                    Operator::Subtract => "-",
                    Operator::Multiply => "*",
                    Operator::Divide => "/",
                    Operator::Power => "^",
                    Operator::MatVec => "@",
                    Operator::Compare(test) => ["<", "<=", ">", ">=", "==", "!="][*test as usize],
                };
                format!("({}{sign}{})", bracketed(left), bracketed(right))
            }
            ExprKind::Index(base, index) => format!("{}[{}]", bracketed(base), bracketed(index)),
            ExprKind::Slice(base, from, to) => format!("{}[{}:{}]", bracketed(base), end(from), end(to)),
            ExprKind::List(items) => {
                format!("[{}]", items.iter().map(bracketed).collect::<Vec<_>>().join(","))
            }
            ExprKind::Call { name, arguments } => {
                let written = arguments.iter().map(|argument| match &argument.keyword {
                    Some(keyword) => format!("{keyword}={}", bracketed(&argument.value)),
                    None => bracketed(&argument.value),
                });
                format!("{name}({})", written.collect::<Vec<_>>().join(","))
            }
        }
    }

    #[test]
    fn precedence_is_the_usual_one() {
        for (text, expected) in [
            ("a - b - c * d / e", "((a-b)-((c*d)/e))"),
            ("-a^2", "(-(a^2))"),
            ("2^-1 * 3", "((2^(-1))*3)"),
            ("a^b^c", "(a^(b^c))"),
            ("2 * A @ x + +1", "(((2*A)@x)+1)"),
            ("-f(x)[:2][t - 1]^2", "(-(f(x)[:2][(t-1)]^2))"),
            ("[v[1:], v[:], .5, 1e-2, 2.E+1,]", "[v[1:],v[:],0.5,0.01,20]"),
            ("mvnormal(σ, cov = Q)", "mvnormal(σ,cov=Q)"),
            ("rate-1", "(rate-1)"),
            ("a + 1 <= -b * 2", "((a+1)<=((-b)*2))"),
            ("where(a==1, b = c != d, [a<b])", "where((a==1),b=(c!=d),[(a<b)])"),
        ] {
            assert_eq!(bracketed(&read(text).unwrap()), expected);
        }
    }

    #[test]
    fn mistakes_are_placed_and_explained() {
        for (text, expected) in [
            ("a ** 2", "1:3: a power is written `^`"),
            ("2x", "1:1: `2x` is not a number; a product needs `*`"),
            ("a b", "1:3: expected an operator, found `b`"),
            ("f(a", "1:4: expected `,` or `)`, found the end"),
            ("(a + )", "1:6: expected a number, a name or a bracket, found `)`"),
            ("M[1, 2]", "`M[i][j]`"),
            ("1 − a", "a minus is written `-`"),
            ("1e999", "too large"),
            ("[]", "empty"),
            ("0 < a < 1", "1:7: comparisons do not chain"),
            ("where(x[0] = 1, a, b)", "is written `==`"),
            ("a > 0 & b > 0", "multiply them"),
            ("", "found the end"),
        ] {
            let message = read(text).unwrap_err().to_string();
            assert!(message.contains(expected), "{text}: {message}");
        }
    }

    #[test]
    fn long_sums_and_wide_lists_pass_but_no_tall_tree_does() {
        assert!(read(&["a * b[0]"; 400].join(" + ")).is_ok());
        assert!(read(&format!("[{}]", ["-a + 1"; 4000].join(","))).is_ok());
        assert!(read(&format!("{}1{}", "f(".repeat(100), ")".repeat(100))).is_ok());
        let chain = "+1".repeat(300);
        let repeated =
            ["(", "[", "f(", "-", "+", "2^", "a+", "a@", "a["].map(|piece| piece.repeat(50_000) + "a");
        for text in
            repeated.into_iter().chain([format!("a{}", "[0]".repeat(50_000)), format!("(1{chain}){chain}")])
        {
            let message = read(&text).unwrap_err().to_string();
            assert!(message.contains("nested over") || message.contains("too many operations"), "{message}");
        }
    }

    proptest! {
        #![proptest_config(seeded(4000))]

        #[test]
        fn what_parses_is_read_again_from_its_span_and_from_its_brackets(text in r"([ab1σ]|[-+*^@<>]|[ab1()\[\],:= .]){0,9}") {
            let source = Source::new("formula", &text);
            match parse_whole(&source) {
                Ok(formula) => for part in formula.children().into_iter().chain([&formula]) {
                    let written = bracketed(part);
                    prop_assert_eq!(&bracketed(&read(&written).unwrap()), &written);
                    prop_assert_eq!(&bracketed(&read(source.text(part.span)).unwrap()), &written);
                },
                Err(error) => prop_assert!(error.to_string().starts_with("formula:1:")),
            }
        }
    }
}
