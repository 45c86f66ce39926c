//! Textbook policies. Unlike a pager, they see every use of a page. Each returns its reads and writes.

use std::collections::BTreeMap;

use super::trace::{Trace, Use};

/// The pages of an array that can be in use at once, as in a merge. A database would pin them.
const BUSY_PAGES: usize = 2;

#[derive(Clone, Copy, Default)]
struct State {
    /// Its group and its key there, while it is in memory.
    place: Option<(usize, usize)>,
    is_dirty: bool,
    is_stored: bool,
}

/// The pages in memory, in groups. In each the page with the least key leaves first.
type Groups = [BTreeMap<usize, usize>];

/// Gives each use the group and the key that `place` says, and evicts from the group that `choose` does,
/// after as many pages as that spares.
fn count(
    trace: &Trace,
    capacity: usize,
    place: impl Fn(usize) -> (usize, usize),
    choose: impl Fn(&Groups) -> (usize, usize),
) -> usize {
    let (mut pages, mut groups) =
        (vec![State::default(); trace.end().0 as usize], vec![BTreeMap::new(); trace.arrays.len()]);
    let (mut present, mut transfers) = (0, 0);
    for (time, reference) in trace.references.iter().enumerate() {
        let page = reference.page.0 as usize;
        if let Some((group, key)) = pages[page].place {
            groups[group].remove(&key);
        } else if present < capacity {
            present += 1;
        } else {
            let (group, spared) = choose(&groups);
            let (&key, &victim) = groups[group].iter().nth(spared).expect("it has pages");
            groups[group].remove(&key);
            let victim: &mut State = &mut pages[victim];
            transfers += usize::from(victim.is_dirty);
            *victim = State { is_stored: true, ..State::default() };
        }
        let ((group, key), state) = (place(time), &mut pages[page]);
        transfers += usize::from(state.place.is_none() && state.is_stored);
        (state.place, state.is_dirty) = (Some((group, key)), state.is_dirty || reference.is_write);
        groups[group].insert(key, page);
    }
    transfers
}

pub fn lru(trace: &Trace, capacity: usize) -> usize {
    count(trace, capacity, |time| (0, time), |_| (0, 0))
}

pub fn mru(trace: &Trace, capacity: usize) -> usize {
    count(trace, capacity, |time| (0, !time), |_| (0, BUSY_PAGES * trace.arrays.len()))
}

/// Evicts the page that is used next the latest. That gives the fewest misses, whatever is written.
pub fn belady(trace: &Trace, capacity: usize) -> usize {
    let length = trace.references.len();
    let mut coming: Vec<usize> = (length..).take(trace.end().0 as usize).collect();
    let mut next_uses = vec![0; length];
    for (time, reference) in trace.references.iter().enumerate().rev() {
        next_uses[time] = std::mem::replace(&mut coming[reference.page.0 as usize], time);
    }
    count(trace, capacity, |time| (0, !next_uses[time]), |_| (0, 0))
}

/// Is told how each array is used. Random ones get their size, as far as that fits, and loops the
/// rest. The array that is furthest above its share gives a page: a loop its latest, others their oldest.
pub fn dbmin(trace: &Trace, capacity: usize) -> usize {
    let total = |kind| {
        trace
            .arrays
            .iter()
            .filter(|array| array.kind == kind)
            .map(|array| array.pages)
            .sum::<usize>()
    };
    let room = capacity - 1 - BUSY_PAGES * trace.arrays.len();
    let for_random = total(Use::Random).min(room);
    let shares: Vec<usize> = (trace.arrays.iter())
        .map(|array| match array.kind {
            Use::Straight => 0,
            Use::Random => array.pages * for_random / total(Use::Random),
            Use::Loop => array.pages * (room - for_random) / total(Use::Loop),
        })
        .collect();
    let place = |time: usize| {
        let set = usize::from(trace.references[time].set.0);
        (set, if trace.arrays[set].kind == Use::Loop { !time } else { time })
    };
    let choose = |groups: &Groups| {
        let excess = |&set: &usize| groups[set].len().saturating_sub(shares[set] + BUSY_PAGES);
        let set = (0..groups.len()).max_by_key(excess).expect("it has arrays");
        (set, if trace.arrays[set].kind == Use::Loop { BUSY_PAGES } else { 0 })
    };
    count(trace, capacity, place, choose)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn they_count_what_is_counted_by_hand() {
        let mut trace = Trace::default();
        let array = trace.array(Use::Loop, 4);
        // With three frames: LRU writes the first page and misses three times. So does MRU,
        // which spares two. The optimum misses once.
        for (page, is_write) in
            [(0, true), (1, false), (2, false), (3, false), (0, false), (1, false), (2, false)]
        {
            trace.touch(array, page, is_write);
        }
        assert_eq!([lru, mru, belady].map(|rival| rival(&trace, 3)), [4, 4, 1]);
    }
}
