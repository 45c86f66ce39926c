//! What a job gets, what it leaves, and what is refused: the same on a cluster and on the embedded node.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;

use super::{Local, gate, numbers, until};
use crate::cluster::{files_in, kill};
use crate::product::harness::{Job, bench, folder};

/// Runs `check` with the flag for each place.
fn everywhere(check: impl Fn(&Local, &str)) {
    let local = Local::start(2);
    for place in ["--cluster c", "--home home"] {
        println!("{place}");
        check(&local, place);
        local.runs();
    }
}

#[test]
fn a_job_reads_and_makes_bytes_and_tables() {
    everywhere(|local, place| {
        let (run, cat) = (
            |arguments: &str| local.run(&format!("job run {place} {arguments}")).quietly(),
            |name| local.read(&format!("{name} {place}")),
        );
        run("--stdout logs/2026/n.txt -- seq 1000000");
        run("--in logs/2026/n.txt --out down -- sort -nr {in:logs/2026/n.txt} -o {out:down}");
        run("--stdin down --stdout up -- tac");
        assert!(cat("up") == numbers(1_000_000) && cat("down").starts_with("1000000\n999999\n"));

        let said = local.sh(
            &format!("{place} --out one empty --in up"),
            "a",
            "wc -l {in:up} >{out:one}; : >{out:empty}; echo out; echo err >&2",
        );
        assert_eq!((said.stdout.as_str(), said.stderr.as_str()), ("out\n", "err\n"));
        assert_eq!([cat("one"), cat("empty")], ["1000000 _in/0-up\n", ""]);

        // The column is of numbers in one partition, of text in another, and the third has no row.
        let rows = "echo id,code; case $PAGEWELL_PARTITION in 0) echo 1,5;; 1) echo 2,x;; esac";
        local.sh(&format!("{place} --partitions 3 --table t --stdout t"), "t", rows).quietly();
        run("--in t --table copy -- cp {in:t} {out:copy}");
        local.run(&format!("set copy t loaded {place}")).said(0, "copied 2 rows");
        local.run(&format!("set rename copy renamed {place}")).quietly();
        assert_eq!(["t", "renamed", "loaded"].map(cat), ["id,code\n1,5\n2,x\n"; 3]);
        let columns =
            &local.run(&format!("set describe t --json {place}")).quietly().json()["columns"];
        assert!(columns[0]["type"] == "Int64" && columns[1]["type"] == "Utf8", "{columns}");
        local
            .sh(
                &format!("{place} --partitions 2 --table u --stdout u"),
                "u",
                "echo a,c$PAGEWELL_PARTITION; echo 1,2",
            )
            .said(1, "different columns");

        let sets = local.run(&format!("set list --json {place}")).quietly().json();
        let names = Vec::from_iter(
            sets["sets"].as_array().unwrap().iter().map(|set| set["name"].as_str().unwrap()),
        );
        assert_eq!(
            names,
            ["down", "empty", "loaded", "logs/2026/n.txt", "one", "renamed", "t", "up"]
        );
        let lineage = local.run(&format!("job lineage one {place}")).quietly().stdout;
        assert_eq!(
            Vec::from_iter(
                lineage.lines().filter_map(|line| line.strip_prefix("  run  ")?.split(' ').next())
            ),
            ["seq", "sort", "tac", "sh"]
        );
        assert!(
            local
                .run(&format!("job lineage renamed {place}"))
                .quietly()
                .stdout
                .contains("out  renamed: ")
        );
    });
}

#[test]
fn a_table_keeps_its_values_and_its_types_however_it_is_partitioned() {
    everywhere(|local, place| {
        let header = "text,whole,amount\n";
        let rows = [
            "\"1,5\",1,1\n",
            "31.01.2025,,2.5\n01/02/2025,,\n",
            " 12 ,3,1.25\n,,\n",
            "1.5,4,\n1.25,5,\n",
            "\"1,234\",6,\n",
        ];
        rows.iter().enumerate().for_each(|(index, rows)| {
            fs::write(local.path(&index.to_string()), [header, rows].concat()).unwrap()
        });
        local.touch("5");
        local
            .sh(
                &format!("{place} --partitions 6 --table t --stdout t"),
                "t",
                "cat $OUT/$PAGEWELL_PARTITION",
            )
            .quietly();
        local.run(&format!("set copy t copy {place}")).said(0, "copied 8 rows");
        let expected = [header, &rows.concat()].concat();
        assert!(place.contains("home") || local.read("t") == expected);
        assert_eq!(
            local.read(&format!("copy {place}")),
            expected.replace(",1\n", ",1.00\n").replace("2.5\n", "2.50\n")
        );
        let columns =
            &local.run(&format!("set describe t --json {place}")).quietly().json()["columns"];
        assert_eq!(
            [0, 1, 2].map(|index| columns[index]["type"].as_str().unwrap()),
            ["Utf8", "Int64", "Decimal128(21, 2)"]
        );
        local
            .sh(&format!("{place} --table u --stdout u"), "u", "echo a,b; echo 1")
            .said(1, "with commas and a header");
    });
}

