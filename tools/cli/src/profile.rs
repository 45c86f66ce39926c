//! `pagewell profile`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use pagewell_observe::profile::{Counters, Profile};
use pagewell_pager::create_stats_file;

use crate::Result;
use crate::run::{self, Launch, supervise};

#[derive(clap::Args)]
#[group(skip)]
#[command(
    after_help = "Run times are estimated for larger budgets, so give the smallest that you would consider.\n\
    The exit status is as for `pagewell run`."
)]
pub struct Arguments {
    /// Write the page to this file
    #[arg(long, value_name = "FILE.html")]
    out: PathBuf,
    #[command(flatten)]
    run: run::Arguments,
}

pub fn main(Arguments { out, run }: Arguments) -> Result<i32> {
    let launch = Launch::prepare(run, true)?;
    let cannot_write =
        |error: io::Error| format!("the profile cannot be written to {out:?}: {error}");
    let mut profile = Profile::begin(&launch.tree, launch.backend, launch.config.budget_bytes)
        .map_err(|error| {
            format!("a profile needs a file in /dev/shm ({}): make it writable", error.kind())
        })?;
    let mut file = create_stats_file(&out).map_err(cannot_write)?;
    let (counters, has_ended) = (Counters::open(), AtomicBool::new(false));
    let words: Vec<_> =
        launch.command.iter().map(|word| word.to_string_lossy().into_owned()).collect();
    let end = launch.supervise(|child, ledger| {
        std::thread::scope(|scope| {
            let builder = std::thread::Builder::new().name("pagewell-record".to_owned());
            let recorder = builder.spawn_scoped(scope, || profile.record(ledger, &has_ended))?;
            let end = child.wait();
            has_ended.store(true, Relaxed);
            recorder.thread().unpark();
            end
        })
    })?;
    let ending = end.terminating_signal().map_or_else(
        || format!("status {}", end.exit_status().unwrap_or(0)),
        |signal| format!("signal {signal}"),
    );
    file.write_all(profile.page(&words.join(" "), &ending, counters).as_bytes())
        .map_err(cannot_write)?;
    drop(profile);
    Ok(supervise::repeat(end))
}
