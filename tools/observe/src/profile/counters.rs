//! The kernel's performance counters for a command and all that it starts.

use std::io;

use perf_event::events::{Event, Hardware, Software};
use perf_event::{Builder, Counter};

pub struct Reading {
    pub name: &'static str,
    pub is_hardware: bool,
    /// The count, and whether it has the kernel's part in it.
    pub count: io::Result<(u64, bool)>,
}

/// A counter, and whether it has the kernel's part in it.
type Opened = io::Result<(Counter, bool)>;

/// Counters that start when a child of this thread calls exec.
pub struct Counters(Vec<(&'static str, bool, Opened)>);

fn open(event: &Event, has_kernel: bool) -> Opened {
    let mut builder = Builder::new().kind(event.clone());
    builder.inherit(true).enable_on_exec(true).exclude_kernel(!has_kernel);
    Ok((builder.build()?, has_kernel))
}

impl Counters {
    /// Opens those that the host has and allows.
    pub fn open() -> Self {
        let events: [(_, Event); 9] = [
            ("Cycles", Hardware::CPU_CYCLES.into()),
            ("Instructions", Hardware::INSTRUCTIONS.into()),
            ("Cache misses", Hardware::CACHE_MISSES.into()),
            ("Branch misses", Hardware::BRANCH_MISSES.into()),
            ("Processor time, in nanoseconds", Software::TASK_CLOCK.into()),
            ("Page faults", Software::PAGE_FAULTS.into()),
            ("Major page faults", Software::PAGE_FAULTS_MAJ.into()),
            ("Context switches", Software::CONTEXT_SWITCHES.into()),
            ("Moves to another processor", Software::CPU_MIGRATIONS.into()),
        ];
        let counter = |(name, event): (_, Event)| {
            (
                name,
                matches!(event, Event::Hardware(_)),
                open(&event, true).or_else(|_| open(&event, false)),
            )
        };
        Self(events.into_iter().map(counter).collect())
    }

    pub(super) fn read(self) -> Vec<Reading> {
        let read = |(mut counter, has_kernel): (Counter, bool)| {
            // A counter runs for only a part of the time if others need its register.
            let found = counter.read_count_and_time()?;
            Ok((
                (found.count as f64 * found.time_enabled as f64 / found.time_running.max(1) as f64)
                    as u64,
                has_kernel,
            ))
        };
        self.0
            .into_iter()
            .map(|(name, is_hardware, counter)| Reading {
                name,
                is_hardware,
                count: counter.and_then(read),
            })
            .collect()
    }
}
