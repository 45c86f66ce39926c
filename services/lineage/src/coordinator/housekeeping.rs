//! Forgets what nothing can need, keeps copies of programs, recovers ahead, and lets drained workers go.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use pagewell_cluster::internal::{Leave, Note, Topic, WorkerId, call_worker};
use pagewell_pager::warn;
use pagewell_rpc::Limits;

use super::state::{Claim, Failure, Goal, State, Ticket, note_of};
use super::watch::Contact;
use super::{Coordinator, Guard};
use crate::Result;
use crate::ids::{ContentId, JobId, PartKey, SetId};
use crate::plan::{Survey, Tier};
use crate::protocol::{Chores, Item, ToAgent};

/// A pass over the graph is followed by a rest so many times as long, so that it holds the lock little.
pub const REST_FACTOR: u32 = 10;
/// Lineage is dropped this often at most, so that a pipeline does not wait for that after each stage.
const PRUNING_INTERVAL: Duration = Duration::from_millis(250);
/// So many workers have each program, for a manager that loses its disk.
const CONTENT_COPIES: usize = 2;
/// What has failed here is tried again after this time.
const RETRY_PAUSE: Duration = Duration::from_secs(10);
/// A recovery ahead whose job has failed or has made other bytes waits longer.
const AHEAD_RETRY_PAUSE: Duration = Duration::from_secs(600);

/// The claim for each set that is being recovered ahead, or when that is tried again.
type Ahead = BTreeMap<SetId, Result<Ticket, Instant>>;

impl State {
    fn needed_contents(&self) -> BTreeSet<ContentId> {
        let stored = self.graph.jobs.values().flat_map(|record| record.work.command.contents());
        stored
            .chain(self.claims.values().flat_map(|claim| claim.contents.iter().copied()))
            .collect()
    }

    fn knows_all(&self) -> bool {
        self.known_since.0 == 0
    }

    fn chores(&self, survey: &Survey) -> BTreeMap<WorkerId, Chores> {
        let (mut chores, needed) = (BTreeMap::<_, Chores>::new(), self.needed_contents());
        let mut doom = |worker, item| chores.entry(worker).or_default().doomed.push(item);
        let is_known = |key: PartKey| key.set.job.0 >= self.known_since;
        for (worker, tier, key) in survey.garbage(&self.graph, &self.places) {
            if is_known(key) {
                doom(worker, Item::Part(tier, key));
            }
        }
        for (&worker, hand) in &self.hands {
            let is_doomed = |item: &&Item| match **item {
                Item::Content(content) => self.knows_all() && !needed.contains(&content),
                // In the shared folder a new one takes its place.
                Item::Spoiled(tier, key) => {
                    is_known(key) && survey.is_garbage(&self.graph, key, tier)
                        || tier == Tier::Own && self.places.is_safe(key)
                }
                Item::Part(..) | Item::Price(_) => false,
            };
            hand.items.iter().filter(is_doomed).for_each(|&item| doom(worker, item));
        }
        // Memory comes first, since a store may keep a worker waiting.
        chores.values_mut().for_each(|chores| chores.doomed.sort());

        let mut want = |worker, item| chores.entry(worker).or_default().wanted.push(item);
        for key in self.places.keys().filter(|&key| self.places.is_safe(key)) {
            let lacks_price = |&(tier, worker): &(Tier, WorkerId)| {
                tier == Tier::Memory
                    && self
                        .hands
                        .get(&worker)
                        .is_some_and(|hand| !hand.items.contains(&Item::Price(key)))
            };
            self.places
                .copies(key)
                .filter(lacks_price)
                .for_each(|(_, worker)| want(worker, Item::Price(key)));
        }
        let staying = || {
            self.hands.iter().filter(|(_, hand)| hand.offer.is_some() && !hand.present.is_draining)
        };
        for item in BTreeSet::from_iter(
            self.graph
                .jobs
                .values()
                .flat_map(|record| record.work.command.contents())
                .map(Item::Content),
        ) {
            let lacking = CONTENT_COPIES
                .saturating_sub(staying().filter(|(_, hand)| hand.items.contains(&item)).count());
            staying()
                .filter(|(_, hand)| !hand.items.contains(&item))
                .take(lacking)
                .for_each(|(&worker, _)| want(worker, item));
        }
        chores
    }

    /// A draining worker stays while it has a share in a job that is running, or holds what lacks its checkpoint.
    fn leave(&self, survey: &Survey) -> Leave {
        let lasting = || {
            survey
                .live
                .iter()
                .filter(|&&set| !self.graph.is_temporary(set))
                .flat_map(|&set| self.graph.keys(set))
        };
        let mut dismissed = self.places.draining.clone();
        dismissed.retain(|worker| self.hands.get(worker).is_some_and(|hand| hand.offer.is_some()));
        if !dismissed.is_empty() {
            let endangered = lasting().filter(|&key| {
                !self.places.has_checkpoint(key) || !self.places.saves(key, 0).is_empty()
            });
            let unfinished =
                self.places.keys().filter(|key| self.submissions.contains_key(&key.set.job));
            let holders = endangered
                .chain(unfinished)
                .flat_map(|key| self.places.copies(key))
                .map(|(_, worker)| worker);
            holders
                .chain(self.running.values().map(|running| running.worker))
                .for_each(|worker| _ = dismissed.remove(&worker));
        }
        let lacks_nothing = lasting().all(|key| self.places.is_available(key)).then_some(self.mark);
        Leave { dismissed, lacks_nothing, needs_one: !self.graph.names.is_empty() }
    }

