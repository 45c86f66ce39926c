//! What may still be needed, and so what may be forgotten.

use std::collections::BTreeSet;

use pagewell_cluster::internal::WorkerId;

use super::{Graph, Places, Tier};
use crate::ids::{JobId, PartKey, SetId};

#[derive(Default)]
pub struct Survey {
    /// The sets that someone may read: a user, or a job that has to run again.
    pub live: BTreeSet<SetId>,
    /// The jobs that would have to run, or run again, if all that is not safe were lost.
    pub at_risk: BTreeSet<JobId>,
    /// The sets that a live one which is not temporary was made from. Its checkpoint will stand for theirs.
    pub inner: BTreeSet<SetId>,
    /// What is needed for its own sake.
    roots: BTreeSet<SetId>,
    unfinished: BTreeSet<JobId>,
}

impl Graph {
    pub fn is_safe(&self, places: &Places, set: SetId) -> bool {
        self.made(set).is_some() && self.keys(set).all(|key| places.is_safe(key))
    }

    /// `unfinished` are the jobs that are running for the first time.
    pub fn survey(
        &self,
        places: &Places,
        mut roots: BTreeSet<SetId>,
        unfinished: BTreeSet<JobId>,
    ) -> Survey {
        roots.extend(
            unfinished.iter().filter_map(|&job| self.work(job)).flat_map(|work| work.made_inputs()),
        );
        let mut survey = Survey { live: roots.clone(), roots, unfinished, ..Survey::default() };
        // Each job comes before its ancestors.
        for (&job, record) in self.jobs.iter().rev() {
            let is_at_risk = |set| survey.live.contains(&set) && !self.is_safe(places, set);
            if survey.unfinished.contains(&job) || record.work.outputs().any(is_at_risk) {
                survey.at_risk.insert(job);
                survey.live.extend(record.work.made_inputs());
            }
            if record.made.is_some()
                && record
                    .work
                    .outputs()
                    .any(|set| survey.live.contains(&set) && !self.is_temporary(set))
            {
                survey.inner.extend(record.work.made_inputs());
            }
        }
        survey
    }
}

impl Survey {
    /// The jobs that nothing can need.
    pub fn obsolete(&self, graph: &Graph) -> Vec<JobId> {
        let jobs = graph.jobs.values().map(|record| &record.work);
        jobs.filter(|work| {
            !self.at_risk.contains(&work.id) && !work.outputs().any(|set| self.live.contains(&set))
        })
        .map(|work| work.id)
        .collect()
    }

    /// The copies that can be deleted, each with a worker that can do that.
    pub fn garbage(&self, graph: &Graph, places: &Places) -> Vec<(WorkerId, Tier, PartKey)> {
        let copies = |key| {
            let shared = places
                .seers()
                .take(usize::from(places.is_shared(key)))
                .map(|worker| (Tier::Shared, worker));
            places.copies(key).chain(shared).map(move |(tier, worker)| (worker, tier, key))
        };
        places
            .keys()
            .flat_map(copies)
            .filter(|&(_, tier, key)| self.is_garbage(graph, key, tier))
            .collect()
    }

    /// A set that has lost its name gives up its memory, unless it is the one to be checkpointed.
    pub fn is_garbage(&self, graph: &Graph, key: PartKey, tier: Tier) -> bool {
        let Some(made) = graph.made(key.set) else {
            return !self.unfinished.contains(&key.set.job);
        };
        let is_spare =
            tier == Tier::Memory && (graph.is_temporary(key.set) || self.inner.contains(&key.set));
        let kept = if is_spare { &self.roots } else { &self.live };
        !kept.contains(&key.set)
            || made.parts.get(key.partition as usize).is_none_or(|part| part.digest != key.digest)
    }
}
