//! Names, and the sets that stay without one because a note holds them.

use std::sync::Arc;

use pagewell_sets::internal::{check_name, missing};

use super::Manager;
use super::state::State;
use crate::catalog::{Entry, Note, Topic};
use crate::error::{Result, invalid};
use crate::placement::Record;

impl State {
    pub fn named(&self, name: &str) -> Result<Arc<Record>> {
        self.catalog.set(name).cloned().ok_or_else(|| match self.catalog.note(name) {
            Some(_) => invalid(format_args!(
                "{name:?} is the output of a job, and has lineage in place of replicas: make a set of it with `pagewell set copy`, or open it with `pagewell_lineage::Jobs`"
            )),
            None => missing(name),
        })
    }

    /// What keeps the held sets that `entries` would end.
    pub fn keepers(&mut self, entries: &[Entry]) -> Vec<Entry> {
        let stays =
            |old: &Record| entries.iter().filter_map(Entry::record).any(|new| new.id() == old.id());
        let displaced = entries.iter().filter_map(|entry| self.catalog.set(entry.name()?));
        let keep = |old: &Arc<Record>| Record {
            is_kept: true,
            stamp: self.clock.tick(),
            ..Record::clone(old)
        };
        displaced
            .filter(|old| self.catalog.is_held(old.id()) && !stays(old))
            .map(keep)
            .map(|record| Entry::Set(Arc::new(record)))
            .collect()
    }

    pub fn ends_of_kept_sets(&mut self) -> Vec<Entry> {
        let known_since = self.known_since();
        let ids = self.catalog.kept_sets().map(|record| record.id());
        ids.filter(|&id| id >= known_since && !self.catalog.is_held(id))
            .map(|id| {
                Entry::Note(
                    self.clock.tick(),
                    Note { topic: Topic::Kept(id), text: None, holds: Vec::new() },
                )
            })
            .collect()
    }
}

impl Manager {
    pub fn remove(&self, name: String) -> Result<()> {
        let mut state = self.state();
        if state.catalog.note(&name).is_none() {
            state.named(&name)?;
        }
        let stamp = state.clock.tick();
        self.publish(state, Entry::Removed { name, stamp })
    }

    pub fn rename(&self, old: String, name: String) -> Result<()> {
        check_name(&name)?;
        let mut state = self.state();
        let (stamp, is_same) = (state.clock.tick(), old == name);
        let entry = match state.catalog.note(&old) {
            Some(note) => Entry::Note(stamp, Note { topic: Topic::Name(name), ..note.clone() }),
            None => {
                // It is born anew, to outrank whatever has had that name.
                let record = Record::clone(&*state.named(&old)?);
                Entry::Set(Arc::new(Record {
                    name,
                    born: stamp,
                    stamp,
                    origin: Some(record.id()),
                    ..record
                }))
            }
        };
        if !is_same {
            self.record(&mut state, vec![Entry::Removed { name: old, stamp }, entry])?;
            self.await_workers(state);
        }
        Ok(())
    }
}
