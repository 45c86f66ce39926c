//! Every byte comes back, within the budget.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::ptr::null;

use crate::product::harness::{MIB, both, folder, linked, run};

/// Each of these runs under `pagewell run` and linked, in the least budget.
macro_rules! in_both_ways {
    ($($test:ident: $scenario:literal,)*) => {$(
        #[test]
        fn $test() {
            require!(paging);
            both("16M", $scenario).into_iter().for_each(|job| drop(job.finish().passed().within(16)));
        }
    )*};
}

in_both_ways! {
    the_allocator_agrees_with_its_model: "model",
    no_write_is_lost_while_pages_are_evicted: "writers",
    each_generation_of_a_fork_has_its_own_heap: "fork",
    a_fork_works_while_other_threads_page: "busy-fork",
    a_child_outlives_its_parent: "orphan",
the_main_thread_may_end_first: "main-ends-first",
a_child_can_start_threads: "threads-in-child",
advice_does_not_keep_pages_in_memory: "advise",
    the_program_may_close_and_replace_every_descriptor: "close-all",
    signal_handlers_may_touch_the_heap: "signals",
}

/// Each of these reads the statistics, so it runs linked.
macro_rules! when_linked {
    ($($test:ident: $scenario:literal,)*) => {$(
        #[test]
        fn $test() {
            require!(paging);
            linked($scenario).finish().passed().within(48);
        }
    )*};
}

when_linked! {

    a_clean_page_is_not_written_again: "clean",
    zeros_are_neither_touched_nor_written: "zeros",
    freed_pages_are_neither_written_nor_read: "freed",
    a_large_block_grows_without_a_copy: "growth",
    a_pinned_set_stays_in_memory: "pin",
    an_ended_set_leaves_nothing: "end",
    a_declared_pattern_sets_the_unit: "patterns",
    the_number_of_sets_has_a_limit: "many-sets",
}

#[test]
fn the_models_hold_with_huge_pages_and_every_policy() {
    require!(paging);
    for (policy, scenario) in [
        ("cost", "model"),
        ("lru", "writers"),
        ("mru", "model"),
        ("cost", "busy-fork"),
        ("cost", "fork"),
    ] {
        run(&format!("--memory 40M --policy {policy}"), scenario).finish().passed().within(40);
    }
}

#[test]
fn a_program_that_gives_up_root_keeps_its_budget_and_no_thread_stays_root() {
    require!(paging);
    require!(root);
    run("--memory 16M", "change-user").finish().passed().within(16);
    run("--memory 16M", "change-user").deny(libc::SYS_io_uring_setup).finish().passed().within(16);
}

#[test]
fn discarded_and_spliced_pages_keep_the_kernels_meaning() {
    require!(paging);
    for (budget, scenario) in [(16, "discard"), (48, "discard"), (16, "splice")] {
        run(&format!("--memory {budget}M"), scenario).finish().passed().within(budget);
    }
}

#[test]
fn mappings_agree_with_their_model_and_with_the_kernel() {
    require!(paging);
    for scenario in ["mappings", "reservation", "remap", "hint", "odd-mappings"] {
        crate::product::harness::Job::new(crate::product::harness::PLAIN.as_ref())
            .args([scenario])
            .finish()
            .passed();
        for budget in [24, 48] {
            run(&format!("--memory {budget}M"), scenario).finish().passed().within(budget);
        }
    }
}

#[test]
fn more_threads_than_pages_make_progress() {
    require!(paging);
    for scenario in ["crowd", "thousands"] {
        assert!(run("--memory 16M", scenario).finish().stdout.ends_with("passed\n"));
    }
}

#[test]
fn pages_that_cannot_move_keep_their_bytes() {
    require!(paging);
    for (budget, scenario) in [("16M", "direct-io"), ("64M", "direct-io"), ("48M", "protect")] {
        let ended = run(&format!("--memory {budget}"), scenario).finish();
        assert!(ended.stdout.ends_with("passed\n"), "{ended:#?}");
    }
}

#[test]
fn allocation_works_before_main_in_destructors_and_during_a_panic() {
    require!(paging);
    for job in both("32M", "odd-moments") {
        job.env("ALLOCATE_BEFORE_MAIN", "1").finish().passed().within(32);
    }
}

#[test]
fn sets_work_under_another_global_allocator() {
    require!(paging);
    let job = crate::product::harness::Job::new(crate::product::harness::PLAIN.as_ref())
        .args(["patterns"]);
    job.env("PAGEWELL_MEMORY", "48M").finish().passed().within(48);
}

#[test]
fn the_malloc_family_keeps_its_meaning() {
    require!(paging);
    run("--memory 16M", "malloc").finish().passed().within(16);
    let ended = run("", "double-free").finish();
    assert!(
        ended.status.signal() == Some(libc::SIGABRT) && ended.stderr.contains("freed twice"),
        "{ended:#?}"
    );
}

#[test]
fn threads_do_the_io_where_io_uring_is_denied() {
    require!(paging);
    for scenario in ["writers", "fork"] {
        run("--memory 32M", scenario).deny(libc::SYS_io_uring_setup).finish().passed().within(32);
    }
}

#[test]
fn paging_needs_neither_huge_pages_nor_proc() {
    require!(paging);
    require!(root);
    let without_huge_pages = || {
        unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, 1, 0, 0, 0) };
        Ok(())
    };
    let without_proc = || {
        let hidden = unsafe {
            libc::unshare(libc::CLONE_NEWNS) == 0
                && libc::mount(
                    null(),
                    c"/".as_ptr(),
                    null(),
                    libc::MS_REC | libc::MS_PRIVATE,
                    null(),
                ) == 0
                && libc::mount(c"none".as_ptr(), c"/proc".as_ptr(), c"tmpfs".as_ptr(), 0, null())
                    == 0
        };
        if hidden { Ok(()) } else { Err(std::io::Error::last_os_error()) }
    };
    for take_away in [without_huge_pages, without_proc] {
        for scenario in ["model", "fork"] {
            let mut job = run("--memory 40M", scenario);
            unsafe { job.command.pre_exec(take_away) };
            job.finish().passed().within(40);
        }
    }
}

#[test]
fn a_child_gets_the_spill_files_where_descriptors_cannot_be_copied() {
    require!(paging);
    run("--memory 32M", "fork").deny(libc::SYS_pidfd_getfd).finish().passed();
}

#[test]
fn spill_files_are_private_unnamed_striped_and_bypass_the_cache() {
    require!(paging);
    let folders = [folder(), folder()];
    let flags = format!(
        "--memory 16M --spill-dir {} --spill-dir {}",
        folders[0].path().display(),
        folders[1].path().display()
    );
    let running = run(&flags, "pause").start();
    running.wait_for_output();
    for folder in &folders {
        let [file] = &running.files_in(Some(folder.path()))[..] else {
            panic!("there is not one file in each folder")
        };
        let status = file.metadata().unwrap();
        assert_eq!((status.nlink(), status.mode() & 0o777), (0, 0o600));
        assert!((36 * MIB..52 * MIB).contains(&(status.blocks() * 512)), "{status:?}");
        let details =
            std::fs::read_to_string(file.to_str().unwrap().replace("/fd/", "/fdinfo/")).unwrap();
        let flags = details
            .lines()
            .find_map(|line| i32::from_str_radix(line.strip_prefix("flags:")?.trim(), 8).ok());
        assert!(flags.unwrap() & libc::O_DIRECT != 0);
    }
    running.finish().passed();
}
