//! The parts in a worker's pool, and the reports that tell the coordinator of every change.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use pagewell_cluster::internal::{cut, disconnected};
use pagewell_rpc::{Limits, lock};
use pagewell_sets::{Node, Set, internal};

use crate::Result;
use crate::ids::PartKey;
use crate::part::Name;
use crate::plan::Tier;
use crate::protocol::{Item, Report, Serial};

/// While nothing else happens, it looks this often for parts that the pool has dropped.
const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// Beyond so many parts, those with a checkpoint are let go. A node has room for twice as many sets.
const MOST_PARTS: usize = 8192;

pub struct Holdings {
    node: Node,
    state: Mutex<State>,
    news: Condvar,
}

#[derive(Default)]
struct State {
    parts: BTreeMap<PartKey, Arc<Name>>,
    /// Those of them that the pool may drop.
    priced: BTreeSet<PartKey>,
    serial: Serial,
    /// It counts the coordinator's calls. Only the last one gets reports.
    watch: u64,
    changes: Vec<(Item, bool)>,
}

/// A part that stays in the pool, under its name, for as long as this lives.
pub struct Held {
    pub set: Set,
    pub _name: Arc<Name>,
}

impl Holdings {
    pub fn new(node: &Node) -> Self {
        Self { node: node.clone(), state: Mutex::default(), news: Condvar::new() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    fn push(&self, state: &mut State, item: Item, is_there: bool) {
        state.serial.0 += 1;
        state.changes.push((item, is_there));
        self.news.notify_all();
    }

    pub fn note(&self, item: Item, is_there: bool) {
        self.push(&mut self.state(), item, is_there);
    }

    pub fn serial(&self) -> Serial {
        self.state().serial
    }

    pub fn adopt(&self, key: PartKey, name: Name, set: Set) -> Held {
        let (name, mut state) = (Arc::new(name), self.state());
        while state.parts.len() >= MOST_PARTS
            && let Some(oldest) = state.priced.first().copied()
        {
            self.remove(&mut state, oldest);
        }
        self.unprice(&mut state, key);
        state.parts.insert(key, Arc::clone(&name));
        self.push(&mut state, Item::Part(Tier::Memory, key), true);
        Held { set, _name: name }
    }

    /// Lets the pool drop the part, which can be had again within `time`.
    pub fn price(&self, key: PartKey, held: &Held, time: Duration) {
        let mut state = self.state();
        if state.parts.contains_key(&key) && internal::price(&held.set, time).is_ok() {
            state.priced.insert(key);
            self.push(&mut state, Item::Price(key), true);
        }
    }

    fn unprice(&self, state: &mut State, key: PartKey) {
        if state.priced.remove(&key) {
            self.push(state, Item::Price(key), false);
        }
    }

    fn remove(&self, state: &mut State, key: PartKey) {
        self.unprice(state, key);
        state.parts.remove(&key);
        self.push(state, Item::Part(Tier::Memory, key), false);
    }

    pub fn forget(&self, key: PartKey) {
        self.remove(&mut self.state(), key);
    }

    pub fn open(&self, key: PartKey) -> Result<Option<Held>> {
        let mut state = self.state();
        let Some(name) = state.parts.get(&key).cloned() else { return Ok(None) };
        let set = name.open()?;
        if set.is_none() {
            self.look(&mut state)?;
        }
        Ok(set.map(|set| Held { set, _name: name }))
    }

    /// Takes in which parts the pool has dropped.
    fn look(&self, state: &mut State) -> Result<()> {
        if !state.priced.is_empty() {
            let present = BTreeSet::from_iter(
                self.node.stats()?.sets.into_iter().filter_map(|set| set.description.name),
            );
            let gone = Vec::from_iter(
                state
                    .priced
                    .iter()
                    .copied()
                    .filter(|key| !present.contains(&state.parts[key].text)),
            );
            gone.into_iter().for_each(|key| self.remove(state, key));
        }
        Ok(())
    }

    /// The number of a new watch, and all that is in the pool.
    pub fn begin_watch(&self) -> (u64, Report) {
        let mut state = self.state();
        state.watch += 1;
        state.changes.clear();
        self.news.notify_all();
        let parts = state.parts.keys().map(|&key| Item::Part(Tier::Memory, key));
        let changes = parts
            .chain(state.priced.iter().copied().map(Item::Price))
            .map(|item| (item, true))
            .collect();
        (state.watch, Report { serial: state.serial, changes })
    }

    pub fn next_report(&self, watch: u64, limits: &Limits) -> Result<Report> {
        let mut state = self.state();
        loop {
            limits.check().map_err(cut)?;
            if state.watch != watch {
                return Err(disconnected("a manager watches on another connection"));
            }
            if !state.changes.is_empty() {
                return Ok(Report {
                    serial: state.serial,
                    changes: std::mem::take(&mut state.changes),
                });
            }
            let waited;
            (state, waited) = self
                .news
                .wait_timeout(state, LOOK_INTERVAL)
                .unwrap_or_else(PoisonError::into_inner);
            if waited.timed_out() {
                self.look(&mut state)?;
            }
        }
    }
}
