//! The TLSF against a model that knows the owner of every unit.

use pagewell_store::tlsf::{BlockId, Tlsf};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const START: u64 = 3;
const END: u64 = 5000;

#[derive(Clone, Debug)]
enum Step {
    Allocate { length: u64, align: u64 },
    Free(usize),
    Resize(usize, u64),
    Split(usize, u64),
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        4 => (1..400u64, 0..8u32).prop_map(|(length, shift)| Step::Allocate { length, align: 1 << shift }),
        3 => any::<usize>().prop_map(Step::Free),
        1 => (any::<usize>(), 1..600u64).prop_map(|(which, length)| Step::Resize(which, length)),
        1 => (any::<usize>(), 1..50u64).prop_map(|(which, length)| Step::Split(which, length)),
    ]
}

struct Model(Vec<bool>);

impl Model {
    fn mark(&mut self, range: std::ops::Range<u64>, used: bool) {
        assert!(START <= range.start && range.end <= END);
        for unit in range {
            assert_ne!(std::mem::replace(&mut self.0[unit as usize], used), used);
        }
    }

    fn longest_gap(&self) -> u64 {
        self.0[START as usize..].split(|used| *used).map(<[_]>::len).max().unwrap() as u64
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn agrees_with_the_model(steps in prop::collection::vec(step(), 1..300)) {
        let mut tlsf = Tlsf::default();
        tlsf.add_range(START..END);
        let mut model = Model(vec![false; END as usize]);
        let mut live: Vec<BlockId> = Vec::new();
        for step in steps {
            match step {
                Step::Allocate { length, align } => match tlsf.allocate(length, align) {
                    Some(id) => {
                        let range = tlsf.range(id);
                        prop_assert_eq!((range.start % align, range.end - range.start), (0, length));
                        model.mark(range, true);
                        live.push(id);
                    }
                    // A good fit may overlook a gap that is within one list's width of the need.
                    None => prop_assert!(model.longest_gap() <= (length + align) * 17 / 16),
                },
                _ if live.is_empty() => {}
                Step::Free(which) => {
                    let id = live.swap_remove(which % live.len());
                    model.mark(tlsf.range(id), false);
                    tlsf.free(id);
                }
                Step::Resize(which, length) => {
                    let id = live[which % live.len()];
                    let old = tlsf.range(id);
                    model.mark(old.clone(), false);
                    let new = old.start..old.start + length;
                    let fits = new.end <= END && new.clone().all(|unit| !model.0[unit as usize]);
                    prop_assert_eq!(tlsf.resize(id, length), fits);
                    prop_assert_eq!(tlsf.range(id), if fits { new } else { old });
                    model.mark(tlsf.range(id), true);
                }
                Step::Split(which, length) => {
                    let id = live[which % live.len()];
                    let old = tlsf.range(id);
                    if old.start + length < old.end {
                        let rest = tlsf.split(id, length);
                        prop_assert_eq!(tlsf.range(rest), old.start + length..old.end);
                        live.push(rest);
                    }
                }
            }
            tlsf.check_invariants();
        }
        if let Some(last) = live.pop() {
            for id in live {
                prop_assert_eq!(tlsf.free_and_remove_range(id), None);
            }
            prop_assert_eq!(tlsf.free_and_remove_range(last), Some(START..END));
            prop_assert_eq!(tlsf.allocate(1, 1), None);
        }
    }
}

#[test]
fn takes_sizes_of_64_bits() {
    let mut tlsf = Tlsf::default();
    tlsf.add_range(0..u64::MAX);
    let id = tlsf.allocate(1 << 62, 1 << 61).unwrap();
    assert_eq!(tlsf.range(id), 0..1 << 62);
    assert_eq!(tlsf.allocate(u64::MAX, 1), None);
    assert_eq!(tlsf.allocate(u64::MAX - 1, 8), None);
    tlsf.check_invariants();
}
