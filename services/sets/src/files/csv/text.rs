//! A text file's encoding.
//!
//! One that is marked or named is turned into UTF-8 as it is read. Any other is split into cells as
//! it is, and only its last line settles whether it was UTF-8 or Windows-1252.

use std::borrow::Cow;

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::error::{Error, Result};
use crate::files::source::Source;

const HEAD_BYTES: usize = 4096;
/// So many bytes above ASCII in a row are no word of a western language.
const MOST_ACCENTS: usize = 4;

pub struct Text<'a> {
    pub source: Source<'a>,
    decoder: Option<Decoder>,
    /// What has been read and not handed on.
    raw: Vec<u8>,
    /// The lines that have been decoded.
    lines: u64,
    has_ended: bool,
}

/// The first lines of some kinds.
#[derive(Default)]
pub struct Evidence {
    utf8: Option<u64>,
    other: Option<u64>,
    not_western: Option<u64>,
}

/// UTF-16 without a mark has zeros beside its delimiters and digits, all on one side.
fn unmarked(head: &[u8]) -> Option<&'static Encoding> {
    let zeros = |side| head.iter().skip(side).step_by(2).filter(|&&byte| byte == 0).count();
    let dominates =
        |side: usize| zeros(side) > 8 * zeros(1 - side) && zeros(side) > head.len() / 16;
    dominates(1).then_some(UTF_16LE).or(dominates(0).then_some(UTF_16BE))
}

impl<'a> Text<'a> {
    pub fn new(mut source: Source<'a>) -> Result<Self> {
        let mut raw = Vec::new();
        source.read_more(&mut raw, HEAD_BYTES)?;
        if raw.starts_with(b"\xff\xfe\0\0") || raw.starts_with(b"\0\0\xfe\xff") {
            return Err(source.error("it is UTF-32: save it as UTF-8"));
        }
        let named = source.options.encoding.as_ref().map(|name| {
            let unknown = || Error::invalid(format_args!("there is no encoding {name:?}: give one such as utf-8, utf-16le, windows-1252 or shift_jis"));
            Encoding::for_label_no_replacement(name.as_bytes()).ok_or_else(unknown)
        });
        let (named, marked) = (named.transpose()?, Encoding::for_bom(&raw));
        raw.drain(..marked.map_or(0, |(_, bytes)| bytes));
        let encoding = marked.map(|(encoding, _)| encoding).or(named).or_else(|| unmarked(&raw));
        let is_odd = |byte: &&u8| byte.is_ascii_control() && !byte.is_ascii_whitespace();
        if encoding.is_none()
            && source.options.format != Some(crate::files::Format::Csv)
            && source.options.delimiter.is_none()
            && raw.iter().filter(is_odd).count() > 8.max(raw.len() / 16)
        {
            return Err(source.error("it is not CSV, Parquet or Arrow: give --format bytes to keep it as it is, or else --format csv"));
        }
        Ok(Self {
            source,
            decoder: encoding.map(Encoding::new_decoder_without_bom_handling),
            raw,
            lines: 0,
            has_ended: false,
        })
    }

    /// Appends about `bytes` more to `buffer`. Returns whether there may be still more.
    pub fn read_more(&mut self, buffer: &mut Vec<u8>, bytes: usize) -> Result<bool> {
        if self.has_ended {
            return Ok(false);
        }
        let Some(decoder) = &mut self.decoder else {
            buffer.append(&mut self.raw);
            self.has_ended = self.source.read_more(buffer, bytes)? < bytes;
            return Ok(!self.has_ended);
        };
        self.has_ended = self.source.read_more(&mut self.raw, bytes)? < bytes;
        let start = buffer.len();
        let most_bytes = decoder.max_utf8_buffer_length_without_replacement(self.raw.len());
        buffer.resize(start + most_bytes.expect("it is in memory"), 0);
        let (result, _, written) = decoder.decode_to_utf8_without_replacement(
            &self.raw,
            &mut buffer[start..],
            self.has_ended,
        );
        buffer.truncate(start + written);
        self.raw.clear();
        self.lines += memchr::memchr_iter(b'\n', &buffer[start..]).count() as u64;
        if result != DecoderResult::InputEmpty {
            let (line, name) = (self.lines + 1, decoder.encoding().name());
            return Err(self.source.error(format_args!("line {line} is not {name}: mend it, or if the file has no byte-order mark, name its encoding with --encoding")));
        }
        Ok(!self.has_ended)
    }
}

impl Evidence {
    pub fn observe(&mut self, line: u64, bytes: &[u8]) {
        if bytes.is_ascii() {
            return;
        }
        if str::from_utf8(bytes).is_ok() {
            self.utf8.get_or_insert(line);
            return;
        }
        self.other.get_or_insert(line);
        let is_unused = |byte: &u8| matches!(byte, 0x81 | 0x8d | 0x8f | 0x90 | 0x9d);
        if bytes.iter().any(is_unused)
            || bytes.split(u8::is_ascii).any(|run| run.len() >= MOST_ACCENTS)
        {
            self.not_western.get_or_insert(line);
        }
    }

    /// The encoding of the cells.
    pub fn settle(&self, source: &Source, notes: &mut Vec<String>) -> Result<&'static Encoding> {
        match *self {
            Self { other: None, .. } => Ok(UTF_8),
            Self { utf8: Some(one), other: Some(other), .. } => Err(source.error(format_args!("line {one} is UTF-8 and line {other} is not: mend that, or name the encoding with --encoding"))),
            Self { not_western: Some(line), .. } => Err(source.error(format_args!("line {line} is not UTF-8, and does not look like Windows-1252: name the encoding, such as --encoding windows-1251"))),
            Self { other: Some(line), .. } => {
                notes.push(format!("line {line} is not UTF-8, so the file was read as Windows-1252; --encoding names another"));
                Ok(WINDOWS_1252)
            }
        }
    }
}

/// `bytes` are known to be valid.
pub fn decode<'a>(encoding: &'static Encoding, bytes: &'a [u8]) -> Cow<'a, str> {
    encoding.decode_without_bom_handling(bytes).0
}

/// The start of a cell, in quotes, for a message.
pub fn quote(bytes: &[u8]) -> String {
    const MOST_LETTERS: usize = 40;
    let text = decode(if str::from_utf8(bytes).is_ok() { UTF_8 } else { WINDOWS_1252 }, bytes);
    let start: String = text.chars().take(MOST_LETTERS).collect();
    format!("{start:?}{}", if start.len() < text.len() { "..." } else { "" })
}
