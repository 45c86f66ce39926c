//! The command line.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::error::ErrorKind;
use clap::{CommandFactory, Parser};
use pagewell_cache::internal::flags::CacheFlags;
use pagewell_cluster::internal::invalid;
use pagewell_pager::config::{Readable, Setting, Settings};
use pagewell_sets::internal::Context;

use crate::error::Failure;
use crate::print::Format;

const MOST_SCRIPT_BYTES: u64 = 16 << 20;

/// Run SQL over sets and files, within a memory budget. Without a query it reads the standard input, or prompts.
#[derive(Parser)]
#[command(name = "pagewell-sql", bin_name = "pagewell sql", version)]
#[command(
    after_help = "Example: pagewell sql --table sales=sales.csv.gz --format csv --file report.sql"
)]
pub struct Arguments {
    /// One statement, or several with semicolons between them
    #[arg(allow_hyphen_values = true, value_parser = query)]
    query: Option<String>,
    /// Take them from a file, or with - from the standard input
    #[arg(short, long, value_name = "FILE", conflicts_with = "query")]
    file: Option<PathBuf>,
    /// A table for these statements: CSV, TSV, Parquet or Arrow, or a folder of Parquet, at a path or an s3:// URL; can be repeated
    #[arg(long, value_name = "NAME=FILE", value_parser = OsStringValueParser::new().try_map(table))]
    pub table: Vec<(String, PathBuf)>,
    /// How results are printed
    #[arg(long, value_name = "FORMAT", default_value = "table")]
    #[arg(default_value_if("json", "true", "json"))]
    pub format: Format,
    /// The same as --format json
    #[arg(long, conflicts_with = "format")]
    json: bool,
    /// In CSV, put ' before the cells that a spreadsheet would run or change
    #[arg(long)]
    pub spreadsheet_safe: bool,
    /// Say how long each statement has taken
    #[arg(long)]
    pub timer: bool,
    /// The budget of this process, such as 512M, 1.5G or 50% [env: PAGEWELL_MEMORY] [default: 3/4 of what is available]
    #[arg(long, value_name = "SIZE", allow_hyphen_values = true)]
    memory: Option<String>,
    /// A folder on a disk for spill files; repeat it to use several [env: PAGEWELL_SPILL_DIR]
    #[arg(long, value_name = "DIR")]
    spill_dir: Vec<PathBuf>,
    /// The folder of the sets [env: PAGEWELL_HOME] [default: ~/.local/share/pagewell]
    #[arg(long, value_name = "DIR", conflicts_with = "cluster")]
    pub home: Option<PathBuf>,
    /// The folder with a cluster's address and your key [env: PAGEWELL_CLUSTER]
    #[arg(long, value_name = "DIR")]
    cluster: Option<PathBuf>,
    /// It runs as the job of a CREATE TABLE.
    #[arg(long, hide = true)]
    pub task: bool,
    #[command(flatten)]
    pub cache: CacheFlags,
}

/// It can start with a comment.
fn query(text: &str) -> Result<String, &'static str> {
    let is_flag = text.starts_with('-') && !text.contains('\n');
    if is_flag { Err("there is no such flag") } else { Ok(text.to_owned()) }
}

fn table(text: OsString) -> Result<(String, PathBuf), &'static str> {
    let mut halves = text.as_bytes().splitn(2, |&byte| byte == b'=');
    match (halves.next().map(str::from_utf8), halves.next()) {
        (Some(Ok(name)), Some(file @ [_, ..])) if !name.is_empty() => {
            Ok((name.to_owned(), OsStr::from_bytes(file).into()))
        }
        _ => Err("give a name and a file, such as orders=orders.csv"),
    }
}

fn read(input: impl Read, title: &Path) -> Result<String, Failure> {
    let mut bytes = Vec::new();
    input.take(MOST_SCRIPT_BYTES + 1).read_to_end(&mut bytes).cannot_be("read", title)?;
    if bytes.len() as u64 > MOST_SCRIPT_BYTES {
        let most = Readable(MOST_SCRIPT_BYTES);
        return Err(invalid(format_args!("{title:?} has more than {most} of SQL")).into());
    }
    let text = String::from_utf8(bytes)
        .map_err(|_| invalid(format_args!("{title:?} is not in UTF-8: save it as that")))?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

impl Arguments {
    /// An unknown flag passes for a query at first, and the error would be of the word after it.
    fn parse_or_exit() -> Self {
        Self::try_parse().unwrap_or_else(|error| {
            let strict = Self::command().mut_arg("query", |query| query.allow_hyphen_values(false));
            let is_unknown = error.kind() == ErrorKind::UnknownArgument;
            strict.try_get_matches().err().filter(|_| is_unknown).unwrap_or(error).exit()
        })
    }

    /// The heap has its settings before `main`, so the program starts again if the flags give others.
    pub fn take() -> Result<Self, Failure> {
        let (arguments, mut settings) = (Self::parse_or_exit(), Settings::default());
        settings.set_from_environment(Setting::SpillDir).map_err(invalid)?;
        let mut variables = Vec::<(_, OsString)>::new();
        if let Some(size) = &arguments.memory {
            settings.set(Setting::Memory, size.as_ref(), "--memory").map_err(invalid)?;
            variables.push((Setting::Memory.variable(), size.into()));
        }
        if !arguments.spill_dir.is_empty() {
            let list = std::env::join_paths(&arguments.spill_dir)
                .map_err(|_| invalid("the path of a --spill-dir cannot have a colon"))?;
            settings.spill_dirs.clone_from(&arguments.spill_dir);
            variables.push((Setting::SpillDir.variable(), list));
        }
        if variables.iter().all(|(name, value)| std::env::var_os(name).as_ref() == Some(value)) {
            return Ok(arguments);
        }
        settings.resolve().and_then(|config| config.check_folders()).map_err(invalid)?;
        let program = std::env::current_exe()?;
        Err(Command::new(program).args(std::env::args_os().skip(1)).envs(variables).exec().into())
    }

    /// A flag wins over the environment, so `--home` asks for the embedded node.
    pub fn cluster(&self) -> Option<PathBuf> {
        let variable = || std::env::var_os("PAGEWELL_CLUSTER").filter(|value| !value.is_empty());
        self.cluster
            .clone()
            .or_else(|| variable().map(PathBuf::from))
            .filter(|_| self.home.is_none())
    }

    /// Nothing if the statements are to be typed.
    pub fn script(&self) -> Result<Option<String>, Failure> {
        match (&self.query, self.file.as_deref()) {
            (Some(query), _) => Ok(Some(query.clone())),
            (None, None) if io::stdin().is_terminal() => Ok(None),
            (None, Some(path)) if path != "-" => {
                read(File::open(path).cannot_be("read", path)?, path).map(Some)
            }
            (None, _) => read(io::stdin(), "-".as_ref()).map(Some),
        }
    }
}
