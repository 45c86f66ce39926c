//! Runs a program that fits its budget in turns under Pagewell and with other allocators.
#![allow(unsafe_code)]

use std::ffi::OsString;
use std::io::{self, Read};
use std::process::{Command, Stdio};
use std::time::Instant;

use crate::outcome::{Outcome, Unit};
use crate::workload::Program;

const MIMALLOC: &str = "libmimalloc.so.2";
/// One start is too short to time, so a round has this many.
const STARTS: usize = 100;

const PYTHON: &str = "
import json
for _ in range(2):
    rows = [{'id': n, 'name': f'user{n * 7919 % 100003}', 'tags': [str(n % k) for k in (7, 11, 13)]} for n in range(200_000)]
    rows.sort(key=lambda row: row['name'])
    print(len(json.loads(json.dumps(rows))))";
const PERL: &str = r#"
for my $round (1 .. 3) {
    my %users;
    $users{"user$_"} = {id => $_, text => "x" x ($_ % 200), tags => [$_ % 7, "t$_"]} for 1 .. 200_000;
    print scalar(keys %users), "\n";
}"#;
const SQLITE: &str = "
    pragma temp_store = memory;
    create table events as select value as id, value * 7919 % 1000 as kind, printf('%0100d', value) as body
        from generate_series(1, 500000);
    create index by_kind on events(kind, body);
    select count(*), sum(length(bodies)) from (select group_concat(body) as bodies from events group by id / 10);";

struct Run {
    seconds: f64,
    peak_resident_bytes: u64,
    output: Vec<u8>,
}

/// Why there is no comparison with mimalloc, if there is none.
pub fn lack_of_mimalloc() -> Option<String> {
    // The loader complains of a library that it cannot find, and goes on.
    let output = Command::new("true").env("LD_PRELOAD", MIMALLOC).output();
    (!output.is_ok_and(|output| output.stderr.is_empty()))
        .then(|| format!("{MIMALLOC} is not installed"))
}

fn words_of(program: Program, handoff: &[OsString]) -> Vec<OsString> {
    let words: &[&str] = match program {
        Program::Python => &["python3", "-c", PYTHON],
        Program::Perl => &["perl", "-e", PERL],
        Program::Sqlite => &["sqlite3", ":memory:", SQLITE],
        Program::Compiler => &[
            "g++",
            "-std=c++20",
            "-fsyntax-only",
            "-include",
            "bits/stdc++.h",
            "-xc++",
            "/dev/null",
        ],
        Program::Handoff => return handoff.to_vec(),
        Program::Nothing => &["true"],
    };
    words.iter().map(OsString::from).collect()
}

/// Runs `words` after the words of a `launcher`.
fn run(launcher: &[OsString], words: &[OsString]) -> io::Result<Run> {
    let (start, mut output) = (Instant::now(), Vec::new());
    let mut command = Command::new(&launcher[0]);
    let mut child = command
        .args(&launcher[1..])
        .args(words)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()?;
    child.stdout.take().expect("it is piped").read_to_end(&mut output)?;
    // SAFETY: zeros are a valid answer, and both pointers are valid.
    let (status, usage) = unsafe {
        let (mut status, mut usage) = (-1, std::mem::zeroed::<libc::rusage>());
        libc::wait4(child.id() as _, &mut status, 0, &mut usage);
        (status, usage)
    };
    if status != 0 {
        return Err(io::Error::other(format!("{:?} failed under {:?}", words[0], launcher[0])));
    }
    Ok(Run {
        seconds: start.elapsed().as_secs_f64(),
        peak_resident_bytes: usage.ru_maxrss as u64 * 1024,
        output,
    })
}

/// Measures the workload `name` beside each baseline, or returns the program that is not installed.
///
/// The words of `paged` put a command under the pager, and those of `handoff` call [`crate::hand_off`].
pub fn compare(
    name: &'static str,
    program: Program,
    rounds: usize,
    paged: &[OsString],
    handoff: &[OsString],
) -> io::Result<Result<Vec<Outcome>, OsString>> {
    let (words, is_start) = (words_of(program, handoff), program == Program::Nothing);
    let folders = std::env::var_os("PATH").unwrap_or_default();
    if !std::env::split_paths(&folders).any(|folder| folder.join(&words[0]).is_file()) {
        return Ok(Err(words[0].clone()));
    }
    let mut rivals = vec![(if is_start { "env" } else { "glibc" }, vec!["env".into()])];
    if !is_start && lack_of_mimalloc().is_none() {
        rivals.push(("mimalloc", vec!["env".into(), format!("LD_PRELOAD={MIMALLOC}").into()]));
    }
    let expected = run(&rivals[0].1, &words)?.output;
    let measure = |launcher: &[OsString]| -> io::Result<(f64, u64)> {
        let runs = (0..if is_start { STARTS } else { 1 }).map(|_| run(launcher, &words));
        let runs = runs.collect::<io::Result<Vec<_>>>()?;
        if runs.iter().any(|run| run.output != expected) {
            return Err(io::Error::other(format!(
                "{name} gave another output under {:?}",
                launcher[0]
            )));
        }
        Ok((
            runs.iter().map(|run| run.seconds).sum::<f64>() / runs.len() as f64,
            runs[0].peak_resident_bytes,
        ))
    };
    let launchers = || [paged].into_iter().chain(rivals.iter().map(|(_, launcher)| &launcher[..]));
    let rounds = (0..rounds)
        .map(|_| launchers().map(measure).collect())
        .collect::<io::Result<Vec<Vec<_>>>>()?;
    // The kernel's figure is never below the size of this process, from which the program was started.
    let peak = |index: usize| rounds.iter().map(|round| round[index].1).max().filter(|_| !is_start);
    let outcome = |(index, &(against, _)): (usize, &(&'static str, _))| {
        let figures: Vec<_> = rounds.iter().map(|round| [round[0].0, round[index].0]).collect();
        Outcome {
            peak_resident_bytes: peak(0),
            baseline_peak_resident_bytes: peak(index),
            ..Outcome::new(name, against, Unit::Seconds, &figures)
        }
    };
    Ok(Ok((1..).zip(&rivals).map(outcome).collect()))
}
