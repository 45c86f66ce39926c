//! Runs a program with a timeout and a spill folder of its own, and watches its memory from outside.

use std::fs::{self, File};
use std::io::{Read, Seek, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use pagewell_tests::memory::{figure, held_by, pager_files, running_in, usual};
use pagewell_tests::seccomp::filter_request;
use tempfile::TempDir;

use crate::BACKEND;

pub const MIB: u64 = 1 << 20;
/// How far the memory of a process tree may be above its budget.
pub const SLACK: u64 = 32 * MIB;
pub const PLAIN: &str = env!("CARGO_BIN_EXE_plain");
pub const LINKED: &str = env!("CARGO_BIN_EXE_linked");
const TIMEOUT: Duration = Duration::from_secs(240);
const SAMPLING: Duration = Duration::from_millis(5);
pub const PAGEMAP_SCAN: u32 = 0xc060_6610;
/// The user that stands for an ordinary one.
pub const NOBODY: u32 = 65534;

/// Ends a test that this host cannot run, and says why. In CI that is a failure.
macro_rules! require {
    ($condition:expr, $what:expr) => {
        if !$condition {
            return crate::product::harness::skip($what);
        }
    };
    (paging) => {
        require!(crate::product::harness::can_page(), "this backend; see `pagewell doctor`")
    };
    (root) => {
        require!(unsafe { libc::geteuid() } == 0, "root")
    };
}

pub fn skip(what: &str) {
    let message = format!("SKIPPED {}: it needs {what}\n", std::thread::current().name().unwrap());
    assert!(std::env::var_os("CI").is_none(), "{message}");
    // Unlike `eprint!`, this is not captured.
    std::io::stderr().write_all(message.as_bytes()).unwrap();
}

/// Whether PATH has `program`.
pub fn has(program: &str) -> bool {
    Command::new("sh").args(["-c", "command -v $0", program]).output().unwrap().status.success()
}

/// Whether the backend under test holds its budget only most of the time.
pub fn is_soft() -> bool {
    BACKEND == "file"
}

pub fn can_page() -> bool {
    Command::new(program())
        .args(["doctor", "--backend", BACKEND])
        .output()
        .unwrap()
        .status
        .success()
}

/// The program `pagewell`, built as these tests were.
pub fn program() -> &'static Path {
    static BUILT: OnceLock<PathBuf> = OnceLock::new();
    BUILT.get_or_init(|| {
        let mut cargo = Command::new(env!("CARGO"));
        // Build scripts watch what Cargo has set for this test, and would run again.
        for (name, _) in std::env::vars_os() {
            if ["CARGO_PKG_", "CARGO_MANIFEST_", "OUT_DIR"]
                .iter()
                .any(|start| name.to_string_lossy().starts_with(start))
            {
                cargo.env_remove(name);
            }
        }
        // With a test among the targets, the dependencies have the features that they were built with.
        cargo
            .args(["build", "--quiet", "--workspace", "--bin", "pagewell", "--test", "file"])
            .args((!cfg!(debug_assertions)).then_some("--release"));
        assert!(cargo.status().unwrap().success());
        Path::new(PLAIN).with_file_name("pagewell")
    })
}

pub fn folder() -> TempDir {
    tempfile::Builder::new().prefix("pagewell-test-").tempdir_in("/var/tmp").unwrap()
}

pub struct Job {
    pub command: Command,
    pub spill: TempDir,
    watches_tree: bool,
    timeout: Duration,
}

pub struct Running {
    pub child: Child,
    job: Job,
    output: [File; 2],
    started: Instant,
}

pub struct Ended {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
    /// The most that one process of the tree held, as the kernel counts it.
    pub peak_bytes: u64,
    /// The memory of the whole tree over time.
    pub tree_bytes: Vec<u64>,
}

/// `pagewell` with these arguments, which are separated by spaces.
pub fn pagewell(arguments: &str) -> Job {
    Job::new(program()).args(arguments.split_whitespace())
}

/// The outcomes of one small round of a workload. Each has a job, and so a timeout, of its own.
pub fn bench(name: &str) -> Vec<serde_json::Value> {
    let report =
        pagewell("bench --memory 16M --rounds 1 --json").args([name]).finish().quietly().json();
    let outcomes = report["workloads"].as_array().unwrap().clone();
    assert!(
        !outcomes.is_empty() && outcomes.iter().all(|outcome| outcome["name"] == name),
        "{report}"
    );
    outcomes
}

