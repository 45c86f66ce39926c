//! The sets, the workers, the revoked keys and the extension's notes. The manager has it, and each worker a mirror.
//!
//! Of two entries with one key the one of higher rank wins, so any two catalogs merge, in any order.
//! That is how a manager is rebuilt, and how a stale worker catches up.

mod file;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use pagewell_rpc::tls::Fingerprint;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::ids::{Stamp, WorkerId};
use crate::placement::Record;
use crate::protocol::Card;
use file::CatalogFile;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Entry {
    Set(Arc<Record>),
    /// It stays, so that a stale mirror cannot bring the set back.
    Removed {
        name: String,
        stamp: Stamp,
    },
    Member(Member),
    Revoked(Fingerprint),
    Note(Stamp, Note),
}

/// What the extension keeps in the catalog.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Note {
    pub topic: Topic,
    /// Without one the note is gone. It stays as that, so that a stale mirror cannot bring it back.
    pub text: Option<Arc<str>>,
    /// The ids of the sets that stay for as long as it does, whatever becomes of their names.
    pub holds: Vec<Stamp>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Topic {
    /// It takes this name from any set, and a set can take it back.
    Name(String),
    Job(Stamp),
    /// The end of the set with this id, which was kept.
    Kept(Stamp),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub card: Card,
    pub standing: Standing,
    pub stamp: Stamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Standing {
    Active,
    /// It gets no more shards, and gives up those that it has.
    Draining,
    /// It has done so, for good.
    Drained,
    /// It is down, and no set needs it. It may come back.
    Absent,
    /// Another has come in its folder.
    Replaced,
}

/// A later set beats any repair of an earlier one.
pub type Rank = (Stamp, Stamp);
pub type Index = BTreeMap<String, Rank>;

pub struct Catalog {
    file: CatalogFile,
    /// Each with the count of changes when it came.
    entries: BTreeMap<String, (u64, Entry)>,
    /// Their keys by that.
    order: BTreeMap<u64, String>,
    changes: u64,
    /// How many notes hold a set.
    holds: BTreeMap<Stamp, usize>,
    /// After a failed write, the keys under which the file may have something else.
    unsure: BTreeSet<String>,
}

fn set_key(name: &str) -> String {
    format!("set/{name}")
}

fn member_key(worker: WorkerId) -> String {
    format!("worker/{worker}")
}

fn kept_key(id: Stamp) -> String {
    format!("kept/{}", id.0)
}

fn record_key(record: &Record) -> String {
    if record.is_kept { kept_key(record.id()) } else { set_key(&record.name) }
}

impl Entry {
    /// The name that it gives to something, or takes away.
    pub fn name(&self) -> Option<&str> {
        match self {
            Self::Set(record) if !record.is_kept => Some(&record.name),
            Self::Removed { name, .. } | Self::Note(_, Note { topic: Topic::Name(name), .. }) => {
                Some(name)
            }
            _ => None,
        }
    }

    pub fn record(&self) -> Option<&Arc<Record>> {
        if let Self::Set(record) = self { Some(record) } else { None }
    }

    fn holds(&self) -> &[Stamp] {
        if let Self::Note(_, note) = self { &note.holds } else { &[] }
    }

    fn key(&self) -> String {
        match self {
            Self::Set(record) => record_key(record),
            Self::Note(_, Note { topic, .. }) => match topic {
                Topic::Name(name) => set_key(name),
                Topic::Job(id) => format!("job/{}", id.0),
                Topic::Kept(id) => kept_key(*id),
            },
            Self::Removed { name, .. } => set_key(name),
            Self::Member(member) => member_key(member.card.id),
            Self::Revoked(key) => format!("key/{key}"),
        }
    }

    pub fn rank(&self) -> Rank {
        match self {
            Self::Set(record) => (record.born, record.stamp),
            Self::Removed { stamp, .. }
            | Self::Note(stamp, _)
            | Self::Member(Member { stamp, .. }) => (*stamp, *stamp),
            Self::Revoked(_) => Rank::default(),
        }
    }
}

impl Standing {
    /// Whether the cluster counts on the worker.
    pub fn is_expected(self) -> bool {
        matches!(self, Self::Active | Self::Draining)
    }
}

impl Catalog {
    /// A damaged file is set aside, since others have what it had.
    pub fn open(folder: &Path) -> Result<Self> {
        let (file, entries) = CatalogFile::open(folder)?;
        let (order, holds, unsure) = Default::default();
        let mut catalog = Self { file, entries: BTreeMap::new(), order, changes: 0, holds, unsure };
        catalog.take(entries);
        Ok(catalog)
    }

    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub fn is_unsure(&self) -> bool {
        !self.unsure.is_empty()
    }

    /// The entries that have come after so many changes.
    pub fn since(&self, changes: u64) -> impl Iterator<Item = &Entry> {
        self.order.range(changes + 1..).map(|(_, key)| &self.entries[key].1)
    }

    pub fn index(&self) -> Index {
        self.entries.iter().map(|(key, (_, entry))| (key.clone(), entry.rank())).collect()
    }

    /// What the catalog with `index` lacks.
    pub fn ahead_of(&self, index: &Index) -> Vec<Entry> {
        let ahead =
            self.entries.iter().filter(|(key, (_, entry))| index.get(*key) < Some(&entry.rank()));
        ahead.map(|(_, (_, entry))| entry.clone()).collect()
    }

    /// Those of `entries` that win.
    pub fn news(&self, mut entries: Vec<Entry>) -> Vec<Entry> {
        entries.retain(|entry| {
            self.entries.get(&entry.key()).is_none_or(|(_, own)| own.rank() < entry.rank())
        });
        entries
    }

    /// Makes `entries` durable, and undoes what a failed write may have left.
    pub fn store(&mut self, entries: &[Entry]) -> Result<()> {
        let own = |key: &String| (key.clone(), self.entries.get(key).map(|(_, entry)| entry));
        let new = entries.iter().map(|entry| (entry.key(), Some(entry)));
        let writes: BTreeMap<_, _> = self.unsure.iter().map(own).chain(new).collect();
        let result = if writes.is_empty() { Ok(()) } else { self.file.write(&writes) };
        self.unsure = writes.into_keys().filter(|_| result.is_err()).collect();
        result
    }

    /// Makes them count.
    pub fn take(&mut self, entries: Vec<Entry>) {
        for entry in entries {
            self.changes += 1;
            self.order.insert(self.changes, entry.key());
            entry.holds().iter().for_each(|&id| *self.holds.entry(id).or_default() += 1);
            let Some((came, old)) = self.entries.insert(entry.key(), (self.changes, entry)) else {
                continue;
            };
            self.order.remove(&came);
            for id in old.holds() {
                if let Some(others @ 1..) = self.holds.remove(id).map(|count| count - 1) {
                    self.holds.insert(*id, others);
                }
            }
        }
    }

    pub fn is_held(&self, id: Stamp) -> bool {
        self.holds.contains_key(&id)
    }

    fn under(&self, prefix: &'static str) -> impl Iterator<Item = &Entry> {
        let entries = self.entries.range(prefix.to_owned()..);
        entries.take_while(move |(key, _)| key.starts_with(prefix)).map(|(_, (_, entry))| entry)
    }

    pub fn set(&self, name: &str) -> Option<&Arc<Record>> {
        self.entries.get(&set_key(name))?.1.record()
    }

    /// What has the place of `record` now.
    pub fn successor(&self, record: &Record) -> Option<&Arc<Record>> {
        self.entries.get(&record_key(record))?.1.record()
    }

    pub fn set_with(&self, id: Stamp) -> Option<&Arc<Record>> {
        self.sets().find(|record| record.id() == id)
    }

    /// The note that has this name.
    pub fn note(&self, name: &str) -> Option<&Note> {
        match self.entries.get(&set_key(name))? {
            (_, Entry::Note(_, note)) => Some(note),
            _ => None,
        }
    }

    pub fn member(&self, worker: WorkerId) -> Option<&Member> {
        if let (_, Entry::Member(member)) = self.entries.get(&member_key(worker))? {
            Some(member)
        } else {
            None
        }
    }

    /// In the order of their names.
    pub fn named_sets(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.under("set/").filter_map(Entry::record)
    }

    pub fn kept_sets(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.under("kept/").filter_map(Entry::record)
    }

    pub fn sets(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.named_sets().chain(self.kept_sets())
    }

    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.under("worker/")
            .filter_map(|entry| if let Entry::Member(member) = entry { Some(member) } else { None })
    }

    pub fn revoked(&self) -> impl Iterator<Item = Fingerprint> {
        self.under("key/")
            .filter_map(|entry| if let Entry::Revoked(key) = entry { Some(*key) } else { None })
    }
}
