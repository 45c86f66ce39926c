//! `pagewell sql`, which becomes the program `pagewell-sql`.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use clap::{ArgAction, Args};
use pagewell_cache::internal::flags::CacheFlags;
use pagewell_cluster::internal::invalid;
use rustix::fs::{Access, access};

use crate::Result;

const PROGRAM: &str = "pagewell-sql";

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    _rest: Vec<OsString>,
}

// The flags of that program, for the man page and the completions. A test compares the two.
#[derive(clap::Args)]
#[command(after_help = "Without a query it reads the standard input, or prompts.\n\
    It needs the program pagewell-sql, beside pagewell or in PATH: `cargo install --locked --path services/sql` builds that in Pagewell's source.\n\n\
    Example: pagewell sql --table sales=sales.csv.gz --format csv --file report.sql")]
struct Flags {
    /// Take the statements from a file, or with - from the standard input
    #[arg(short, long, value_name = "FILE")]
    file: Option<PathBuf>,
    /// A table for these statements: CSV, TSV, Parquet or Arrow, or a folder of Parquet, at a path or an s3:// URL; can be repeated
    #[arg(long, value_name = "NAME=FILE")]
    table: Vec<String>,
    /// How results are printed
    #[arg(long, default_value = "table", value_parser = ["table", "csv", "json"])]
    format: String,
    /// The same as --format json
    #[arg(long)]
    json: bool,
    /// In CSV, put ' before the cells that a spreadsheet would run or change
    #[arg(long)]
    spreadsheet_safe: bool,
    /// Say how long each statement has taken
    #[arg(long)]
    timer: bool,
    /// The budget of this process, such as 512M, 1.5G or 50% [env: PAGEWELL_MEMORY] [default: 3/4 of what is available]
    #[arg(long, value_name = "SIZE")]
    memory: Option<String>,
    /// A folder on a disk for spill files; repeat it to use several [env: PAGEWELL_SPILL_DIR]
    #[arg(long, value_name = "DIR")]
    spill_dir: Vec<PathBuf>,
    /// The folder of the sets [env: PAGEWELL_HOME] [default: ~/.local/share/pagewell]
    #[arg(long, value_name = "DIR")]
    home: Option<PathBuf>,
    /// The folder with a cluster's address and your key [env: PAGEWELL_CLUSTER]
    #[arg(long, value_name = "DIR")]
    cluster: Option<PathBuf>,
    /// Print version
    #[arg(short = 'V', long)]
    version: bool,
    #[command(flatten)]
    cache: CacheFlags,
}

/// The command as its user sees it, and not as one that only hands its arguments on.
pub fn described(command: clap::Command) -> clap::Command {
    let command = command.disable_help_flag(false).mut_args(|rest| {
        let query = rest.trailing_var_arg(false).action(ArgAction::Set).num_args(1);
        query.value_name("QUERY").help("One statement, or several with semicolons between them")
    });
    // Flags that are flattened in take the description away.
    let about = command.get_about().cloned().unwrap_or_default();
    Flags::augment_args(command).about(about)
}

/// The one beside this program, or else the first in `PATH`.
pub fn find() -> pagewell_cluster::Result<PathBuf> {
    let beside = std::env::current_exe().ok().map(|own| own.with_file_name(PROGRAM));
    let path = std::env::var_os("PATH").unwrap_or_default();
    let listed = std::env::split_paths(&path).filter(|folder| folder.is_absolute());
    let mut places = beside.into_iter().chain(listed.map(|folder| folder.join(PROGRAM)));
    places.find(|place| place.is_file() && access(place, Access::EXEC_OK).is_ok()).ok_or_else(|| {
        invalid(format_args!(
            "{PROGRAM} is not installed: run `cargo install --locked --path services/sql` in Pagewell's source"
        ))
    })
}

pub fn main(_: Arguments) -> Result<i32> {
    // As they were typed: parsing takes a `--` away.
    let (program, arguments) = (find()?, std::env::args_os().skip(2));
    let cause = Command::new(&program).args(arguments).exec();
    Err(format!("{program:?} cannot be run: {cause}").into())
}
