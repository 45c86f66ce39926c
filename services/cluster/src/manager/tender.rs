//! A thread for each worker that is up: it keeps the worker's mirror current, and notices when it falls silent.

use std::convert::Infallible;
use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

use pagewell_pager::warn;
use pagewell_rpc::Limits;
use pagewell_rpc::tls::Fingerprint;

use super::Manager;
use super::state::{Presence, State};
use crate::catalog::{Entry, Index, Member, Standing};
use crate::error::{ErrorKind, Result, disconnected, error, spawn};
use crate::ids::Stamp;
use crate::line::Line;
use crate::protocol::{Card, Report, ToWorker};

const HEARTBEAT: Duration = Duration::from_millis(500);
/// A worker that answers pings but not this, as with a disk that hangs, is down too.
const SYNC_PATIENCE: Duration = Duration::from_secs(60);
/// A worker that has gone down so often within this time is shaky.
const SHAKY_FALLS: usize = 3;
const FALL_MEMORY: Duration = Duration::from_secs(600);

impl Presence {
    /// Whether a transfer to it is likely to fail.
    pub fn is_shaky(&self) -> bool {
        self.report.is_full
            || self.falls.iter().filter(|time| time.elapsed() < FALL_MEMORY).count() >= SHAKY_FALLS
    }
}

impl State {
    /// What changes in the catalog when the worker with `card` has come.
    fn welcome(&mut self, card: &Card) -> Vec<Entry> {
        let is_replaced = |member: &&Member| {
            (member.card.id != card.id
                && (&member.card.host, &member.card.data_dir) == (&card.host, &card.data_dir))
                && !matches!(member.standing, Standing::Replaced | Standing::Drained)
                && self.line(member.card.id).is_none()
        };
        let replaced: Vec<_> = self.catalog.members().filter(is_replaced).cloned().collect();
        let mut entries: Vec<_> =
            replaced.iter().map(|member| self.with_standing(member, Standing::Replaced)).collect();
        let known = self.catalog.member(card.id);
        let leaving = known
            .map(|member| member.standing)
            .filter(|standing| matches!(standing, Standing::Draining | Standing::Drained));
        let standing = leaving.unwrap_or(Standing::Active);
        if known.is_none_or(|member| (&member.card, member.standing) != (card, standing)) {
            entries.push(Entry::Member(Member {
                card: card.clone(),
                standing,
                stamp: self.clock.tick(),
            }));
        }
        entries
    }
}

impl Manager {
    /// Starts a tender unless there is one. An error tells the worker what is wrong.
    pub fn join(self: &Arc<Self>, card: Card, key: Fingerprint) -> Result<()> {
        let mut state = self.state();
        let presence = state.presence(card.id);
        match &presence.tended {
            Some((tended, _)) if *tended == card => return Ok(()),
            Some(_) => {
                return Err(disconnected(
                    "another process has joined with this data folder, or with a copy of it",
                ));
            }
            None => {}
        }
        let (manager, own) = (Arc::clone(self), card.clone());
        spawn("tender", move || manager.tend(&own, key))?;
        presence.tended = Some((card, key));
        let trouble = presence.trouble.take();
        trouble.map_or(Ok(()), |trouble| {
            Err(disconnected(format_args!("the manager says that {trouble}")))
        })
    }

    fn tend(&self, card: &Card, key: Fingerprint) {
        let Err(trouble) = self.keep_in_touch(card, key);
        let mut state = self.state();
        let presence = state.presence(card.id);
        presence.tended = None;
        match presence.line.take() {
            Some(line) => {
                line.close();
                presence.grace = Some(Instant::now());
                presence.falls.retain(|time| time.elapsed() < FALL_MEMORY);
                presence.falls.push(Instant::now());
                state.epoch += 1;
                warn(format_args!("worker {} is down: {trouble}", card.id));
            }
            None => presence.trouble = Some(trouble),
        }
        self.news.notify_all();
    }

    /// Takes in what the worker knows, and returns the index of that.
    fn greet(&self, line: &Line, card: &Card) -> Result<Index> {
        let mut talk = line.begin(&ToWorker::Greet(card.id), Limits::within(SYNC_PATIENCE))?;
        let own = self.state().catalog.index();
        talk.send(&own)?;
        let index = talk.expect()?;
        let (entries, latest): (_, Stamp) = talk.collect()?;
        let state = &mut *self.state();
        state.clock.observe(latest);
        let news = state.catalog.news(entries);
        self.note(state, news);
        Ok(index)
    }

    fn keep_in_touch(&self, card: &Card, key: Fingerprint) -> Result<Infallible> {
        let line =
            Line::to_worker(card.id, &[(card.id, card.address.clone())].into(), &self.credentials)?;
        let index = self.greet(&line, card)?;
        let mut state = self.state();
        let mut entries = state.catalog.ahead_of(&index);
        loop {
            if self.gate.is_revoked(key) {
                return Err(error(ErrorKind::Denied, "its key is revoked"));
            }
            let (round, changes, sweep) =
                (state.round, state.catalog.changes(), state.sweep_for(card.id));
            drop(state);
            let mut talk = line.begin(&ToWorker::Sync(sweep), Limits::within(SYNC_PATIENCE))?;
            entries.iter().try_for_each(|entry| talk.send(entry))?;
            let report: Report = talk.end().and_then(|()| talk.finish())?;

            state = self.state();
            let presence = state.presence(card.id);
            let has_come = presence.line.replace(line.clone()).is_none();
            presence.arrivals += u64::from(has_come);
            let has_changed = has_come || presence.report.faulty != report.faulty;
            if has_changed || presence.round != round {
                self.news.notify_all();
            }
            (presence.report, presence.round, presence.grace) = (report, round, None);
            state.epoch += u64::from(has_changed);
            if has_come {
                warn(format_args!("worker {} is up at {:?}", card.id, card.address));
                let welcome = state.welcome(card);
                self.note(&mut state, welcome);
            }
            let waited =
                self.news.wait_timeout_while(state, HEARTBEAT, |state| state.round == round);
            state = waited.unwrap_or_else(PoisonError::into_inner).0;
            entries = state.catalog.since(changes).cloned().collect();
        }
    }
}
