//! Processes that are too small to have a pager. Enough of them break the budget, so now and then
//! a new one adds them up.
#![forbid(unsafe_code)]

use std::fs::{read_dir, read_to_string};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use pagewell::internal::{Books, Setting, Tree, named_bytes};

use crate::warning;

/// One in so many new programs counts the tree, and one in so many forks of a process.
const SAMPLING: u32 = 8;
/// A process with more than this has a pager.
const MOST_SMALL_BYTES: u64 = 6 << 20;
const TOLERATED_BYTES: u64 = 32 << 20;

struct Crowd {
    root: u32,
    budget_bytes: u64,
}

static CROWD: OnceLock<Crowd> = OnceLock::new();
static FORKS: AtomicU32 = AtomicU32::new(0);

/// Call it when a program starts.
pub fn join(tree: Option<&Tree>) {
    // In a tree that is watched, every process has a pager.
    let root = tree.filter(|tree| !tree.is_watched).and_then(Tree::root);
    let budget =
        std::env::var(Setting::Memory.variable()).ok().and_then(|bytes| bytes.parse().ok());
    let Some((root, budget_bytes)) = root.zip(budget) else { return };
    let (crowd, process) = (CROWD.get_or_init(|| Crowd { root, budget_bytes }), std::process::id());
    // Ids can come at a fixed distance from each other.
    if process != root && process.wrapping_mul(0x9e37_79b9) < u32::MAX / SAMPLING {
        crowd.count();
    }
}

pub fn record_fork() {
    // Counting takes longer the more there are, so a process that forks much does it less often.
    let forks = FORKS.fetch_add(1, Relaxed).wrapping_add(1);
    if forks.is_multiple_of(SAMPLING.max(1 << (forks / SAMPLING).max(1).ilog2())) {
        CROWD.get().inspect(|crowd| crowd.count());
    }
}

fn figure(process: u32, file: &str, name: &str) -> u64 {
    let text = read_to_string(format!("/proc/{process}/{file}")).unwrap_or_default();
    named_bytes(&text, name).unwrap_or(0)
}

fn with_descendants(root: u32) -> Vec<u32> {
    let (mut all, mut next) = (vec![root], 0);
    while let Some(process) = all.get(next) {
        for thread in read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten() {
            let children = read_to_string(thread.path().join("children")).unwrap_or_default();
            all.extend(children.split_whitespace().filter_map(|child| child.parse::<u32>().ok()));
        }
        next += 1;
    }
    all
}

impl Crowd {
    fn count(&self) {
        let _books = Books::enter();
        if warning::is_given() {
            return;
        }
        let sizes = with_descendants(self.root)
            .into_iter()
            .map(|process| (process, figure(process, "status", "RssAnon:")));
        let (small, large): (Vec<_>, Vec<_>) =
            sizes.partition(|(_, bytes)| *bytes <= MOST_SMALL_BYTES);
        let sum = |sizes: &[(u32, u64)]| sizes.iter().map(|(_, bytes)| bytes).sum::<u64>();
        let allowed = self.budget_bytes.saturating_sub(sum(&large)) + TOLERATED_BYTES;
        // This is exact about what forks share, and costs more.
        let exact = || {
            small
                .iter()
                .map(|&(process, _)| figure(process, "smaps_rollup", "Pss_Anon:"))
                .sum::<u64>()
        };
        if sum(&small) > allowed
            && let bytes = exact()
            && bytes > allowed
        {
            warning::warn_once(format_args!(
                "the budget of {} MiB is not held: {} processes that are too small to be paged take at least {} MiB: run fewer at a time",
                self.budget_bytes >> 20,
                small.len(),
                bytes >> 20,
            ));
        }
    }
}
