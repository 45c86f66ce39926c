//! The graph with what is safe, and what would have to run again.

use std::collections::{BTreeMap, BTreeSet};

use pagewell_cluster::internal::Stamp;
use pagewell_rpc::Limits;
use pagewell_sets::internal::missing;

use super::Coordinator;
use super::state;
use crate::Result;
use crate::description::{Facts, Lineage, SetDescription, State};
use crate::ids::{JobId, SetId};
use crate::plan::Survey;
use crate::protocol::View;
use crate::record::Origin;

struct Look<'a> {
    coordinator: &'a Coordinator,
    state: &'a state::State,
    /// Both are for the sets that were asked about.
    due: BTreeMap<JobId, u32>,
    survey: Survey,
    /// The jobs that cannot make what is missing of their outputs.
    hopeless: BTreeSet<JobId>,
}

impl<'a> Look<'a> {
    fn new(
        coordinator: &'a Coordinator,
        state: &'a state::State,
        sets: BTreeSet<SetId>,
        unfinished: BTreeSet<JobId>,
    ) -> Self {
        let (graph, places) = (&state.graph, &state.places);
        let lacking = |set: SetId| {
            graph.lacking(places, set, 0..graph.work(set.job).map_or(0, |work| work.tasks))
        };
        let trace = graph.trace(places, |_| false, sets.iter().flat_map(|&set| lacking(set)));
        let mut due = BTreeMap::new();
        trace.tasks.keys().for_each(|task| *due.entry(task.job).or_default() += 1);

        let ancestry = graph.ancestry(sets.iter().copied().map(Origin::Made));
        let mut hopeless = BTreeSet::new();
        // Each job comes after its ancestors.
        for origin in ancestry {
            let Origin::Made(set) = origin else { continue };
            let Some(work) = graph.work(set.job).filter(|_| lacking(set).next().is_some()) else {
                continue;
            };
            let is_lost = |id| coordinator.loaded(id).is_none_or(|set| set.state == State::Lost);
            let is_out_of_reach = |input: SetId| {
                graph.made(input).is_none()
                    || hopeless.contains(&input.job) && lacking(input).next().is_some()
            };
            if graph.cut.contains(&set.job)
                || state.diverged.contains(&set.job)
                || work.loaded_inputs().any(is_lost)
                || work.made_inputs().any(is_out_of_reach)
            {
                hopeless.insert(set.job);
            }
        }
        Self { coordinator, state, due, survey: graph.survey(places, sets, unfinished), hopeless }
    }
}

impl Facts for Look<'_> {
    fn state(&self, set: SetId) -> (State, u32) {
        let (graph, places) = (&self.state.graph, &self.state.places);
        let missing = graph.keys(set).filter(|&key| !places.is_available(key)).count() as u32;
        let state = match missing {
            _ if graph.is_safe(places, set) => State::Safe,
            0 => State::InMemory,
            _ if self.hopeless.contains(&set.job) => State::Lost,
            _ => State::Recomputable,
        };
        (state, missing)
    }

    fn loaded(&self, id: Stamp) -> Option<SetDescription> {
        self.coordinator.loaded(id)
    }

    fn risk(&self, job: JobId) -> (u32, bool) {
        (self.due.get(&job).copied().unwrap_or(0), self.survey.at_risk.contains(&job))
    }
}

impl Coordinator {
    fn loaded(&self, id: Stamp) -> Option<SetDescription> {
        self.ledger
            .loaded(id)
            .map(|set| SetDescription::of_cluster(id, set.has_name, &set.description))
    }

    pub fn open(&self, name: &str, limits: &Limits) -> Result<Option<View>> {
        let Some(set) = self.current()?.graph.names.get(name).copied() else { return Ok(None) };
        let state = self.settled(limits)?;
        let look = Look::new(self, &state, [set].into(), BTreeSet::new());
        let view =
            state.graph.made(set).cloned().zip(state.graph.describe_set(set, Some(name), &look));
        Ok(view.map(|(made, description)| View { set, made, description }))
    }

    pub fn describe(&self, name: Option<&str>, limits: &Limits) -> Result<Lineage> {
        let state = self.settled(limits)?;
        let (sets, unfinished): (BTreeSet<_>, BTreeSet<_>) =
            match name.map(|name| (name, state.graph.names.get(name))) {
                None => (
                    state.graph.names.values().copied().collect(),
                    state.submissions.keys().copied().collect(),
                ),
                Some((_, Some(&set))) => ([set].into(), BTreeSet::new()),
                Some((name, None)) => {
                    let set = self.ledger.named(name).ok_or_else(|| missing(name))?;
                    return Ok(Lineage {
                        jobs: Vec::new(),
                        sets: vec![SetDescription::of_cluster(set.id, true, &set.description)],
                    });
                }
            };
        let pending = unfinished
            .iter()
            .filter_map(|&job| state.graph.work(job))
            .flat_map(|work| work.outputs());
        let origins = Vec::from_iter(sets.iter().copied().chain(pending).map(Origin::Made));
        Ok(state.graph.describe(origins, &Look::new(self, &state, sets, unfinished)))
    }
}
