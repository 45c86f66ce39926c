//! `pagewell store`.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use super::harness::{Job, MIB, folder, pagewell, program};

pub fn store(command: &str, path: &Path) -> Job {
    pagewell(&format!("store {command}")).args([path])
}

/// Damages the middle of the largest pack.
pub fn flip_a_bit(store: &Path) {
    let packs = fs::read_dir(store.join("packs")).unwrap().map(|entry| entry.unwrap().path());
    let path = packs.max_by_key(|path| path.metadata().unwrap().len()).unwrap();
    let (pack, mut byte) = (File::options().read(true).write(true).open(path).unwrap(), [0]);
    let middle = pack.metadata().unwrap().len() / 2;
    pack.read_exact_at(&mut byte, middle)
        .and_then(|()| pack.write_all_at(&[byte[0] ^ 16], middle))
        .unwrap();
}

/// Runs a script in `folder`, with `store` standing for `pagewell store`.
fn script(folder: &Path, script: &str) -> Job {
    let script = format!("set -eo pipefail; store() {{ \"$0\" store \"$@\"; }}; {script}");
    let mut job = Job::new(Path::new("bash")).args(["-c", &script]).args([program()]);
    job.command.current_dir(folder);
    job
}

fn noise(bytes: u64) -> Vec<u8> {
    let mut noise = vec![0; bytes as usize];
    fastrand::Rng::with_seed(bytes).fill(&mut noise);
    noise
}

#[test]
fn files_of_any_size_come_back_exactly_through_files_and_pipes() {
    let folder = folder();
    for bytes in [0, 1, 4097, 65_535, 65_536, 65_537, 2 * MIB, 8 * MIB + 1, 300 * MIB + 5] {
        fs::write(folder.path().join("in"), noise(bytes)).unwrap();
        let steps = "store import new/s a in; store export new/s a out; cmp in out
            cat in | store import new/s b - --block-size 2M; store export new/s b - | cmp in
            store diff new/s a b; store verify new/s >/dev/null; rm -r new";
        assert_eq!(script(folder.path(), steps).finish().quietly().stdout, "They are equal\n");
    }
    script(
        folder.path(),
        "store import s a /proc/version; store export s a /dev/stdout | cmp /proc/version
        seq 3 >in; { read -r _; store import s b -; } <in; store export s b - | cmp <(seq 2 3)",
    )
    .finish()
    .quietly();
}

#[test]
fn holes_and_zeros_cost_nothing_and_text_is_compressed() {
    let folder = folder();
    let (sparse, length) = (File::create(folder.path().join("in")).unwrap(), (1 << 40) + 3);
    sparse.set_len(length).and_then(|()| sparse.write_all_at(b"far", 1 << 39)).unwrap();
    let steps =
        "store import s a in; store export s a out; head -c 50000000 /dev/zero | store import s b -
        seq 1000000 | store import s c -; store list s --json";
    let list = script(folder.path(), steps).finish().quietly().json();
    let own = |index: usize| list["snapshots"][index]["own_bytes"].as_u64().unwrap();
    assert!(own(0) < 1000 && own(1) == 0 && own(2) < 3 * MIB, "{list}");
    let (copy, mut found) = (File::open(folder.path().join("out")).unwrap(), [1; 5]);
    copy.read_exact_at(&mut found, (1 << 39) - 1).unwrap();
    let status = copy.metadata().unwrap();
    assert!(
        &found == b"\0far\0"
            && status.len() == length
            && status.blocks() < 1000
            && status.mode() & 0o77 == 0
    );
}

#[test]
fn sixteen_edits_cost_sixteen_blocks() {
    let (folder, mut contents) = (folder(), noise(256 * MIB));
    let mut import = |name: &str, edits: usize| {
        (0..edits).for_each(|edit| contents[edit * 16_700_000] ^= 1);
        fs::write(folder.path().join("in"), &contents).unwrap();
        let size = script(folder.path(), &format!("store import s {name} in; du -sB1 s | cut -f1"))
            .finish()
            .quietly();
        size.stdout.trim().parse::<u64>().unwrap()
    };
    let before = import("a", 0);
    assert!(import("b", 16) - before < 2 * MIB);
    let diff = script(folder.path(), "store diff s a b --json").finish().quietly().json();
    assert!(
        diff["differing_bytes"] == MIB
            && diff["ranges"][1]["offset"] == 16_700_000 / 65_536 * 65_536,
        "{diff}"
    );
}

