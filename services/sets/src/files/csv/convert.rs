//! Turns cells into the arrays of their columns' types.

use std::collections::HashMap;
use std::panic::resume_unwind;
use std::sync::Arc;
use std::thread;

use arrow_array::builder::StringBuilder;
use arrow_array::{
    ArrayRef, BooleanArray, Date32Array, Decimal128Array, Float64Array, Int64Array, RecordBatch,
    TimestampMicrosecondArray,
};
use arrow_schema::{ArrowError, DataType, Field, Schema, SchemaRef, TimeUnit};
use encoding_rs::Encoding;

use super::column::{Decision, Type, truth};
use super::moment::{self, MomentType};
use super::number::{self, NumberType, as_text};
use super::text::decode;
use super::value_of;
use crate::files::LoadOptions;
use crate::files::print::{PLAIN_KEY, Printable};
use crate::records::{self, Records};
use crate::scan::Page;
use crate::table::SPELLING_KEY;

const SEEN: &str = "every cell has been seen to fit";

pub struct Converter<'a> {
    /// The columns, and after them those of their spellings.
    pub schema: SchemaRef,
    /// Whether `""` is a text, and no null.
    pub has_empty_texts: bool,
    decisions: Vec<Decision>,
    encoding: &'static Encoding,
    options: &'a LoadOptions,
}

fn field_of(name: &str, kind: Type) -> Field {
    let (data_type, is_plain) = match kind {
        Type::Text => (DataType::Utf8, false),
        Type::Truth => (DataType::Boolean, false),
        Type::Number(NumberType::Integer, _) => (DataType::Int64, false),
        Type::Number(NumberType::Decimal { digits, scale }, _) => {
            (DataType::Decimal128(digits, scale as i8), false)
        }
        Type::Number(NumberType::Float, _) => (DataType::Float64, true),
        Type::Moment(MomentType::Date, _) => (DataType::Date32, false),
        Type::Moment(MomentType::Timestamp { has_zone, has_t }, _) => {
            (DataType::Timestamp(TimeUnit::Microsecond, has_zone.then(|| "+00:00".into())), !has_t)
        }
    };
    let marks = is_plain.then(|| (PLAIN_KEY.to_owned(), String::new()));
    Field::new(name, data_type, true).with_metadata(HashMap::from_iter(marks))
}

/// The digits of a number as one integer, with `scale` of them after its point.
fn scaled(plain: &[u8], own_scale: usize, scale: u8) -> i128 {
    let digits = plain.iter().filter(|byte| byte.is_ascii_digit());
    let size = digits.fold(0, |size, digit| size * 10 + i128::from(digit - b'0'))
        * 10i128.pow(u32::from(scale) - own_scale as u32);
    if plain[0] == b'-' { -size } else { size }
}

impl<'a> Converter<'a> {
    pub fn new(
        names: &[String],
        decisions: Vec<Decision>,
        encoding: &'static Encoding,
        options: &'a LoadOptions,
    ) -> Self {
        let fields =
            names.iter().zip(&decisions).map(|(name, decision)| field_of(name, decision.kind));
        let spelled = decisions.iter().enumerate().filter(|(_, decision)| decision.keeps_spellings);
        let hidden = spelled.map(|(index, _)| {
            Field::new("", DataType::Utf8, true)
                .with_metadata([(SPELLING_KEY.to_owned(), index.to_string())].into())
        });
        Self {
            schema: Arc::new(Schema::new(fields.chain(hidden).collect::<Vec<_>>())),
            has_empty_texts: false,
            decisions,
            encoding,
            options,
        }
    }

    /// A batch for each page of rows, each on a thread of its own.
    pub fn convert_all(&self, pages: Vec<Page>) -> Vec<Result<RecordBatch, ArrowError>> {
        thread::scope(|scope| {
            let start = |(index, page): (usize, _)| {
                let work = move || self.convert(Page::records(page));
                (index > 0)
                    .then(|| thread::Builder::new().spawn_scoped(scope, work).ok())
                    .flatten()
                    .ok_or(work)
            };
            let started: Vec<_> = pages.iter().enumerate().map(start).collect();
            let mut batches = Vec::new();
            for one in started {
                batches.push(match one {
                    Ok(thread) => thread.join().unwrap_or_else(|panic| resume_unwind(panic)),
                    Err(work) => work(),
                });
            }
            batches
        })
    }

