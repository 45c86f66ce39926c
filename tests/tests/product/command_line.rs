//! The program `pagewell`.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;

use pagewell_tests::memory::state_of;

use crate::BACKEND;
use crate::product::harness::{
    Job, LINKED, MIB, NOBODY, PLAIN, bench, folder, is_soft, linked, pagewell, program,
    public_folder, run,
};

/// With `--stats` the command runs as a child, and that must not show.
const MODES: [&str; 2] = ["run --", "run --stats /dev/null --"];

fn shell(mode: &str, script: &str) -> Job {
    pagewell(mode).args(["sh", "-c", script])
}

#[test]
fn the_command_keeps_its_status_and_its_streams() {
    require!(paging);
    for mode in MODES {
        let mut running = shell(mode, "cat; echo aside >&2; exit 42").start();
        std::io::Write::write_all(running.child.stdin.as_mut().unwrap(), b"input").unwrap();
        let ended = running.finish();
        assert_eq!(
            (ended.status.code(), &*ended.stdout, &*ended.stderr),
            (Some(42), "input", "aside\n")
        );
        assert_eq!(shell(mode, "kill -USR1 $$").finish().status.signal(), Some(libc::SIGUSR1));
        pagewell(mode).args(["no-such-command"]).finish().said(127, "was not found");
        pagewell(mode).args(["/etc/passwd"]).finish().said(126, "cannot be run");
    }
}

#[test]
fn the_command_keeps_its_signals_and_descriptors() {
    require!(paging);
    for command in
        [["grep", "-E", "^Sig(Blk|Ign)", "/proc/self/status"], ["ls", "-1", "--", "/proc/self/fd"]]
    {
        let expected = Job::new(command[0].as_ref()).args(&command[1..]).finish().quietly().stdout;
        for mode in MODES {
            assert_eq!(pagewell(mode).args(command).finish().quietly().stdout, expected);
        }
    }
}

#[test]
fn the_command_can_be_stopped_continued_and_signalled() {
    require!(paging);
    let script = "trap 'exit 7' TERM; echo ready; while :; do sleep 0.02; done";
    let stop_and_end = |job: Job| {
        let running = job.start();
        running.wait_for_output();
        let is_stopped =
            || state_of(&Path::new("/proc").join(running.child.id().to_string())).unwrap() == "T";
        running.signal(libc::SIGTSTP);
        running.wait_until(is_stopped);
        running.signal(libc::SIGCONT);
        running.wait_until(|| !is_stopped());
        running.signal(libc::SIGTERM);
        let ended = running.finish();
        (ended.status, ended.stdout, ended.stderr)
    };
    let alone = stop_and_end(Job::new(Path::new("sh")).args(["-c", script]));
    for mode in MODES {
        assert_eq!(stop_and_end(shell(mode, script)), alone, "{mode}");
    }
}

#[test]
fn a_signal_is_passed_on_where_the_session_leader_is_outside_the_container() {
    require!(paging);
    require!(root);
    let script = "trap 'exit 7' HUP; (kill -HUP $PPID); while :; do sleep 0.02; done";
    let inside = format!("{} run --stats /dev/null -- sh -c \"$0\"; echo $?", program().display());
    let job = Job::new(Path::new("unshare")).args([
        "--pid",
        "--fork",
        "--mount-proc",
        "sh",
        "-c",
        &inside,
        script,
    ]);
    assert_eq!(job.finish().quietly().stdout, "7\n");
}

