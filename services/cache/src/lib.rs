//! A cache on local disks before a filer or a bucket, and the schedulers of jobs that read through it.
//!
//! A source is a path or an `s3://` URL: one file, or all below a folder. Each read and each job first finds out
//! which version the source has, and gets only bytes of that.
//!
//! ```
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! use pagewell_cache::Cache;
//! use pagewell_cache::lineage::{Job, Jobs, sets};
//!
//! # let folder = tempfile::tempdir()?;
//! # let (dir, source) = (folder.path().join("cache"), format!("{}/words", folder.path().display()));
//! # std::fs::write(&source, "pear\nfig\n")?;
//! let cache = Cache::builder().dir(dir).size("1G").build()?;
//! assert_eq!(std::io::read_to_string(cache.open(&source)?)?, "pear\nfig\n");
//! assert_eq!(cache.status()?[0].blocks, 1);
//!
//! let jobs = Jobs::embedded(sets::Node::builder().memory("64M").home(folder.path()))?;
//! let sorted = format!("{source}.sorted");
//! let job = Job::new("sort").stdin(&source).stdout("sorted");
//! cache.job(job).source(&source).write_back("sorted", &sorted).run(&jobs)?;
//! assert_eq!(std::fs::read_to_string(sorted)?, "fig\npear\n");
//! # Ok(()) }
//! ```
#![forbid(unsafe_code)]

mod builder;
mod cache;
mod cluster;
#[cfg(feature = "internal-flags")]
mod flags;
mod job;
mod local;
mod objects;
mod plan;
mod read;
mod source;
mod threads;
mod valve;

pub use builder::CacheBuilder;
pub use cache::{Cache, Status};
pub use job::CachedJob;
pub use object_store;
pub use objects::CachedStore;
pub use pagewell_lineage as lineage;
pub use pagewell_sets::{Error, ErrorKind, Result};
pub use read::Reader;
pub use source::S3;

/// What the program `pagewell` needs. It is no part of the public API, and changes without notice.
#[doc(hidden)]
pub mod internal {
    pub use crate::cache::load;
    pub use crate::cluster::{DepotSettings, PlannerSettings};
    pub use crate::plan::{Bound, simulation};
    pub use crate::source::{is_remote, is_url};

    #[cfg(feature = "internal-flags")]
    pub mod flags {
        pub use crate::flags::*;
    }
}
