//! Reads an output straight from the workers, and goes on where it was when one fails.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pagewell_cluster::Cluster;
use pagewell_cluster::internal::{
    Addresses, Talk, WorkerId, call_manager, damaged, forget_worker, read_worker,
};
use pagewell_rpc::Limits;

use super::lender;
use crate::ids::PartKey;
use crate::part::{Decoder, Inflow};
use crate::protocol::{Located, Partitions, ToAgent, ToCoordinator, View};
use crate::{Error, ErrorKind, Result};

/// The pause before it asks the manager again doubles, up to the second.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const MOST_PAUSE: Duration = Duration::from_millis(200);
/// It gives up when it has got nowhere for this long, the time of recomputations aside.
const PATIENCE: Duration = Duration::from_secs(20);

pub struct Pages {
    cluster: Cluster,
    view: Arc<View>,
    priority: i32,
    /// While it lasts, the set stays.
    claim: Option<Talk>,
    /// The partitions that are left.
    range: Partitions,
    /// The first of them, each with the workers that have yet to be tried.
    way: VecDeque<(PartKey, Vec<WorkerId>)>,
    addresses: Addresses,
    /// With the records or rows that it has brought.
    stream: Option<(Decoder<Inflow<'static>>, u64)>,
    /// Those of the first partition that have been given.
    given: u64,
    stalled: Duration,
    /// Whether it has asked the manager since its patience has ended.
    has_asked: bool,
}

/// What a page holds, and how many of its records or rows have been given before.
pub struct Page {
    pub content: Vec<u8>,
    pub skipped: usize,
}

impl Pages {
    /// It returns once all of `range` is there.
    pub fn new(
        cluster: &Cluster,
        view: &Arc<View>,
        range: Partitions,
        priority: i32,
    ) -> Result<Self> {
        let (claim, way, addresses, stream, given, stalled) = Default::default();
        let mut pages = Self {
            cluster: cluster.clone(),
            view: Arc::clone(view),
            priority,
            claim,
            range,
            way,
            addresses,
            stream,
            given,
            stalled,
            has_asked: false,
        };
        pages.locate().map(|()| pages)
    }

    fn locate(&mut self) -> Result<()> {
        let request =
            ToCoordinator::Read { set: self.view.set, priority: self.priority, lender: lender() };
        let mut claim = self
            .claim
            .take()
            .map_or_else(|| call_manager(&self.cluster, &request, Limits::default()), Ok)?;
        let Located { parts, addresses } = claim.send(&self.range).and_then(|()| claim.expect())?;
        (self.claim, self.way, self.addresses) = (Some(claim), parts.into(), addresses);
        Ok(())
    }

    /// Nothing at the end of the first partition.
    fn receive(&mut self, worker: WorkerId, key: PartKey) -> Result<Option<Page>> {
        let (mut decoder, mut brought) = match self.stream.take() {
            Some(stream) => stream,
            None => {
                let talk = read_worker(
                    &self.cluster,
                    worker,
                    &self.addresses,
                    &ToAgent::Read(key),
                    Limits::default(),
                )?;
                (Decoder::new(Inflow::of_answer(talk))?, 0)
            }
        };
        while let Some((content, count)) = decoder.next_page()? {
            let skipped = (self.given - brought.min(self.given)) as usize;
            brought += u64::from(count);
            if brought > self.given {
                (self.given, self.stream) = (brought, Some((decoder, brought)));
                return Ok(Some(Page { content, skipped }));
            }
        }
        let due = self.view.made.parts[key.partition as usize].records;
        if brought == due {
            Ok(None)
        } else {
            Err(damaged(format_args!(
                "{brought} records of the part {key} have come, which has {due}"
            )))
        }
    }

    /// Takes in a failure, and finds the next way if there may be one.
    fn recover(&mut self, mut cause: Error, start: Instant) -> Result<()> {
        self.stalled += start.elapsed();
        if !matches!(cause.kind(), ErrorKind::Disconnected | ErrorKind::Damaged | ErrorKind::Io) {
            return Err(cause);
        }
        if self.way.front().is_some_and(|(_, sources)| !sources.is_empty()) {
            return Ok(());
        }
        // One stream that hangs uses up the patience, so the manager is asked once in any case.
        while self.stalled < PATIENCE || !std::mem::replace(&mut self.has_asked, true) {
            let (start, pause) = (Instant::now(), self.stalled.clamp(FIRST_PAUSE, MOST_PAUSE));
            std::thread::sleep(pause);
            match self.locate() {
                Err(error) if error.kind() == ErrorKind::Disconnected => {
                    (cause, self.stalled) = (error, self.stalled + start.elapsed())
                }
                located => return located.inspect(|()| self.stalled += pause),
            }
        }
        Err(cause)
    }

    pub fn next_page(&mut self) -> Result<Option<Page>> {
        while let Some((key, sources)) = self.way.front() {
            let (key, worker, start) = (
                *key,
                *sources
                    .first()
                    .ok_or_else(|| damaged("the manager names no worker for a part"))?,
                Instant::now(),
            );
            match self.receive(worker, key) {
                Ok(page) => {
                    (self.stalled, self.has_asked) = (Duration::ZERO, false);
                    if page.is_some() {
                        return Ok(page);
                    }
                    self.way.pop_front();
                    (self.range.start, self.given) = (self.range.start + 1, 0);
                }
                Err(cause) => {
                    forget_worker(&self.cluster, worker);
                    self.way[0].1.remove(0);
                    self.recover(cause, start)?;
                }
            }
        }
        self.claim = None;
        Ok(None)
    }
}
