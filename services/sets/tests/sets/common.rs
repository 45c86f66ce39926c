//! Nodes for tests, and their data.

use std::ops::Deref;
use std::path::PathBuf;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread;
use std::time::{Duration, Instant};

use pagewell_sets::{Node, NodeBuilder, Scan};
use tempfile::TempDir;

pub const MIB: usize = 1 << 20;
const TIMEOUT: Duration = Duration::from_secs(300);

/// A folder for nodes. A test that keeps it for too long ends the run.
pub struct Place {
    folder: TempDir,
    _running: Sender<()>,
}

/// A node that must be left with nothing pinned, and must have held its budget.
pub struct Checked {
    node: Node,
    _place: Place,
}

impl Place {
    pub fn new() -> Self {
        let ((running, ended), test) = (channel(), thread::current());
        thread::spawn(move || {
            if ended.recv_timeout(TIMEOUT) == Err(RecvTimeoutError::Timeout) {
                eprintln!("{:?} hangs", test.name());
                std::process::abort();
            }
        });
        Self {
            folder: tempfile::Builder::new()
                .prefix("pagewell-test-")
                .tempdir_in("/var/tmp")
                .unwrap(),
            _running: running,
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn builder(&self, memory: &str) -> NodeBuilder {
        Node::builder()
            .override_environment()
            .memory(memory)
            .home(self.path("home"))
            .spill_dir(self.path(""))
    }

    pub fn node(&self) -> Node {
        self.builder("16M").start().unwrap()
    }

    /// The files in a folder.
    pub fn files(&self, name: &str) -> Vec<PathBuf> {
        std::fs::read_dir(self.path(name)).unwrap().map(|entry| entry.unwrap().path()).collect()
    }
}

pub fn node(memory: &str) -> Checked {
    let place = Place::new();
    Checked { node: place.builder(memory).start().unwrap(), _place: place }
}

impl Checked {
    pub fn written_bytes(&self) -> usize {
        self.stats().unwrap().traffic.written_bytes as usize
    }
}

impl Deref for Checked {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.node
    }
}

impl Drop for Checked {
    fn drop(&mut self) {
        if !thread::panicking() {
            let stats = self.stats().unwrap();
            assert_eq!(stats.pinned_bytes, 0);
            assert!(stats.peak_resident_bytes <= stats.budget_bytes / 16 * 17, "{stats:?}");
        }
    }
}

/// `length` bytes that follow from `seed`.
pub fn noise(seed: usize, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed as u64).fill(&mut bytes);
    bytes
}

/// About so many mebibytes of records.
pub fn records(mib: usize) -> impl Iterator<Item = Vec<u8>> {
    (0..mib * 1024).map(|index| noise(index, 1000 + index % 48))
}

pub fn read(scan: &Scan) -> Vec<Vec<u8>> {
    scan.flat_map(|page| page.unwrap().records().map(<[u8]>::to_vec).collect::<Vec<_>>()).collect()
}

/// Runs `work` on so many threads, each with its number, and joins what they return.
pub fn on_threads<T: Send>(count: usize, work: impl Fn(usize) -> Vec<T> + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let work = &work;
        let threads: Vec<_> = (0..count).map(|index| scope.spawn(move || work(index))).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}

pub fn sorted<T: Ord>(mut all: Vec<T>) -> Vec<T> {
    all.sort_unstable();
    all
}

/// One of `count` numbers, most often a small one.
pub fn skewed(random: &mut fastrand::Rng, count: usize) -> usize {
    (random.f64().powi(6) * count as f64) as usize
}

pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline);
        thread::sleep(Duration::from_millis(5));
    }
}
