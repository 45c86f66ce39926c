//! `pagewell top` and `pagewell profile`, in a real terminal and a real browser.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::harness::{
    Job, LINKED, MIB, NOBODY, PLAIN, folder, has, is_soft, linked, pagewell, program,
    public_folder, run,
};
use super::terminal::Terminal;

const HOSTILE: &str = "<script>document.title='run'</script>\x1b[2J\x1b]0;run\x07";

#[test]
fn top_shows_what_each_set_holds_and_does() {
    require!(paging);
    for job in [run("--memory 48M", "busy"), linked("busy")] {
        let running = job.start();
        running.wait_for_output();
        let report = pagewell(&format!("top --json --interval 3 {}", running.child.id()))
            .finish()
            .quietly()
            .json();
        let [process] = &report["processes"].as_array().unwrap()[..] else { panic!("{report}") };
        assert!(
            process["pid"] == running.child.id()
                && process["backend"] == crate::BACKEND
                && process["budget_bytes"] == 48 * MIB,
            "{report}"
        );
        for (set, mib, pattern) in
            [(&process["sets"][0], 160.0, "sequential"), (&process["sets"][1], 80.0, "random")]
        {
            let figure = |name: &str| set[name].as_f64().unwrap();
            let size = (figure("resident_bytes") + figure("spilled_bytes")) / MIB as f64;
            assert!((size - mib).abs() < 8.0 && figure("spilled_bytes") > 16e6, "{report}");
            assert!(set["pattern"] == pattern || is_soft(), "{report}");
        }
        assert!(
            ["faults_per_second", "read_bytes_per_second", "stalled"]
                .iter()
                .all(|name| process[name].as_f64() > Some(0.0)),
            "{report}"
        );
        running.finish().passed();
    }
    pagewell("top 4000000000").finish().said(1, "no process 4000000000");
}

#[test]
fn top_keeps_text_as_text_and_leaves_the_terminal_as_it_was() {
    require!(paging);
    require!(has("tmux"), "tmux");
    let running = run("--memory 16M", "pause").args([HOSTILE]).start();
    running.wait_for_output();
    for ending in ["q", "C-c", "signal"] {
        let terminal = Terminal::new();
        let script = r#"before=$(stty -g); sh -c 'echo $$ >"$2"; exec "$0" top $1' "$@"; [ $? = 0 ] && [ "$(stty -g)" = "$before" ] && echo restored; cat"#;
        let (id, id_file) = (running.child.id().to_string(), terminal.path("id"));
        let words = [program().to_str().unwrap(), &id, id_file.to_str().unwrap()];
        terminal.tmux(
            &[
                &["new-session", "-d", "-x", "250", "-y", "20", "sh", "-c", script, "sh"],
                &words[..],
            ]
            .concat(),
        );
        running.wait_until(|| {
            let screen = terminal.screen();
            ["q quits", r"</script>\u{1b}[2J\u{1b}]0;run\u{7}", "large block"]
                .iter()
                .all(|words| screen.contains(words))
        });
        match ending {
            "signal" => assert_eq!(
                unsafe {
                    libc::kill(
                        fs::read_to_string(&id_file).unwrap().trim().parse().unwrap(),
                        libc::SIGTERM,
                    )
                },
                0
            ),
            key => _ = terminal.tmux(&["send-keys", key]),
        }
        running.wait_until(|| terminal.screen().trim() == "restored");
    }
    // The terminal goes away, and no signal says so.
    let terminal = Terminal::new();
    let done = terminal.path("done");
    let script = r#"trap '' HUP; exec 3<&0; setsid -w "$0" top $1 <&3; touch "$2""#;
    terminal.tmux(&[
        "new-session",
        "-d",
        "sh",
        "-c",
        script,
        program().to_str().unwrap(),
        &running.child.id().to_string(),
        done.to_str().unwrap(),
    ]);
    running.wait_until(|| terminal.screen().contains("q quits"));
    terminal.tmux(&["kill-server"]);
    running.wait_until(|| done.exists());
    running.finish().passed();
}

fn profile(out: &TempDir) -> (Job, PathBuf) {
    let page = out.path().join("page.html");
    (pagewell("profile --memory 32M --out").args([&page]).args(["--"]), page)
}

/// The rows of a table of the page, without its heading.
fn rows<'a>(page: &'a str, id: &str) -> Vec<&'a str> {
    let table = page.split_once(&format!("<table id=\"{id}\">")).unwrap().1;
    table.split_once("</table>").unwrap().0.split("<tr>").skip(2).collect()
}

