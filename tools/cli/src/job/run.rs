//! `pagewell job run`.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::ArgGroup;
use pagewell_cache::CachedJob;
use pagewell_cache::internal::flags::CacheFlags;
use pagewell_cache::internal::is_url;
use pagewell_lineage::internal::{cluster_of, pass_on};
use pagewell_lineage::{ErrorKind, Job, Jobs, RunError};
use pagewell_pager::config::Size;
use pagewell_pager::warn;
use pagewell_sets::Kind;
use pagewell_sets::internal::missing;

use crate::Result;
use crate::cache::NOT_ON_CLUSTER;
use crate::place::NodeFlags;
use crate::report::Bar;

#[derive(clap::Args)]
#[command(group(ArgGroup::new("outputs").args(["out", "table", "stdout"]).required(true).multiple(true)))]
#[command(mut_arg("memory", |memory| memory.help("Without a cluster, the budget of the pool with its sets. It does not bound the command [env: PAGEWELL_MEMORY] [default: 128M]")))]
pub struct Arguments {
    /// A set that it reads, or else a path or an s3:// URL; {in:NAME} in an argument becomes the path of a file with it. Can be repeated
    #[arg(long = "in", value_name = "NAME", num_args = 1..)]
    inputs: Vec<String>,
    /// A set that it makes; {out:NAME} becomes the path of the file to write. Can be repeated
    #[arg(long, value_name = "NAME", num_args = 1..)]
    out: Vec<String>,
    /// The same for a table, whose file is CSV, Parquet or Arrow
    #[arg(long, value_name = "NAME")]
    table: Vec<String>,
    /// A set, a path or an s3:// URL that it reads as its standard input
    #[arg(long, value_name = "NAME")]
    stdin: Option<String>,
    /// A set that is made of its standard output
    #[arg(long, value_name = "NAME")]
    stdout: Option<String>,
    /// Run it for each partition of its inputs, where that is
    #[arg(long)]
    narrow: bool,
    /// With --narrow, cut the files of a path or a URL at the ends of lines into pieces of about this size
    #[arg(long, value_name = "SIZE", requires = "narrow", value_parser = bytes)]
    split: Option<u64>,
    /// The bytes a second that one run reads of those, which are fetched at that rate [default: measured]
    #[arg(long, value_name = "SIZE", value_parser = bytes)]
    io_rate: Option<u64>,
    /// Afterwards, write this output to a path or an s3:// URL too. Can be repeated
    #[arg(long, value_names = ["NAME", "DESTINATION"], num_args = 2)]
    write_back: Vec<OsString>,
    /// Run it so many times, each for the partition that PAGEWELL_PARTITION has [default: 1, or as the inputs of a narrow job]
    #[arg(long, value_name = "N")]
    partitions: Option<u32>,
    /// A variable for it, which is stored with the job. It gets no other but PATH, HOME, TZ and the locale
    #[arg(long, value_name = "NAME[=VALUE]")]
    env: Vec<OsString>,
    /// A file below the current folder that is stored with the job, as are those that its arguments name
    #[arg(long, value_name = "PATH")]
    file: Vec<PathBuf>,
    #[command(flatten)]
    node: NodeFlags,
    /// Never checkpoint its outputs
    #[arg(long, help_heading = "On a cluster")]
    temporary: bool,
    /// Checkpoint them before it returns, as a job that is not deterministic needs
    #[arg(long, conflicts_with_all = ["temporary", "recover_ahead"], help_heading = "On a cluster")]
    durable: bool,
    /// Make what is lost of them again at once, and not only when it is read
    #[arg(long, help_heading = "On a cluster")]
    recover_ahead: bool,
    /// A free slot goes to the highest
    #[arg(
        long,
        value_name = "N",
        default_value = "0",
        allow_negative_numbers = true,
        help_heading = "On a cluster"
    )]
    priority: i32,
    /// The program and its arguments. No shell sees them
    #[arg(last = true, required = true, value_name = "COMMAND")]
    command: Vec<OsString>,
    #[command(flatten)]
    cache: CacheFlags,
}

fn bytes(text: &str) -> std::result::Result<u64, String> {
    match text.parse::<Size>().map_err(|error| error.to_string())? {
        Size::Bytes(bytes @ 1..) => Ok(bytes),
        _ => Err("give a size above 0, such as 64M".to_owned()),
    }
}

fn variable(text: &OsStr) -> Result<(&OsStr, OsString)> {
    let bytes = text.as_bytes();
    Ok(match bytes.iter().position(|&byte| byte == b'=') {
        Some(at) => {
            (OsStr::from_bytes(&bytes[..at]), OsStr::from_bytes(&bytes[at + 1..]).to_owned())
        }
        None => (
            text,
            std::env::var_os(text)
                .ok_or(format!("the variable {text:?} is not set: give --env NAME=VALUE"))?,
        ),
    })
}

