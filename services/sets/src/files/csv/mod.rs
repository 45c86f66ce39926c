//! CSV and its relatives, in two steps.
//!
//! The first splits the file into a temporary set of rows, and sees every cell. The second turns those
//! into columns of the types that fit them all. So the file is read once, and may be a pipe.

mod column;
mod convert;
mod layout;
mod moment;
mod number;
mod reader;
mod rows;
mod text;

use encoding_rs::Encoding;
use pagewell_pager::processors;

use super::LoadOptions;
use super::source::Source;
use crate::error::{Error, Result};
use crate::set::{NewSet, Set};
use crate::writer::Writer;
use column::{Column, Decision, Habits, Type, looks_typed};
use convert::Converter;
use reader::Reader;
use rows::Row;
use text::{decode, quote};

/// Each page of rows becomes a batch, which takes several times as much for a moment.
const ROWS_PAGE_BYTES: usize = 512 << 10;
/// A row is padded to this much for each column, which bounds the batch of a page.
const LEAST_CELL_BYTES: usize = 2;
/// One thread makes batches for each so much of the budget, and takes half of that at most.
const THREAD_BYTES: usize = 16 << 20;
const MOST_NOTES: usize = 12;

/// What the first step has found.
struct Survey {
    /// Empty if the file has none.
    header: Vec<Vec<u8>>,
    columns: Vec<Column>,
    /// A row has at least so many cells.
    least_width: usize,
    empty_rows: u64,
    /// Then its program is likely to quote every text, and a null too.
    quotes_header: bool,
}

/// What a cell holds, without the spaces around it, unless it is null.
#[inline(always)]
fn value_of<'a>(cell: &'a [u8], options: &LoadOptions) -> Option<&'a [u8]> {
    Some(cell.trim_ascii()).filter(|value| {
        !value.is_empty() && !options.nulls.iter().any(|null| null.as_bytes() == *value)
    })
}

fn unnamed(index: usize) -> String {
    format!("column_{}", index + 1)
}

impl Survey {
    fn new(first: &Row, options: &LoadOptions) -> Self {
        let header = first
            .cells()
            .filter(|_| !options.no_header)
            .map(|cell| cell.trim_ascii().to_vec())
            .collect();
        Self {
            header,
            columns: vec![Column::new(options); first.width],
            least_width: first.reach,
            empty_rows: 0,
            quotes_header: first.starts_quoted,
        }
    }

    fn read(
        reader: &mut Reader,
        rows: &mut Writer,
        options: &LoadOptions,
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let (mut row, mut plain, mut has_warned) = (Row::default(), Vec::new(), false);
        let first_line = loop {
            match reader.next(&mut row)? {
                None => return Err(reader.source().error("it has no header and no rows")),
                Some(line)
                    if row.reach > 0
                        || options.no_header && options.keep_empty_rows && row.width > 1 =>
                {
                    break line;
                }
                Some(_) => {}
            }
        };
        let mut survey = Self::new(&row, options);
        if !options.no_header && survey.header.iter().all(|name| looks_typed(name)) {
            notes.push(format!("line {first_line} was taken as the header, though it looks like data; --no-header says that it is"));
        }
        let mut next = if options.no_header { Some(first_line) } else { reader.next(&mut row)? };
        while let Some(line) = next {
            let (width, least) = (survey.columns.len(), survey.least_width);
            // That is how a single column says null.
            let is_null = width == 1 && row.is_quoted;
            let is_blank_line = options.is_verbatim && row.width < width;
            if row.reach == 0 && (!options.keep_empty_rows || is_blank_line) && !is_null {
                survey.empty_rows += u64::from(row.width > 1 || width == 1);
            } else if row.reach > width {
                return Err(reader.error(line, format_args!("{} cells, and line {first_line} only {width}: quote the values that hold the delimiter, or give the right --delimiter or --skip-lines", row.reach)));
            } else if row.width < least && row.reach > 0 && !options.fill_short_rows {
                return Err(reader.error(line, format_args!("{} of the {least} cells of line {first_line}: mend it, or give --fill-short-rows or --skip-lines", row.width)));
            } else {
                let swallows = |cell: &[u8]| cell.contains(&b'\n') && cell.contains(&b'\t');
                if row.is_quoted
                    && reader.dialect.delimiter == Some(b'\t')
                    && !has_warned
                    && row.cells().any(swallows)
                {
                    notes.push(format!("line {line} has a cell in quotes that holds tabs and lines; if those are rows, give --no-quotes"));
                    has_warned = true;
                }
                for (cell, column) in row.cells().zip(&mut survey.columns) {
                    if options.is_verbatim && cell.trim_ascii().len() < cell.len() {
                        column.make_text();
                    }
                    if let Some(value) = value_of(cell, options) {
                        column.observe(value, line, options.date_order.is_some(), &mut plain);
                    }
                }
                row.bytes.resize(row.bytes.len().max(width * LEAST_CELL_BYTES), 0);
                rows.push(&row.bytes)?;
            }
            next = reader.next(&mut row)?;
        }
        Ok(survey)
    }

