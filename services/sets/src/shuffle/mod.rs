//! The shuffle: many writers to each partition, through small pages within large ones.
//!
//! A partition has one open large page. A writer that is slow keeps an earlier one pinned with its
//! small page. While too many linger like that, no writer gets a small page of its own: all use one
//! that the partition holds, under its lock. So the memory is bounded, however many writers there are.

mod large;

use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use pagewell_pager::PAGE_BYTES;
use pagewell_pager::config::Readable;

use crate::description::Service;
use crate::error::{Error, ErrorKind, Failure, Result};
use crate::link::{Handle, Share};
use crate::node::Node;
use crate::scan::{Part, Scan};
use crate::writer::write_alone;
use crate::{lock, records};
use large::{LargePage, SmallPage};

const MOST_PARTITIONS: usize = 1 << 20;
/// The open pages take this share of the budget, unless that makes them smaller than the disk likes.
const OPEN_DIVISOR: usize = 8;
const LEAST_GOOD_PAGE_BYTES: usize = 64 << 10;
/// How many small pages a large one has.
const SMALL_PAGES: usize = 8;
/// One large page may linger for so many partitions.
const LINGERING_DIVISOR: usize = 4;

/// Records on their way into partitions.
///
/// ```
/// # fn main() -> pagewell_sets::Result<()> {
/// let node = pagewell_sets::Node::builder().memory("64M").start()?;
/// let shuffle = node.shuffle(16)?;
/// let mut writer = shuffle.writer(); // one for each thread
/// for word in ["to", "be", "or", "not", "to", "be"] {
///     writer.push(shuffle.partition_of(word.as_bytes()), word.as_bytes())?;
/// }
/// drop(writer);
/// let mut count = 0;
/// for partition in shuffle.finish()? {
///     for page in partition {
///         count += page?.records().count();
///     }
/// }
/// assert_eq!(count, 6);
/// # Ok(()) }
/// ```
pub struct Shuffle {
    handle: Arc<Handle>,
    partitions: Box<[Mutex<Partition>]>,
    lingering: AtomicIsize,
    writers: AtomicIsize,
    failure: Failure,
    _claim: Share,
}

#[derive(Default)]
struct Partition {
    open: Option<LargePage>,
    /// For the writers that get none of their own.
    common: SmallPage,
    contents: Contents,
}

/// What a partition holds.
#[derive(Clone, Default)]
pub(crate) struct Contents {
    pub parts: Vec<Part>,
    pub records: u64,
}

/// One thread's way into a [`Shuffle`].
///
/// Drop it when it is done. A failure then, like any earlier one, makes [`Shuffle::finish`] fail.
pub struct ShuffleWriter<'a> {
    shuffle: &'a Shuffle,
    small_pages: Box<[SmallPage]>,
    /// How often it has been refused one.
    refusals: usize,
}

/// The most large pages that are pinned at once: the open ones, those that may linger, and
/// the open ones that small pages were dealt from just before that limit was reached.
fn most_pinned(partitions: usize) -> usize {
    2 * partitions + partitions.div_ceil(LINGERING_DIVISOR)
}

impl Contents {
    pub fn pages(&self) -> usize {
        self.parts.iter().map(|part| part.span as usize).sum()
    }

    /// A scan of each of `all` that discards what it has read.
    pub fn scans(mut all: Vec<Self>, handle: &Arc<Handle>) -> Vec<Scan> {
        all.iter_mut()
            .flat_map(|contents| &mut contents.parts)
            .for_each(|part| part.is_consumed = true);
        Scan::series(handle, &all.iter().map(|contents| &contents.parts[..]).collect::<Vec<_>>())
    }
}

impl Node {
    /// Begins a shuffle. It needs 48 KiB of the budget for each partition, and is faster with four times that.
    pub fn shuffle(&self, partitions: usize) -> Result<Shuffle> {
        if !(1..=MOST_PARTITIONS).contains(&partitions) {
            return Err(Error::invalid(format_args!(
                "a shuffle has 1 to {MOST_PARTITIONS} partitions, not {partitions}"
            )));
        }
        self.shuffle_in(
            partitions,
            self.page_share(OPEN_DIVISOR * partitions, LEAST_GOOD_PAGE_BYTES),
        )
    }

    /// The same with pages of at most `page_bytes`.
    pub(crate) fn shuffle_in(&self, partitions: usize, mut page_bytes: usize) -> Result<Shuffle> {
        let mut claim = self.link.claim();
        while !claim.resize(most_pinned(partitions) * page_bytes)? {
            if page_bytes == PAGE_BYTES {
                let [needed, budget] =
                    [most_pinned(partitions) * page_bytes / 3 * 4, self.link.budget_bytes]
                        .map(|bytes| Readable(bytes as u64));
                return Err(Error::new(
                    ErrorKind::Budget,
                    format_args!(
                        "a shuffle of {partitions} partitions needs over {needed} to itself, and the budget is {budget}: raise that, or use fewer partitions or services at once"
                    ),
                ));
            }
            page_bytes /= 2;
        }
        Ok(Shuffle::new(self.scratch(Service::Shuffle, page_bytes)?, partitions, claim))
    }
}

impl Shuffle {
    /// Its pages go to the set of `handle`.
    pub(crate) fn new(handle: Arc<Handle>, partitions: usize, claim: Share) -> Self {
        let partitions = (0..partitions).map(|_| Mutex::default()).collect();
        Self {
            handle,
            partitions,
            lingering: 0.into(),
            writers: 0.into(),
            failure: Failure::default(),
            _claim: claim,
        }
    }

