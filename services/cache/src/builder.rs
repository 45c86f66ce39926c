//! The settings of a cache.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use pagewell_cluster::Cluster;
use pagewell_cluster::internal::invalid;
use pagewell_pager::config::Size;
use pagewell_sets::internal::Context;
use pagewell_store::shelf::Shelf;

use crate::local::{Disk, Local};
use crate::plan::Bound;
use crate::read::LANES;
use crate::valve::Valve;
use crate::{Cache, Result, S3};

const DIR: &str = "PAGEWELL_CACHE_DIR";
const SIZE: &str = "PAGEWELL_CACHE_SIZE";
const BANDWIDTH: &str = "PAGEWELL_SOURCE_BANDWIDTH";
const SHARE: &str = "PAGEWELL_SOURCE_SHARE";
const LEAST_BANDWIDTH: u64 = 1 << 10;

/// The settings of a [`Cache`]. What is not set here comes from the variable that is named with it.
#[derive(Clone, Default)]
#[must_use]
pub struct CacheBuilder {
    dir: Option<PathBuf>,
    size: Option<String>,
    bandwidth: Option<String>,
    share: Option<String>,
    s3: Option<S3>,
    cluster: Option<Cluster>,
}

fn variable(name: &str) -> Option<std::ffi::OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

/// What was given, or else what the variable `name` says.
fn setting<T>(
    given: Option<String>,
    name: &str,
    parse: impl Fn(&str) -> Result<T>,
) -> Result<Option<T>> {
    let of_variable = |text: std::ffi::OsString| {
        parse(&text.to_string_lossy()).map_err(|cause| invalid(format_args!("{name}: {cause}")))
    };
    given.map(|text| parse(&text)).or_else(|| variable(name).map(of_variable)).transpose()
}

fn size(text: &str, what: &str) -> Result<Size> {
    text.parse().map_err(|cause| invalid(format_args!("{text:?} is no {what}: {cause}")))
}

/// A share is one of the disk that `dir` is on.
pub fn parse_size(text: &str, dir: &Path) -> Result<u64> {
    Ok(size(text, "size of a cache")?.bytes(|| Shelf::disk_bytes(dir).0))
}

/// Bytes a second. 0 is no bound.
pub fn parse_bandwidth(text: &str) -> Result<Option<u64>> {
    match size(text.strip_suffix("/s").unwrap_or(text), "rate")? {
        Size::Bytes(0) => Ok(None),
        Size::Bytes(bytes) if bytes >= LEAST_BANDWIDTH => Ok(Some(bytes)),
        _ => Err(invalid(format_args!(
            "{text:?} is no rate: give the bytes a second, from 1K on, such as 50M"
        ))),
    }
}

/// Nothing for all of the time.
pub fn parse_share(text: &str) -> Result<Option<f64>> {
    match text.parse() {
        Ok(Size::Percent(percent)) if (1.0..=100.0).contains(&percent) => {
            Ok((percent < 100.0).then_some(percent / 100.0))
        }
        _ => Err(invalid(format_args!("{text:?} is no share of the time: give 1% to 100%"))),
    }
}

fn usual_dir() -> Option<PathBuf> {
    let caches = variable("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    Some(caches.or_else(|| Some(std::env::home_dir()?.join(".cache")))?.join("pagewell"))
}

impl CacheBuilder {
    /// The folder, which processes can share (`PAGEWELL_CACHE_DIR`). The default is `~/.cache/pagewell`.
    pub fn dir(self, dir: impl Into<PathBuf>) -> Self {
        Self { dir: Some(dir.into()), ..self }
    }

    /// Its bound, such as `"20G"`, or `"10%"` of its disk (`PAGEWELL_CACHE_SIZE`).
    ///
    /// The default is what the folder was last given, or a tenth of its disk up to 32 GiB.
    pub fn size(self, size: &str) -> Self {
        Self { size: Some(size.to_owned()), ..self }
    }

    /// The most bytes a second between this cache and all sources, such as `"50M"` (`PAGEWELL_SOURCE_BANDWIDTH`).
    pub fn bandwidth(self, rate: &str) -> Self {
        Self { bandwidth: Some(rate.to_owned()), ..self }
    }

    /// The share of the time in which it uses them, such as `"30%"` (`PAGEWELL_SOURCE_SHARE`).
    pub fn share(self, share: &str) -> Self {
        Self { share: Some(share.to_owned()), ..self }
    }

    /// How buckets are reached. The default is [`S3::from_environment`].
    pub fn s3(self, s3: S3) -> Self {
        Self { s3: Some(s3), ..self }
    }

    /// Uses the caches of this cluster's workers, with its bounds, and no folder here. That takes an owner's key.
    pub fn cluster(self, cluster: Cluster) -> Self {
        Self { cluster: Some(cluster), ..self }
    }

    /// Checks the settings. The folder is made when it is first needed.
    pub fn build(self) -> Result<Cache> {
        let dir = self.dir.or_else(|| variable(DIR).map(PathBuf::from)).or_else(usual_dir);
        let dir = dir
            .ok_or_else(|| invalid(format_args!("there is no folder for the cache: set {DIR}")))?;
        let dir = std::path::absolute(&dir).cannot_be("a folder", &dir)?;
        if dir.metadata().is_ok_and(|status| !status.is_dir()) {
            return Err(invalid(format_args!("{dir:?} is no folder, so it cannot hold the cache")));
        }
        let capacity = setting(self.size, SIZE, |size| parse_size(size, &dir))?;
        let bound = Bound {
            bandwidth: setting(self.bandwidth, BANDWIDTH, parse_bandwidth)?.flatten(),
            share: setting(self.share, SHARE, parse_share)?.flatten(),
        };
        let (disk, s3) =
            (Disk::new(&dir, capacity, LANES + 1), self.s3.unwrap_or_else(S3::from_environment));
        Ok(Cache {
            local: Arc::new(Local { disk, valve: Arc::new(Valve::new(bound)), s3 }),
            cluster: self.cluster,
        })
    }
}
