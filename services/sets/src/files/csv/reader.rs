//! The rows of a text file, from its header on.

use std::fmt::Display;

use pagewell_pager::config::Readable;

use super::layout;
use super::rows::{Dialect, Row, Split, line_bytes};
use super::text::{Evidence, Text};
use crate::error::{Error, Result};
use crate::files::source::Source;
use crate::link::Share;
use crate::node::Node;

/// How much is read at once, and looked at for the layout.
const BUFFER_BYTES: usize = 1 << 20;
/// A row is in memory about this many times, in its several forms.
const COPIES: usize = 6;
/// So it has at most this share of the budget, within these bounds.
const ROW_DIVISOR: usize = 8;
const LEAST_ROW_LIMIT: usize = 4 << 20;
const MOST_ROW_LIMIT: usize = 256 << 20;

pub struct Reader<'a> {
    text: Text<'a>,
    buffer: Vec<u8>,
    start: usize,
    has_more: bool,
    pub dialect: Dialect,
    /// The line at `start`, counted from 1.
    line: u64,
    most_row_bytes: usize,
    pub evidence: Evidence,
    room: Share,
}

impl<'a> Reader<'a> {
    pub fn open(source: Source<'a>, node: &Node, notes: &mut Vec<String>) -> Result<Self> {
        let options = source.options;
        if options
            .delimiter
            .flatten()
            .is_some_and(|delimiter| !delimiter.is_ascii() || b"\"\r\n".contains(&delimiter))
        {
            return Err(Error::invalid(
                "a delimiter is one ASCII character, and no quote or line end",
            ));
        }
        let mut reader = Self {
            text: Text::new(source)?,
            buffer: Vec::new(),
            start: 0,
            has_more: true,
            dialect: Dialect { delimiter: None, has_quotes: false, is_spaced: false },
            line: 1,
            most_row_bytes: (node.link.budget_bytes / ROW_DIVISOR)
                .clamp(LEAST_ROW_LIMIT, MOST_ROW_LIMIT),
            evidence: Evidence::default(),
            room: node.link.reserve(0)?,
        };
        reader.read_more()?;
        // Excel reads its delimiter from such a line.
        let declared = match reader.buffer[..] {
            [b's', b'e', b'p', b'=', delimiter @ ..0x80, b'\r' | b'\n', ..] => {
                Some(Some(delimiter))
            }
            _ => None,
        };
        reader.skip_lines(options.skip_lines.unwrap_or(0).max(declared.is_some().into()))?;
        let (sample, delimiter) = (&reader.buffer[reader.start..], options.delimiter.or(declared));
        let layout = layout::find(sample, !reader.has_more, reader.line, delimiter, options);
        let layout = layout.map_err(|problem| reader.source().error(problem))?;
        (reader.dialect, reader.start, reader.line) =
            (layout.dialect, reader.start + layout.start, reader.line + layout.lines);
        if layout.has_title {
            notes.push(format!("the header was found in line {}, and what is above it left out; --skip-lines says otherwise", reader.line));
        }
        Ok(reader)
    }

    pub fn source(&self) -> &Source<'a> {
        &self.text.source
    }

    pub fn error(&self, line: u64, problem: impl Display) -> Error {
        self.source().error(format_args!("line {line} has {problem}"))
    }

    fn skip_lines(&mut self, count: u64) -> Result<()> {
        while self.line <= count && (self.has_more || self.start < self.buffer.len()) {
            match line_bytes(&self.buffer[self.start..], !self.has_more) {
                Some(bytes) => (self.start, self.line) = (self.start + bytes, self.line + 1),
                None => self.read_more()?,
            }
        }
        if self.buffer.len() - self.start < BUFFER_BYTES / 2 { self.read_more() } else { Ok(()) }
    }

    fn read_more(&mut self) -> Result<()> {
        self.buffer.drain(..std::mem::take(&mut self.start));
        let held = self.buffer.len();
        if held > self.most_row_bytes {
            let limit = Readable(self.most_row_bytes as u64);
            return Err(self.error(
                self.line,
                format_args!(
                    "a row of over {limit}: close its quote, or give --no-quotes, or raise --memory"
                ),
            ));
        }
        let bytes = (held / 2).min(self.most_row_bytes - held).max(BUFFER_BYTES);
        self.room.resize(self.room.bytes().max(held * COPIES / BUFFER_BYTES * BUFFER_BYTES))?;
        self.has_more = self.text.read_more(&mut self.buffer, bytes)?;
        Ok(())
    }

    /// Makes `row` the next one, and returns the line that it starts in.
    pub fn next(&mut self, row: &mut Row) -> Result<Option<u64>> {
        loop {
            let (input, line) = (&self.buffer[self.start..], self.line);
            // DOS ends a file with that character.
            if matches!(input, [] | [0x1a]) && !self.has_more {
                return Ok(None);
            }
            match row.split(input, !self.has_more, self.dialect) {
                Split::Partial => self.read_more()?,
                Split::Bad(problem, lines) => {
                    let advice = if problem.contains("quote") {
                        "double each quote within a cell, or give --no-quotes or the right --delimiter"
                    } else {
                        "give the right --delimiter"
                    };
                    return Err(self.error(line + lines, format_args!("{problem}: {advice}")));
                }
                Split::Row(bytes, lines) => {
                    self.evidence.observe(line, &input[..bytes]);
                    (self.start, self.line) = (self.start + bytes, line + lines);
                    return Ok(Some(line));
                }
            }
        }
    }
}
