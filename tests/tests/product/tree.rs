//! One budget for a whole process tree.

use crate::product::harness::{Ended, LINKED, MIB, PLAIN, SLACK, both, is_soft, pagewell, run};

#[track_caller]
fn assert_tree_within(budget_mib: u64, ended: Ended) {
    let (budget, peak) = (budget_mib * MIB, *ended.tree_bytes.iter().max().unwrap());
    assert!(
        peak >= budget / 2 && (is_soft() || peak <= budget + SLACK),
        "the tree held {} MiB",
        peak / MIB
    );
    ended.within(budget_mib);
}

#[test]
fn programs_that_run_side_by_side_share_the_budget() {
    require!(paging);
    let script = format!(
        "{PLAIN} scan & {PLAIN} model & (exec 3>&- 4>&-; {PLAIN} scan) & {LINKED} scan; wait"
    );
    let ended = pagewell("run --memory 96M -- sh -c").args([script]).watch_tree().finish().passed();
    assert_eq!(ended.stdout, "passed\n".repeat(4));
    assert_tree_within(96, ended);
}

#[test]
fn forked_workers_share_the_budget() {
    require!(paging);
    for job in ["workers", "rewriters"].into_iter().flat_map(|scenario| both("96M", scenario)) {
        assert_tree_within(96, job.watch_tree().finish().passed());
    }
}

#[test]
fn pages_that_a_fork_shares_count_once() {
    require!(paging);
    let ended = run("--memory 128M --stats /dev/stdout", "readers").finish().quietly();
    let [read, written] =
        ["read_bytes", "written_bytes"].map(|name| ended.json()[name].as_u64().unwrap() / MIB);
    // They read 32,000 MiB, and a copy for each child would be 320. The file backend may write the heap
    // once, and two processes that start the same write both count it.
    let is_little = if is_soft() { read < 3200 && written < 200 } else { read + written == 0 };
    assert!(ended.stdout.starts_with("passed") && is_little, "{ended:#?}");
}

#[test]
fn a_fork_that_is_followed_by_exec_moves_no_data() {
    require!(paging);
    let ended = run("--memory 128M", "fork-exec").env("PAGEWELL_STATS", "-").finish().quietly();
    assert!(ended.stdout.starts_with("passed") && ended.json()["written_bytes"] == 0, "{ended:#?}");
}

#[test]
fn an_idle_process_gives_way_and_a_killed_one_gives_its_share_back() {
    require!(paging);
    // `pause` takes half of the budget and waits. `settle` then needs 160 of its 200 MiB.
    for between in [":", "kill -9 $!"] {
        let script = format!(
            "cd $PAGEWELL_SPILL_DIR; mkfifo in out; {PLAIN} pause <in >out & exec 3>in 4<out; rm in out; read ready <&4
             {between}; {PLAIN} settle"
        );
        let ended = pagewell("run --memory 200M -- sh -c")
            .args([script + "; exec 3>&-; cat <&4 >/dev/null"])
            .watch_tree()
            .finish();
        assert_tree_within(200, ended.passed());
    }
}

#[test]
fn memory_that_no_pager_counts_brings_one_warning() {
    require!(paging);
    let crowd = |count| {
        // Each holds a megabyte until the pipe is closed.
        format!(
            "import subprocess as s\nall = []\nfor _ in range({count}): all.append(s.Popen(['sh', '-c', 'a=$(seq 150000); echo; read line'], stdin=s.PIPE, stdout=s.PIPE)); all[-1].stdout.readline()"
        )
    };
    let python = |code: &str| pagewell("run --memory 16M -- python3 -c").args([code]).finish();
    python(&crowd(5)).quietly();
    python(&crowd(100)).said(0, "too small to be paged");
    python("import os; del os.environ['LD_PRELOAD']; os.system('true'); os.system('true')")
        .said(0, "LD_PRELOAD");
    python("import os; del os.environ['PAGEWELL_MEMORY']; os.system('/bin/true')")
        .said(0, "without PAGEWELL_MEMORY");
}

#[test]
fn a_linked_program_under_run_counts_once() {
    require!(paging);
    let ended = pagewell("run --memory 64M --stats /dev/stdout --")
        .args([LINKED, "scan"])
        .finish()
        .quietly();
    assert!(
        (60..if is_soft() { 200 } else { 70 })
            .contains(&(ended.json()["peak_resident_bytes"].as_u64().unwrap() / MIB)),
        "{ended:#?}"
    );
}

#[test]
fn the_ledger_is_removed_at_exit_or_by_the_next_tree() {
    require!(paging);
    let ledgers_of = |ended: &Ended| {
        let name = ended.stdout.lines().next().unwrap();
        std::fs::read_dir("/dev/shm")
            .unwrap()
            .flatten()
            .filter(|entry| entry.file_name().to_string_lossy().contains(name))
            .count()
    };
    let script = format!("umask 777; echo $PAGEWELL_LEDGER; exec {PLAIN} pause");
    let start = || pagewell("run --memory 16M -- sh -c").args([&script]).start();
    let running = start();
    running.wait_until(|| !running.files_in(None).is_empty());
    running.signal(libc::SIGKILL);
    let (killed, next) = (running.finish(), start().finish().passed());
    assert_eq!([&killed, &next].map(ledgers_of), [0, 0]);
}

#[test]
fn a_heap_and_a_node_share_one_budget() {
    require!(paging);
    for job in super::harness::both("64M", "node-beside-heap") {
        job.finish().passed().within(64);
    }
}
