//! A backing in a local directory.
//!
//! Every write, and every read that may wait, checks that the directory is still the one meant. Below it no
//! symbolic link is followed, and only regular files are read or written.
//!
//! A fenced write locks the shard directory from its look at the roots to its end. The lock binds all
//! processes of this machine, far ends of other machines among them.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::UNIX_EPOCH;

use parking_lot::Mutex;
use rustix::fs::{self, AtFlags, FileType, FlockOperation, Mode, OFlags, Statx, StatxFlags};
use rustix::io::Errno;

use super::open_files::{OpenFiles, SAFE, spare_access_time};
use super::own_roots::OwnRoots;
use super::sectors::{MAX_GAPS, PAGE, read_spans};
use super::{
    Backing, Contents, Expected, MAX_ENTRIES, Name, Overview, Place, Probe, SUBDIRS, SegmentId, ShardDir, Space, Stamp,
    fingerprint, moved,
};
use crate::base::mount_table;

/// The drive starts on each such part of a file while the next is being copied.
const STRIDE: usize = 1 << 20;
const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

/// How this process's unfinished files start, so that it can tell them from a crashed one's.
static UNFINISHED: LazyLock<String> = LazyLock::new(|| format!("new-{:08x}", rand::random::<u32>()));

pub struct Local {
    path: PathBuf,
    open: Option<OpenFiles>,
    /// The device's entry in sysfs, once it has been seen. A pulled drive loses it at once,
    /// while its cached directories go on answering.
    device: Mutex<Option<PathBuf>>,
    own_roots: Mutex<OwnRoots>,
    /// A directory's identity, and its [`Self::storage`].
    storage: Mutex<Option<(u64, u64)>>,
    /// When it was opened, in nanoseconds since 1970. A younger unfinished file may be a later writer's.
    opened: i128,
}