    /// Each of `rows` has its cells as records.
    fn convert(&self, rows: Records) -> Result<RecordBatch, ArrowError> {
        let mut rests: Vec<&[u8]> = rows.collect();
        let (mut columns, mut hidden, mut cells) =
            (Vec::new(), Vec::new(), Vec::with_capacity(rests.len()));
        for (Decision { kind, keeps_spellings, .. }, field) in
            self.decisions.iter().zip(self.schema.fields())
        {
            cells.clear();
            cells.extend(rests.iter_mut().map(|rest| {
                let is_empty_text = self.has_empty_texts && rest.first() == Some(&records::FILLER);
                let cell = records::take(rest)?;
                match (value_of(cell, self.options), kind) {
                    (value, Type::Text) => (value.is_some()
                        || is_empty_text
                        || !cell.is_empty() && cell.trim_ascii().is_empty())
                    .then_some(cell),
                    (value, _) => value,
                }
            }));
            let array = self.array(*kind, field.data_type(), &cells);
            if *keeps_spellings {
                hidden.push(self.spellings(*kind, &Printable::new(field, &array)?, &cells)?);
            }
            columns.push(array);
        }
        RecordBatch::try_new(Arc::clone(&self.schema), [columns, hidden].concat())
    }

    fn array(&self, kind: Type, data_type: &DataType, cells: &[Option<&[u8]>]) -> ArrayRef {
        fn each<T, Array: FromIterator<Option<T>>>(
            cells: &[Option<&[u8]>],
            mut read: impl FnMut(&[u8]) -> Option<T>,
        ) -> Array {
            cells.iter().map(|cell| cell.map(|cell| read(cell).expect(SEEN))).collect()
        }
        let (mut plain, is_given) = (Vec::new(), self.options.date_order.is_some());
        match kind {
            Type::Text => {
                let mut texts = StringBuilder::with_capacity(
                    cells.len(),
                    cells.iter().flatten().map(|cell| cell.len()).sum(),
                );
                cells.iter().for_each(|cell| {
                    texts.append_option(cell.map(|cell| decode(self.encoding, cell)))
                });
                Arc::new(texts.finish())
            }
            Type::Truth => Arc::new(each::<_, BooleanArray>(cells, truth)),
            Type::Number(NumberType::Integer, mark) => {
                Arc::new(each::<i64, Int64Array>(cells, |cell| {
                    number::parse(cell, mark, &mut plain).and_then(|_| as_text(&plain).parse().ok())
                }))
            }
            Type::Number(NumberType::Float, mark) => {
                Arc::new(each::<f64, Float64Array>(cells, |cell| {
                    number::parse(cell, mark, &mut plain).and_then(|_| as_text(&plain).parse().ok())
                }))
            }
            Type::Number(NumberType::Decimal { scale, .. }, mark) => {
                let array: Decimal128Array = each(cells, |cell| {
                    number::parse(cell, mark, &mut plain)
                        .map(|number| scaled(&plain, number.scale, scale))
                });
                Arc::new(array.with_data_type(data_type.clone()))
            }
            Type::Moment(MomentType::Date, order) => {
                Arc::new(each::<_, Date32Array>(cells, |cell| {
                    Some(moment::parse(cell, order, is_given)?.days())
                }))
            }
            Type::Moment(_, order) => {
                let array: TimestampMicrosecondArray =
                    each(cells, |cell| Some(moment::parse(cell, order, is_given)?.microseconds));
                Arc::new(array.with_data_type(data_type.clone()))
            }
        }
    }

    /// The cells that the export would print otherwise. All others are null.
    fn spellings(
        &self,
        kind: Type,
        values: &Printable,
        cells: &[Option<&[u8]>],
    ) -> Result<ArrayRef, ArrowError> {
        let (printer, mut spellings) =
            (values.printer()?, StringBuilder::with_capacity(cells.len(), 0));
        let (mut plain, mut printed) = (Vec::new(), String::new());
        for (row, cell) in cells.iter().enumerate() {
            let written = cell.and_then(|cell| match kind {
                Type::Number(_, mark) => number::parse(cell, mark, &mut plain).map(|_| &plain[..]),
                Type::Moment(_, order) => {
                    moment::parse(cell, order, self.options.date_order.is_some())?
                        .is_iso
                        .then_some(cell)
                }
                _ => Some(cell),
            });
            printed.clear();
            written.map(|_| printer.print(row, &mut printed)).transpose()?;
            spellings.append_option(written.map(as_text).filter(|written| *written != printed));
        }
        Ok(Arc::new(spellings.finish()))
    }
}
