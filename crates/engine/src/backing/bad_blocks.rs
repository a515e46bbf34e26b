//! Keeps the filesystem from handing out again the blocks that a write has failed on.
//!
//! A drive replaces a bad sector when that is written, unless it has run out of spare ones. If the file were deleted,
//! the next one would get the same blocks, and so on for ever. So it stays, as an unfinished file that the next mount
//! tidies away.

use std::io;
use std::os::fd::OwnedFd;

use parking_lot::Mutex;
use rustix::fs::{self, AtFlags};
use rustix::io::Errno;

const MOST_BYTES: u64 = 256 << 20;
const MOST_FILES: usize = 1024;
/// They take at most this part of the free space.
const PART_OF_THE_FREE: u64 = 32;

/// The names and lengths of the files that are kept.
#[derive(Default)]
pub struct BadBlocks(Mutex<Vec<(String, u64)>>);

/// The kernel gives the second for a fault of the medium.
pub fn may_be_bad_blocks(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::IO | Errno::NODATA))
}

impl BadBlocks {
    /// Moves the file `name` from `folder` to `home`, if there is room for it. There it is called `new_name`.
    pub fn keep(&self, folder: &OwnedFd, name: &str, home: &OwnedFd, new_name: String) -> io::Result<()> {
        let (len, usage) = (fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW)?.st_size as u64, fs::fstatvfs(home)?);
        let most = MOST_BYTES.min(usage.f_bavail.saturating_mul(usage.f_frsize) / PART_OF_THE_FREE);
        let mut kept = self.0.lock();
        if kept.len() >= MOST_FILES || kept.iter().map(|(_, len)| len).sum::<u64>() + len > most {
            return Ok(());
        }
        kept.push((new_name.clone(), len));
        drop(kept);
        Ok(fs::renameat(folder, name, home, new_name)?)
    }

    /// For a backing that is being emptied.
    pub fn give_back(&self, home: &OwnedFd) {
        let kept = std::mem::take(&mut *self.0.lock());
        kept.into_iter().for_each(|(name, _)| _ = fs::unlinkat(home, name, AtFlags::empty()));
    }
}

#[test]
fn files_are_kept_up_to_a_limit_until_they_are_given_back() {
    let top = tempfile::tempdir().unwrap();
    let (directory, bad) = (OwnedFd::from(std::fs::File::open(top.path()).unwrap()), BadBlocks::default());
    let names = || {
        let mut names = Vec::from_iter(top.path().read_dir().unwrap().map(|entry| entry.unwrap().file_name()));
        names.sort();
        names
    };
    for (name, len) in [("small", 4096), ("large", MOST_BYTES)] {
        std::fs::File::create(top.path().join(name)).unwrap().set_len(len).unwrap();
        bad.keep(&directory, name, &directory, format!("kept-{name}")).unwrap();
    }
    assert_eq!(names(), ["kept-small", "large"]);
    bad.give_back(&directory);
    assert_eq!(names(), ["large"]);
}