fn stat(directory: impl AsFd, name: &str) -> io::Result<Option<Statx>> {
    let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH;
    match fs::statx(directory, name, flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME) {
        Ok(found) => Ok(Some(found)),
        Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

fn version(found: &Option<Statx>) -> Option<(u64, u64, i64, u32)> {
    found.as_ref().map(|s| (s.stx_ino, s.stx_size, s.stx_ctime.tv_sec, s.stx_ctime.tv_nsec))
}

fn identity(s: &Statx) -> u64 {
    fingerprint((s.stx_dev_major, s.stx_dev_minor, s.stx_ino, s.stx_btime.tv_sec, s.stx_btime.tv_nsec))
}

fn is_directory(found: &Option<Statx>) -> bool {
    found.as_ref().is_some_and(|s| FileType::from_raw_mode(s.stx_mode.into()) == FileType::Directory)
}

fn layout(top: &OwnedFd, shard_dir: ShardDir) -> io::Result<u64> {
    let labels = [stat(top, "label0")?.is_some(), stat(top, "label1")?.is_some()];
    Ok(fingerprint((version(&stat(top, &shard_dir.name())?), labels)))
}

fn roots(top: &OwnedFd) -> io::Result<u64> {
    Ok(fingerprint([version(&stat(top, "root0")?), version(&stat(top, "root1")?)]))
}

fn subdirectory(parent: impl AsFd, name: &str) -> io::Result<OwnedFd> {
    match fs::openat(parent, name, SAFE | OFlags::DIRECTORY, Mode::empty()) {
        Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => Err(moved()),
        opened => Ok(opened?),
    }
}

/// The roots stay as they are while the result lives.
fn lock_roots(top: &OwnedFd, shard_dir: ShardDir) -> io::Result<OwnedFd> {
    let directory = subdirectory(top, &shard_dir.name())?;
    // A filesystem without locks still gets the check.
    let _ = rustix::io::retry_on_intr(|| fs::flock(&directory, FlockOperation::LockExclusive));
    Ok(directory)
}

fn names(directory: &OwnedFd, mut each: impl FnMut(&[u8], FileType)) -> io::Result<()> {
    for entry in fs::Dir::read_from(directory)?.take(MAX_ENTRIES) {
        let entry = entry?;
        if !matches!(entry.file_name().to_bytes(), b"." | b"..") {
            each(entry.file_name().to_bytes(), entry.file_type());
        }
    }
    Ok(())
}

/// Moves a stranger out of the way, in a subdirectory. It is not ours to delete.
fn set_aside(directory: &OwnedFd, name: &str, subdir: &OwnedFd) -> io::Result<()> {
    Ok(fs::renameat(directory, name, subdir, format!("odd-{:016x}", rand::random::<u64>()))?)
}

fn sync_directory(directory: &OwnedFd) -> io::Result<()> {
    match fs::fsync(directory) {
        // Some network filesystems have nothing to sync, and say so.
        Err(Errno::INVAL | Errno::NOTSUP) => Ok(()),
        synced => Ok(synced?),
    }
}

/// For files that are overwritten in place. One long write would make one large unit in the page
/// cache, and each small write into that is slow to sync.
fn write_pages(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    (offset..).step_by(PAGE).zip(bytes.chunks(PAGE)).try_for_each(|(offset, page)| file.write_all_at(page, offset))
}

fn write_streaming(file: &mut File, bytes: &[u8]) -> io::Result<()> {
    for (i, part) in bytes.chunks(STRIDE).enumerate() {
        file.write_all(part)?;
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
fn sole_link(directory: impl AsFd, name: impl AsRef<Path>) -> Option<(u32, u32, u64)> {
    // Once its times have been asked for, the kernel keeps them exact, and each sync writes the inode too.
    let wanted = StatxFlags::TYPE | StatxFlags::NLINK | StatxFlags::INO;
    let found = fs::statx(directory, name.as_ref(), AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH, wanted).ok()?;
    let is_sole = FileType::from_raw_mode(found.stx_mode.into()) == FileType::RegularFile && found.stx_nlink == 1;
    is_sole.then_some((found.stx_dev_major, found.stx_dev_minor, found.stx_ino))
}

impl Local {
    pub fn new(path: &Path) -> Local {
        let opened = UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as i128;
        Local {
            path: path.to_owned(),
            open: Some(OpenFiles::new()),
            device: Mutex::default(),
            own_roots: Mutex::default(),
            storage: Mutex::default(),
            opened,
        }
    }

    /// For a user that never calls [`Backing::rest`].
    pub fn without_open_files(path: &Path) -> Local {
        Local { open: None, ..Local::new(path) }
    }

    fn top(&self) -> io::Result<(OwnedFd, Statx)> {
        let top = fs::open(&self.path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        let found = stat(&top, "")?.ok_or(Errno::NOENT)?;
        Ok((top, found))
    }

    fn open_top(&self, expected: Expected, writing: bool) -> io::Result<OwnedFd> {
        match self.top() {
            Ok((top, found))
                if identity(&found) == expected.directory
                    && (!writing || layout(&top, expected.shard_dir)? == expected.layout) =>
            {
                Ok(top)
            }
            Err(error) if !matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => Err(error),
            _ => Err(moved()),
        }
    }

    fn directory(&self, expected: Expected, subdir: Option<u8>, writing: bool) -> io::Result<OwnedFd> {
        let top = self.open_top(expected, writing)?;
        let Some(subdir) = subdir else { return Ok(top) };
        subdirectory(subdirectory(top, &expected.shard_dir.name())?, &format!("{subdir:x}"))
    }

    /// Checks the fence, and keeps the roots as they are until the result is dropped.
    fn pass_fence(&self, expected: Expected) -> io::Result<Option<OwnedFd>> {
        let Some(fence) = expected.fence else { return Ok(None) };
        let top = self.open_top(expected, false)?;
        let lock = lock_roots(&top, expected.shard_dir)?;
        let now = roots(&top)?;
        if self.own_roots.lock().is_unbroken(fence, now) { Ok(Some(lock)) } else { Err(moved()) }
    }

    fn predates_us(&self, directory: &OwnedFd, name: &[u8]) -> bool {
        let Ok(found) = fs::statx(directory, name, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::MTIME) else { return false };
        i128::from(found.stx_mtime.tv_sec) * 1_000_000_000 + i128::from(found.stx_mtime.tv_nsec) <= self.opened
    }

    fn write_in_place(&self, expected: Expected, name: Name, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let write = |file: &File| write_pages(file, offset, bytes).and_then(|()| file.sync_data());
        let open = self.open.as_ref().filter(|_| name == Name::Log);
        if let Some(open) = open
            && let Some(file) = open.take_log(expected)
        {
            let path = self.path.join(expected.shard_dir.name()).join("0").join(name.file());
            if sole_link(&file, "").is_some_and(|kept| sole_link(fs::CWD, path) == Some(kept)) {
                return write(&file).map(|()| open.return_log(expected, file));
            }
        }
        let directory = self.directory(expected, name.subdir(), true)?;
        let file = match fs::openat(&directory, name.file(), SAFE | OFlags::RDWR, Mode::empty()) {
            Err(Errno::NOENT | Errno::LOOP | Errno::NXIO | Errno::ISDIR) => None,
            opened => Some(File::from(opened?)),
        };
        match file.filter(|file| sole_link(file, "").is_some()) {
            Some(file) => write(&file).map(|()| open.map_or((), |open| open.offer_log(expected, file))),
            None if offset == 0 => self.put(expected, name, bytes),
            None => Err(moved()),
        }
    }

    fn forget(&self, name: Name) {
        if let (Name::Shard(id), Some(open)) = (name, &self.open) {
            open.forget(id);
        }
    }

    /// The same for directories that share their space.
    fn storage(&self, top: &Statx) -> io::Result<u64> {
        let (directory, device) = (identity(top), fs::makedev(top.stx_dev_major, top.stx_dev_minor));
        if let Some((_, known)) = self.storage.lock().filter(|known| known.0 == directory) {
            return Ok(known);
        }
        let storage = mount_table::holding(&self.path.canonicalize()?)?
            .and_then(|mount| mount.shared_storage())
            .map_or(device, fingerprint);
        *self.storage.lock() = Some((directory, storage));
        Ok(storage)
    }

    fn check_device(&self, top: &Statx) -> io::Result<()> {
        let entry = PathBuf::from(format!("/sys/dev/block/{}:{}", top.stx_dev_major, top.stx_dev_minor));
        let mut seen = self.device.lock();
        if entry.exists() {
            *seen = Some(entry);
        } else if seen.as_ref() == Some(&entry) {
            return Err(io::Error::new(io::ErrorKind::NotConnected, "its device is gone"));
        }
        Ok(())
    }
}

impl Backing for Local {
    fn look(&self) -> io::Result<Overview> {
        let path = self.path.canonicalize()?;
        let mut contents = Contents::default();
        names(&self.top()?.0, |name, _| contents.note(name))?;
        let mountpoint = mount_table::holding(&path)?.map(|mount| mount.point).unwrap_or_default();
        let place =
            Place { path: path.into_os_string().into_vec(), mountpoint: mountpoint.into_os_string().into_vec() };
        Ok(Overview { place, contents })
    }

    fn probe(&self, shard_dir: ShardDir) -> io::Result<Probe> {
        let (top, found) = self.top()?;
        self.check_device(&found)?;
        let subdirs: Vec<Option<Statx>> = match subdirectory(&top, &shard_dir.name()) {
            Ok(shard_dir) => {
                (0..SUBDIRS).map(|subdir| stat(&shard_dir, &format!("{subdir:x}"))).collect::<io::Result<_>>()?
            }
            Err(_) => vec![None],
        };
        let stamp = Stamp {
            directory: identity(&found),
            layout: layout(&top, shard_dir)?,
            labels: fingerprint([Some(found), stat(&top, "label0")?, stat(&top, "label1")?].each_ref().map(version)),
            roots: roots(&top)?,
            shards: fingerprint(subdirs.iter().map(version).collect::<Vec<_>>()),
            has_subdirs: subdirs.iter().all(is_directory),
        };
        let usage = fs::fstatvfs(&top)?;
        let [size, free] = [usage.f_blocks, usage.f_bavail].map(|blocks| blocks.saturating_mul(usage.f_frsize));
        let device = self.storage(&found)?;
        // A filesystem that does not know its size reports none.
        Ok(Probe { stamp, space: if size == 0 { Space::unlimited(device) } else { Space { size, free, device } } })
    }

    fn create(&self) -> io::Result<()> {
        let missing: Vec<&Path> = self.path.ancestors().take_while(|path| !path.exists()).collect();
        std::fs::create_dir_all(&self.path)?;
        missing
            .iter()
            .filter_map(|path| path.parent())
            .try_for_each(|parent| sync_directory(&File::open(parent)?.into()))
    }

    fn make_subdirs(&self, expected: Expected) -> io::Result<()> {
        let make = |parent: &OwnedFd, name: &str| {
            let found = stat(parent, name)?;
            if found.is_some() && !is_directory(&found) {
                set_aside(parent, name, parent)?;
            }
            if is_directory(&found) { Ok(()) } else { fs::mkdirat(parent, name, Mode::RWXU).map_err(io::Error::from) }
        };
        let top = self.open_top(expected, true)?;
        make(&top, &expected.shard_dir.name())?;
        let shard_dir = subdirectory(&top, &expected.shard_dir.name())?;
        (0..SUBDIRS).try_for_each(|subdir| make(&shard_dir, &format!("{subdir:x}")))?;
        sync_directory(&shard_dir).and_then(|()| sync_directory(&top))
    }

    fn remove_subdirs(&self, expected: Expected) -> io::Result<()> {
        let top = self.open_top(expected, true)?;
        let shard_dir = subdirectory(&top, &expected.shard_dir.name())?;
        (0..SUBDIRS).try_for_each(|subdir| fs::unlinkat(&shard_dir, format!("{subdir:x}"), AtFlags::REMOVEDIR))?;
        Ok(fs::unlinkat(&top, expected.shard_dir.name(), AtFlags::REMOVEDIR)?)
    }

    fn read(&self, expected: Expected, name: Name, spans: &[Range<u64>], into: &mut [u8]) -> io::Result<usize> {
        let directory = self.directory(expected, name.subdir(), false)?;
        let file = match fs::openat(&directory, name.file(), SAFE, Mode::empty()) {
            Err(Errno::LOOP | Errno::NXIO) => Err(Errno::NOENT),
            opened => opened.map(File::from),
        }?;
        if !file.metadata()?.is_file() {
            return Err(Errno::NOENT.into());
        }
        spare_access_time(&file);
        // Each slice of a shard stands for itself. Other files are of no use past a gap.
        let gaps = if matches!(name, Name::Shard(_)) { MAX_GAPS } else { 0 };
        let count = read_spans(|part, offset| file.read_at(part, offset), spans, into, gaps);
        if let (Name::Shard(id), Some(span), Some(open)) = (name, spans.first(), &self.open)
            && let Ok(shard_dir) = subdirectory(directory, "..")
        {
            open.offer(shard_dir, id, file, span.start);
        }
        count
    }

    fn read_now(&self, id: SegmentId, spans: &[Range<u64>], into: &mut [u8]) -> bool {
        self.open.as_ref().is_some_and(|open| open.read(id, spans, into))
    }

    fn put(&self, expected: Expected, name: Name, bytes: &[u8]) -> io::Result<()> {
        let subdir = self.directory(expected, name.subdir().or(Some(0)), true)?;
        let top = name.subdir().is_none().then(|| self.open_top(expected, true)).transpose()?;
        let target = top.as_ref().unwrap_or(&subdir);
        let unfinished = format!("{}-{:016x}", *UNFINISHED, rand::random::<u64>());
        let mut file = File::from(fs::openat(
            &subdir,
            &unfinished,
            SAFE | OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL,
            PRIVATE,
        )?);
        let written = if name == Name::Log { write_pages(&file, 0, bytes) } else { write_streaming(&mut file, bytes) };
        let stored = written.and_then(|()| file.sync_data()).and_then(|()| {
            drop(file);
            let _lock = self.pass_fence(expected)?;
            if is_directory(&stat(target, &name.file())?) {
                set_aside(target, &name.file(), &subdir)?;
            }
            fs::renameat(&subdir, &unfinished, target, name.file())
                .map_err(|error| if error == Errno::NOENT { moved() } else { error.into() })
        });
        if stored.is_err() {
            // If this fails too, a later listing tidies up.
            let _ = fs::unlinkat(&subdir, &unfinished, AtFlags::empty());
        }
        self.forget(name);
        stored.and_then(|()| sync_directory(target))
    }

    fn uncache(&self, expected: Expected, id: SegmentId) {
        let name = Name::Shard(id);
        if let Ok(directory) = self.directory(expected, name.subdir(), false) {
            // Without it, all is only slower.
            let _ = fs::openat(directory, name.file(), SAFE, Mode::empty())
                .and_then(|file| fs::fadvise(file, 0, None, fs::Advice::DontNeed));
        }
    }

    fn overwrite(&self, expected: Expected, name: Name, offset: u64, bytes: &[u8]) -> io::Result<u64> {
        let top = self.open_top(expected, false)?;
        let _lock = lock_roots(&top, expected.shard_dir)?;
        let before = roots(&top)?;
        expected.check_fence(before)?;
        self.write_in_place(expected.unfenced(), name, offset, bytes)?;
        let after = roots(&top)?;
        if let Name::Root(_) = name {
            self.own_roots.lock().note_write(before, after);
        }
        Ok(after)
    }

    fn hold(&self) -> Option<OwnedFd> {
        // Closing such a descriptor never waits for the drive.
        fs::open(&self.path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok()
    }

    fn roots_stamp(&self, expected: Expected) -> io::Result<u64> {
        roots(&self.open_top(expected, false)?)
    }

    fn delete(&self, expected: Expected, name: Name) -> io::Result<()> {
        let _lock = self.pass_fence(expected)?;
        let deleted = fs::unlinkat(self.directory(expected, name.subdir(), true)?, name.file(), AtFlags::empty());
        self.forget(name);
        match deleted {
            Err(Errno::NOENT | Errno::ISDIR) => Ok(()),
            deleted => Ok(deleted?),
        }
    }

    fn list(&self, expected: Expected, subdir: u8, tidy: bool) -> io::Result<Vec<SegmentId>> {
        let directory = self.directory(expected, Some(subdir), tidy)?;
        let mut ids = Vec::new();
        names(&directory, |name, kind| {
            if matches!(kind, FileType::RegularFile | FileType::Unknown) {
                ids.extend(SegmentId::parse(name));
            }
            let is_anothers = name.starts_with(b"new-") && !name.starts_with(UNFINISHED.as_bytes());
            if tidy && is_anothers && self.predates_us(&directory, name) {
                // It does no harm where it stays.
                let _ = fs::unlinkat(&directory, name, AtFlags::empty());
            }
        })?;
        Ok(ids)
    }

    fn rest(&self) {
        self.open.iter().for_each(OpenFiles::close_if_unused);
    }
}
