//! Joins the partitions that did not fit, one by one.
//!
//! One that is still too large is split by further bits of the hash. If that does not help, as with
//! one huge key, its build side is taken in portions, and its probe side is read for each.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use super::{key_of, map_bytes, partition_of, probe_all};
use crate::description::Service;
use crate::error::{Error, Failure, Result};
use crate::hashing::{BATCH, Hasher, Pair, split_record};
use crate::link::Handle;
use crate::lock;
use crate::map::Map;
use crate::node::Node;
use crate::scan::{Page, Part, Scan};
use crate::shuffle::{Contents, Shuffle};

/// The threads' maps take at most this share of the budget between them.
const MAPS_DIVISOR: usize = 2;
/// A partition is split if it is more than this many portions.
const MOST_PORTIONS: usize = 2;
const SPLIT_BITS: u32 = 3;
const MOST_USED_BITS: u32 = 32;

/// The matches of a [join](crate::Join) in the partitions that did not fit.
#[must_use = "without these matches, the join is not whole"]
pub struct DeferredMatches {
    node: Node,
    hasher: Hasher,
    scratch: Arc<Handle>,
    tasks: Mutex<Vec<Task>>,
    threads: AtomicUsize,
    failure: Failure,
}

pub struct Side {
    handle: Arc<Handle>,
    contents: Contents,
}

pub struct Task {
    pub build: Side,
    pub probe: Side,
    pub used_bits: u32,
    pub may_split: bool,
}

impl Side {
    pub fn new(handle: &Arc<Handle>, contents: Contents) -> Self {
        Self { handle: Arc::clone(handle), contents }
    }

    fn parts(&self, is_consumed: bool) -> Vec<Part> {
        self.contents.parts.iter().map(|&part| Part { is_consumed, ..part }).collect()
    }

    fn scan(&self, is_consumed: bool) -> Scan {
        Scan::new(&self.handle, self.parts(is_consumed).into())
    }
}

impl DeferredMatches {
    pub(super) fn new(
        node: Node,
        hasher: Hasher,
        tasks: Vec<Task>,
        page_bytes: usize,
    ) -> Result<Self> {
        let scratch = node.scratch(Service::Hash, page_bytes)?;
        Ok(Self {
            node,
            hasher,
            scratch,
            tasks: Mutex::new(tasks),
            threads: 0.into(),
            failure: Failure::default(),
        })
    }

    /// Calls `visit` with the key, the build side's value and the probe side's, for each match.
    ///
    /// That uses them up: several threads can call this at once, and each match goes to one of them.
    /// A later call finds none. After an error, every call fails.
    pub fn for_each<E: From<Error>>(
        &self,
        mut visit: impl FnMut(&[u8], &[u8], &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        self.threads.fetch_add(1, Relaxed);
        let result = self.failure.work_off(&self.tasks, |task| self.run(task, &mut visit));
        self.threads.fetch_sub(1, Relaxed);
        result
    }

    fn run<E: From<Error>>(
        &self,
        task: Task,
        visit: &mut impl FnMut(&[u8], &[u8], &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let (Contents { parts, records }, page_bytes) =
            (&task.build.contents, self.scratch.page_bytes);
        if parts.is_empty() || task.probe.contents.parts.is_empty() {
            return Ok(());
        }
        let bytes = map_bytes(task.build.contents.pages(), *records, page_bytes);
        let fair_bytes = self.node.link.budget_bytes / MAPS_DIVISOR / self.threads.load(Relaxed);
        let (mut claim, mut portion_bytes) = (self.node.link.claim(), bytes.min(fair_bytes));
        while portion_bytes > page_bytes && !claim.resize(portion_bytes)? {
            portion_bytes /= 2;
        }
        if bytes > MOST_PORTIONS * portion_bytes && task.may_split && parts.len() > 1 << SPLIT_BITS
        {
            return Ok(self.failure.note(self.split(task))?);
        }
        let (scan, mut first) = (task.build.scan(true), 0);
        while first < parts.len() {
            let (mut pages, mut frames, mut records) = (Vec::new(), 0, 0);
            while let Some((index, page)) = scan.next_indexed() {
                let page = self.failure.note(page)?;
                (frames, records) =
                    (frames + parts[index].span as usize, records + page.record_count());
                pages.push(page);
                // The next page is taken to have as many records as any can.
                if portion_bytes < bytes
                    && map_bytes(frames + 1, records + page_bytes as u64 / 2, page_bytes)
                        > portion_bytes
                {
                    break;
                }
            }
            first += pages.len();
            let map = self.failure.note(Map::build(pages, &self.scratch, &self.hasher, key_of))?;
            for page in task.probe.scan(first == parts.len()) {
                self.probe(&map, &self.failure.note(page)?, visit)?;
            }
        }
        Ok(())
    }

    fn probe<E>(
        &self,
        map: &Map,
        page: &Page,
        visit: &mut impl FnMut(&[u8], &[u8], &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let (mut records, mut batch) = (page.records(), [Pair::default(); BATCH]);
        loop {
            let mut count = 0;
            for (key, value) in records.by_ref().take(BATCH).map(split_record) {
                batch[count] = Pair { hash: self.hasher.hash(key), key, value };
                map.prefetch_bucket(batch[count].hash);
                count += 1;
            }
            probe_all(batch[..count].iter().copied(), |_| map, visit)?;
            if count < BATCH {
                return Ok(());
            }
        }
    }

    fn split(&self, Task { build, probe, used_bits, .. }: Task) -> Result<()> {
        let split = |side: &Side| {
            // With one writer it pins only its open pages, which the task's claim stands for.
            let shuffle =
                Shuffle::new(Arc::clone(&side.handle), 1 << SPLIT_BITS, self.node.link.claim());
            let mut writer = shuffle.writer();
            side.scan(true).for_each_record(|record| {
                writer.push(
                    partition_of(self.hasher.hash(key_of(record)), used_bits, SPLIT_BITS),
                    record,
                )
            })?;
            drop(writer);
            shuffle.into_contents().map(|(_, contents)| contents)
        };
        let used_bits = used_bits + SPLIT_BITS;
        let task = |(built, probes): (Contents, Contents)| Task {
            may_split: used_bits < MOST_USED_BITS
                && built.parts.len() < build.contents.parts.len() / 4 * 3,
            build: Side::new(&build.handle, built),
            probe: Side::new(&probe.handle, probes),
            used_bits,
        };
        let tasks: Vec<_> = split(&build)?.into_iter().zip(split(&probe)?).map(task).collect();
        lock(&self.tasks).extend(tasks);
        Ok(())
    }
}
