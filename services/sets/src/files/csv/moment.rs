//! Dates and times as people write them. A year has four digits, since two leave the century open.

use chrono::{NaiveDate, NaiveTime};

use crate::files::DateOrder;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const DAY_MICROSECONDS: i64 = 86_400_000_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Moment {
    /// Since 1970, in UTC if it has a zone.
    pub microseconds: i64,
    /// What stands between its date and its time, if it has a time.
    separator: Option<u8>,
    has_zone: bool,
    /// Its date is written as 2025-01-31, so it is given back as it is. Any other is rewritten like that.
    pub is_iso: bool,
    /// Its time is written as 23:59:00, with no zone or with Z.
    is_usual: bool,
}

/// What all moments of a column have been.
#[derive(Clone, Copy, Default)]
pub struct Moments {
    has_date: bool,
    has_local: bool,
    has_zoned: bool,
    has_t: bool,
    has_space: bool,
    is_odd: bool,
    pub is_rewritten: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MomentType {
    Date,
    Timestamp { has_zone: bool, has_t: bool },
}

struct Cursor<'a>(&'a [u8]);

impl Cursor<'_> {
    /// A number of so many digits.
    fn number(&mut self, least: usize, most: usize) -> Option<u32> {
        let count = self.0.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let digits = (least..=most).contains(&count).then(|| self.0.split_off(..count))??;
        Some(digits.iter().fold(0, |number, digit| number * 10 + u32::from(digit - b'0')))
    }

    fn one_of(&mut self, bytes: &[u8]) -> Option<u8> {
        self.0.first().filter(|first| bytes.contains(first))?;
        self.0.split_off_first().copied()
    }

    fn word(&mut self, word: &str) -> bool {
        self.0.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
            && self.0.split_off(..word.len()).is_some()
    }

    fn month(&mut self) -> Option<u32> {
        let index = MONTHS.iter().position(|name| {
            self.word(name) || *name == "september" && self.word("sept") || self.word(&name[..3])
        })?;
        self.one_of(b".");
        Some(index as u32 + 1)
    }

    /// Year, month and day. With points the day comes first, unless the order `is_given`.
    fn date(&mut self, order: DateOrder, is_given: bool) -> Option<[u32; 3]> {
        if let Some(year) = self.number(4, 4) {
            let mark = self.one_of(b"-/.")?;
            // 2025.1.3 is a version.
            let least = if mark == b'.' { 2 } else { 1 };
            return Some([
                year,
                self.number(least, 2)?,
                self.one_of(&[mark]).and_then(|_| self.number(least, 2))?,
            ]);
        }
        let Some(first) = self.number(1, 2) else {
            let (month, _, day) = (self.month()?, self.one_of(b" ")?, self.number(1, 2)?);
            self.one_of(b",");
            return Some([self.one_of(b" ").and_then(|_| self.number(4, 4))?, month, day]);
        };
        let mark = self.one_of(b"-/. ")?;
        if let Some(month) = self.month() {
            return Some([self.one_of(&[mark]).and_then(|_| self.number(4, 4))?, month, first]);
        }
        let (second, _, year) = (
            self.number(1, 2).filter(|_| mark != b' ')?,
            self.one_of(&[mark])?,
            self.number(4, 4)?,
        );
        Some(if order == DateOrder::DayFirst || mark == b'.' && !is_given {
            [year, second, first]
        } else {
            [year, first, second]
        })
    }

    fn time(&mut self) -> Option<NaiveTime> {
        let (mut hour, _, minute) = (self.number(1, 2)?, self.one_of(b":")?, self.number(2, 2)?);
        let (mut second, mut micro) = (0, 0);
        if self.one_of(b":").is_some() {
            second = self.number(2, 2)?;
            if self.one_of(b".").is_some() {
                let before = self.0.len();
                micro = self.number(1, 6)? * 10u32.pow(6 - (before - self.0.len()) as u32);
            }
        }
        if let Some(half) =
            [" am", " pm"].iter().position(|word| self.word(word) || self.word(&word[1..]))
        {
            hour = (1..=12).contains(&hour).then_some(hour % 12 + 12 * half as u32)?;
        }
        NaiveTime::from_hms_micro_opt(hour, minute, second, micro)
    }

    /// The minutes ahead of UTC.
    fn zone(&mut self) -> Option<i64> {
        if self.word("Z") || self.word(" UTC") {
            return Some(0);
        }
        let sign = if self.one_of(b"+-")? == b'+' { 1 } else { -1 };
        let (hours, minutes) = match self.number(4, 4) {
            Some(both) => (both / 100, both % 100),
            None => (self.number(2, 2)?, self.one_of(b":").map_or(Some(0), |_| self.number(2, 2))?),
        };
        (hours < 24 && minutes < 60).then(|| sign * i64::from(hours * 60 + minutes))
    }
}

pub fn parse(cell: &[u8], order: DateOrder, is_given: bool) -> Option<Moment> {
    let mut cursor = Cursor(cell);
    let [year, month, day] = cursor.date(order, is_given).filter(|[year, ..]| *year > 0)?;
    let is_iso = cell.len() - cursor.0.len() == 10 && cell[4] == b'-' && cell[7] == b'-';
    let (date, separator) =
        (NaiveDate::from_ymd_opt(year as i32, month, day)?, cursor.one_of(b"T "));
    let time = separator.map_or(Some(NaiveTime::MIN), |_| cursor.time())?;
    let is_usual = matches!(
        cell.get(11..),
        Some([_, _, b':', _, _, b':', _, _] | [_, _, b':', _, _, b':', _, _, b'Z'])
    );
    let zone = if is_iso && separator.is_some() && !cursor.0.is_empty() {
        Some(cursor.zone()?)
    } else {
        None
    };
    let microseconds =
        date.and_time(time).and_utc().timestamp_micros() - zone.unwrap_or(0) * 60_000_000;
    cursor.0.is_empty().then_some(Moment {
        microseconds,
        separator,
        has_zone: zone.is_some(),
        is_iso,
        is_usual,
    })
}

impl Moment {
    pub fn days(self) -> i32 {
        self.microseconds.div_euclid(DAY_MICROSECONDS) as i32
    }
}

impl Moments {
    pub fn observe(&mut self, moment: Moment) {
        self.is_rewritten |= !moment.is_iso;
        match moment.separator {
            None => self.has_date = true,
            Some(separator) => {
                *if moment.has_zone { &mut self.has_zoned } else { &mut self.has_local } = true;
                *if separator == b'T' { &mut self.has_t } else { &mut self.has_space } = true;
                self.is_odd |= moment.is_iso && !moment.is_usual;
            }
        }
    }

    /// The type that holds them all, and whether their spellings have to be kept beside it.
    pub fn settle(&self) -> Option<(MomentType, bool)> {
        match (self.has_zoned, self.has_local) {
            (false, false) => Some((MomentType::Date, false)),
            (true, _) if self.has_local || self.has_date => None,
            (has_zone, _) => {
                let kind = MomentType::Timestamp { has_zone, has_t: !self.has_space };
                Some((kind, self.is_odd || self.has_date || self.has_t && self.has_space))
            }
        }
    }
}
