//! Numbers as people write them, and the narrowest type that holds a column of them.

use std::io::Write;

use crate::files::DecimalMark;

/// A float holds any number of so many digits, and a decimal of so many.
const FLOAT_DIGITS: usize = 15;
pub const DECIMAL_DIGITS: usize = 38;
/// A longer cell is text.
const MOST_BYTES: usize = 400;
/// Between thousands: no-break spaces in UTF-8 and Windows-1252, and the Swiss apostrophe.
const GROUP_MARKS: [&[u8]; 4] = [b"\xc2\xa0", b"\xe2\x80\xaf", b"\xa0", b"'"];

/// The form of one number.
#[derive(Clone, Copy, Default)]
pub struct Number {
    whole_digits: usize,
    pub scale: usize,
    has_mark: bool,
    has_groups: bool,
    /// It has an exponent, or is NaN or infinite.
    is_scientific: bool,
}

/// What all numbers of a column have been.
#[derive(Clone, Copy, Default)]
pub struct Numbers {
    whole_digits: usize,
    /// The least and the most.
    scales: Option<(usize, usize)>,
    pub has_mark: bool,
    pub has_groups: bool,
    is_scientific: bool,
    exceeds_integers: bool,
    exceeds_floats: bool,
    /// Some would be printed otherwise as a decimal, and as a float.
    is_odd_decimal: bool,
    is_odd_float: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NumberType {
    Integer,
    Decimal { digits: u8, scale: u8 },
    Float,
}

fn digits(bytes: &[u8]) -> usize {
    bytes.iter().take_while(|byte| byte.is_ascii_digit()).count()
}

/// Makes `plain` the same number with a point and no groups. An identifier such as 007 or +49 is none.
pub fn parse(cell: &[u8], mark: DecimalMark, plain: &mut Vec<u8>) -> Option<Number> {
    let (point, group): (u8, &[u8]) =
        if mark == DecimalMark::Point { (b'.', b",") } else { (b',', b".") };
    let (mut rest, mut number) = (cell.strip_prefix(b"-").unwrap_or(cell), Number::default());
    plain.clear();
    if matches!(rest, [b'1'..=b'9', ..] | [b'0'])
        && rest.len() < MOST_BYTES
        && digits(rest) == rest.len()
    {
        plain.extend_from_slice(cell);
        return Some(Number { whole_digits: rest.len(), ..number });
    }
    plain.extend_from_slice(&cell[..cell.len() - rest.len()]);
    let mut take = |rest: &mut &[u8], before: &[u8]| {
        let taken = rest.split_off(..digits(rest)).expect("they are there");
        plain.extend_from_slice(before);
        plain.extend_from_slice(taken);
        taken.len()
    };
    if [&b"nan"[..], b"inf", b"infinity"].iter().any(|word| rest.eq_ignore_ascii_case(word)) {
        plain.extend_from_slice(rest);
        return Some(Number { is_scientific: true, ..number });
    }
    let starts_with_zero = rest.starts_with(b"0");
    number.whole_digits = take(&mut rest, b"");
    if (1..=3).contains(&number.whole_digits)
        && let Some(group) =
            GROUP_MARKS.into_iter().chain([group]).find(|group| rest.starts_with(group))
    {
        while let Some(after) = rest.strip_prefix(group) {
            rest = after;
            (take(&mut rest, b"") == 3).then_some(())?;
            (number.whole_digits, number.has_groups) = (number.whole_digits + 3, true);
        }
    }
    if let Some(after) = rest.strip_prefix(&[point]) {
        rest = after;
        (number.scale, number.has_mark) = (take(&mut rest, b"."), true);
    }
    if let [letter @ (b'e' | b'E'), after @ ..] = rest {
        let head =
            if let [sign @ (b'+' | b'-'), ..] = after { &[*letter, *sign][..] } else { &[*letter] };
        rest = &rest[head.len()..];
        (take(&mut rest, head) > 0).then_some(())?;
        number.is_scientific = true;
    }
    let is_identifier = starts_with_zero && number.whole_digits > 1;
    // A lone comma is punctuation.
    let is_cut = number.has_mark
        && (number.whole_digits == 0 && mark == DecimalMark::Comma || number.scale == 0);
    (rest.is_empty()
        && number.whole_digits + number.scale > 0
        && !is_identifier
        && !is_cut
        && cell.len() <= MOST_BYTES)
        .then_some(number)
}

pub fn as_text(plain: &[u8]) -> &str {
    str::from_utf8(plain).expect("a number is ASCII")
}

/// The digits of a number between its first and its last that are not zero.
fn significant(plain: &[u8]) -> Vec<u8> {
    let mantissa = plain.iter().take_while(|byte| !byte.eq_ignore_ascii_case(&b'e'));
    let mut all: Vec<u8> =
        mantissa.copied().filter(u8::is_ascii_digit).skip_while(|&digit| digit == b'0').collect();
    while all.pop_if(|digit| *digit == b'0').is_some() {}
    all
}

/// Whether the nearest float has all of its digits, and whether that is printed as it is written.
fn try_as_float(plain: &[u8], printed: &mut Vec<u8>) -> (bool, bool) {
    let float = as_text(plain).parse::<f64>().expect("it is a number");
    printed.clear();
    write!(printed, "{float}").expect("a vector takes it");
    if printed == plain {
        return (true, true);
    }
    let wanted = significant(plain);
    let rounded = || format!("{float:.*e}", wanted.len().saturating_sub(1));
    (wanted == significant(printed) || wanted == significant(rounded().as_bytes()), false)
}

impl Numbers {
    pub fn observe(&mut self, number: Number, plain: &[u8]) {
        let Number { whole_digits, scale, has_mark, has_groups, is_scientific } = number;
        self.whole_digits = self.whole_digits.max(whole_digits);
        self.scales = Some(
            self.scales.map_or((scale, scale), |(least, most)| (least.min(scale), most.max(scale))),
        );
        self.has_mark |= has_mark;
        self.has_groups |= has_groups;
        self.is_scientific |= is_scientific;
        let is_minus_zero =
            plain[0] == b'-' && plain[1..].iter().all(|byte| matches!(byte, b'0' | b'.'));
        self.is_odd_decimal |= whole_digits == 0 || is_minus_zero;
        self.exceeds_integers |= whole_digits > 18 && as_text(plain).parse::<i64>().is_err();
        if !is_scientific && whole_digits + scale <= FLOAT_DIGITS {
            self.is_odd_float |= whole_digits == 0 || has_mark && plain.ends_with(b"0");
        } else if !self.exceeds_floats {
            let (is_held, is_printed) = try_as_float(plain, &mut Vec::with_capacity(32));
            self.exceeds_floats |= !is_held;
            self.is_odd_float |= !is_printed;
        }
    }

    pub fn has_one_scale(&self) -> bool {
        self.scales.is_some_and(|(least, most)| least == most)
    }

    /// The type that holds them all, and whether their spellings have to be kept beside it.
    pub fn settle(&self) -> Option<(NumberType, bool)> {
        let (least_scale, scale) = self.scales?;
        let digits = self.whole_digits + scale;
        let decimal = (!self.is_scientific && digits <= DECIMAL_DIGITS)
            .then(|| NumberType::Decimal { digits: digits.max(18) as u8, scale: scale as u8 });
        let float = (!self.exceeds_floats).then_some((NumberType::Float, self.is_odd_float));
        match decimal {
            Some(_) if scale == 0 && !self.exceeds_integers => {
                Some((NumberType::Integer, self.is_odd_decimal))
            }
            Some(decimal) if least_scale == scale => Some((decimal, self.is_odd_decimal)),
            None if scale == 0 && !self.is_scientific => None,
            _ => float.or(decimal.map(|decimal| (decimal, true))),
        }
    }
}