    /// The names of the columns, less those that only a delimiter at the end of each row has made.
    fn names(&mut self, encoding: &'static Encoding, options: &LoadOptions) -> Result<Vec<String>> {
        while !options.no_header
            && self.columns.len() > self.least_width
            && self.columns.pop_if(|last| last.values == 0).is_some()
        {}
        let name = |index| {
            self.header.get(index).map_or_else(
                || unnamed(index),
                |name: &Vec<u8>| decode(encoding, name).into_owned(),
            )
        };
        let names: Vec<String> = (0..self.columns.len()).map(name).collect();
        if let Some(unknown) = options.text_columns.iter().find(|wanted| !names.contains(wanted)) {
            return Err(Error::invalid(format_args!(
                "--text names {}, and the file has no such column",
                quote(unknown.as_bytes())
            )));
        }
        let columns = names.iter().zip(&mut self.columns);
        columns
            .filter(|(name, _)| options.all_text || options.text_columns.contains(name))
            .for_each(|(_, column)| column.make_text());
        Ok(names)
    }
}

pub fn load(
    new: NewSet,
    source: Source,
    options: &LoadOptions,
    notes: &mut Vec<String>,
) -> Result<Set> {
    let mut reader = Reader::open(source, &new.node, notes)?;
    let rows = new
        .node
        .temporary()
        .page_bytes(ROWS_PAGE_BYTES.min(new.node.usual_page_bytes()))
        .begin()?;
    let mut survey = Survey::read(&mut reader, &mut rows.writer(), options, notes)?;
    let rows = rows.commit()?;
    let encoding = reader.evidence.settle(reader.source(), notes)?;
    if survey.empty_rows > 0 {
        notes.push(format!(
            "rows without any value were left out ({}); --keep-empty-rows keeps them",
            survey.empty_rows
        ));
    }

    let names = survey.names(encoding, options)?;
    let habits = Habits::of(&survey.columns, reader.dialect.delimiter);
    let decisions = names.iter().zip(&survey.columns).map(|(name, column)| {
        match column.decide(name, &habits, options) {
            // What would be rewritten has a note.
            Ok(Decision { note: Some(_), .. }) | Err(_) if options.is_verbatim => {
                Ok(Decision { kind: Type::Text, keeps_spellings: false, note: None })
            }
            decision => decision,
        }
    });
    let mut decisions = decisions
        .collect::<Result<Vec<_>, _>>()
        .map_err(|problem| reader.source().error(problem))?;
    notes.extend(decisions.iter_mut().filter_map(|decision| decision.note.take()));
    if notes.len() > MOST_NOTES {
        let more = notes.split_off(MOST_NOTES - 1).len();
        notes.push(format!("{more} more columns were respelled or left as text"));
    }

    let mut converter = Converter::new(&names, decisions, encoding, options);
    converter.has_empty_texts = !survey.quotes_header && names.len() > 1;
    let threads = processors().min(new.node.link.budget_bytes / THREAD_BYTES).max(1);
    let _room = new.node.link.reserve((threads - 1) * THREAD_BYTES / 2)?;
    let draft = new.begin_whole_table(converter.schema.clone())?;
    let (mut writer, mut done_bytes, mut pages) = (draft.writer(), 0, rows.scan());
    loop {
        let some = pages.by_ref().take(threads).collect::<Result<Vec<_>>>()?;
        if some.is_empty() {
            break;
        }
        done_bytes += some.iter().map(|page| page.bytes().len() as u64).sum::<u64>();
        for batch in converter.convert_all(some) {
            writer.push(&batch.map_err(|error| reader.source().error(error))?)?;
        }
        options.report("Storing", done_bytes, Some(rows.description().bytes));
    }
    drop(writer);
    draft.commit()
}
