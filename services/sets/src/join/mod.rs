//! A hash join. The partitions of the build side that fit are probed at once, and the others afterwards.

mod deferred;

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread;

use pagewell_pager::PAGE_BYTES;

use crate::description::Service;
use crate::error::{Error, Failure, Result};
use crate::hashing::{Hasher, Pair, Waiting, as_record, split_record};
use crate::link::{Handle, Share};
use crate::map::{self, Map};
use crate::node::Node;
use crate::scan::Scan;
use crate::shuffle::{Contents, Shuffle, ShuffleWriter};
pub use deferred::DeferredMatches;
use deferred::{Side, Task};

/// Each side's open pages take this share of the budget.
const OPEN_DIVISOR: usize = 8;
const MOST_PARTITION_BITS: u32 = 8;
/// The maps that are probed at once take at most this share of the budget.
const RESIDENT_DIVISOR: usize = 8;
/// Unless that is all of them, which may take this.
const WHOLE_DIVISOR: usize = 2;

/// The first step of an inner join on equal keys: it takes the build side, which should be the smaller.
///
/// Keys and values are bytes of any length, and either side may repeat a key any number of times.
///
/// ```
/// # use pagewell_sets::{Node, Result};
/// # fn main() -> Result<()> {
/// let node = Node::builder().memory("64M").start()?;
/// let join = node.join()?;
/// let mut builder = join.builder(); // one for each thread
/// builder.add(b"FR", b"France")?;
/// drop(builder);
/// let map = join.finish()?;
///
/// let mut found = Vec::new();
/// let mut keep = |_key: &[u8], country: &[u8], city: &[u8]| -> Result<()> {
///     found.push([city, country].join(&b' '));
///     Ok(())
/// };
/// let mut prober = map.prober(&mut keep); // one for each thread
/// prober.probe(b"FR", b"Lyon")?;
/// prober.probe(b"DE", b"Bonn")?;
/// prober.finish()?;
/// map.finish()?.for_each(&mut keep)?; // the matches in what did not fit
/// assert_eq!(found, [b"Lyon France"]);
/// # Ok(()) }
/// ```
pub struct Join {
    node: Node,
    hasher: Hasher,
    bits: u32,
    shuffle: Shuffle,
}

/// One thread's way into a [`Join`].
///
/// Drop it when it is done. A failure then, like any earlier one, makes [`Join::finish`] fail.
pub struct JoinBuilder<'a> {
    hasher: Hasher,
    bits: u32,
    writer: ShuffleWriter<'a>,
}

/// The second step: the build side, ready to be probed.
///
/// The join is whole only once the matches that [`JoinMap::finish`] returns have been visited too.
pub struct JoinMap {
    node: Node,
    hasher: Hasher,
    bits: u32,
    build: Arc<Handle>,
    /// The first partitions.
    maps: Vec<Map>,
    _claim: Share,
    /// The others, and the probes for them.
    absent: Vec<Contents>,
    probes: Shuffle,
    probers: AtomicUsize,
}

/// One thread's way into a [`JoinMap`]. It must be [finished](Prober::finish).
pub struct Prober<'a, V> {
    map: &'a JoinMap,
    visit: V,
    waiting: Waiting,
    writer: ShuffleWriter<'a>,
    has_failed: bool,
}

/// The partition of a hash by `bits` bits, after those that are `used`.
#[inline(always)]
fn partition_of(hash: u64, used: u32, bits: u32) -> usize {
    (hash << used >> (64 - bits)) as usize
}

fn key_of(record: &[u8]) -> &[u8] {
    split_record(record).0
}

/// What a map takes, or more than any budget if there can be none.
fn map_bytes(pages: usize, records: u64, page_bytes: usize) -> usize {
    match records <= map::MOST_RECORDS && pages <= map::MOST_PAGES {
        true => pages * page_bytes + map::index_bytes(records, page_bytes),
        false => 1 << 48,
    }
}

/// Looks up `pairs`, whose buckets have been prefetched.
#[inline(always)]
fn probe_all<'a, 'p, E>(
    pairs: impl Iterator<Item = Pair<'p>> + Clone,
    map_of: impl Fn(u64) -> &'a Map,
    visit: &mut impl FnMut(&[u8], &[u8], &[u8]) -> Result<(), E>,
) -> Result<(), E> {
    map::prefetch_all(pairs.clone(), &map_of);
    for Pair { hash, key, value } in pairs {
        for record in map_of(hash).get(hash, key, key_of) {
            visit(key, split_record(record).1, value)?;
        }
    }
    Ok(())
}

impl Node {
    /// Begins a join.
    pub fn join(&self) -> Result<Join> {
        let open_bytes = self.link.budget_bytes / OPEN_DIVISOR;
        let bits = (open_bytes / (4 * PAGE_BYTES)).ilog2().min(MOST_PARTITION_BITS);
        let shuffle =
            self.shuffle_in(1 << bits, self.page_share(OPEN_DIVISOR << bits, PAGE_BYTES))?;
        Ok(Join { node: self.clone(), hasher: Hasher::default(), bits, shuffle })
    }
}

