//! Follows the catalog and the workers. What a worker holds is known only from its reports, which come in order.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use pagewell_cluster::internal::{Line, WorkerId, call_worker};
use pagewell_pager::warn;
use pagewell_rpc::Limits;

use super::state::{Hand, State};
use super::{Coordinator, Guard, TICK};
use crate::Result;
use crate::protocol::{Item, Offer, Report, Serial, ToAgent};

const WATCH_PAUSE: Duration = Duration::from_millis(200);

/// A worker for as long as it stays up.
#[derive(Clone)]
pub struct Contact {
    pub worker: WorkerId,
    arrival: u64,
    pub line: Line,
}

impl State {
    pub fn contact(&self, worker: WorkerId) -> Option<Contact> {
        let present = &self.hands.get(&worker)?.present;
        Some(Contact { worker, arrival: present.arrival, line: present.line.clone() })
    }

    pub fn hand(&mut self, contact: &Contact) -> Option<&mut Hand> {
        self.hands.get_mut(&contact.worker).filter(|hand| hand.present.arrival == contact.arrival)
    }
}

impl Coordinator {
    /// Takes in what has changed in the manager.
    pub fn absorb(&self, state: &mut State) {
        let Some(mut news) = self.ledger.news(state.mark) else { return };
        (state.mark, state.is_ready, state.is_complete, state.known_since) =
            (news.mark, news.is_ready, news.is_complete, news.known_since);
        state.version += 1;
        for note in news.notes {
            state.trouble = state.take(note).err().or(state.trouble.take());
        }
        state.places.draining = news
            .workers
            .iter()
            .filter(|(_, present)| present.is_draining)
            .map(|(&worker, _)| worker)
            .collect();
        state.hands.retain(|worker, hand| {
            let stays = news
                .workers
                .get(worker)
                .is_some_and(|present| present.arrival == hand.present.arrival);
            match stays {
                true => hand.present = news.workers.remove(worker).expect("it is there"),
                false => state.places.leave(*worker),
            }
            stays
        });
        for (worker, present) in news.workers {
            let contact = Contact { worker, arrival: present.arrival, line: present.line.clone() };
            let started = self
                .spawn("watch", move |this| this.keep_watching(&contact))
                .inspect_err(|error| warn(format_args!("{error}")));
            let (since, serial, items) = (Instant::now(), Serial::default(), BTreeSet::new());
            let hand = Hand {
                present,
                since,
                offer: None,
                has_failed: started.is_err(),
                serial,
                items,
                last_start: 0,
                is_tidying: false,
            };
            state.hands.insert(worker, hand);
        }
        self.news.notify_all();
    }

    pub fn keep_following(&self) {
        loop {
            let mut state = self.state();
            self.dispatch(&mut state);
            let mark = state.mark;
            drop(state);
            self.ledger.wait(mark, 2 * TICK);
        }
    }

    fn keep_watching(&self, contact: &Contact) {
        loop {
            let _ = self.watch(contact);
            let mut state = self.state();
            let Some(hand) = state.hand(contact) else { return };
            (hand.offer, hand.has_failed) = (None, true);
            hand.items.clear();
            state.places.leave(contact.worker);
            state.version += 1;
            self.dispatch(&mut state);
            drop(state);
            std::thread::sleep(WATCH_PAUSE);
        }
    }

    fn watch(&self, contact: &Contact) -> Result<()> {
        let mut talk = call_worker(
            &contact.line,
            &ToAgent::Watch { shared: self.shared.clone() },
            Limits::default(),
        )?;
        let offer: Offer = talk.expect()?;
        loop {
            let report: Report = talk.expect()?;
            let state = &mut *self.state();
            let Some(hand) = state.hand(contact) else { return Ok(()) };
            (hand.offer, hand.serial) = (Some(offer), report.serial);
            for &(item, is_there) in
                report.changes.iter().filter(|(item, _)| !matches!(item, Item::Part(..)))
            {
                _ = if is_there { hand.items.insert(item) } else { hand.items.remove(&item) };
            }
            state.places.join(contact.worker, offer.sees_shared);
            for (item, is_there) in report.changes {
                if let Item::Part(tier, key) = item {
                    state.places.note(contact.worker, tier, key, is_there);
                }
            }
            state.version += 1;
            self.dispatch(state);
        }
    }

    /// The state once the worker's reports have got to `serial`, or have ended.
    pub fn caught_up(&self, contact: &Contact, serial: Serial) -> Guard<'_> {
        let mut state = self.state();
        while state.hand(contact).is_some_and(|hand| hand.offer.is_some() && hand.serial < serial) {
            state = self.pause(state);
        }
        state
    }
}