impl Arguments {
    fn job(&self) -> Result<Job> {
        let mut job = Job::new(&self.command[0]).args(&self.command[1..]).priority(self.priority);
        type Add = fn(Job, &str) -> Job;
        let sets: [(&[String], Add); 5] = [
            (&self.inputs, Job::input),
            (self.stdin.as_slice(), Job::stdin),
            (&self.out, Job::output),
            (&self.table, Job::table),
            (self.stdout.as_slice(), Job::stdout),
        ];
        for (names, add) in sets {
            job = names.iter().fold(job, |job, name| add(job, name));
        }
        for text in &self.env {
            let (name, value) = variable(text)?;
            job = job.env(name, value);
        }
        job = self
            .partitions
            .into_iter()
            .fold(self.file.iter().fold(job, Job::file), Job::partitions);
        type Switch = fn(Job) -> Job;
        let switches: [(bool, Switch); 4] = [
            (self.narrow, Job::narrow),
            (self.temporary, Job::temporary),
            (self.durable, Job::durable),
            (self.recover_ahead, Job::recover_ahead),
        ];
        Ok(switches
            .into_iter()
            .filter(|(is_on, _)| *is_on)
            .fold(job, |job, (_, switch)| switch(job)))
    }
}

fn warn_of_cut_lines(jobs: &Jobs, name: &str) {
    let Ok(set) = jobs.open(name) else { return };
    let set = set.description();
    if set.job.is_none() && set.kind == Kind::Bytes && set.partitions > 1 && set.records > 1 {
        warn(format_args!(
            "{name:?} was loaded as bytes, so a partition of it may end within a line: for lines, load it as a table"
        ));
    }
}

/// A set with that name goes first.
fn is_source(jobs: &Jobs, name: &str) -> bool {
    (is_url(name.as_ref()) || Path::new(name).exists())
        && jobs.open(name).is_err_and(|error| error.kind() == ErrorKind::Missing)
}

pub fn main(arguments: Arguments) -> Result<i32> {
    let job = arguments.job()?;
    let Arguments {
        node,
        inputs,
        stdin,
        out,
        table,
        stdout,
        narrow,
        split,
        io_rate,
        write_back,
        cache,
        ..
    } = arguments;
    let jobs = node.jobs()?;
    if cluster_of(&jobs).is_some() && cache.is_given() {
        return Err(NOT_ON_CLUSTER.into());
    }
    let (sources, sets): (Vec<_>, Vec<_>) =
        inputs.iter().chain(&stdin).partition(|name| is_source(&jobs, name));
    sets.iter().filter(|_| narrow).for_each(|name| warn_of_cut_lines(&jobs, name));
    for name in out
        .iter()
        .chain(&table)
        .chain(&stdout)
        .filter(|name| is_url(name.as_ref()) && write_back.is_empty())
    {
        warn(format_args!(
            "{name:?} will be the name of a set: to write an object, give --write-back NAME URL"
        ));
    }
    // Once the job says anything, the terminal is its own.
    let mut bar = Some(Bar::new("Running"));
    let listener = move |stream, bytes: &[u8]| {
        drop(bar.take());
        pass_on(stream, bytes)
    };
    let ran = if sources.is_empty() && write_back.is_empty() && split.is_none() {
        jobs.run_with(&job, listener)
    } else {
        let mut job =
            sources.into_iter().fold(cache.build(None)?.job(job), |job, source| job.source(source));
        job = io_rate
            .into_iter()
            .fold(split.into_iter().fold(job, CachedJob::split), CachedJob::io_rate);
        write_back
            .chunks(2)
            .fold(job, |job, pair| job.write_back(&pair[0].to_string_lossy(), &pair[1]))
            .run_with(&jobs, listener)
    };
    match ran {
        Ok(()) => Ok(0),
        Err(error @ (RunError::Failed(status) | RunError::Program(status, _))) => {
            warn(format_args!("{error}"));
            Ok(status)
        }
        Err(RunError::Other(error)) if error.kind() == ErrorKind::BrokenPipe => {
            Err(io::Error::from(io::ErrorKind::BrokenPipe).into())
        }
        Err(RunError::Other(error))
            if sets.iter().any(|name| error.to_string() == missing(name).to_string()) =>
        {
            Err(format!("{error}, and no file has that path").into())
        }
        Err(error) => Err(error.into()),
    }
}
