//! Salvage into the pool itself. Both trees are built anew beside the old ones, over the data segments that are there.
//! One root then makes them the pool's, so a crash before it changes nothing. Nothing that was there before is deleted until the
//! owner has accepted the outcome.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::records::all_stretches;
use super::report::{Counts, Verdict};
use super::sink::Sink;
use super::walk::salvage_with;
use crate::base::error::Result;
use crate::base::names::shown;
use crate::base::wire;
use crate::fs::audit::audit;
use crate::fs::directory::Entry;
use crate::fs::extents::{self, Extent};
use crate::fs::filesystem::Fs;
use crate::fs::inode::{self, Counters, Inode, Kind};
use crate::fs::item::Item;
use crate::fs::keys::{GLOBAL, Ino, Part, key, split_key};
use crate::fs::xattr_values;
use crate::store::{self, FoundSnapshots, Need, Note, Ruins, Source, Span};

/// Forged numbers must not use them all up.
const MAX_INO: u64 = Ino::SNAPSHOTS.0 / 2;

struct Rebuilt {
    fs: Fs,
    /// No inode that salvage may come upon has a higher number.
    last: Ino,
    /// From the top down to the current one.
    directories: Vec<Ino>,
    open: Ino,
    report: Ino,
}

/// Whether the first commit has all of the files tree, and the highest inode number that any part of it names.
fn survey(ruins: &Ruins) -> (bool, u64) {
    let (mut is_whole, mut last, mut pages) = (true, 0, 0);
    for stretch in all_stretches(ruins) {
        is_whole &= stretch.age == Some(0);
        pages += 1;
        ruins.show_progress("check", pages, pages + 1);
        for (key, (value, _)) in stretch.entries {
            let named = match split_key(&key) {
                Some((GLOBAL, 0)) => wire::decode::<Counters>(&value).ok().map(|counters| counters.last),
                Some((ino, part)) if part == Part::Entry as u8 => {
                    Entry::parse(&key, &value).ok().map(|entry| entry.ino.max(ino))
                }
                other => other.map(|(ino, _)| ino),
            };
            last = last.max(named.unwrap_or(GLOBAL).0);
        }
    }
    (is_whole, last)
}

/// As [`salvage`](super::salvage). If no metadata is lost or wrong it changes nothing, and returns `None`. Otherwise it asks `agree` first.
pub fn salvage_in_place(ruins: &Ruins, agree: impl FnOnce() -> Result<()>) -> Result<Option<(Counts, PathBuf)>> {
    let (is_whole, last) = survey(ruins);
    let is_beyond_repair = |view| audit(view, &|| Ok(())).is_ok_and(|report| report.needs_salvage());
    let is_sound = is_whole && ruins.is_newest() && ruins.are_snapshots_whole() && ruins.needs_no_detour();
    if is_sound && !ruins.first_commit().is_some_and(is_beyond_repair) {
        return Ok(None);
    }
    agree()?;
    let last = Ino(last.max(ruins.last_ino()).clamp(Ino::ROOT.0, MAX_INO));
    let mut rebuilt =
        Rebuilt { fs: Fs::over(ruins.new_store()), last, directories: Vec::new(), open: GLOBAL, report: GLOBAL };
    let outcome = rebuilt.fill_from(ruins);
    outcome.inspect_err(|_| rebuilt.fs.store().committer.abandon()).map(Some)
}

fn span_of(key: &[u8], value: &[u8]) -> Option<(u64, Span)> {
    Extent::of_entry(key, value).map(|(ino, extent)| (ino.0, extent.span))
}

impl Rebuilt {
    /// Builds both trees, and makes them the pool's.
    fn fill_from(&mut self, ruins: &Ruins) -> Result<(Counts, PathBuf)> {
        let mut snapshots = FoundSnapshots::default();
        let (mut counts, report) = salvage_with(ruins, self, |rebuilt| {
            snapshots = ruins.move_snapshots_to(rebuilt.fs.store(), span_of)?;
            Ok(snapshots.hurt.iter().copied().map(Ino).collect())
        })?;
        self.report_on(&snapshots, &mut counts)?;
        let outcome = if counts.is_all_whole() { "all is whole" } else { "not all is whole" };
        let message = format!("A salvage has made the pool's records anew; {outcome}, as {} says.", shown(&report));
        self.fs.store().history.add([Note::new(self.fs.pool(), "salvage", &message)]);
        self.fs.store().commit()?;
        self.fs.store().committer.attach().map(|()| (counts, report))
    }

    fn here(&self) -> Ino {
        self.directories.last().copied().unwrap_or(Ino::ROOT)
    }

