//! Sets that can be made again, when the pool needs room.

use std::time::Duration;

use pagewell_sets::{ErrorKind, Node, internal};

#[test]
fn a_set_is_dropped_only_if_that_is_cheaper_than_spilling_it_and_nobody_has_it_open() {
    let home = tempfile::tempdir().unwrap();
    let node =
        Node::builder().override_environment().memory("16M").home(home.path()).start().unwrap();
    let write = |new: pagewell_sets::NewSet, records| {
        new.write(std::iter::repeat_n([7; 1000], records)).unwrap()
    };
    let priced = |name, time| {
        let set = write(node.create(name).write_back(), 3000);
        internal::price(&set, time).map(|()| set).unwrap()
    };
    let open = priced("open", Duration::ZERO);
    drop((priced("cheap", Duration::from_micros(100)), priced("dear", Duration::from_secs(100))));
    let flood = write(node.temporary(), 60_000);
    (0..3).for_each(|_| assert!(flood.scan().all(|page| page.is_ok())));

    assert_eq!(node.open("cheap").err().map(|error| error.kind()), Some(ErrorKind::Missing));
    for set in [open, node.open("dear").unwrap()] {
        assert!(set.stats().unwrap().traffic.written_bytes > 0);
        assert_eq!(
            set.scan()
                .map(|page| page.unwrap().records().filter(|record| *record == [7; 1000]).count())
                .sum::<usize>(),
            3000
        );
    }
}
