//! The audit of the live files tree: link counts, sizes and directory entries. The store audits the references.

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};

use super::directory::{COLLISIONS, Entry, first_position};
use super::extents::Extent;
use super::inode::{Counters, Inode, Kind};
use super::keys::{self, GLOBAL, Ino, Part, key, split_key};
use super::namespace::MAX_DEPTH;
use crate::base::error::Result;
use crate::base::names::shown;
use crate::base::wire;
use crate::crypto::SecretKey;
use crate::store::{self, AuditReport, CommitView, FilesAudit, FilesTree, GoOn, Notes, Span};

/// Something that two places in the tree have to agree on. The one that names an inode counts up, and the inode down.
#[derive(BorshSerialize, BorshDeserialize)]
enum Agreement {
    /// An inode of this kind has a name. A directory has it in its parent, and all others count under inode 0.
    Name { ino: Ino, kind: u32, parent: Ino },
    /// An inode has its name at this position of that directory.
    Link { ino: Ino, directory: Ino, position: u64 },
    /// An inode has work left to do, and so is in the list of orphans.
    Orphan(Ino),
}

/// What has been seen of the inode whose entries are passing.
#[derive(Default)]
struct Seen {
    ino: Ino,
    inode: Option<Inode>,
    entries: u64,
    subdirectories: u64,
    /// The bytes of its extents, and where the last ends.
    allocated: u64,
    end: u64,
    target_len: u64,
    has_xattrs: bool,
}

#[derive(Default)]
struct Walk {
    seen: Seen,
    counters: Counters,
    inodes: u64,
    has_a_root: bool,
}

struct Files {
    name_key: SecretKey,
    /// Names that were made in format 1 have no record beside their inode.
    has_all_links: bool,
    walk: Walk,
}

/// Audits one commit. It reads metadata only, and changes nothing. If some of that cannot be read, it fails unless it has found a fault.
pub fn audit(view: &CommitView, go_on: GoOn) -> Result<AuditReport> {
    let name_key = view.pool().keys().name_key().cloned().unwrap_or_default();
    let has_all_links = !view.pool().members.roster().chores.may_be_converted;
    store::audit(view, &mut Files { name_key, has_all_links, walk: Walk::default() }, go_on)
}

fn count(notes: &mut Notes, agreement: Agreement, times: i64) {
    notes.count(&wire::encode(&agreement), times);
}

/// Whether the way up from a directory leads to the root, or to one that has been deleted or is missing.
fn is_outside_any_loop(tree: &FilesTree, directory: Ino) -> Result<bool> {
    let mut above = directory;
    for _ in 0..MAX_DEPTH {
        match tree.get(&key(above, Part::Inode, &[]))?.and_then(|bytes| Inode::parse(&bytes).ok()) {
            Some(inode) if above != Ino::ROOT && inode.parent == directory => break,
            Some(inode) if above != Ino::ROOT && inode.nlink > 0 => above = inode.parent,
            _ => return Ok(true),
        }
    }
    Ok(false)
}

impl Seen {
    fn complain(&self, notes: &mut Notes, problem: fmt::Arguments) {
        notes.complain(format_args!("inode {} {problem}", self.ino.0));
    }

    /// Holds the inode against its other entries.
    fn check(&self, notes: &mut Notes) {
        let Some(inode) = &self.inode else {
            return if self.ino != GLOBAL {
                self.complain(notes, format_args!("is missing, though it has contents"))
            };
        };
        let mut compare = |what: &str, stored: u64, found: u64| {
            if stored != found {
                self.complain(notes, format_args!("counts {stored} {what}, and has {found}"));
            }
        };
        let (kind, is_linked) = (inode.kind(), inode.nlink > 0);
        compare("entries", if kind == Kind::Directory { inode.size } else { 0 }, self.entries);
        compare("bytes of a link's target", if kind == Kind::Symlink { inode.size } else { 0 }, self.target_len);
        if kind == Kind::Directory && (is_linked || self.entries > 0) {
            compare("links", inode.nlink.into(), 2 + self.subdirectories);
        }
        // A deleted file is freed in steps, which leave its inode as it was.
        if is_linked {
            compare("bytes of data", inode.allocated, self.allocated);
        }
        if self.end > 0 && (kind != Kind::RegularFile || (self.end > inode.size && !inode.trimming)) {
            self.complain(notes, format_args!("has data beyond its size"));
        }
        if self.has_xattrs && !inode.has_xattrs {
            self.complain(notes, format_args!("has extended attributes that it does not know of"));
        }
    }
}

impl Files {
    fn visit_inode(&mut self, ino: Ino, inode: Inode, tree: &FilesTree, notes: &mut Notes) -> Result<()> {
        let (walk, is_directory) = (&mut self.walk, inode.is_directory());
        let names = if is_directory { (inode.nlink > 0 && ino != Ino::ROOT).into() } else { i64::from(inode.nlink) };
        let (kind, parent) = (inode.kind().as_raw_mode(), if is_directory { inode.parent } else { GLOBAL });
        count(notes, Agreement::Name { ino, kind, parent }, -names);
        count(notes, Agreement::Orphan(ino), -i64::from(inode.nlink == 0 || inode.trimming));
        if ino > walk.counters.last {
            walk.seen.complain(notes, format_args!("has a number that was never given out"));
        }
        // In a loop, some directory is no younger than its parent.
        if is_directory && names > 0 && inode.parent >= ino && !is_outside_any_loop(tree, ino)? {
            walk.seen.complain(notes, format_args!("is a directory that lies within itself"));
        }
        walk.has_a_root |= ino == Ino::ROOT && is_directory;
        (walk.seen.inode, walk.inodes) = (Some(inode), walk.inodes + 1);
        Ok(())
    }