    fn recover_ahead(&mut self, ahead: &mut Ahead) {
        let is_due = |set: &SetId| {
            self.graph.work(set.job).is_some_and(|work| {
                work.command.recovers_ahead
                    && self.graph.lacking(&self.places, *set, 0..work.tasks).next().is_some()
            })
        };
        let due = BTreeSet::from_iter(self.graph.names.values().copied().filter(is_due));
        ahead.retain(|set, attempt| match *attempt {
            Err(time) => due.contains(set) && Instant::now() < time,
            Ok(ticket) if !due.contains(set) => self.claims.remove(&ticket).is_none(),
            Ok(ticket) => {
                if let Some(Failure::Error(error)) = self.claim_of(ticket).failure.take() {
                    warn(format_args!(
                        "{} is not recovered ahead: {error}",
                        self.graph.title(*set)
                    ));
                    self.claims.remove(&ticket);
                    let is_lasting = error.kind() == crate::ErrorKind::Recomputation;
                    *attempt =
                        Err(Instant::now()
                            + if is_lasting { AHEAD_RETRY_PAUSE } else { RETRY_PAUSE });
                }
                true
            }
        });
        for set in due {
            let goal = self.graph.work(set.job).map(|work| Goal::Parts(set, 0..work.tasks));
            ahead.entry(set).or_insert_with(|| {
                Ok(self.claim(Claim {
                    set: Some(set),
                    goal,
                    priority: i32::MIN,
                    ..Claim::default()
                }))
            });
        }
    }
}

impl Coordinator {
    /// The settled state, once its version is not `seen` or the `deadline` has come.
    pub fn await_change(&self, seen: Option<u64>, deadline: Option<Instant>) -> Guard<'_> {
        let mut state = self.state();
        while !state.is_settled()
            || Some(state.version) == seen && deadline.is_none_or(|time| Instant::now() < time)
        {
            state = self.pause(state);
        }
        state
    }

    /// What ends the jobs that nothing can need, and the holds of those that cannot have to run again.
    fn prunings(&self, state: &State, survey: &Survey) -> Vec<Note> {
        let obsolete = BTreeSet::from_iter(survey.obsolete(&state.graph));
        let ends = obsolete.iter().map(|job: &JobId| Note {
            topic: Topic::Job(job.0),
            text: None,
            holds: Vec::new(),
        });
        let kept = self.ledger.kept();
        let is_settled = |job: &JobId| {
            !obsolete.contains(job)
                && !survey.at_risk.contains(job)
                && !state.graph.cut.contains(job)
        };
        let holders = state.graph.jobs.range(JobId(state.known_since)..).filter(|(job, record)| {
            is_settled(job) && record.work.loaded_inputs().any(|id| kept.contains(&id))
        });
        ends.chain(holders.map(|(_, record)| note_of(record, false))).collect()
    }

    fn tidy(&self, contact: &Contact, chores: &Chores) {
        let tidy = || {
            let mut talk = call_worker(&contact.line, &ToAgent::Tidy, Limits::default())?;
            talk.send(chores).and_then(|()| talk.finish())
        };
        let serial = tidy().unwrap_or_else(|error| {
            warn(format_args!("worker {} has not been tidied: {error}", contact.worker));
            std::thread::sleep(RETRY_PAUSE);
            Default::default()
        });
        let mut state = self.caught_up(contact, serial);
        state.hand(contact).into_iter().for_each(|hand| hand.is_tidying = false);
        state.version += 1;
    }

    pub fn keep_house(&self) {
        let (mut seen, mut deadline, mut ahead, mut last_pruning) =
            (None, None, Ahead::new(), Instant::now());
        loop {
            let mut state = self.await_change(seen, deadline);
            let start = Instant::now();
            self.absorb(&mut state);
            (seen, deadline) = (Some(state.version), None);
            if !state.is_settled() {
                continue;
            }
            state.recover_ahead(&mut ahead);
            deadline = (!ahead.is_empty()).then(|| start + PRUNING_INTERVAL);
            let survey = state.survey();
            self.ledger.give(state.leave(&survey));
            let (chores, prunings) = (state.chores(&survey), self.prunings(&state, &survey));
            if state.knows_all() {
                let needed = state.needed_contents();
                self.contents
                    .list()
                    .into_iter()
                    .filter(|content| !needed.contains(content))
                    .for_each(|content| self.contents.remove(content));
            }
            for (worker, chores) in chores {
                let Some(contact) =
                    state.contact(worker).filter(|_| !state.hands[&worker].is_tidying)
                else {
                    continue;
                };
                let is_tidying =
                    self.spawn("tidy", move |this| this.tidy(&contact, &chores)).is_ok();
                state.hands.entry(worker).and_modify(|hand| hand.is_tidying = is_tidying);
            }
            let busy = start.elapsed();
            if !prunings.is_empty() {
                if last_pruning.elapsed() >= PRUNING_INTERVAL {
                    // If the disk is full, this is tried again.
                    let _ = self.ledger.write(prunings);
                    self.absorb(&mut state);
                    last_pruning = Instant::now();
                }
                deadline = Some(last_pruning + PRUNING_INTERVAL);
            }
            drop(state);
            std::thread::sleep(busy * REST_FACTOR);
        }
    }
}
