//! The tasks that stand between what is there and what is wanted.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::{Graph, Places};
use crate::ids::{SetId, TaskId};
use crate::record::Origin;

#[derive(Default)]
pub struct Trace {
    /// Each is there once, with whether all its inputs are.
    pub tasks: BTreeMap<TaskId, bool>,
    /// What those read.
    pub inputs: BTreeSet<SetId>,
    /// A set that lacks a part, and cannot be made again.
    pub dead_end: Option<SetId>,
}

impl Graph {
    /// The tasks that make the parts in `range` that are not there.
    pub fn lacking(
        &self,
        places: &Places,
        set: SetId,
        range: Range<u32>,
    ) -> impl Iterator<Item = TaskId> {
        let is_lacking = move |partition: &u32| {
            self.made(set).is_none_or(|made| !places.is_available(made.key(set, *partition)))
        };
        range.filter(is_lacking).map(move |partition| TaskId { job: set.job, partition })
    }

    /// It stops at the parts that are there, and at the tasks that are running, which have their inputs.
    pub fn trace(
        &self,
        places: &Places,
        is_running: impl Fn(TaskId) -> bool,
        wanted: impl IntoIterator<Item = TaskId>,
    ) -> Trace {
        let (mut trace, mut left) = (Trace::default(), Vec::from_iter(wanted));
        // All tasks of a wide job read the same, so each such set is looked at once.
        let mut wholes = BTreeMap::new();
        while let Some(task) = left.pop() {
            let Some(work) = self.work(task.job).filter(|_| !trace.tasks.contains_key(&task))
            else {
                continue;
            };
            trace.inputs.extend(work.made_inputs());
            let mut is_ready = true;
            if self.cut.contains(&task.job) {
                (trace.dead_end, is_ready) = (work.outputs().next(), false);
            }
            for source in work.sources.iter().filter(|_| !is_running(task)) {
                let Origin::Made(set) = source.origin else { continue };
                if self.made(set).is_none() {
                    (trace.dead_end, is_ready) = (work.outputs().next(), false);
                    continue;
                }
                let mut is_there = || {
                    let before = left.len();
                    left.extend(self.lacking(places, set, source.range(task.partition)));
                    left.len() == before
                };
                is_ready &= if source.is_split {
                    is_there()
                } else {
                    *wholes.entry(set).or_insert_with(is_there)
                };
            }
            trace.tasks.insert(task, is_ready);
        }
        trace
    }
}
