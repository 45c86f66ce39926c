//! Gets a part from wherever it is: for a task, a reader or a checkpoint. What fails is reported as gone.

use std::io::Read;
use std::path::PathBuf;
use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use pagewell_cluster::internal::{
    Addresses, WorkerId, call_manager, cut, damaged, forget_worker, read_worker,
};
use pagewell_pager::warn;
use pagewell_rpc::{Call, Limits, lock};
use pagewell_sets::internal::{self, io_error};

use super::Agent;
use super::checkpoints::give_way;
use super::holdings::Held;
use crate::ids::{ContentId, PartKey};
use crate::part::{Decoder, Encoder, Inflow, Name, from_io, pour};
use crate::plan::Tier;
use crate::protocol::{Item, ToAgent, ToCoordinator, Verified};
use crate::{Error, ErrorKind, Result};

/// The store's buffers take this share of the budget, and about this much at most.
const BUFFER_DIVISOR: usize = 4;
const MOST_BUFFER_BYTES: usize = 32 << 20;

/// The workers that may have a part, and where they are.
pub type Sources<'a> = (&'a [WorkerId], &'a Addresses);

/// Remembers that a stream has failed, whatever its reader makes of that.
struct Watched<'a> {
    stream: Box<dyn Read + Send + 'a>,
    limits: &'a Limits,
    failure: &'a Mutex<Option<Error>>,
}

/// Why a part could not be used.
pub(super) enum Hitch {
    /// It may be elsewhere.
    Source(Error),
    Taker(Error),
}

impl Read for Watched<'_> {
    fn read(&mut self, target: &mut [u8]) -> std::io::Result<usize> {
        self.limits.check().map_err(|cause| std::io::Error::other(cut(cause)))?;
        self.stream.read(target).map_err(|cause| {
            std::io::Error::other(lock(self.failure).insert(from_io(cause)).clone())
        })
    }
}

#[doc(hidden)]
impl From<Hitch> for Error {
    fn from((Hitch::Source(error) | Hitch::Taker(error)): Hitch) -> Self {
        error
    }
}

fn feed<'a, T>(
    stream: impl Read + Send + 'a,
    limits: &Limits,
    take: &mut impl FnMut(&mut (dyn Read + Send)) -> Result<T>,
) -> Result<T, Hitch> {
    let failure = Mutex::default();
    let taken = take(&mut Watched { stream: Box::new(stream), limits, failure: &failure });
    taken.map_err(|error| lock(&failure).take().map_or(Hitch::Taker(error), Hitch::Source))
}

impl Agent {
    /// Takes in that a copy cannot be read.
    pub(super) fn blame(&self, tier: Tier, key: PartKey, cause: &Error) {
        if matches!(cause.kind(), ErrorKind::Damaged | ErrorKind::Io) {
            warn(format_args!("the part {key} cannot be read, and the manager is told: {cause}"));
            if tier == Tier::Memory {
                return self.holdings.forget(key);
            }
            self.judge(tier, key, Some(cause.kind()));
        }
    }

    fn judge(&self, tier: Tier, key: PartKey, failure: Option<ErrorKind>) {
        self.checkpoints.judge(tier, key, failure);
        self.holdings.note(Item::Spoiled(tier, key), failure.is_some());
        self.holdings.note(Item::Part(tier, key), failure.is_none());
    }

    /// The nearest first. Another worker may have mended what is in the shared folder, so that is always tried.
    fn tiers(&self, key: PartKey) -> impl Iterator<Item = Tier> {
        [Tier::Memory, Tier::Own, Tier::Shared]
            .into_iter()
            .filter(move |&tier| tier != Tier::Own || !self.checkpoints.is_spoiled(tier, key))
    }

    /// Nothing if this worker has no such copy.
    fn try_copy<T>(
        &self,
        tier: Tier,
        key: PartKey,
        limits: &Limits,
        take: &mut impl FnMut(&mut (dyn Read + Send)) -> Result<T>,
    ) -> Result<Option<T>, Hitch> {
        let taken = match tier {
            Tier::Memory => self.holdings.open(key).map_err(Hitch::Source).and_then(|held| {
                held.map(|held| feed(Encoder::new(&held.set), limits, take)).transpose()
            }),
            _ => self
                .checkpoints
                .read(tier, key)
                .map_err(Hitch::Source)
                .and_then(|stream| stream.map(|stream| feed(stream, limits, take)).transpose()),
        };
        if let Err(Hitch::Source(cause)) = &taken {
            self.blame(tier, key, cause);
        }
        taken
    }

    /// It was asked for a part that it has nowhere.
    fn lack(&self, key: PartKey) -> Error {
        [Tier::Own, Tier::Shared]
            .into_iter()
            .filter(|&tier| self.checkpoints.has_store(tier))
            .for_each(|tier| self.holdings.note(Item::Part(tier, key), false));
        damaged(format_args!("worker {} no longer has the part {key}", self.station.id()))
    }