    fn visit_entry(&mut self, directory: Ino, entry: Entry, notes: &mut Notes) {
        let (seen, is_directory) = (&mut self.walk.seen, entry.kind() == Kind::Directory);
        (seen.entries, seen.subdirectories) = (seen.entries + 1, seen.subdirectories + u64::from(is_directory));
        let Entry { ino, position, .. } = entry;
        if position / COLLISIONS * COLLISIONS != first_position(&self.name_key, &entry.name) {
            let name = shown(<std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(&entry.name));
            seen.complain(notes, format_args!("has the entry {name} where no lookup finds it"));
        }
        let (kind, parent) = (entry.kind().as_raw_mode(), if is_directory { directory } else { GLOBAL });
        count(notes, Agreement::Name { ino, kind, parent }, 1);
        count(notes, Agreement::Link { ino, directory, position }, self.has_all_links.into());
    }

    /// For an entry that is no inode. `None` if it is malformed.
    fn visit_other(&mut self, (ino, part): (Ino, Part), key: &[u8], value: &[u8], notes: &mut Notes) -> Option<()> {
        let seen = &mut self.walk.seen;
        match (ino, part) {
            (GLOBAL, Part::Inode) => self.walk.counters = wire::decode(value).ok()?,
            (GLOBAL, Part::Orphan) => count(notes, Agreement::Orphan(Ino(keys::number(key).ok()?)), 1),
            (GLOBAL, _) | (_, Part::Orphan) => return None,
            (_, Part::Inode) => {
                let (&[directory, position], []) = keys::rest(key).as_chunks() else { return None };
                let (directory, position) = (Ino(u64::from_be_bytes(directory)), u64::from_be_bytes(position));
                count(notes, Agreement::Link { ino, directory, position }, -i64::from(self.has_all_links));
            }
            (_, Part::Entry) => self.visit_entry(ino, Entry::parse(key, value).ok()?, notes),
            (_, Part::Extent) => {
                let extent = Extent::parse(key, value).ok()?;
                if std::mem::replace(&mut seen.end, extent.end()) > extent.offset {
                    seen.complain(notes, format_args!("has two extents at offset {}", extent.offset));
                }
                seen.allocated += u64::from(extent.span.len);
            }
            (_, Part::Xattr) => seen.has_xattrs = true,
            (_, Part::Target) => seen.target_len = value.len() as u64,
        }
        Some(())
    }
}

impl FilesAudit for Files {
    fn span_of(&self, key: &[u8], value: &[u8]) -> Option<Span> {
        Extent::of_entry(key, value).map(|(_, extent)| extent.span)
    }

    fn visit(&mut self, key: &[u8], value: &[u8], tree: &FilesTree, notes: &mut Notes) -> Result<()> {
        let place = split_key(key).and_then(|(ino, part)| Some((ino, *Part::ALL.get(usize::from(part))?)));
        if let Some((ino, _)) = place.filter(|(ino, _)| *ino != self.walk.seen.ino) {
            std::mem::replace(&mut self.walk.seen, Seen { ino, ..Seen::default() }).check(notes);
        }
        let is_sound = match place {
            Some((ino, Part::Inode)) if ino != GLOBAL && keys::rest(key).is_empty() => {
                Inode::parse(value).ok().map(|inode| self.visit_inode(ino, inode, tree, notes)).transpose()?
            }
            place => place.and_then(|place| self.visit_other(place, key, value, notes)),
        };
        if is_sound.is_none() {
            notes.complain(format_args!("the entry {} of the files tree is malformed", hex::encode(key)));
        }
        Ok(())
    }

    fn finish(&mut self, notes: &mut Notes) {
        let Walk { seen, counters, inodes, has_a_root } = std::mem::take(&mut self.walk);
        seen.check(notes);
        if counters.inodes != inodes {
            notes.complain(format_args!("the pool counts {} inodes, and has {inodes}", counters.inodes));
        }
        if !has_a_root && inodes > 0 {
            notes.complain(format_args!("the top directory is missing"));
        }
    }

    fn explain(&self, key: &[u8], surplus: i64) -> String {
        let (count, more) = (surplus.unsigned_abs(), if surplus > 0 { "more" } else { "fewer" });
        match wire::decode(key).expect("it was encoded here") {
            Agreement::Name { ino, parent: GLOBAL, .. } => {
                format!("inode {} has {count} {more} names than it counts", ino.0)
            }
            Agreement::Name { ino, parent, .. } => {
                format!(
                    "the directory with inode {} has {count} {more} names in inode {} than it should",
                    ino.0, parent.0
                )
            }
            Agreement::Link { ino, directory, .. } => {
                format!("inode {} and the directory with inode {} disagree on where its name is", ino.0, directory.0)
            }
            Agreement::Orphan(ino) => {
                format!(
                    "inode {} is {} the list of files to be freed",
                    ino.0,
                    if surplus > 0 { "wrongly in" } else { "missing from" }
                )
            }
        }
    }
}