#[test]
fn statistics_cover_the_tree_and_flags_beat_variables_which_beat_the_code() {
    require!(paging);
    let folder = folder();
    let file = folder.path().join("stats.json");
    let twice = format!("{PLAIN} scan && {PLAIN} scan");
    let jobs = [
        (shell("run --memory 32M --", &twice).env("PAGEWELL_MEMORY", "1G"), 32, 2),
        (run("", "scan").env("PAGEWELL_MEMORY", "24 mb"), 24, 1),
        (linked("scan").env("PAGEWELL_MEMORY", "40MiB"), 40, 1),
        (linked("scan"), 48, 1),
    ];
    for (job, budget, scans) in jobs {
        job.env("PAGEWELL_STATS", &file).finish().passed().within(budget);
        let stats: serde_json::Value = serde_json::from_slice(&fs::read(&file).unwrap()).unwrap();
        let mib = |name: &str| stats[name].as_u64().unwrap() / MIB;
        assert!(
            stats["backend"] == BACKEND
                && mib("budget_bytes") == budget
                && stats["faults"].as_u64() > Some(10),
            "{stats}"
        );
        // How far a soft budget is overrun depends on the machine's load, and so does the traffic.
        let [peak, written, read] =
            if is_soft() { [200, 200, 480] } else { [budget + 4, 162, 324] };
        assert!((budget - 4..peak).contains(&mib("peak_resident_bytes")), "{stats}");
        assert!((96..written).contains(&(mib("written_bytes") / scans)), "{stats}");
        assert!((192..read).contains(&(mib("read_bytes") / scans)), "{stats}");
    }
}

#[test]
fn statistics_spoil_no_output_and_need_no_standard_stream() {
    require!(paging);
    let script = r#"cd "$2"; echo kept > log
PAGEWELL_STATS=/dev/stdout "$1" scan >> log
"$0" run --stats /dev/stdout -- echo also >> log
"$0" run --stats closed -- true <&- >&-
cat log closed | cut -c 1-10"#;
    let folder = folder();
    let ended = Job::new(Path::new("sh"))
        .args(["-ec", script])
        .args([program(), Path::new(LINKED), folder.path()])
        .finish();
    assert_eq!(
        ended.quietly().stdout,
        "kept\npassed\n{\"backend\"\nalso\n{\"backend\"\n{\"backend\"\n"
    );
}

#[test]
fn the_library_reaches_a_child_with_another_user_and_no_descriptors() {
    require!(paging);
    require!(root);
    let script = format!(
        "exec setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups grep -c libpagewell /proc/self/maps <&-"
    );
    let ended = shell("run --", &script).finish();
    assert!(ended.status.success() && !ended.stderr.contains("LD_PRELOAD"), "{ended:#?}");
}

#[test]
fn a_preload_of_the_users_stays_in_force() {
    require!(paging);
    let nested = pagewell("run --").args([program()]).args([
        "run",
        "--",
        "sh",
        "-c",
        "echo $LD_PRELOAD; grep -c libm.so /proc/$$/maps",
    ]);
    let ended = nested.env("LD_PRELOAD", "libm.so.6").finish().quietly();
    assert!(
        ended.stdout.contains(".so:libm.so.6\n")
            && ended.stdout.matches("libpagewell").count() == 1,
        "{ended:#?}"
    );
}

#[test]
fn the_cached_library_is_mended_and_another_users_is_not_used() {
    require!(root);
    const USER: u32 = 61_234;
    let (home, squatted) = (public_folder(), format!("/var/tmp/pagewell-{USER}"));
    let library = || {
        let mut job = Job::new(Path::new("sh"))
            .args(["-c", "exec $0 doctor --json"])
            .args([home.path().join("pagewell")]);
        job.command.uid(USER).gid(USER);
        let report = job.finish().json();
        let check = report["checks"]
            .as_array()
            .unwrap()
            .iter()
            .find(|check| check["name"] == "library")
            .unwrap();
        std::path::PathBuf::from(check["detail"].as_str().unwrap().trim_matches('"'))
    };
    fs::create_dir_all(&squatted)
        .and_then(|()| fs::set_permissions(&squatted, Permissions::from_mode(0o777)))
        .unwrap();
    let path = library();
    let good = fs::read(&path).unwrap();
    fs::write(&path, "damaged").unwrap();
    let (again, status) = (fs::read(library()).unwrap(), path.metadata().unwrap());
    fs::remove_dir(&squatted).and_then(|()| fs::remove_dir_all(path.parent().unwrap())).unwrap();
    assert!(again == good && (status.uid(), status.mode() & 0o777) == (USER, 0o755));
}

