//! One `fs` call for each kernel request. What is left out, the kernel does itself: locks,
//! permission checks, and opening and closing.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::{Duration, SystemTime};

use fuser::*;

use super::convert::{BLOCK, attr, errno, file_type, is_in_group, sync_errno, time};
use super::seeks::Question;
use super::turns::Turns;
use crate::error::Result;
use crate::fs::{Entry, Fs, Ino, Inode, MAX_NAME, NewNode, Rename, Seek, Update, XattrWrite};

const FOREVER: Duration = Duration::from_secs(365 * 86_400);
/// Inode numbers are never used again.
const GENERATION: Generation = Generation(0);
/// `FOPEN_DIRECT_IO` would save a copy, but the kernel can then keep stale pages for the file's readers.
const CREATED: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE.union(FopenFlags::FOPEN_NOFLUSH);

pub struct Adapter {
    fs: Arc<Fs>,
    turns: Arc<Turns>,
    seeker: Sender<Question>,
    kernel: InitFlags,
}

/// Sends `$send` with the value of a result, or else its errno.
macro_rules! answer {
    ($reply:ident, $result:expr, |$value:pat_param| $send:expr) => {
        match $result {
            Ok($value) => $send,
            Err(error) => $reply.error(errno(error)),
        }
    };
}

impl Adapter {
    pub fn new(fs: Arc<Fs>, turns: Arc<Turns>, seeker: Sender<Question>) -> Adapter {
        Adapter { fs, turns, seeker, kernel: InitFlags::empty() }
    }

    fn make(&self, parent: INodeNo, name: Option<&OsStr>, owner: Owner, node: NewNode) -> Result<FileAttr> {
        let (ino, inode) = self.fs.create(
            Ino(parent.0),
            name.map(OsStr::as_bytes),
            NewNode { uid: owner.uid, gid: owner.gid, ..node },
        )?;
        Ok(attr(ino, &inode))
    }

    /// Where the kernel can do without, ENOSYS tells it never to ask again.
    fn open_anything(&self, unasked: InitFlags, reply: ReplyOpen) {
        if self.kernel.contains(unasked) {
            reply.error(Errno::ENOSYS)
        } else {
            reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE)
        }
    }

    /// About `limit` entries after `position`, with `.` and `..` at positions 1 and 2.
    fn listing(&self, directory: INodeNo, position: u64, limit: usize) -> Result<Vec<Entry>> {
        let ino = Ino(directory.0);
        let mut entries = Vec::new();
        if position < 2 {
            entries.extend(
                [Entry::dot(1, ino), Entry::dot(2, self.fs.inode(ino)?.parent)].into_iter().skip(position as usize),
            );
        }
        entries.extend(self.fs.entries(ino, position, limit.max(1))?);
        Ok(entries)
    }

    fn sync(&self, reply: ReplyEmpty) {
        match self.fs.store().sync() {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(sync_errno(error)),
        }
    }
}

