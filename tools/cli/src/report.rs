//! What several commands show in the same way: a bar, and a report as text or JSON.

use std::io::{self, Write};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use pagewell_observe::plain_json;
use pagewell_pager::config::Readable;
use rustix::fs::{FileType, fstat};
use serde_json::Value;

/// It is drawn only on a terminal, and until all its clones are dropped.
#[derive(Clone)]
pub struct Bar(ProgressBar);

fn style(has_end: bool) -> ProgressStyle {
    let template = match has_end {
        true => "{prefix} {wide_bar} {bytes} of {total_bytes}, {eta} left",
        false => "{prefix} {spinner} {elapsed} {msg}",
    };
    ProgressStyle::with_template(template).expect("it is well formed")
}

impl Bar {
    pub fn new(label: &'static str) -> Self {
        let bar = ProgressBar::no_length()
            .with_style(style(false))
            .with_prefix(label)
            .with_finish(ProgressFinish::AndClear);
        bar.enable_steady_tick(Duration::from_millis(200));
        Self(bar)
    }

    pub fn say(&self, message: String) {
        self.0.set_message(message);
    }

    pub fn show(&self, label: &'static str, done_bytes: u64, total_bytes: Option<u64>) {
        let bar = &self.0;
        if bar.prefix() != label {
            bar.set_prefix(label);
            bar.reset();
        }
        if let Some(total) = total_bytes.filter(|&total| bar.length() != Some(total)) {
            bar.set_style(style(true));
            bar.set_length(total);
        }
        bar.set_message(Readable(done_bytes).to_string());
        bar.set_position(done_bytes);
    }
}

/// A writer that shows how much has gone through it.
pub struct Counted<W> {
    out: W,
    bar: Option<Bar>,
    done_bytes: u64,
    total_bytes: Option<u64>,
}

impl<W> Counted<W> {
    pub fn new(out: W, bar: Bar) -> Self {
        Self { out, bar: Some(bar), done_bytes: 0, total_bytes: None }
    }

    /// For the standard output. Only a file gets a bar: anything else may end up on the terminal too.
    pub fn output(out: W, total_bytes: Option<u64>) -> Self {
        let is_file = fstat(io::stdout())
            .is_ok_and(|status| FileType::from_raw_mode(status.st_mode).is_file());
        Self { out, bar: is_file.then(|| Bar::new("Writing")), done_bytes: 0, total_bytes }
    }
}

impl<W: Write> Write for Counted<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.out.write(bytes)?;
        self.done_bytes += count as u64;
        if let Some(bar) = &self.bar {
            bar.show("Writing", self.done_bytes, self.total_bytes);
        }
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

pub fn print(json: bool, object: Value, lines: impl IntoIterator<Item = String>) -> io::Result<()> {
    let mut out = io::BufWriter::new(io::stdout().lock());
    match json {
        true => writeln!(out, "{}", plain_json(&object.to_string()))?,
        false => lines.into_iter().try_for_each(|line| writeln!(out, "{line}"))?,
    }
    out.flush()
}

/// Such as "1 row" or "2 rows".
pub fn count(number: u64, unit: &str) -> String {
    format!("{number} {unit}{}", if number == 1 { "" } else { "s" })
}
