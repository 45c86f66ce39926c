//! A simulated disk: it records each step, can refuse any, and makes what a power cut may leave.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::{fs, io};

use fastrand::Rng;

use crate::content::Store;
use crate::content::folder::{Folder, Step};

const SECTOR: usize = 512;

#[derive(Clone, Copy)]
enum Target {
    Folder,
    File(usize),
}

enum Event {
    /// An entry of a folder is made, replaced or removed.
    Name(PathBuf, Option<Target>),
    Write(usize, usize, Vec<u8>),
    SyncFile(usize),
    SyncFolder(PathBuf),
}

#[derive(Default)]
struct State {
    events: Vec<Event>,
    files: HashMap<PathBuf, usize>,
    steps: usize,
    /// From this step on, all that needs space fails.
    full_from: Option<usize>,
    has_refused: bool,
}

#[derive(Default)]
pub struct Disk(Mutex<State>);

impl Disk {
    pub fn store(self: &Arc<Self>, path: &Path) -> Store {
        let mut folder = Folder::at(path).unwrap();
        folder.disk = Some(Arc::clone(self));
        super::small_blocks(Store::of(folder.create().unwrap()))
    }

    pub fn take<T>(&self, step: Step, perform: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let state = &mut *self.0.lock().unwrap();
        state.steps += 1;
        if state.full_from.is_some_and(|first| state.steps > first)
            && !matches!(step, Step::Remove(_))
        {
            state.has_refused = true;
            return Err(io::ErrorKind::StorageFull.into());
        }
        let done = perform()?;
        let (files, new) = (&mut state.files, state.events.len());
        let mut name = |path: &Path, file: Option<usize>| {
            files.remove(path);
            files.extend(file.map(|file| (path.to_owned(), file)));
            Event::Name(path.to_owned(), file.map(Target::File))
        };
        let event = match step {
            Step::MakeFolder(path) => Event::Name(path.to_owned(), Some(Target::Folder)),
            Step::Create(path) => name(path, Some(new)),
            Step::Remove(path) => name(path, None),
            Step::Write(path, offset, bytes) => {
                Event::Write(files[path], offset as usize, bytes.to_vec())
            }
            Step::Sync(path) => files
                .get(path)
                .map_or(Event::SyncFolder(path.to_owned()), |&file| Event::SyncFile(file)),
            Step::Link(from, to) | Step::Rename(from, to) => {
                let file = files[from];
                files.insert(to.to_owned(), file);
                if let Step::Rename(..) = step {
                    state.events.push(Event::Name(from.to_owned(), None));
                }
                Event::Name(to.to_owned(), Some(Target::File(file)))
            }
        };
        state.events.push(event);
        Ok(done)
    }

    pub fn events(&self) -> usize {
        self.0.lock().unwrap().events.len()
    }

    pub fn fill_after(&self, steps: usize) {
        let mut state = self.0.lock().unwrap();
        state.full_from = Some(state.steps + steps);
    }

    /// Has room again. Returns whether it has refused anything.
    pub fn empty(&self) -> bool {
        let mut state = self.0.lock().unwrap();
        state.full_from = None;
        std::mem::take(&mut state.has_refused)
    }

    /// Makes in `to` what may be left below `from` if the power goes after so many `events`.
    /// Of what has not been synced, each entry and each sector survives with this `chance`.
    pub fn cut_power(&self, events: usize, chance: f64, random: &mut Rng, from: &Path, to: &Path) {
        let state = self.0.lock().unwrap();
        let events = &state.events[..events];
        let (mut names, mut files) = (BTreeMap::new(), HashMap::<usize, Vec<u8>>::new());
        for (index, event) in events.iter().enumerate() {
            let is_synced = events[index..].iter().any(|later| match (event, later) {
                (Event::Name(path, _), Event::SyncFolder(folder)) => path.parent() == Some(folder),
                (Event::Write(file, ..), Event::SyncFile(synced)) => file == synced,
                _ => false,
            });
            let mut survives = || is_synced || random.f64() < chance;
            match event {
                Event::Name(path, target) if survives() => _ = names.insert(path, *target),
                Event::Write(file, offset, bytes) => {
                    for (start, sector) in
                        (*offset..).step_by(SECTOR).zip(bytes.chunks(SECTOR)).filter(|_| survives())
                    {
                        let file = files.entry(*file).or_default();
                        file.resize(file.len().max(start + sector.len()), 0xaa);
                        file[start..][..sector.len()].copy_from_slice(sector);
                    }
                }
                _ => {}
            }
        }
        for (path, target) in names {
            let path = to.join(path.strip_prefix(from).unwrap());
            match target.filter(|_| path.parent().unwrap().exists()) {
                Some(Target::Folder) => fs::create_dir(path).unwrap(),
                Some(Target::File(file)) => {
                    fs::write(path, files.get(&file).map_or(&[][..], Vec::as_slice)).unwrap()
                }
                None => {}
            }
        }
    }
}
