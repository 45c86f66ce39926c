//! Runs the placement and the transfers of a cluster on disks that are lists of row numbers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fastrand::Rng;

use super::*;
use crate::ids::{ShardId, Stamp, Tally, WorkerId, mix};

#[derive(Default)]
struct World {
    disks: BTreeMap<WorkerId, BTreeMap<ShardId, Vec<u64>>>,
    sets: Vec<Arc<Record>>,
    last: u64,
    /// The rows that each worker has sent, and got.
    sent: BTreeMap<WorkerId, u64>,
    received: BTreeMap<WorkerId, u64>,
}

fn partitions_of(record: &Record, row: u64) -> Vec<u32> {
    let partition = |layout: &Layout| match layout.scheme {
        Scheme::Even { rows_each } => row / rows_each,
        Scheme::Keyed { column, .. } => {
            mix(mix(row ^ record.born.0 << 32) ^ column as u64) % layout.partitions.len() as u64
        }
    };
    record.layouts.iter().map(|layout| partition(layout) as u32).collect()
}

impl World {
    fn new(workers: usize) -> Self {
        let mut world = Self::default();
        (0..workers).for_each(|_| world.join());
        world
    }

    fn stamp(&mut self) -> Stamp {
        self.last += 1;
        Stamp(self.last)
    }

    fn join(&mut self) {
        let worker = WorkerId(self.stamp().0);
        self.disks.insert(worker, BTreeMap::new());
    }

    fn any_worker(&self, random: &mut Rng) -> WorkerId {
        *random.choice(self.disks.keys()).unwrap()
    }

    fn site(&self) -> Site {
        Site::new(self.disks.keys().copied().collect(), self.sets.iter().map(|set| &**set))
    }

    fn rows(&self, shard: &Shard) -> Option<&[u64]> {
        if shard.is_empty() {
            Some(&[])
        } else {
            Some(self.disks.get(&shard.worker)?.get(&shard.id)?)
        }
    }

    fn unusable(&self, record: &Record) -> Unusable {
        record.shards().filter(|shard| self.rows(shard).is_none()).map(|shard| shard.id).collect()
    }

