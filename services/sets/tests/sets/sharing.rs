//! Several processes on one node.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use pagewell_sets::{ErrorKind, Node, Result};

use crate::common::*;

const SOCKET_VARIABLE: &str = "TEST_SOCKET";

/// Runs the calling test again as a client, until it says that it is ready.
fn start_client(place: &Place) -> Child {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command
        .args([std::thread::current().name().unwrap(), "--exact", "--nocapture"])
        .env(SOCKET_VARIABLE, place.path("socket"));
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    assert!(
        BufReader::new(child.stdout.as_mut().unwrap())
            .lines()
            .any(|line| line.unwrap().ends_with("ready"))
    );
    child
}

fn as_client() -> Option<Node> {
    std::env::var_os(SOCKET_VARIABLE).map(|socket| Node::connect(socket).unwrap())
}

fn listening(place: &Place) -> Node {
    place.builder("32M").listen(place.path("socket")).start().unwrap()
}

#[test]
fn a_client_that_is_killed_leaves_nothing_pinned_and_no_draft() {
    if let Some(node) = as_client() {
        let _pages: Vec<_> =
            node.open("input").unwrap().scan().take(30).collect::<Result<_>>().unwrap();
        node.create("done").write(records(3)).unwrap();
        let (draft, _shuffle) = (node.create("input").begin().unwrap(), node.shuffle(64).unwrap());
        let mut writer = draft.writer();
        records(40).for_each(|record| writer.push(&record).unwrap());
        println!("ready");
        return drop(std::io::stdin().read_line(&mut String::new()));
    }
    let place = Place::new();
    let node = listening(&place);
    let input = node.create("input").write(records(50)).unwrap();
    let mut client = start_client(&place);
    assert_eq!(node.stats().unwrap().pinned_bytes, 31 * input.description().page_bytes);
    client.kill().and_then(|()| client.wait()).unwrap();
    wait_until(|| node.stats().is_ok_and(|stats| stats.pinned_bytes == 0 && stats.sets.len() == 2));
    wait_until(|| place.files("home/sets/data").len() == 2);
    // Its claim has gone too, or this would not be granted.
    node.shuffle(680).unwrap();
    assert!(read(&node.open("input").unwrap().scan()).into_iter().eq(records(50)));
    assert!(read(&node.open("done").unwrap().scan()).into_iter().eq(records(3)));
}

#[test]
fn a_client_reads_the_very_memory_that_the_node_has_written() {
    let place = Place::new();
    let node = listening(&place);
    let set = node.create("shared").write_back().write(["here"]).unwrap();
    let client = Node::connect(place.path("socket")).unwrap();
    let pages = [set.scan(), client.open("shared").unwrap().scan()]
        .map(|mut scan| scan.next().unwrap().unwrap());
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    // Each lies in a mapping of one file, at one offset.
    let [one, other] = pages.each_ref().map(|page| {
        let address = page.records().next().unwrap().as_ptr() as usize;
        let place = maps.lines().find_map(|line| {
            let fields: Vec<_> = line.split([' ', '-']).filter(|field| !field.is_empty()).collect();
            let [start, end] =
                [0, 1].map(|index| usize::from_str_radix(fields[index], 16).unwrap());
            (start..end).contains(&address).then(|| {
                (
                    line.contains("memfd:pagewell-pool"),
                    line.split_whitespace().nth(4).unwrap().to_owned(),
                    address - start,
                )
            })
        });
        (address, place.unwrap())
    });
    assert!(one.0 != other.0 && one.1 == other.1 && one.1.0, "{one:?} {other:?}");
    assert_eq!(node.stats().unwrap().pinned_bytes, set.description().page_bytes);
}

#[test]
fn private_and_shared_frames_take_turns_in_one_budget() {
    let place = Place::new();
    let node = listening(&place);
    let client = Node::connect(place.path("socket")).unwrap();
    let sets = on_threads(4, |thread| {
        let set = [&node, &client][thread % 2].temporary().write(records(24)).unwrap();
        assert!(read(&set.scan()).into_iter().eq(records(24)));
        vec![set]
    });
    for (index, set) in sets.iter().enumerate() {
        (0..12).for_each(|_| assert!(set.scan().all(|page| page.is_ok())));
        let stats = set.stats().unwrap();
        assert!(
            stats.is_shared == (index % 2 == 1) && stats.resident_bytes > 18 * MIB as u64,
            "{stats:?}"
        );
    }
    assert!(node.stats().unwrap().peak_resident_bytes <= 33 * MIB as u64);
}

#[test]
fn a_client_has_every_service() {
    let place = Place::new();
    let _node = listening(&place);
    let client = Node::connect(place.path("socket")).unwrap();
    let counts = client.aggregate(|held, new| held[0] += new[0]).unwrap();
    on_threads::<()>(3, |_| {
        let mut adder = counts.adder().unwrap();
        records(20).for_each(|key| adder.add(&key, &[1]).unwrap());
        Vec::new()
    });
    let join = client.join().unwrap();
    let mut builder = join.builder();
    counts.finish().unwrap().for_each(|key, count| builder.add(key, count)).unwrap();
    drop(builder);
    let (map, mut sum) = (join.finish().unwrap(), 0);
    let mut add = |_: &[u8], count: &[u8], _: &[u8]| -> Result<()> {
        sum += usize::from(count[0]);
        Result::Ok(())
    };
    let mut prober = map.prober(&mut add);
    records(25).for_each(|key| prober.probe(&key, b"").unwrap());
    prober.finish().and_then(|()| map.finish()?.for_each(&mut add)).unwrap();
    assert_eq!(sum, 3 * 20 * 1024);
}

#[test]
fn what_a_client_has_pinned_outlives_the_node() {
    let place = Place::new();
    let node = listening(&place);
    node.create("set").write_back().write(records(2)).unwrap();
    let mut scan = Node::connect(place.path("socket")).unwrap().open("set").unwrap().scan();
    let page = scan.next().unwrap().unwrap();
    drop(node);
    assert!(page.records().zip(records(2)).filter(|(one, other)| one == other).count() > 400);
    assert_eq!(scan.next().unwrap().err().unwrap().kind(), ErrorKind::Disconnected);
    assert_eq!(Node::connect(place.path("socket")).err().unwrap().kind(), ErrorKind::Disconnected);
}
