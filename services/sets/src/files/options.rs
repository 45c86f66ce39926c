//! What a user can say about a file.

use std::sync::Arc;

/// How to take a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// As a table of the kind that its first bytes show.
    Table,
    /// As CSV or the like, whatever its first bytes are.
    Csv,
    /// As it is, cut into records of a page each.
    Bytes,
}

/// What stands before the fraction of a number. The other may group its thousands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DecimalMark {
    /// 1,234.5
    Point,
    /// 1.234,5
    Comma,
}

/// How to read a date whose year comes last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DateOrder {
    /// 31/01/2025
    DayFirst,
    /// 01/31/2025
    MonthFirst,
}

/// How far a load is.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// What it is doing, in a word.
    pub step: &'static str,
    /// The bytes of that step that are done.
    pub done_bytes: u64,
    /// All of them, if that is known.
    pub total_bytes: Option<u64>,
}

/// Settles what a file leaves open. All but the format and the progress are for CSV alone.
#[derive(Clone, Default)]
#[must_use]
pub struct LoadOptions {
    pub(super) format: Option<Format>,
    pub(super) delimiter: Option<Option<u8>>,
    pub(super) encoding: Option<String>,
    pub(super) decimal: Option<DecimalMark>,
    pub(super) date_order: Option<DateOrder>,
    pub(super) skip_lines: Option<u64>,
    pub(super) no_header: bool,
    pub(super) no_quotes: bool,
    pub(super) keep_empty_rows: bool,
    pub(super) fill_short_rows: bool,
    pub(super) nulls: Vec<String>,
    pub(super) text_columns: Vec<String>,
    pub(super) all_text: bool,
    /// A column is text unless each of its values is printed as it was written.
    pub(super) is_verbatim: bool,
    progress: Option<Arc<dyn Fn(Progress) + Send + Sync>>,
}

impl LoadOptions {
    /// For CSV as it is exported: nothing is guessed, left out or rewritten.
    pub(crate) fn verbatim() -> Self {
        let plain = Self::new().delimiter(Some(b',')).encoding("utf-8").skip_lines(0);
        Self { is_verbatim: true, ..plain.decimal(DecimalMark::Point).keep_empty_rows() }
    }

    /// Leaves everything to the file.
    pub fn new() -> Self {
        Self::default()
    }

    /// How to take the file.
    pub fn format(self, format: Format) -> Self {
        Self { format: Some(format), ..self }
    }

    /// The ASCII character between cells, or none for a single column.
    pub fn delimiter(self, delimiter: Option<u8>) -> Self {
        Self { delimiter: Some(delimiter), ..self }
    }

    /// The encoding, by its name on the web, such as `"windows-1251"` or `"shift_jis"`.
    pub fn encoding(self, name: &str) -> Self {
        Self { encoding: Some(name.to_owned()), ..self }
    }

    /// The decimal mark.
    pub fn decimal(self, mark: DecimalMark) -> Self {
        Self { decimal: Some(mark), ..self }
    }

    /// The order of day and month.
    pub fn date_order(self, order: DateOrder) -> Self {
        Self { date_order: Some(order), ..self }
    }

    /// How many lines stand above the table.
    pub fn skip_lines(self, lines: u64) -> Self {
        Self { skip_lines: Some(lines), ..self }
    }

    /// The first row is data. The columns are called `column_1` and so on.
    pub fn no_header(self) -> Self {
        Self { no_header: true, ..self }
    }

    /// A quote is a character like any other.
    pub fn no_quotes(self) -> Self {
        Self { no_quotes: true, ..self }
    }

    /// A row without any value is a row of nulls, and is not left out.
    pub fn keep_empty_rows(self) -> Self {
        Self { keep_empty_rows: true, ..self }
    }

    /// The cells that a row lacks at its end are nulls, and no error.
    pub fn fill_short_rows(self) -> Self {
        Self { fill_short_rows: true, ..self }
    }

    /// Adds a spelling of null, beside the empty cell.
    pub fn null(mut self, text: &str) -> Self {
        self.nulls.push(text.to_owned());
        self
    }

    /// Adds a column that stays text, whatever it looks like.
    pub fn text(mut self, column: &str) -> Self {
        self.text_columns.push(column.to_owned());
        self
    }

    /// All columns do.
    pub fn all_text(self) -> Self {
        Self { all_text: true, ..self }
    }

    /// Has `report` called now and then, on the thread that loads.
    pub fn progress(self, report: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { progress: Some(Arc::new(report)), ..self }
    }

    pub(super) fn report(&self, step: &'static str, done_bytes: u64, total_bytes: Option<u64>) {
        self.progress.iter().for_each(|report| report(Progress { step, done_bytes, total_bytes }));
    }
}
