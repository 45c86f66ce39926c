//! The lineage of a job, as it is stored. `docs/format-services.md` has the rules for changing it.

mod check;
pub mod placeholders;

use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use pagewell_cluster::internal::{Stamp, damaged};
use pagewell_sets::internal::error;
use serde::{Deserialize, Serialize};

use crate::ids::{ContentId, Digest, JobId, PartKey, SetId};
use crate::supply::Outside;
use crate::{ErrorKind, Result};
pub use check::{MOST_TASKS, check_parts};

const VERSION: u32 = 1;

#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    version: u32,
    pub work: Arc<Work>,
    /// For each output, once the job has succeeded.
    pub made: Option<Vec<Made>>,
}

/// All that it takes to run a job again.
#[derive(Serialize, Deserialize)]
pub struct Work {
    pub id: JobId,
    pub command: Command,
    /// What each input's name stood for.
    pub sources: Vec<Source>,
    pub tasks: u32,
}

/// What a user asks for.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Command {
    /// The first is the program, with the absolute path that it had. The others' paths are within the task's folder.
    pub files: Vec<StoredFile>,
    /// The first is the name that the program was called by.
    pub arguments: Vec<Text>,
    pub environment: Vec<(Text, Text)>,
    pub inputs: Vec<String>,
    pub outputs: Vec<Output>,
    pub stdin: Option<String>,
    pub stdout: Option<String>,
    pub is_narrow: bool,
    pub partitions: Option<u32>,
    pub keeping: Keeping,
    pub recovers_ahead: bool,
    pub priority: i32,
    /// Those of the inputs that are no sets.
    #[serde(default)]
    pub outside: Vec<Outside>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct StoredFile {
    pub path: Text,
    pub content: ContentId,
    pub is_executable: bool,
}

/// Any bytes, which stay readable if they are UTF-8.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Text {
    /// They are.
    Plain(String),
    /// They are not.
    Raw(Vec<u8>),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Output {
    pub name: String,
    /// Whether its file is loaded as a table.
    pub is_table: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Keeping {
    /// The outputs are checkpointed in the background.
    #[default]
    Usual,
    /// Never.
    Temporary,
    /// Before anyone sees them.
    Durable,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Source {
    pub origin: Origin,
    pub partitions: u32,
    /// Whether a task reads only its own partition.
    pub is_split: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    Loaded(Stamp),
    Made(SetId),
    /// With its place in [`Command::outside`].
    Outside(JobId, usize),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Made {
    /// An Arrow stream without a batch. A set of bytes has none.
    pub schema: Vec<u8>,
    pub parts: Vec<Part>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Part {
    pub digest: Digest,
    pub records: u64,
    pub bytes: u64,
}

impl Record {
    pub fn new(work: Arc<Work>, made: Option<Vec<Made>>) -> Self {
        Self { version: VERSION, work, made }
    }

    pub fn encode(&self) -> String {
        serde_json::to_string(self).expect("it has no map")
    }

    /// `text` is known to be as it was written.
    pub fn decode(text: &str) -> Result<Self> {
        let record =
            serde_json::from_str::<Self>(text).ok().filter(|record| record.version == VERSION);
        let record = record.ok_or_else(newer)?;
        if record.adds_up() {
            Ok(record)
        } else {
            Err(damaged(format_args!("the record of the job {} is damaged", record.work.id)))
        }
    }

    fn adds_up(&self) -> bool {
        let Work { command, sources, tasks, .. } = &*self.work;
        let is_whole = |made: &Vec<Made>| {
            made.len() == command.outputs.len() && made.iter().all(|made| !made.parts.is_empty())
        };
        let is_split_well = |source: &Source| {
            let is_there = match source.origin {
                Origin::Outside(_, index) => command
                    .outside
                    .get(index)
                    .is_some_and(|input| input.parts.len() == source.partitions as usize),
                _ => true,
            };
            is_there && source.partitions > 0 && (!source.is_split || source.partitions == *tasks)
        };
        command.is_whole()
            && sources.len() == command.inputs.len()
            && sources.iter().all(is_split_well)
            && self.made.as_ref().is_none_or(is_whole)
    }
}

fn newer() -> crate::Error {
    error(ErrorKind::Newer, "a job was recorded by a later release: upgrade Pagewell")
}

/// What the catalog has under the name of an output.
pub fn encode_name(set: SetId) -> String {
    serde_json::to_string(&set).expect("it has no map")
}

pub fn decode_name(text: &str) -> Result<SetId> {
    serde_json::from_str(text).map_err(|_| newer())
}

impl Work {
    /// Whether its tasks go where its outside inputs are, and not where its sets are.
    pub fn follows_outside(&self) -> bool {
        self.command.outside.iter().any(|input| input.parts.len() > 1 || self.tasks == 1)
    }

    /// Without the outside parts of the other tasks, which can be long.
    pub fn for_task(self: &Arc<Self>, partition: u32) -> Arc<Self> {
        if self.command.outside.is_empty() {
            return Arc::clone(self);
        }
        let mut command = self.command.clone();
        for input in command.outside.iter_mut().filter(|input| input.parts.len() > 1) {
            let own = std::mem::take(&mut input.parts[partition as usize]);
            input.parts.fill(Default::default());
            input.parts[partition as usize] = own;
        }
        Arc::new(Self { command, sources: self.sources.clone(), ..**self })
    }

    pub fn outputs(&self) -> impl Iterator<Item = SetId> {
        (0..self.command.outputs.len()).map(|output| SetId { job: self.id, output })
    }

    pub fn made_inputs(&self) -> impl Iterator<Item = SetId> {
        self.sources.iter().filter_map(|source| {
            if let Origin::Made(set) = source.origin { Some(set) } else { None }
        })
    }

    pub fn loaded_inputs(&self) -> impl Iterator<Item = Stamp> {
        self.sources.iter().filter_map(|source| {
            if let Origin::Loaded(id) = source.origin { Some(id) } else { None }
        })
    }
}

impl Command {
    /// The input with this place, if it is no set.
    pub fn outside(&self, index: usize) -> Option<&Outside> {
        self.outside.iter().find(|input| input.name == self.inputs[index])
    }

    pub fn contents(&self) -> impl Iterator<Item = ContentId> {
        self.files.iter().map(|file| file.content)
    }
}

impl Source {
    /// What the task of `partition` reads.
    pub fn range(&self, partition: u32) -> Range<u32> {
        if self.is_split { partition..partition + 1 } else { 0..self.partitions }
    }
}

impl Made {
    pub fn key(&self, set: SetId, partition: u32) -> PartKey {
        PartKey { set, partition, digest: self.parts[partition as usize].digest }
    }
}

impl Text {
    /// The bytes.
    pub fn as_os_str(&self) -> &OsStr {
        match self {
            Self::Plain(text) => text.as_ref(),
            Self::Raw(bytes) => OsStr::from_bytes(bytes),
        }
    }
}

impl<T: Into<OsString>> From<T> for Text {
    fn from(text: T) -> Self {
        text.into()
            .into_string()
            .map_or_else(|raw| Self::Raw(raw.into_encoded_bytes()), Self::Plain)
    }
}
