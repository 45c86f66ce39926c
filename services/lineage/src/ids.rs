//! What names jobs, their outputs and the files that they need. None of it is ever used for anything else.

use std::fmt;

use pagewell_cluster::internal::Stamp;
use serde::{Deserialize, Serialize};

/// A job's is later than those of all its ancestors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct JobId(pub Stamp);

/// An output.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SetId {
    pub job: JobId,
    pub output: usize,
}

/// One run of a job's command. It makes this partition of each output.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TaskId {
    pub job: JobId,
    pub partition: u32,
}

/// Stands for what a part holds, wherever its pages and batches end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Digest(pub u128);

/// A partition of an output. With its digest in it, what another attempt has made is never taken for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PartKey {
    pub set: SetId,
    pub partition: u32,
    pub digest: Digest,
}

/// The SHA-256 of a program, or of a file that goes with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ContentId(pub [u8; 32]);

impl fmt::Display for JobId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{:x}", self.0.0)
    }
}

impl fmt::Display for SetId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}.{}", self.job, self.output)
    }
}

impl fmt::Display for TaskId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}.{}", self.job, self.partition)
    }
}

impl fmt::Display for PartKey {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}.{}.{:032x}", self.set, self.partition, self.digest.0)
    }
}

impl fmt::Display for ContentId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(formatter, "{byte:02x}"))
    }
}

impl JobId {
    fn parse(text: &str) -> Option<Self> {
        u64::from_str_radix(text, 16).ok().map(Stamp).map(Self)
    }
}

impl TaskId {
    pub fn parse(text: &str) -> Option<Self> {
        let (job, partition) = text.split_once('.')?;
        Some(Self { job: JobId::parse(job)?, partition: partition.parse().ok()? })
    }
}

impl PartKey {
    /// The one that has this name in a store.
    pub fn parse(name: &str) -> Option<Self> {
        let [job, output, partition, digest] = Vec::from_iter(name.split('.'))[..] else {
            return None;
        };
        let key = Self {
            set: SetId { job: JobId::parse(job)?, output: output.parse().ok()? },
            partition: partition.parse().ok()?,
            digest: Digest(u128::from_str_radix(digest, 16).ok()?),
        };
        (key.to_string() == name).then_some(key)
    }
}

impl ContentId {
    pub fn parse(name: &str) -> Option<Self> {
        let byte = |index: usize| u8::from_str_radix(name.get(2 * index..2 * index + 2)?, 16).ok();
        let id = Self((0..32).map(byte).collect::<Option<Vec<_>>>()?.try_into().ok()?);
        (id.to_string() == name).then_some(id)
    }
}
