//! The product with the `uffd` backend, and what only that does.
#![allow(unsafe_code, clippy::undocumented_unsafe_blocks)]

#[macro_use]
mod product;

use std::fs::File;
use std::os::unix::fs::FileExt;

use product::harness::{Job, MIB, PAGEMAP_SCAN, PLAIN, both, linked, pagewell, program, run};

const BACKEND: &str = "uffd";
const UFFDIO_WRITEPROTECT: u32 = 0xc018_aa06;

#[test]
fn a_damaged_or_unreadable_page_ends_the_program() {
    require!(paging);
    let flip_one_bit = |file: &File| {
        let mut byte = [0];
        file.read_exact_at(&mut byte, 30 * MIB + 12_345).unwrap();
        file.write_all_at(&[byte[0] ^ 4], 30 * MIB + 12_345)
            .and_then(|()| file.sync_all())
            .unwrap();
    };
    let harms: [(fn(&File), _); 2] = [
        (flip_one_bit, "came back damaged"),
        (|file| file.set_len(MIB).unwrap(), "the spill folder"),
    ];
    for (harm, words) in harms {
        let running = run("--memory 16M", "pause").start();
        running.wait_for_output();
        harm(&File::options().read(true).write(true).open(&running.files_in(None)[0]).unwrap());
        assert_eq!(running.finish().said(125, words).stdout, "ready\n");
    }
    run("--memory 16M", "break-disk")
        .deny(libc::SYS_io_uring_setup)
        .finish()
        .said(125, "input/output error");
}

#[test]
fn a_fork_without_handlers_gets_a_message_and_no_zeros() {
    require!(paging);
    require!(root);
    for job in both("16M", "raw-fork") {
        assert_eq!(job.finish().said(0, "has no heap").stdout, "passed\n");
    }
}

#[test]
fn threads_do_the_io_where_io_uring_is_denied() {
    require!(paging);
    let report = pagewell("doctor").deny(libc::SYS_io_uring_setup).finish().quietly();
    assert!(report.stdout.contains("io_uring_disabled"));
    for scenario in ["writers", "fork"] {
        run("--memory 32M", scenario).deny(libc::SYS_io_uring_setup).finish().passed().within(32);
    }
}

#[test]
fn no_write_is_lost_without_protection_or_scans() {
    require!(paging);
    for request in [UFFDIO_WRITEPROTECT, PAGEMAP_SCAN] {
        for scenario in ["writers", "fork"] {
            let job =
                run("--memory 32M", scenario).refuse(libc::SYS_ioctl, Some(request), libc::EINVAL);
            job.finish().passed().within(32);
        }
    }
}

#[test]
fn paging_needs_no_proc() {
    require!(paging);
    require!(root);
    for scenario in ["model", "fork"] {
        let job = Job::after_mounting("mount -t tmpfs none /proc").args([program()]);
        job.args(["run", "--memory", "40M", "--", PLAIN, scenario]).finish().passed().within(40);
    }
}

#[test]
fn a_walk_down_a_column_is_read_ahead() {
    require!(paging);
    linked("column").finish().passed().within(48);
    linked("columns").finish().passed().within(48);
}

#[test]
fn compressed_pages_come_back_right_and_count_against_the_budget() {
    require!(paging);
    let traffic = |setting: &str, scenario| {
        let job = run(&format!("--memory 32M --compress {setting} --stats -"), scenario);
        let stats = job.finish().quietly().within(32).json();
        assert!(stats["peak_resident_bytes"].as_u64() < Some(40 * MIB), "{stats}");
        ["read_bytes", "decompressed_bytes"].map(|name| stats[name].as_u64().unwrap())
    };
    let ([read_with, unpacked], [read_without, none]) =
        (traffic("on", "compressible"), traffic("off", "compressible"));
    assert!(
        none == 0 && unpacked > 100 * MIB && read_with < read_without / 4 * 3,
        "{read_with} {unpacked} {read_without}"
    );
    for scenario in ["model", "writers"] {
        run("--memory 40M --compress on", scenario).finish().passed().within(40);
    }
}