#[test]
fn a_command_finds_a_pipe_the_same_times_and_the_same_sets() {
    everywhere(|local, place| {
        local
            .sh(&format!("{place} --stdout a"), "a", "echo 1; echo 2 >/dev/stdout; echo 3")
            .quietly();
        let script = format!(
            "stat -c %Y {{in:a}}; {} set cat a",
            crate::product::harness::program().display()
        );
        local.sh(&format!("{place} --in a --stdout b"), "b", &script).quietly();
        assert_eq!(local.read(&format!("b {place}")), "946684800\n1\n2\n3\n");
        local.sh(&format!("{place} --stdout c"), "c", ": >{out:c}").said(1, "no file of its own");
    });
}

#[test]
fn arguments_stay_as_they_are_and_secrets_stay_with_the_caller() {
    everywhere(|local, place| {
        let odd = ["$(touch x); `id` *", "", "a b\n\"c'\u{1b}[2J\\N&", "{in:: {} {{"];
        let job = local
            .job(&format!("job run {place} --stdout a -- printf <%s>"))
            .args(odd)
            .args([OsStr::from_bytes(b"\xff")]);
        job.finish().quietly();
        let mut shown = local.job(&format!("set cat a {place}"));
        assert_eq!(
            shown.command.output().unwrap().stdout,
            b"<$(touch x); `id` *><><a b\n\"c'\x1b[2J\\N&><{in: {} {{><\xff>"
        );

        let job = local
            .job(&format!("job run {place} --env ASKED --env GIVEN=a=b --stdout variables -- env"));
        job.env("SECRET", "hunter2-hunter2")
            .env("ASKED", "yes")
            .env("LC_ALL", "C")
            .finish()
            .quietly();
        let variables = local.read(&format!("variables {place}"));
        assert!(
            ["ASKED=yes\n", "GIVEN=a=b\n", "LC_ALL=C\n", "PATH="]
                .iter()
                .all(|line| variables.contains(line)),
            "{variables}"
        );
        let search = Job::new(Path::new("grep")).args(["-rl", "hunter2"]).env("LC_ALL", "C");
        let search = search.args([local.0.path()]).finish();
        // A checkpoint may rename its draft meanwhile.
        let has_read_all = search.stderr.lines().all(|line| line.contains("No such file"));
        assert!(search.stdout.is_empty() && has_read_all, "{search:?}");

        for format in ["", "--json", "--dot"] {
            let text = local.run(&format!("job list {place} {format}")).quietly().stdout;
            assert!(
                text.contains("touch x") && !text.contains('\u{1b}') && !text.contains("a=b"),
                "{text}"
            );
        }
        let dot = local.run(&format!("job lineage a --dot {place}")).quietly().stdout;
        assert!(
            dot.lines().count() == 7 && dot.contains(r#"\"c"#) && dot.contains(r"\\N&amp;"),
            "{dot}"
        );
    });
}

#[test]
fn what_is_wrong_is_refused_before_anything_runs() {
    everywhere(|local, place| {
        local.sh(&format!("{place} --stdout a --partitions 2"), "a", "echo a").quietly();
        local.sh(&format!("{place} --stdin a --stdout b"), "b", "cat").quietly();
        local.runs();
        for (flags, script, words) in [
            ("--in nothing --out x", "", "no set"),
            ("--in a --out a", "", "cycle"),
            ("--in b --out a", "", "cycle"),
            ("--in a --out x", "cat {in:b} >{out:x}", "\"{in:b}\" names nothing"),
            ("--out x", ": >{out:y}", "names nothing"),
            ("--out x --partitions 0", "", "1 to 4096"),
            ("--out x --file ../up", "", "cannot be read"),
            ("--out x --file /etc/passwd", "", "below the current folder"),
            ("--out x --env UNSET", "", "is not set"),
        ] {
            local.sh(&format!("{place} {flags}"), "wrong", script).said(1, words);
        }
        fs::write(local.path("text"), "").unwrap();
        local.run(&format!("job run {place} --out x -- no-such-program")).said(127, "not found");
        local.run(&format!("job run {place} --out x -- ./text")).said(126, "not an executable");
        for usage in ["-- true", "--out x", "--out x --temporary --durable -- true"] {
            assert_eq!(local.run(&format!("job run {place} {usage}")).status.code(), Some(2));
        }
        local.run(&format!("job lineage x {place}")).said(1, "no set");
        if place.contains("cluster") {
            local
                .sh("--narrow --partitions 3 --in a --out x", "wrong", "")
                .said(1, "each input needs as many");
            local.run("set replicate a --survive 1").said(1, "output of a job");
        }
        assert_eq!(local.runs(), "");
    });
}

#[test]
fn a_job_that_fails_or_is_interrupted_leaves_no_output_and_no_process() {
    everywhere(|local, place| {
        local.sh(&format!("{place} --stdout old"), "a", "echo old").quietly();
        let flags = format!("{place} --out old new");
        let written = "echo 1 >{out:old}; echo 2 >{out:new}";
        for (end, status) in [("exit 7", 7), ("kill -TERM $$", 143)] {
            let ended = local.sh(&flags, "a", &format!("{written}; echo why >&2; {end}"));
            assert!(
                ended.status.code() == Some(status)
                    && ended.stderr.starts_with("why\npagewell: the job has ended"),
                "{ended:?}"
            );
        }
        local.sh(&flags, "a", "echo 1 >{out:old}").said(1, "has not written its output \"new\"");
        local
            .sh(
                &format!("{flags} --partitions 3"),
                "a",
                &format!("{written}; exit $((PAGEWELL_PARTITION / 2))"),
            )
            .said(1, "status 1");
        local.write_program("bare", "echo no first line");
        assert_eq!(local.run(&format!("job run {flags} -- ./bare")).status.code(), Some(126));

        for signal in [libc::SIGINT, libc::SIGKILL] {
            let script = format!("{written}; sleep 600 & echo $! >$OUT/pid; echo up; wait");
            let mut job = local.script(&flags, "a", &script);
            // What a shell starts in the background ignores it.
            let heed = || {
                unsafe { libc::signal(libc::SIGINT, libc::SIG_DFL) };
                Ok(())
            };
            unsafe { job.command.pre_exec(heed) };
            let running = job.start();
            running.wait_for_output();
            local.run(&format!("set cat new {place}")).said(1, "no set");
            running.signal(signal);
            assert!(!running.finish().status.success());
            let process =
                format!("/proc/{}/cwd", fs::read_to_string(local.path("pid")).unwrap().trim());
            until("its child has ended", || fs::read_link(&process).is_err());
        }
        assert_eq!(local.read(&format!("old {place}")), "old\n");
        local.run(&format!("set cat new {place}")).said(1, "no set");
        until("only one job is listed", || {
            local.run(&format!("job list --json {place}")).quietly().json()["jobs"]
                .as_array()
                .unwrap()
                .len()
                == 1
        });
        let folders = ["c/workers/0/tasks", "c/workers/1/tasks", "home/jobs/tasks"];
        until("no file is left", || {
            folders.iter().all(|folder| files_in(local.path(folder)).is_empty())
        });
    });
}

#[test]
fn a_task_dies_with_its_worker_and_runs_on_another() {
    let local = Local::start(2);
    let running = local
        .script(
            "--stdout a",
            "a",
            &format!("echo $$ $PPID >>$OUT/pids; echo up >&2; {}; echo done", gate("go")),
        )
        .start();
    running.wait_for_output();
    let pids = fs::read_to_string(local.path("pids")).unwrap();
    let (task, worker) = pids.trim().split_once(' ').unwrap();
    assert!(local.run("job list").quietly().stdout.contains("running"));
    kill(worker.parse().unwrap());
    until("the task has ended", || fs::read_link(format!("/proc/{task}/cwd")).is_err());
    local.touch("go");
    assert!(running.finish().status.success());
    assert_eq!([local.read("a"), local.runs()], ["done\n", "a0 a0"]);
}

#[test]
fn jobs_run_only_for_an_owner_and_on_workers_that_allow_them() {
    let local = Local::start(1);
    local.sh("--temporary --stdout a", "a", "sleep 0.1; echo a").quietly();
    local.run("cluster key add guest --to guest").quietly();
    local.sh("--cluster guest --stdout b", "b", "").said(1, "only an owner's key");
    assert_eq!(local.read("a --cluster guest"), "a\n");

    let data = folder();
    kill(local.workers()[0].pid);
    let mut worker = local
        .job("node worker --listen 127.0.0.1:0 --memory 16M --data-dir")
        .args([data.path()])
        .start();
    until("it has joined", || local.workers().iter().any(|own| own.pid == worker.child.id()));
    let reader = local.job("set cat a").start();
    local.sh("--stdout b", "b", "").said(1, "--allow-jobs");
    reader.finish().said(1, "--allow-jobs");
    assert_eq!(local.runs(), "a0");
    worker.child.kill().unwrap();
    worker.finish();
}

#[test]
fn bench_measures_writes_pipelines_and_recoveries() {
    require!(paging);
    for outcome in ["job-write", "job-pipeline", "job-recovery"].into_iter().flat_map(bench) {
        assert!(outcome["ratio"]["median"].as_f64().unwrap() > 0.0, "{outcome}");
    }
}

#[test]
fn the_program_is_not_counted_among_the_files() {
    everywhere(|local, place| {
        let file = |index: usize| {
            fs::write(local.path(&format!("f{index}")), "").unwrap();
            format!("--file f{index}")
        };
        let flags = Vec::from_iter((0..=1024).map(file));
        let run = |flags: &[String]| {
            local.sh(&format!("{place} --stdout x {}", flags.join(" ")), "x", "cat f1 f1024")
        };
        run(&flags).said(1, "at most 1024");
        run(&flags[1..]).quietly();
    });
}
