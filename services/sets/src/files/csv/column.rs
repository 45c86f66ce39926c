//! What a column's cells can all be. Every cell is seen before that is decided, so no guess is ever wrong.

use super::moment::{self, MomentType, Moments};
use super::number::{self, NumberType, Numbers};
use super::text::quote;
use crate::files::{DateOrder, DecimalMark, LoadOptions};

const MARKS: [DecimalMark; 2] = [DecimalMark::Point, DecimalMark::Comma];
const STAND_INS: [&str; 7] = ["NA", "N/A", "#N/A", "NULL", "None", "\\N", "-"];
const ORDERS: [DateOrder; 2] = [DateOrder::DayFirst, DateOrder::MonthFirst];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Type {
    Text,
    Truth,
    Number(NumberType, DecimalMark),
    Moment(MomentType, DateOrder),
}

/// A cell, for a message.
#[derive(Clone)]
struct Example {
    line: u64,
    quoted: String,
}

/// Each way to read the column is there until a cell rules it out.
#[derive(Clone)]
pub struct Column {
    pub values: u64,
    /// Whether any is spelled otherwise than `true` and `false`.
    truths: Option<bool>,
    numbers: [Option<Numbers>; 2],
    moments: [Option<Moments>; 2],
    /// The first cell that two ways read differently.
    doubt: Option<Example>,
    /// The one that made it text, if others came before.
    misfit: Option<Example>,
    /// The first that looks like a null. It makes the column text too, but the rest are still followed.
    stand_in: Option<Example>,
}

/// What the columns that can be read in only one way show about their file.
#[derive(Default)]
pub struct Habits {
    marks: [bool; 2],
    orders: [bool; 2],
    delimiter: Option<u8>,
}

pub struct Decision {
    pub kind: Type,
    pub keeps_spellings: bool,
    pub note: Option<String>,
}

pub fn truth(cell: &[u8]) -> Option<bool> {
    [false, true]
        .into_iter()
        .find(|&value| cell.eq_ignore_ascii_case(if value { b"true" } else { b"false" }))
}

/// Whether a cell is anything but text.
pub fn looks_typed(cell: &[u8]) -> bool {
    let mut column = Column::new(&LoadOptions::new());
    column.observe(cell, 0, false, &mut Vec::new());
    !column.is_text() && column.stand_in.is_none() || cell.iter().all(u8::is_ascii_digit)
}

impl Column {
    pub fn new(options: &LoadOptions) -> Self {
        Self {
            values: 0,
            truths: Some(false),
            numbers: MARKS.map(|mark| {
                options.decimal.is_none_or(|given| given == mark).then(Numbers::default)
            }),
            moments: ORDERS.map(|order| {
                options.date_order.is_none_or(|given| given == order).then(Moments::default)
            }),
            doubt: None,
            misfit: None,
            stand_in: None,
        }
    }

    pub fn make_text(&mut self) {
        (self.truths, self.numbers, self.moments) = (None, [None; 2], [None; 2]);
    }

    #[inline]
    fn is_text(&self) -> bool {
        matches!((&self.truths, &self.numbers, &self.moments), (None, [None, None], [None, None]))
    }

    /// `cell` is trimmed, and no null.
    #[inline]
    pub fn observe(&mut self, cell: &[u8], line: u64, is_order_given: bool, plain: &mut Vec<u8>) {
        self.values += 1;
        if self.is_text() {
            return;
        }
        if cell.len() <= 4
            && STAND_INS.iter().any(|word| cell.eq_ignore_ascii_case(word.as_bytes()))
        {
            self.stand_in.get_or_insert_with(|| Example { line, quoted: quote(cell) });
            return;
        }
        self.truths = self.truths.and_then(|is_odd| {
            truth(cell).map(|_| is_odd || !cell.iter().all(u8::is_ascii_lowercase))
        });
        let (has_marks, mut last) = (cell.iter().any(|byte| matches!(byte, b'.' | b',')), None);
        for (numbers, mark) in self.numbers.iter_mut().zip(MARKS) {
            let Some(seen) = numbers else { continue };
            last = last.filter(|_| !has_marks).or_else(|| number::parse(cell, mark, plain));
            match last {
                Some(number) => seen.observe(number, plain),
                None => *numbers = None,
            }
        }
        let (mut times, mut iso) = ([None; 2], None);
        for ((moments, order), time) in self.moments.iter_mut().zip(ORDERS).zip(&mut times) {
            let Some(seen) = moments else { continue };
            *time = iso.or_else(|| moment::parse(cell, order, is_order_given));
            iso = time.filter(|moment| moment.is_iso);
            match *time {
                Some(moment) => seen.observe(moment),
                None => *moments = None,
            }
        }
        let example = || Example { line, quoted: quote(cell) };
        if has_marks && matches!(self.numbers, [Some(_), Some(_)])
            || matches!(times, [Some(one), Some(other)] if one != other)
        {
            self.doubt.get_or_insert_with(example);
        }
        if self.values > 1 && self.is_text() {
            self.misfit = Some(example());
        }
    }