/// A scenario under `pagewell run` with these flags.
pub fn run(flags: &str, scenario: &str) -> Job {
    pagewell(&format!("run {flags} --")).args([PLAIN, scenario])
}

/// A scenario with Pagewell linked in. Its code asks for a budget of 48 MiB.
pub fn linked(scenario: &str) -> Job {
    Job::new(Path::new(LINKED)).args([scenario])
}

/// A scenario in both ways.
pub fn both(budget: &str, scenario: &str) -> [Job; 2] {
    [run(&format!("--memory {budget}"), scenario), linked(scenario).env("PAGEWELL_MEMORY", budget)]
}

/// A folder that every user can write, with copies of `pagewell` and `plain`.
pub fn public_folder() -> TempDir {
    let folder = folder();
    fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o777)).unwrap();
    // A copy made here could still be open in a child that another test has just forked.
    assert!(
        Command::new("cp")
            .args([program(), PLAIN.as_ref(), folder.path()])
            .status()
            .unwrap()
            .success()
    );
    folder
}

impl Job {
    pub fn new(program: &Path) -> Self {
        // A script that starts the tests in the background has them ignore it, and so would the jobs.
        unsafe { libc::signal(libc::SIGINT, libc::SIG_DFL) };
        let (mut command, spill) = (Command::new(program), folder());
        for (name, _) in
            std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("PAGEWELL_"))
        {
            command.env_remove(name);
        }
        command
            .env("PAGEWELL_BACKEND", BACKEND)
            .env("PAGEWELL_SPILL_DIR", spill.path())
            .stdin(Stdio::piped())
            .process_group(0);
        Self { command, spill, watches_tree: false, timeout: TIMEOUT }
    }

    pub fn args(mut self, arguments: impl IntoIterator<Item: AsRef<std::ffi::OsStr>>) -> Self {
        self.command.args(arguments);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<std::ffi::OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn watch_tree(self) -> Self {
        Self { watches_tree: true, ..self }
    }

    /// Adds this to its timeout.
    pub fn lasting(self, time: Duration) -> Self {
        Self { timeout: self.timeout + time, ..self }
    }

    /// Makes a system call fail, as a container's filter does.
    pub fn deny(self, call: libc::c_long) -> Self {
        self.refuse(call, None, libc::EPERM)
    }

    /// Makes one request of `ioctl` or `fcntl` fail, or all of a call, as a kernel does that lacks it.
    pub fn refuse(mut self, call: libc::c_long, request: Option<u32>, error: i32) -> Self {
        let action = libc::SECCOMP_RET_ERRNO | error as u32;
        unsafe { self.command.pre_exec(move || filter_request(call, request, action)) };
        self
    }

    /// Has it run in a mount namespace of its own, after the shell has run `script` there.
    pub fn after_mounting(script: &str) -> Self {
        let script = format!("{script} && exec \"$@\"");
        Job::new(Path::new("unshare")).args(["--mount", "sh", "-c", &script, "sh"])
    }

    pub fn start(mut self) -> Running {
        let output = [(); 2].map(|()| tempfile::tempfile().unwrap());
        self.command.stdout(output[0].try_clone().unwrap()).stderr(output[1].try_clone().unwrap());
        Running { child: self.command.spawn().unwrap(), job: self, output, started: Instant::now() }
    }

    pub fn finish(self) -> Ended {
        self.start().finish()
    }
}

impl Running {
    pub fn signal(&self, signal: i32) {
        assert_eq!(unsafe { libc::kill(self.child.id() as i32, signal) }, 0);
    }

    pub fn wait_until(&self, mut condition: impl FnMut() -> bool) {
        while !condition() {
            assert!(self.started.elapsed() < self.job.timeout, "timed out: {:?}", self.job.command);
            std::thread::sleep(SAMPLING);
        }
    }

    pub fn wait_for_output(&self) {
        self.wait_until(|| self.output.iter().any(|file| file.metadata().unwrap().len() > 0));
    }

