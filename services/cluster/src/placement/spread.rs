//! Seats workers evenly, and moves as few as it can.

use std::collections::{BTreeMap, BTreeSet};

use crate::ids::{WorkerId, mix};

/// How many seats each worker has.
struct Loads {
    seats: BTreeMap<WorkerId, usize>,
    /// The lightest first. Equals are in another order at each load, so that no two workers are always paired.
    order: BTreeSet<(usize, u64, WorkerId)>,
    salt: u64,
}

impl Loads {
    fn key(&self, worker: WorkerId, load: usize) -> (usize, u64, WorkerId) {
        (load, mix(mix(self.salt ^ worker.0) ^ load as u64), worker)
    }

    fn add(&mut self, worker: WorkerId, change: isize) {
        let before = self.seats.get(&worker).copied().unwrap_or(0);
        let after = before.saturating_add_signed(change);
        self.order.remove(&self.key(worker, before));
        self.order.insert(self.key(worker, after));
        self.seats.insert(worker, after);
    }

    /// The lightest that has fewer than `below` seats, and none in `group`.
    fn lightest(&self, group: &[WorkerId], below: usize) -> Option<WorkerId> {
        let light = self.order.iter().take_while(|(load, ..)| *load < below);
        light.map(|&(.., worker)| worker).find(|worker| !group.contains(worker))
    }
}

/// Gives each group `size` different ones of `workers`, which are at least so many.
///
/// Its first `fixed` seats stay as they are. Given its own result, it changes nothing.
pub fn spread(
    groups: &mut [Vec<WorkerId>],
    fixed: usize,
    size: usize,
    workers: &[WorkerId],
    salt: u64,
) {
    let mut loads = Loads { seats: BTreeMap::new(), order: BTreeSet::new(), salt: mix(salt) };
    workers.iter().for_each(|&worker| loads.add(worker, 0));
    for group in groups.iter_mut() {
        group[..fixed].iter().for_each(|&worker| loads.add(worker, 1));
        for worker in group.split_off(fixed) {
            if group.len() < size && loads.seats.contains_key(&worker) && !group.contains(&worker) {
                group.push(worker);
                loads.add(worker, 1);
            }
        }
    }
    for group in groups.iter_mut() {
        while group.len() < size {
            let worker = loads.lightest(group, usize::MAX).expect("there are enough workers");
            group.push(worker);
            loads.add(worker, 1);
        }
    }
    while level(groups, fixed, &mut loads) {}
}

/// Moves seats from the heaviest workers on, where that narrows a gap. Returns whether it moved any.
fn level(groups: &mut [Vec<WorkerId>], fixed: usize, loads: &mut Loads) -> bool {
    let (mut has_moved, mut heavy) = (false, loads.order.last().map_or(0, |(load, ..)| *load));
    while loads.order.first().is_some_and(|(lightest, ..)| lightest + 1 < heavy) {
        for group in groups.iter_mut() {
            for seat in fixed..group.len() {
                if loads.seats[&group[seat]] == heavy
                    && let Some(worker) = loads.lightest(group, heavy - 1)
                {
                    loads.add(std::mem::replace(&mut group[seat], worker), -1);
                    loads.add(worker, 1);
                    has_moved = true;
                }
            }
        }
        heavy -= 1;
    }
    has_moved
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_even_and_settled_and_a_newcomer_takes_only_its_share() {
        let mut random = fastrand::Rng::with_seed(1);
        for salt in 0..300 {
            let mut workers: Vec<_> = (1..=random.u64(1..20)).map(WorkerId).collect();
            let mut groups = vec![Vec::new(); random.usize(1..80)];
            spread(&mut groups, 0, 1, &workers, salt);
            let before = groups.clone();
            workers.push(WorkerId(99));
            spread(&mut groups, 0, 1, &workers, salt);
            let load = |worker| groups.iter().filter(|group| group[0] == worker).count();
            assert!(workers.iter().all(|&worker| load(worker) - groups.len() / workers.len() <= 1));
            let moved = groups.iter().zip(&before).filter(|(now, then)| now != then).count();
            assert_eq!(moved, groups.len() / workers.len());

            let size = random.usize(1..=workers.len());
            spread(&mut groups, 1, size, &workers, salt);
            assert!(groups.iter().all(|group| BTreeSet::from_iter(group).len() == size));
            let before = groups.clone();
            spread(&mut groups, 1, size, &workers, salt);
            assert_eq!(groups, before);
        }
    }
}
