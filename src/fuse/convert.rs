//! Between our types and the kernel's. This is the one place where an error becomes an errno.

use std::time::{Duration, Instant};

use fuser::{Errno, FileAttr, FileType, Generation, INodeNo, Mode, TimeOrNow};
use parking_lot::Mutex;

use regenfs_engine::base::error::Error;
use regenfs_engine::fs::{Ino, Inode, Kind, NewNode, Time};

pub const BLOCK: u32 = 4096;
/// Programs that size their buffers by this make fewer round trips.
const PREFERRED_IO: u32 = 128 << 10;

/// A program that meets one error mostly meets thousands, and they must not push all else out of the log.
const BETWEEN_WARNINGS: Duration = Duration::from_secs(60);

/// The program learns only "Input/output error", so the log has to say why.
fn log_a_failure(error: &Error) {
    static LAST_WARNING: Mutex<Option<Instant>> = Mutex::new(None);
    let mut last = LAST_WARNING.lock();
    if last.is_some_and(|at| at.elapsed() < BETWEEN_WARNINGS) {
        return log::debug!("a request fails: {error}");
    }
    *last = Some(Instant::now());
    drop(last);
    log::warn!("a program gets an I/O error: {error}; the log tells of at most one a minute");
}

pub fn errno(error: Error) -> Errno {
    match error {
        Error::Posix(errno) => Errno::from_i32(errno.raw_os_error()),
        Error::ReadOnly(_) => Errno::EROFS,
        Error::Full => Errno::ENOSPC,
        error => {
            log_a_failure(&error);
            Errno::EIO
        }
    }
}

/// Data that waits for backings is no read-only error: it was accepted, and is not durable.
pub fn sync_errno(error: Error) -> Errno {
    errno(if let Error::ReadOnly(_) = error { Error::NotDurable } else { error })
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharacterDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::RegularFile | Kind::Unknown => FileType::RegularFile,
    }
}

pub fn new_node(kind: FileType, permissions: Mode, umask: Mode) -> NewNode<'static> {
    let kind = match kind {
        FileType::Directory => Kind::Directory,
        FileType::Symlink => Kind::Symlink,
        FileType::NamedPipe => Kind::Fifo,
        FileType::Socket => Kind::Socket,
        FileType::CharDevice => Kind::CharacterDevice,
        FileType::BlockDevice => Kind::BlockDevice,
        FileType::RegularFile => Kind::RegularFile,
    };
    NewNode {
        mode: kind.as_raw_mode() | u32::from(permissions.bits()),
        umask: umask.bits().into(),
        ..NewNode::default()
    }
}

pub fn attr(ino: Ino, inode: &Inode) -> FileAttr {
    let (size, allocated) =
        if inode.is_directory() { (BLOCK.into(), BLOCK.into()) } else { (inode.size, inode.allocated) };
    FileAttr {
        ino: INodeNo(ino.0),
        size,
        // `tar -S` does not read a file without blocks, though a shared mapping may hold data for it.
        blocks: (allocated.div_ceil(BLOCK.into()) * u64::from(BLOCK / 512))
            .max((inode.kind() == Kind::RegularFile && size > 0).into()),
        atime: inode.atime.into(),
        mtime: inode.mtime.into(),
        ctime: inode.ctime.into(),
        crtime: inode.birth.into(),
        kind: file_type(inode.kind()),
        perm: (inode.mode & 0o7777) as u16,
        nlink: inode.nlink,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.rdev,
        blksize: PREFERRED_IO,
        flags: 0,
    }
}

/// Part of a file handle. The kernel fixes the root directory's at 0.
pub fn generation(ino: Ino, inode: &Inode) -> Generation {
    Generation(if ino == Ino::ROOT { 0 } else { inode.generation().into() })
}

pub fn time(time: TimeOrNow) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Time::now(),
    }
}

/// A request names only its caller's first group.
pub fn is_in_group(request: &fuser::Request, gid: u32) -> bool {
    let listed = || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", request.pid())).ok()?;
        Some(
            status
                .lines()
                .find_map(|line| line.strip_prefix("Groups:"))?
                .split_whitespace()
                .any(|group| group.parse() == Ok(gid)),
        )
    };
    request.uid() == Some(0) || request.gid() == Some(gid) || listed() == Some(true)
}
