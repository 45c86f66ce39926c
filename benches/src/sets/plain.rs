//! The baselines that run in this process: files, and hashbrown. Each returns the digest of its result.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, Write};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use hashbrown::HashMap;
use pagewell_pager::processors;
use rustix::fs::{Advice, fadvise};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::input::*;
use super::{Keys, Sizes};

const READ_RECORDS: usize = 8192;

fn write_out(file: &File, flags: u32) -> io::Result<()> {
    // SAFETY: it takes no memory.
    match unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, flags) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// A file for each writer and partition, whose buffers take the budget. They are written out, and read cold.
///
/// The page cache comes on top, and nothing is made durable or deleted within the seconds that it returns.
pub fn shuffle(
    folders: &[PathBuf],
    partitions: usize,
    budget_bytes: u64,
    data_bytes: u64,
) -> io::Result<(f64, u64)> {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit })?;
    let (start, buffer_bytes) = (Instant::now(), budget_bytes as usize / partitions / processors());
    let files = in_parallel(data_bytes / SHUFFLED_BYTES as u64, |part| {
        let create = |index: usize| {
            tempfile::tempfile_in(&folders[index % folders.len()])
                .map(|file| BufWriter::with_capacity(buffer_bytes, file))
        };
        let (mut writers, mut record) =
            ((0..partitions).map(create).collect::<io::Result<Vec<_>>>()?, [0; SHUFFLED_BYTES]);
        for index in part {
            fill(index, &mut record);
            writers[below(index, partitions as u64) as usize].write_all(&record)?;
        }
        let files =
            writers.into_iter().map(BufWriter::into_inner).collect::<Result<Vec<_>, _>>()?;
        files.iter().try_for_each(|file| write_out(file, libc::SYNC_FILE_RANGE_WRITE))?;
        for file in &files {
            write_out(file, libc::SYNC_FILE_RANGE_WAIT_BEFORE)?;
            fadvise(file, 0, None, Advice::DontNeed)?;
        }
        io::Result::Ok(files)
    })?;
    let next = AtomicUsize::new(0);
    let digest = total(0, |_| {
        let (mut all, mut buffer) = (0, Vec::with_capacity(READ_RECORDS * SHUFFLED_BYTES));
        for partition in std::iter::repeat_with(|| next.fetch_add(1, Relaxed))
            .take_while(|&next| next < partitions)
        {
            for mut file in files.iter().map(|own| &own[partition]) {
                file.rewind()?;
                while file.take((READ_RECORDS * SHUFFLED_BYTES) as u64).read_to_end(&mut buffer)?
                    > 0
                {
                    all = buffer.chunks(SHUFFLED_BYTES).map(sum).fold(all, u64::wrapping_add);
                    buffer.clear();
                }
            }
        }
        io::Result::Ok(all)
    })?;
    Ok((start.elapsed().as_secs_f64(), digest))
}

/// The time leaves out freeing the table.
pub fn count(keys: Keys, Sizes { rows, groups }: Sizes) -> (f64, u64) {
    let start = Instant::now();
    if keys == Keys::Numbers {
        let mut counts = HashMap::<u64, u64>::new();
        (0..rows).for_each(|index| *counts.entry(key(index, groups)).or_default() += 1);
        let all = counts.iter().map(|(key, count)| digest(key % 256, *count)).sum();
        return (start.elapsed().as_secs_f64(), all);
    }
    let (mut counts, mut letters) = (HashMap::<Vec<u8>, u64>::new(), [0; 16]);
    (0..rows)
        .for_each(|index| *counts.entry_ref(word(index, groups, &mut letters)).or_default() += 1);
    let all = counts.iter().map(|(key, count)| digest(key[0].into(), *count)).sum();
    (start.elapsed().as_secs_f64(), all)
}
