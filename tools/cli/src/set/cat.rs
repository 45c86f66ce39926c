//! `pagewell set cat`.

use std::io::{self, IsTerminal, Write};

use pagewell_lineage::internal::output;
use pagewell_observe::plain;
use pagewell_sets::ErrorKind;
use pagewell_sets::files::ExportOptions;

use super::{NodeFlags, Place};
use crate::Result;

/// Shows on a terminal what could steer it.
struct Terminal<W> {
    out: W,
    /// The start of a character.
    rest: Vec<u8>,
}

impl<W: Write> Write for Terminal<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.rest.extend_from_slice(bytes);
        let is_cut = |start: &usize| {
            str::from_utf8(&self.rest[*start..])
                .is_err_and(|error| error.valid_up_to() == 0 && error.error_len().is_none())
        };
        let end = (self.rest.len().saturating_sub(3)..self.rest.len())
            .find(is_cut)
            .unwrap_or(self.rest.len());
        let text = String::from_utf8_lossy(&self.rest[..end])
            .split('\n')
            .map(plain)
            .collect::<Vec<_>>()
            .join("\n");
        self.rest.drain(..end);
        self.out.write_all(text.as_bytes()).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

pub fn main(
    name: &str,
    is_for_spreadsheet: bool,
    takes_any_order: bool,
    node: NodeFlags,
) -> Result<()> {
    let options = if is_for_spreadsheet {
        ExportOptions::new().spreadsheet_safe()
    } else {
        ExportOptions::new()
    };
    let out: Box<dyn Write> = match io::stdout().lock() {
        out if out.is_terminal() => Box::new(Terminal { out, rest: Vec::new() }),
        out => Box::new(out),
    };
    let result = match node.place()? {
        Place::Node(node) => node.open(name)?.export(out, &options),
        Place::Cluster(cluster) => match output(&cluster, name)? {
            Some(set) => set.export(out, &options),
            None if takes_any_order => cluster.open(name)?.in_any_order().export(out, &options),
            None => cluster.open(name)?.export(out, &options),
        },
    };
    result.map_err(|error| match error.kind() {
        ErrorKind::BrokenPipe => io::Error::from(io::ErrorKind::BrokenPipe).into(),
        _ => error.into(),
    })
}
