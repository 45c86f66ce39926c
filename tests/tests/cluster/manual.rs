//! The commands that the manual and the help show.
//!
//! A block of `sh` runs, without the lines that build. One that is marked `by-hand` is only parsed.

use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};

use super::cache::server::Server;
use super::{Local, files_in};
use crate::product::harness::{Job, folder, pagewell, program};

/// Other tests run these.
const BUILDING: [&str; 2] = ["cargo ", "scripts/"];
/// What a reader has, and what stands for it here.
const STAND_INS: [(&str, &str); 2] =
    [("/mnt/filer/", "./filer/"), ("export AWS_ACCESS_KEY_ID=... ", "# ")];

fn pages() -> Vec<PathBuf> {
    let top = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let mut pages = files_in(top.join("docs"));
    pages.retain(|page| page.extension().is_some_and(|kind| kind == "md"));
    pages.push(top.join("README.md"));
    pages
}

/// The lines of the blocks with this label.
fn lines_of(page: &Path, label: &str) -> Vec<String> {
    let text = fs::read_to_string(page).unwrap().replace("\\\n", "");
    let blocks = text.split("```").skip(1).step_by(2).filter_map(|block| block.strip_prefix(label));
    let lines =
        blocks.filter_map(|block| block.strip_prefix('\n')).flat_map(str::lines).map(str::trim);
    lines
        .filter(|line| !BUILDING.iter().any(|start| line.starts_with(start)))
        .map(Into::into)
        .collect()
}

/// Makes the files and the buckets that the manual speaks of.
fn furnish(local: &Local, server: &Server) {
    let mut sales = "id,order,shop,customer,price\n".to_owned();
    (0..2000)
        .for_each(|id| writeln!(sales, "{id},{id},s{},{},{}", id % 7, id % 900, id % 50).unwrap());
    for name in ["sales.csv", "orders.csv", "customers.csv", "disk.img"] {
        fs::write(local.path(name), &sales).unwrap();
    }
    fs::write(local.path("analysis.py"), "print(sum(range(1000)))\n").unwrap();
    let script = r#"gzip -k sales.csv && mkdir -p filer/logs "$1"/logs/2026 "$1"/exports "$1"/reports &&
        printf 'INFO up\nERROR down\n' | tee filer/logs/01.log >"$1"/logs/2026/01.log && cp sales.csv.gz "$1"/exports"#;
    let mut job = Job::new(Path::new("sh")).args(["-c", script, "sh"]).args([server.path("..")]);
    job.command.current_dir(local.0.path());
    job.finish().quietly();
}

#[test]
fn each_page_runs() {
    require!(paging);
    require!(root);
    require_sql!();
    let path =
        format!("{}:{}", program().parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut commands = 0;
    for page in pages() {
        let lines = lines_of(&page, "sh");
        commands += lines.len();
        let script = STAND_INS
            .iter()
            .fold(lines.join("\n"), |script, (one, other)| script.replace(one, other));
        let ending = "kill $(jobs -p) 2>/dev/null || true; wait; pagewell cluster stop --cluster demo || true";
        let (local, server) = (Local(folder()), Server::start());
        furnish(&local, &server);
        let mut job =
            Job::new(Path::new("bash")).args(["-exc", &format!("trap '{ending}' EXIT\n{script}")]);
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("XDG_")) {
            job.command.env_remove(name);
        }
        job.command.current_dir(local.0.path());
        let ended = server.admit(job).env("PATH", &path).env("HOME", local.0.path()).finish();
        assert!(ended.status.success(), "{page:?}: {}", ended.stderr);
    }
    assert!(commands > 50, "{commands}");
}

/// Asks for help after the flags, which are parsed before that.
#[track_caller]
fn parses(line: &str) {
    let end = [" -- ", " #", " &"].iter().filter_map(|mark| line.find(mark)).min();
    let arguments = line[..end.unwrap_or(line.len())].strip_prefix("pagewell ").unwrap();
    assert!(pagewell(arguments).args(["--help"]).finish().quietly().stdout.contains("Usage:"));
}

#[test]
fn what_is_run_by_hand_parses() {
    let lines = pages().into_iter().flat_map(|page| lines_of(&page, "sh by-hand"));
    let commands = Vec::from_iter(lines.filter(|line| line.starts_with("pagewell ")));
    commands.iter().for_each(|line| parses(line));
    assert!(commands.len() > 5);
}

#[test]
fn each_command_has_an_example_that_parses() {
    require_sql!();
    let (mut commands, mut examples) = (vec![String::new()], 0);
    while let Some(command) = commands.pop() {
        let help = pagewell(&command).args(["-h"]).finish().quietly().stdout;
        if let Some((_, list)) = help.split_once("Commands:\n") {
            let names = list.lines().map_while(|line| line.split_whitespace().next());
            commands.extend(
                names.filter(|name| *name != "help").map(|name| format!("{command}{name} ")),
            );
        }
        let example = help.lines().find_map(|line| line.strip_prefix("Example: ")).expect(&command);
        assert!(example.starts_with(&format!("pagewell {command}")), "{example}");
        parses(example);
        examples += 1;
    }
    assert!(examples > 40);
}
