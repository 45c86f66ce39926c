//! The cache itself, before files.

use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};

use super::*;
use crate::product::harness::{bench, folder, program};

fn cache(folder: &TempDir, size: &str) -> Cache {
    Cache::builder().dir(folder.path().join("cache")).size(size).build().unwrap()
}

#[test]
fn a_change_is_noticed_though_size_and_time_stay() {
    let folder = folder();
    let (path, cache) = (folder.path().join("file"), cache(&folder, "1G"));
    write(&path, &text(0, 1000));
    for seed in 1..20 {
        change_in_place(&path, &text(seed, 1000));
        assert_eq!(read(&cache, &path), text(seed, 1000));
    }

    // A store into a page that is dirty already sets no time.
    let file = File::options().read(true).write(true).open(&path).unwrap();
    let map = unsafe {
        libc::mmap(
            std::ptr::null_mut(),
            1000,
            libc::PROT_WRITE,
            libc::MAP_SHARED,
            file.as_raw_fd(),
            0,
        )
    };
    for letter in b'a'..b'e' {
        unsafe { map.cast::<u8>().write_volatile(letter) };
        assert_eq!(read(&cache, &path).as_bytes()[0], letter);
    }
}

#[test]
fn a_read_keeps_its_version_or_fails() {
    let (folder, old, new) = (folder(), text(1, 11 * BLOCK), text(2, 11 * BLOCK));
    let (path, cache) = (folder.path().join("file"), cache(&folder, "50M"));
    write(&path, &old);
    let mut cold = cache.open(&path).unwrap();
    cold.read_exact(&mut [0]).unwrap();
    change_in_place(&path, &new);
    let (rest, failure) = drain(cold);
    assert!(failure == Some(ErrorKind::Changed) && old[1..].starts_with(&rest));

    // Neither newer blocks nor a clearing take those of a reader.
    assert_eq!(cache.warm(&path, |_, _| {}).unwrap(), 0);
    let warm = cache.open(&path).unwrap();
    change_in_place(&path, &old);
    assert!(read(&cache, &path) == old);
    assert_eq!(cache.clear().unwrap()[0].blocks, 11);
    assert!(drain(warm) == (new, None));
    assert_eq!(cache.clear().unwrap()[0].blocks, 0);
}

#[test]
fn damage_and_deletion_cost_only_time() {
    let (folder, contents) = (folder(), text(1, 3 * BLOCK + 5));
    write(folder.path().join("file"), &contents);
    let cat = || assert!(command(&folder, "cache cat file").finish().quietly().stdout == contents);
    cat();
    let (dir, all) = (folder.path().join("cache"), blocks(folder.path().join("cache")));
    let sound = Vec::from_iter(all.iter().map(|path| fs::read(path).unwrap()));
    assert!(all.len() == 4 && all[0].metadata().unwrap().permissions().mode() & 0o77 == 0);
    File::options().write(true).open(&all[0]).unwrap().write_all_at(b"\0", 3_000_000).unwrap();
    fs::write(&all[1], "").unwrap();
    fs::copy(&all[2], &all[3]).unwrap();
    fs::write(dir.join("pagewell-cache.v1/usage"), [0xff; 300]).unwrap();
    cat();
    assert!(all.iter().map(|path| fs::read(path).unwrap()).eq(sound));
    fs::remove_dir_all(&dir).unwrap();
    cat();
}

#[test]
fn clear_removes_only_what_the_cache_has_made() {
    let folder = folder();
    let others =
        ["file", "cache/mine", "cache/blocks/mine", "cache/pagewell-cache.v1/blocks/mine.part"]
            .map(|name| folder.path().join(name));
    others.iter().for_each(|path| write(path, "mine"));
    command(&folder, "cache warm file").finish().said(0, "is in the cache");
    command(&folder, "cache cat file cache/mine --cache-size 0").finish().quietly();
    let status = command(&folder, "cache status --json").finish().quietly().json();
    assert!(
        status["blocks"] == 1 && status["bytes"] == 8192 && status["caches"][0]["files"] == 1,
        "{status}"
    );
    assert_eq!(command(&folder, "cache clear --json").finish().quietly().json()["blocks"], 0);
    assert!(others.iter().all(|path| fs::read(path).unwrap() == b"mine"));
    command(&folder, "cache clear --cache-dir never").finish().quietly();
    assert!(!folder.path().join("never").exists());
}

