//! The process's one heap, and the start of its pager.

use std::fs::File;
use std::path::PathBuf;
use std::sync::{Once, OnceLock};

use pagewell_pager::config::{Backend, Config, ConfigError, Setting};
use pagewell_pager::{StartError, fatal, warn, write_json};

use crate::global::Allocator;
use crate::heap::Heap;
use crate::thread::{Books, Role, set_role};

static HEAP: OnceLock<Heap> = OnceLock::new();
/// Where the statistics go at exit, and the process that writes them.
static REPORT: OnceLock<(PathBuf, u32)> = OnceLock::new();

/// The heap. It is ordinary memory until [`start`].
#[inline]
pub(crate) fn heap() -> &'static Heap {
    HEAP.get().unwrap_or_else(reserve)
}

#[cold]
fn reserve() -> &'static Heap {
    let _books = Books::enter();
    HEAP.get_or_init(|| {
        Heap::reserve().unwrap_or_else(|error| {
            fatal(format_args!(
                "the heap cannot reserve addresses ({}): raise `ulimit -v`",
                error.kind()
            ))
        })
    })
}

/// Starts the pager with `settings` and the environment, unless that has been done.
///
/// Wrong settings end the process. A host that does not allow paging gets a warning.
pub fn start(settings: &Allocator) {
    static STARTED: Once = Once::new();
    let _books = Books::enter();
    STARTED.call_once(|| {
        let config = configure(settings).unwrap_or_else(|error| fatal(format_args!("{error}")));
        if let Some(path) = &config.stats {
            report_at_exit(path.clone());
        }
        let backend = config.backend;
        match heap().pager.start(config, || set_role(Role::Pager)) {
            Ok(()) => {}
            Err(error @ (StartError::Unavailable(_) | StartError::System(_)))
                if backend == Backend::Auto =>
            {
                warn(format_args!("this program runs without a budget, since {error}"));
            }
            Err(error) => fatal(format_args!("{error}")),
        }
        crate::fork::register();
    });
}

fn configure(allocator: &Allocator) -> Result<Config, ConfigError> {
    let mut settings = allocator.settings()?;
    Setting::ALL.into_iter().try_for_each(|setting| settings.set_from_environment(setting))?;
    settings.resolve()
}

fn report_at_exit(path: PathBuf) {
    extern "C" fn report() {
        let _books = Books::enter();
        if let Some((path, _)) = REPORT.get().filter(|(_, process)| *process == std::process::id())
            && let Err(error) =
                File::create(path).and_then(|file| write_json(&heap().pager.stats(), file))
        {
            warn(format_args!("the statistics cannot be written to {path:?}: {}", error.kind()));
        }
    }
    if let Err(error) = File::options().append(true).create(true).open(&path) {
        fatal(format_args!(
            "the statistics cannot be written to {path:?} ({}): choose another file",
            error.kind()
        ));
    }
    REPORT.get_or_init(|| (path, std::process::id()));
    // SAFETY: the function can run at any time.
    unsafe { libc::atexit(report) };
}
