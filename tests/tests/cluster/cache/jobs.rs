//! Jobs over paths and buckets.

use std::os::fd::AsRawFd;
use std::process::Command;

use super::super::jobs::{gate, numbers};
use super::super::{Local, until, wipe};
use super::server::{Fault, ID, SECRET, Server, TOKEN};
use super::*;
use crate::product::harness::{Ended, folder};

const LOGS: &str = "s3://bucket/logs/";

/// Returns them joined.
fn put_logs(server: &Server, seed: u64, count: u64) -> String {
    let put = |index| {
        Some(text(seed + index, 50_000))
            .inspect(|log| server.put(&format!("logs/{index:02}.log"), log))
    };
    (0..count).filter_map(put).collect()
}

/// Only the caller has credentials. Each task runs `script`, and then copies its file.
fn copy_logs(local: &Local, server: &Server, flags: &str, script: &str) -> Job {
    server.admit(local.script(
        &format!("--narrow --stdin {LOGS} --stdout all {flags}"),
        "t",
        &format!("{script}; cat"),
    ))
}

#[test]
fn each_block_comes_once_and_tasks_go_where_it_is() {
    let (server, local) = (Server::start(), Local::with("--workers 3 --job-slots 1"));
    let mut logs = put_logs(&server, 0, 12);
    copy_logs(&local, &server, "", ":").finish().quietly();
    assert!(local.read("all") == logs && server.fetches() == 12);
    let status = local.run("cache status --json").quietly().json();
    assert!(status["blocks"] == 12 && status["caches"].as_array().unwrap().len() == 3, "{status}");

    // The first task in each slot is one whose block is on that worker.
    local.runs();
    let note = format!("echo $PWD >>$OUT/runs; {}", gate("go"));
    let running = copy_logs(&local, &server, "", &note).start();
    until("three tasks run", || local.peek_runs().len() == 6);
    let workers = local
        .workers()
        .into_iter()
        .filter(|worker| !blocks(Path::new(&worker.data_dir).join("cache")).is_empty());
    let first_lines = Vec::from_iter(workers.map(|worker| {
        let task = files_in(Path::new(&worker.data_dir).join("tasks")).remove(0);
        let input = fs::read(files_in(task.join("work/_in")).remove(0)).unwrap();
        blocks(Path::new(&worker.data_dir).join("cache"))
            .iter()
            .any(|block| fs::read(block).unwrap().starts_with(&input))
    }));
    assert!(first_lines.iter().all(|&is_local| is_local), "{first_lines:?}");
    local.touch("go");
    running.finish().quietly();
    assert_eq!(server.fetches(), 0);

    // All tasks of a wide job get all files, from each other.
    logs.replace_range(..50_000, &put_logs(&server, 99, 1));
    let wide = format!("cat {{in:{LOGS}}}/*.log");
    server
        .admit(local.script(&format!("--partitions 3 --in {LOGS} --stdout wide"), "w", &wide))
        .finish()
        .quietly();
    assert!(local.read("wide") == logs.repeat(3) && server.fetches() == 1);

    // So does a caller.
    assert!(
        server.admit(local.job(&format!("cache cat {LOGS}"))).finish().quietly().stdout == logs
    );
    until("nothing is held", || local.run("cache clear --json").json()["blocks"] == 0);
    let warmed = server.admit(local.job(&format!("cache warm --json {LOGS}"))).finish().quietly();
    let whole =
        serde_json::json!({"source": LOGS, "bytes": logs.len(), "cached_bytes": logs.len()});
    assert_eq!(warmed.json()["sources"][0], whole);
    server
        .admit(local.job(&format!("set load one {LOGS}00.log --format bytes")))
        .finish()
        .said(0, "loaded");
    assert!(local.read("one") == logs[..50_000] && server.fetches() == 12);

    assert!(local.run("job lineage all").quietly().stdout.contains("at its source"));
    let search = Command::new("grep")
        .args(["-rl", "-e", ID, "-e", SECRET, "-e", TOKEN])
        .arg(local.path("c"))
        .output()
        .unwrap();
    assert_eq!(String::from_utf8(search.stdout).unwrap(), "");
}