impl Join {
    /// A builder for one thread.
    pub fn builder(&self) -> JoinBuilder<'_> {
        JoinBuilder { hasher: self.hasher.clone(), bits: self.bits, writer: self.shuffle.writer() }
    }

    /// Ends the build side, and indexes what fits of it, on all processors.
    pub fn finish(self) -> Result<JoinMap> {
        let Self { node, hasher, bits, shuffle } = self;
        let (build, mut contents) = shuffle.into_contents()?;
        let (budget_bytes, page_bytes) = (node.link.budget_bytes, build.page_bytes);
        let bytes_of = |some: &[Contents]| {
            some.iter().map(|one| map_bytes(one.pages(), one.records, page_bytes)).sum::<usize>()
        };
        let (mut claim, mut count) = (node.link.claim(), contents.len());
        let is_whole = bytes_of(&contents) <= budget_bytes / WHOLE_DIVISOR
            && claim.resize(bytes_of(&contents))?;
        let probes = match is_whole {
            true => Shuffle::new(Arc::clone(&build), 0, node.link.claim()),
            false => node.shuffle_in(count, page_bytes)?,
        };
        while !is_whole
            && (bytes_of(&contents[..count]) > budget_bytes / RESIDENT_DIVISOR
                || !claim.resize(bytes_of(&contents[..count]))?)
        {
            count -= 1;
        }
        let absent = contents.split_off(count);
        let maps = index_all(&node, &build, &hasher, contents)?;
        Ok(JoinMap {
            node,
            hasher,
            bits,
            build,
            maps,
            _claim: claim,
            absent,
            probes,
            probers: 0.into(),
        })
    }
}

fn index_all(
    node: &Node,
    build: &Arc<Handle>,
    hasher: &Hasher,
    all: Vec<Contents>,
) -> Result<Vec<Map>> {
    let (threads, scans) =
        (pagewell_pager::processors().min(all.len()), Contents::scans(all, build));
    let scratch = node.scratch(Service::Hash, build.page_bytes)?;
    let (tasks, maps) =
        (Mutex::new(scans.into_iter().enumerate().rev().collect()), Mutex::new(Vec::new()));
    let failure = Failure::default();
    let work = || {
        failure.work_off(&tasks, |(index, scan): (usize, Scan)| {
            let map = failure.note(
                scan.collect::<Result<_>>()
                    .and_then(|pages| Map::build(pages, &scratch, hasher, key_of)),
            )?;
            crate::lock(&maps).push((index, map));
            Ok::<_, Error>(())
        })
    };
    thread::scope(|scope| {
        (1..threads).for_each(|_| drop(thread::Builder::new().spawn_scoped(scope, work)));
        let _ = work();
    });
    failure.check()?;
    let mut maps = std::mem::take(&mut *crate::lock(&maps));
    maps.sort_by_key(|(index, _)| *index);
    Ok(maps.into_iter().map(|(_, map)| map).collect())
}

impl JoinBuilder<'_> {
    /// Adds a row of the build side.
    #[inline]
    pub fn add(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let partition = partition_of(self.hasher.hash(key), 0, self.bits);
        as_record(
            key,
            value,
            #[inline(always)]
            |pieces| self.writer.push_pieces(partition, pieces),
        )
    }
}

impl JoinMap {
    /// Whether the build side has exceeded its share of the budget, so that some matches are deferred.
    pub fn is_partitioned(&self) -> bool {
        !self.absent.is_empty()
    }

    /// A prober for one thread. It calls `visit` with the key, the build side's value and its own, for each match.
    pub fn prober<E, V: FnMut(&[u8], &[u8], &[u8]) -> Result<(), E>>(
        &self,
        visit: V,
    ) -> Prober<'_, V> {
        self.probers.fetch_add(1, Relaxed);
        Prober {
            map: self,
            visit,
            waiting: Waiting::new(),
            writer: self.probes.writer(),
            has_failed: false,
        }
    }

    /// Ends the probe side, and returns the matches that the probers have not visited.
    pub fn finish(self) -> Result<DeferredMatches> {
        let (probe, probes) = self.probes.into_contents()?;
        if self.probers.into_inner() > 0 {
            return Err(Error::invalid(
                "the join is not whole: a prober has failed, or was not finished",
            ));
        }
        let task = |(built, probes)| Task {
            build: Side::new(&self.build, built),
            probe: Side::new(&probe, probes),
            used_bits: self.bits,
            may_split: true,
        };
        let tasks = self.absent.into_iter().zip(probes.into_iter().skip(self.maps.len())).map(task);
        DeferredMatches::new(self.node, self.hasher, tasks.collect(), self.build.page_bytes)
    }
}

impl<E: From<Error>, V: FnMut(&[u8], &[u8], &[u8]) -> Result<(), E>> Prober<'_, V> {
    /// Adds a row of the probe side. Its matches are visited now, a few rows later, or among the deferred ones.
    #[inline]
    pub fn probe(&mut self, key: &[u8], value: &[u8]) -> Result<(), E> {
        let pair = Pair { hash: self.map.hasher.hash(key), key, value };
        let partition = partition_of(pair.hash, 0, self.map.bits);
        let Some(map) = self.map.maps.get(partition) else {
            return Ok(as_record(
                key,
                value,
                #[inline(always)]
                |pieces| self.writer.push_pieces(partition, pieces),
            )?);
        };
        if !Waiting::takes(pair) {
            return probe_all([pair].into_iter(), |_| map, &mut self.visit)
                .inspect_err(|_| self.has_failed = true);
        }
        map.prefetch_bucket(pair.hash);
        if self.waiting.push(pair) { self.flush() } else { Ok(()) }
    }

    #[inline(never)]
    fn flush(&mut self) -> Result<(), E> {
        let JoinMap { maps, bits, .. } = self.map;
        probe_all(self.waiting.drain(), |hash| &maps[partition_of(hash, 0, *bits)], &mut self.visit)
            .inspect_err(|_| self.has_failed = true)
    }

    /// Visits the matches of its last rows.
    pub fn finish(mut self) -> Result<(), E> {
        self.flush()?;
        self.map.probers.fetch_sub((!self.has_failed).into(), Relaxed);
        Ok(())
    }
}
