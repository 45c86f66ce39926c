//! One file of the index: sorted entries, each on or soon after the page that its digest names.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use super::digest::{Digest, take};
use super::error::{Context, Error, ErrorKind, Result};
use super::folder::{Folder, ID_DIGITS, INDEX, is_hexadecimal};
use super::pack::{ENTRY_BYTES, Entry};

const PAGE_BYTES: usize = 1024;
const PAGE_ENTRIES: usize = 21;
/// What a page has on average, so that few overflow.
const BUCKET_ENTRIES: u64 = 16;
/// A run is read and written this many pages at a time.
const BATCH_PAGES: u64 = 64;

type Page = [u8; PAGE_BYTES];
/// An entry, and its place among the [`Run::slots`].
pub type Found = (usize, Entry);

pub struct Run {
    pub name: String,
    pub path: PathBuf,
    /// The most entries that it can have.
    pub entries: u64,
    file: File,
    buckets: u64,
    pages: u64,
}

fn home(digest: Digest, buckets: u64) -> u64 {
    ((u128::from(digest.prefix()) * u128::from(buckets)) >> 64) as u64
}

fn encode(number: u64, entries: &[Entry]) -> Page {
    let mut page = [0; PAGE_BYTES];
    for (bytes, entry) in page.as_chunks_mut().0.iter_mut().zip(entries) {
        *bytes = entry.encode();
    }
    page[PAGE_BYTES - 16..][..4].copy_from_slice(&(entries.len() as u32).to_le_bytes());
    page[PAGE_BYTES - 12..][..8].copy_from_slice(&number.to_le_bytes());
    let checksum = crc32fast::hash(&page[..PAGE_BYTES - 4]);
    page[PAGE_BYTES - 4..].copy_from_slice(&checksum.to_le_bytes());
    page
}

fn decode(number: u64, page: &Page) -> Option<Vec<Found>> {
    let (entries, mut trailer) = page.as_chunks::<ENTRY_BYTES>();
    let count = u32::from_le_bytes(take(&mut trailer)) as usize;
    let is_whole = u64::from_le_bytes(take(&mut trailer)) == number
        && u32::from_le_bytes(take(&mut trailer)) == crc32fast::hash(&page[..PAGE_BYTES - 4]);
    let slots = number as usize * PAGE_ENTRIES..;
    let entries = entries.get(..count).filter(|_| is_whole)?;
    slots.zip(entries).map(|(slot, bytes)| Some((slot, Entry::decode(bytes)?))).collect()
}

impl Run {
    /// Returns nothing for a name that no run has.
    pub fn open(folder: &Folder, name: &str) -> Result<Option<Self>> {
        let Some((_, numbers)) =
            name.split_once('-').filter(|(id, _)| is_hexadecimal(id, ID_DIGITS))
        else {
            return Ok(None);
        };
        let mut numbers = numbers.split('-').map(str::parse::<u64>);
        let (Some(Ok(buckets)), Some(Ok(entries)), None) =
            (numbers.next(), numbers.next(), numbers.next())
        else {
            return Ok(None);
        };
        let path = folder.path(INDEX, name);
        let file = File::open(&path).doing("read", &path)?;
        let pages = file.metadata().doing("read", &path)?.len() / PAGE_BYTES as u64;
        let entries = entries.min(pages * PAGE_ENTRIES as u64);
        Ok(Some(Self { name: name.to_owned(), path, entries, file, buckets, pages }))
    }

    /// Makes a durable run of at most `most_entries`, which are sorted.
    pub fn write(
        folder: &Folder,
        most_entries: u64,
        entries: impl Iterator<Item = Result<Entry>>,
    ) -> Result<()> {
        let (draft, buckets) = (folder.draft()?, most_entries.div_ceil(BUCKET_ENTRIES).max(1));
        let (mut entries, mut count) = (entries.peekable(), 0);
        let (mut batch, mut page) = (Vec::new(), Vec::new());
        for number in 0.. {
            let is_due = |entry: &Result<Entry>| {
                !entry.as_ref().is_ok_and(|entry| home(entry.digest, buckets) > number)
            };
            page.clear();
            while page.len() < PAGE_ENTRIES
                && let Some(entry) = entries.next_if(is_due)
            {
                page.push(entry?);
            }
            count += page.len();
            batch.push(encode(number, &page));
            let is_last = number + 1 >= buckets && page.len() < PAGE_ENTRIES;
            if is_last || batch.len() as u64 == BATCH_PAGES {
                draft.write(
                    (number + 1 - batch.len() as u64) * PAGE_BYTES as u64,
                    batch.as_flattened(),
                )?;
                batch.clear();
            }
            if is_last {
                break;
            }
        }
        let id = draft.id;
        draft.publish(INDEX, format_args!("{id:016x}-{buckets}-{count}"))
    }

    pub fn slots(&self) -> usize {
        self.pages as usize * PAGE_ENTRIES
    }

    fn damage(&self) -> Error {
        let message =
            format!("the index file {:?} is damaged: `pagewell store gc` makes it anew", self.path);
        Error::new(ErrorKind::Damaged, message)
    }

    fn read(&self, first: u64, pages: &mut [Page]) -> Option<()> {
        (first < self.pages).then_some(())?;
        self.file.read_exact_at(pages.as_flattened_mut(), first * PAGE_BYTES as u64).ok()
    }

    /// Shows each of its entries for `digest`. A damaged page has none.
    pub fn find(&self, digest: Digest, mut show: impl FnMut(Found)) {
        let mut page = [[0; PAGE_BYTES]];
        for number in home(digest, self.buckets).. {
            let Some(entries) =
                self.read(number, &mut page).and_then(|()| decode(number, &page[0]))
            else {
                return;
            };
            entries.iter().copied().filter(|(_, entry)| entry.digest == digest).for_each(&mut show);
            if entries.get(PAGE_ENTRIES - 1).is_none_or(|(_, last)| last.digest > digest) {
                return;
            }
        }
    }

    /// All its entries in order, and an error for each damaged page.
    pub fn scan(&self) -> impl Iterator<Item = Result<Found>> {
        let batches = (0..self.pages).step_by(BATCH_PAGES as usize).flat_map(move |first| {
            let mut pages = vec![[0; PAGE_BYTES]; BATCH_PAGES.min(self.pages - first) as usize];
            if self.read(first, &mut pages).is_none() {
                (first..)
                    .zip(pages.chunks_mut(1))
                    .for_each(|(number, page)| _ = self.read(number, page));
            }
            (first..).zip(pages)
        });
        let pages = batches.flat_map(move |(number, page)| {
            let entries = decode(number, &page);
            let is_cut =
                |entries: &Vec<Found>| number + 1 == self.pages && entries.len() == PAGE_ENTRIES;
            let damage = entries.as_ref().is_none_or(is_cut).then(|| Err(self.damage()));
            entries.into_iter().flatten().map(Ok).chain(damage)
        });
        pages.chain((self.pages < self.buckets).then(|| Err(self.damage())))
    }
}