    /// The mark that its numbers have, and those numbers, unless they are better left as text.
    fn choose_mark(
        &self,
        habits: &Habits,
        is_given: bool,
    ) -> Result<Option<(DecimalMark, Numbers)>, ()> {
        use DecimalMark::*;
        let (is_by_commas, is_by_semicolons) =
            (habits.delimiter == Some(b','), habits.delimiter == Some(b';'));
        let mark = match (self.numbers, habits.marks) {
            ([None, None], _) => None,
            ([point, _], _) if is_given => Some(if point.is_some() { Point } else { Comma }),
            // Without a fraction anywhere, 10,200,300 may be a list, and 10.200.300.400 is an address.
            ([Some(only), None], [has_points, _]) => {
                (!only.has_groups || has_points).then_some(Point)
            }
            ([None, Some(only)], [has_points, _]) => {
                (only.has_mark && !(is_by_commas && has_points)).then_some(Comma)
            }
            _ if self.doubt.is_none() => Some(Point),
            // If all have three decimals, they may well be coordinates from another program.
            ([Some(point), _], [false, true])
                if !is_by_commas && (point.has_groups || !point.has_one_scale()) =>
            {
                Some(Comma)
            }
            ([Some(point), _], [true, _]) if !point.has_groups => Some(Point),
            ([Some(point), _], [false, false]) if !point.has_groups && !is_by_semicolons => {
                Some(Point)
            }
            ([_, Some(comma)], [false, true]) if !comma.has_groups => Some(Comma),
            (_, [true, false]) if !is_by_semicolons => Some(Point),
            _ => return Err(()),
        };
        Ok(mark.and_then(|mark| Some((mark, self.numbers[mark as usize]?))))
    }

    fn choose_order(&self, habits: &Habits) -> Result<Option<(DateOrder, Moments)>, ()> {
        let index = match (self.moments, habits.orders) {
            ([Some(_), Some(_)], [day, month]) if self.doubt.is_some() => {
                (day != month).then_some(usize::from(month)).ok_or(())?
            }
            ([day, _], _) => usize::from(day.is_none()),
        };
        Ok(self.moments[index].map(|moments| (ORDERS[index], moments)))
    }

    /// The error is what is ambiguous.
    pub fn decide(
        &self,
        name: &str,
        habits: &Habits,
        options: &LoadOptions,
    ) -> Result<Decision, String> {
        let name = quote(name.as_bytes());
        let ambiguous = |question: &str, flags: &str| {
            let Example { line, quoted } = self.doubt.as_ref().expect("two ways differ");
            format!(
                "line {line} has {quoted} in the column {name}, and nothing shows {question}: give {flags}, or --text {name}"
            )
        };
        let decision = |kind, keeps_spellings, note| Ok(Decision { kind, keeps_spellings, note });
        if self.values == 0 {
            return decision(Type::Text, false, None);
        }
        if let Some(Example { line, quoted }) = self.stand_in.as_ref().filter(|_| !self.is_text()) {
            let has_others =
                self.truths.is_none() || self.numbers[0].is_none() && self.numbers[1].is_none();
            let note = format!(
                "the column {name} is text, since line {line} has {quoted}; --null takes that for a null"
            );
            return decision(Type::Text, false, has_others.then_some(note));
        }
        if let Some(is_odd) = self.truths {
            return decision(Type::Truth, is_odd, None);
        }
        let numbers = self.choose_mark(habits, options.decimal.is_some());
        let numbers = numbers.map_err(|()| {
            ambiguous(
                "whether that has a fraction or thousands",
                "--decimal point or --decimal comma",
            )
        })?;
        if let Some((mark, numbers)) = numbers
            && let Some((kind, is_odd)) = numbers.settle()
        {
            let is_rewritten = numbers.has_groups || numbers.has_mark && mark == DecimalMark::Comma;
            let like = if mark == DecimalMark::Comma {
                "a decimal comma"
            } else {
                "marks between thousands"
            };
            let note = is_rewritten.then(|| {
                format!(
                    "the column {name} was read as numbers with {like}; --text keeps it as it is"
                )
            });
            return decision(Type::Number(kind, mark), is_odd, note);
        }
        let moments = self.choose_order(habits).map_err(|()| {
            ambiguous(
                "whether the day or the month comes first",
                "--date-order dmy or --date-order mdy",
            )
        })?;
        if let Some((order, moments)) = moments
            && let Some((kind, is_odd)) = moments.settle()
        {
            let first = match (self.moments, order) {
                ([Some(_), Some(_)], _) if self.doubt.is_none() => "",
                (_, DateOrder::DayFirst) => " with the day first",
                (_, DateOrder::MonthFirst) => " with the month first",
            };
            let note = moments.is_rewritten.then(|| {
                format!("the column {name} was read as dates{first}; --text keeps it as it is")
            });
            return decision(Type::Moment(kind, order), is_odd, note);
        }
        let note = self.misfit.as_ref().map(|Example { line, quoted }| {
            format!("the column {name} is text, since line {line} has {quoted}")
        });
        decision(Type::Text, false, note)
    }
}

impl Habits {
    pub fn of(columns: &[Column], delimiter: Option<u8>) -> Self {
        let mut habits = Self { delimiter, ..Self::default() };
        for (column, one) in columns.iter().flat_map(|column| [(column, 0), (column, 1)]) {
            habits.marks[one] |= column.numbers[1 - one].is_none()
                && column.numbers[one].is_some_and(|numbers| numbers.has_mark);
            habits.orders[one] |=
                column.moments[1 - one].is_none() && column.moments[one].is_some();
        }
        habits
    }
}
