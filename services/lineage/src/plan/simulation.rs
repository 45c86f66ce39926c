//! The planner on random graphs with random losses, against running everything again.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use fastrand::Rng;
use pagewell_cluster::internal::{Stamp, WorkerId};

use super::schedule::{Desk, Pull, place, rank};
use super::*;
use crate::ids::{Digest, JobId, PartKey, SetId, TaskId};
use crate::record::{Command, Keeping, Made, Origin, Output, Part, Record, Work};

/// A part's digest is its whole content.
struct World {
    random: Rng,
    graph: Graph,
    places: Places,
    workers: Vec<WorkerId>,
    /// What each part should be, also after its job is forgotten.
    truth: BTreeMap<(SetId, u32), Digest>,
    clock: u64,
}

fn compute(
    work: &Work,
    set: SetId,
    partition: u32,
    mut read: impl FnMut(SetId, u32) -> Digest,
) -> Digest {
    let mut hasher = DefaultHasher::new();
    (set.to_string(), partition).hash(&mut hasher);
    for source in &work.sources {
        if let Origin::Made(input) = source.origin {
            source
                .range(partition)
                .for_each(|partition| read(input, partition).0.hash(&mut hasher));
        }
    }
    Digest(hasher.finish().into())
}

fn command(inputs: &[String], outputs: &[String]) -> Command {
    let outputs =
        outputs.iter().map(|name| Output { name: name.clone(), is_table: false }).collect();
    Command { inputs: inputs.to_vec(), outputs, ..Command::default() }
}

impl World {
    fn new(seed: u64, uses_shared: bool) -> Self {
        let mut world = Self {
            random: Rng::with_seed(seed),
            graph: Graph::default(),
            places: Places::new(Rule { uses_shared, copies: 2 }),
            workers: Vec::new(),
            truth: BTreeMap::new(),
            clock: 0,
        };
        (0..4).for_each(|_| world.hire());
        world
    }

    fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    fn hire(&mut self) {
        let worker = WorkerId(self.tick());
        self.workers.push(worker);
        self.places.join(worker, true);
    }

    fn lose_worker(&mut self) {
        let worker = self.workers.swap_remove(self.random.usize(..self.workers.len()));
        self.places.leave(worker);
        self.hire();
    }

    fn any_name(&mut self) -> Option<String> {
        self.random.choice(self.graph.names.keys()).cloned()
    }

    /// It reads only what is there, and what it makes has to be what running everything gives.
    fn run(&mut self, task: TaskId) {
        let (work, worker) = (
            Arc::clone(self.graph.work(task.job).unwrap()),
            *self.random.choice(&self.workers).unwrap(),
        );
        for set in work.outputs() {
            let digest = compute(&work, set, task.partition, |input, partition| {
                let key = self.graph.made(input).unwrap().key(input, partition);
                assert!(self.places.is_available(key) && !self.places.sources(key).is_empty());
                key.digest
            });
            assert_eq!(digest, self.truth[&(set, task.partition)]);
            self.places.note(
                worker,
                Tier::Memory,
                PartKey { set, partition: task.partition, digest },
                true,
            );
        }
    }

    /// The tasks that an unhurried search finds between what is there and `task`.
    fn search(&self, task: TaskId, found: &mut BTreeSet<TaskId>) {
        found.insert(task);
        for source in &self.graph.work(task.job).unwrap().sources {
            let Origin::Made(input) = source.origin else { continue };
            for partition in source.range(task.partition) {
                let next = TaskId { job: input.job, partition };
                if !self.places.is_available(PartKey {
                    set: input,
                    partition,
                    digest: self.truth[&(input, partition)],
                }) && !found.contains(&next)
                {
                    self.search(next, found);
                }
            }
        }
    }

    /// Runs waves of ready tasks until nothing is `wanted`. Returns how many there were.
    fn work_off(
        &mut self,
        loses_more: bool,
        wanted: impl Fn(&Self, &BTreeSet<TaskId>) -> Vec<TaskId>,
    ) -> usize {
        let (mut done, mut runs, mut needed) = (BTreeSet::new(), 0, BTreeSet::new());
        wanted(self, &done).into_iter().for_each(|task| self.search(task, &mut needed));
        let mut has_lost = false;
        loop {
            let trace = self.graph.trace(&self.places, |_| false, wanted(self, &done));
            assert_eq!(trace.dead_end, None);
            if trace.tasks.is_empty() {
                assert!(
                    has_lost || done == needed && runs == needed.len(),
                    "each of those runs once, and no other"
                );
                return runs;
            }
            let ready = Vec::from_iter(trace.tasks.into_iter().filter(|(_, is_ready)| *is_ready));
            assert!(!ready.is_empty(), "it is stuck");
            for (task, _) in ready {
                self.run(task);
                (_, runs) = (done.insert(task), runs + 1);
            }
            if loses_more && self.random.u8(..4) == 0 {
                self.lose_and_mend();
                has_lost = true;
            }
        }
    }