    /// Makes an inode, unless it has been made, and gives it a name in `parent`. Returns it, and whether it is new.
    fn add(&self, place: Option<(Ino, &OsStr)>, item: &Item) -> Result<(Ino, bool)> {
        self.fs.store().committer.keep_commits_short()?;
        self.fs.change(Need::Grow(0), |txn| {
            let slot = place.map(|(parent, name)| self.fs.slot(txn, parent, name.as_bytes())).transpose()?;
            if let Some(entry) = slot.as_ref().and_then(|slot| slot.entry.as_ref()) {
                return if item.ino == GLOBAL { Ok((entry.ino, false)) } else { Err(Errno::EXIST.into()) };
            }
            let ino = if item.ino == GLOBAL { inode::allocate(txn)? } else { item.ino };
            let known = txn.get(&key(ino, Part::Inode, &[]), Inode::parse)?;
            let is_new = known.is_none();
            let mut inode =
                known.unwrap_or_else(|| Inode { nlink: 0, allocated: 0, trimming: false, ..item.inode.clone() });
            inode.nlink = inode.nlink.saturating_add(1);
            if inode.is_directory() {
                (inode.nlink, inode.size, inode.parent) = (2, 0, place.map_or(Ino::ROOT, |(parent, _)| parent));
            }
            if is_new && item.ino != GLOBAL {
                inode::count_kept(txn, self.last)?;
                item.xattrs
                    .iter()
                    .try_for_each(|(name, value)| xattr_values::set(txn, (ino, &mut inode), name, Some(value)))?;
            }
            if inode.kind() == Kind::Symlink {
                txn.set(key(ino, Part::Target, &[]), Some(item.target[..].into()))?;
            }
            inode.save(txn, ino)?;
            slot.map_or(Ok(()), |slot| slot.assign(txn, Some((ino, &inode))))?;
            Ok((ino, is_new))
        })
    }

    /// A line for each that is not all there.
    fn report_on(&mut self, snapshots: &FoundSnapshots, counts: &mut Counts) -> Result<()> {
        let directory = PathBuf::from(self.fs.name_of_snapshots()?);
        let of_each = snapshots.all.iter().map(|snapshot| {
            let verdict = Verdict {
                is_nameless: snapshots.nameless == Some(snapshot.id),
                is_incomplete: snapshot.is_damaged,
                note: snapshot.is_damaged.then(|| "reading what is lost of this snapshot gives an error".into()),
                ..Verdict::default()
            };
            (directory.join(&snapshot.name), verdict)
        });
        let flawed = of_each.filter(|(_, verdict)| verdict.is_nameless || verdict.is_incomplete);
        let of_the_list = snapshots
            .flaw()
            .map(|note| (directory.clone(), Verdict { is_incomplete: true, note: Some(note), ..Verdict::default() }));
        flawed.chain(of_the_list).try_for_each(|(path, verdict)| {
            counts.add(verdict.word());
            self.report(&verdict.line(&path))
        })
    }

    /// Filling it has changed them.
    fn restore_times(&self, ino: Ino, item: &Item) -> Result<()> {
        self.fs.change(Need::Grow(0), |txn| {
            Inode { mtime: item.inode.mtime, ctime: item.inode.ctime, ..Inode::load(txn, ino)? }.save(txn, ino)
        })
    }
}

impl Sink for Rebuilt {
    fn sets_gaps_apart(&self) -> bool {
        true
    }

    fn start(&mut self, top: &Item, lost_found: &OsStr, report: &OsStr) -> Result<()> {
        self.add(None, top)?;
        let (directory, _) = self.add(Some((Ino::ROOT, lost_found)), &Item::private(GLOBAL, Kind::Directory))?;
        self.report = self.add(Some((directory, report)), &Item::private(GLOBAL, Kind::RegularFile))?.0;
        Ok(())
    }

    fn enter(&mut self, name: &OsStr, directory: &Item) -> Result<()> {
        self.add(Some((self.here(), name)), directory).map(|(ino, _)| self.directories.push(ino))
    }

    fn leave(&mut self, _: Option<&OsStr>, directory: &Item) -> Result<()> {
        let ino = self.directories.pop().unwrap_or(Ino::ROOT);
        self.restore_times(ino, directory)
    }

    fn create(&mut self, _: &Path, name: &OsStr, item: &Item) -> Result<bool> {
        let is_new;
        (self.open, is_new) = self.add(Some((self.here(), name)), item)?;
        Ok(is_new)
    }

    fn open_unverified(&mut self, name: &OsStr) -> Result<bool> {
        self.create(name.as_ref(), name, &Item::private(GLOBAL, Kind::RegularFile))
    }

    /// Bytes in a damaged segment stay where they are, and reading them fails.
    fn put(&mut self, offset: u64, part: &store::Part) -> Result<()> {
        let (ino, end) = (self.open, offset + u64::from(part.span.len));
        let place = match (&part.source, &part.bytes) {
            (Source::Segment(place), _) => place,
            (_, Some(bytes)) => return self.fs.write(ino, offset, bytes, false),
            (_, None) => return Ok(()),
        };
        self.fs.store().committer.keep_commits_short()?;
        self.fs.change(Need::Grow(0), |txn| {
            let mut inode = Inode::load(txn, ino)?;
            extents::punch(txn, ino, &mut inode, offset..end, usize::MAX)?;
            extents::insert(txn, ino, &mut inode, Extent { offset, span: part.span })?;
            inode.size = inode.size.max(end);
            inode.save(txn, ino)
        })?;
        // Nothing commits in between, since this is the store's only thread.
        place.refer_in(self.fs.store(), part.span);
        Ok(())
    }

    fn close(&mut self, _: &OsStr, item: &Item) -> Result<()> {
        self.restore_times(self.open, item)
    }

    fn report(&mut self, text: &str) -> Result<()> {
        self.fs.write(self.report, self.fs.inode(self.report)?.size, text.as_bytes(), false)
    }
}
