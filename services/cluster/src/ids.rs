//! The numbers that name things in a cluster.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// Names a worker's disk. A worker that has lost its disk comes back as another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct WorkerId(pub u64);

/// A moment, in microseconds since 1970. The manager never gives one out twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp(pub u64);

/// Gives out stamps that are later than all it has seen, even if the time of day is set back.
#[derive(Default)]
pub struct Clock(Stamp);

/// Names what one transfer has written. It is never used for other rows, so a stale shard is never taken for a new one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ShardId {
    pub transfer: Stamp,
    pub index: u32,
}

/// Stands for some rows, in any order. One that is missing, or there twice, changes it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub rows: u64,
    pub digest: u64,
}

/// SplitMix64's step. Stored tallies depend on it.
pub fn mix(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

impl WorkerId {
    pub fn random() -> Self {
        Self((pagewell_sets::internal::random_id() as u64 >> 16).max(1))
    }
}

impl fmt::Display for WorkerId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{:012x}", self.0)
    }
}

impl Stamp {
    pub fn time(self) -> SystemTime {
        UNIX_EPOCH + Duration::from_micros(self.0)
    }
}

impl Clock {
    pub fn observe(&mut self, stamp: Stamp) {
        self.0 = self.0.max(stamp);
    }

    pub fn tick(&mut self) -> Stamp {
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        self.0 = Stamp(now.max(self.0.0 + 1));
        self.0
    }
}

impl ShardId {
    /// The one that has this name on a worker's node.
    pub fn parse(name: &str) -> Option<Self> {
        let (transfer, index) = name.split_once('-')?;
        let id = Self { transfer: Stamp(transfer.parse().ok()?), index: index.parse().ok()? };
        (id.to_string() == name).then_some(id)
    }
}

impl fmt::Display for ShardId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}-{}", self.transfer.0, self.index)
    }
}

impl Tally {
    pub fn of(rows: impl IntoIterator<Item = u64>) -> Self {
        rows.into_iter().map(Self::one).sum()
    }

    pub fn one(row: u64) -> Self {
        Self { rows: 1, digest: mix(row) }
    }
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.rows = self.rows.wrapping_add(other.rows);
        self.digest = self.digest.wrapping_add(other.digest);
    }
}

impl std::iter::Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        let mut sum = Self::default();
        parts.for_each(|part| sum += part);
        sum
    }
}