#[test]
fn a_job_keeps_the_version_that_it_began_with_or_fails() {
    let (server, local) = (Server::start(), Local::with("--workers 2 --job-slots 1"));
    let change_under = |seed| {
        // A task of the job before may still start, so each job has a mark of its own.
        let script = format!(": >$OUT/began{seed}; {}", gate(&format!("go{seed}")));
        let running = copy_logs(&local, &server, "", &script).start();
        until("a task runs", || local.path(&format!("began{seed}")).exists());
        let new = put_logs(&server, seed, 24);
        local.run("cache clear");
        local.touch(&format!("go{seed}"));
        (running.finish(), new)
    };
    put_logs(&server, 0, 24);
    let (ended, logs) = change_under(100);
    ended.said(1, "has changed");
    local.run("set cat all").said(1, "there is no set");

    server.admit(local.job(&format!("cache warm {LOGS}"))).finish().said(0, "is in the cache");
    let (ended, new) = change_under(200);
    ended.quietly();
    assert!(local.read("all") == logs);
    copy_logs(&local, &server, "", ":").finish().quietly();
    assert!(local.read("all") == new);

    // What the source refuses is said in the task's stead.
    put_logs(&server, 300, 1);
    server.fail("GET /bucket/", Fault::Status(403, "AccessDenied"), u32::MAX);
    copy_logs(&local, &server, "", ":").finish().said(1, "AccessDenied");
}

#[test]
fn lost_workers_small_caches_and_damage_cost_only_time() {
    let (server, local) = (
        Server::start(),
        Local::with(
            "--workers 3 --job-slots 1 --cache-size 200K --source-bandwidth 20M --source-share 80%",
        ),
    );
    let logs = put_logs(&server, 0, 24);
    let running = copy_logs(&local, &server, "--temporary --io-rate 5M", &gate("go")).start();
    until("three tasks run", || local.peek_runs().len() == 3);
    let workers = local.workers();
    wipe(&workers[0]);
    blocks(Path::new(&workers[1].data_dir).join("cache"))
        .iter()
        .for_each(|block| drop(fs::write(block, "harm")));
    fs::remove_dir_all(Path::new(&workers[2].data_dir).join("cache")).ok();
    local.touch("go");
    assert!(running.finish().status.success() && local.read("all") == logs);
    let status = local.run("cache status --json").quietly().json();
    assert!(
        status["bytes"].as_u64() <= Some(400 << 10) && status["capacity_bytes"] == 400 << 10,
        "{status}"
    );

    // After a restart nobody has lent keys, so the workers need their own.
    local.restart();
    local.run("set cat all").said(1, "the workers have no credentials");
    local.run("cluster stop").quietly();
    server.admit(local.job("cluster start")).finish().said(0, "is ready");
    assert!(local.read("all") == logs);
    local.restart();
    put_logs(&server, 500, 24);
    server
        .admit(local.job(&format!("cache warm {LOGS}")))
        .finish()
        .said(1, "give it a larger size");
    local.run("set cat all").said(1, "has changed");
    assert_eq!(
        local.jobs().open("all").unwrap().description().state,
        pagewell_lineage::State::Lost
    );
}

