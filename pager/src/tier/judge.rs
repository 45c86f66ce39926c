//! Whether compression pays. It does no I/O and reads no clock.
//!
//! A hit saves a read less an unpacking. Its copy has pushed out a share of a page, which would
//! have needed no fault at all. And every page that is packed costs time, hit or not.

use std::time::Duration;

use pagewell_store::PAGE_BYTES;

use crate::config::Compression;
use crate::policy::SOFT_FAULT_NANOSECONDS;

/// While it is off, one page in this many is packed to see how it would go.
const SAMPLING_PAGES: u32 = 64;
/// Averages forget their past over this many pages, and count for nothing before.
const MEMORY_PAGES: u32 = 32;
/// A full tier is judged after this many small loads.
const TRIAL_LOADS: u32 = 4096;
/// After a failed trial it rests for twice as many loads as the last time, up to this.
const MOST_RESTING_LOADS: u32 = 256 * TRIAL_LOADS;
/// It goes off when streams have read this many pages since its last hit.
const MOST_STREAMED_PAGES: usize = 16_384;

#[derive(Default)]
struct Trial {
    loads: u32,
    hits: u32,
    packed: u32,
}

#[derive(Default)]
pub struct Judge {
    setting: Compression,
    is_on: bool,
    /// Copies are making way for new ones, so the hits are as many as they will be.
    pub is_full: bool,
    offered: u32,
    samples: u32,
    /// What a copy takes of a page.
    share: f64,
    packing_nanoseconds: f64,
    unpacking_nanoseconds: Option<f64>,
    trial: Trial,
    streamed_pages: usize,
    last_rest: u32,
    resting_loads: u32,
}

impl Judge {
    pub fn new(setting: Compression) -> Self {
        Self { setting, is_on: setting == Compression::On, ..Self::default() }
    }

    pub fn is_on(&self) -> bool {
        self.is_on
    }

    pub fn wants_page(&mut self) -> bool {
        self.offered = self.offered.wrapping_add(1);
        self.is_on
            || self.setting == Compression::Auto && self.offered.is_multiple_of(SAMPLING_PAGES)
    }

    pub fn record_packing(&mut self, bytes: usize, time: Duration) {
        self.samples = (self.samples + 1).min(MEMORY_PAGES);
        let time = time.as_nanos() as f64;
        // One stall must not decide.
        let time = if self.samples > 1 { time.min(4.0 * self.packing_nanoseconds) } else { time };
        self.share += (bytes as f64 / PAGE_BYTES as f64 - self.share) / f64::from(self.samples);
        self.packing_nanoseconds += (time - self.packing_nanoseconds) / f64::from(self.samples);
        self.trial.packed = self.trial.packed.saturating_add(1);
    }

    pub fn record_unpacking(&mut self, time: Duration) {
        let time = time.as_nanos() as f64;
        let average = self.unpacking_nanoseconds.get_or_insert(time);
        *average += (time.min(4.0 * *average) - *average) / f64::from(MEMORY_PAGES);
    }

    /// Takes in a load that is too large for the tier, whose memory might have spared it.
    pub fn record_stream(&mut self, pages: usize) {
        self.streamed_pages += pages;
        if self.setting == Compression::Auto && self.streamed_pages >= MOST_STREAMED_PAGES {
            (self.is_on, self.streamed_pages) = (false, 0);
        }
    }

    /// Takes in a small load of stored pages, on a disk that takes `read_nanoseconds` for one.
    pub fn record_load(&mut self, is_hit: bool, read_nanoseconds: f64) {
        if self.setting != Compression::Auto {
            return;
        }
        let unpacking = self.unpacking_nanoseconds.unwrap_or(self.packing_nanoseconds / 3.0);
        let saving =
            read_nanoseconds - unpacking - self.share * (SOFT_FAULT_NANOSECONDS + read_nanoseconds);
        self.resting_loads = self.resting_loads.saturating_sub(1);
        if is_hit {
            self.streamed_pages = 0;
        }
        self.trial.loads += 1;
        self.trial.hits += u32::from(is_hit);
        if !self.is_on {
            self.is_on = self.resting_loads == 0
                && self.samples == MEMORY_PAGES
                && saving > self.packing_nanoseconds;
            (self.trial, self.is_full) = Default::default();
        } else if self.trial.loads >= TRIAL_LOADS {
            let Trial { hits, packed, .. } = std::mem::take(&mut self.trial);
            let has_lost = f64::from(hits) * saving < f64::from(packed) * self.packing_nanoseconds;
            if saving < 0.0 || self.is_full && has_lost {
                self.last_rest = (2 * self.last_rest).clamp(4 * TRIAL_LOADS, MOST_RESTING_LOADS);
                (self.is_on, self.resting_loads) = (false, self.last_rest);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of the time that it is on, if one load in `period` is a hit.
    fn time_on(copy_bytes: usize, read_microseconds: f64, period: u32) -> f64 {
        let mut judge = Judge::new(Compression::Auto);
        let is_on = |&load: &u32| {
            let is_hit = judge.is_on() && load % period == 0;
            if !is_hit && judge.wants_page() {
                judge.record_packing(copy_bytes, Duration::from_micros(20));
            }
            judge.is_full = true;
            judge.record_load(is_hit, read_microseconds * 1e3);
            judge.is_on()
        };
        (0..1_000_000).filter(is_on).count() as f64 / 1e6
    }

    #[test]
    fn it_gives_way_to_streams_once_its_hits_have_ended() {
        let mut judge = Judge { is_on: true, ..Judge::new(Compression::Auto) };
        for _ in 0..1000 {
            judge.record_stream(128);
            judge.record_load(true, 2e5);
        }
        assert!(judge.is_on());
        (0..128).for_each(|_| judge.record_stream(128));
        assert!(!judge.is_on());
    }

    #[test]
    fn it_is_on_only_where_it_saves_time() {
        assert!(time_on(PAGE_BYTES / 4, 200.0, 2) > 0.99);
        assert_eq!(time_on(PAGE_BYTES, 200.0, 2), 0.0, "the data does not shrink");
        assert_eq!(time_on(PAGE_BYTES / 4, 25.0, 2), 0.0, "the disk is faster");
        assert!(time_on(PAGE_BYTES / 4, 200.0, 100) < 0.05, "the heap is far larger than the tier");
    }
}
