//! `pagewell set load`.

use std::io;
use std::path::{Path, PathBuf};

use clap::ValueEnum;
use pagewell_cache::Cache;
use pagewell_cache::internal::flags::CacheFlags;
use pagewell_cache::internal::{is_remote, is_url, load};
use pagewell_cluster::Cluster;
use pagewell_observe::plain;
use pagewell_pager::config::Size;
use pagewell_pager::warn;
use pagewell_sets::files::{DateOrder, DecimalMark, Format, LoadOptions, Loaded};
use pagewell_sets::{NewSet, Set};

use super::copies::Spread;
use super::show::{Facts, predecessor};
use crate::Result;
use crate::place::NodeFlags;
use crate::report::Bar;

#[derive(clap::Args)]
pub struct Arguments {
    /// The set: any text. One that has this name is replaced once the new one is whole
    name: String,
    /// CSV, TSV, Parquet or Arrow, with gzip or zstd too: a path, an s3:// URL, or - for the standard input
    file: PathBuf,
    /// How to take the file [default: table]
    #[arg(long, value_name = "KIND")]
    format: Option<FormatName>,
    /// A power of two from 16K to 64M [default: 2M, or less in a budget below 128M]
    #[arg(long, value_name = "SIZE", value_parser = page_size)]
    page_size: Option<usize>,
    /// A folder for its pages in place of the home; repeat it to stripe over several [env: PAGEWELL_DATA_DIR]
    #[arg(long, value_name = "DIR")]
    data_dir: Vec<PathBuf>,
    #[command(flatten)]
    node: NodeFlags,
    #[command(flatten)]
    spread: Spread,
    #[command(flatten)]
    csv: CsvFlags,
    #[command(flatten)]
    cache: CacheFlags,
}

#[derive(clap::Args)]
#[command(next_help_heading = "For CSV, where the file leaves it open")]
struct CsvFlags {
    /// The character between cells, or tab, or none for a single column
    #[arg(long, value_name = "CHARACTER", value_parser = delimiter)]
    delimiter: Option<Delimiter>,
    /// Such as utf-16le, windows-1251 or shift_jis
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// What stands before the fraction of a number
    #[arg(long, value_name = "MARK")]
    decimal: Option<MarkName>,
    /// Whether the day or the month comes first in 01/02/2025
    #[arg(long, value_name = "ORDER")]
    date_order: Option<OrderName>,
    /// How many lines stand above the table
    #[arg(long, value_name = "N")]
    skip_lines: Option<u64>,
    /// The first row is data
    #[arg(long)]
    no_header: bool,
    /// A quote is a character like any other
    #[arg(long)]
    no_quotes: bool,
    /// Keep rows without any value
    #[arg(long)]
    keep_empty_rows: bool,
    /// Take the cells that a row lacks as nulls
    #[arg(long)]
    fill_short_rows: bool,
    /// A spelling of null beside the empty cell, such as NA; can be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    null: Vec<String>,
    /// A column that stays text, whatever it looks like; can be repeated
    #[arg(long, value_name = "COLUMN", allow_hyphen_values = true)]
    text: Vec<String>,
    /// All columns stay text
    #[arg(long)]
    all_text: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum FormatName {
    /// The kind of table that its first bytes show
    Table,
    /// CSV or the like, whatever those are
    Csv,
    /// No table: the file as it is
    Bytes,
}

#[derive(Clone, Copy, ValueEnum)]
enum MarkName {
    Point,
    Comma,
}

#[derive(Clone, Copy, ValueEnum)]
enum OrderName {
    Dmy,
    Mdy,
}

#[derive(Clone, Copy)]
struct Delimiter(Option<u8>);

fn delimiter(text: &str) -> std::result::Result<Delimiter, &'static str> {
    match text.as_bytes() {
        b"none" => Ok(Delimiter(None)),
        b"tab" | b"\\t" => Ok(Delimiter(Some(b'\t'))),
        [one] if !b"\"\r\n".contains(one) => Ok(Delimiter(Some(*one))),
        _ => Err("give one ASCII character other than a quote, or tab, or none"),
    }
}

fn page_size(text: &str) -> std::result::Result<usize, String> {
    match text.parse::<Size>().map_err(|error| error.to_string())? {
        Size::Bytes(bytes) => Ok(bytes as usize),
        _ => Err("a page size is no share".to_owned()),
    }
}