    pub fn wait_for_more_output(&self) {
        let length = || self.output.iter().map(|file| file.metadata().unwrap().len()).sum::<u64>();
        let before = length();
        self.wait_until(|| length() > before);
    }

    /// The open files of the process in `folder`, as paths that open them.
    pub fn files_in(&self, folder: Option<&Path>) -> Vec<PathBuf> {
        let files = pager_files(Path::new(&format!("/proc/{}", self.child.id())));
        files
            .filter(|file| {
                fs::read_link(file)
                    .is_ok_and(|target| target.starts_with(folder.unwrap_or(self.job.spill.path())))
            })
            .collect()
    }

    /// The space that the process's spill files take.
    pub fn spill_bytes(&self) -> u64 {
        self.files_in(None).into_iter().flat_map(fs::metadata).map(|file| file.blocks() * 512).sum()
    }

    /// Closes the input, and waits for the whole process group.
    pub fn finish(mut self) -> Ended {
        let (mut input, mut tree_bytes) = (self.child.stdin.take(), Vec::new());
        let (process, mut status, mut peak_bytes) = (self.child.id() as i32, 0, 0);
        self.wait_until(|| {
            peak_bytes = running_in(process)
                .filter_map(|process| figure(&process, "status", "VmHWM:"))
                .fold(peak_bytes, u64::max);
            if self.job.watches_tree || is_soft() {
                tree_bytes.push(held_by(process));
            }
            // Only now, so that a quick process can wait to be measured.
            drop(input.take());
            unsafe { libc::waitpid(process, &mut status, libc::WNOHANG) == process }
        });
        self.wait_until(|| running_in(process).count() == 0);
        assert_eq!(
            fs::read_dir(self.job.spill.path()).unwrap().count(),
            0,
            "something was left in the spill folder"
        );
        let [stdout, stderr] = self.output.each_mut().map(|file| {
            let mut text = String::new();
            file.rewind().and_then(|()| file.read_to_string(&mut text)).unwrap();
            text
        });
        Ended { status: ExitStatus::from_raw(status), stdout, stderr, peak_bytes, tree_bytes }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if std::thread::panicking() && running_in(self.child.id() as i32).count() > 0 {
            unsafe { libc::kill(-(self.child.id() as i32), libc::SIGKILL) };
        }
    }
}

impl std::fmt::Debug for Ended {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let Self { status, stdout, stderr, peak_bytes, .. } = self;
        write!(out, "{status}, peak {} MiB, output {stdout:?}, errors {stderr:?}", peak_bytes / MIB)
    }
}

impl Ended {
    /// It succeeded, and said nothing on standard error.
    #[track_caller]
    pub fn quietly(self) -> Self {
        assert!(self.status.success() && self.stderr.is_empty(), "{self:#?}");
        self
    }

    /// The scenario came to its end, with no warning.
    #[track_caller]
    pub fn passed(self) -> Self {
        assert!(self.stdout.ends_with("passed\n"), "{self:#?}");
        self.quietly()
    }

    /// What the tree held at most for nine tenths of the time. One wait for the disk can be a tenth
    /// of a very short run, so that counts as two seconds.
    pub fn usual_bytes(&self) -> u64 {
        let mut samples = self.tree_bytes.clone();
        samples.resize(samples.len().max(2000 / SAMPLING.as_millis() as usize), 0);
        usual(&samples)
    }

    /// It has kept its backend's promise for this budget.
    #[track_caller]
    pub fn within(self, budget_mib: u64) -> Self {
        let (held, allowed) = match is_soft() {
            true => (self.usual_bytes(), budget_mib * MIB * 5 / 4),
            false => (self.peak_bytes, budget_mib * MIB),
        };
        assert!(
            self.peak_bytes > 0 && held <= allowed + SLACK,
            "it held {} MiB: {self:#?}",
            held / MIB
        );
        self
    }

    /// It has this status, and said one line that has `words`.
    #[track_caller]
    pub fn said(self, status: i32, words: &str) -> Self {
        let is_clear = self.stderr.starts_with("pagewell: ")
            && self.stderr.lines().count() == 1
            && self.stderr.contains(words);
        assert!(self.status.code() == Some(status) && is_clear, "expected {words:?} in {self:#?}");
        self
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(self.stdout.lines().last().unwrap()).unwrap()
    }
}
