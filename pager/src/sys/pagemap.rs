//! What the page tables say about this process's memory.

use std::os::fd::{AsFd, OwnedFd};

use linux_raw_sys::general::{PAGE_IS_HUGE, PAGE_IS_WRITTEN, page_region, pm_scan_arg};
use pagewell_store::{CHUNK_PAGES, PAGE_BYTES, PageMask};
use rustix::fs::{self, Mode, OFlags};

use super::memory::{Memory, system_page_bytes};
use super::{ioctl, read_write_request};

const PAGEMAP_SCAN: u32 = read_write_request::<pm_scan_arg>(b'f', 16);

/// Files of `/proc`. Without them the pager works, and knows less.
pub struct Pagemap {
    pagemap: Option<OwnedFd>,
    statm: Option<OwnedFd>,
}

/// What is known of at most a chunk.
#[derive(Clone, Copy)]
pub struct Scan {
    /// The pages, counted from the first scanned, that are not write-protected.
    pub written: PageMask,
    /// Whether one entry maps it all.
    pub huge: bool,
}

/// The resident memory of the process.
#[derive(Clone, Copy, Default)]
pub struct Resident {
    pub anonymous_bytes: usize,
    pub file_bytes: usize,
}

impl Pagemap {
    pub fn open() -> Self {
        let open = |path| fs::open(path, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty()).ok();
        Self {
            pagemap: open(c"/proc/thread-self/pagemap"),
            statm: open(c"/proc/thread-self/statm"),
        }
    }

    /// Scans at most a chunk. The answer may miss written pages, and never adds one.
    pub fn scan(&self, memory: Memory) -> Option<Scan> {
        let mut found = [page_region { start: 0, end: 0, categories: 0 }; CHUNK_PAGES];
        let wanted = u64::from(PAGE_IS_WRITTEN | PAGE_IS_HUGE);
        let mut request = pm_scan_arg {
            size: size_of::<pm_scan_arg>() as u64,
            flags: 0,
            start: memory.address as u64,
            end: (memory.address + memory.bytes) as u64,
            walk_end: 0,
            vec: found.as_mut_ptr() as u64,
            vec_len: found.len().min(memory.bytes / PAGE_BYTES) as u64,
            max_pages: 0,
            category_inverted: 0,
            category_mask: 0,
            category_anyof_mask: wanted,
            return_mask: wanted,
        };
        // SAFETY: the request takes this type, and writes only to `found`.
        let count =
            unsafe { ioctl(self.pagemap.as_ref()?.as_fd(), PAGEMAP_SCAN, &mut request) }.ok()?;
        let mut scan = Scan { written: PageMask::NONE, huge: false };
        for region in &found[..count] {
            let (start, end) =
                (region.start as usize - memory.address, region.end as usize - memory.address);
            scan.huge |= region.categories & u64::from(PAGE_IS_HUGE) != 0;
            if region.categories & u64::from(PAGE_IS_WRITTEN) != 0 {
                scan.written |= PageMask::range(start / PAGE_BYTES..end.div_ceil(PAGE_BYTES));
            }
        }
        Some(scan)
    }

    pub fn resident(&self) -> Option<Resident> {
        let mut text = [0; 128];
        let length = rustix::io::pread(self.statm.as_ref()?, &mut text, 0).ok()?;
        let mut fields = str::from_utf8(&text[..length]).ok()?.split(' ').skip(1);
        let mut next = || Some(fields.next()?.parse::<usize>().ok()? * system_page_bytes());
        let (all, file_bytes) = (next()?, next()?);
        Some(Resident { anonymous_bytes: all.saturating_sub(file_bytes), file_bytes })
    }
}
