//! A table's lines, joined where a quoted cell holds a line break, with room to look ahead.

use std::collections::VecDeque;
use std::io::BufRead;

use super::Origin;
use super::cell::{self, Cell, Delimiter, filled, split};
use super::text::{Line, Lines, MAX_LINE_BYTES};
use crate::error::{Result, fail};

const MOST_BYTES_AHEAD: usize = 1 << 20;

pub(super) struct Records<R> {
    pub lines: Lines<R>,
    pub origin: Origin,
    /// Read but not yet handed out.
    pub ahead: VecDeque<Line>,
}

impl<R: BufRead> Records<R> {
    pub fn new(reader: R, origin: Origin) -> Result<Self> {
        Ok(Self { lines: Lines::new(reader, &origin.name, MAX_LINE_BYTES)?, origin, ahead: VecDeque::new() })
    }

    pub fn next_record(&mut self) -> Result<Option<Line>> {
        self.ahead.pop_front().map_or_else(|| self.read(), |line| Ok(Some(line)))
    }

    fn read(&mut self) -> Result<Option<Line>> {
        let Some(mut line) = self.lines.next_line()? else { return Ok(None) };
        let mut open = cell::comment(&line.text).is_none() && cell::leaves_quote_open(&line.text, false);
        while open {
            let Some(more) = self.lines.next_line()?.filter(|_| line.text.len() < MAX_LINE_BYTES) else {
                fail!(Data, "{}: a quotation mark is never closed", self.origin.row(line.number))
            };
            open = cell::leaves_quote_open(&more.text, true);
            line.text.push('\n');
            line.text.push_str(&more.text);
        }
        Ok(Some(line))
    }

    pub fn look_ahead(&mut self, lines: usize) -> Result<()> {
        let mut bytes = 0;
        while self.ahead.len() < lines && bytes < MOST_BYTES_AHEAD {
            let Some(line) = self.read()? else { break };
            bytes += line.text.len();
            self.ahead.push_back(line);
        }
        Ok(())
    }

    /// The cells of the lines that are waiting, if they hold anything.
    pub fn sample(&self, delimiter: Delimiter) -> Vec<Vec<Cell>> {
        let lines = self.ahead.iter().filter(|line| cell::comment(&line.text).is_none());
        lines.map(|line| split(&line.text, delimiter)).filter(|cells| filled(cells) > 0).collect()
    }
}