#[test]
fn damage_is_named_and_leaves_no_file_that_looks_whole() {
    let folder = folder();
    fs::write(folder.path().join("in"), noise(9 * MIB)).unwrap();
    let run = |steps| script(folder.path(), steps).finish();
    run(
        "store import s one in; store import s two in; echo old | tee old | store import s other -",
    )
    .quietly();
    flip_a_bit(&folder.path().join("s"));
    assert_eq!(
        run("store verify s").said(1, "cannot be read whole").stdout,
        "damaged: one\ndamaged: two\n"
    );
    run("store export s one new").said(1, r#""one" (and of "two") is damaged"#);
    run("store export s two old").said(1, r#""two" (and of "one") is damaged"#);
    assert_eq!(run("ls -A; cat old").stdout, "in\nold\ns\nold\n");
    run("store import s three in; store verify s; store export s one - | cmp in").quietly();
}

#[test]
fn what_root_writes_for_a_user_is_that_users() {
    require!(root);
    let folder = folder();
    let steps = "mkdir s; touch out; chown 65534:65534 s out; seq 9 | store import s a -; store gc s >/dev/null
        store export s a out; find s out ! -uid 65534";
    assert_eq!(script(folder.path(), steps).finish().quietly().stdout, "");
}

#[test]
fn an_export_into_another_mount_namespace_spares_the_file_at_that_path_here() {
    require!(root);
    let folder = folder();
    let steps = "mkdir d; echo here >d/out; echo new | store import s a -
        coproc unshare --mount sh -c 'mount -t tmpfs none d; echo old >d/out; echo ready; read end'
        read -r _ <&$COPROC; there=/proc/$COPROC_PID/root$PWD/d/out
        store export s a $there; cat $there; cat d/out";
    assert_eq!(script(folder.path(), steps).finish().quietly().stdout, "new\nhere\n");
}

#[test]
fn an_export_does_not_replace_a_link_to_a_file_without_a_name() {
    let folder = folder();
    let steps = "echo new | store import s a -; exec 5>gone; rm gone; ln -s /dev/fd/5 link
        store export s a link";
    script(folder.path(), steps).finish().said(1, "is deleted");
    assert!(folder.path().join("link").is_symlink());
}

#[test]
fn a_name_is_text() {
    let folder = folder();
    let path = folder.path().join("s");
    let names = [
        "../../up",
        "/etc/name",
        ".",
        "-a",
        "A",
        "a",
        "\u{1b}[2J\nline \u{202e}é",
        &"n".repeat(1024),
    ];
    for name in names {
        store("import --", &path).args([name, "/proc/version"]).finish().quietly();
        store("import --", &path).args([name, "/dev/null"]).finish().said(1, "is taken");
    }
    let list = store("list", &path).finish().quietly().stdout;
    assert!(
        list.lines().count() == names.len() + 2 && !list.contains(['\u{1b}', '\u{202e}']),
        "{list}"
    );
    let list = store("list --json", &path).finish().quietly().json();
    assert!(names.iter().all(|name| {
        list["snapshots"].as_array().unwrap().iter().any(|entry| entry["name"] == *name)
    }));
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    names.iter().for_each(|name| _ = store("remove --", &path).args([name]).finish().quietly());
}

#[test]
fn mistakes_are_refused_and_change_nothing() {
    let folder = folder();
    let run = |steps: &str| script(folder.path(), steps).finish();
    let look = || run("find . -printf '%p %s %T@\\n' | sort").quietly().stdout;
    run("echo x >file; mkdir -p plain/tmp; cp file plain/tmp; store import s a file; cp -r s newer; mv newer/*.v1 newer/pagewell-store.v2").quietly();
    let before = look();
    for (path, words) in
        [("plain", "is not a store"), ("file", "is not a store"), ("newer", "upgrade Pagewell")]
    {
        for command in [
            "import @ b file",
            "export @ a out",
            "list @",
            "verify @",
            "gc @",
            "diff @ a a",
            "remove @ a",
        ] {
            run(&format!("store {}", command.replace('@', path))).said(1, words);
        }
    }
    for (command, words) in [
        ("list none", "there is no store"),
        ("import none a none", "cannot be read"),
        ("import none a plain", "is a folder"),
        ("import none '' file", "a name has 1 to 1024 bytes"),
        ("export s b out", "is named \"b\""),
        ("remove s b", "is named \"b\""),
        ("export s a none/out", "cannot be written"),
        ("export s a plain", "cannot be written"),
        ("export s a /dev/full", "free some space"),
        ("export s a s/pagewell-store.v1", "lies in the store"),
    ] {
        run(&format!("store {command}")).said(1, words);
    }
    assert_eq!(run("store import none a file --block-size 3K").status.code(), Some(2));
    assert_eq!(look(), before);
}
