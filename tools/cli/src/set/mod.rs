//! `pagewell set`.

mod load;

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::time::UNIX_EPOCH;

use pagewell_observe::plain;
use pagewell_pager::config::{Readable, Setting, Settings};
use pagewell_sets::files::ExportOptions;
use pagewell_sets::{Description, Durability, ErrorKind, Kind, Listing, Node, NodeBuilder};
use serde_json::{Value, json};

use crate::{Result, report};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a set of a file. It is durable when this returns
    Load(Box<load::Arguments>),
    /// Print a table as CSV with a header, or a set of bytes as it is
    Cat {
        /// The set
        name: String,
        /// Put ' before text that a spreadsheet would run as a formula, and before digits that it would change
        #[arg(long)]
        spreadsheet_safe: bool,
        #[command(flatten)]
        node: NodeFlags,
    },
    /// Show each set and its size
    List(Report),
    /// Show a set's size, its attributes and its columns
    Describe {
        /// The set
        name: String,
        #[command(flatten)]
        report: Report,
    },
    /// Delete a set
    Remove {
        /// The set
        name: String,
        #[command(flatten)]
        node: NodeFlags,
    },
}

#[derive(clap::Args)]
pub struct NodeFlags {
    /// The folder of the sets [env: PAGEWELL_HOME] [default: ~/.local/share/pagewell]
    #[arg(long, value_name = "DIR")]
    home: Option<PathBuf>,
    /// The budget, such as 512M, 1.5G or 50% [env: PAGEWELL_MEMORY] [default: 128M]
    #[arg(long, value_name = "SIZE", allow_hyphen_values = true)]
    memory: Option<String>,
    /// A folder on a disk for spill files; repeat it to stripe over several [env: PAGEWELL_SPILL_DIR]
    #[arg(long, value_name = "DIR")]
    spill_dir: Vec<PathBuf>,
}

#[derive(clap::Args)]
pub struct Report {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    node: NodeFlags,
}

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

impl NodeFlags {
    fn builder(self) -> Result<NodeBuilder> {
        /// A command streams through its set once, so more would only be a cache that nobody reads.
        const USUAL_BUDGET: &str = "128M";
        let is_set =
            std::env::var_os(Setting::Memory.variable()).is_some_and(|value| !value.is_empty());
        let memory = self.memory.as_deref().or((!is_set).then_some(USUAL_BUDGET));
        memory
            .map(|size| Settings::default().set(Setting::Memory, size.as_ref(), "--memory"))
            .transpose()?;
        let builder =
            memory.into_iter().fold(Node::builder().override_environment(), NodeBuilder::memory);
        let builder = self.home.into_iter().fold(builder, NodeBuilder::home);
        Ok(self.spill_dir.into_iter().fold(builder, NodeBuilder::spill_dir))
    }

    fn start(self) -> Result<Node> {
        Ok(self.builder()?.start()?)
    }
}

fn kind_of(description: &Description) -> &'static str {
    if description.kind == Kind::Table { "table" } else { "bytes" }
}

/// Its rows or its records, in words.
fn amount(description: &Description) -> String {
    let unit = if description.kind == Kind::Table { "row" } else { "record" };
    format!("{} {unit}{}", description.records, if description.records == 1 { "" } else { "s" })
}

fn durability_of(description: &Description) -> &'static str {
    if description.durability == Durability::WriteBack { "write-back" } else { "write-through" }
}

fn object_of(description: &Description) -> Value {
    json!({
        "name": description.name,
        "kind": kind_of(description),
        "rows": description.records,
        "bytes": description.bytes,
        "pages": description.pages,
        "page_bytes": description.page_bytes,
        "durability": durability_of(description),
        "stripes": description.stripes,
        "time": description.time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
    })
}

fn list(Report { json, node }: Report) -> Result<i32> {
    let Listing { sets: all, faults, .. } = node.start()?.list()?;
    let row = |kind: &str, rows: &str, size: &str, name: &str| {
        format!("{kind:<6} {rows:>13} {size:>11}  {name}")
    };
    let rows = all.iter().map(|set| {
        row(
            kind_of(set),
            &set.records.to_string(),
            &Readable(set.bytes).to_string(),
            &plain(set.name.as_deref().unwrap_or_default()),
        )
    });
    let heading = (!all.is_empty()).then(|| row("kind", "rows", "size", "name"));
    let object = json!({"sets": all.iter().map(object_of).collect::<Vec<_>>()});
    report::print(json, object, heading.into_iter().chain(rows))?;
    faults
        .iter()
        .for_each(|fault| pagewell_pager::warn(format_args!("a set is left out, since {fault}")));
    Ok((!faults.is_empty()).into())
}

fn describe(name: &str, Report { json, node }: Report) -> Result<()> {
    let set = node.start()?.open(name)?;
    let description = set.description();
    let mut object = object_of(description);
    let mut lines = vec![
        format!("name        {}", plain(name)),
        format!("kind        {}", kind_of(description)),
        format!("size        {} in {}", amount(description), Readable(description.bytes)),
        format!("pages       {} of {}", description.pages, Readable(description.page_bytes)),
        format!("durability  {}", durability_of(description)),
        format!("stripes     {}", description.stripes),
    ];
    if description.kind == Kind::Table {
        let schema = set.schema()?;
        let columns =
            || schema.fields().iter().map(|field| (field.name(), field.data_type().to_string()));
        object["columns"] =
            columns().map(|(name, kind)| json!({"name": name, "type": kind})).collect();
        let width =
            columns().map(|(name, _)| plain(name).chars().count()).max().unwrap_or(0).min(40);
        lines.push(format!("columns     {}", schema.fields().len()));
        lines.extend(
            columns().map(|(name, kind)| format!("  {:<width$}  {}", plain(name), plain(&kind))),
        );
    }
    Ok(report::print(json, object, lines)?)
}

fn cat(name: &str, is_for_spreadsheet: bool, node: NodeFlags) -> Result<()> {
    let (set, out) = (node.start()?.open(name)?, io::stdout().lock());
    let options = if is_for_spreadsheet {
        ExportOptions::new().spreadsheet_safe()
    } else {
        ExportOptions::new()
    };
    let result = if out.is_terminal() {
        set.export(Terminal { out, rest: Vec::new() }, &options)
    } else {
        set.export(out, &options)
    };
    result.map_err(|error| match error.kind() {
        ErrorKind::BrokenPipe => io::Error::from(io::ErrorKind::BrokenPipe).into(),
        _ => error.into(),
    })
}

pub fn main(command: Command) -> Result<i32> {
    match command {
        Command::Load(arguments) => load::main(*arguments)?,
        Command::Cat { name, spreadsheet_safe, node } => cat(&name, spreadsheet_safe, node)?,
        Command::List(report) => return list(report),
        Command::Describe { name, report } => describe(&name, report)?,
        Command::Remove { name, node } => node.start()?.remove(&name)?,
    }
    Ok(0)
}
