//! Runs a command, and prints its seconds, its peak in MiB, and the most that it held for nine
//! tenths of the time. The command's output goes to the file that the first argument names.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};
use std::time::{Duration, Instant};

use pagewell_tests::memory::{cached_by, mapped_by, total, usual};

const INTERVAL: Duration = Duration::from_millis(20);
/// Mapped files change slowly and are costly to count, so one count serves this many samples.
const SAMPLES_FOR_A_COUNT: usize = 25;

fn main() -> std::io::Result<ExitCode> {
    let words: Vec<String> = std::env::args().skip(1).collect();
    let (mut command, start) = (Command::new(&words[1]), Instant::now());
    let mut child =
        command.args(&words[2..]).stdout(File::create(&words[0])?).process_group(0).spawn()?;
    let (group, mut samples, mut mapped) = (child.id() as i32, Vec::new(), 0);
    let status = loop {
        let cached = cached_by(group);
        if cached > 0 && samples.len() % SAMPLES_FOR_A_COUNT == 0 {
            mapped = mapped_by(group);
        }
        // The resident size has only the mapped part of the cache in it.
        let with_cache = total(group, "status", "RssAnon:") + cached + mapped;
        samples.push(total(group, "status", "VmRSS:").max(with_cache));
        match child.try_wait()? {
            Some(status) => break status,
            None => std::thread::sleep(INTERVAL),
        }
    };
    let peak = samples.iter().max().unwrap_or(&0);
    println!("{:.2} {} {}", start.elapsed().as_secs_f64(), peak >> 20, usual(&samples) >> 20);
    Ok(if status.success() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
