//! Which task gets a free slot, and where.
//!
//! A task gets one only once its inputs are there, so none waits in a slot for the recovery of those.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use pagewell_cluster::internal::WorkerId;

use super::Trace;
use crate::ids::TaskId;

/// A worker that runs jobs.
#[derive(Clone, Copy)]
pub struct Desk {
    /// It is negative if tasks that had lent their slots have come back.
    pub free_slots: i64,
    /// When it last got a task, by the count of those.
    pub last_start: u64,
}

/// Where a task's inputs are.
#[derive(Default)]
pub struct Pull {
    pub bytes: BTreeMap<WorkerId, u64>,
    /// Whether it waits for a worker that has some.
    pub is_binding: bool,
    /// Where it has just failed.
    pub avoided: Option<WorkerId>,
}

/// Each task of `traces` with the highest priority of those who wait for it. The first are those to start first.
///
/// The traces come in the order in which their waiting began.
pub fn rank<'a>(traces: impl Iterator<Item = (i32, &'a Trace)>) -> Vec<(TaskId, i32, bool)> {
    let mut traces = Vec::from_iter(traces);
    traces.sort_by_key(|&(priority, _)| Reverse(priority));
    let (mut seen, all) = (std::collections::BTreeSet::new(), traces.into_iter());
    all.flat_map(|(priority, trace)| {
        trace.tasks.iter().map(move |(&task, &is_ready)| (task, priority, is_ready))
    })
    .filter(|(task, ..)| seen.insert(*task))
    .collect()
}

/// Nothing if the task has to wait.
pub fn place(desks: &BTreeMap<WorkerId, Desk>, pull: &Pull) -> Option<WorkerId> {
    let mut able = Vec::from_iter(
        desks.iter().filter(|(worker, _)| desks.len() == 1 || Some(**worker) != pull.avoided),
    );
    if pull.is_binding && able.iter().any(|(worker, _)| pull.bytes.contains_key(worker)) {
        able.retain(|(worker, _)| pull.bytes.contains_key(worker));
    }
    let free = able.into_iter().filter(|(_, desk)| desk.free_slots > 0);
    free.max_by_key(|(worker, desk)| {
        (pull.bytes.get(worker), desk.free_slots, Reverse(desk.last_start))
    })
    .map(|(&worker, _)| worker)
}
