//! Writing a table as CSV, and any other set as it is.

use std::io::{BufWriter, Write};

use arrow_array::cast::AsArray;
use arrow_array::{Array, RecordBatch, StringArray};
use arrow_schema::{ArrowError, DataType, Schema};

use super::print::Printable;
use crate::description::Kind;
use crate::error::{Error, Result};
use crate::scan::Page;
use crate::set::Set;
use crate::table::{SPELLING_KEY, visible};

const RUN_ROWS: usize = 256;
const BUFFER_BYTES: usize = 64 << 10;

/// How a table is written.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ExportOptions {
    is_for_spreadsheet: bool,
}

impl ExportOptions {
    /// Gives each value back exactly.
    pub fn new() -> Self {
        Self::default()
    }

    /// Puts `'` before any text that a spreadsheet would run as a formula, and before digits that it would change.
    pub fn spreadsheet_safe(self) -> Self {
        Self { is_for_spreadsheet: true }
    }

    fn needs_guard(&self, cell: &str, is_text: bool) -> bool {
        /// A spreadsheet keeps no more digits of a number.
        const MOST_DIGITS: usize = 15;
        if !self.is_for_spreadsheet {
            return false;
        }
        let runs = cell.starts_with(['\t', '\r', '\n'])
            || cell.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
        let digits = cell.strip_prefix('-').unwrap_or(cell);
        let changes = digits.bytes().all(|byte| byte.is_ascii_digit())
            && (digits.len() > MOST_DIGITS || digits.len() > 1 && digits.starts_with('0'));
        changes
            || runs
                && (is_text
                    || !digits.starts_with(|first: char| first.is_ascii_digit() || first == '.'))
    }

    /// Appends a cell that is not null. An empty one is quoted, to tell it from that.
    fn push_cell(&self, cell: &str, is_text: bool, line: &mut String) {
        // Where lists are separated by semicolons, a spreadsheet would start a cell at each.
        let is_special = |byte| {
            matches!(byte, b',' | b'"' | b'\r' | b'\n')
                || self.is_for_spreadsheet && matches!(byte, b';' | b'\t')
        };
        let is_quoted = cell.is_empty() || cell.bytes().any(is_special);
        line.push_str(if is_quoted { "\"" } else { "" });
        line.push_str(if self.needs_guard(cell, is_text) { "'" } else { "" });
        if is_quoted {
            line.push_str(&cell.replace('"', "\"\""));
            line.push('"');
        } else {
            line.push_str(cell);
        }
    }
}

fn unprintable(error: ArrowError) -> Error {
    Error::invalid(format_args!("a value cannot be written as text: {error}"))
}

fn unwritten(error: std::io::Error) -> Error {
    Error::io("the output cannot be written", error)
}

/// The cells of a column that the file spelled in another way than we would.
fn spellings_of(batch: &RecordBatch, column: usize) -> Option<&StringArray> {
    let (column, mut fields) = (column.to_string(), batch.schema_ref().fields().iter());
    batch
        .column(fields.position(|field| field.metadata().get(SPELLING_KEY) == Some(&column))?)
        .as_string_opt()
}

/// A column as it is exported. `batch` has its hidden columns.
pub fn text_of(batch: &RecordBatch, column: usize) -> Result<StringArray> {
    let values = Printable::new(batch.schema_ref().field(column), batch.column(column))
        .map_err(unprintable)?;
    let (printer, spellings) =
        (values.printer().map_err(unprintable)?, spellings_of(batch, column));
    let cell = |row| match spellings.filter(|spellings| spellings.is_valid(row)) {
        Some(spellings) => Ok(Some(spellings.value(row).to_owned())),
        None if printer.is_null(row) => Ok(None),
        None => {
            let mut cell = String::new();
            printer.print(row, &mut cell).map(|()| Some(cell)).map_err(unprintable)
        }
    };
    (0..batch.num_rows()).map(cell).collect()
}

fn write_rows(batch: &RecordBatch, out: &mut impl Write, options: &ExportOptions) -> Result<()> {
    let (schema, shown) = (batch.schema_ref(), visible(batch.schema_ref()));
    let columns =
        shown.iter().map(|&index| Printable::new(schema.field(index), batch.column(index)));
    let columns = columns.collect::<Result<Vec<_>, _>>().map_err(unprintable)?;
    let printers = columns
        .iter()
        .map(Printable::printer)
        .collect::<Result<Vec<_>, _>>()
        .map_err(unprintable)?;
    let has_spellings = shown.len() < batch.num_columns();
    let spellings: Vec<_> = shown
        .iter()
        .map(|&index| has_spellings.then(|| spellings_of(batch, index)).flatten())
        .collect();
    let (mut line, mut cell) = (String::new(), String::new());
    for row in 0..batch.num_rows() {
        line.clear();
        for (index, (printer, spellings)) in printers.iter().zip(&spellings).enumerate() {
            line.push_str(if index > 0 { "," } else { "" });
            cell.clear();
            match spellings.filter(|spellings| spellings.is_valid(row)) {
                Some(spellings) => cell.push_str(spellings.value(row)),
                None if printer.is_null(row) => continue,
                None => printer.print(row, &mut cell).map_err(unprintable)?,
            }
            options.push_cell(&cell, printer.is_text(), &mut line);
        }
        // Readers pass over an empty line.
        line.push_str(if line.is_empty() { "\"\"\n" } else { "\n" });
        out.write_all(line.as_bytes()).map_err(unwritten)?;
    }
    Ok(())
}

/// The batches have their hidden columns, and `schema` has not.
pub fn write_table(
    schema: &Schema,
    batches: impl Iterator<Item = Result<RecordBatch>>,
    out: impl Write,
    options: &ExportOptions,
) -> Result<()> {
    let (mut out, mut header) = (BufWriter::with_capacity(BUFFER_BYTES, out), String::new());
    for (index, field) in schema.fields().iter().enumerate() {
        header.push_str(if index > 0 { "," } else { "" });
        if !field.name().is_empty() || schema.fields().len() == 1 {
            options.push_cell(field.name(), true, &mut header);
        }
    }
    writeln!(out, "{header}").map_err(unwritten)?;
    // Runs are written out to be printed, so a few rows are taken at a time.
    let has_runs = schema
        .flattened_fields()
        .iter()
        .any(|field| matches!(field.data_type(), DataType::RunEndEncoded(..)));
    let step = if has_runs { RUN_ROWS } else { usize::MAX };
    for batch in batches {
        let batch = batch?;
        for start in (0..batch.num_rows()).step_by(step) {
            write_rows(&batch.slice(start, step.min(batch.num_rows() - start)), &mut out, options)?;
        }
    }
    out.flush().map_err(unwritten)
}

/// Writes the records that `visit` hands on, one after the other.
pub fn write_records(
    out: impl Write,
    visit: impl FnOnce(&mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()>,
) -> Result<()> {
    let mut out = BufWriter::with_capacity(BUFFER_BYTES, out);
    visit(&mut |record| out.write_all(record).map_err(unwritten))?;
    out.flush().map_err(unwritten)
}

impl Set {
    /// Writes a table as CSV with a header, and of any other set the records one after the other.
    pub fn export(&self, out: impl Write, options: &ExportOptions) -> Result<()> {
        if self.description().kind == Kind::Table {
            return write_table(
                &*self.schema()?,
                self.batches_by(Page::into_whole_batches),
                out,
                options,
            );
        }
        write_records(out, |write| self.scan().for_each_record(write))
    }
}
