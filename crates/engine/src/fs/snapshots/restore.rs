//! Makes the live tree, or parts of it, what they are in a snapshot. Each step is an ordinary change, so a crash leaves
//! a valid filesystem, and the same restore finishes it.
//!
//! First all that the snapshot has is put in its place, from the top down. A file keeps its inode, and one that was moved
//! is moved back. What is in the way is set aside, and only then is all that the snapshot lacks removed.
//!
//! A file that can be read never gives way to one that is known to be lost. So where some may be lost, directories are
//! neither moved nor set aside: each file of the snapshot then meets the one that has its path now.

use std::collections::{HashMap, HashSet};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::names::{Name, Names};
use super::readable::Readable;
use super::remover::{Remover, names_to_set_aside_under};
use crate::base::error::{Error, Result};
use crate::base::sabotage::{self, Bug};
use crate::fs::filesystem::{Fs, Stale};
use crate::fs::inode::{Inode, Node};
use crate::fs::keys::Ino;
use crate::fs::namespace::{MAX_DEPTH, Rename};
use crate::store::Tree;

const MAX_FAILURES: usize = 20;
/// A restore may stop after it has emptied one of the names for setting aside, and filled a later one.
const NAMES_PAST_A_GAP: usize = 3;

/// A directory of the snapshot, and the live one that is to be like it.
#[derive(Clone, Copy)]
struct Pair {
    source: Ino,
    live: Ino,
}

pub(super) struct Restore<'a> {
    fs: &'a Fs,
    tree: Tree,
    remover: Remover<'a>,
    readable: Readable<'a>,
    old_names: Names<'a>,
    live_names: Names<'a>,
    /// Only below these live directories may anything be moved or removed.
    scope: HashSet<Ino>,
    /// The live directories at the paths that are restored, each with where it has to stay.
    tops: HashMap<Ino, Name>,
    /// The live inodes that stand for files with several names.
    linked: HashMap<Ino, Ino>,
    /// The snapshot's directories at or below which something has changed, once that has been needed. The inner `None` stands for all.
    changed: Option<Option<HashSet<Ino>>>,
    /// Those before `filled` have all their entries.
    directories: Vec<Pair>,
    filled: usize,
    /// Where something may have been set aside outside of `directories`.
    aside: Vec<(Pair, Vec<u8>)>,
    pub failures: Vec<(PathBuf, Error)>,
}

