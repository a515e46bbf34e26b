//! A backing in a local directory.
//!
//! Every write, and every read that may wait, checks that the directory is still the one meant. Below it no
//! symbolic link is followed, and only regular files are read or written.
//!
//! A fenced write locks the shard directory from its look at the roots to its end. The lock binds all
//! processes of this machine, far ends of other machines among them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::UNIX_EPOCH;

use parking_lot::Mutex;
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, Statx, StatxFlags};
use rustix::io::Errno;

use super::bad_blocks::{BadBlocks, may_be_bad_blocks};
use super::listings::{Listings, read_whole};
use super::local_device::Device;
use super::local_files::{
    SAFE, identity, is_directory, layout, lock_roots, make_directory, make_directory_by, roots, set_aside, sole_link,
    stat, subdirectory, sync_directory, uncache, version, write_out, write_pages, write_streaming,
};
use super::local_owner::{create_in_the_top, create_within, note_owner};
use super::local_syncs::{QuickestSync, Writer, begin_sync, sync_together};
use super::open_files::{OpenFiles, spare_access_time};
use super::own_roots::OwnRoots;
use super::part_dirs::{PartDirs, open_part};
use super::sectors::{MAX_GAPS, read_spans};
use super::staged_files::StagedFiles;
use super::{
    Backing, Bookmark, Expected, Folder, Listing, Name, Overview, Place, Probe, SUBDIRS, SegmentId, ShardDir, Space,
    Stamp, TopListing, fingerprint, moved, progress,
};
use crate::base::clock::WRONG_CLOCK;
use crate::base::disks::Disks;
use crate::base::mount_table;
use crate::base::nameplate::Nameplate;

/// A part may go with its last shard just as the next is begun.
const CREATE_ATTEMPTS: usize = 4;
const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

/// How this process's unfinished files start, so that it can tell them from a crashed one's.
static UNFINISHED: LazyLock<String> = LazyLock::new(|| format!("new-{:08x}", rand::random::<u32>()));

pub struct Local {
    path: PathBuf,
    open: Option<OpenFiles>,
    parts: PartDirs,
    listings: Listings,
    device: Device,
    own_roots: Mutex<OwnRoots>,
    quickest_sync: QuickestSync,
    bad_blocks: BadBlocks,
    staged: StagedFiles,
    /// Unfinished labels that could not be deleted. Each has a share of the key.
    stray_labels: Mutex<Vec<String>>,
    /// When it was opened, in nanoseconds since 1970. A younger unfinished file may be a later writer's.
    opened: i128,
}

/// The two writers work side by side, so that with one name, one could publish what the other has not synced.
fn staged_name(id: SegmentId, writer: Writer) -> String {
    format!("{}-{id:?}{}", *UNFINISHED, if writer == Writer::Program { "-p" } else { "" })
}

fn unfinished_name() -> String {
    format!("{}-{:016x}", *UNFINISHED, rand::random::<u64>())
}

fn read_file(file: &File, name: Name, spans: &[Range<u64>], into: &mut [u8]) -> io::Result<usize> {
    // Each slice of a shard stands for itself. Other files are of no use past a gap.
    // They are also asked for with room to spare, and knowing their end saves a read.
    let (gaps, len) = if matches!(name, Name::Shard(_)) { (MAX_GAPS, u64::MAX) } else { (0, file.metadata()?.len()) };
    let read_at = |part: &mut [u8], offset| if offset < len { file.read_at(part, offset) } else { Ok(0) };
    read_spans(read_at, spans, into, rustix::param::page_size(), gaps)
}

fn nanoseconds_since_1970() -> i128 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as i128
}

fn is_not_found(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::NotFound
}

/// Gives an unfinished file in `folder` its name in `target`.
fn rename_into_place(folder: &OwnedFd, unfinished: &str, target: &OwnedFd, name: Name) -> io::Result<()> {
    if is_directory(&stat(target, &name.file())?) {
        set_aside(target, &name.file(), folder)?;
    }
    fs::renameat(folder, unfinished, target, name.file())
        .map_err(|error| if error == Errno::NOENT { moved() } else { error.into() })
}