#[test]
fn a_command_that_would_ignore_the_library_is_refused() {
    require!(paging);
    require!(root);
    let folder = folder();
    let script = r#"cd "$0" && echo 'int main() { return 0; }' > main.c
cc -static -o static main.c && cc -static-pie -o pie main.c && cc -o dynamic main.c
cc -o musl -Wl,--dynamic-linker=/lib/ld-musl.so.1 main.c
printf '#! %s -x\n' "$PWD/static" > script && head -c 100 static > cut && chmod +x script cut
printf '#!/bin/sh\r\n' > windows && chmod +x windows
cp dynamic setuid && chown 65534 setuid && chmod u+s setuid"#;
    Job::new(Path::new("sh")).args(["-ec", script]).args([folder.path()]).finish().quietly();
    let try_out = |name| {
        let mut job = pagewell("run --").args([name]).env("PATH", folder.path());
        job.command.current_dir(folder.path());
        job.finish()
    };
    for (name, words) in [
        ("static", "statically"),
        ("pie", "statically"),
        ("script", "static\" cannot"),
        ("musl", "musl"),
        ("setuid", "privileges"),
    ] {
        try_out(name).said(125, words);
    }
    try_out("dynamic").quietly();
    try_out("windows").said(127, r#""/bin/sh\r""#);
    assert!(!try_out("cut").status.success());
}

#[test]
fn a_child_that_would_ignore_the_library_brings_one_warning() {
    require!(paging);
    let folder = folder();
    let script = "cd $0 && echo 'int main() { return 3; }' > main.c && cc -static -o static main.c";
    Job::new(Path::new("sh")).args(["-ec", script]).args([folder.path()]).finish().quietly();
    let spawn = "import os; os.waitpid(os.posix_spawnp('static', ['static'], os.environ), 0)";
    for (script, words) in [
        ("test -z \"$(static 2>&1)\" || exit 9; static; env static", "statically linked"),
        (&format!("python3 -c \"{spawn}\"; exit 3"), "statically linked"),
        ("env -i /bin/sh -c 'exit 3'", "LD_PRELOAD"),
    ] {
        shell("run --", &format!("PATH=$0:$PATH; {script}"))
            .args([folder.path()])
            .finish()
            .said(3, words);
    }
}

#[test]
fn doctor_names_the_backend_and_the_budget() {
    require!(paging);
    let report = pagewell("doctor --json --memory 1.5G").finish().quietly().json();
    assert!(
        report["ok"] == true
            && report["backend"] == BACKEND
            && report["budget_bytes"] == 1536 * MIB,
        "{report}"
    );
}

#[test]
fn bench_runs_each_listed_workload_beside_its_baseline() {
    require!(paging);
    let probe = "command -v python3 && command -v perl && command -v sqlite3 && command -v g++";
    let tools = Job::new(Path::new("sh"))
        .args(["-c", probe])
        .env("LD_PRELOAD", "libmimalloc.so.2")
        .finish();
    require!(
        tools.status.success() && tools.stderr.is_empty(),
        "Python, Perl, SQLite, g++ and mimalloc"
    );
    let listed = pagewell("bench --list").finish().quietly().stdout;
    let listed = listed.lines().filter_map(|line| line.split(' ').next());
    // Sets and clusters use no backend, and have tests of their own. Replays use none either.
    let mut left_out = vec!["beyond-ram", "set-", "rpc-", "cluster-", "job-", "cache-", "fs-"];
    left_out.extend(is_soft().then_some("replay-"));
    let outcomes =
        listed.filter(|name| !left_out.iter().any(|start| name.starts_with(start))).flat_map(bench);
    for outcome in outcomes {
        let median = |name: &str| outcome[name]["median"].as_f64().unwrap();
        assert!(
            (median("measured") / median("baseline") / median("ratio") - 1.0).abs() < 1e-9,
            "{outcome}"
        );
        match outcome["against"].as_str().unwrap() {
            // It touches 671 rows, and a miss can be as small as 4 KiB.
            _ if outcome["name"] == "strided-read" => {
                assert!(median("read_bytes") > 1e6, "{outcome}")
            }
            "disk" | "cpu" => assert!(median("read_bytes") > 8e6, "{outcome}"),
            "env" => {}
            _ if outcome["name"].as_str().unwrap().starts_with("store-") => {
                assert!(median("measured") > 0.0, "{outcome}")
            }
            _ if outcome["unit"] == "pages" => assert!(median("baseline") > 1000.0, "{outcome}"),
            _ => assert!(
                outcome["baseline_peak_resident_bytes"].as_u64() > Some(8 * MIB),
                "{outcome}"
            ),
        }
    }
    let bare = pagewell("bench sqlite --json").env("PATH", "/nowhere").finish();
    assert!(bare.stderr.contains("sqlite is left out") && bare.json()["workloads"][0].is_null());
    pagewell("bench --spill-limit 32M scan").finish().said(1, "spill limit");
    pagewell("bench --memory 1T --times 10000").finish().said(1, "free in");
}

#[test]
fn the_man_pages_have_values_examples_and_the_version() {
    let folder = folder();
    pagewell("man-pages").args([folder.path()]).finish().quietly();
    let read = |path: &Path| fs::read_to_string(path).unwrap().replace("\\-", "-");
    let footer = format!(" 1 \"\" \"{}\"", pagewell("--version").finish().quietly().stdout.trim());
    for entry in fs::read_dir(folder.path()).unwrap() {
        let page = read(&entry.unwrap().path());
        let name = page.lines().skip_while(|line| *line != ".SH NAME").nth(1).unwrap();
        assert!(name.split_once(" - ").is_some_and(|(_, about)| !about.is_empty()), "{page}");
        assert!(
            page.contains(&footer) && !page.contains("EXTRA") && !page.contains("[OPTIONS]"),
            "{page}"
        );
    }
    for (name, option) in [("run", "[--memory <SIZE>]"), ("sql", "[--table <NAME=FILE>]")] {
        let page = read(&folder.path().join(format!("pagewell-{name}.1")));
        let example = format!(".SH EXAMPLES\npagewell {name} --");
        assert!(page.contains(option) && page.contains(&example), "{page}");
    }
}

#[test]
fn completions_offer_values_and_paths() {
    for shell in ["bash", "elvish", "fish", "powershell"] {
        assert!(
            pagewell("completions").args([shell]).finish().quietly().stdout.contains("spill-dir")
        );
    }
    let script = pagewell("completions zsh").finish().quietly().stdout;
    assert!(!script.contains("man-pages") && !script.contains("bench-worker"));
    for words in [
        ":NAME:(auto uffd file)",
        ":NAME:(cost lru mru)",
        ":WHEN:(auto on off)",
        ":FORMAT:(table csv json)",
        ":DIR:_files -/",
        ":FILE:_files",
    ] {
        assert!(script.contains(words), "{words}");
    }
}

#[test]
fn wrong_usage_exits_with_two() {
    for arguments in [
        "",
        "run",
        "run --no-such-flag -- true",
        "bench nothing",
        "bench --rounds 0",
        "top 0",
        "top --interval nan",
        "profile -- true",
        "nothing",
    ] {
        let ended = pagewell(arguments).finish();
        assert!(
            ended.status.code() == Some(2) && ended.stdout.is_empty() && !ended.stderr.is_empty(),
            "{ended:#?}"
        );
    }
}