#[test]
fn slots_go_by_the_way_of_sharing_and_to_a_later_job_whose_data_is_there() {
    let (server, local) =
        (Server::start(), Local::with("--workers 1 --job-slots 2 --scheduling fair"));
    let job = |mark: &str| {
        local
            .script(
                &format!("--partitions 3 --stdout {mark}"),
                mark,
                &gate(&format!("{mark}$PAGEWELL_PARTITION")),
            )
            .start()
    };
    let first = job("a");
    until("the first has both slots", || local.peek_runs().len() == 2);
    let second = job("b");
    until("the second waits", || local.jobs().list().unwrap().jobs.len() == 2);
    local.touch("a0");
    until("the slot is taken", || local.peek_runs().len() == 3);
    assert_eq!(local.sorted_runs(), "a0 a1 b0");
    ["a1", "a2", "b0", "b1", "b2"].into_iter().for_each(|name| local.touch(name));
    [first, second].into_iter().for_each(|running| drop(running.finish().quietly()));

    // At this rate the second block of the first job comes only after minutes.
    put_logs(&server, 0, 4);
    local.runs();
    let slow = copy_logs(&local, &server, "--io-rate 50 --priority 9", ":").start();
    until("its first task has run", || local.peek_runs().len() == 1);
    server
        .admit(local.script(&format!("--stdin {LOGS}00.log --stdout later"), "l", "cat"))
        .finish()
        .quietly();
    assert_eq!((local.runs(), server.fetches()), ("t0 l0".to_owned(), 1));
    slow.signal(libc::SIGKILL);
    slow.finish();
}

#[test]
fn what_a_reader_has_passed_and_what_an_ended_job_has_fetched_is_not_held() {
    let (server, local) = (Server::start(), Local::with("--workers 1 --job-slots 1"));
    let logs = put_logs(&server, 0, 24);
    let cache = Cache::builder().s3(server.s3()).cluster(local.connect()).build().unwrap();
    assert_eq!(cache.warm(LOGS, |_, _| {}).unwrap(), 0);
    let mut reader = cache.open(LOGS).unwrap();
    reader.read_exact(&mut vec![0; 9 * 50_000]).unwrap();
    until("the first are let go", || cache.clear().unwrap()[0].blocks <= 16);
    assert!(drain(reader) == (logs[9 * 50_000..].to_owned(), None) && server.fetches() == 24);
    until("all are", || cache.clear().unwrap()[0].blocks == 0);

    server.fail("GET /bucket/", Fault::Status(503, "SlowDown"), 4);
    let running = copy_logs(&local, &server, "", ":").start();
    until("a transfer has begun", || !server.requests("GET /bucket/").is_empty());
    running.signal(libc::SIGKILL);
    running.finish();
    until("it has ended", || cache.status().unwrap()[0].blocks > 0);
    until("it is let go", || cache.clear().unwrap()[0].blocks == 0);
}

/// Paths as inputs, with a cluster or without.
fn use_paths(root: &Path, run: &dyn Fn(&str, &str) -> Ended) {
    let sh = |flags: &str, script: &str| run(&format!("job run {flags} -- sh -c"), script);
    let cat = |name| run("set cat", name).quietly().stdout;
    let long = format!("{}{}\n{}no end", numbers(30_000), "x".repeat(BLOCK + 99), numbers(30_000));
    write(root.join("long.txt"), &long);
    sh(
        "--narrow --split 100K --stdin long.txt --stdout pieces --write-back pieces back.txt",
        "sed 's/^/>/'",
    )
    .quietly();
    let expected = format!(">{}", long.replace('\n', "\n>"));
    assert!(
        cat("pieces") == expected && fs::read_to_string(root.join("back.txt")).unwrap() == expected
    );

    for name in ["1.csv", "2.csv", "deep/3.csv"] {
        write(root.join("tree").join(name), &format!("{name}\n"));
    }
    sh("--in tree --stdout o", "cd {in:tree}; find . -type f | sort; date -ur deep/3.csv +%Y")
        .quietly();
    assert_eq!(cat("o"), "./1.csv\n./2.csv\n./deep/3.csv\n2000\n");
    write(root.join("side"), "side\n");
    sh(
        "--narrow --in tree/ side --stdout o",
        "basename {in:tree/}; echo $PAGEWELL_FILE; cat {in:side}",
    )
    .quietly();
    assert_eq!(cat("o"), "0-1.csv\n1.csv\nside\n0-2.csv\n2.csv\nside\n0-3.csv\ndeep/3.csv\nside\n");
    sh("--narrow --partitions 2 --stdin tree --stdout o", "cat; echo").quietly();
    assert_eq!(cat("o"), "1.csv\n2.csv\n\ndeep/3.csv\n\n");

    // A set goes before a file of the same name.
    sh("--stdout side", "echo set").quietly();
    sh("--stdin side --stdout o", "cat").quietly();
    assert_eq!(cat("o"), "set\n");

    write(root.join("big.gz"), &numbers(1000));
    let nameless = tempfile::tempfile().unwrap();
    let descriptor = format!("/proc/{}/fd/{}", std::process::id(), nameless.as_raw_fd());
    std::os::unix::fs::symlink(descriptor, root.join("nameless")).unwrap();
    for (flags, words) in [
        ("--in absent.txt", "and no file has that path"),
        ("--narrow --split 1M --in tree long.txt", "each input needs as many"),
        ("--narrow --split 1K --in big.gz", "no lines to be cut at"),
        ("--narrow --split 1 --in long.txt", "larger --split"),
        ("--narrow --partitions 2 --stdin long.txt", "too few files"),
        ("--write-back other back.txt", "is no output"),
        ("--write-back o absent/back.txt", "cannot be written"),
        ("--write-back o tree", "no plain file"),
        ("--write-back o nameless", "no plain file"),
        ("--in nameless", "is deleted"),
    ] {
        sh(&format!("{flags} --stdout o"), "echo ran").said(1, words);
    }
    sh("--stdout o --write-back o back.txt", "exit 3").said(3, "status 3");
    assert!(cat("o") == "set\n" && fs::read_to_string(root.join("back.txt")).unwrap() == expected);
}

