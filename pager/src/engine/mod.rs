//! The state of paging, and every step that changes it. It belongs to the handler thread.
//!
//! Nothing here faults on the region's memory, takes a lock, or waits for the program.

mod ahead;
mod binding;
mod compress;
mod evict;
mod fault;
mod fork;
mod handler;
mod helpers;
mod loaders;
mod mapping;
mod persist;
mod queue;
mod reclaim;
mod run;
mod sharing;
mod surrender;
mod table;
mod transfer;

use std::io;
use std::sync::Arc;
use std::time::Instant;

use pagewell_store::disk::Disk;
use pagewell_store::spill::{NoRoom, Spill};
use pagewell_store::{CHUNK_BYTES, FingerprintKey, PAGE_BYTES};

use crate::config::{Backend, Config};
use crate::freed::FreedChunks;
use crate::link::Link;
use crate::observe::board::Sheet;
use crate::observe::{self, Observer};
use crate::policy::{Attributes, Policy, RunId, SetId};
use crate::pool::Pool;
use crate::region::Region;
use crate::share::{Load, Share};
use crate::stream::Streams;
use crate::stride::Strides;
use crate::sys::memory::Memory;
use crate::sys::pagemap::Resident;
use crate::sys::thread::Threads;
use crate::sys::uffd::{Device, Uffd};
use crate::tier::Tier;
use ahead::Frontier;
use binding::Bindings;
use fault::Need;
pub use handler::Handler;
pub use helpers::Helpers;
use loaders::Loaders;
use queue::Queue;
use run::State;
use sharing::Sharing;
use table::Table;
use transfer::Transfer;

/// The compressed tier takes at most this share of the capacity that is not pinned.
const TIER_DIVISOR: usize = 2;

/// What belongs to one process, and a forked child opens anew.
pub struct Kernel {
    pub uffd: Uffd,
    /// For the children of a process that has given up root.
    pub device: Option<Device>,
    pub disk: Disk<Transfer>,
    pub helpers: Option<Helpers>,
    pub loaders: Option<Loaders>,
}

pub struct Engine {
    pub kernel: Kernel,
    pub share: Share,
    pub observer: Observer,
    region: &'static Region,
    threads: Threads,
    table: Table,
    bindings: Bindings,
    pool: Pool,
    policy: Policy,
    streams: Streams,
    strides: Strides,
    tier: Tier,
    /// That of the stream that took the last step.
    frontier: Option<Frontier>,
    spill: Spill,
    key: Arc<FingerprintKey>,
    queue: Queue<Need>,
    /// A chunk of zeros to copy from.
    zeros: Memory,
    victims: Vec<RunId>,
    freed: FreedChunks,
    sharing: Sharing,
    loading_pages: usize,
    writing_pages: usize,
    last_completion: Instant,
    /// Pages have had to leave, and memory is still short.
    pressed: bool,
    /// Spill space has run out, so no page is kept both in memory and on disk.
    scarce: bool,
    /// Why the last victim could not be stored.
    refusal: Option<NoRoom>,
    /// Writes in a row that the disk had no room for.
    refused_writes: usize,
    /// A fork is under way, so what is mapped stays mapped.
    holding: bool,
    /// The last attempt to make room found nothing that could leave.
    is_stuck: bool,
}

impl Engine {
    pub fn new(
        kernel: Kernel,
        share: Share,
        link: &'static Link,
        spill: Spill,
        config: &Config,
        threads: Threads,
    ) -> io::Result<Self> {
        Ok(Self {
            kernel,
            share,
            observer: Observer::new(&link.region, link.journal.get().copied()),
            region: &link.region,
            threads,
            table: Table::default(),
            bindings: Bindings::new(&link.region),
            pool: Pool::new(),
            policy: Policy::new(config.policy, 0),
            streams: Streams::default(),
            strides: Strides::default(),
            tier: Tier::new(config.compression),
            frontier: None,
            spill,
            key: Arc::new(FingerprintKey::random()?),
            queue: Queue::new(),
            zeros: Memory::map(CHUNK_BYTES, PAGE_BYTES)?,
            victims: Vec::new(),
            freed: FreedChunks::default(),
            sharing: Sharing::default(),
            loading_pages: 0,
            writing_pages: 0,
            last_completion: Instant::now(),
            pressed: false,
            scarce: false,
            refusal: None,
            refused_writes: 0,
            holding: false,
            is_stuck: false,
        })
    }