    /// A writer for one thread.
    pub fn writer(&self) -> ShuffleWriter<'_> {
        self.writers.fetch_add(1, Relaxed);
        let small_pages = self.partitions.iter().map(|_| SmallPage::default()).collect();
        ShuffleWriter { shuffle: self, small_pages, refusals: 0 }
    }

    /// The partition for a key. It is the same in every process and release.
    #[inline]
    pub fn partition_of(&self, key: &[u8]) -> usize {
        ((u128::from(twox_hash::XxHash3_64::oneshot(key)) * self.partitions.len() as u128) >> 64)
            as usize
    }

    /// Returns a scan of each partition, whose records are in no order.
    ///
    /// Pages are discarded as they are read. Reading is fastest if the partitions are started in order.
    pub fn finish(self) -> Result<Vec<Scan>> {
        self.into_contents().map(|(handle, all)| Contents::scans(all, &handle))
    }

    pub(crate) fn into_contents(self) -> Result<(Arc<Handle>, Vec<Contents>)> {
        if self.writers.load(Relaxed) > 0 {
            self.failure.abandon();
        }
        self.failure.check()?;
        let close = |partition| {
            let mut partition = lock(partition);
            self.close(&mut partition).map(|()| std::mem::take(&mut partition.contents))
        };
        Ok((Arc::clone(&self.handle), self.partitions.iter().map(close).collect::<Result<_>>()?))
    }

    fn close(&self, partition: &mut Partition) -> Result<()> {
        partition.common.finish()?;
        if let Some(open) = partition.open.take() {
            self.lingering.fetch_add((!open.close()?).into(), Relaxed);
        }
        Ok(())
    }

    /// A small page that has room for `bytes`.
    fn deal(&self, partition: &mut Partition, bytes: usize) -> Result<SmallPage> {
        if partition.open.as_ref().is_none_or(|open| open.room() < bytes) {
            self.close(partition)?;
            self.failure.check()?;
            let blank = self.handle.blank(None)?;
            partition.contents.parts.push(Part::single(blank.page));
            partition.open = Some(LargePage::new(blank));
        }
        let open = partition.open.as_mut().expect("there is one now");
        // A whole number of records that have this length, since they are often all the same.
        Ok(open.deal((self.handle.page_bytes / SMALL_PAGES).next_multiple_of(bytes)))
    }

    fn give_back(&self, partition: &mut Partition, small: &mut SmallPage) -> Result<()> {
        partition.contents.records += u64::from(small.records());
        self.lingering.fetch_sub(small.finish()?.into(), Relaxed);
        Ok(())
    }

    fn is_crowded(&self) -> bool {
        self.lingering.load(Relaxed) >= self.partitions.len().div_ceil(LINGERING_DIVISOR) as isize
    }
}

impl ShuffleWriter<'_> {
    /// Adds a record, which may have any length, to a partition.
    ///
    /// # Panics
    ///
    /// If there is no such partition.
    #[inline]
    pub fn push(&mut self, partition: usize, record: &[u8]) -> Result<()> {
        self.push_pieces(partition, &[record])
    }

    #[inline(always)]
    pub(crate) fn push_pieces(&mut self, partition: usize, pieces: &[&[u8]]) -> Result<()> {
        if self.small_pages[partition].push(pieces) {
            return Ok(());
        }
        self.shuffle.failure.note(self.push_to_another(partition, pieces))
    }

    #[cold]
    fn push_to_another(&mut self, index: usize, pieces: &[&[u8]]) -> Result<()> {
        let (shuffle, (_, bytes)) = (self.shuffle, records::measure(pieces));
        if bytes > shuffle.handle.page_bytes {
            let part = write_alone(&shuffle.handle, pieces, 1)?;
            let contents = &mut lock(&shuffle.partitions[index]).contents;
            contents.parts.push(part);
            contents.records += 1;
            return Ok(());
        }
        let (mut partition, own) = (lock(&shuffle.partitions[index]), &mut self.small_pages[index]);
        shuffle.give_back(&mut partition, own)?;
        if !shuffle.is_crowded() {
            *own = shuffle.deal(&mut partition, bytes)?;
            assert!(own.push(pieces));
            return Ok(());
        }
        if !partition.common.push(pieces) {
            partition.common.finish()?;
            partition.common = shuffle.deal(&mut partition, bytes)?;
            assert!(partition.common.push(pieces));
        }
        partition.contents.records += 1;
        drop(partition);
        self.refusals += 1;
        if self.refusals.is_multiple_of(self.small_pages.len()) {
            self.give_back(SmallPage::is_last)?;
        }
        Ok(())
    }

    fn give_back(&mut self, is_due: fn(&SmallPage) -> bool) -> Result<()> {
        let mut due = self
            .shuffle
            .partitions
            .iter()
            .zip(&mut self.small_pages)
            .filter(|(_, small)| is_due(small));
        due.try_for_each(|(partition, small)| self.shuffle.give_back(&mut lock(partition), small))
    }
}

impl Drop for ShuffleWriter<'_> {
    fn drop(&mut self) {
        self.shuffle.failure.on_drop(|| self.give_back(|_| true));
        self.shuffle.writers.fetch_sub(1, Relaxed);
    }
}