fn send_xattr(bytes: &[u8], room: u32, reply: ReplyXattr) {
    match room {
        0 => reply.size(bytes.len() as u32),
        _ if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        _ => reply.data(bytes),
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        self.kernel = config.capabilities();
        let wishes = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        let refused = config.add_capabilities(wishes & self.kernel).is_err()
            || config.set_max_write(1 << 20).is_err()
            || config.set_max_background(64).is_err();
        if refused { Err(std::io::ErrorKind::Unsupported.into()) } else { Ok(()) }
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.turns.take(request);
        answer!(reply, self.fs.lookup(Ino(parent.0), name.as_bytes()), |found| {
            // Inode 0 lets the kernel remember that there is no such name.
            let (ino, inode) = found
                .inspect(|(ino, _)| self.fs.remember(*ino))
                .unwrap_or_else(|| (Ino(0), Inode::new(libc::S_IFREG, 0, 0)));
            reply.entry(&FOREVER, &attr(ino, &inode), GENERATION);
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, times: u64) {
        self.fs.forget(Ino(ino.0), times);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _turn = self.turns.take(request);
        answer!(reply, self.fs.inode(Ino(ino.0)), |inode| reply.attr(&FOREVER, &attr(Ino(ino.0), &inode)));
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let _turn = self.turns.take(request);
        let mut update =
            Update { mode, uid, gid, size, atime: atime.map(time), mtime: mtime.map(time), drop_privileges };
        // The kernel sends an empty request before it writes to a setuid file, and for chown(-1, -1).
        update.drop_privileges |= update == Update::default();
        answer!(reply, self.fs.update(Ino(ino.0), update), |inode| reply.attr(&FOREVER, &attr(Ino(ino.0), &inode)));
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        let _turn = self.turns.take(request);
        answer!(reply, self.fs.read_link(Ino(ino.0)), |target| reply.data(&target));
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.turns.take(request);
        let node = NewNode { mode, umask, rdev, ..NewNode::default() };
        answer!(reply, self.make(parent, Some(name), owner, node), |attr| reply.entry(&FOREVER, &attr, GENERATION));
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.mknod(request, parent, name, libc::S_IFDIR | mode & 0o7777, umask, 0, owner, reply);
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.turns.take(request);
        let node = NewNode { mode: libc::S_IFLNK | 0o777, target: target.as_os_str().as_bytes(), ..NewNode::default() };
        answer!(reply, self.make(parent, Some(name), owner, node), |attr| reply.entry(&FOREVER, &attr, GENERATION));
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.turns.take(request);
        let made = self.make(parent, Some(name), owner, NewNode { mode, umask, ..NewNode::default() });
        answer!(reply, made, |attr| reply.created(&FOREVER, &attr, GENERATION, FileHandle(0), CREATED));
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.turns.take(request);
        let made = self.make(parent, None, owner, NewNode { mode, umask, ..NewNode::default() });
        answer!(reply, made, |attr| reply.created(&FOREVER, &attr, GENERATION, FileHandle(0), CREATED));
    }

    fn link(&self, request: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.turns.take(request);
        answer!(reply, self.fs.link(Ino(ino.0), Ino(parent.0), name.as_bytes()), |inode| {
            self.fs.remember(Ino(ino.0));
            reply.entry(&FOREVER, &attr(Ino(ino.0), &inode), GENERATION);
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.turns.take(request);
        answer!(reply, self.fs.remove(Ino(parent.0), name.as_bytes(), false), |()| reply.ok());
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.turns.take(request);
        answer!(reply, self.fs.remove(Ino(parent.0), name.as_bytes(), true), |()| reply.ok());
    }

    fn rename(
        &self,
        request: &Request,
        from: INodeNo,
        old: &OsStr,
        to: INodeNo,
        new: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _turn = self.turns.take(request);
        let how = match flags.bits() {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        answer!(reply, self.fs.rename((Ino(from.0), old.as_bytes()), (Ino(to.0), new.as_bytes()), how), |()| reply
            .ok());
    }

    fn open(&self, request: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let _turn = self.turns.take(request);
        self.open_anything(InitFlags::FUSE_NO_OPEN_SUPPORT, reply);
    }

    fn opendir(&self, request: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let _turn = self.turns.take(request);
        self.open_anything(InitFlags::FUSE_NO_OPENDIR_SUPPORT, reply);
    }

    fn flush(&self, request: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        let _turn = self.turns.take(request);
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _turn = self.turns.take(request);
        answer!(reply, self.fs.read(Ino(ino.0), offset, len), |bytes| reply.data(&bytes));
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        open: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _turn = self.turns.take(request);
        let unprivileged = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let written = self.fs.write(Ino(ino.0), offset, data, unprivileged).map_err(errno);
        // The kernel follows a write under `O_DSYNC` with `fsync`, but not a direct one from `io_submit`.
        let must_sync = open.0 & libc::O_DSYNC != 0 && open.0 & libc::O_DIRECT != 0;
        let sync = |()| if must_sync { self.fs.store().sync().map_err(sync_errno) } else { Ok(()) };
        match written.and_then(sync) {
            Ok(()) => reply.written(data.len() as u32),
            Err(errno) => reply.error(errno),
        }
    }

    fn fsync(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.turns.take_awaited(request);
        self.sync(reply);
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.turns.take_awaited(request);
        self.sync(reply);
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        let _turn = self.turns.take_awaited(request);
        self.sync(reply);
    }

    fn readdir(&self, request: &Request, directory: INodeNo, _: FileHandle, position: u64, mut reply: ReplyDirectory) {
        let _turn = self.turns.take(request);
        answer!(reply, self.listing(directory, position, reply.remaining_capacity() / 32), |entries| {
            entries.iter().any(|entry| {
                reply.add(INodeNo(entry.ino.0), entry.position, file_type(entry.kind()), OsStr::from_bytes(&entry.name))
            });
            reply.ok();
        });
    }

    fn readdirplus(
        &self,
        request: &Request,
        directory: INodeNo,
        _: FileHandle,
        position: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _turn = self.turns.take(request);
        answer!(reply, self.listing(directory, position, reply.remaining_capacity() / 160), |entries| {
            for entry in entries {
                // An entry whose inode cannot be read is still listed. An impossible size makes the kernel
                // refuse its attributes, which would otherwise replace the true ones of an open file.
                let stand_in =
                    |_| FileAttr { size: u64::MAX, ..attr(entry.ino, &Inode::new(entry.kind().as_raw_mode(), 0, 0)) };
                let attr = self.fs.inode(entry.ino).map_or_else(stand_in, |inode| attr(entry.ino, &inode));
                if reply.add(attr.ino, entry.position, OsStr::from_bytes(&entry.name), &FOREVER, &attr, GENERATION) {
                    break;
                } else if entry.position > 2 {
                    self.fs.remember(entry.ino);
                }
            }
            reply.ok();
        });
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        let _turn = self.turns.take(request);
        answer!(reply, self.fs.usage(), |usage| {
            let (used, free, inodes_free) =
                (usage.used.div_ceil(BLOCK.into()), usage.free / u64::from(BLOCK), usage.free / 256);
            reply.statfs(
                used + free,
                free,
                free,
                usage.inodes.saturating_add(inodes_free),
                inodes_free,
                BLOCK,
                MAX_NAME as u32,
                BLOCK,
            );
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.turns.take(request);
        let how = match flags {
            0 => XattrWrite::Any,
            libc::XATTR_CREATE => XattrWrite::Create,
            libc::XATTR_REPLACE => XattrWrite::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        answer!(
            reply,
            self.fs.set_xattr(Ino(ino.0), name.as_bytes(), Some(value), how, |gid| is_in_group(request, gid)),
            |()| reply.ok()
        );
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.turns.take(request);
        answer!(reply, self.fs.set_xattr(Ino(ino.0), name.as_bytes(), None, XattrWrite::Replace, |_| true), |()| reply
            .ok());
    }

    fn getxattr(&self, request: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let _turn = self.turns.take(request);
        answer!(reply, self.fs.xattr(Ino(ino.0), name.as_bytes()), |value| match value {
            Some(value) => send_xattr(&value, room, reply),
            // This tells `ls -l` not to ask again for each file.
            None if name == "security.selinux" => reply.error(Errno::EOPNOTSUPP),
            None => reply.error(Errno::NO_XATTR),
        });
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let _turn = self.turns.take(request);
        answer!(reply, self.fs.xattr_names(Ino(ino.0)), |names| {
            let visible = names.into_iter().filter(|name| request.uid() == Some(0) || !name.starts_with(b"trusted."));
            send_xattr(&visible.flat_map(|name| name.into_iter().chain([0])).collect::<Vec<u8>>(), room, reply);
        });
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.turns.take(request);
        let (ino, keep_size) = (Ino(ino.0), mode & libc::FALLOC_FL_KEEP_SIZE != 0);
        let done = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => self.fs.allocate(ino, offset, len, keep_size),
            libc::FALLOC_FL_PUNCH_HOLE => self.fs.punch_hole(ino, offset, len),
            libc::FALLOC_FL_ZERO_RANGE => self.fs.zero_range(ino, offset, len, keep_size),
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        answer!(reply, done, |()| reply.ok());
    }

    fn lseek(&self, request: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let _turn = self.turns.take(request);
        let wanted = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        // A reply that is dropped says EIO.
        let _ = self.seeker.send(Question { ino: Ino(ino.0), offset: offset as u64, wanted, reply });
    }

    fn copy_file_range(
        &self,
        request: &Request,
        source: INodeNo,
        _: FileHandle,
        from: u64,
        target: INodeNo,
        _: FileHandle,
        to: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let _turn = self.turns.take(request);
        answer!(reply, self.fs.copy_range((Ino(source.0), from), (Ino(target.0), to), len), |done| reply
            .written(done as u32));
    }
}
