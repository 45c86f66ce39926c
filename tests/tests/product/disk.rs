//! A small disk that can be filled.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;

use super::harness::{MIB, folder};

/// A small file system of its own.
pub struct Disk {
    pub mount: PathBuf,
    _folder: tempfile::TempDir,
}

impl Disk {
    pub fn mount(mib: u64, options: &str) -> Option<Self> {
        let folder = folder();
        let (image, mount) = (folder.path().join("image"), folder.path().join("mount"));
        File::create(&image)
            .and_then(|file| file.set_len(mib * MIB))
            .and_then(|()| fs::create_dir(&mount))
            .unwrap();
        let works =
            |command: &mut Command| command.output().is_ok_and(|output| output.status.success());
        let mounted = works(
            Command::new("mkfs.ext4").args(["-q", "-m0", "-b4096", "-O^has_journal"]).arg(&image),
        ) && works(
            Command::new("mount").args(["-o", options]).args([&image, &mount]),
        );
        mounted.then(|| Self { mount, _folder: folder })
    }

    pub fn free_mib(&self) -> u64 {
        let path = std::ffi::CString::new(self.mount.to_str().unwrap()).unwrap();
        let mut space = unsafe { std::mem::zeroed::<libc::statvfs>() };
        assert_eq!(unsafe { libc::statvfs(path.as_ptr(), &mut space) }, 0);
        space.f_bavail * space.f_frsize / MIB
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.mount).status();
    }
}

macro_rules! disk {
    ($mib:expr, $options:expr) => {
        match crate::product::disk::Disk::mount($mib, $options) {
            Some(disk) => disk,
            None => return crate::product::harness::skip("root, mkfs.ext4 and a loop device"),
        }
    };
}
