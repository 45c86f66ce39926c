//! `pagewell set`. It uses no backend, so it runs once.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::product::disk::Disk;
use crate::product::harness::{Job, MIB, SLACK, bench, folder, pagewell, program, skip};

fn set(arguments: &str, folder: &Path) -> Job {
    let mut job = pagewell(&format!("set {arguments}"))
        .env("PAGEWELL_HOME", folder.join("home"))
        .env("PAGEWELL_MEMORY", "16M");
    job.command.current_dir(folder);
    job
}

fn write_table(path: &Path, rows: u64) -> String {
    let mut file = BufWriter::new(File::create(path).unwrap());
    writeln!(file, "id,text").unwrap();
    (0..rows).for_each(|row| writeln!(file, "{row},{rows} {:0>90}", row * row).unwrap());
    drop(file);
    fs::read_to_string(path).unwrap()
}

#[test]
fn a_table_is_loaded_described_listed_printed_and_removed() {
    let folder = folder();
    let run = |arguments: &str| set(arguments, folder.path()).finish();
    assert_eq!(run("list --json").quietly().json()["sets"], serde_json::json!([]));
    fs::write(folder.path().join("t.csv"), "id;when\n007;01/02/2025\n").unwrap();
    run("load t t.csv").said(1, "line 2");
    assert!(run("load t t.csv --date-order dmy --page-size 64K").status.success());
    assert_eq!(run("cat t").quietly().stdout, "id,when\n007,2025-02-01\n");
    assert_eq!(run("cat t --spreadsheet-safe").quietly().stdout, "id,when\n'007,2025-02-01\n");
    let described = run("describe t --json").quietly().json();
    assert_eq!(
        (&described["rows"], &described["page_bytes"], &described["columns"][1]["type"]),
        (&1.into(), &65_536.into(), &"Date32".into())
    );
    assert_eq!(run("list --json").quietly().json()["sets"][0]["name"], "t");
    assert_eq!(folder.path().join("home").metadata().unwrap().permissions().mode() & 0o777, 0o700);
    run("load raw t.csv --format bytes").said(0, "1 record");
    assert_eq!(run("cat raw").quietly().stdout, "id;when\n007;01/02/2025\n");
    run("remove t").quietly();
    for missing in ["cat t", "describe t", "remove t"] {
        run(missing).said(1, "no set \"t\"");
    }
    run("load t nowhere.csv").said(1, "nowhere.csv");
    run("load t .").said(1, "folder");
    run("list --memory lots").said(1, "--memory");
    assert_eq!(run("load t t.csv --delimiter ab").status.code(), Some(2));
}

#[test]
fn a_large_table_streams_within_the_budget_and_from_one_command_to_another() {
    let folder = folder();
    let table = write_table(&folder.path().join("t.csv"), 1_000_000);
    let script = r#"set -eo pipefail; "$0" set cat t | gzip -1 | "$0" set load copy - 2>/dev/null; ("$0" set cat copy || :) | head -n 1"#;
    let loaded = set("load t t.csv", folder.path()).finish().said(0, "1000000 rows");
    let piped = Job::new(Path::new("bash"))
        .args(["-c", script])
        .args([program()])
        .env("PAGEWELL_HOME", folder.path().join("home"));
    assert_eq!(piped.finish().quietly().stdout, "id,text\n");
    let printed = set("cat copy", folder.path()).finish().quietly();
    assert!(printed.stdout == table);
    assert!(
        [loaded, printed].iter().all(|ended| (1..=16 * MIB + SLACK).contains(&ended.peak_bytes))
    );
}

/// Interrupts loads that replace a set, ever later. `cut` ends one, and returns whether it had succeeded by then.
fn interrupt_loads(
    folder: &Path,
    home: &Path,
    cut: impl Fn(crate::product::harness::Running) -> bool,
) {
    let tables = [30_000, 31_000]
        .map(|rows| write_table(&folder.join(format!("{}.csv", rows / 1000 % 2)), rows));
    let load = |index: usize| {
        set(&format!("load t {index}.csv --format bytes"), folder).env("PAGEWELL_HOME", home)
    };
    // The program is built when it is first named, which must not count.
    let (first, start) = (load(0), Instant::now());
    assert!(first.finish().status.success());
    let (step, mut held, mut outcomes) =
        (start.elapsed().min(Duration::from_millis(500)) / 24, 0, [0; 2]);
    for round in 0.. {
        let running = load(1 - held).start();
        std::thread::sleep(if round < 24 {
            step * round
        } else {
            step * round + Duration::from_millis(50) * (round - 24)
        });
        let had_succeeded = cut(running);
        let found = set("cat t", folder).env("PAGEWELL_HOME", home).finish().quietly().stdout;
        let now = tables.iter().position(|table| *table == found).expect("it is one of the two");
        assert!(now != held || !had_succeeded);
        outcomes[usize::from(had_succeeded)] += 1;
        held = now;
        if round >= 24 && outcomes[1] >= 2 {
            break;
        }
    }
    assert!(outcomes[0] > 0 && load(0).finish().status.success());
    assert_eq!(
        ["data", "pending"].map(|part| fs::read_dir(home.join("sets").join(part)).unwrap().count()),
        [1, 0]
    );
}