    fn run(&mut self, transfer: &Transfer, loaded: u64) -> Result<Arc<Record>, Shortfall> {
        let mut sources = vec![(Shard::default(), Vec::from_iter(0..loaded))];
        sources.extend(
            transfer.scans.iter().map(|shard| (*shard, self.rows(shard).unwrap().to_vec())),
        );
        let (mut sent, mut found, mut inboxes) =
            (Sent::default(), Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for (shard, row) in
            sources.iter().flat_map(|(shard, rows)| rows.iter().map(move |&row| (shard, row)))
        {
            if transfer.route(shard.id, &partitions_of(&transfer.to, row), &mut found) {
                sent +=
                    Sent { rows: Tally::one(row), copies: Tally::of(found.iter().map(|_| row)) };
                for target in &found {
                    inboxes.entry(target.id).or_default().push(row);
                    *self.sent.entry(shard.worker).or_default() += 1;
                    *self.received.entry(target.worker).or_default() += 1;
                }
            }
        }
        transfer.check(&sent)?;
        let (mut written, spans) = (Vec::new(), transfer.spans());
        for target in transfer.targets() {
            let mut rows = inboxes.remove(&target.id).unwrap_or_default();
            if let Some(span) = spans.get(&target.id) {
                if !transfer.is_in_order {
                    rows.sort();
                }
                assert!(rows.iter().copied().eq(span.clone()));
            }
            written.push(Shard { tally: Tally::of(rows.iter().copied()), ..*target });
            self.disks.get_mut(&target.worker).unwrap().insert(target.id, rows);
        }
        Ok(Arc::new(transfer.conclude(&sent, &written).unwrap()))
    }

    fn load(&mut self, rows: u64, is_even: bool, layouts: usize, losses: u32) {
        let (stamp, count) = (self.stamp(), (4 * self.disks.len()).next_power_of_two());
        let keyed = |column| Layout::unplaced(Scheme::Keyed { column, name: String::new() }, count);
        let even =
            Layout::unplaced(Scheme::Even { rows_each: rows.div_ceil(count as u64).max(1) }, count);
        let wish = Record {
            name: String::new(),
            born: stamp,
            stamp,
            is_table: true,
            schema: Vec::new(),
            tally: Tally::of(0..rows),
            losses,
            page_bytes: 0,
            layouts: vec![if is_even { even } else { keyed(0) }],
            spares: Vec::new(),
            retired: Vec::new(),
            origin: None,
            is_kept: false,
        };
        let (site, none) = (self.site(), Unusable::new());
        let mut set =
            self.run(&Transfer::load(stamp, site.place(&wish, &none, stamp)), rows).unwrap();
        for column in 1..layouts {
            let (stamp, wish) = (self.stamp(), set.with_layout(keyed(column)));
            set = self
                .run(
                    &Transfer::change(stamp, &set, site.place(&wish, &none, stamp), &none).unwrap(),
                    0,
                )
                .unwrap();
        }
        self.sets.push(set);
    }

    /// Returns the set as it would be afterwards.
    fn mend(&mut self, index: usize) -> Result<Arc<Record>, Shortfall> {
        let (stamp, set) = (self.stamp(), Arc::clone(&self.sets[index]));
        let unusable = self.unusable(&set);
        self.run(
            &Transfer::change(stamp, &set, self.site().place(&set, &unusable, stamp), &unusable)?,
            0,
        )
    }

    fn mend_all(&mut self) {
        for index in 0..self.sets.len() {
            self.sets[index] = self.mend(index).unwrap();
        }
    }

    /// For each row, the workers that have it on their disks.
    fn copies(&self, set: &Record) -> Vec<usize> {
        let mut workers = vec![BTreeSet::new(); set.tally.rows as usize];
        for shard in set.shards() {
            self.rows(shard)
                .into_iter()
                .flatten()
                .for_each(|&row| _ = workers[row as usize].insert(shard.worker));
        }
        workers.iter().map(BTreeSet::len).collect()
    }

    /// Each shard has just the rows that the rule gives it, that is enough, and nothing is left to move.
    fn assert_settled(&self) {
        let site = self.site();
        for set in &self.sets {
            let (mut expected, mut found) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
            for row in 0..set.tally.rows {
                set.holders(&partitions_of(set, row), &mut found);
                found.iter().for_each(|shard| expected.entry(shard.id).or_default().push(row));
            }
            for shard in set.shards() {
                let mut rows = self.rows(shard).unwrap().to_vec();
                rows.sort();
                assert_eq!(rows, expected.remove(&shard.id).unwrap_or_default());
            }
            let losses = set.losses.min(self.disks.len() as u32 - 1);
            assert!(self.copies(set).iter().all(|&copies| copies > losses as usize));
            assert_eq!(set.survives(&Unusable::new()), Some(losses));
            assert!(site.place(set, &Unusable::new(), Stamp(u64::MAX)) == **set);
        }
    }

    /// Takes a worker's disk, or some of what is on it.
    fn strike(&mut self, random: &mut Rng) {
        let worker = self.any_worker(random);
        match random.u8(..4) {
            0 => self.disks.get_mut(&worker).unwrap().retain(|_, _| random.bool()),
            _ => drop(self.disks.remove(&worker)),
        }
    }
}

/// The most that a worker has done, over the mean of so many.
fn unevenness(work: &BTreeMap<WorkerId, u64>, workers: usize) -> f64 {
    *work.values().max().unwrap() as f64 * workers as f64 / work.values().sum::<u64>() as f64
}

#[test]
fn a_thousand_workers_lose_nothing_within_their_limit() {
    for losses in 1..=3 {
        let (mut world, mut random) = (World::new(1000), Rng::with_seed(losses.into()));
        for (is_even, layouts) in [(true, 1), (true, 2), (false, 3)] {
            world.load(20_000, is_even, layouts, losses);
        }
        for _ in 0..8 {
            for _ in 0..losses {
                // A repair that the next failure cuts short leaves shards, and no record.
                world.mend(random.usize(..3)).unwrap();
                world.strike(&mut random);
            }
            (0..random.u32(..=losses)).for_each(|_| world.join());
            world.mend_all();
            world.assert_settled();
        }
    }
}

#[test]
fn a_thousand_workers_share_the_work_of_a_repair() {
    let (mut world, mut random) = (World::new(1000), Rng::with_seed(7));
    (0..40).for_each(|_| world.load(100_000, true, 2, 1));
    (world.sent, world.received) = Default::default();
    for _ in 0..5 {
        world.disks.remove(&world.any_worker(&mut random));
        world.mend_all();
    }
    let (senders, sending) = (world.sent.len(), unevenness(&world.sent, 1000));
    let most_received =
        *world.received.values().max().unwrap() as f64 / (2.0 * 40.0 * 100_000.0 / 1000.0);
    println!(
        "{senders} senders, the busiest at {sending:.2} of the mean; {} receivers, the busiest with {most_received:.2} of what a worker holds",
        world.received.len()
    );
    assert!(senders >= 995 && sending < 2.0 && world.received.len() > 400 && most_received < 0.3);
}

#[test]
fn about_one_row_in_as_many_as_there_are_workers_collides() {
    for workers in [2, 3, 4, 10, 100, 1000] {
        let mut world = World::new(workers);
        world.load(400_000, workers % 4 == 0, 2, 1);
        let colliding: u64 =
            world.sets[0].spares.iter().flatten().map(|spare| spare.tally.rows).sum();
        let ratio = colliding as f64 / 400_000.0 * workers as f64;
        println!("{workers} workers: {ratio:.3} of 1/k");
        assert!((0.85..1.15).contains(&ratio));
    }
}

#[test]
fn small_clusters_never_overstate_what_they_survive_and_count_what_they_lose() {
    let (mut mended, mut lost) = (0, 0);
    for seed in 0..400 {
        let mut random = Rng::with_seed(seed);
        let mut world = World::new(random.usize(1..9));
        let losses = *random.choice(&[0, 1, 1, 2, 2, 3, EVERYWHERE]).unwrap();
        world.load(random.u64(..400), random.bool(), random.usize(1..5), losses);
        for _ in 0..10 {
            world.assert_settled();
            (0..random.usize(..4).min(world.disks.len() - 1))
                .for_each(|_| world.strike(&mut random));
            (0..random.usize(..3)).for_each(|_| world.join());
            let (set, copies) = (&world.sets[0], world.copies(&world.sets[0]));
            if let Some(losses) = set.survives(&world.unusable(set)) {
                assert!(copies.iter().all(|&copies| copies > losses as usize), "{seed}");
            }
            let gone = copies.iter().filter(|&&copies| copies == 0).count() as u64;
            if gone > 0 {
                assert_eq!(world.mend(0).err(), Some(Shortfall(gone)), "{seed}");
                lost += 1;
                break;
            }
            world.mend_all();
            mended += 1;
        }
    }
    assert!(mended > 1000 && lost > 100, "{mended} {lost}");
}

#[test]
fn sets_with_as_many_partitions_keep_them_on_the_same_workers() {
    let (mut world, mut random) = (World::new(7), Rng::with_seed(3));
    for _ in 0..20 {
        world.load(100, false, 2, 1);
        world.strike(&mut random);
        (world.disks.len()..random.usize(5..9)).for_each(|_| world.join());
        world.mend_all();
        let layouts = world.sets.iter().flat_map(|set| &set.layouts);
        let tables: BTreeSet<Vec<_>> = layouts
            .map(|layout| layout.partitions.iter().map(|shard| shard.worker).collect())
            .collect();
        assert_eq!(tables.len(), 1);
        world.sets.retain(|_| random.u8(..4) > 0);
    }
}
