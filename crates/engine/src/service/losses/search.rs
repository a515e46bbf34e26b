//! Finds the files that a loss has hit. Nothing leads from a segment to a name, so that takes a walk of the whole live
//! tree. In each snapshot it then looks at those files, and at what differs from the next newer tree.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::backing::SegmentId;
use crate::base::error::{Error, Result};
use crate::fs;
use crate::fs::{Fs, Ino, Kind, Names, Visit};
use crate::pool::Members;
use crate::service::findings::LostFile;
use crate::store::{CommitView, Located, Tree};

/// A path that is longer counts as several files, so that the list stays small whatever the names.
const USUAL_PATH: usize = 1024;

fn weight_of(path: &Path) -> usize {
    1 + path.as_os_str().len() / USUAL_PATH
}

/// What is lost, recorded or not.
pub struct Losses {
    pub view: Arc<CommitView>,
    pub unrecorded: BTreeMap<SegmentId, Vec<Range<u64>>>,
    /// Set if some segments are on too few of these.
    pub readable: Option<Members>,
}

impl Losses {
    fn hit(&self, place: &Located) -> Result<bool> {
        let (descriptor, end) = (&place.descriptor, place.offset + u64::from(place.span.len));
        let overlaps = |range: &Range<u64>| range.start < end && place.offset < range.end;
        Ok(self.unrecorded.get(&descriptor.id).is_some_and(|ranges| ranges.iter().any(overlaps))
            || self.readable.is_some_and(|readable| (descriptor.members() & readable).len() < descriptor.params.k())
            || self.view.is_hit(place)?)
    }

    pub fn hit_file(&self, fs: &Fs, ino: Ino) -> bool {
        let search = || {
            let mut next = Some(0);
            while let Some(offset) = next {
                let places = fs.places(ino, offset)?;
                for place in &places.found {
                    if self.hit(place)? {
                        return Ok(true);
                    }
                }
                next = places.next;
            }
            Ok(false)
        };
        search().unwrap_or_else(|error| !matches!(error, Error::Posix(_)))
    }
}

pub struct Search<'a> {
    fs: &'a Fs,
    losses: Losses,
    /// How many more files are wanted.
    wanted: usize,
    is_stopping: &'a dyn Fn() -> bool,
    visited: u64,
}

