//! One `fs` call for each kernel request. What is left out, the kernel does itself: locks,
//! permission checks, and opening and closing.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fuser::*;

use super::caching::Caching;
use super::convert::{BLOCK, attr, errno, file_type, generation, is_in_group, new_node, sync_errno, time};
use super::dispatch::Dispatcher;
use super::interrupts::{EndedBy, Interrupts, Reply};
use super::mappings::Mappings;
use regenfs_engine::base::error::Result;
use regenfs_engine::fs::{Entry, Fs, Ino, Inode, MAX_NAME, NewNode, Node, Rename, SNAPSHOTS, Seek, Update, XattrWrite};
use regenfs_engine::store::Store;

/// `FOPEN_DIRECT_IO` would save a copy, but the kernel can then keep stale pages for the file's readers.
const OPENED: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE.union(FopenFlags::FOPEN_NOFLUSH);

pub struct Adapter {
    fs: Arc<Fs>,
    dispatcher: Arc<Dispatcher>,
    mappings: Mappings,
    interrupts: Interrupts,
    caching: Caching,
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
    pub fn new(fs: Arc<Fs>, dispatcher: Arc<Dispatcher>, mappings: Mappings, caching: Caching) -> Adapter {
        Adapter { fs, dispatcher, mappings, interrupts: Interrupts::default(), caching, kernel: InitFlags::empty() }
    }

    /// For a request that changes nothing, and so may be interrupted. `send` gets what `work` has found.
    fn look<R: Reply, T>(
        &self,
        request: &Request,
        reply: R,
        work: impl FnOnce() -> Result<T>,
        send: impl FnOnce(R, T),
    ) {
        let _serving = self.dispatcher.serve(request);
        match self.interrupts.during(request, reply, EndedBy::DeathOrCtrlC, work) {
            (Some(reply), Ok(found)) => send(reply, found),
            (Some(reply), Err(error)) => reply.fail(errno(error)),
            (None, _) => {}
        }
    }

    fn make(&self, parent: INodeNo, name: Option<&OsStr>, owner: Owner, node: NewNode) -> Result<Node> {
        self.fs.create(Ino(parent.0), name.map(OsStr::as_bytes), NewNode { uid: owner.uid, gid: owner.gid, ..node })
    }

    /// The file counts as remembered. The kernel asks for `.` and `..` when it has only a file handle.
    fn find(&self, parent: Ino, name: &[u8]) -> Result<Node> {
        let ino = match name {
            b"." => parent,
            b".." => self.fs.inode(parent)?.parent,
            _ => {
                let found = self.fs.lookup(parent, name)?.inspect(|node| self.fs.remember(node.ino));
                // Inode 0 lets the kernel remember that there is no such name.
                return Ok(found.unwrap_or_else(|| Node { ino: Ino(0), inode: Inode::new(libc::S_IFREG, 0, 0) }));
            }
        };
        self.fs.recall(ino).map(|inode| Node { ino, inode })
    }

    fn send_entry(&self, found: Result<Node>, reply: ReplyEntry) {
        self.send_entry_for(self.caching.lifetime, found, reply)
    }

    fn send_entry_for(&self, lifetime: Duration, found: Result<Node>, reply: ReplyEntry) {
        answer!(reply, found, |Node { ino, inode }| reply.entry(
            &lifetime,
            &attr(ino, &inode),
            generation(ino, &inode)
        ));
    }

    fn send_created(&self, made: Result<Node>, reply: ReplyCreate) {
        answer!(reply, made, |Node { ino, inode }| {
            reply.created(&self.caching.lifetime, &attr(ino, &inode), generation(ino, &inode), FileHandle(0), OPENED)
        });
    }

