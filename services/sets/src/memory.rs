//! The mappings that frames lie in.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use pagewell_pager::{Advice, CHUNK_BYTES, Memory};
use rustix::fs::{self, FallocateFlags, MemfdFlags, SealFlags};
use rustix::mm::{self, MapFlags, ProtFlags};
use rustix::process::{Resource, getrlimit};

/// From Linux 6.1, makes a huge page even of shared memory.
const MADV_COLLAPSE: i32 = 25;

/// Addresses that take memory where they are used. A forked child does not have them.
pub struct Arena {
    /// It starts at a huge page.
    memory: Memory,
    /// All that was mapped for that.
    padded: Memory,
    file: Option<OwnedFd>,
}

/// The longest file that the kernel allows without a signal.
pub fn most_file_bytes() -> u64 {
    getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX)
}

impl Arena {
    pub fn private(bytes: usize) -> io::Result<Self> {
        Self::map(bytes, None)
    }

    /// One that other processes can map too.
    pub fn shared(bytes: usize) -> io::Result<Self> {
        if bytes as u64 > most_file_bytes() {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let file =
            fs::memfd_create("pagewell-pool", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
        fs::ftruncate(&file, bytes as u64)?;
        fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        Self::map(bytes, Some(file))
    }

    /// The shared arena of another process.
    pub fn attach(file: OwnedFd) -> io::Result<Self> {
        Self::map(fs::fstat(&file)?.st_size as usize, Some(file))
    }

    fn map(bytes: usize, file: Option<OwnedFd>) -> io::Result<Self> {
        let length = bytes.checked_add(CHUNK_BYTES).ok_or(io::ErrorKind::OutOfMemory)?;
        let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
        // SAFETY: the kernel chooses addresses that nothing uses.
        let start =
            unsafe { mm::mmap_anonymous(std::ptr::null_mut(), length, ProtFlags::empty(), flags) }?;
        let padded = Memory { address: start as usize, bytes: length };
        let memory = Memory { address: padded.address.next_multiple_of(CHUNK_BYTES), bytes };
        let arena = Self { memory, padded, file };
        match &arena.file {
            None => memory.allow_access()?,
            Some(file) => {
                let (access, flags) =
                    (ProtFlags::READ | ProtFlags::WRITE, MapFlags::SHARED | MapFlags::FIXED);
                // SAFETY: the addresses are ours, and unused.
                unsafe { mm::mmap(memory.pointer().cast(), bytes, access, flags, file, 0) }?;
            }
        }
        if arena.file.is_none() {
            // Otherwise the kernel would fill the gaps between small frames.
            memory.advise(Advice::LinuxNoHugepage);
        }
        memory.advise(Advice::LinuxDontFork);
        memory.advise(Advice::LinuxDontDump);
        Ok(arena)
    }

    pub fn file(&self) -> Option<BorrowedFd<'_>> {
        self.file.as_ref().map(AsFd::as_fd)
    }

    /// That part of it, if it has one.
    pub fn part(&self, offset: usize, bytes: usize) -> Option<Memory> {
        (offset.checked_add(bytes)? <= self.memory.bytes).then(|| self.memory.part(offset, bytes))
    }

    /// Fills whole chunks that have no memory yet with huge pages, if the kernel has any.
    pub fn warm(&self, part: Memory) {
        if self.file.is_none() {
            part.advise(Advice::LinuxHugepage);
            part.advise(Advice::LinuxPopulateWrite);
            part.advise(Advice::LinuxNoHugepage);
            return;
        }
        for offset in (0..part.bytes).step_by(CHUNK_BYTES) {
            // The kernel collapses no chunk that is empty.
            part.part(offset, 1).advise(Advice::LinuxPopulateWrite);
        }
        // SAFETY: this changes no byte.
        unsafe { libc::madvise(part.pointer().cast(), part.bytes, MADV_COLLAPSE) };
    }

    /// Gives the memory of `part` back to the kernel.
    ///
    /// # Safety
    ///
    /// No process uses it.
    pub unsafe fn release(&self, part: Memory) {
        let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let offset = (part.address - self.memory.address) as u64;
        // If the kernel refuses, the memory is reused as it is.
        let _ = match &self.file {
            // SAFETY: the caller gives the contents up.
            None => unsafe { part.discard() },
            Some(file) => fs::fallocate(file, hole, offset, part.bytes as u64),
        };
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        // SAFETY: whatever refers to a frame keeps its arena alive.
        let _ = unsafe { mm::munmap(self.padded.pointer().cast(), self.padded.bytes) };
    }
}

/// Memory of the kind that shared frames are, with all its pages mapped, for the benchmarks to compare with.
#[cfg(feature = "files")]
pub struct SharedMemory(Arena, usize);

#[cfg(feature = "files")]
impl SharedMemory {
    /// It holds zeros.
    pub fn new(bytes: usize) -> io::Result<Self> {
        let arena = Arena::shared(bytes.next_multiple_of(CHUNK_BYTES))?;
        arena.warm(arena.memory);
        let mut memory = Self(arena, bytes);
        memory.bytes().fill(0);
        Ok(memory)
    }

    /// All of it.
    pub fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: it is mapped for as long as this lives, and no other process has its file.
        unsafe { std::slice::from_raw_parts_mut(self.0.memory.pointer(), self.1) }
    }
}

/// Copies past the cache, which spares reading what is overwritten. It pays for much that is not read soon.
pub fn stream(into: &mut [u8], from: &[u8]) {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::x86_64::{__m128i, _mm_loadu_si128, _mm_sfence, _mm_stream_si128};
        assert_eq!(into.len(), from.len());
        // SAFETY: any bytes are such a vector.
        let (front, vectors, back) = unsafe { into.align_to_mut::<__m128i>() };
        front.copy_from_slice(&from[..front.len()]);
        back.copy_from_slice(&from[from.len() - back.len()..]);
        let sources = from[front.len()..].as_chunks::<16>().0;
        // SAFETY: each store is aligned, each load has 16 bytes, and the fence comes before any other access.
        unsafe {
            for (vector, source) in vectors.iter_mut().zip(sources) {
                _mm_stream_si128(vector, _mm_loadu_si128(source.as_ptr().cast()));
            }
            _mm_sfence();
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    into.copy_from_slice(from);
}

/// Starts to load the line of the cache that holds `bytes[index]`.
#[inline(always)]
pub fn prefetch(bytes: &[u8], index: usize) {
    let _address = bytes.as_ptr().wrapping_add(index);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing, and never faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address.cast())
    };
}