impl<'a> Search<'a> {
    pub fn new(fs: &'a Fs, losses: Losses, limit: usize, is_stopping: &'a dyn Fn() -> bool) -> Search<'a> {
        Search { fs, losses, wanted: limit, is_stopping, visited: 0 }
    }

    /// The live files come first, and then each snapshot's, newest first. It fails only when the pool is unmounted.
    pub fn run(mut self) -> Result<Vec<LostFile>> {
        let mut newer = (Tree::LIVE, self.walk(Tree::LIVE)?);
        let mut all = self.take(&mut newer.1, Path::new(""));
        let directory = PathBuf::from(self.fs.name_of_snapshots().unwrap_or_else(|_| fs::SNAPSHOTS.into()));
        for snapshot in self.fs.store().snapshots.list().unwrap_or_default().iter().rev() {
            if self.wanted == 0 {
                break;
            }
            let mut found = self.follow(snapshot.tree(), newer.0, &newer.1).or_else(|_| self.walk(snapshot.tree()))?;
            all.extend(self.take(&mut found, &directory.join(&snapshot.name)));
            newer = (snapshot.tree(), found);
        }
        Ok(all)
    }

    /// Sorts one tree's files, and returns those that are wanted, as they lie below `top`.
    fn take(&mut self, found: &mut [LostFile], top: &Path) -> Vec<LostFile> {
        found.sort_by_cached_key(|file| file.path.as_os_str().to_owned());
        let below = |file: &LostFile| LostFile { path: top.iter().chain(&file.path).collect(), ino: file.ino };
        let is_wanted = |file: &&LostFile| {
            let left = self.wanted.saturating_sub(weight_of(&file.path));
            std::mem::replace(&mut self.wanted, left) > 0
        };
        found.iter().take_while(is_wanted).map(below).collect()
    }

    fn count_a_visit(&mut self) -> Result<()> {
        self.visited += 1;
        if self.visited.is_multiple_of(1024) {
            // An old view would keep dead segments from being deleted.
            self.losses.view = self.fs.store().commit_view();
            if (self.is_stopping)() {
                return Err(Error::Failed("the pool was unmounted".into()));
            }
        }
        Ok(())
    }

    fn walk(&mut self, tree: Tree) -> Result<Vec<LostFile>> {
        let (fs, mut files, mut weight) = (self.fs, Vec::new(), 0);
        fs.walk(Ino::ROOT.within(tree), |path, visit| {
            self.count_a_visit()?;
            let ino = match visit {
                _ if weight >= self.wanted => return Ok(false),
                Visit::Node(ino, inode) if inode.kind() == Kind::RegularFile && self.losses.hit_file(fs, ino) => {
                    Some(ino)
                }
                Visit::Unreadable => None,
                _ => return Ok(true),
            };
            weight += weight_of(path);
            files.push(LostFile { path: path.to_owned(), ino });
            Ok(true)
        })?;
        Ok(files)
    }

    /// Given the files that are `lost` in a `newer` tree. It fails if it meets a lost page that the two do not share.
    fn follow(&mut self, tree: Tree, newer: Tree, lost: &[LostFile]) -> Result<Vec<LostFile>> {
        let is_lost_here = |file: &&LostFile| file.ino.is_none() && self.is_unreadable(tree, &file.path);
        let mut files: Vec<LostFile> = lost.iter().filter(is_lost_here).cloned().collect();
        let mut known: BTreeMap<Ino, Vec<&Path>> = BTreeMap::new();
        lost.iter()
            .filter_map(|file| Some((file.ino?, &*file.path)))
            .for_each(|(ino, path)| known.entry(ino.within(tree)).or_default().push(path));
        let (mut names, mut from) = (Names::new(self.fs, tree), Ino::ROOT);
        known.iter().try_for_each(|(&ino, paths)| self.look_at(ino, paths, &mut names, &mut files))?;
        while let Some(ino) =
            self.fs.next_changed([tree, newer], from..Ino::SNAPSHOTS)?.filter(|_| files.len() < self.wanted)
        {
            if !known.contains_key(&ino.within(tree)) {
                self.look_at(ino.within(tree), &[], &mut names, &mut files)?;
            }
            from = Ino(ino.0 + 1);
        }
        Ok(files)
    }

    /// If the `likely` paths are its own, no search for its names is needed.
    fn look_at(&mut self, ino: Ino, likely: &[&Path], names: &mut Names, files: &mut Vec<LostFile>) -> Result<()> {
        self.count_a_visit()?;
        let file = self.fs.linked(ino)?.filter(|inode| inode.kind() == Kind::RegularFile);
        if let Some(inode) = file.filter(|_| self.losses.hit_file(self.fs, ino)) {
            let is_own = |path: &&Path| matches!(self.fs.find(Ino::ROOT.within(ino.tree()), path), Ok(Some(found)) if found == ino);
            let are_all = likely.len() == inode.nlink as usize && likely.iter().all(is_own);
            let paths = if are_all { likely.iter().map(PathBuf::from).collect() } else { names.paths(ino, &inode)? };
            files.extend(paths.into_iter().map(|path| LostFile { path, ino: Some(ino) }));
        }
        Ok(())
    }

    /// Whether its inode, or a part of its listing, is.
    fn is_unreadable(&self, tree: Tree, path: &Path) -> bool {
        let mut is_unreadable = false;
        let walked = self.fs.find(Ino::ROOT.within(tree), path).and_then(|found| {
            found.map_or(Ok(()), |top| {
                self.fs.walk(top, |below, visit| {
                    is_unreadable |= below.as_os_str().is_empty() && matches!(visit, Visit::Unreadable);
                    Ok(below.as_os_str().is_empty())
                })
            })
        });
        is_unreadable || matches!(walked, Err(Error::Unreadable(_)))
    }
}
