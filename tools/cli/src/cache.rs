//! `pagewell cache`.

use std::ffi::OsString;
use std::io::{BufRead, Write};

use pagewell_cache::internal::flags::CacheFlags;
use pagewell_cache::{Cache, Status};
use pagewell_cluster::Cluster;
use pagewell_observe::plain;
use pagewell_pager::config::Readable;
use pagewell_pager::warn;
use serde_json::json;

use crate::place::ClusterFlag;
use crate::report::{self, Bar, Counted, count};
use crate::{Result, terminal};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a file, or all files of a folder in the order of their names
    #[command(after_help = "Example: pagewell cache cat s3://logs/2026/01.log")]
    Cat(Sources),
    /// Fetch what the cache lacks of one
    #[command(after_help = "Example: pagewell cache warm /mnt/filer/logs/ --source-bandwidth 50M")]
    Warm {
        #[command(flatten)]
        sources: Sources,
        /// Print one JSON object
        #[arg(long, help_heading = None::<&str>)]
        json: bool,
    },
    /// Show what the cache holds
    #[command(after_help = "Example: pagewell cache status --json")]
    Status(Report),
    /// Remove its blocks, but for those that a job or a read has yet to get to
    #[command(after_help = "Example: pagewell cache clear --cache-dir /scratch/cache")]
    Clear(Report),
}

#[derive(clap::Args)]
pub struct Sources {
    /// A path or an s3:// URL. That of a folder ends with /
    #[arg(value_name = "SOURCE", required = true)]
    sources: Vec<OsString>,
    #[command(flatten)]
    place: Place,
}

#[derive(clap::Args)]
pub struct Report {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    place: Place,
}

#[derive(clap::Args)]
struct Place {
    #[command(flatten)]
    cluster: ClusterFlag,
    #[command(flatten)]
    cache: CacheFlags,
}

pub const NOT_ON_CLUSTER: &str = "a cluster's workers have their own caches: give their size and their bounds to `pagewell cluster start` or `pagewell node`";

impl Place {
    /// A flag wins over the environment, so one for this host's cache asks for that.
    fn cache(self) -> Result<Cache> {
        if self.cluster.cluster.is_some() && self.cache.is_given() {
            return Err(NOT_ON_CLUSTER.into());
        }
        let cluster = self
            .cluster
            .path()
            .filter(|_| !self.cache.is_given())
            .map(Cluster::connect)
            .transpose()?;
        Ok(self.cache.build(cluster)?)
    }
}

fn cat(Sources { sources, place }: Sources) -> Result<()> {
    let (cache, mut out) = (place.cache()?, terminal::output()?);
    for source in sources {
        let mut reader = cache.open(source)?;
        let mut out = Counted::output(&mut out, Some(reader.total_bytes()));
        while let piece @ [_, ..] = reader.fill_buf()? {
            let length = out.write_all(piece).map(|()| piece.len())?;
            reader.consume(length);
        }
    }
    Ok(())
}

fn warm(Sources { sources, place }: Sources, json: bool) -> Result<i32> {
    let (cache, mut status, mut reports) = (place.cache()?, 0, Vec::new());
    for source in sources {
        let (bar, mut total) = (Bar::new("Fetching"), 0);
        let left = cache.warm(&source, |done, all| {
            total = all;
            bar.show("Fetching", done, Some(all));
        })?;
        drop(bar);
        reports.push(json!({"source": source.to_string_lossy(), "bytes": total, "cached_bytes": total - left}));
        match left {
            0 if json => {}
            0 => warn(format_args!("{source:?} is in the cache: {}", Readable(total))),
            _ => {
                warn(format_args!(
                    "the cache has taken {} of the {} of {source:?}: give it a larger size, or free its disk",
                    Readable(total - left),
                    Readable(total)
                ));
                status = 1;
            }
        }
    }
    report::print(json, json!({"sources": reports}), [])?;
    Ok(status)
}

fn show(caches: &[Status], json: bool) -> Result<()> {
    let sum = |field: fn(&Status) -> u64| caches.iter().map(field).sum::<u64>();
    let one = |cache: &Status| json!({"worker": cache.worker, "dir": cache.dir, "capacity_bytes": cache.capacity_bytes, "bytes": cache.bytes, "blocks": cache.blocks, "files": cache.files});
    let object = json!({
        "capacity_bytes": sum(|cache| cache.capacity_bytes), "bytes": sum(|cache| cache.bytes), "blocks": sum(|cache| cache.blocks),
        "caches": Vec::from_iter(caches.iter().map(one)),
    });
    let line = |cache: &Status| {
        let worker = cache
            .worker
            .as_ref()
            .map(|worker| format!("worker {}: ", plain(worker)))
            .unwrap_or_default();
        let (blocks, files) = (count(cache.blocks, "block"), count(cache.files, "file"));
        format!(
            "{worker}{} of {} in {blocks} of {files}, in {}",
            Readable(cache.bytes),
            Readable(cache.capacity_bytes),
            plain(&cache.dir)
        )
    };
    Ok(report::print(json, object, caches.iter().map(line))?)
}

pub fn main(command: Command) -> Result<i32> {
    match command {
        Command::Cat(sources) => cat(sources)?,
        Command::Warm { sources, json } => return warm(sources, json),
        Command::Status(Report { json, place }) => show(&place.cache()?.status()?, json)?,
        Command::Clear(Report { json, place }) => {
            let left = place.cache()?.clear()?;
            if left.iter().any(|cache| cache.blocks > 0) {
                warn(format_args!(
                    "some blocks stay, since a job or a read has yet to get to them"
                ));
            }
            show(&left, json)?;
        }
    }
    Ok(0)
}
