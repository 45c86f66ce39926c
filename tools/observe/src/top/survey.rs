//! Finds pagers, and turns two sheets of each into rates.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use pagewell_pager::observe::board::{SetFigures, Sheet, Watch};
use pagewell_pager::observe::now;
use pagewell_pager::{Pattern, SetId};
use serde::Serialize;

/// How often a new pager is asked for its first sheet, and how long it gets to write that.
const POLLING: Duration = Duration::from_millis(20);
const PATIENCE: Duration = Duration::from_secs(2);
/// A chain of parents that is longer has a loop, since ids are reused.
const MOST_ANCESTORS: usize = 1024;

/// What a process or a set holds, and what it has done since the last look.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Figures {
    /// In memory.
    pub resident_bytes: u64,
    /// On disk only.
    pub spilled_bytes: u64,
    /// Faults on missing pages.
    pub faults_per_second: f64,
    /// From the spill files.
    pub read_bytes_per_second: f64,
    /// To them.
    pub written_bytes_per_second: f64,
    /// How many threads have waited for pages, on average.
    pub stalled: f64,
}

/// A locality set.
#[derive(Debug, Serialize)]
pub struct Set {
    /// What it holds.
    pub name: String,
    /// `sequential`, `random` or `unknown`.
    pub pattern: &'static str,
    /// Its figures.
    #[serde(flatten)]
    pub figures: Figures,
}

/// A process with a pager.
#[derive(Debug, Serialize)]
pub struct Process {
    /// Its id.
    pub pid: u32,
    /// Its words, with spaces between them.
    pub command: String,
    /// `uffd` or `file`.
    pub backend: &'static str,
    /// The budget of its tree.
    pub budget_bytes: u64,
    /// What its compressed tier takes.
    pub compressed_bytes: u64,
    /// The sums over its sets.
    #[serde(flatten)]
    pub figures: Figures,
    /// The largest first.
    pub sets: Vec<Set>,
}

struct Watched {
    watch: Watch,
    opened: Duration,
    /// The last two, the older first.
    sheets: Option<[Sheet; 2]>,
}

/// The pagers that this user may see.
pub struct Survey {
    root: Option<u32>,
    pagers: BTreeMap<(u32, PathBuf), Watched>,
}

fn folder_of(process: u32) -> PathBuf {
    Path::new("/proc").join(process.to_string())
}

fn parent_of(process: u32) -> Option<u32> {
    let status = fs::read(folder_of(process).join("stat")).ok()?;
    str::from_utf8(status.rsplit(|&byte| byte == b')').next()?)
        .ok()?
        .split_whitespace()
        .nth(1)?
        .parse()
        .ok()
}

impl Watched {
    /// Returns whether the pager has answered yet.
    fn update(&mut self) -> bool {
        if let Some(new) = self.watch.read().filter(|sheet| sheet.time >= self.opened) {
            let old = self.sheets.take().map_or_else(|| new.clone(), |[_, last]| last);
            self.sheets = Some([old, new]);
        }
        self.sheets.is_some()
    }
}

impl Survey {
    /// Of all processes, or of `root` and its descendants. It waits until their pagers have answered.
    pub fn begin(root: Option<u32>) -> Self {
        let (mut survey, deadline) = (Self { root, pagers: BTreeMap::new() }, now() + PATIENCE);
        survey.find();
        while survey.pagers.values_mut().map(Watched::update).filter(|answered| !answered).count()
            > 0
            && now() < deadline
        {
            std::thread::sleep(POLLING);
        }
        survey
    }

    /// Whether its root is there, if it has one.
    pub fn has_root(&self) -> bool {
        self.root.is_none_or(|root| folder_of(root).exists())
    }