#[test]
fn a_killed_load_leaves_the_old_set_or_the_new() {
    let folder = folder();
    interrupt_loads(folder.path(), &folder.path().join("home"), |running| {
        running.signal(libc::SIGKILL);
        running.finish().status.success()
    });
}

#[test]
fn a_power_cut_leaves_the_old_set_or_the_new_and_the_new_once_the_load_has_returned() {
    let Some(disk) = Disk::mount_with(128, "loop", "has_journal") else {
        return skip("root, mkfs.ext4 and a loop device");
    };
    interrupt_loads(folder().path(), &disk.mount.join("a/home"), |running| {
        let mut had_succeeded = false;
        disk.cut_power(|| had_succeeded = running.finish().status.success());
        had_succeeded
    });
}

#[test]
fn a_full_disk_fails_the_load_and_leaves_the_old_set() {
    let (disk, folder) = (disk!(48, "loop"), folder());
    let run =
        |arguments: &str| set(arguments, folder.path()).env("PAGEWELL_HOME", &disk.mount).finish();
    let small = write_table(&folder.path().join("small.csv"), 1000);
    write_table(&folder.path().join("large.csv"), 700_000);
    run("load t small.csv").said(0, "1000 rows");
    let free = disk.free_mib();
    run("load t large.csv").said(1, "free some space");
    run(&format!("load t large.csv --spill-dir {}", disk.mount.display()))
        .said(1, "free some space");
    assert!(run("cat t").quietly().stdout == small && disk.free_mib() + 1 >= free);
}

/// In `script`, `$P` is the program.
fn on_a_terminal(script: &str, folder: &Path) -> Job {
    let mut job = Job::new(Path::new("script"))
        .args(["-qec", script, "/dev/null"])
        .env("P", program())
        .env("PAGEWELL_HOME", "home")
        .env("TERM", "xterm");
    job.command.current_dir(folder);
    job
}

#[test]
fn a_job_has_a_spinner_until_it_says_something() {
    let folder = folder();
    let script = r#""$P" job run --out o -- sh -c 'sleep 1; echo MARK; sleep 1; echo >$0' {out:o}"#;
    let shown = on_a_terminal(script, folder.path()).finish().quietly().stdout;
    let (before, after) = shown.split_once("MARK").unwrap();
    assert!(before.contains("Running") && after.trim().is_empty(), "{shown:?}");
}

#[test]
fn printing_has_a_bar_only_if_it_goes_to_a_file() {
    let folder = folder();
    fs::write(folder.path().join("t.csv"), "a\n1\n").unwrap();
    let shown = |script: &str| on_a_terminal(script, folder.path()).finish().quietly().stdout;
    shown(r#""$P" set load t t.csv"#);
    for command in [r#""$P" set cat t"#, r#""$P" cache cat t.csv --cache-dir cache"#] {
        assert!(shown(&format!("{command} >copy")).contains("Writing"), "{command}");
        assert_eq!(fs::read_to_string(folder.path().join("copy")).unwrap(), "a\n1\n");
        assert_eq!(shown(&format!("{command} | cat")), "a\r\n1\r\n");
    }
}

#[test]
fn a_terminal_gets_a_bar_and_no_escape_from_a_table() {
    let folder = folder();
    fs::write(
        folder.path().join("t.csv"),
        format!(
            "a\u{1b}[2J\n{}",
            "é\u{1b}]0;a title that is long enough to be text\u{7}\n".repeat(20_000)
        ),
    )
    .unwrap();
    let script = r#"(cat t.csv; sleep 1) | "$P" set load t - --delimiter none; echo MARK; "$P" set cat t; "$P" set describe t"#;
    let shown = on_a_terminal(script, folder.path()).finish().stdout;
    let (before, after) = shown.split_once("MARK").unwrap();
    assert!(
        before.contains("Reading")
            && !after.contains(['\u{1b}', '\u{7}'])
            && after.matches("é\\u{1b}").count() == 20_000,
        "{before}"
    );
}

#[test]
fn bench_gets_the_results_of_each_baseline_within_the_budget() {
    let probe = "command -v redis-server && python3 -c 'import duckdb'";
    require!(
        Job::new(Path::new("sh")).args(["-c", probe]).finish().status.success(),
        "Redis and DuckDB"
    );
    require!(paging);
    let listed = pagewell("bench --list").finish().quietly().stdout;
    let names: Vec<_> = listed
        .lines()
        .filter_map(|line| line.split(' ').next())
        .filter(|name| name.starts_with("set-") && *name != "set-k-means")
        .collect();
    assert_eq!(names.len(), 9);
    for outcome in names.into_iter().flat_map(bench) {
        let budget = match outcome["name"].as_str().unwrap() {
            "set-group" | "set-join" => 128,
            "set-shuffle-1k" => 64,
            _ => 16,
        };
        assert!(
            outcome["peak_resident_bytes"].as_u64().unwrap() <= budget * MIB + SLACK,
            "{outcome}"
        );
    }
}