#[test]
fn paths_are_inputs_on_a_cluster() {
    let local = Local::start(2);
    use_paths(local.0.path(), &|arguments, last| local.job(arguments).args([last]).finish());
    local
        .run("job run --cache-size 1G --in long.txt --stdout o -- true")
        .said(1, "their own caches");
}

#[test]
fn an_embedded_node_reads_paths_and_buckets_through_its_cache() {
    let (server, folder) = (Server::start(), folder());
    use_paths(folder.path(), &|arguments, last| command(&folder, arguments).args([last]).finish());
    let run = |size: &str| {
        let arguments = format!(
            "job run --cache-size {size} --narrow --stdin {LOGS} --stdout all --write-back all s3://bucket/out -- cat"
        );
        server.admit(command(&folder, &arguments)).finish().quietly();
        (fs::read_to_string(server.path("out")).unwrap(), server.requests("GET /bucket/").len())
    };
    let logs = put_logs(&server, 0, 12);
    assert!(run("0") == (logs.clone(), 12) && run("300K").0 == logs);
    assert!(run("1G").0 == logs && run("1G") == (logs, 0));
}

#[test]
fn a_job_and_a_cache_of_the_first_format_make_an_output_again_with_no_source() {
    let local = Local::unpack("sources-1");
    local.run("cluster start").said(0, "with 1 worker");
    let all = numbers(1000);
    let (first, second) = all.split_at(numbers(796).len());
    assert_eq!(local.read("pieces"), format!("{first}side\n{second}side\n{}side\n", numbers(5)));
}

#[test]
fn a_task_of_the_library_finds_a_source_in_the_pool() {
    use pagewell_lineage::{Job, Task};
    if let Some(task) = Task::current().unwrap() {
        let input = task.input(LOGS).unwrap();
        return task
            .write_bytes("copy", |out| input.for_each_record(|record| out.push(record)))
            .unwrap();
    }
    let (server, local, dir) = (Server::start(), Local::start(1), folder());
    let (logs, name) = (
        put_logs(&server, 0, 9),
        "cluster::cache::jobs::a_task_of_the_library_finds_a_source_in_the_pool",
    );
    let job = Job::new(std::env::current_exe().unwrap()).args(["--exact", name]).output("copy");
    server.cache(&dir).job(job).source(LOGS).run_with(&local.jobs(), |_, _| Ok(())).unwrap();
    assert!(local.read("copy") == logs && blocks(dir.path()).is_empty());
}
