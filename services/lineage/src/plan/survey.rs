//! What may still be needed, and so what may be forgotten.

use std::collections::BTreeSet;

use super::{Graph, Places};
use crate::ids::{JobId, PartKey, SetId};

#[derive(Default)]
pub struct Survey {
    /// The sets that someone may read: a user, or a job that has to run again.
    pub live: BTreeSet<SetId>,
    /// The jobs that would have to run, or run again, if all that is not safe were lost.
    pub at_risk: BTreeSet<JobId>,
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
        let mut survey =
            Survey { live: roots.clone(), at_risk: BTreeSet::new(), roots, unfinished };
        // Each job comes before its ancestors.
        for (&job, record) in self.jobs.iter().rev() {
            let is_at_risk = |set| survey.live.contains(&set) && !self.is_safe(places, set);
            if survey.unfinished.contains(&job) || record.work.outputs().any(is_at_risk) {
                survey.at_risk.insert(job);
                survey.live.extend(record.work.made_inputs());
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

    /// A temporary set that has lost its name keeps only its lineage.
    pub fn is_garbage(&self, graph: &Graph, key: PartKey) -> bool {
        let Some(made) = graph.made(key.set) else {
            return !self.unfinished.contains(&key.set.job);
        };
        let kept = if graph.is_temporary(key.set) { &self.roots } else { &self.live };
        !kept.contains(&key.set)
            || made.parts.get(key.partition as usize).is_none_or(|part| part.digest != key.digest)
    }
}
