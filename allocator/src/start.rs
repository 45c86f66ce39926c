//! The process's one heap, and the start of its pager.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Mutex, Once, OnceLock};

use pagewell_pager::config::{Backend, Config, ConfigError, Setting};
use pagewell_pager::{
    Obstacle, PAGE_BYTES, StartError, Threads, Tree, create_stats_file, fatal, warn, write_json,
};

use crate::global::Allocator;
use crate::heap::Heap;
use crate::locks::lock;
use crate::thread::{Books, Role, set_role};

/// A deferred pager starts when the heap has this many pages: the least that a budget leaves it.
const STARTING_PAGES: usize = (4 << 20) / PAGE_BYTES;

static HEAP: OnceLock<Heap> = OnceLock::new();
static CONFIGURED: Once = Once::new();
/// What a deferred pager will start with. A fork holds the lock, and so does the start.
pub(crate) static DEFERRED: Mutex<Option<(Config, Option<Tree>, Threads)>> = Mutex::new(None);
static IS_DEFERRED: AtomicBool = AtomicBool::new(false);
/// The process whose memory this is. The child of a `vfork` only borrows it.
pub(crate) static OWNER: AtomicU32 = AtomicU32::new(0);
/// Where the statistics go at exit, and the process that writes them.
static REPORT: OnceLock<(PathBuf, u32)> = OnceLock::new();

/// The heap. It is ordinary memory until the pager starts.
#[inline]
pub(crate) fn heap() -> &'static Heap {
    HEAP.get().unwrap_or_else(reserve)
}

/// The heap, unless nothing has needed it yet.
pub(crate) fn reserved_heap() -> Option<&'static Heap> {
    HEAP.get()
}

#[cold]
fn reserve() -> &'static Heap {
    let _books = Books::enter();
    HEAP.get_or_init(|| {
        Heap::reserve().unwrap_or_else(|error| {
            fatal(format_args!(
                "the heap cannot reserve addresses ({}): raise `ulimit -v` and `ulimit -d`",
                error.kind()
            ))
        })
    })
}

fn become_pager_thread() {
    set_role(Role::Pager);
}

/// Starts the pager with `settings` and the environment, unless that has been done.
///
/// Wrong settings end the process. A host that does not allow paging gets a warning.
pub(crate) fn start(settings: &Allocator) {
    configure(settings, |config| {
        let is_required = config.backend != Backend::Auto;
        match heap().pager.start(config, Tree::inherited(), Threads::ordinary(become_pager_thread))
        {
            Err(error)
                if is_required || matches!(error, StartError::Obstacle(Obstacle::Folder(_))) =>
            {
                fatal(format_args!("{error}"))
            }
            result => warn_of(result),
        }
    });
}

/// Starts the pager with the settings of the global allocator if that is ours, or else the environment's.
pub(crate) fn start_under_any_allocator() {
    drop(std::hint::black_box(Box::new(0u8)));
    start(&Allocator::new());
}

/// Reads the settings, and leaves the start until the heap has grown or [`start_now`] is called.
///
/// Most processes of a script never get that far. They then have no extra thread, and fork at once.
///
/// # Safety
///
/// This heap is the global allocator.
pub unsafe fn defer_start() {
    configure(&Allocator::new(), |config| {
        let tree = Tree::inherited();
        let is_watched =
            tree.as_ref().is_some_and(|tree| tree.is_watched) || config.stats.is_some();
        // SAFETY: the pager's threads allocate from a pinned heap, which needs only the thread's word.
        *lock(&DEFERRED) = Some((config, tree, unsafe { Threads::hidden(become_pager_thread) }));
        IS_DEFERRED.store(true, Relaxed);
        if is_watched { start_now() } else { start_if_due(0) }
    });
}

/// Call it before the heap grows by `bytes`.
#[inline]
pub(crate) fn start_if_due(bytes: usize) {
    if IS_DEFERRED.load(Relaxed)
        && heap().pager.early_pages() + bytes / PAGE_BYTES >= STARTING_PAGES
    {
        start_now();
    }
}

/// Says that the program may use `bytes` that cannot be paged. Only a running pager warns of that.
pub fn expect_unpaged(bytes: usize) {
    if !Books::is_entered() {
        start_if_due(bytes);
    }
}

/// Starts a deferred pager, or waits for the thread that is doing so.
#[cold]
pub fn start_now() {
    let _books = Books::enter();
    if OWNER.load(Relaxed) == std::process::id()
        && let mut deferred = lock(&DEFERRED)
        && let Some((config, tree, threads)) = deferred.take()
    {
        warn_of(heap().pager.start(config, tree, threads));
        IS_DEFERRED.store(false, Relaxed);
    }
}

fn warn_of(result: Result<(), StartError>) {
    if let Err(error) = result {
        warn(format_args!("this process runs without a budget, since {error}"));
    }
}

fn configure(allocator: &Allocator, then: impl FnOnce(Config)) {
    let _books = Books::enter();
    CONFIGURED.call_once(|| {
        let config = resolve(allocator).unwrap_or_else(|error| fatal(format_args!("{error}")));
        if let Some(path) = &config.stats {
            report_at_exit(path.clone());
        }
        OWNER.store(std::process::id(), Relaxed);
        crate::fork::register();
        then(config);
    });
}

fn resolve(allocator: &Allocator) -> Result<Config, ConfigError> {
    let mut settings = allocator.settings()?;
    Setting::ALL.into_iter().try_for_each(|setting| settings.set_from_environment(setting))?;
    settings.resolve()
}

/// Runs after the program's exit handlers.
#[used]
#[unsafe(link_section = ".fini_array")]
static AT_EXIT: extern "C" fn() = finish;

extern "C" fn finish() {
    let _books = Books::enter();
    let Some(heap) = HEAP.get().filter(|_| OWNER.load(Relaxed) == std::process::id()) else {
        return;
    };
    if let Some((path, _)) = REPORT.get().filter(|(_, process)| *process == std::process::id())
        && let Err(error) =
            create_stats_file(path).and_then(|file| write_json(&heap.pager.stats(), file))
    {
        warn(format_args!("the statistics cannot be written to {path:?}: {error}"));
    }
    heap.pager.leave_tree();
}

fn report_at_exit(path: PathBuf) {
    if let Err(error) = create_stats_file(&path) {
        fatal(format_args!("the statistics cannot be written to {path:?}: {error}"));
    }
    REPORT.get_or_init(|| (path, std::process::id()));
}
