//! Programs that others wrote give the same output as without Pagewell.

use std::io::Write;

use crate::product::harness::{Job, folder, pagewell};

fn gives_the_same(budget_mib: u64, command: &[&str]) {
    let alone =
        Job::new(command[0].as_ref()).args(&command[1..]).env("LC_ALL", "C").finish().quietly();
    assert!(
        alone.peak_bytes >> 20 > 3 * budget_mib,
        "the job is too small to page: {} bytes",
        alone.peak_bytes
    );
    let paged = pagewell(&format!("run --memory {budget_mib}M --"))
        .args(command)
        .env("LC_ALL", "C")
        .finish()
        .quietly();
    assert_eq!(paged.within(budget_mib).stdout, alone.stdout);
}

#[test]
fn sort() {
    require!(paging);
    let (folder, mut random) = (folder(), fastrand::Rng::with_seed(1));
    let path = folder.path().join("lines");
    let mut file = std::io::BufWriter::new(std::fs::File::create(&path).unwrap());
    (0..32_000).for_each(|_| {
        writeln!(file, "{}", format!("{:016x}", random.u64(..)).repeat(128)).unwrap()
    });
    drop(file);
    gives_the_same(16, &["sh", "-c", "sort -S 4G $0 | cksum", path.to_str().unwrap()]);
}

#[test]
fn python_with_a_fork() {
    require!(paging);
    require!(std::process::Command::new("python3").arg("-V").output().is_ok(), "python3");
    let script = "
import os, zlib
table = {n: str(n) * 20 for n in range(800_000)}
child = os.fork()
if child:
    assert os.waitpid(child, 0)[1] == 0
print(sum(zlib.crc32(text.encode()) for text in table.values()))
";
    gives_the_same(48, &["python3", "-c", script]);
}