    /// Gives `take` the part's stream from the nearest copy, and from the next if that fails. Also says whether it was a checkpoint.
    fn with_stream<T>(
        &self,
        key: PartKey,
        (sources, addresses): Sources,
        limits: &Limits,
        mut take: impl FnMut(&mut (dyn Read + Send)) -> Result<T>,
    ) -> Result<(T, bool), Hitch> {
        let mut last = None;
        for tier in self.tiers(key) {
            match self.try_copy(tier, key, limits, &mut take) {
                Ok(Some(taken)) => return Ok((taken, tier != Tier::Memory)),
                Ok(None) => {}
                Err(Hitch::Source(cause)) => last = Some(cause),
                Err(hitch) => return Err(hitch),
            }
        }
        if sources.contains(&self.station.id()) {
            last = last.or(Some(self.lack(key)));
        }
        let _room = self.station.window().map_err(Hitch::Taker)?;
        for &worker in sources.iter().filter(|&&worker| worker != self.station.id()) {
            let cluster = self.station.cluster().map_err(Hitch::Source)?;
            let talk =
                read_worker(&cluster, worker, addresses, &ToAgent::Read(key), limits.clone())
                    .map_err(Hitch::Source);
            match talk.and_then(|talk| feed(Inflow::of_answer(talk), limits, &mut take)) {
                Err(Hitch::Source(cause)) => last = Some(cause),
                taken => return taken.map(|taken| (taken, false)),
            }
            forget_worker(&cluster, worker);
        }
        Err(Hitch::Source(
            last.unwrap_or_else(|| damaged(format_args!("no worker has the part {key}"))),
        ))
    }

    /// Brings the part into the pool, where it stays for the next task too.
    pub(super) fn acquire(
        &self,
        key: PartKey,
        sources: Sources,
        limits: &Limits,
    ) -> Result<Held, Hitch> {
        let _turn = self.fetching.take(key);
        if let Some(held) = self.holdings.open(key).map_err(Hitch::Taker)? {
            return Ok(held);
        }
        let name = Name::new(self.station.node());
        let (set, is_saved) = self.with_stream(key, sources, limits, |stream| {
            Decoder::new(stream)?.into_draft(name.create())?.commit()
        })?;
        let held = self.holdings.adopt(key, name, set);
        if is_saved {
            self.holdings.price(key, &held, Duration::ZERO);
        }
        Ok(held)
    }

    /// A stream cannot start again, so the reader asks anew if the nearest copy fails.
    pub(super) fn give(&self, key: PartKey, call: &mut Call) -> Result<()> {
        let limits = call.limits().clone();
        let mut send =
            |stream: &mut (dyn Read + Send)| pour(stream, |bytes| call.send(bytes).map_err(cut));
        for tier in self.tiers(key) {
            match self.try_copy(tier, key, &limits, &mut send) {
                Ok(Some(())) => return Ok(()),
                Ok(None) => {}
                Err(hitch) => return Err(hitch.into()),
            }
        }
        Err(self.lack(key))
    }

    pub(super) fn save(
        &self,
        key: PartKey,
        tier: Tier,
        sources: Sources,
        is_urgent: bool,
        limits: &Limits,
    ) -> Result<()> {
        let node = self.station.node();
        let write = || {
            if !is_urgent {
                give_way();
            }
            // The pool could drop a part that it is making room beside.
            let held = self.holdings.open(key)?;
            let _room = internal::reserve(
                node,
                MOST_BUFFER_BYTES.min(internal::budget_bytes(node) / BUFFER_DIVISOR),
            )?;
            self.with_stream(key, sources, limits, |stream| {
                self.checkpoints.write(tier, key, stream, is_urgent)
            })?;
            self.judge(tier, key, None);
            held.inspect(|held| self.holdings.price(key, held, Duration::ZERO));
            Ok(())
        };
        // A thread cannot take its niceness back, so this has one of its own.
        thread::scope(|scope| {
            let writer =
                thread::Builder::new().name("pagewell-save".to_owned()).spawn_scoped(scope, write);
            writer
                .map_err(|cause| io_error("no thread can be started", cause))?
                .join()
                .unwrap_or_else(|_| Err(damaged("a checkpoint cannot be written")))
        })
    }

    /// Reads a checkpoint, and says whether it is sound if it is there.
    pub(super) fn check(&self, tier: Tier, key: PartKey, limits: &Limits) -> Result<Option<bool>> {
        match self.try_copy(tier, key, limits, &mut |stream| pour(stream, |_| Ok(()))) {
            Ok(Some(())) => self.judge(tier, key, None),
            Ok(None) => return Ok(None).inspect(|_| self.checkpoints.judge(tier, key, None)),
            Err(Hitch::Source(_)) => return Ok(Some(false)),
            Err(Hitch::Taker(error)) => return Err(error),
        }
        Ok(Some(true))
    }

    pub(super) fn verify(&self, tier: Tier, limits: &Limits) -> Result<Verified> {
        let found = self
            .checkpoints
            .list(tier)
            .into_iter()
            .filter_map(|key| self.check(tier, key, limits).transpose());
        let found = found.collect::<Result<Vec<_>>>()?;
        Ok(Verified {
            checkpoints: found.len() as u64,
            damaged: found.iter().filter(|is_sound| !**is_sound).count() as u64,
        })
    }

    /// Where a stored program or file is, once it has come from the manager.
    pub(super) fn content(&self, content: ContentId, limits: &Limits) -> Result<PathBuf> {
        let fetch = || {
            let talk = call_manager(
                &self.station.cluster()?,
                &ToCoordinator::Content(content),
                limits.clone(),
            )?;
            self.contents
                .receive(content, Inflow::of_answer(talk))
                .inspect(|_| self.holdings.note(Item::Content(content), true))
        };
        self.contents.find(content).map_or_else(fetch, Ok)
    }
}
