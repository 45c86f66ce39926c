//! The preload library: it travels inside this program, and is put into a file on first use.
//!
//! A file, since a descendant may have closed its descriptors. Any user can read it, since a
//! descendant may have changed user. No other user can change it, since it runs in every one.

use std::env;
use std::ffi::OsString;
use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{StatVfsMountFlags, statvfs};
use rustix::process::geteuid;

use crate::Result;

pub(super) const LIBRARY: &[u8] = include_bytes!(env!("PAGEWELL_LIBRARY"));
const PREFIX: &str = "libpagewell-";
const READABLE_BY_ALL: u32 = 0o755;
const WRITABLE_BY_OTHERS: u32 = 0o022;
const STICKY: u32 = 0o1000;
/// What separates the entries of `LD_PRELOAD`.
const SEPARATORS: &[u8] = b": ";

/// The value of `LD_PRELOAD`: our library, then the user's.
pub fn preload_list() -> Result<OsString> {
    let mut list = install()?.into_os_string().into_vec();
    let inherited = env::var_os("LD_PRELOAD").unwrap_or_default();
    let is_ours = |entry: &[u8]| {
        entry
            .rsplit(|&byte| byte == b'/')
            .next()
            .is_some_and(|name| name.starts_with(PREFIX.as_bytes()))
    };
    for entry in inherited
        .as_bytes()
        .split(|byte| SEPARATORS.contains(byte))
        .filter(|entry| !entry.is_empty() && !is_ours(entry))
    {
        list.push(b':');
        list.extend(entry);
    }
    Ok(OsString::from_vec(list))
}

/// The library's file, in the first place that is safe.
pub fn install() -> Result<PathBuf> {
    let system = geteuid().is_root().then(|| "/var/cache".into());
    let home = env::var_os("HOME").map(PathBuf::from);
    let places = [
        system,
        Some("/var/tmp".into()),
        Some("/tmp".into()),
        env::var_os("TMPDIR").map(Into::into),
        home.map(|home| home.join(".cache")),
    ];
    let installed = places.into_iter().flatten().find_map(|place| install_in(&place).ok());
    Ok(installed.ok_or("no folder can hold the preload library: point TMPDIR to one that you own and that is not mounted noexec")?)
}

fn is_ours_alone(status: &Metadata) -> bool {
    status.uid() == geteuid().as_raw() && status.mode() & WRITABLE_BY_OTHERS == 0
}

/// Whether no other user can replace what we put into this folder.
fn protects_entries(status: Metadata) -> bool {
    [0, geteuid().as_raw()].contains(&status.uid())
        && (status.mode() & WRITABLE_BY_OTHERS == 0 || status.mode() & STICKY != 0)
}

fn install_in(place: &Path) -> io::Result<PathBuf> {
    let place = place.canonicalize()?;
    let is_fit = place.ancestors().all(|above| above.metadata().is_ok_and(protects_entries))
        && !place
            .as_os_str()
            .as_bytes()
            .iter()
            .any(|byte| SEPARATORS.contains(byte) || *byte == b'$')
        && !statvfs(&place)?.f_flag.contains(StatVfsMountFlags::NOEXEC);
    let folder = place.join(format!("pagewell-{}", geteuid().as_raw()));
    if is_fit && fs::DirBuilder::new().mode(READABLE_BY_ALL).create(&folder).is_ok() {
        fs::set_permissions(&folder, Permissions::from_mode(READABLE_BY_ALL))?;
    }
    if !is_fit
        || !folder.symlink_metadata().is_ok_and(|status| status.is_dir() && is_ours_alone(&status))
    {
        return Err(io::ErrorKind::PermissionDenied.into());
    }
    let path = folder.join(format!("{PREFIX}{}.so", env!("PAGEWELL_LIBRARY_HASH")));
    let is_sound =
        path.symlink_metadata().is_ok_and(|status| status.is_file() && is_ours_alone(&status));
    if !is_sound || fs::read(&path)? != LIBRARY {
        // Programs may be running from the old file, so it is replaced and not rewritten.
        let draft = path.with_extension(format!("{}.draft", std::process::id()));
        let _ = fs::remove_file(&draft);
        write_new(&draft)
            .and_then(|()| fs::rename(&draft, &path))
            .inspect_err(|_| drop(fs::remove_file(&draft)))?;
    }
    Ok(path)
}

fn write_new(path: &Path) -> io::Result<()> {
    let mut file = File::options().write(true).create_new(true).mode(READABLE_BY_ALL).open(path)?;
    file.write_all(LIBRARY)?;
    file.set_permissions(Permissions::from_mode(READABLE_BY_ALL))
}
