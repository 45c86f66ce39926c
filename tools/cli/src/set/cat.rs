//! `pagewell set cat`.

use std::ffi::OsString;
use std::io::{self, Write};

use pagewell_cache::internal::flags::{self, CacheFlags};
use pagewell_lineage::internal::output;
use pagewell_sets::ErrorKind;
use pagewell_sets::files::ExportOptions;

use crate::place::{NodeFlags, Place};
use crate::report::{Bar, Counted};
use crate::{Result, terminal};

#[derive(clap::Args)]
pub struct Arguments {
    /// The set
    name: String,
    /// Put ' before text that a spreadsheet would run as a formula, and before digits that it would change
    #[arg(long)]
    spreadsheet_safe: bool,
    /// On a cluster, do not wait for a repair that only the order of the rows needs
    #[arg(long)]
    any_order: bool,
    /// Write it to this path or s3:// URL instead, whole or not at all
    #[arg(long, value_name = "DESTINATION")]
    to: Option<OsString>,
    /// The most bytes a second that go there, such as 50M [env: PAGEWELL_SOURCE_BANDWIDTH]
    #[arg(long, value_name = "SIZE", value_parser = flags::bandwidth, requires = "to")]
    source_bandwidth: Option<String>,
    /// The share of the time in which they do, such as 30% [env: PAGEWELL_SOURCE_SHARE]
    #[arg(long, value_name = "SHARE", value_parser = flags::share, requires = "to")]
    source_share: Option<String>,
    #[command(flatten)]
    node: NodeFlags,
}

pub fn main(arguments: Arguments) -> Result<()> {
    let Arguments { name, spreadsheet_safe, any_order, to, source_bandwidth, source_share, node } =
        arguments;
    let options = if spreadsheet_safe {
        ExportOptions::new().spreadsheet_safe()
    } else {
        ExportOptions::new()
    };
    let place = node.place()?;
    let export = |out: &mut dyn Write| match &place {
        Place::Node(node) => node.open(&name)?.export(out, &options),
        Place::Cluster(cluster) => match output(cluster, &name)? {
            Some(set) => set.export(out, &options),
            None if any_order => cluster.open(&name)?.in_any_order().export(out, &options),
            None => cluster.open(&name)?.export(out, &options),
        },
    };
    let result = match to {
        Some(destination) => {
            let bar = Bar::new("Writing");
            CacheFlags::bounded(source_bandwidth, source_share)
                .build(None)?
                .write(destination, |out| export(&mut Counted::new(out, bar.clone())))
        }
        None => export(&mut Counted::output(terminal::output()?, None)),
    };
    result.map_err(|error| match error.kind() {
        ErrorKind::BrokenPipe => io::Error::from(io::ErrorKind::BrokenPipe).into(),
        _ => error.into(),
    })
}
