//! Keeps the filesystem from handing out again the blocks that a write has failed on.
//!
//! A drive replaces a bad sector when that is written, unless it has run out of spare ones. If the file were deleted,
//! the next one would get the same blocks, and so on for ever. So it stays, as an unfinished file that the next mount
//! tidies away.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::{self, AtFlags};
use rustix::io::Errno;

const MOST_BYTES: u64 = 256 << 20;
/// A shorter file counts as this long, which limits their number.
const LEAST_BYTES: u64 = 256 << 10;
/// They take at most this part of the free space.
const PART_OF_THE_FREE: u64 = 32;

#[derive(Default)]
pub struct BadBlocks {
    bytes_kept: AtomicU64,
}

/// The kernel gives the second for a fault of the medium.
pub fn may_be_bad_blocks(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::IO | Errno::NODATA))
}

impl BadBlocks {
    /// Moves the file `name` from `folder` to `home`, if there is room for it. There it is called `new_name`.
    pub fn keep(&self, folder: &OwnedFd, name: &str, home: &OwnedFd, new_name: &str) -> io::Result<()> {
        let len = LEAST_BYTES.max(fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW)?.st_size as u64);
        let usage = fs::fstatvfs(home)?;
        let most = MOST_BYTES.min(usage.f_bavail.saturating_mul(usage.f_frsize) / PART_OF_THE_FREE);
        if self.bytes_kept.load(Ordering::Relaxed) + len <= most {
            fs::renameat(folder, name, home, new_name)?;
            self.bytes_kept.fetch_add(len, Ordering::Relaxed);
        }
        Ok(())
    }
}

#[test]
fn files_are_kept_up_to_a_limit() {
    let top = tempfile::tempdir().unwrap();
    let (directory, bad) = (OwnedFd::from(std::fs::File::open(top.path()).unwrap()), BadBlocks::default());
    let is_kept = |len: u64| {
        std::fs::File::create(top.path().join("failed")).unwrap().set_len(len).unwrap();
        bad.keep(&directory, "failed", &directory, "kept").unwrap();
        !top.path().join("failed").exists()
    };
    assert!(is_kept(4096) && !is_kept(MOST_BYTES - 4096) && is_kept(4096));
}