    fn submit(&mut self, command: Command) -> bool {
        let id = JobId(Stamp(self.tick()));
        let Ok(work) = self.graph.admit(id, command, |_| None).map(Arc::new) else { return false };
        let mut made = Vec::new();
        for set in work.outputs() {
            let digests = Vec::from_iter((0..work.tasks).map(|partition| {
                compute(&work, set, partition, |input, partition| self.truth[&(input, partition)])
            }));
            self.truth
                .extend((0..).zip(&digests).map(|(partition, &digest)| ((set, partition), digest)));
            made.push(Made {
                schema: Vec::new(),
                parts: digests
                    .into_iter()
                    .map(|digest| Part { digest, records: 1, bytes: 1 })
                    .collect(),
            });
        }
        self.graph.jobs.insert(id, Record::new(Arc::clone(&work), None));
        let tasks = || (0..work.tasks).map(|partition| TaskId { job: id, partition });
        self.work_off(false, |_, done| tasks().filter(|task| !done.contains(task)).collect());
        self.graph.names.extend(
            work.command.outputs.iter().map(|output| output.name.clone()).zip(work.outputs()),
        );
        self.graph.jobs.insert(id, Record::new(work, Some(made)));
        true
    }

    fn submit_any(&mut self) -> bool {
        let inputs =
            BTreeSet::from_iter((0..self.random.usize(..4)).filter_map(|_| self.any_name()));
        let outputs = BTreeSet::from_iter(
            (0..self.random.usize(1..3)).map(|_| format!("s{}", self.random.u8(..24))),
        );
        let command = Command {
            is_narrow: self.random.bool(),
            partitions: self.random.bool().then_some(3),
            keeping: if self.random.u8(..3) == 0 { Keeping::Temporary } else { Keeping::Usual },
            ..command(&Vec::from_iter(inputs), &Vec::from_iter(outputs))
        };
        self.submit(command)
    }

    fn read(&mut self, name: &str, loses_more: bool) -> usize {
        let set = self.graph.names[name];
        let count = self.graph.work(set.job).unwrap().tasks;
        let runs = self.work_off(loses_more, |world, _| {
            world.graph.lacking(&world.places, set, 0..count).collect()
        });
        assert!(
            self.graph.keys(set).all(|key| self.places.is_available(key)
                && key.digest == self.truth[&(set, key.partition)])
        );
        runs
    }

    fn survey(&self) -> Survey {
        self.graph.survey(
            &self.places,
            self.graph.names.values().copied().collect(),
            BTreeSet::new(),
        )
    }

    fn next_round(&self, reads: &BTreeMap<SetId, u32>) -> Vec<SetId> {
        let survey = self.survey();
        checkpoints::round(&survey, &checkpoints::due(&self.graph, &self.places, &survey), reads)
    }

    fn save(&mut self, keys: Vec<PartKey>) {
        for Save { key, worker, tier } in
            Vec::from_iter(keys.into_iter().flat_map(|key| self.places.saves(key, 0)))
        {
            assert!(!self.graph.is_temporary(key.set));
            self.places.note(worker, tier, key, true);
        }
    }

    fn save_round(&mut self) {
        self.save(
            self.next_round(&BTreeMap::new())
                .into_iter()
                .flat_map(|set| self.graph.keys(set))
                .collect(),
        );
    }

    /// A checkpoint on two workers is safe from one loss at a time.
    fn lose_and_mend(&mut self) {
        let safe = Vec::from_iter(self.places.keys().filter(|&key| self.places.is_safe(key)));
        self.lose_worker();
        self.save(safe);
    }

    fn forget(&mut self) {
        let survey = self.survey();
        for (worker, tier, key) in survey.garbage(&self.graph, &self.places) {
            self.places.note(worker, tier, key, false);
        }
        survey.obsolete(&self.graph).iter().for_each(|job| drop(self.graph.jobs.remove(job)));
    }

    /// A job for each of `links`, with a round of checkpoints begun whenever the last has taken `pace` jobs.
    fn chain(&mut self, links: usize, pace: usize) {
        let mut round = Vec::new();
        for link in 0..links {
            let input = Vec::from_iter(link.checked_sub(1).map(|before| before.to_string()));
            assert!(self.submit(command(&input, &[link.to_string()])));
            if link % pace == 0 {
                self.save(round);
                round = self
                    .next_round(&BTreeMap::new())
                    .into_iter()
                    .flat_map(|set| self.graph.keys(set))
                    .collect();
            }
        }
    }
}

