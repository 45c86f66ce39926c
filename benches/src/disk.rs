//! What the disk does with no pager in the way.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::Instant;

use pagewell_pager::{Advice, Memory};
use pagewell_store::disk::{Action, Disk, Location, Request};
use pagewell_store::spill::create_file;
use pagewell_store::{CHUNK_BYTES, CHUNK_PAGES, PAGE_BYTES};

use crate::data::word;
use crate::worker::{RANDOM_ACCESSES, THREAD_ACCESSES, THREADS};

/// The reads of 2 MiB that a stream keeps in flight.
const STREAM_DEPTH: usize = 16;

/// Unnamed files in the spill folders, as large between them as the workload's data.
pub struct Baseline {
    files: Vec<File>,
    chunks: usize,
    buffers: &'static mut [u8],
    disk: Disk<usize>,
    random: fastrand::Rng,
}

impl Baseline {
    pub fn create(folders: &[PathBuf], bytes: u64) -> io::Result<Self> {
        let files = folders
            .iter()
            .map(|folder| create_file(folder).map(File::from).map_err(io::Error::other));
        let memory = Memory::map(STREAM_DEPTH * CHUNK_BYTES, CHUNK_BYTES)?;
        memory.advise(Advice::LinuxHugepage);
        let spawn = |_, work| std::thread::Builder::new().spawn(work).map(drop);
        let mut baseline = Self {
            files: files.collect::<Result<_, _>>()?,
            chunks: (bytes as usize).div_ceil(CHUNK_BYTES),
            // SAFETY: the mapping is new, and is never unmapped.
            buffers: unsafe { std::slice::from_raw_parts_mut(memory.pointer(), memory.bytes) },
            disk: Disk::open(&spawn, || ())?,
            random: fastrand::Rng::with_seed(2),
        };
        baseline.random.fill(baseline.buffers);
        baseline.fill()?;
        Ok(baseline)
    }

    fn locate(files: &[File], chunk: usize) -> (&File, u64) {
        (&files[chunk % files.len()], (chunk / files.len() * CHUNK_BYTES) as u64)
    }

    fn fill(&mut self) -> io::Result<()> {
        for chunk in 0..self.chunks {
            let buffer = &mut self.buffers[..CHUNK_BYTES];
            for (index, bytes) in buffer.as_chunks_mut().0.iter_mut().enumerate() {
                *bytes = word(chunk as u64, index).to_ne_bytes();
            }
            let (file, offset) = Self::locate(&self.files, chunk);
            file.write_all_at(buffer, offset)?;
        }
        self.files.iter().try_for_each(File::sync_data)
    }

    /// Reads it all, and returns the bytes per second.
    pub fn stream(&mut self) -> io::Result<f64> {
        self.stream_with(Action::Read)
    }

    /// Writes it all to new places of the disk, durably, and returns the bytes per second.
    pub fn stream_out(&mut self) -> io::Result<f64> {
        for file in &self.files {
            let length = file.metadata()?.len();
            file.set_len(0).and_then(|()| file.set_len(length)).and_then(|()| file.sync_all())?;
        }
        let start = Instant::now();
        self.stream_with(Action::Write)?;
        self.files.iter().try_for_each(File::sync_data)?;
        Ok((self.chunks * CHUNK_BYTES) as f64 / start.elapsed().as_secs_f64())
    }

    fn stream_with(&mut self, action: fn(usize) -> Action) -> io::Result<f64> {
        let parts: Vec<_> = (0..self.chunks).map(|chunk| (chunk, 0)).collect();
        Ok(self.transfer_all(action, &parts, CHUNK_BYTES, STREAM_DEPTH)? * CHUNK_BYTES as f64)
    }

    /// The random pages that it reads in a second, with one in flight for each thread of a worker.
    pub fn random_rate(&mut self) -> io::Result<f64> {
        let anywhere = |_| (self.random.usize(..self.chunks), self.random.usize(..CHUNK_PAGES));
        let parts: Vec<_> = (0..THREADS * THREAD_ACCESSES).map(anywhere).collect();
        self.transfer_all(Action::Read, &parts, PAGE_BYTES, THREADS)
    }

    /// Reads or writes `bytes` at each chunk and page of `parts`, `depth` at a time. Returns how many a second.
    fn transfer_all(
        &mut self,
        action: fn(usize) -> Action,
        parts: &[(usize, usize)],
        bytes: usize,
        depth: usize,
    ) -> io::Result<f64> {
        let start = Instant::now();
        let mut failure = Ok(());
        let mut wait = |disk: &mut Disk<usize>| -> io::Result<Option<usize>> {
            let finished = disk.wait()?;
            failure = failure.and(finished.map_or(Ok(()), |(_, result)| result));
            Ok(finished.map(|(buffer, _)| buffer))
        };
        for (index, &(chunk, page)) in parts.iter().enumerate() {
            let buffer = if index < depth {
                index
            } else {
                wait(&mut self.disk)?.expect("reads are in flight")
            };
            let (file, offset) = Self::locate(&self.files, chunk);
            let action = action(self.buffers[buffer * bytes..][..bytes].as_mut_ptr() as usize);
            let request = Request {
                action,
                location: Location {
                    file: file.as_raw_fd(),
                    offset: offset + (page * PAGE_BYTES) as u64,
                },
                bytes,
            };
            // SAFETY: each buffer has one request at a time, and is not looked at until all are done.
            unsafe { self.disk.submit(request, buffer, false) };
            self.disk.flush()?;
        }
        while wait(&mut self.disk)?.is_some() {}
        failure?;
        Ok(parts.len() as f64 / start.elapsed().as_secs_f64())
    }

    /// The seconds of one read of a random page, and if it `writes`, of one write as well.
    pub fn random_access(&mut self, writes: bool) -> io::Result<f64> {
        let start = Instant::now();
        let page = &mut self.buffers[..PAGE_BYTES];
        let mut anywhere = || {
            let (file, offset) = Self::locate(&self.files, self.random.usize(..self.chunks));
            (file, offset + (self.random.usize(..CHUNK_PAGES) * PAGE_BYTES) as u64)
        };
        for _ in 0..RANDOM_ACCESSES {
            let (file, offset) = anywhere();
            file.read_exact_at(page, offset)?;
            if writes {
                let (file, offset) = anywhere();
                file.write_all_at(page, offset)?;
            }
        }
        Ok(start.elapsed().as_secs_f64() / RANDOM_ACCESSES as f64)
    }
}
