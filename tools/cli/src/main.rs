//! The program `pagewell`: it parses, calls and prints.
//!
//! It has the C library's `main`, since Rust's would change the signals and the standard streams
//! that `pagewell run` must hand on as it got them.
#![no_main]

mod bench;
mod cache;
mod cluster;
mod doctor;
mod fs;
mod job;
mod manual;
mod options;
mod place;
mod profile;
mod report;
mod run;
mod set;
mod sql;
mod store;
mod top;

use std::error::Error;
use std::io::{self, Write};
use std::path::PathBuf;

use clap::{CommandFactory, Parser, Subcommand};
use pagewell_pager::{FAILURE_STATUS, terminal, warn};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Run a program within a memory budget. Past it, the program runs at the speed of its disk.
#[derive(Parser)]
#[command(name = "pagewell", version)]
#[command(after_help = "Example: pagewell run --memory 256M -- python3 analysis.py")]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a command within a memory budget
    Run(run::Arguments),
    /// Say what this host allows, and what would allow more
    Doctor(doctor::Arguments),
    /// Show the paged processes and their sets, live
    Top(top::Arguments),
    /// Run a command, and write a page that shows where its time goes and how much memory it needs
    Profile(profile::Arguments),
    /// Keep files as snapshots that share their equal blocks
    #[command(subcommand, after_help = "Example: pagewell store import backups monday disk.img")]
    Store(store::Command),
    /// Load tables and files into sets, and get them back
    #[command(subcommand, after_help = "Example: pagewell set load sales sales.csv.gz")]
    Set(set::Command),
    /// Run commands that make sets, which are made again if they are lost
    #[command(
        subcommand,
        after_help = "Example: pagewell job run --stdin words --stdout sorted -- sort"
    )]
    Job(job::Command),
    /// Read paths and s3:// URLs through a cache on a local disk
    #[command(subcommand, after_help = "Example: pagewell cache cat s3://logs/2026/01.log")]
    Cache(cache::Command),
    /// Run SQL over sets and files, within a memory budget
    #[command(disable_help_flag = true)]
    #[command(
        after_help = "`pagewell sql --help` has its flags, once the program pagewell-sql is installed."
    )]
    Sql(sql::Arguments),
    /// Share a folder between places, with a copy wherever a file is used
    #[command(subcommand, after_help = "Example: pagewell fs mount ~/.team ~/team")]
    Fs(fs::Command),
    /// Start, watch and stop a cluster, and make its keys
    #[command(
        subcommand,
        after_help = "Example: pagewell cluster start --cluster demo --workers 4"
    )]
    Cluster(cluster::Command),
    /// Run one manager or worker of a cluster in the foreground
    #[command(
        subcommand,
        after_help = "Example: pagewell node worker --cluster lab --data-dir /srv/worker"
    )]
    Node(cluster::node::Command),
    /// Measure workloads, each beside its baselines
    Bench(bench::Arguments),
    /// Print the completions for a shell
    #[command(after_help = "Example: pagewell completions bash")]
    Completions {
        /// The shell that is to read them
        shell: clap_complete::Shell,
    },
    #[command(hide = true)]
    ManPages { folder: PathBuf },
    #[command(hide = true)]
    BenchWorker(bench::WorkerArguments),
}

#[allow(unsafe_code)]
#[unsafe(no_mangle)]
extern "C" fn main() -> i32 {
    let (result, failure) = match Arguments::parse().command {
        Command::Run(arguments) => (run::main(arguments), FAILURE_STATUS),
        Command::Doctor(arguments) => (doctor::main(arguments), 1),
        Command::Top(arguments) => (top::main(arguments), 1),
        Command::Profile(arguments) => (profile::main(arguments), FAILURE_STATUS),
        Command::Store(command) => (store::main(command), 1),
        Command::Set(command) => (set::main(command), 1),
        Command::Job(command) => (job::main(command), 1),
        Command::Cache(command) => (cache::main(command), 1),
        Command::Sql(arguments) => (sql::main(arguments), 1),
        Command::Fs(command) => (fs::main(command), 1),
        Command::Cluster(command) => (cluster::main(command), 1),
        Command::Node(command) => (cluster::node::main(command), 1),
        Command::Bench(arguments) => (bench::main(arguments), 1),
        Command::Completions { shell } => (manual::completions(Arguments::command(), shell), 1),
        Command::ManPages { folder } => (manual::pages(Arguments::command(), &folder), 1),
        Command::BenchWorker(arguments) => (bench::work(arguments), 1),
    };
    result.and_then(|status| Ok(io::stdout().flush().map(|()| status)?)).unwrap_or_else(|error| {
        if error
            .downcast_ref::<io::Error>()
            .is_none_or(|error| error.kind() != io::ErrorKind::BrokenPipe)
        {
            warn(format_args!("{error}"));
        }
        failure
    })
}