impl<'a> Restore<'a> {
    /// `before` is the snapshot of the files as they are now.
    pub fn new(fs: &'a Fs, tree: Tree, before: Tree, readable: Readable<'a>) -> Restore<'a> {
        Restore {
            fs,
            tree,
            remover: Remover::new(fs, before),
            readable,
            old_names: Names::new(fs, tree),
            live_names: Names::new(fs, Tree::LIVE),
            scope: HashSet::new(),
            tops: HashMap::new(),
            linked: HashMap::new(),
            changed: None,
            directories: Vec::new(),
            filled: 0,
            aside: Vec::new(),
            failures: Vec::new(),
        }
    }

    pub fn run(&mut self, paths: &[PathBuf]) -> Result<()> {
        let is_covered = |(i, path): &(usize, &PathBuf)| {
            path.ancestors().skip(1).any(|above| paths.iter().any(|other| other == above)) || paths[..*i].contains(path)
        };
        for (_, path) in paths.iter().enumerate().filter(|path| !is_covered(path)) {
            self.start(path)?;
        }
        while let Some(&pair) = self.directories.get(self.filled) {
            self.filled += 1;
            let outcome = self.fill(pair);
            self.go_on_after(outcome, pair.source, None)?;
        }
        // What would be removed may be all that is left of what has failed.
        if !self.failures.is_empty() {
            return Ok(());
        }
        for pair in std::mem::take(&mut self.directories) {
            let outcome = self.finish(pair);
            self.go_on_after(outcome, pair.source, None)?;
        }
        for (pair, name) in std::mem::take(&mut self.aside) {
            let outcome = self.remover.remove_tree(Name { directory: pair.live, name: name.clone() });
            self.go_on_after(outcome, pair.source, Some(&name))?;
        }
        Ok(())
    }

    /// Damage, or a program that changes the same files, costs only the path that it hits.
    fn go_on_after(&mut self, outcome: Result<()>, directory: Ino, name: Option<&[u8]>) -> Result<()> {
        match outcome {
            Err(error @ (Error::Unreadable(_) | Error::Posix(_))) if self.failures.len() < MAX_FAILURES => {
                let paths = self.fs.inode(directory).and_then(|inode| self.old_names.paths(directory, &inode));
                let mut path = paths.unwrap_or_default().pop().unwrap_or_default();
                path.extend(name.map(std::ffi::OsStr::from_bytes));
                self.failures.push((path, error));
            }
            Ok(()) | Err(Error::Unreadable(_) | Error::Posix(_)) => {}
            Err(error) => return Err(error),
        }
        self.fs.store().committer.keep_commits_short().map(|_| ())
    }

    /// Makes the directories above `path` that are missing, and puts it in its place.
    fn start(&mut self, path: &Path) -> Result<()> {
        let mut pair = Pair { source: Ino::ROOT.within(self.tree), live: Ino::ROOT };
        let Some((above, name)) = path.parent().zip(path.file_name()) else {
            self.scope.insert(Ino::ROOT);
            self.directories.push(pair);
            return Ok(());
        };
        for name in above.iter().map(OsStrExt::as_bytes) {
            let source = self.fs.lookup_stored(pair.source, name)?.ok_or(Errno::NOENT)?;
            let live = match self.fs.lookup_stored(pair.live, name)? {
                Some(live) => live.ino,
                None => self.make_anew(&source, pair, name)?,
            };
            pair = Pair { source: source.ino, live };
        }
        // An earlier try may have set something aside.
        let name = name.as_bytes();
        for aside in self.names_aside(pair, name, NAMES_PAST_A_GAP)? {
            self.take_into_scope(pair.live, &aside)?;
            self.aside.push((pair, aside));
        }
        self.take_into_scope(pair.live, name)?;
        let outcome = self.place(pair, name);
        let top = self.take_into_scope(pair.live, name)?;
        self.tops.extend(top.map(|top| (top, Name { directory: pair.live, name: name.into() })));
        self.go_on_after(outcome, pair.source, Some(name))
    }

    /// Returns the directory that has that name, if one has.
    fn take_into_scope(&mut self, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
        let found =
            self.fs.lookup_stored(directory, name)?.filter(|node| node.inode.is_directory()).map(|node| node.ino);
        self.scope.extend(found);
        Ok(found)
    }

    /// The names under which `name` may be set aside, up to the first that is free, and `more`. They are the same on each try,
    /// and none of the snapshot's own: one that was taken after a restore had stopped has such names.
    fn names_aside(&self, pair: Pair, name: &[u8], more: usize) -> Result<Vec<Vec<u8>>> {
        let is_the_snapshots = |aside: &[u8]| matches!(self.fs.lookup_stored(pair.source, aside), Ok(Some(_)));
        let mut all =
            names_to_set_aside_under(self.fs, name).map(String::into_bytes).filter(|aside| !is_the_snapshots(aside));
        let mut names = Vec::new();
        for aside in all.by_ref() {
            let is_free = self.fs.lookup_stored(pair.live, &aside)?.is_none();
            names.push(aside);
            if is_free {
                break;
            }
        }
        names.extend(all.take(more));
        Ok(names)
    }

    /// Fails if a program has moved the live directory away from the paths that are restored.
    fn check_scope(&self, directory: Ino) -> Result<()> {
        if self.scope.contains(&Ino::ROOT) {
            return Ok(());
        }
        let top = self.first_above(directory, |above| self.tops.contains_key(&above))?.ok_or(Errno::BUSY)?;
        let Name { directory, name } = &self.tops[&top];
        self.remover.check_that_it_has_stayed(*directory, name, top)
    }

    /// Of a live directory and those above it.
    fn first_above(&self, mut directory: Ino, is_wanted: impl Fn(Ino) -> bool) -> Result<Option<Ino>> {
        let mut depth = 0..MAX_DEPTH;
        while !is_wanted(directory) {
            if directory == Ino::ROOT || depth.next().is_none() {
                return Ok(None);
            }
            directory = self.fs.inode(directory)?.parent;
        }
        Ok(Some(directory))
    }

    fn fill(&mut self, pair: Pair) -> Result<()> {
        self.check_scope(pair.live)?;
        self.fs.each_entry(pair.source, |entry| {
            let outcome = self.place(pair, &entry.name);
            self.go_on_after(outcome, pair.source, Some(&entry.name))
        })
    }

    /// Gives the live directory that entry of the snapshot's.
    fn place(&mut self, pair: Pair, name: &[u8]) -> Result<()> {
        let (fs, directory) = (self.fs, pair.live);
        let source = fs.lookup_stored(pair.source, name)?.ok_or(Errno::NOENT)?;
        let (known, present) = (self.linked.get(&source.ino).copied(), fs.lookup_stored(directory, name)?);
        let ino = known.unwrap_or(source.ino.within(Tree::LIVE));
        let is_in_place = present.as_ref().is_some_and(|present| present.ino == ino);
        let same =
            fs.linked(ino)?.filter(|inode| inode.is_same_file_as(&source.inode)).map(|inode| Node { ino, inode });
        if source.inode.is_directory() && self.readable.is_in_doubt() && !(is_in_place && same.is_some()) {
            let live = match present.filter(|present| present.inode.is_directory()) {
                Some(present) => present.ino,
                None => self.make_anew(&source, pair, name)?,
            };
            self.directories.push(Pair { source: source.ino, live });
            return Ok(());
        }
        let differs = |node: &Node| {
            Ok::<_, Error>(!source.inode.is_directory() && known.is_none() && fs.is_modified(&source, node)?)
        };
        let is_modified = same.as_ref().map(differs).transpose()?.unwrap_or(true);
        let readable = if is_modified || !is_in_place { self.readable.check(&source) } else { Ok(()) };
        // Where nothing has to give way, what is left of a lost file is better than none of it.
        if present.is_some() || (same.is_some() && is_modified) {
            readable.clone()?;
        }
        // Another of its names may lie where nothing is to change.
        let stays = |node: &Node| {
            known.is_some()
                || (is_in_place
                    && (!(is_modified && node.inode.nlink > 1) || sabotage::is_on(Bug::RestoresThroughHardLinks)))
        };
        // Nor may it be reverted under a name that is to keep its file, since the snapshot's is lost.
        let may_have_a_kept_name =
            |node: &Node| is_modified && !(is_in_place && node.inode.nlink == 1) && !node.inode.is_directory();
        let (live, is_new) = match same.filter(|node| !(self.readable.is_in_doubt() && may_have_a_kept_name(node))) {
            Some(node) if stays(&node) || self.is_in_scope(&node)? => {
                if is_modified {
                    let made = fs.make_like(ino, &fs.item(&source)?);
                    self.fs.report_a_changed_name(directory, name, ino);
                    made?;
                }
                if !is_in_place {
                    self.bring_back(&node, pair, name)?;
                }
                (ino, false)
            }
            _ => (self.make_anew(&source, pair, name)?, true),
        };
        if !source.inode.is_directory() {
            self.linked.extend((source.inode.nlink > 1).then_some((source.ino, live)));
        } else if is_new || self.has_changes_below(source.ino) {
            self.directories.push(Pair { source: source.ino, live });
        }
        readable
    }

    /// Whether all names of a live inode lie within what is being restored.
    fn is_in_scope(&mut self, node: &Node) -> Result<bool> {
        if self.scope.contains(&Ino::ROOT) {
            return Ok(true);
        }
        let names = self.live_names.of(node.ino, &node.inode)?;
        for Name { directory, .. } in &names {
            if self.first_above(*directory, |above| self.scope.contains(&above))?.is_none() {
                return Ok(false);
            }
        }
        Ok(names.len() == if node.inode.is_directory() { 1 } else { node.inode.nlink as usize })
    }

    fn has_changes_below(&mut self, directory: Ino) -> bool {
        if self.changed.is_none() {
            self.changed = Some(self.find_changed_directories().ok());
        }
        self.changed.iter().flatten().all(|changed| changed.contains(&directory))
    }

    fn find_changed_directories(&mut self) -> Result<HashSet<Ino>> {
        let (mut changed, mut from) = (HashSet::from([Ino::ROOT.within(self.tree)]), Ino::ROOT);
        while let Some(ino) = self.fs.next_changed([self.tree, Tree::LIVE], from..Ino::SNAPSHOTS)? {
            let lowest: Vec<Ino> = match self.fs.linked(ino.within(self.tree))? {
                Some(inode) if inode.is_directory() => vec![ino],
                Some(inode) => self.old_names.of(ino, &inode)?.iter().map(|name| name.directory).collect(),
                None => Vec::new(),
            };
            for mut above in lowest.into_iter().map(|directory| directory.within(self.tree)) {
                while changed.insert(above) {
                    above = self.fs.inode(above)?.parent;
                }
            }
            from = Ino(ino.0 + 1);
        }
        Ok(changed)
    }

    /// Frees a name. What has it may yet be wanted elsewhere.
    fn make_way(&mut self, pair: Pair, name: &[u8]) -> Result<()> {
        let directory = pair.live;
        let Some(Node { ino, inode }) = self.fs.lookup_stored(directory, name)? else { return Ok(()) };
        if inode.is_directory() || self.fs.linked(ino.within(self.tree)).is_ok_and(|old| old.is_some()) {
            self.remover.as_it_was(directory, name, ino)?;
            // What an earlier restore has set aside stays, since it may be just what this one is to bring back.
            let aside = self.names_aside(pair, name, 0)?.pop().expect("the last name is free");
            self.fs.rename((directory, name), (directory, &aside), Rename::NoReplace, None)?;
            self.fs.report_a_changed_name(directory, &aside, ino);
            self.fs.report_a_changed_name(directory, name, ino);
            Ok(())
        } else {
            self.remover.remove(directory, name, ino, false)
        }
    }

    /// A directory is moved. A file gets another name, and loses the wrong one later.
    fn bring_back(&mut self, node: &Node, pair: Pair, name: &[u8]) -> Result<()> {
        let directory = pair.live;
        self.make_way(pair, name)?;
        if node.inode.is_directory() {
            let now = self.live_names.of(node.ino, &node.inode)?.pop().ok_or(Errno::NOENT)?;
            self.fs.rename((now.directory, &now.name), (directory, name), Rename::NoReplace, None)?;
            self.fs.report_a_changed_name(now.directory, &now.name, node.ino);
        } else {
            self.fs.link(node.ino, directory, name)?;
        }
        self.fs.report_a_changed_name(directory, name, node.ino);
        Ok(())
    }

    /// A directory is left empty.
    fn make_anew(&mut self, source: &Node, pair: Pair, name: &[u8]) -> Result<Ino> {
        let (fs, item, directory) = (self.fs, self.fs.item(source)?, pair.live);
        if item.inode.is_directory() {
            self.make_way(pair, name)?;
        }
        let ino = fs.revive(&item, (directory, name))?;
        let name_it = || {
            fs.make_like(ino, &item)?;
            self.make_way(pair, name)?;
            fs.link(ino, directory, name).map(|_| ())
        };
        let named = (!item.inode.is_directory()).then(name_it).transpose();
        fs.forget(ino, 1);
        self.fs.report_a_changed_name(directory, name, ino);
        named.map(|_| ino)
    }

    /// Removes what the snapshot's directory lacks, and then sets the times and the other attributes.
    fn finish(&mut self, Pair { source, live }: Pair) -> Result<()> {
        let fs = self.fs;
        self.check_scope(live)?;
        fs.each_entry(live, |entry| {
            let is_stray =
                fs.look(source, |txn, source| fs.slot(txn, source, &entry.name)).map(|slot| slot.entry.is_none());
            let removed = is_stray.and_then(|is_stray| {
                if is_stray {
                    self.remover.remove_tree(Name { directory: live, name: entry.name.clone() })
                } else {
                    Ok(())
                }
            });
            self.go_on_after(removed, source, Some(&entry.name))
        })?;
        let node_of = |ino: Ino| fs.inode(ino).map(|inode: Inode| Node { ino, inode });
        let (wanted, present) = (node_of(source)?, node_of(live)?);
        if wanted.inode.mtime != present.inode.mtime || fs.is_modified(&wanted, &present)? {
            fs.make_like(live, &fs.item(&wanted)?)?;
            fs.report_stale(Stale::Inode(live));
        }
        Ok(())
    }
}
