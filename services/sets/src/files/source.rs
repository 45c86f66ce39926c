//! A user's file or stream: what it is, and its bytes without their compression.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Cursor, Read, Write};
use std::path::{Path, PathBuf};

use flate2::read::MultiGzDecoder;
use pagewell_store::spill::create_cached_file;

use super::options::{Format, LoadOptions};
use crate::error::{Context, Error, ErrorKind, Result};
use crate::link::ask;
use crate::node::Node;
use crate::protocol::Request;

/// How many layers of compression are taken off.
const MOST_LAYERS: usize = 3;
const HEAD_BYTES: usize = 32;
const COPY_BYTES: usize = 1 << 20;

/// The first bytes of what people take for a table, and what to do with it.
const OTHERS: [(&[u8], &str); 7] = [
    (b"PK\x03\x04", "it is a spreadsheet or a zip archive: save or unpack it as CSV"),
    (b"\xd0\xcf\x11\xe0", "it is a spreadsheet: save it as CSV"),
    (b"\xfd7zXZ", "it is compressed with xz: pipe it through `xz -d`"),
    (b"\x04\x22\x4d\x18", "it is compressed with lz4: pipe it through `lz4 -d`"),
    (b"SQLite format 3\0", "it is an SQLite database: export a table as CSV"),
    (b"%PDF-", "it is a PDF document, and no table"),
    (b"{\"", "it looks like JSON: convert it to CSV, or give --format bytes or --format csv"),
];

pub enum Content {
    Text,
    Parquet,
    Arrow,
}

pub struct Source<'a> {
    /// How messages call it.
    title: String,
    stream: Box<dyn Read + 'a>,
    /// The same bytes, if they can be read in any order.
    file: Option<File>,
    /// What its decompressors need.
    pub window_bytes: usize,
    pub options: &'a LoadOptions,
}

struct Counted<'a, R> {
    stream: R,
    done_bytes: u64,
    total_bytes: Option<u64>,
    options: &'a LoadOptions,
}

impl<R: Read> Read for Counted<'_, R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let count = self.stream.read(into)?;
        self.done_bytes += count as u64;
        self.options.report("Reading", self.done_bytes, self.total_bytes);
        Ok(count)
    }
}

/// The window of a zstd frame, unless that is all of its contents (RFC 8878, 3.1.1.1.2).
fn zstd_window(head: &[u8]) -> usize {
    match head {
        [0x28, _, _, _, flags, window, ..] if flags & 0x20 == 0 => 1 << (10 + (window >> 3)),
        _ => zstd::zstd_safe::get_frame_content_size(head).ok().flatten().unwrap_or(0) as usize,
    }
}

impl<'a> Source<'a> {
    pub fn of_file(file: File, path: &Path, options: &'a LoadOptions) -> Result<Self> {
        let status = file.metadata().cannot_be("read", path)?;
        let twin =
            status.is_file().then(|| file.try_clone()).transpose().cannot_be("read", path)?;
        let stream = Counted {
            stream: file,
            done_bytes: 0,
            total_bytes: status.is_file().then_some(status.len()),
            options,
        };
        Ok(Self {
            title: format!("{path:?}"),
            stream: Box::new(stream),
            file: twin,
            window_bytes: 0,
            options,
        })
    }

    pub fn of_stream(stream: impl Read + 'a, options: &'a LoadOptions) -> Self {
        let stream = Box::new(Counted { stream, done_bytes: 0, total_bytes: None, options });
        Self { title: "the input".to_owned(), stream, file: None, window_bytes: 0, options }
    }

    pub fn error(&self, problem: impl Display) -> Error {
        Error::new(ErrorKind::Input, format_args!("{} cannot be loaded: {problem}", self.title))
    }

    /// For what a decoder says, which may quote the file.
    pub fn damage(&self, error: impl Display) -> Error {
        let text: String = error
            .to_string()
            .chars()
            .take(300)
            .map(|letter| if letter.is_control() { ' ' } else { letter })
            .collect();
        self.error(format_args!("it is cut short or damaged ({text})"))
    }

    /// Appends `bytes` more to `buffer`, or all that is left. Returns how many.
    pub fn read_more(&mut self, buffer: &mut Vec<u8>, bytes: usize) -> Result<usize> {
        buffer.reserve_exact(bytes);
        let result = self.stream.by_ref().take(bytes as u64).read_to_end(buffer);
        result.map_err(|error| match error.raw_os_error() {
            Some(_) => Error::io(format_args!("{} cannot be read", self.title), error),
            None => self.damage(error),
        })
    }

    /// Takes off its compression, and tells what it is.
    pub fn examine(&mut self) -> Result<Content> {
        for _ in 0..=MOST_LAYERS {
            let mut head = Vec::new();
            self.read_more(&mut head, HEAD_BYTES)?;
            let whole = Cursor::new(head.clone())
                .chain(std::mem::replace(&mut self.stream, Box::new(io::empty())));
            match head[..] {
                [0x1f, 0x8b, ..] => self.stream = Box::new(MultiGzDecoder::new(whole)),
                [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                    self.window_bytes = self.window_bytes.saturating_add(zstd_window(&head));
                    self.stream =
                        Box::new(zstd::Decoder::new(whole).map_err(|error| self.damage(error))?);
                }
                _ => {
                    self.stream = Box::new(whole);
                    return self.classify(&head);
                }
            }
            self.file = None;
        }
        Err(self.error(format_args!("it is compressed more than {MOST_LAYERS} times")))
    }

    fn classify(&self, head: &[u8]) -> Result<Content> {
        let is_printable = |byte: &u8| !byte.is_ascii_control() || byte.is_ascii_whitespace();
        match head {
            _ if self.options.format == Some(Format::Csv) => Ok(Content::Text),
            // A column may be called PAR1.
            [b'P', b'A', b'R', b'1', rest @ ..] if !rest.iter().all(is_printable) => {
                Ok(Content::Parquet)
            }
            [b'A', b'R', b'R', b'O', b'W', b'1', 0, ..] | [0xff, 0xff, 0xff, 0xff, ..] => {
                Ok(Content::Arrow)
            }
            [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => {
                Err(self.error("it is compressed with bzip2: pipe it through `bzip2 -d`"))
            }
            _ => OTHERS
                .iter()
                .find(|(mark, _)| head.starts_with(mark))
                .map_or(Ok(Content::Text), |(_, problem)| Err(self.error(problem))),
        }
    }

    /// All of it as a file, which is a copy without a name if it came as a stream.
    pub fn as_file(&mut self, node: &Node) -> Result<File> {
        if let Some(file) = self.file.take() {
            return Ok(file);
        }
        let folder = PathBuf::from(ask!(node.link, Request::SpillDir, SpillDir)?);
        let (mut file, mut buffer) =
            (File::from(create_cached_file(&folder).map_err(Error::invalid)?), Vec::new());
        while self.read_more(&mut buffer, COPY_BYTES)? > 0 {
            file.write_all(&buffer).cannot_be("written", &folder)?;
            buffer.clear();
        }
        Ok(file)
    }
}
