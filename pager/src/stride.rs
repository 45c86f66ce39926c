//! Recognises walks that take the same long step again and again, as down a column of a matrix.
#![forbid(unsafe_code)]

use std::collections::VecDeque;

use pagewell_store::PAGE_BYTES;

use crate::policy::SetId;

/// The most walks that are remembered.
const MOST_WALKS: usize = 128;
/// The most steps that are read ahead.
const MOST_AHEAD_STEPS: usize = 32;
/// Until a walk has this many faults after its first two, it may be chance.
const ESTABLISHED_FAULTS: usize = 2;
/// Until then, this many steps may lie between two faults.
const MOST_UNSEEN_STEPS: isize = 4;

#[derive(Clone, Copy, Default)]
struct Walk {
    walker: (SetId, u32),
    address: usize,
    step_bytes: isize,
    faults: usize,
}

/// What lies ahead of a walk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stride {
    pub step_bytes: isize,
    pub ahead_steps: usize,
}

/// The last walk of each thread in each set, for those that have faulted lately, the latest last.
#[derive(Default)]
pub struct Strides(VecDeque<Walk>);

impl Strides {
    /// Takes in a fault that continues no stream.
    pub fn follow(&mut self, set: SetId, thread: u32, address: usize) -> Option<Stride> {
        let walker = (set, thread);
        let known = self.0.iter().rposition(|walk| walk.walker == walker);
        let walk = known.and_then(|index| self.0.remove(index)).unwrap_or_default();
        let distance = address.wrapping_sub(walk.address) as isize;
        // Steps on pages that are mapped go unseen.
        let most_steps =
            if walk.faults < ESTABLISHED_FAULTS { MOST_UNSEEN_STEPS } else { isize::MAX };
        let continues = walk.step_bytes.unsigned_abs() > PAGE_BYTES
            && distance % walk.step_bytes == 0
            && (1..=most_steps).contains(&(distance / walk.step_bytes));
        let walk = match continues {
            true => Walk { address, faults: walk.faults + 1, ..walk },
            false => Walk { walker, address, step_bytes: distance, faults: 0 },
        };
        if self.0.len() == MOST_WALKS {
            self.0.pop_front();
        }
        self.0.push_back(walk);
        (walk.faults >= ESTABLISHED_FAULTS).then(|| Stride {
            step_bytes: walk.step_bytes,
            ahead_steps: (2 * walk.faults).min(MOST_AHEAD_STEPS),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_walk_is_found_in_either_direction_and_across_mapped_pages() {
        for step_bytes in [80_008, -80_008] {
            let mut strides = Strides::default();
            let mut at =
                |step: isize| strides.follow(SetId(3), 7, ((1 << 40) + step * step_bytes) as usize);
            assert_eq!([0, 1, 2].map(&mut at), [None; 3]);
            assert_eq!(at(4), Some(Stride { step_bytes, ahead_steps: 4 }));
            assert_eq!((1..30).filter_map(|jump| at(100 * jump)).last().unwrap().ahead_steps, 32);
            assert_eq!(at(0), None);
        }
    }

    #[test]
    fn threads_walk_one_matrix_side_by_side() {
        let mut strides = Strides::default();
        let mut row = |row: usize| {
            [1, 2, 3].map(|thread| {
                strides.follow(SetId(3), thread, ((thread as usize) << 30) + row * 80_008)
            })
        };
        assert!(
            (0..9)
                .map(&mut row)
                .last()
                .unwrap()
                .iter()
                .all(|stride| stride.unwrap().step_bytes == 80_008)
        );
    }

    #[test]
    fn random_pages_are_no_walk() {
        let (mut strides, mut random) = (Strides::default(), fastrand::Rng::with_seed(1));
        let found = (0..100_000)
            .filter_map(|_| strides.follow(SetId(0), 7, random.usize(..4096) * PAGE_BYTES));
        assert!(found.count() < 5);
    }
}
