//! The kernel's mappings in the region, with what the program has set for them.

use std::os::fd::OwnedFd;

use rustix::fs::{self, Mode, OFlags};
use rustix::mm::{MlockFlags, ProtFlags, mlock_with};

use super::memory::Memory;

const READ_WRITE: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);
const READ_BYTES: usize = 16 << 10;

/// A range that is the same throughout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Area {
    pub memory: Memory,
    pub access: ProtFlags,
    pub is_locked: bool,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Layout {
    /// In order. Only those that are more than readable and writable memory.
    unusual: Vec<Area>,
    /// The process has a ring through which the kernel writes to its memory while it stands still.
    pub has_background_io: bool,
}

/// The lists of `/proc`.
pub struct Maps {
    brief: OwnedFd,
    /// This one walks the page tables.
    detailed: Option<OwnedFd>,
}

impl Maps {
    pub fn open() -> Option<Self> {
        let open = |path| fs::open(path, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty()).ok();
        Some(Self {
            brief: open(c"/proc/thread-self/maps")?,
            detailed: open(c"/proc/thread-self/smaps"),
        })
    }

    /// Reads the layout of `region`, and which parts are locked if the process `has_locks`.
    pub fn read(&self, region: Memory, has_locks: bool) -> Option<Layout> {
        let file = self.detailed.as_ref().filter(|_| has_locks).unwrap_or(&self.brief);
        let mut text = Vec::new();
        loop {
            let length = text.len();
            text.resize(length + READ_BYTES, 0);
            let count = rustix::io::pread(file, &mut text[length..], length as u64).ok()?;
            text.truncate(length + count);
            if count == 0 {
                return (length > 0).then(|| Layout::parse(&text, region));
            }
        }
    }
}

fn parse_area(line: &[u8]) -> Option<Area> {
    let mut words = line.split(|&byte| byte == b' ');
    let (start, end) = str::from_utf8(words.next()?).ok()?.split_once('-')?;
    let (address, end) =
        (usize::from_str_radix(start, 16).ok()?, usize::from_str_radix(end, 16).ok()?);
    let allowed = words.next()?.iter().zip([ProtFlags::READ, ProtFlags::WRITE, ProtFlags::EXEC]);
    let access = allowed.filter(|(letter, _)| **letter != b'-').map(|(_, flag)| flag).collect();
    Some(Area {
        memory: Memory { address, bytes: end.checked_sub(address)? },
        access,
        is_locked: false,
    })
}

impl Area {
    /// Locks its new mapping if the old one was. Pages are locked as they are touched.
    pub fn lock_again(self) {
        if self.is_locked {
            // SAFETY: it changes no contents.
            let _ = unsafe {
                mlock_with(self.memory.pointer().cast(), self.memory.bytes, MlockFlags::ONFAULT)
            };
        }
    }

    fn plain(memory: Memory) -> Self {
        Self { memory, access: READ_WRITE, is_locked: false }
    }
}

impl Layout {
    fn parse(text: &[u8], mut left: Memory) -> Self {
        let (mut layout, mut is_ours) = (Self::default(), false);
        for line in text.split(|&byte| byte == b'\n') {
            if let Some(area) = parse_area(line) {
                layout.has_background_io |=
                    line.ends_with(b"[io_uring]") || line.ends_with(b"/[aio] (deleted)");
                is_ours = area.memory.overlap(left).is_some_and(|memory| {
                    layout.unusual.push(Area { memory, ..area });
                    left = left.after(memory.end() - left.address);
                    true
                });
            } else if let Some(flags) = line.strip_prefix(b"VmFlags:").filter(|_| is_ours) {
                let area = layout.unusual.last_mut().expect("it has just been added");
                area.is_locked = flags.split(|&byte| byte == b' ').any(|flag| flag == b"lo");
            }
        }
        layout.unusual.retain(|area| *area != Area::plain(area.memory));
        layout
    }

    /// Cuts `memory` into areas. It does not allocate.
    pub fn areas(&self, mut memory: Memory) -> impl Iterator<Item = Area> {
        std::iter::from_fn(move || {
            let index = self.unusual.partition_point(|area| area.memory.end() <= memory.address);
            let next = self
                .unusual
                .get(index)
                .and_then(|area| Some(Area { memory: area.memory.overlap(memory)?, ..*area }));
            let area = match next {
                Some(next) if next.memory.address == memory.address => next,
                Some(next) => Area::plain(memory.part(0, next.memory.address - memory.address)),
                None => Area::plain(Some(memory).filter(|memory| memory.bytes > 0)?),
            };
            memory = memory.after(area.memory.bytes);
            Some(area)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_list_is_cut_to_the_region_and_gaps_are_plain() {
        let text = b"0-20 ---p 0 00:00 0\n20-30 rw-s 0 fe:00 7 /odd \xff name\nVmFlags: rd wr\n\
            30-40 rw-p 0 00:00 0\nSize: 4 kB\nVmFlags: rd wr lo \n38-50 r-xp 0 00:00 0\n\
            90-a0 rw-s 0 00:0e 9 anon_inode:[io_uring]\nVmFlags: lo\n";
        let region = Memory { address: 0x10, bytes: 0x50 };
        let layout = Layout::parse(text, region);
        let found: Vec<_> = layout
            .areas(region.after(8))
            .map(|area| (area.memory.address, area.access.bits(), area.is_locked))
            .collect();
        assert_eq!(
            found,
            [
                (0x18, 0, false),
                (0x20, 3, false),
                (0x30, 3, true),
                (0x40, 5, false),
                (0x50, 3, false)
            ]
        );
        assert!(layout.has_background_io);
    }
}
