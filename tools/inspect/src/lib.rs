//! Whether a program will load the preload library. One that does not would run without its budget.
//!
//! Nothing here allocates, so it can run between `vfork` and `exec`. This crate is internal to
//! Pagewell and changes without notice.

mod path;

use std::os::fd::OwnedFd;

use object::NativeEndian;
use object::elf::{self, FileHeader64, PT_INTERP};
use object::read::elf::{FileHeader, ProgramHeader};
pub use path::StackPath;
use rustix::fs::{self, Access, FileType, Mode, OFlags, StatVfsMountFlags};
use rustix::process::{getgid, getuid};

/// The kernel follows this many interpreters of scripts, and reads this much of each.
const MOST_INTERPRETERS: usize = 5;
const FIRST_LINE_BYTES: usize = 256;
/// Linkers put a program's headers and notes into this much of its start.
const HEAD_BYTES: usize = 4096;
/// Where `execvp` looks without a `PATH`.
const DEFAULT_PATH: &[u8] = b"/bin:/usr/bin";
const MACHINE: Option<elf::Machine> = match () {
    () if cfg!(target_arch = "x86_64") => Some(elf::EM_X86_64),
    () if cfg!(target_arch = "aarch64") => Some(elf::EM_AARCH64),
    () => None,
};

/// Why a program cannot be paged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    /// The library does not fit it.
    #[error("it is built for another kind of processor: use a build for this one")]
    Foreign,
    /// The dynamic loader ignores `LD_PRELOAD` for it.
    #[error("it gains privileges when it starts: run pagewell as its owner")]
    Privileged,
    /// It has no dynamic loader.
    #[error("it is statically linked: use a dynamically linked build")]
    Static,
    /// It has another C library.
    #[error("it uses musl: use a build for the GNU C library")]
    Musl,
    /// It loads the library, and maps its own heap with raw system calls.
    #[error("it is a Go program, whose own heap is not paged")]
    Go,
}

/// A file that would be executed, and its start.
struct Executable {
    file: OwnedFd,
    head: [u8; HEAD_BYTES],
    length: usize,
}

fn can_run(path: &StackPath) -> bool {
    let path = path.as_c_str();
    fs::stat(path).is_ok_and(|status| FileType::from_raw_mode(status.st_mode).is_file())
        && fs::access(path, Access::EXEC_OK).is_ok()
}

/// The file that `execvp` takes for `command`, if `folders` is the value of `PATH`.
pub fn find(command: &[u8], folders: Option<&[u8]>) -> Option<StackPath> {
    let folders = if command.contains(&b'/') { b"" } else { folders.unwrap_or(DEFAULT_PATH) };
    folders
        .split(|&byte| byte == b':')
        .filter_map(|folder| StackPath::join(folder, command))
        .find(can_run)
}

/// The interpreter that a script names.
pub fn interpreter_of(script: &StackPath) -> Option<StackPath> {
    Executable::open(script)?.interpreter()
}

/// The program that runs when `path` is executed, if it cannot be paged.
///
/// What cannot be examined passes: running it gives the better error.
pub fn examine(mut path: StackPath) -> Option<(StackPath, Obstacle)> {
    for _ in 0..=MOST_INTERPRETERS {
        let executable = Executable::open(&path)?;
        match executable.interpreter() {
            Some(interpreter) => path = interpreter,
            None => return executable.obstacle(&path).map(|obstacle| (path, obstacle)),
        }
    }
    None
}

impl Executable {
    fn open(path: &StackPath) -> Option<Self> {
        can_run(path).then_some(())?;
        // A program may be executable without being readable, as some setuid ones are.
        let open = |flags| fs::open(path.as_c_str(), flags | OFlags::CLOEXEC, Mode::empty());
        let file = open(OFlags::RDONLY).or_else(|_| open(OFlags::PATH)).ok()?;
        let mut head = [0; HEAD_BYTES];
        let length = rustix::io::read(&file, &mut head).unwrap_or(0);
        Some(Self { file, head, length })
    }

    fn interpreter(&self) -> Option<StackPath> {
        let start = &self.head[..self.length.min(FIRST_LINE_BYTES)];
        let line = start.strip_prefix(b"#!")?.split(|&byte| byte == b'\n').next()?;
        StackPath::join(
            b"",
            line.split(|byte| b" \t".contains(byte)).find(|word| !word.is_empty())?,
        )
    }

    fn gains_privileges(&self) -> bool {
        let Ok(status) = fs::fstat(&self.file) else { return false };
        let mode = Mode::from_raw_mode(status.st_mode);
        let asks = mode.contains(Mode::SUID) && status.st_uid != getuid().as_raw()
            || mode.contains(Mode::SGID | Mode::XGRP) && status.st_gid != getgid().as_raw()
            || !getuid().is_root()
                && fs::fgetxattr(&self.file, c"security.capability", &mut [0u8; 0]).is_ok();
        asks && fs::fstatvfs(&self.file)
            .is_ok_and(|mount| !mount.f_flag.contains(StatVfsMountFlags::NOSUID))
    }

    fn obstacle(&self, path: &StackPath) -> Option<Obstacle> {
        if self.gains_privileges() {
            return Some(Obstacle::Privileged);
        }
        let (head, endian) = (&self.head[..self.length], NativeEndian);
        if *head.strip_prefix(&elf::ELFMAG)?.first()? == elf::ELFCLASS32.0 {
            return Some(Obstacle::Foreign);
        }
        let header = FileHeader64::<NativeEndian>::parse(head).ok()?;
        if MACHINE.is_some_and(|own| own != header.e_machine(endian)) {
            return Some(Obstacle::Foreign);
        }
        let segments = header.program_headers(endian, head).ok()?;
        let Some(loader) = segments.iter().find(|segment| segment.p_type(endian) == PT_INTERP)
        else {
            let name = path.as_bytes().rsplit(|&byte| byte == b'/').next()?;
            return (!name.starts_with(b"ld-linux") && name != b"ld.so")
                .then_some(Obstacle::Static);
        };
        let loader = loader.interpreter(endian, head).ok().flatten().unwrap_or_default();
        if loader.windows(4).any(|part| part == b"musl") {
            return Some(Obstacle::Musl);
        }
        let notes = segments.iter().filter_map(|segment| segment.notes(endian, head).ok()?);
        let mut notes = notes.flat_map(|notes| notes.map_while(|note| note.ok()));
        notes.any(|note| note.name() == b"Go").then_some(Obstacle::Go)
    }
}