#[test]
fn a_profile_names_the_sites_and_estimates_larger_budgets() {
    require!(paging);
    for program in [PLAIN, LINKED] {
        let out = folder();
        let (job, path) = profile(&out);
        job.args(["sh", "-c", "$0 sites; exit", program]).finish().passed();
        let page = fs::read_to_string(path).unwrap();
        let sites = rows(&page, "sites");
        let is_named = |name| {
            sites[..2].iter().any(|site| site.contains(name) && site.contains("patterns.rs:"))
        };
        assert!(
            is_named("table&#60;img src=x&#62;") && is_named("patterns::allocate_records"),
            "{sites:#?}"
        );
        let seconds = |row: &&str| row.split('"').nth(1).unwrap().parse().unwrap();
        let times: Vec<f64> = rows(&page, "budgets").iter().map(seconds).collect();
        assert!(
            times.len() > 3
                && times.is_sorted_by(|a, b| a >= b)
                && times[0] > times[times.len() - 1],
            "{times:?}"
        );
        assert!(page.contains(if is_soft() { "cannot be timed" } else { "id=\"latencies\"" }));
        assert!(page.contains("Context switches") || page.contains("allows no counters"));
    }
}

#[test]
fn a_browser_shows_the_page_and_its_text_stays_text() {
    require!(paging);
    require!(has("chromium"), "Chromium");
    let out = folder();
    let (job, path) = profile(&out);
    job.args([PLAIN, "sites", HOSTILE]).finish().passed();
    let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync --dump-dom";
    let browser = Job::new(Path::new("chromium"))
        .args(flags.split(' '))
        .args((unsafe { libc::geteuid() } == 0).then_some("--no-sandbox"));
    let ended = browser
        .args([
            format!("--user-data-dir={}/data", out.path().display()),
            format!("file://{}", path.display()),
        ])
        .finish();
    let shown = &ended.stdout;
    assert!(
        shown.contains("<title>Pagewell profile</title>") && shown.matches("<svg").count() >= 4,
        "{ended:#?}"
    );
    assert!(
        shown.contains(r"&lt;/script&gt;\u{1b}[2J") && shown.contains("table&lt;img src=x&gt;"),
        "{shown}"
    );
    assert!(
        ["<script", "<img", "<link", "href=", "url("].iter().all(|markup| !shown.contains(markup))
    );
}

#[test]
fn a_profile_ends_as_its_command_does() {
    require!(paging);
    let out = folder();
    for (script, ending) in [("exit 7", "status 7"), ("kill -9 $$", "signal 9")] {
        let (job, path) = profile(&out);
        let ended = job
            .args(["sh", "-c", &format!("echo $PAGEWELL_LEDGER; {script}")])
            .deny(libc::SYS_perf_event_open)
            .finish();
        let page = fs::read_to_string(path).unwrap();
        assert!(
            ended.status.to_string().contains(&ending.replace(' ', ": "))
                && ended.stderr.is_empty(),
            "{ended:#?}"
        );
        assert!(
            page.contains(ending)
                && page.contains("did not succeed")
                && page.contains("allows no counters")
                && !page.contains("NaN")
        );
        let tree = ended.stdout.trim().rsplit(':').next().unwrap();
        assert!(fs::read_dir("/dev/shm").unwrap().all(|file| {
            !file.unwrap().file_name().to_string_lossy().ends_with(&format!("{tree}-journal"))
        }));
    }
    let ended = pagewell("profile --out /nowhere/page.html -- echo ran")
        .finish()
        .said(125, "cannot be written");
    assert_eq!(ended.stdout, "");
    let (job, path) = profile(&out);
    let before = fs::read(&path).unwrap();
    job.args(["no-such-command"]).finish().said(127, "not found");
    assert_eq!(fs::read(&path).unwrap(), before);
    fs::write(&path, "precious").unwrap();
    profile(&out).0.args(["true"]).finish().said(125, "not HTML");
    assert_eq!(fs::read(&path).unwrap(), b"precious");
    assert!(
        pagewell("profile --out - -- echo ran")
            .finish()
            .quietly()
            .stdout
            .starts_with("ran\n<!doctype html>")
    );
}

#[test]
fn another_user_sees_no_pager() {
    require!(paging);
    require!(root);
    let (running, public) = (run("--memory 16M", "pause").start(), public_folder());
    running.wait_for_output();
    let mut job =
        Job::new(&public.path().join("pagewell")).args(["top", &running.child.id().to_string()]);
    job.command.uid(NOBODY).gid(NOBODY);
    assert!(job.finish().quietly().stdout.starts_with("No paged process"));
    running.finish().passed();
}