#[test]
fn a_full_disk_and_a_folder_that_cannot_be_written_mean_reading_through() {
    let (folder, contents) = (folder(), text(1, 5 * BLOCK));
    write(folder.path().join("file"), &contents);
    assert!(
        command(&folder, "cache cat file --cache-dir file/below")
            .finish()
            .said(0, "read through")
            .stdout
            == contents
    );
    require!(root);
    for options in ["size=6m", "size=4k", "ro"] {
        let mut job = Job::after_mounting(&format!(
            "mkdir -p small && mount -t tmpfs -o {options} none small"
        ))
        .args([program()]);
        job.command.current_dir(folder.path());
        let ended = job
            .args(["cache", "cat", "file", "--cache-dir", "small", "--cache-size", "1G"])
            .finish();
        assert!(
            ended.status.success() && ended.stdout == contents && ended.stderr.lines().count() <= 1,
            "{}",
            ended.stderr
        );
    }
}

#[test]
fn a_folder_is_its_files_in_order_and_what_has_no_version_is_refused() {
    let folder = folder();
    for name in ["b", "a/2", "a/1", "c d\n\u{1b}"] {
        write(folder.path().join("tree").join(name), name);
    }
    write(folder.path().join("tree/empty"), "");
    assert_eq!(
        command(&folder, "cache cat tree tree/empty tree/b").finish().quietly().stdout,
        "a/1a/2bc d\n\u{1b}b"
    );
    for _ in 0..2 {
        assert_eq!(
            command(&folder, "cache cat tree/a --cache-dir tree/a/cache").finish().quietly().stdout,
            "a/1a/2"
        );
    }
    symlink("..", folder.path().join("tree/a/up")).unwrap();
    fs::create_dir(folder.path().join("nothing")).unwrap();
    for (arguments, status, words) in [
        ("tree", 1, "is a link to a folder that it is in"),
        ("nothing", 1, "there is no file in"),
        ("absent", 1, "No such file"),
        ("/dev/zero", 1, "no plain file"),
        ("/proc/version", 1, "no plain file"),
        ("https://example.invalid/x", 1, "https:// is not known"),
        ("tree/b --cache-dir tree/b", 1, "is no folder"),
        ("tree/b --cache-size 1,500M", 2, "a comma"),
        ("tree/b --source-share 0%", 2, "1% to 100%"),
        ("tree/b --source-bandwidth 5", 2, "from 1K on"),
    ] {
        let ended = command(&folder, &format!("cache cat {arguments}")).finish();
        assert!(
            ended.status.code() == Some(status)
                && ended.stderr.contains(words)
                && ended.stdout.is_empty(),
            "{ended:?}"
        );
    }
    for name in ["PAGEWELL_CACHE_SIZE", "PAGEWELL_SOURCE_BANDWIDTH", "PAGEWELL_SOURCE_SHARE"] {
        command(&folder, "cache cat tree/b").env(name, "bad").finish().said(1, name);
    }
}

#[test]
fn a_file_is_replaced_whole_or_not_at_all() {
    let (folder, contents) = (folder(), text(1, 5 * BLOCK));
    let (path, cache) = (folder.path().join("out/file"), cache(&folder, "1G"));
    write(&path, "old");
    fs::set_permissions(&path, fs::Permissions::from_mode(0o640)).unwrap();
    let attempt = |succeeds: bool| {
        cache.write(&path, |out| -> Result<_, Box<dyn std::error::Error>> {
            out.write_all(contents.as_bytes())?;
            assert_eq!(read(&cache, path.parent().unwrap()), "old");
            if succeeds { Ok(()) } else { Err("no more".into()) }
        })
    };
    assert!(attempt(false).is_err() && files_in(path.parent().unwrap()).len() == 1);
    attempt(true).unwrap();
    assert!(
        read(&cache, &path) == contents
            && path.metadata().unwrap().permissions().mode() & 0o777 == 0o640
    );
}

#[test]
fn a_read_takes_as_long_as_its_bandwidth_says() {
    let (folder, start) = (folder(), std::time::Instant::now());
    write(folder.path().join("file"), &"x".repeat(3 * BLOCK));
    command(&folder, "cache cat file --source-bandwidth 12M --source-share 90%").finish().quietly();
    assert!(start.elapsed().as_secs_f64() > 0.97);
}

#[test]
fn the_bench_of_a_read_runs_and_that_of_a_job_says_what_it_lacks() {
    assert!(bench("cache-read")[0]["ratio"]["median"].as_f64() > Some(0.0));
    pagewell("bench cache-job --json")
        .env("PATH", "/nowhere")
        .finish()
        .said(0, "cargo install s3s-fs");
}