    fn find(&mut self) {
        let is_wanted = |&process: &u32| {
            let mut line = std::iter::successors(Some(process), |&child| parent_of(child))
                .take(MOST_ANCESTORS);
            self.root.is_none_or(|root| line.any(|ancestor| ancestor == root))
        };
        let ids = fs::read_dir("/proc")
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        // A program that links Pagewell and is run under it has two pagers. The later has its heap.
        let boards: Vec<_> = ids
            .filter(is_wanted)
            .filter_map(|id| Some((id, Watch::find(&folder_of(id)).pop()?)))
            .collect();
        let mut known = std::mem::take(&mut self.pagers);
        for board in boards {
            let open =
                || Some(Watched { watch: Watch::open(&board.1)?, opened: now(), sheets: None });
            if let Some(watched) = known.remove(&board).or_else(open) {
                self.pagers.insert(board, watched);
            }
        }
    }

    /// The processes as they are now, the largest first, with their rates since the last call.
    pub fn look(&mut self) -> Vec<Process> {
        self.find();
        let describe = |(&(pid, _), watched): (&(u32, PathBuf), &mut Watched)| {
            watched.update();
            let words = fs::read(folder_of(pid).join("cmdline")).ok()?;
            let command = String::from_utf8_lossy(&words).trim_end_matches('\0').replace('\0', " ");
            Some(process(pid, command, watched.sheets.as_ref()?))
        };
        let mut processes: Vec<Process> = self.pagers.iter_mut().filter_map(describe).collect();
        processes.sort_by_key(|process| process.figures.order());
        processes
    }
}

impl Figures {
    fn order(&self) -> impl Ord + use<> {
        std::cmp::Reverse(self.resident_bytes + self.spilled_bytes)
    }

    fn plus(self, other: Self) -> Self {
        Self {
            resident_bytes: self.resident_bytes + other.resident_bytes,
            spilled_bytes: self.spilled_bytes + other.spilled_bytes,
            faults_per_second: self.faults_per_second + other.faults_per_second,
            read_bytes_per_second: self.read_bytes_per_second + other.read_bytes_per_second,
            written_bytes_per_second: self.written_bytes_per_second
                + other.written_bytes_per_second,
            stalled: self.stalled + other.stalled,
        }
    }
}

fn name_of(SetId(number): SetId) -> String {
    match usize::from(number) {
        group if SetId::GROUPS.contains(&group) => {
            ["tiny objects", "small objects", "medium blocks"][group].to_owned()
        }
        block if SetId::BLOCKS.contains(&block) => {
            format!("large block {}", block - SetId::BLOCKS.start + 1)
        }
        declared => format!("declared set {}", declared - SetId::DECLARED.start + 1),
    }
}

fn process(pid: u32, command: String, [old, new]: &[Sheet; 2]) -> Process {
    let seconds = new.time.saturating_sub(old.time).as_secs_f64();
    let per_second = |amount: f64| if seconds > 0.0 { amount / seconds } else { 0.0 };
    let set = |&SetFigures { set, resident_bytes, spilled_bytes, pattern, tally }: &SetFigures| {
        let before =
            old.sets.iter().find(|old| old.set == set).map(|old| old.tally).unwrap_or_default();
        let rate = |now: u64, then: u64| per_second(now.saturating_sub(then) as f64);
        let figures = Figures {
            resident_bytes,
            spilled_bytes,
            faults_per_second: rate(tally.faults, before.faults),
            read_bytes_per_second: rate(tally.read_bytes, before.read_bytes),
            written_bytes_per_second: rate(tally.written_bytes, before.written_bytes),
            stalled: per_second(tally.stalled.saturating_sub(before.stalled).as_secs_f64()),
        };
        let pattern = match pattern {
            Pattern::Sequential => "sequential",
            Pattern::Random => "random",
            _ => "unknown",
        };
        Set { name: name_of(set), pattern, figures }
    };
    let mut sets: Vec<Set> =
        new.sets.iter().map(set).filter(|set| set.figures != Figures::default()).collect();
    sets.sort_by_key(|set| set.figures.order());
    Process {
        pid,
        command,
        backend: new.backend.name(),
        budget_bytes: new.budget_bytes,
        compressed_bytes: new.compressed_bytes,
        figures: sets.iter().map(|set| set.figures).fold(Figures::default(), Figures::plus),
        sets,
    }
}
