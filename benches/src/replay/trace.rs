//! Runs algorithms on arrays that record which of their pages are used.

use std::cell::RefCell;
use std::collections::VecDeque;

use fastrand::Rng;
use pagewell_pager::replay::Reference;
use pagewell_pager::{CHUNK_PAGES, Page, SetId};

use super::CAPACITY;
use crate::workload::Algorithm;

/// Records are large, so that a trace of many pages stays short.
const PAGE_RECORDS: usize = 8;
/// The records that fit the pool.
const FITTING: usize = CAPACITY * PAGE_RECORDS;
const PASSES: usize = 8;
const EDGES: usize = 8;
const CENTRES: usize = 16;

/// How an array is used, as DBMIN is told.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Use {
    Straight,
    Loop,
    Random,
}

pub struct Layout {
    start: Page,
    pub pages: usize,
    pub kind: Use,
}

#[derive(Default)]
pub struct Trace {
    pub references: Vec<Reference>,
    /// Each is a set.
    pub arrays: Vec<Layout>,
}

impl Trace {
    pub fn end(&self) -> Page {
        self.arrays.last().map_or(Page(0), |last| {
            last.start + last.pages.next_multiple_of(CHUNK_PAGES) + CHUNK_PAGES
        })
    }

    pub fn array(&mut self, kind: Use, pages: usize) -> SetId {
        self.arrays.push(Layout { start: self.end(), pages, kind });
        SetId(self.arrays.len() as u16 - 1)
    }

    pub fn touch(&mut self, set: SetId, page: usize, is_write: bool) {
        let page = self.arrays[usize::from(set.0)].start + page;
        match self.references.last_mut().filter(|last| last.page == page) {
            Some(last) => last.is_write |= is_write,
            None => self.references.push(Reference { page, set, is_write }),
        }
    }
}

struct Array<'a> {
    trace: &'a RefCell<Trace>,
    set: SetId,
    values: Vec<usize>,
}

impl<'a> Array<'a> {
    fn new(
        trace: &'a RefCell<Trace>,
        kind: Use,
        length: usize,
        mut value: impl FnMut() -> usize,
    ) -> Self {
        let set = trace.borrow_mut().array(kind, length.div_ceil(PAGE_RECORDS));
        let mut array = Self { trace, set, values: vec![0; length] };
        (0..length).for_each(|index| array.put(index, value()));
        array
    }

    fn len(&self) -> usize {
        self.values.len()
    }

    fn get(&self, index: usize) -> usize {
        self.trace.borrow_mut().touch(self.set, index / PAGE_RECORDS, false);
        self.values[index]
    }

    fn put(&mut self, index: usize, value: usize) {
        self.trace.borrow_mut().touch(self.set, index / PAGE_RECORDS, true);
        self.values[index] = value;
    }

    fn iter(&self) -> impl Iterator<Item = usize> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// The slot of a hash table that has `key`, or else the empty one where it belongs.
    fn slot_of(&self, key: usize) -> usize {
        let first = (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) % self.len();
        (first..self.len())
            .chain(0..first)
            .find(|&slot| [0, key].contains(&self.get(slot)))
            .expect("it is not full")
    }
}

/// A number from 1 up to `end`, by Zipf's law.
fn skewed(random: &mut Rng, end: usize) -> usize {
    (end as f64).powf(random.f64()) as usize
}

fn rescan(trace: &RefCell<Trace>) {
    let array = Array::new(trace, Use::Loop, FITTING + FITTING / 4, || 1);
    assert_eq!((0..4 * PASSES).flat_map(|_| array.iter()).sum::<usize>(), 4 * PASSES * array.len());
}

fn merge_sort(trace: &RefCell<Trace>, random: &mut Rng) {
    let length = 2 * FITTING;
    let [mut from, mut to] =
        [(); 2].map(|()| Array::new(trace, Use::Loop, length, || random.usize(..)));
    for width in (0..length.ilog2()).map(|power| 1 << power) {
        for start in (0..length).step_by(2 * width) {
            let (mut left, mut right) = (start, start + width);
            for index in start..start + 2 * width {
                let takes_left = right == start + 2 * width
                    || left < start + width && from.get(left) <= from.get(right);
                let taken = if takes_left { &mut left } else { &mut right };
                to.put(index, from.get(*taken));
                *taken += 1;
            }
        }
        (from, to) = (to, from);
    }
    assert!(from.values.is_sorted());
}

fn hash_join(trace: &RefCell<Trace>, random: &mut Rng) {
    let keys = FITTING / 4;
    let facts = Array::new(trace, Use::Loop, 4 * FITTING, || random.usize(1..=2 * keys));
    let mut table = Array::new(trace, Use::Random, 2 * keys, || 0);
    (1..=keys).for_each(|key| table.put(table.slot_of(key), key));
    for _ in 0..PASSES {
        assert!(facts.iter().all(|key| (table.get(table.slot_of(key)) == key) == (key <= keys)));
    }
}

fn group_by(trace: &RefCell<Trace>, random: &mut Rng) {
    let rows = Array::new(trace, Use::Straight, 16 * FITTING, || skewed(random, FITTING));
    let mut groups = Array::new(trace, Use::Random, 2 * FITTING, || 0);
    rows.iter().for_each(|key| groups.put(groups.slot_of(key), key));
}

fn breadth_first(trace: &RefCell<Trace>, random: &mut Rng) {
    let nodes = FITTING / 2;
    let edges = Array::new(trace, Use::Random, nodes * EDGES, || random.usize(..nodes));
    let mut marks = Array::new(trace, Use::Random, nodes, || 0);
    for search in 1..=PASSES {
        let mut queue = VecDeque::from([search]);
        while let Some(node) = queue.pop_front() {
            for next in (0..EDGES).map(|edge| edges.get(node * EDGES + edge)) {
                if marks.get(next) != search {
                    marks.put(next, search);
                    queue.push_back(next);
                }
            }
        }
    }
}

fn k_means(trace: &RefCell<Trace>, random: &mut Rng) {
    let points = Array::new(trace, Use::Loop, 3 * FITTING, || random.usize(..1 << 30));
    let mut labels = Array::new(trace, Use::Loop, points.len() / 4, || 0);
    let mut centres = Array::new(trace, Use::Random, CENTRES, || random.usize(..1 << 30));
    for _ in 0..PASSES {
        let mut sums = [(0, 0); CENTRES];
        for (index, point) in points.iter().enumerate() {
            let nearest = (0..CENTRES)
                .min_by_key(|&centre| centres.get(centre).abs_diff(point))
                .expect("there are centres");
            sums[nearest] = (sums[nearest].0 + point, sums[nearest].1 + 1);
            labels.put(index / 4, nearest);
        }
        sums.iter()
            .enumerate()
            .for_each(|(centre, &(sum, count))| centres.put(centre, sum / count.max(1)));
    }
}

pub fn record(algorithm: Algorithm) -> Trace {
    let (trace, random) = (RefCell::default(), &mut Rng::with_seed(1));
    match algorithm {
        Algorithm::Rescan => rescan(&trace),
        Algorithm::Sort => merge_sort(&trace, random),
        Algorithm::Join => hash_join(&trace, random),
        Algorithm::GroupBy => group_by(&trace, random),
        Algorithm::Search => breadth_first(&trace, random),
        Algorithm::KMeans => k_means(&trace, random),
    }
    trace.into_inner()
}
