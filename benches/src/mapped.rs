//! What the kernel does with a mapping of a file.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Instant;

use pagewell_pager::{Advice, Memory};
use pagewell_store::CHUNK_BYTES;
use pagewell_store::spill::create_file;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use crate::data::{Data, Wrong, word};
use crate::worker::RANDOM_ACCESSES;

/// An unnamed file with the contents of a worker's array.
pub struct Mappable {
    file: File,
    bytes: usize,
}

struct Mapping(Memory);

impl Mapping {
    fn data(&self) -> Data<&[u64]> {
        // SAFETY: it is mapped for as long as it is borrowed, and nothing writes to its file.
        Data::over(
            unsafe {
                std::slice::from_raw_parts(self.0.pointer().cast(), self.0.bytes / size_of::<u64>())
            },
            0,
        )
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: nothing borrows it any more.
        let _ = unsafe { munmap(self.0.pointer().cast(), self.0.bytes) };
    }
}

impl Mappable {
    pub fn create(folder: &Path, bytes: u64) -> io::Result<Self> {
        let (file, bytes) = (
            File::from(create_file(folder).map_err(io::Error::other)?),
            (bytes as usize).next_multiple_of(CHUNK_BYTES),
        );
        let buffer = Mapping(Memory::map(CHUNK_BYTES, CHUNK_BYTES)?);
        // SAFETY: the mapping is new, and outlives this.
        let buffer = unsafe { std::slice::from_raw_parts_mut(buffer.0.pointer(), CHUNK_BYTES) };
        for offset in (0..bytes).step_by(CHUNK_BYTES) {
            for (index, bytes) in (offset / size_of::<u64>()..).zip(buffer.as_chunks_mut().0) {
                *bytes = word(0, index).to_ne_bytes();
            }
            file.write_all_at(buffer, offset as u64)?;
        }
        file.sync_data().map(|()| Self { file, bytes })
    }

    fn map(&self, advice: &[Advice]) -> io::Result<Mapping> {
        // SAFETY: the kernel chooses addresses that nothing uses.
        let address = unsafe {
            mmap(std::ptr::null_mut(), self.bytes, ProtFlags::READ, MapFlags::SHARED, &self.file, 0)
        }?;
        let memory = Memory { address: address as usize, bytes: self.bytes };
        advice.iter().for_each(|&advice| _ = memory.advise(advice));
        Ok(Mapping(memory))
    }

    /// After one round to warm up, the seconds of each scan and of the random reads after it.
    /// Each of the two goes through a mapping with its own `advice`.
    pub fn measure(&self, advice: [&[Advice]; 2], rounds: usize) -> io::Result<Vec<[f64; 2]>> {
        rustix::fs::fadvise(&self.file, 0, None, rustix::fs::Advice::DontNeed)?;
        let (scanned, probed, mut random) =
            (self.map(advice[0])?, self.map(advice[1])?, fastrand::Rng::with_seed(1));
        let (scanned, probed) = (scanned.data(), probed.data());
        let round = |_| -> Result<[f64; 2], Wrong> {
            let start = Instant::now();
            scanned.lines().try_for_each(|line| scanned.check_line(line))?;
            let middle = Instant::now();
            (0..RANDOM_ACCESSES).try_for_each(|_| probed.check_random(&mut random))?;
            Ok([middle - start, middle.elapsed()].map(|time| time.as_secs_f64()))
        };
        Ok((0..=rounds).map(round).collect::<Result<Vec<_>, _>>()?.split_off(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reads_and_checks_its_whole_file() {
        let mappable = Mappable::create("/var/tmp".as_ref(), 5 << 20).unwrap();
        assert_eq!(
            mappable.measure([&[Advice::Sequential], &[Advice::Random]], 2).unwrap().len(),
            2
        );
        mappable.file.set_len((6 << 20) - 8).and_then(|()| mappable.file.set_len(6 << 20)).unwrap();
        assert!(mappable.measure([&[], &[]], 1).is_err());
    }
}