impl Local {
    pub fn new(path: &Path) -> Local {
        let opened = nanoseconds_since_1970();
        Local {
            path: path.to_owned(),
            open: Some(OpenFiles::new()),
            parts: PartDirs::new(),
            listings: Listings::new(),
            device: Device::default(),
            own_roots: Mutex::default(),
            quickest_sync: QuickestSync::default(),
            bad_blocks: BadBlocks::default(),
            staged: StagedFiles::default(),
            stray_labels: Mutex::default(),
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

    pub(super) fn open_top(&self, expected: Expected, writing: bool) -> io::Result<OwnedFd> {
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

    /// The subdir that `folder` is, or lies in.
    fn subdir(&self, expected: Expected, folder: Folder, writing: bool) -> io::Result<OwnedFd> {
        subdirectory(subdirectory(self.open_top(expected, writing)?, &expected.shard_dir.name())?, &folder.subdir())
    }

    fn directory(&self, expected: Expected, folder: Option<Folder>, writing: bool) -> io::Result<OwnedFd> {
        let Some(folder) = folder else { return self.open_top(expected, writing) };
        let subdir = self.subdir(expected, folder, writing)?;
        match folder.part() {
            Some(part) => open_part(&subdir, &part),
            None => Ok(subdir),
        }
    }

    /// Makes a file, and its folder if need be. Returns both.
    fn begin_file(&self, expected: Expected, folder: Folder, name: &str) -> io::Result<(OwnedFd, File)> {
        let attempt = || {
            let mut directory = self.subdir(expected, folder, true)?;
            if let Some(part) = folder.part() {
                directory = self.parts.make(&directory, &part)?;
                self.parts.watch(folder, &directory);
            }
            let flags = SAFE | OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
            let file = create_within(&directory, || fs::openat(&directory, name, flags, PRIVATE))?;
            Ok((directory, File::from(file)))
        };
        let mut attempts = std::iter::repeat_with(attempt).take(CREATE_ATTEMPTS);
        attempts.find(|outcome| !outcome.as_ref().is_err_and(is_not_found)).unwrap_or_else(|| Err(moved()))
    }

    /// Returns the file's directory too.
    pub(super) fn open_to_read(&self, expected: Expected, name: Name) -> io::Result<(OwnedFd, File)> {
        let directory = self.directory(expected, name.folder(), false)?;
        let file = match fs::openat(&directory, name.file(), SAFE, Mode::empty()) {
            Err(Errno::LOOP | Errno::NXIO) => Err(Errno::NOENT),
            opened => opened.map(File::from),
        }?;
        if !file.metadata()?.is_file() {
            return Err(Errno::NOENT.into());
        }
        spare_access_time(&file);
        Ok((directory, file))
    }

    /// Whether [`Backing::stage`] has left a file for it.
    pub(super) fn is_staged(&self, expected: Expected, id: SegmentId) -> bool {
        let directory = self.directory(expected, Some(id.folder()), true);
        directory.is_ok_and(|directory| matches!(stat(directory, &staged_name(id, Writer::Background)), Ok(Some(_))))
    }

    fn remove_staged(&self, expected: Expected, id: SegmentId) {
        self.staged.release(id);
        if let Ok(directory) = self.directory(expected, Some(id.folder()), true) {
            // Usually there is none. One that stays is tidied away after the next opening.
            for writer in [Writer::Background, Writer::Program] {
                let _ = fs::unlinkat(&directory, staged_name(id, writer), AtFlags::empty());
            }
        }
    }

    /// For an unfinished file that could not be written. The caller deletes it, if it is still there afterwards.
    fn keep_bad_blocks(&self, expected: Expected, folder: &OwnedFd, name: &str, error: &io::Error) {
        if may_be_bad_blocks(error)
            && let Ok(home) = self.subdir(expected, Folder::FIRST, true)
        {
            let _ = self.bad_blocks.keep(folder, name, &home, &unfinished_name());
        }
    }

    fn delete_stray_labels(&self, expected: Expected) -> io::Result<()> {
        let names = self.stray_labels.lock().clone();
        for name in names {
            let folder = self.subdir(expected, Folder::FIRST, true)?;
            match fs::unlinkat(&folder, &name, AtFlags::empty()) {
                Ok(()) | Err(Errno::NOENT) => sync_directory(&folder)?,
                Err(error) => return Err(error.into()),
            }
            self.stray_labels.lock().retain(|other| *other != name);
        }
        Ok(())
    }

    /// Returns a hold on the file. Where that cannot be kept, it has waited until the file is written out, and returns none.
    fn write_staged(
        &self,
        expected: Expected,
        id: SegmentId,
        bytes: &[u8],
        writer: Writer,
    ) -> io::Result<Option<OwnedFd>> {
        self.remove_staged(expected, id);
        let (folder, mut file) = self.begin_file(expected, id.folder(), &staged_name(id, writer))?;
        let written = write_streaming(&mut file, bytes).and_then(|()| begin_sync(&file)).and_then(|()| {
            if writer == Writer::Background && !self.staged.has_room() {
                return write_out(&file, true).map(|()| None);
            }
            let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            Ok(Some(fs::openat(&folder, staged_name(id, writer), flags, Mode::empty())?))
        });
        if let Err(error) = &written {
            self.keep_bad_blocks(expected, &folder, &staged_name(id, writer), error);
            self.remove_staged(expected, id);
        }
        written
    }

    fn sync_and_rename(&self, expected: Expected, ids: &[SegmentId], writer: Writer) -> io::Result<()> {
        let mut folders = BTreeMap::new();
        for folder in ids.iter().map(|id| id.folder()).collect::<BTreeSet<_>>() {
            folders.insert(folder, self.directory(expected, Some(folder), true)?);
        }
        let (folder, name) =
            (|number: usize| &folders[&ids[number].folder()], |number: usize| staged_name(ids[number], writer));
        let open = |number| Ok(fs::openat(folder(number), name(number), SAFE | OFlags::WRONLY, Mode::empty())?.into());
        let on_failure =
            |number, error: &io::Error| self.keep_bad_blocks(expected, folder(number), &name(number), error);
        sync_together(&self.open_top(expected, true)?, ids.len(), writer, open, on_failure)?;
        if writer == Writer::Background && ids.iter().any(|&id| self.staged.has_given_up(id)) {
            return Err(Errno::NOENT.into());
        }
        let lock = self.pass_fence(expected)?;
        for &id in ids {
            let folder = &folders[&id.folder()];
            rename_into_place(folder, &staged_name(id, writer), folder, Name::Shard(id))?;
            self.staged.release(id);
            self.forget(Name::Shard(id));
            progress::note();
        }
        drop(lock);
        folders.values().try_for_each(sync_directory)
    }

    fn publish_staged(&self, expected: Expected, ids: &[SegmentId], writer: Writer) -> io::Result<()> {
        match self.sync_and_rename(expected, ids, writer) {
            // The caller may look at the roots, and try again.
            Err(error) if super::is_moved(&error) => Err(error),
            Err(error) => {
                ids.iter().for_each(|&id| self.remove_staged(expected, id));
                Err(if is_not_found(&error) { moved() } else { error })
            }
            Ok(()) => Ok(()),
        }
    }

    /// Checks the fence, and keeps the roots as they are until the result is dropped.
    pub(super) fn pass_fence(&self, expected: Expected) -> io::Result<Option<OwnedFd>> {
        let Some(fence) = expected.fence else { return Ok(None) };
        let top = self.open_top(expected, false)?;
        let lock = lock_roots(&top, expected.shard_dir)?;
        let now = roots(&top)?;
        if self.own_roots.lock().is_unbroken(fence, now) { Ok(Some(lock)) } else { Err(moved()) }
    }

    fn predates_us(&self, directory: &OwnedFd, name: &[u8]) -> bool {
        let Ok(found) = fs::statx(directory, name, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::MTIME) else { return false };
        let written = i128::from(found.stx_mtime.tv_sec) * 1_000_000_000 + i128::from(found.stx_mtime.tv_nsec);
        written <= self.opened || written > nanoseconds_since_1970() + WRONG_CLOCK.as_nanos() as i128
    }

    fn write_in_place(&self, expected: Expected, name: Name, offset: u64, bytes: &[u8]) -> io::Result<()> {
        // After a failed sync, the cache would go on showing what the medium has never got.
        let write = |file: &File| {
            write_pages(file, offset, bytes).and_then(|()| file.sync_data()).inspect_err(|_| uncache(file))
        };
        let open = self.open.as_ref().filter(|_| name.is_log());
        if let Some(open) = open
            && let Some(file) = open.take_log(expected)
        {
            let path = self.path.join(expected.shard_dir.name()).join(Folder::FIRST.path()).join(name.file());
            if sole_link(&file, "").is_some_and(|kept| sole_link(fs::CWD, path) == Some(kept)) {
                return write(&file).map(|()| open.return_log(expected, file));
            }
        }
        let directory = self.directory(expected, name.folder(), true)?;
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
}

impl Backing for Local {
    fn look(&self) -> io::Result<Overview> {
        let path = self.path.canonicalize()?;
        let mut contents = TopListing::default();
        read_whole(&self.top()?.0, |name| contents.note(name))?;
        let mountpoint = mount_table::holding(&path)?.map(|mount| mount.point).unwrap_or_default();
        let place =
            Place { path: path.into_os_string().into_vec(), mountpoint: mountpoint.into_os_string().into_vec() };
        Ok(Overview { place, contents })
    }

    fn probe(&self, shard_dir: ShardDir) -> io::Result<Probe> {
        let reached = self.top().and_then(|(top, found)| Ok((self.device.storage(&self.path, &found)?, top, found)));
        self.staged.give_up_what_is_abandoned(reached.is_err());
        let (device, top, found) = reached?;
        self.listings.close_abandoned();
        let (subdirs, changes_in_parts): (Vec<Option<Statx>>, u64) = match subdirectory(&top, &shard_dir.name()) {
            Ok(directory) => {
                note_owner(shard_dir, &directory);
                let subdirs = (0..SUBDIRS).map(|digit| stat(&directory, &Folder::Subdir(digit).path()));
                (subdirs.collect::<io::Result<_>>()?, self.parts.changes(&directory)?)
            }
            Err(error) if super::is_denied(&error) => return Err(error),
            Err(_) => (vec![None], 0),
        };
        let stamp = Stamp {
            directory: identity(&found),
            layout: layout(&top, shard_dir)?,
            labels: fingerprint([Some(found), stat(&top, "label0")?, stat(&top, "label1")?].each_ref().map(version)),
            roots: roots(&top)?,
            shards: fingerprint((subdirs.iter().map(version).collect::<Vec<_>>(), changes_in_parts)),
            has_subdirs: subdirs.iter().all(is_directory),
        };
        let usage = fs::fstatvfs(&top)?;
        let [size, free] = [usage.f_blocks, usage.f_bavail].map(|blocks| blocks.saturating_mul(usage.f_frsize));
        // A filesystem that does not know its size reports none.
        Ok(Probe { stamp, space: if size == 0 { Space::unlimited(device) } else { Space { size, free, device } } })
    }

    fn disks(&self) -> Option<Disks> {
        self.device.disks()
    }

    fn nameplate(&self) -> Option<Nameplate> {
        self.device.nameplate()
    }

    fn has_slow_syncs(&self) -> bool {
        self.quickest_sync.is_slow()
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
        let top = self.open_top(expected, true)?;
        make_directory_by(&top, &expected.shard_dir.name(), |make| create_in_the_top(expected.shard_dir, &top, make))?;
        let shard_dir = subdirectory(&top, &expected.shard_dir.name())?;
        (0..SUBDIRS).try_for_each(|digit| make_directory(&shard_dir, &Folder::Subdir(digit).path()))?;
        sync_directory(&shard_dir).and_then(|()| sync_directory(&top))
    }

    fn remove_subdirs(&self, expected: Expected) -> io::Result<()> {
        let top = self.open_top(expected, true)?;
        let shard_dir = subdirectory(&top, &expected.shard_dir.name())?;
        (0..SUBDIRS)
            .try_for_each(|digit| fs::unlinkat(&shard_dir, Folder::Subdir(digit).path(), AtFlags::REMOVEDIR))?;
        Ok(fs::unlinkat(&top, expected.shard_dir.name(), AtFlags::REMOVEDIR)?)
    }

    fn read(&self, expected: Expected, name: Name, spans: &[Range<u64>], into: &mut [u8]) -> io::Result<usize> {
        let (directory, file) = self.open_to_read(expected, name)?;
        let count = read_file(&file, name, spans, into);
        if let (Name::Shard(id), Some(span), Some(open)) = (name, spans.first(), &self.open)
            && let Ok(shard_dir) = subdirectory(directory, if id.is_ordered { "../.." } else { ".." })
        {
            open.offer(shard_dir, id, file, span.start);
        }
        count
    }

    fn read_once(&self, expected: Expected, name: Name, spans: &[Range<u64>], into: &mut [u8]) -> io::Result<usize> {
        let (_, file) = self.open_to_read(expected, name)?;
        // What the kernel reads ahead could still be on its way when the rest is dropped, and would stay.
        let _ = fs::fadvise(&file, 0, None, fs::Advice::Random);
        let count = read_file(&file, name, spans, into);
        uncache(&file);
        count
    }

    fn read_now(&self, id: SegmentId, spans: &[Range<u64>], into: &mut [u8]) -> bool {
        self.open.as_ref().is_some_and(|open| open.read(id, spans, into))
    }

    fn put(&self, expected: Expected, name: Name, bytes: &[u8]) -> io::Result<()> {
        let is_a_label = matches!(name, Name::Label(_));
        if is_a_label {
            self.delete_stray_labels(expected)?;
        }
        let top = name.folder().is_none().then(|| self.open_top(expected, true)).transpose()?;
        let unfinished = unfinished_name();
        let (folder, mut file) = self.begin_file(expected, name.folder().unwrap_or(Folder::FIRST), &unfinished)?;
        let target = top.as_ref().unwrap_or(&folder);
        let written = if name.is_log() { write_pages(&file, 0, bytes) } else { write_streaming(&mut file, bytes) };
        let stored = written.and_then(|()| file.sync_data()).and_then(|()| {
            drop(file);
            let _lock = self.pass_fence(expected)?;
            rename_into_place(&folder, &unfinished, target, name)
        });
        if let Err(error) = &stored {
            // A label must not stay, since it has a share of the key.
            if name.folder().is_some() {
                self.keep_bad_blocks(expected, &folder, &unfinished, error);
            }
            // Any other file that stays is tidied away after the next opening.
            if fs::unlinkat(&folder, &unfinished, AtFlags::empty()).is_err() && is_a_label {
                self.stray_labels.lock().push(unfinished);
            }
        }
        self.forget(name);
        stored.and_then(|()| sync_directory(target))
    }

    fn stage(&self, expected: Expected, id: SegmentId, bytes: &[u8]) -> io::Result<()> {
        self.write_staged(expected, id, bytes, Writer::Background).map(|file| self.staged.hold(id, file))
    }

    fn publish(&self, expected: Expected, ids: &[SegmentId]) -> io::Result<()> {
        self.publish_staged(expected, ids, Writer::Background)
    }

    fn stage_awaited(&self, expected: Expected, id: SegmentId, bytes: &[u8]) -> io::Result<Option<OwnedFd>> {
        self.write_staged(expected, id, bytes, Writer::Program)
    }

    fn publish_awaited(&self, expected: Expected, ids: &[SegmentId]) -> io::Result<()> {
        self.publish_staged(expected, ids, Writer::Program)
    }

    fn uncache(&self, expected: Expected, name: Name) {
        if let Ok((_, file)) = self.open_to_read(expected, name) {
            uncache(file);
        }
    }

    fn overwrite(&self, expected: Expected, name: Name, offset: u64, bytes: &[u8]) -> io::Result<u64> {
        let top = self.open_top(expected, false)?;
        let _lock = lock_roots(&top, expected.shard_dir)?;
        let before = roots(&top)?;
        expected.check_fence(before)?;
        self.quickest_sync.time(|| self.write_in_place(expected.unfenced(), name, offset, bytes))?;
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
        let directory = match self.directory(expected, name.folder(), true) {
            Err(error) if is_not_found(&error) => return Ok(()),
            opened => opened?,
        };
        let deleted = fs::unlinkat(&directory, name.file(), AtFlags::empty());
        self.forget(name);
        progress::note();
        if let Name::Shard(id) = name {
            if deleted.is_err() {
                self.remove_staged(expected, id);
            }
            if let (Some(part), Ok(subdir)) = (id.folder().part(), subdirectory(directory, "..")) {
                // Nearly always it is not empty, and stays.
                let _ = fs::unlinkat(subdir, part, AtFlags::REMOVEDIR);
            }
        }
        match deleted {
            Err(Errno::NOENT | Errno::ISDIR) => Ok(()),
            deleted => Ok(deleted?),
        }
    }

    fn list(&self, expected: Expected, folder: Folder, from: Option<Bookmark>, tidy: bool) -> io::Result<Listing> {
        let directory = match self.directory(expected, Some(folder), tidy) {
            Err(error) if is_not_found(&error) => return Ok(Listing::default()),
            opened => opened?,
        };
        if let Folder::Part(_) = folder {
            self.parts.watch(folder, &directory);
        }
        let mut names = Vec::new();
        let rest = self.listings.page(&directory, from, |name, kind| {
            if matches!(kind, FileType::RegularFile | FileType::Unknown) {
                names.extend(folder.parse(name));
            }
            let is_anothers = name.starts_with(b"new-") && !name.starts_with(UNFINISHED.as_bytes());
            if tidy && is_anothers && self.predates_us(&directory, name) {
                // It does no harm where it stays.
                let _ = fs::unlinkat(&directory, name, AtFlags::empty());
            }
        })?;
        Ok(Listing { names, rest })
    }

    fn list_parts(&self, expected: Expected, subdir: u8) -> io::Result<Vec<Folder>> {
        let directory = match self.subdir(expected, Folder::Subdir(subdir), false) {
            Err(error) if is_not_found(&error) => return Ok(Vec::new()),
            opened => opened?,
        };
        let mut parts = Vec::new();
        read_whole(&directory, |name| parts.extend(Folder::parse_part(name)))?;
        Ok(parts)
    }

    fn rest(&self) {
        self.open.iter().for_each(OpenFiles::close_if_unused);
    }
}

#[test]
fn staged_files_are_held_up_to_a_limit_until_they_are_published_deleted_or_given_up() {
    let top = tempfile::tempdir().unwrap();
    let path = top.path().join("backing");
    let (backing, shard_dir) = (Local::new(&path), ShardDir::default());
    backing.create().unwrap();
    let expected = || backing.probe(shard_dir).unwrap().stamp.as_expected(shard_dir);
    let held = || {
        let open = std::fs::read_dir("/proc/self/fd").unwrap().filter_map(|entry| entry.ok()?.path().read_link().ok());
        open.filter(|path| path.starts_with(top.path()) && !path.is_dir()).count()
    };
    backing.make_subdirs(expected()).unwrap();
    let ids: Vec<SegmentId> = (1..40).map(SegmentId::first_with).collect();
    ids.iter().for_each(|&id| backing.stage(expected(), id, b"shard").unwrap());
    assert_eq!(held(), 32);
    backing.delete(expected(), Name::Shard(ids[0])).unwrap();
    backing.publish(expected(), &ids[1..]).unwrap();
    assert_eq!(held(), 0);

    backing.stage(expected(), ids[0], b"shard").unwrap();
    std::fs::rename(&path, top.path().join("away")).unwrap();
    assert!(backing.probe(shard_dir).is_err() && held() == 0);
    std::fs::rename(top.path().join("away"), &path).unwrap();
    backing.publish(expected(), &ids[..1]).unwrap_err();
    backing.stage(expected(), ids[0], b"shard").and_then(|()| backing.publish(expected(), &ids[..1])).unwrap();
}