    /// Where the kernel can do without, ENOSYS tells it never to ask again.
    fn open_anything(&self, is_skipped: bool, unasked: InitFlags, reply: ReplyOpen) {
        if is_skipped && self.kernel.contains(unasked) {
            reply.error(Errno::ENOSYS)
        } else {
            reply.opened(FileHandle(0), OPENED)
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

    fn sync(&self, request: &Request, reply: ReplyEmpty, work: impl FnOnce(&Store) -> Result<()>) {
        let _serving = self.dispatcher.serve_awaited(request);
        match self.interrupts.during(request, reply, EndedBy::Death, || work(self.fs.store())) {
            (Some(reply), Ok(())) => reply.ok(),
            (Some(reply), Err(error)) => reply.error(sync_errno(error)),
            (None, _) => {}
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
        let mut wishes = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_HAS_SYNCFS
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        wishes.set(InitFlags::FUSE_CACHE_SYMLINKS, self.caching.keeps_links);
        let refused = config.add_capabilities(wishes & self.kernel).is_err()
            || config.set_max_write(1 << 20).is_err()
            || config.set_max_background(64).is_err();
        if refused { Err(std::io::ErrorKind::Unsupported.into()) } else { Ok(()) }
    }

    fn interrupt(&self, _: &Request, request: RequestId) -> std::result::Result<(), Errno> {
        // With this answer it is called again, at least once a second, until the request has its reply.
        if self.interrupts.give_up(request) { Ok(()) } else { Err(Errno::EAGAIN) }
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _serving = self.dispatcher.serve(request);
        let (parent, name) = (Ino(parent.0), name.as_bytes());
        let (reply, found) = self.interrupts.during(request, reply, EndedBy::DeathOrCtrlC, || self.find(parent, name));
        let Some(reply) = reply else {
            return found.iter().filter(|node| node.ino != Ino(0)).for_each(|node| self.fs.forget(node.ino, 1));
        };
        let is_no_file = found.as_ref().is_ok_and(|node| [Ino(0), Ino::SNAPSHOTS].contains(&node.ino));
        let may_show_snapshots = is_no_file && (name.starts_with(SNAPSHOTS.as_bytes()) || name.ends_with(b"."));
        self.send_entry_for(
            self.caching.lifetime_in(if may_show_snapshots { Ino::SNAPSHOTS } else { parent }),
            found,
            reply,
        );
    }

    fn forget(&self, _: &Request, ino: INodeNo, times: u64) {
        self.fs.forget(Ino(ino.0), times);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let (ino, lifetime) = (Ino(ino.0), self.caching.lifetime_in(Ino(ino.0)));
        self.look(request, reply, || self.fs.inode(ino), |reply, inode| reply.attr(&lifetime, &attr(ino, &inode)));
    }

    /// The kernel asks this only for the birth time, and then keeps that.
    fn statx(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, _: StatxMask, reply: ReplyStatx) {
        let (ino, lifetime) = (Ino(ino.0), self.caching.lifetime_in(Ino(ino.0)));
        self.look(
            request,
            reply,
            || self.fs.inode(ino),
            |reply, inode| {
                let mut found = StatxAttr::from(attr(ino, &inode));
                found.btime = Some(inode.birth.into());
                reply.statx(&lifetime, &found)
            },
        );
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        changes: SetAttr,
        _: Option<FileHandle>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let _serving = self.dispatcher.serve(request);
        let (ino, lifetime) = (Ino(ino.0), self.caching.lifetime);
        let SetAttr { mode, uid, gid, size, atime, mtime, .. } = changes;
        let (mode, atime, mtime) = (mode.map(|mode| mode.bits().into()), atime.map(time), mtime.map(time));
        let mut update = Update { mode, uid, gid, size, atime, mtime, drop_privileges, drop_setgid: false };
        // The kernel sends an empty request before it writes to a setuid or setgid file, and for chown(-1, -1).
        update.drop_privileges |= update == Update::default();
        let bars_caller = |inode: Inode| inode.mode & libc::S_ISGID != 0 && !is_in_group(request, inode.gid);
        update.drop_setgid = update.drop_privileges && self.fs.inode(ino).is_ok_and(bars_caller);
        let send =
            move |updated: Result<Inode>| answer!(reply, updated, |inode| reply.attr(&lifetime, &attr(ino, &inode)));
        // During a truncation the kernel writes no page.
        if mtime.is_some() && size.is_none() {
            self.mappings.run(move |pages| send(pages.write_out_file(ino).and_then(|()| pages.fs.update(ino, update))));
        } else {
            send(self.fs.update(ino, update));
        }
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        self.look(request, reply, || self.fs.read_link(Ino(ino.0)), |reply, target| reply.data(&target));
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        kind: FileType,
        mode: Mode,
        umask: Mode,
        rdev: u32,
        owner: Owner,
        _: &[SecurityContext],
        reply: ReplyEntry,
    ) {
        let _serving = self.dispatcher.serve(request);
        let node = NewNode { rdev, ..new_node(kind, mode, umask) };
        self.send_entry(self.make(parent, Some(name), owner, node), reply);
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: Mode,
        umask: Mode,
        owner: Owner,
        _: &[SecurityContext],
        reply: ReplyEntry,
    ) {
        self.mknod(request, parent, name, FileType::Directory, mode, umask, 0, owner, &[], reply);
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        _: &[SecurityContext],
        reply: ReplyEntry,
    ) {
        let _serving = self.dispatcher.serve(request);
        let node = NewNode { mode: libc::S_IFLNK | 0o777, target: target.as_os_str().as_bytes(), ..NewNode::default() };
        self.send_entry(self.make(parent, Some(name), owner, node), reply);
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: Mode,
        umask: Mode,
        _: OpenFlags,
        _: bool,
        owner: Owner,
        _: &[SecurityContext],
        reply: ReplyCreate,
    ) {
        let _serving = self.dispatcher.serve(request);
        let made = self.make(parent, Some(name), owner, new_node(FileType::RegularFile, mode, umask));
        self.send_created(made, reply);
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: Mode,
        umask: Mode,
        _: OpenFlags,
        _: bool,
        owner: Owner,
        _: &[SecurityContext],
        reply: ReplyCreate,
    ) {
        let _serving = self.dispatcher.serve(request);
        let made = self.make(parent, None, owner, new_node(FileType::RegularFile, mode, umask));
        self.send_created(made, reply);
    }

    fn link(&self, request: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _serving = self.dispatcher.serve(request);
        let ino = Ino(ino.0);
        let linked = self.fs.link(ino, Ino(parent.0), name.as_bytes()).inspect(|_| self.fs.remember(ino));
        self.send_entry(linked.map(|inode| Node { ino, inode }), reply);
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _serving = self.dispatcher.serve(request);
        answer!(reply, self.fs.remove(Ino(parent.0), name.as_bytes(), false), |()| reply.ok());
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _serving = self.dispatcher.serve(request);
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
        whiteout_owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _serving = self.dispatcher.serve(request);
        let whiteout = whiteout_owner.filter(|_| flags.bits() & libc::RENAME_WHITEOUT != 0);
        let whiteout =
            whiteout.map(|Owner { uid, gid, .. }| NewNode { mode: libc::S_IFCHR, uid, gid, ..NewNode::default() });
        let how = match flags.bits() & !whiteout.map_or(0, |_| libc::RENAME_WHITEOUT) {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let renamed = self.fs.rename((Ino(from.0), old.as_bytes()), (Ino(to.0), new.as_bytes()), how, whiteout);
        answer!(reply, renamed, |()| reply.ok());
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _serving = self.dispatcher.serve(request);
        if Ino(ino.0).is_read_only() && flags.0 & libc::O_ACCMODE != libc::O_RDONLY {
            return reply.error(Errno::EROFS);
        }
        self.open_anything(self.caching.skips_open, InitFlags::FUSE_NO_OPEN_SUPPORT, reply);
    }

    fn opendir(&self, request: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let _serving = self.dispatcher.serve(request);
        self.open_anything(self.caching.skips_opendir, InitFlags::FUSE_NO_OPENDIR_SUPPORT, reply);
    }

    fn release(
        &self,
        request: &Request,
        _: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _serving = self.dispatcher.serve(request);
        reply.ok();
    }

    fn flush(&self, request: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        let _serving = self.dispatcher.serve(request);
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
        self.look(request, reply, || self.fs.read(Ino(ino.0), offset, len), |reply, bytes| reply.data(&bytes));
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
        let _serving = self.dispatcher.serve(request);
        let unprivileged = flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let written = self.fs.write(Ino(ino.0), offset, data, unprivileged).map_err(errno);
        // The kernel follows a write under `O_DSYNC` with `fsync`, but not a direct one from `io_submit`.
        let must_sync = open.0 & libc::O_DSYNC != 0 && open.0 & libc::O_DIRECT != 0;
        let sync = |()| if must_sync { self.fs.store().sync_for(ino.0).map_err(sync_errno) } else { Ok(()) };
        match written.and_then(sync) {
            Ok(()) => reply.written(data.len() as u32),
            Err(errno) => reply.error(errno),
        }
        if Ino(ino.0).is_read_only() && flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            self.mappings.discard(Ino(ino.0));
        }
    }

    fn fsync(&self, request: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(request, reply, |store| store.sync_for(ino.0));
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(request, reply, Store::sync);
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        // The daemon asks before it unmounts, and its last commit follows. Were it killed during this wait, the thread
        // that asked would keep the connection open, and wait for ever.
        if std::path::Path::new(&format!("/proc/self/task/{}", request.pid())).exists() {
            return reply.ok();
        }
        self.sync(request, reply, Store::sync);
    }

    fn readdir(&self, request: &Request, directory: INodeNo, _: FileHandle, position: u64, reply: ReplyDirectory) {
        let limit = reply.remaining_capacity() / 32;
        self.look(
            request,
            reply,
            || self.listing(directory, position, limit),
            |mut reply, entries| {
                entries.iter().any(|entry| {
                    reply.add(
                        INodeNo(entry.ino.0),
                        entry.position,
                        file_type(entry.kind()),
                        OsStr::from_bytes(&entry.name),
                    )
                });
                reply.ok();
            },
        );
    }

    fn readdirplus(
        &self,
        request: &Request,
        directory: INodeNo,
        _: FileHandle,
        position: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let (limit, lifetime) = (reply.remaining_capacity() / 160, self.caching.lifetime_in(Ino(directory.0)));
        let list = || {
            let entries = self.listing(directory, position, limit)?.into_iter();
            Ok(Vec::from_iter(entries.map(|entry| (self.fs.inode(entry.ino), entry))))
        };
        self.look(request, reply, list, |mut reply, entries| {
            for (inode, entry) in entries {
                let (ino, position, name) = (entry.ino, entry.position, OsStr::from_bytes(&entry.name));
                let is_full = match &inode {
                    Ok(inode) => reply.add(position, name, &lifetime, &attr(ino, inode), generation(ino, inode)),
                    // An entry whose inode cannot be read is still listed.
                    Err(_) => reply.add_without_attr(INodeNo(ino.0), position, file_type(entry.kind()), name),
                };
                if is_full {
                    break;
                } else if position > 2 && inode.is_ok() {
                    self.fs.remember(ino);
                }
            }
            reply.ok();
        });
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.look(
            request,
            reply,
            || self.fs.usage(),
            |reply, usage| {
                let (used, free, inodes_free) =
                    (usage.used.div_ceil(BLOCK.into()), usage.free / u64::from(BLOCK), usage.free / 256);
                let inodes = usage.inodes.saturating_add(inodes_free);
                reply.statfs(used + free, free, free, inodes, inodes_free, BLOCK, MAX_NAME as u32, BLOCK);
            },
        );
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: XattrFlags,
        _: u32,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _serving = self.dispatcher.serve(request);
        let how = match flags.bits() {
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
        let _serving = self.dispatcher.serve(request);
        answer!(reply, self.fs.set_xattr(Ino(ino.0), name.as_bytes(), None, XattrWrite::Replace, |_| true), |()| reply
            .ok());
    }

    fn getxattr(&self, request: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        self.look(
            request,
            reply,
            || self.fs.xattr(Ino(ino.0), name.as_bytes()),
            |reply, value| match value {
                Some(value) => send_xattr(&value, room, reply),
                // This tells `ls -l` not to ask again for each file.
                None if name == "security.selinux" => reply.error(Errno::EOPNOTSUPP),
                None => reply.error(Errno::NO_XATTR),
            },
        );
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        self.look(
            request,
            reply,
            || self.fs.xattr_names(Ino(ino.0)),
            |reply, names| {
                let visible =
                    names.into_iter().filter(|name| request.uid() == Some(0) || !name.starts_with(b"trusted."));
                send_xattr(&visible.flat_map(|name| name.into_iter().chain([0])).collect::<Vec<u8>>(), room, reply);
            },
        );
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: FallocateFlags,
        reply: ReplyEmpty,
    ) {
        let mode = mode.bits();
        let _serving = self.dispatcher.serve(request);
        let (ino, keep_size) = (Ino(ino.0), mode & libc::FALLOC_FL_KEEP_SIZE != 0);
        let done = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => self.fs.allocate(ino, offset, len, keep_size),
            libc::FALLOC_FL_PUNCH_HOLE => self.fs.punch_hole(ino, offset, len),
            libc::FALLOC_FL_ZERO_RANGE => self.fs.zero_range(ino, offset, len, keep_size),
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        answer!(reply, done, |()| reply.ok());
    }

    fn lseek(&self, request: &Request, ino: INodeNo, _: FileHandle, offset: u64, whence: Whence, reply: ReplyLseek) {
        let _serving = self.dispatcher.serve(request);
        let wanted = if whence == Whence::Data { Seek::Data } else { Seek::Hole };
        self.mappings
            .run(move |pages| answer!(reply, pages.seek(Ino(ino.0), offset, wanted), |found| reply.offset(found)));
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
        reply: ReplyCopyFileRange,
    ) {
        let _serving = self.dispatcher.serve(request);
        answer!(reply, self.fs.copy_range((Ino(source.0), from), (Ino(target.0), to), len), |done| reply.copied(done));
    }
}