    /// The pages that can come in before any has to leave. It is negative in an overdraft.
    fn free_pages(&self) -> isize {
        self.policy.capacity as isize - self.table.present_pages() as isize
    }

    fn burden(&self) -> Load {
        let held_pages = self.table.present_pages() + self.pool.spare_pages() + self.tier.pages();
        Load {
            held_pages,
            resident: Resident { anonymous_bytes: held_pages * PAGE_BYTES, file_bytes: 0 },
            forked_file_bytes: None,
            stuck_pages: if self.is_stuck { held_pages - self.writing_pages } else { 0 },
            is_pressed: self.pressed,
            is_forking: self.holding,
        }
    }

    fn update_capacity(&mut self) {
        self.review_sharing();
        let capacity = self.share.exchange(self.burden());
        let is_of_use = self.pressed
            && self.tier.judge.is_on()
            && !(self.is_stuck || self.scarce || self.holding);
        let contested =
            if is_of_use { capacity.saturating_sub(self.policy.pinned_pages()) } else { 0 };
        self.tier.limit(contested / TIER_DIVISOR, &mut self.pool);
        self.policy.capacity = capacity - self.tier.pages();
    }

    /// How many more pages memory and the spill files could hold between them.
    pub fn room_pages(&self) -> usize {
        ((self.spill.capacity_bytes() + self.spill.inherited_bytes() + self.spill.annexed_bytes())
            as usize
            / PAGE_BYTES
            + self.policy.capacity
            + self.tier.pages()
            // What has an origin leaves without taking spill space.
            + self.bindings.sets().map(|set| self.policy.pages_of(set)).sum::<usize>())
        .saturating_sub(self.table.content_pages())
    }

    /// Does what can be done without waiting. Returns whether there may be more to do.
    pub fn advance(&mut self) -> bool {
        let had_news = self.finish_transfers();
        self.serve_queue();
        // Reads start first, so that the disk works while we make room for the next.
        self.start_transfers();
        self.update_capacity();
        let has_evicted = self.replenish();
        self.pool.shrink_spares(self.free_pages().max(0) as usize);
        self.start_transfers();
        self.observer.flush(self.table.content_pages());
        had_news || has_evicted
    }

    /// Does the work that is not urgent. Call it a few times a second.
    pub fn tick(&mut self) {
        self.freed.tick(self.region).into_iter().for_each(|chunk| self.sweep(chunk));
        self.spill.tick();
        self.observer.tick();
        self.start_punches();
        self.scarce &= self.spill.occupied_bytes() > self.spill.capacity_bytes() / 2;
        if self.free_pages() > self.policy.capacity as isize / 4 {
            self.pressed = false;
            self.pool.shrink_spares(0);
        }
        self.share.tick(self.burden());
    }

    pub fn sheet(&self) -> Sheet {
        let sizes = self.table.chunks().into_iter().map(|chunk| {
            let present = self.table.present(chunk);
            (
                self.region.set_of(chunk),
                present.count() * PAGE_BYTES,
                (self.table.stored(chunk) - present).count() * PAGE_BYTES,
            )
        });
        Sheet {
            time: observe::now(),
            backend: Backend::Uffd,
            budget_bytes: self.share.budget_bytes() as u64,
            compressed_bytes: (self.tier.pages() * PAGE_BYTES) as u64,
            sets: self.observer.figures(&self.policy, sizes),
        }
    }

    pub fn declare(&mut self, set: SetId, attributes: Attributes) {
        self.policy.declare(set, attributes);
    }

    /// Panics if the parts disagree.
    pub fn check_invariants(&self) {
        self.table.check_invariants();
        self.pool.check_invariants();
        let pages_in = |state: fn(&State) -> bool| -> usize {
            self.table.runs().filter(|run| state(&run.state)).map(|run| run.span.pages()).sum()
        };
        assert_eq!(self.loading_pages, pages_in(|state| matches!(state, State::Loading(_))));
        assert_eq!(self.writing_pages, pages_in(|state| matches!(state, State::Writing(_))));
        let listed = self.policy.check_invariants();
        assert_eq!(listed + self.loading_pages + self.writing_pages, self.table.present_pages());
    }
}
