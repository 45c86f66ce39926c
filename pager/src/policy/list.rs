//! Doubly linked lists of runs, through one table of nodes.

use super::{Place, RunId, SetId};

#[derive(Clone, Copy, Default)]
pub(super) struct Node {
    pub older: Option<RunId>,
    pub newer: Option<RunId>,
    /// None while it is in no list.
    pub place: Option<Place>,
    pub set: SetId,
    pub pages: u16,
    /// Whether it must be written before it is dropped, if that is known.
    pub dirty: Option<bool>,
    /// When it entered its list.
    pub since: u64,
}

#[derive(Clone, Copy, Default)]
pub(super) struct List {
    pub oldest: Option<RunId>,
    pub newest: Option<RunId>,
}

impl List {
    /// Puts `run` right after `older`, or first.
    pub fn insert(&mut self, nodes: &mut [Node], older: Option<RunId>, run: RunId) {
        let before = older.map_or(&mut self.oldest, |older| &mut nodes[older.index()].newer);
        let newer = before.replace(run);
        *newer.map_or(&mut self.newest, |newer| &mut nodes[newer.index()].older) = Some(run);
        (nodes[run.index()].older, nodes[run.index()].newer) = (older, newer);
    }

    pub fn remove(&mut self, nodes: &mut [Node], run: RunId) {
        let Node { older, newer, .. } = nodes[run.index()];
        *older.map_or(&mut self.oldest, |older| &mut nodes[older.index()].newer) = newer;
        *newer.map_or(&mut self.newest, |newer| &mut nodes[newer.index()].older) = older;
    }

    pub fn iter(self, nodes: &[Node]) -> impl Iterator<Item = RunId> {
        std::iter::successors(self.oldest, |run| nodes[run.index()].newer)
    }
}
