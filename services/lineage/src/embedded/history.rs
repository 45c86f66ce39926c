//! The jobs of an embedded node: a file for each, which says what its outputs were made from.
//!
//! A set there is known by the moment of its commit.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use pagewell_cluster::internal::{Stamp, damaged, write_file};
use pagewell_sets::internal::{Context, id_of};
use pagewell_sets::{Description, Node};
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::description::{Facts, SetDescription, State};
use crate::ids::{JobId, SetId};
use crate::plan::Graph;
use crate::record::{Origin, Record};

const EXTENSION: &str = "json";

#[derive(Serialize, Deserialize)]
struct Entry {
    /// For each output.
    commits: Vec<Stamp>,
    record: String,
}

pub struct History {
    folder: PathBuf,
    pub graph: Graph,
    pub commits: BTreeMap<JobId, Vec<Stamp>>,
    /// The sets that have a name.
    pub sets: BTreeMap<String, (Origin, Description)>,
}

/// A node keeps only the second, so the set's random number stands in for the rest.
pub fn commit_of(node: &Node, set: &Description) -> Result<Stamp> {
    const MICROSECONDS: u64 = 1_000_000;
    let id = id_of(node, set.name.as_deref().unwrap_or_default())?.unwrap_or_default();
    let seconds = set.time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    Ok(Stamp(seconds.wrapping_mul(MICROSECONDS).wrapping_add(id as u64 % MICROSECONDS)))
}

fn path_of(folder: &Path, job: JobId) -> PathBuf {
    folder.join(job.to_string()).with_extension(EXTENSION)
}

/// Call it after the outputs' commits.
pub fn write(folder: &Path, record: &Record, commits: Vec<Stamp>) -> Result<()> {
    let entry =
        serde_json::to_string(&Entry { commits, record: record.encode() }).expect("it has no map");
    write_file(&path_of(folder, record.work.id), &entry)
}

fn read(path: &Path) -> Result<Option<(Record, Vec<Stamp>)>> {
    let text = match fs::read(path) {
        Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => return Ok(None),
        text => text.cannot_be("read", path)?,
    };
    let wrong = || damaged(format_args!("{path:?} is damaged: delete it, which loses no set"));
    let Entry { commits, record } = serde_json::from_slice(&text).map_err(|_| wrong())?;
    let record = Record::decode(&record).map_err(|cause| {
        pagewell_sets::internal::error(cause.kind(), format_args!("{path:?}: {cause}"))
    })?;
    let is_whole = record.made.as_ref().is_some_and(|made| made.len() == commits.len());
    if is_whole { Ok(Some((record, commits))) } else { Err(wrong()) }
}

impl History {
    /// The files are read before the sets, so that a job that ends meanwhile is not taken for obsolete.
    pub fn load(folder: &Path, node: &Node) -> Result<Self> {
        let (mut graph, mut commits) = (Graph::default(), BTreeMap::new());
        let paths =
            fs::read_dir(folder).cannot_be("read", folder)?.flatten().map(|file| file.path());
        for path in
            paths.filter(|path| path.extension().is_some_and(|extension| extension == EXTENSION))
        {
            if let Some((record, own)) = read(&path)? {
                commits.insert(record.work.id, own);
                graph.jobs.insert(record.work.id, record);
            }
        }
        let outputs = commits.iter().flat_map(|(&job, own)| {
            own.iter().enumerate().map(move |(output, &commit)| (commit, SetId { job, output }))
        });
        let (outputs, mut sets) = (BTreeMap::from_iter(outputs), BTreeMap::new());
        for set in node
            .list()?
            .sets
            .into_iter()
            .filter(|set| set.durability == pagewell_sets::Durability::WriteThrough)
        {
            let (name, commit) = (set.name.clone().unwrap_or_default(), commit_of(node, &set)?);
            let made = outputs.get(&commit).copied();
            graph.names.extend(made.map(|made| (name.clone(), made)));
            sets.insert(name, (made.map_or(Origin::Loaded(commit), Origin::Made), set));
        }
        Ok(Self { folder: folder.to_owned(), graph, commits, sets })
    }

    /// Deletes the jobs none of whose outputs has a name.
    pub fn prune(&mut self) {
        let named =
            std::collections::BTreeSet::from_iter(self.graph.names.values().map(|set| set.job));
        self.graph.jobs.retain(|job, _| {
            named.contains(job) || fs::remove_file(path_of(&self.folder, *job)).is_err()
        });
    }
}

impl Facts for History {
    fn state(&self, set: SetId) -> (State, u32) {
        (
            if self.graph.names.values().any(|&named| named == set) {
                State::Safe
            } else {
                State::Dropped
            },
            0,
        )
    }

    fn loaded(&self, id: Stamp) -> Option<SetDescription> {
        let (origin, set) = self.sets.values().find(|(origin, _)| *origin == Origin::Loaded(id))?;
        Some(SetDescription::of_node(*origin, set))
    }

    fn risk(&self, _: JobId) -> (u32, bool) {
        (0, false)
    }
}
