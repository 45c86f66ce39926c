//! The policy, driven by a model of the engine in which each page is a run.

use super::*;

const CAPACITY: usize = 1000;
const SET_PAGES: usize = 1 << 14;

#[derive(Clone, Copy, PartialEq)]
enum Where {
    Nowhere,
    Disk,
    Pool,
    Mapped,
}

struct Model {
    policy: Policy,
    pages: Vec<Where>,
    present: usize,
    reads: [usize; 3],
}

fn run(set: usize, page: usize) -> RunId {
    RunId((set * SET_PAGES + page) as u32)
}

impl Model {
    fn new(mode: Mode) -> Self {
        Self {
            policy: Policy::new(mode, CAPACITY),
            pages: vec![Where::Nowhere; 3 * SET_PAGES],
            present: 0,
            reads: [0; 3],
        }
    }

    fn touch(&mut self, set: usize, page: usize, streamed: bool, write: bool) {
        let (id, set_id) = (run(set, page), SetId(set as u16));
        let source = match self.pages[id.index()] {
            Where::Mapped => return,
            Where::Pool => Source::Pool { since: self.policy.since(id) },
            Where::Disk => Source::Disk { since: self.policy.since(id) },
            Where::Nowhere => Source::Zeros,
        };
        if !matches!(source, Source::Pool { .. }) {
            while self.present >= CAPACITY {
                assert!(!self.evict().is_empty());
            }
            self.present += 1;
        }
        self.reads[set] += usize::from(matches!(source, Source::Disk { .. }));
        self.pages[id.index()] = Where::Mapped;
        self.policy.activate(id, set_id, 1);
        self.policy.record_access(set_id, Access { pages: 1, write, streamed, source });
        if streamed
            && page >= 2
            && self.policy.cools_behind_streams(set_id)
            && self.pages[id.index() - 2] == Where::Mapped
        {
            self.cool(run(set, page - 2), true);
        }
    }

    fn cool(&mut self, id: RunId, passed: bool) {
        self.pages[id.index()] = Where::Pool;
        self.policy.cooled(id, passed, None);
    }

    fn evict(&mut self) -> Vec<RunId> {
        while let Some(id) = self.policy.next_to_cool() {
            self.cool(id, false);
        }
        let mut victims = Vec::new();
        self.policy.choose(&mut victims, usize::MAX);
        for id in &victims {
            assert!(std::mem::replace(&mut self.pages[id.index()], Where::Disk) == Where::Pool);
        }
        self.present -= victims.len();
        victims
    }

    /// Returns how many pages were read.
    fn scan(&mut self, set: usize, pages: usize, write: bool) -> usize {
        let before = self.reads[set];
        (0..pages).for_each(|page| self.touch(set, page, true, write));
        assert_eq!(self.policy.check_invariants(), self.present);
        self.reads[set] - before
    }

    fn present_in(&self, set: usize) -> usize {
        self.pages[set * SET_PAGES..][..SET_PAGES]
            .iter()
            .filter(|&&place| matches!(place, Where::Pool | Where::Mapped))
            .count()
    }
}

#[test]
fn a_repeated_scan_reads_only_what_does_not_fit() {
    let last_pass = |mode| {
        let mut model = Model::new(mode);
        (0..5).map(|_| model.scan(0, 1200, false)).last().unwrap()
    };
    assert_eq!(last_pass(Mode::Lru), 1200);
    assert!((200..330).contains(&last_pass(Mode::Cost)), "{}", last_pass(Mode::Cost));
    assert!(last_pass(Mode::Mru) < 400);
}

#[test]
fn a_hot_table_stays_beside_a_scan() {
    let table_reads = |mode| {
        let (mut model, mut random) = (Model::new(mode), fastrand::Rng::with_seed(1));
        for page in (0..4000).cycle().take(16_000) {
            model.touch(0, page, true, false);
            model.touch(1, random.usize(..500), false, false);
        }
        model.reads[1]
    };
    assert!(table_reads(Mode::Cost) < 100, "{}", table_reads(Mode::Cost));
    assert!(table_reads(Mode::Lru) > 1000);
}

#[test]
fn what_is_no_longer_used_makes_way_for_a_scan() {
    let mut model = Model::new(Mode::Cost);
    (0..700).for_each(|page| model.touch(1, page, false, true));
    let reads: Vec<usize> = (0..40).map(|_| model.scan(0, 800, false)).collect();
    assert_eq!(reads.last(), Some(&0), "{reads:?}");
}

#[test]
fn a_written_set_gives_one_run_and_a_read_one_a_tenth() {
    for (write, expected) in [(true, 1), (false, CAPACITY / 10)] {
        let mut model = Model::new(Mode::Cost);
        model.scan(0, CAPACITY, write);
        assert_eq!(model.evict().len(), expected);
    }
}

#[test]
fn a_set_that_costs_no_write_goes_first() {
    let through = Attributes { durability: Durability::WriteThrough, ..Attributes::default() };
    let ended = Attributes { lifetime: Lifetime::Ended, ..Attributes::default() };
    for (attributes, cheap) in [(through, 0), (through, 1), (ended, 0), (ended, 1)] {
        let mut model = Model::new(Mode::Cost);
        model.policy.declare(SetId(cheap as u16), attributes);
        (0..CAPACITY).for_each(|index| model.touch(index % 2, index / 2, false, true));
        assert_eq!(model.evict()[0].index() / SET_PAGES, cheap);
    }
}

#[test]
fn a_pinned_set_stays_until_it_is_unpinned() {
    let mut model = Model::new(Mode::Cost);
    model.scan(1, 400, true);
    model.policy.declare(SetId(1), Attributes { pinned: true, ..Attributes::default() });
    let mut random = fastrand::Rng::with_seed(2);
    (0..20_000).for_each(|_| model.touch(0, random.usize(..4000), false, false));
    assert_eq!(model.present_in(1), 400);
    model.policy.declare(SetId(1), Attributes::default());
    (0..200_000).for_each(|_| model.touch(0, random.usize(..4000), false, false));
    assert!(model.present_in(1) < 40, "{}", model.present_in(1));
    assert_eq!(model.policy.check_invariants(), model.present);
}