#[test]
fn whatever_has_a_name_comes_back_as_running_everything_gives_it() {
    let (mut recomputed, mut forgotten) = (0, 0);
    for seed in 0..200 {
        println!("seed {seed}");
        let (mut world, mut jobs) = (World::new(seed, seed % 2 == 0), 0);
        for _ in 0..120 {
            match (world.random.u8(..12), world.any_name()) {
                (0, _) => world.lose_and_mend(),
                (1, _) if seed % 2 == 0 => (0..8).for_each(|_| world.lose_worker()),
                (2, _) => world.save_round(),
                (3 | 4, _) => world.forget(),
                (5, Some(name)) => _ = world.graph.names.remove(&name),
                (6, Some(name)) => {
                    let set = world.graph.names.remove(&name).unwrap();
                    world.graph.names.insert(format!("s{}", world.random.u8(..24)), set);
                }
                (7, Some(name)) => recomputed += world.read(&name, seed % 3 == 0),
                _ => jobs += usize::from(world.submit_any()),
            }
        }
        forgotten += jobs - world.graph.jobs.len();
        Vec::from_iter(world.graph.names.keys().cloned())
            .iter()
            .for_each(|name| recomputed += world.read(name, false));

        world.graph.names.clear();
        world.forget();
        assert!(world.graph.jobs.is_empty() && world.places.keys().next().is_none());
    }
    assert!(recomputed > 2000 && forgotten > 1000, "{recomputed} {forgotten}");
}

#[test]
fn a_recovery_takes_two_rounds_of_jobs_at_most_however_long_the_chain() {
    for links in [10, 100, 403] {
        let mut world = World::new(1, true);
        world.chain(links, 4);
        let workers = std::mem::take(&mut world.workers);
        world.hire();
        workers.into_iter().for_each(|worker| world.places.leave(worker));
        assert!((4..8).contains(&world.read(&(links - 1).to_string(), false)));
    }
}

#[test]
fn often_read_sets_and_leaves_go_first_and_then_the_newest() {
    let mut world = World::new(1, true);
    for (input, output) in
        [(None, "a"), (Some("a"), "b"), (None, "lone"), (Some("b"), "c"), (Some("c"), "d")]
    {
        world.submit(command(&Vec::from_iter(input.map(str::to_owned)), &[output.to_owned()]));
    }
    world.submit(Command {
        keeping: Keeping::Temporary,
        ..command(&["d".to_owned()], &["scratch".to_owned()])
    });
    let (reads, mut rounds) = (
        BTreeMap::from(
            [("a", 3), ("b", 2), ("scratch", 9)]
                .map(|(name, count)| (world.graph.names[name], count)),
        ),
        Vec::new(),
    );
    for _ in 0..4 {
        let round = world.next_round(&reads);
        rounds.push(Vec::from_iter(round.iter().map(|&set| world.graph.title(set))).join(" "));
        world.save(round.into_iter().flat_map(|set| world.graph.keys(set)).collect());
    }
    assert_eq!(rounds, [r#""a" "d" "lone""#, r#""c""#, r#""b""#, ""]);
}

#[test]
fn a_recovery_has_the_highest_priority_of_those_who_wait_for_it() {
    let task = |job| TaskId { job: JobId(Stamp(job)), partition: 0 };
    let trace = |jobs: &[u64]| Trace {
        tasks: jobs.iter().map(|&job| (task(job), true)).collect(),
        ..Trace::default()
    };
    let traces = [(0, trace(&[1, 2])), (3, trace(&[4])), (7, trace(&[2, 5])), (3, trace(&[3]))];
    let ranked = rank(traces.iter().map(|(priority, trace)| (*priority, trace)));
    assert_eq!(
        ranked,
        [(2, 7), (5, 7), (4, 3), (3, 3), (1, 0)].map(|(job, priority)| (task(job), priority, true))
    );
}

#[test]
fn only_a_narrow_task_waits_for_the_worker_with_its_input() {
    let desks = BTreeMap::from(
        [(1, 0), (2, 1), (3, 1)]
            .map(|(id, free_slots)| (WorkerId(id), Desk { free_slots, last_start: id })),
    );
    let place = |holder, is_binding, avoided: Option<u64>| {
        place(
            &desks,
            &Pull {
                bytes: [(WorkerId(holder), 5)].into(),
                is_binding,
                avoided: avoided.map(WorkerId),
            },
        )
        .map(|worker| worker.0)
    };
    assert_eq!(
        [place(3, false, None), place(1, false, None), place(1, true, None)],
        [Some(3), Some(2), None]
    );
    assert_eq!([place(9, true, None), place(3, true, Some(3))], [Some(2); 2]);
}
