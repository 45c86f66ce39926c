//! Names: who may change one, and what stays while it is read.

use std::path::PathBuf;
use std::time::SystemTime;

use super::Store;
use super::digest::Digest;
use super::error::{Error, ErrorKind, Result};
use super::folder::{DIGEST_DIGITS, NAMES, RETIRED};
use super::lock::{Key, Lock};
use super::recipe::Recipe;
use super::record::{self, Kind, MOST_NAME_BYTES, Record};

/// The right to change what a name stands for, which one holder has at a time.
pub struct Claim {
    pub(super) name: String,
    lock: Lock,
}

/// A recipe whose blocks stay for as long as this lives, whatever becomes of its name.
pub struct Pin {
    /// The recipe.
    pub recipe: Recipe,
    /// What its name stood for.
    pub kind: Kind,
    _lock: Lock,
}

impl Claim {
    /// The name.
    pub fn name(&self) -> &str {
        &self.name
    }
}

/// Fails if nothing can have this name.
pub fn check_name(name: &str) -> Result<()> {
    (1..=MOST_NAME_BYTES).contains(&name.len()).then_some(()).ok_or_else(|| {
        Error::new(
            ErrorKind::Invalid,
            format!("a name has 1 to {MOST_NAME_BYTES} bytes, not {}", name.len()),
        )
    })
}

fn digest_of(name: &str) -> Result<Digest> {
    check_name(name).map(|()| Digest::of(name.as_bytes()))
}

impl Store {
    fn path_of(&self, name: &str) -> Result<PathBuf> {
        Ok(self.folder.path(NAMES, digest_of(name)?))
    }

    fn find(&self, name: &str) -> Result<Option<Record>> {
        let path = self.path_of(name)?;
        match Record::read(&path)? {
            Some(record) if record.name != name => Err(record::damage(&path)),
            record => Ok(record),
        }
    }

    fn missing(&self, name: &str) -> Error {
        let message =
            format!("nothing in {:?} is named {name:?}: see `pagewell store list`", self.path());
        Error::new(ErrorKind::Missing, message)
    }

    /// All records, and the errors of those that cannot be read.
    pub(super) fn records(&self) -> Result<(Vec<Record>, Vec<Error>)> {
        let (mut records, mut errors) = (Vec::new(), Vec::new());
        for path in self.folder.files(NAMES, DIGEST_DIGITS)? {
            match Record::read(&path) {
                Ok(Some(record)) if self.path_of(&record.name).ok().as_ref() != Some(&path) => {
                    errors.push(record::damage(&path))
                }
                Ok(record) => records.extend(record),
                Err(error) if error.kind() == ErrorKind::Damaged => errors.push(error),
                Err(error) => return Err(error),
            }
        }
        records.sort_by(|one, other| (one.seconds, &one.name).cmp(&(other.seconds, &other.name)));
        Ok((records, errors))
    }

    /// The names whose records can be read. It is much quicker than a listing.
    pub fn names(&self) -> Result<Vec<String>> {
        Ok(self.records()?.0.into_iter().map(|record| record.name).collect())
    }

    /// Pins what `name` stands for now.
    pub fn pin(&self, name: &str) -> Result<Pin> {
        let mut pin: Option<Pin> = None;
        loop {
            let Record { recipe, kind, .. } = self.find(name)?.ok_or_else(|| self.missing(name))?;
            match pin {
                Some(pin) if (pin.recipe, pin.kind) == (recipe, kind) => return Ok(pin),
                _ => pin = Some(self.pin_recipe(recipe, kind)?),
            }
        }
    }

    /// It holds only once a record has the recipe.
    pub(super) fn pin_recipe(&self, recipe: Recipe, kind: Kind) -> Result<Pin> {
        Ok(Pin { recipe, kind, _lock: Lock::shared(&self.folder, Key::Root(recipe.root))? })
    }

    /// Claims `name`, whether or not it stands for anything.
    pub fn claim(&self, name: &str) -> Result<Claim> {
        let lock =
            Lock::try_alone(&self.folder, Key::Name(digest_of(name)?))?.ok_or_else(|| {
                let message =
                    format!("{name:?} has a writer already: wait until that has closed it");
                Error::new(ErrorKind::Busy, message)
            })?;
        Ok(Claim { name: name.to_owned(), lock })
    }

    /// Claims a name that stands for nothing yet.
    pub fn claim_new(&self, name: &str) -> Result<Claim> {
        let check = || match self.path_of(name)?.exists() {
            true => {
                let message =
                    format!("the name {name:?} is taken: choose another, or remove that first");
                Err(Error::new(ErrorKind::Exists, message))
            }
            false => Ok(()),
        };
        let claim = self.claim(name);
        check().and(claim)
    }

    /// Does `change` to the record of a name, and keeps the old one for its readers.
    ///
    /// The caller holds [`Key::Blocks`].
    fn retiring(&self, claim: &Claim, change: impl FnOnce() -> Result<()>) -> Result<()> {
        if !claim.lock.is_own() {
            let message = format!(
                "{:?} can be written only by the process that opened it, not by a fork of that",
                claim.name
            );
            return Err(Error::new(ErrorKind::ReadOnly, message));
        }
        let root = match self.find(&claim.name) {
            Ok(Some(old)) => old.recipe.root,
            Err(error) if error.kind() != ErrorKind::Damaged => return Err(error),
            _ => return change(),
        };
        // It stays until `gc`, since another name may have the same root and be on its way out too.
        let retired = self.folder.path(RETIRED, format_args!("{root}"));
        self.folder.link(&self.path_of(&claim.name)?, &retired)?;
        change()
    }

    /// Makes a name stand for `recipe`, whose blocks are durable. The caller holds [`Key::Blocks`].
    pub(super) fn name(&self, claim: &Claim, kind: Kind, recipe: Recipe) -> Result<()> {
        let seconds = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs());
        let record = Record { name: claim.name.clone(), kind, recipe, seconds, is_whole: true };
        self.retiring(claim, || self.write_record(&record))
    }

    pub(super) fn write_record(&self, record: &Record) -> Result<()> {
        let draft = self.folder.draft()?;
        draft.write(0, &record.encode())?;
        draft.publish(NAMES, digest_of(&record.name)?)
    }

    /// Takes a name away. [`Store::gc`] frees what only it has held.
    pub fn remove(&self, name: &str) -> Result<()> {
        let (claim, path) = (self.claim(name)?, self.path_of(name)?);
        let _blocks = Lock::against_gc(&self.folder)?;
        if !path.exists() {
            return Err(self.missing(name));
        }
        self.folder.prepare()?;
        self.retiring(&claim, || self.folder.remove(&path))?;
        self.folder.sync(NAMES)
    }

    /// The recipes that have lost their names and are still being read. It forgets the others.
    ///
    /// The caller holds [`Key::Blocks`] alone.
    pub(super) fn sweep_retired(&self) -> Result<Vec<Recipe>> {
        let mut recipes = Vec::new();
        for path in self.folder.files(RETIRED, DIGEST_DIGITS)? {
            match Record::read(&path)? {
                Some(Record { recipe, .. })
                    if Lock::is_held(&self.folder, Key::Root(recipe.root))? =>
                {
                    recipes.push(recipe)
                }
                _ => self.folder.remove(&path)?,
            }
        }
        Ok(recipes)
    }
}
