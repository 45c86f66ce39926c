//! Whether a command will load the preload library. One that does not would run without its budget.

use std::env;
use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use object::Endianness;
use object::elf::FileHeader64;
use object::read::ReadCache;
use object::read::elf::{FileHeader, ProgramHeader};
use pagewell_pager::warn;
use rustix::fs::{Access, Mode, StatVfsMountFlags, access, fgetxattr, fstatvfs};
use rustix::process::{getgid, getuid};

use super::library::LIBRARY;
use crate::Result;

/// The kernel follows this many interpreters of scripts, and reads this much of each.
const MOST_INTERPRETERS: usize = 5;
const FIRST_LINE_BYTES: u64 = 256;
/// Where `execvp` looks without a `PATH`.
const DEFAULT_PATH: &str = "/bin:/usr/bin";

/// Refuses a command of which nothing can be paged, and warns of one of which little can.
///
/// What cannot be examined passes: running it gives the better error.
pub fn check(command: &OsStr) -> Result<()> {
    let Some(script) = find(command) else { return Ok(()) };
    let chain = std::iter::successors(Some(script), |script| {
        interpreter_of(script).filter(|path| path.is_file())
    });
    let path = chain.take(MOST_INTERPRETERS + 1).last().expect("it starts with the command");
    match File::open(&path).ok().and_then(|file| obstacle(&path, file)) {
        Some(obstacle) => {
            Err(format!("{path:?} cannot be given a budget, since {obstacle}").into())
        }
        None => Ok(()),
    }
}

/// The interpreter that a script names, if there is no such file.
pub fn missing_interpreter(command: &OsStr) -> Option<PathBuf> {
    interpreter_of(&find(command)?).filter(|path| !path.exists())
}

fn find(command: &OsStr) -> Option<PathBuf> {
    let can_run = |path: &PathBuf| path.is_file() && access(path, Access::EXEC_OK).is_ok();
    if command.as_bytes().contains(&b'/') {
        return Some(command.into()).filter(can_run);
    }
    env::split_paths(&env::var_os("PATH").unwrap_or(DEFAULT_PATH.into()))
        .map(|folder| folder.join(command))
        .find(can_run)
}

fn interpreter_of(script: &Path) -> Option<PathBuf> {
    let mut start = Vec::new();
    File::open(script).ok()?.take(FIRST_LINE_BYTES).read_to_end(&mut start).ok()?;
    let line = start.strip_prefix(b"#!")?.split(|&byte| byte == b'\n').next()?;
    let name = line.split(|byte| b" \t".contains(byte)).find(|word| !word.is_empty())?;
    Some(OsStr::from_bytes(name).into())
}

/// The dynamic loader ignores `LD_PRELOAD` for such a program.
fn gains_privileges(file: &File) -> bool {
    let Ok(status) = file.metadata() else { return false };
    let mode = Mode::from_raw_mode(status.mode());
    let asks = mode.contains(Mode::SUID) && status.uid() != getuid().as_raw()
        || mode.contains(Mode::SGID | Mode::XGRP) && status.gid() != getgid().as_raw()
        || !getuid().is_root() && fgetxattr(file, "security.capability", &mut [0u8; 0]).is_ok();
    asks && fstatvfs(file).is_ok_and(|mount| !mount.f_flag.contains(StatVfsMountFlags::NOSUID))
}

fn obstacle(path: &Path, file: File) -> Option<&'static str> {
    const FOREIGN: &str = "it is built for another kind of processor: use a build for this one";
    let is_privileged = gains_privileges(&file);
    let data = &ReadCache::new(file);
    if object::FileKind::parse(data).ok()? == object::FileKind::Elf32 {
        return Some(FOREIGN);
    }
    let (header, own) = (
        FileHeader64::<Endianness>::parse(data).ok()?,
        FileHeader64::<Endianness>::parse(LIBRARY).ok()?,
    );
    let endian = header.endian().ok()?;
    let segments = header.program_headers(endian, data).ok()?;
    let loader = segments.iter().find_map(|segment| segment.interpreter(endian, data).ok()?);
    let is_loader =
        path.file_name()?.as_bytes().starts_with(b"ld-linux") || path.ends_with("ld.so");
    match loader.map(String::from_utf8_lossy) {
        _ if header.e_machine(endian) != own.e_machine(endian) => return Some(FOREIGN),
        _ if is_privileged => {
            return Some("it gains privileges when it starts: run pagewell as its owner");
        }
        None if !is_loader => {
            return Some("it is statically linked: use a dynamically linked build");
        }
        Some(loader) if loader.contains("musl") => {
            return Some("it uses musl: use a build for the GNU C library");
        }
        _ => {}
    }
    let notes = segments.iter().filter_map(|segment| segment.notes(endian, data).ok()?);
    if notes.flat_map(|notes| notes.map_while(|note| note.ok())).any(|note| note.name() == b"Go") {
        warn(format_args!(
            "{path:?} is a Go program: its own heap is not paged, so the budget may not be held"
        ));
    }
    None
}
