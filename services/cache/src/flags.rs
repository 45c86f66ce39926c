//! The settings of a cache on the command line, which the programs `pagewell` and `pagewell-sql` share.

use std::path::PathBuf;

use pagewell_cluster::Cluster;

use crate::builder::{parse_bandwidth, parse_share, parse_size};
use crate::plan::Bound;
use crate::{Cache, CacheBuilder, Result};

/// The flags, as they were given.
#[derive(Clone, clap::Args)]
#[command(next_help_heading = "The cache on this host", about = None)]
pub struct CacheFlags {
    /// Its folder, which processes can share [env: PAGEWELL_CACHE_DIR] [default: ~/.cache/pagewell]
    #[arg(long, value_name = "DIR")]
    cache_dir: Option<PathBuf>,
    /// Its bound, such as 20G, or 10% of its disk [env: PAGEWELL_CACHE_SIZE] [default: as the last time, or 10% up to 32G]
    #[arg(long, value_name = "SIZE", value_parser = size, allow_hyphen_values = true)]
    cache_size: Option<String>,
    /// The most bytes a second that this command moves from or to sources, such as 50M [env: PAGEWELL_SOURCE_BANDWIDTH]
    #[arg(long, value_name = "SIZE", value_parser = bandwidth)]
    source_bandwidth: Option<String>,
    /// The share of the time in which it uses them, such as 30%. Others have the rest [env: PAGEWELL_SOURCE_SHARE]
    #[arg(long, value_name = "SHARE", value_parser = share)]
    source_share: Option<String>,
}

/// Checks a flag, and keeps its text.
pub fn size(text: &str) -> Result<String> {
    parse_size(text, "/".as_ref()).map(|_| text.to_owned())
}

/// As [`size`].
pub fn bandwidth(text: &str) -> Result<String> {
    parse_bandwidth(text).map(|_| text.to_owned())
}

/// As [`size`].
pub fn share(text: &str) -> Result<String> {
    parse_share(text).map(|_| text.to_owned())
}

/// What the two flags of a source say together.
pub fn bound(bandwidth: Option<&str>, share: Option<&str>) -> Result<Bound> {
    Ok(Bound {
        bandwidth: bandwidth.map_or(Ok(None), parse_bandwidth)?,
        share: share.map_or(Ok(None), parse_share)?,
    })
}

impl CacheFlags {
    /// For a command that only writes to a source.
    pub fn bounded(source_bandwidth: Option<String>, source_share: Option<String>) -> Self {
        Self { cache_dir: None, cache_size: None, source_bandwidth, source_share }
    }

    /// Whether any of them is on the command line.
    pub fn is_given(&self) -> bool {
        self.cache_dir.is_some()
            || [&self.cache_size, &self.source_bandwidth, &self.source_share]
                .iter()
                .any(|flag| flag.is_some())
    }

    /// Whether `--cache-size` is 0.
    pub fn is_off(&self) -> bool {
        self.cache_size
            .as_deref()
            .is_some_and(|size| matches!(parse_size(size, "/".as_ref()), Ok(0)))
    }

    /// The environment has a say in what the flags leave open.
    pub fn build(self, cluster: Option<Cluster>) -> Result<Cache> {
        let mut builder = self.cache_dir.into_iter().fold(Cache::builder(), CacheBuilder::dir);
        builder = self.cache_size.as_deref().into_iter().fold(builder, CacheBuilder::size);
        builder =
            self.source_bandwidth.as_deref().into_iter().fold(builder, CacheBuilder::bandwidth);
        builder = self.source_share.as_deref().into_iter().fold(builder, CacheBuilder::share);
        cluster.into_iter().fold(builder, CacheBuilder::cluster).build()
    }
}
