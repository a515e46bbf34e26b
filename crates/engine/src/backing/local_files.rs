//! Single steps on the files and directories of a local backing. None follows a symbolic link.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{self, AtFlags, FileType, FlockOperation, Mode, OFlags, Statx, StatxFlags};
use rustix::io::Errno;

use super::local_owner::create_within;
use super::{ShardDir, fingerprint, moved, progress};

/// How every file of a backing is opened.
pub const SAFE: OFlags = OFlags::NOFOLLOW.union(OFlags::NONBLOCK).union(OFlags::CLOEXEC).union(OFlags::NOCTTY);

/// The drive starts on each such part of a file while the next is being copied.
const STRIDE: usize = 1 << 20;

/// Changes with a file's contents, or a directory's names.
pub type Version = Option<(u64, u64, i64, u32)>;

pub fn stat(directory: impl AsFd, name: &str) -> io::Result<Option<Statx>> {
    stat_with(directory, name, AtFlags::empty())
}

fn stat_with(directory: impl AsFd, name: &str, flags: AtFlags) -> io::Result<Option<Statx>> {
    let flags = flags | AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH;
    match fs::statx(directory, name, flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME) {
        Ok(found) => Ok(Some(found)),
        Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

pub fn version(found: &Option<Statx>) -> Version {
    found.as_ref().map(|s| (s.stx_ino, s.stx_size, s.stx_ctime.tv_sec, s.stx_ctime.tv_nsec))
}

pub fn identity(s: &Statx) -> u64 {
    fingerprint((s.stx_dev_major, s.stx_dev_minor, s.stx_ino, s.stx_btime.tv_sec, s.stx_btime.tv_nsec))
}

pub fn is_directory(found: &Option<Statx>) -> bool {
    found.as_ref().is_some_and(|s| FileType::from_raw_mode(s.stx_mode.into()) == FileType::Directory)
}

pub fn layout(top: &OwnedFd, shard_dir: ShardDir) -> io::Result<u64> {
    let labels = [stat(top, "label0")?.is_some(), stat(top, "label1")?.is_some()];
    Ok(fingerprint((version(&stat(top, &shard_dir.name())?), labels)))
}

/// It asks the server of a network filesystem, since another machine may have written them.
pub fn roots(top: &OwnedFd) -> io::Result<u64> {
    let of = |name| stat_with(top, name, AtFlags::STATX_FORCE_SYNC).map(|found| version(&found));
    Ok(fingerprint([of("root0")?, of("root1")?]))
}

pub fn subdirectory(parent: impl AsFd, name: &str) -> io::Result<OwnedFd> {
    match fs::openat(parent, name, SAFE | OFlags::DIRECTORY, Mode::empty()) {
        Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => Err(moved()),
        opened => Ok(opened?),
    }
}

/// The roots stay as they are while the result lives.
pub fn lock_roots(top: &OwnedFd, shard_dir: ShardDir) -> io::Result<OwnedFd> {
    let directory = subdirectory(top, &shard_dir.name())?;
    // A filesystem without locks still gets the check.
    let _ = rustix::io::retry_on_intr(|| fs::flock(&directory, FlockOperation::LockExclusive));
    Ok(directory)
}

/// Moves a stranger out of the way, in a subdirectory. It is not ours to delete.
pub fn set_aside(directory: &OwnedFd, name: &str, subdir: &OwnedFd) -> io::Result<()> {
    Ok(fs::renameat(directory, name, subdir, format!("odd-{:016x}", rand::random::<u64>()))?)
}

/// Makes sure that `name` is a directory. A new one belongs to the owner of `parent`.
pub fn make_directory(parent: &OwnedFd, name: &str) -> io::Result<()> {
    make_directory_by(parent, name, |make| create_within(parent, make))
}

/// As [`make_directory`]. `run` makes the call that creates it, and so decides whose it is.
pub fn make_directory_by(
    parent: &OwnedFd,
    name: &str,
    run: impl FnOnce(&dyn Fn() -> Result<(), Errno>) -> Result<(), Errno>,
) -> io::Result<()> {
    let found = stat(parent, name)?;
    if is_directory(&found) {
        return Ok(());
    }
    if found.is_some() {
        set_aside(parent, name, parent)?;
    }
    match run(&|| fs::mkdirat(parent, name, Mode::RWXU)) {
        Err(Errno::EXIST) => Ok(()),
        made => Ok(made?),
    }
}

pub fn sync_directory(directory: &OwnedFd) -> io::Result<()> {
    match fs::fsync(directory) {
        // Some network filesystems have nothing to sync, and say so.
        Err(Errno::INVAL | Errno::NOTSUP) => Ok(()),
        synced => Ok(synced?),
    }
}

/// For files that are overwritten in place. One long write would make one large unit in the page
/// cache, and each small write into that is slow to sync.
pub fn write_pages(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    let len = rustix::param::page_size();
    (offset..).step_by(len).zip(bytes.chunks(len)).try_for_each(|(offset, page)| file.write_all_at(page, offset))
}

pub fn write_streaming(file: &mut File, bytes: &[u8]) -> io::Result<()> {
    for (i, part) in bytes.chunks(STRIDE).enumerate() {
        file.write_all(part)?;
        progress::note();
        if part.len() == STRIDE {
            // SAFETY: it takes no pointers. It is a hint that waits for nothing, so errors are left to the sync.
            unsafe {
                libc::sync_file_range(file.as_raw_fd(), (i * STRIDE) as _, STRIDE as _, libc::SYNC_FILE_RANGE_WRITE)
            };
        }
    }
    Ok(())
}

/// Which file that is, if it may be written in place. A second link would carry the write to a file
/// outside, or into a copy made by `cp -al`.
pub fn sole_link(directory: impl AsFd, name: impl AsRef<Path>) -> Option<(u32, u32, u64)> {
    // Once its times have been asked for, the kernel keeps them exact, and each sync writes the inode too.
    let wanted = StatxFlags::TYPE | StatxFlags::NLINK | StatxFlags::INO;
    let found = fs::statx(directory, name.as_ref(), AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH, wanted).ok()?;
    let is_sole = FileType::from_raw_mode(found.stx_mode.into()) == FileType::RegularFile && found.stx_nlink == 1;
    is_sole.then_some((found.stx_dev_major, found.stx_dev_minor, found.stx_ino))
}

/// Whether it is ext4, XFS, Btrfs, F2FS or tmpfs. On those `syncfs` makes everything durable, and a name that is cached
/// opens and closes without waiting.
pub fn is_on_a_plain_filesystem(file: impl AsFd) -> io::Result<bool> {
    Ok([0xef53, 0x5846_5342, 0x9123_683e, 0xf2f5_2010, 0x0102_1994].contains(&(fs::fstatfs(file)?.f_type as u32)))
}

pub fn uncache(file: impl AsFd) {
    // It fails only for files that have no cache.
    let _ = fs::fadvise(file, 0, None, fs::Advice::DontNeed);
}

/// Starts to write all of a file out, and with `wait` waits for that. It makes nothing durable.
pub fn write_out(file: &File, wait: bool) -> io::Result<()> {
    let waiting = if wait { libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WAIT_AFTER } else { 0 };
    // SAFETY: it takes no pointers.
    let outcome = unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE | waiting) };
    if outcome == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