impl CsvFlags {
    fn options(self) -> LoadOptions {
        let mut options = LoadOptions::new();
        if let Some(Delimiter(delimiter)) = self.delimiter {
            options = options.delimiter(delimiter);
        }
        options = self.encoding.iter().fold(options, |options, name| options.encoding(name));
        options = self.skip_lines.into_iter().fold(options, LoadOptions::skip_lines);
        options = self.null.iter().fold(options, |options, text| options.null(text));
        options = self.text.iter().fold(options, |options, column| options.text(column));
        options = match self.decimal {
            Some(MarkName::Point) => options.decimal(DecimalMark::Point),
            Some(MarkName::Comma) => options.decimal(DecimalMark::Comma),
            None => options,
        };
        options = match self.date_order {
            Some(OrderName::Dmy) => options.date_order(DateOrder::DayFirst),
            Some(OrderName::Mdy) => options.date_order(DateOrder::MonthFirst),
            None => options,
        };
        type Switch = fn(LoadOptions) -> LoadOptions;
        let switches: [(bool, Switch); 5] = [
            (self.no_header, LoadOptions::no_header),
            (self.no_quotes, LoadOptions::no_quotes),
            (self.keep_empty_rows, LoadOptions::keep_empty_rows),
            (self.fill_short_rows, LoadOptions::fill_short_rows),
            (self.all_text, LoadOptions::all_text),
        ];
        switches
            .into_iter()
            .filter(|(is_on, _)| *is_on)
            .fold(options, |options, (_, switch)| switch(options))
    }
}

/// The cache that `file` goes through. One on a local disk needs none, unless that is asked for.
fn cache_for(file: &Path, flags: CacheFlags, cluster: Option<&Cluster>) -> Result<Option<Cache>> {
    let is_object = is_url(file.as_ref()) && !file.exists();
    let is_asked = flags.is_given()
        || std::env::var_os("PAGEWELL_CACHE_DIR").is_some_and(|dir| !dir.is_empty());
    // The workers may not have a path.
    let cluster = cluster.filter(|_| is_object && !flags.is_given()).cloned();
    let is_cached = is_object
        || file != Path::new("-")
            && file.is_file()
            && !flags.is_off()
            && (is_asked || is_remote(file));
    Ok(is_cached.then(|| flags.build(cluster)).transpose()?)
}

fn read(
    new: NewSet,
    (file, cache): (&Path, Option<Cache>),
    format: Option<FormatName>,
    csv: CsvFlags,
) -> Result<Set> {
    let format = match format {
        None | Some(FormatName::Table) => Format::Table,
        Some(FormatName::Csv) => Format::Csv,
        Some(FormatName::Bytes) => Format::Bytes,
    };
    let bar = Bar::new("Reading");
    let options = |source_bytes: Option<u64>| {
        csv.options().format(format).progress(move |progress| {
            bar.show(progress.step, progress.done_bytes, progress.total_bytes.or(source_bytes))
        })
    };
    // A decoder that panics on a damaged file becomes an error of one line.
    let usual = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if panic.location().is_none_or(|place| place.file().contains("sets/src")) {
            usual(panic);
        }
    }));
    let loaded = match cache {
        Some(cache) => load(&cache, file.as_ref(), new, |bytes| options(Some(bytes))),
        None if file == Path::new("-") => new.load_from(io::stdin().lock(), &options(None)),
        None => new.load(file, &options(None)),
    };
    let Loaded { set, notes, .. } = loaded?;
    notes.iter().for_each(|note| warn(format_args!("{}", plain(note))));
    Ok(set)
}

pub fn main(
    Arguments { name, file, format, page_size, data_dir, node, spread, csv, cache }: Arguments,
) -> Result<()> {
    let cluster = node.cluster()?;
    if cluster.is_some() && !data_dir.is_empty() {
        return Err(
            "on a cluster the pages lie in the workers' folders: leave out --data-dir".into()
        );
    }
    let file = (&*file, cache_for(&file, cache, cluster.as_ref())?);
    let node = data_dir
        .into_iter()
        .fold(node.builder()?, |builder, folder| builder.data_dir(folder))
        .start()?;
    let old = cluster.as_ref().and_then(|cluster| predecessor(cluster, &name));
    // A column's type is known only at the end of the file, so the rows wait in a temporary set.
    let facts = if let Some(cluster) = &cluster {
        pagewell_sets::internal::check_name(&name)?;
        let (rows, bar) = (read(node.temporary(), file, format, csv)?, Bar::new("Sending"));
        let (bytes, records) = (rows.description().bytes, rows.description().records);
        let show = |done: u64| {
            bar.show("Sending", (bytes as f64 * done as f64 / records as f64) as u64, Some(bytes))
        };
        let new = page_size
            .into_iter()
            .fold(spread.create(cluster, &name), |new, bytes| new.page_bytes(bytes));
        Facts::from(&new.progress(show).write(&rows)?)
    } else {
        spread.partitioning.check_alone()?;
        let new = page_size.into_iter().fold(node.create(&name), NewSet::page_bytes);
        let set = if spread.partitioning.partition_by.is_some() {
            let rows = read(node.temporary(), file, format, csv)?;
            spread.partitioning.check_against(&rows)?;
            new.copy(&rows)?
        } else {
            read(new, file, format, csv)?
        };
        Facts::from(set.description())
    };
    facts.announce("loaded", old);
    Ok(())
}
