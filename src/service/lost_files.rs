//! Names the files that have bytes which cannot be read. Nothing leads from a segment to a name, so that takes a walk
//! of the whole tree. Afterwards only those files are looked at again, as long as nothing more is lost.

use std::collections::BTreeMap;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::board::{Board, LostFile, LostFiles};
use super::state::Service;
use crate::backing::SegmentId;
use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::base::text::unicode;
use crate::fs::{Fs, Ino, Kind, Visit};
use crate::pool::Members;
use crate::store::{CommitView, Located};

/// `status` names at most this many files, and `scrub` the second.
const IN_STATUS: usize = 1000;
const IN_A_REPORT: usize = 100_000;

/// What is lost, recorded or not.
struct Losses {
    view: Arc<CommitView>,
    unrecorded: BTreeMap<SegmentId, Vec<Range<u64>>>,
    /// Set if some segments are on too few of these.
    readable: Option<Members>,
}

impl Losses {
    fn hit(&self, place: &Located) -> Result<bool> {
        let (descriptor, end) = (&place.descriptor, place.offset + u64::from(place.span.len));
        let overlaps = |range: &Range<u64>| range.start < end && place.offset < range.end;
        Ok(self.unrecorded.get(&descriptor.id).is_some_and(|ranges| ranges.iter().any(overlaps))
            || self.readable.is_some_and(|readable| (descriptor.members() & readable).len() < descriptor.params.k())
            || self.view.is_hit(place)?)
    }

    fn hit_file(&self, fs: &Fs, ino: Ino) -> bool {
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

fn inode_at(fs: &Fs, path: &Path) -> Result<Option<Ino>> {
    let mut ino = Ino::ROOT;
    for name in path {
        let Some(node) = fs.lookup(ino, name.as_bytes())? else { return Ok(None) };
        ino = node.ino;
    }
    Ok(Some(ino))
}

pub fn names_of(files: &[LostFile]) -> Vec<String> {
    files
        .iter()
        .map(|file| if file.path.as_os_str().is_empty() { ".".to_owned() } else { unicode(&file.path) })
        .collect()
}

impl Service {
    pub(super) fn has_loss(&self, board: &Board) -> bool {
        (board.has_loss() || self.fs.store().commit_view().has_loss()) && !self.pool().members.is_outdated()
    }

    /// Whether the list that `status` shows may lack a file, or have one too many.
    pub(super) fn has_files_to_name(&self, board: &Board) -> bool {
        let is_current = board.lost_files.as_of == Some((board.losses_met, self.fs.store().last_change()));
        self.has_loss(board) && !board.census.is_dark && !is_current
    }

    fn losses(&self) -> Losses {
        let board = self.board.lock();
        let unrecorded = board.damaged.values().map(|damage| (damage.named_as, damage.lost.clone())).collect();
        let readable = board.census.has_loss().then(|| self.pool().members.readable());
        Losses { view: self.fs.store().commit_view(), unrecorded, readable }
    }

    /// Returns the first `limit`, sorted. It takes as long as listing the whole pool.
    fn search_for_lost_files(&self, limit: usize) -> Result<Vec<LostFile>> {
        let (mut losses, mut files, mut visited) = (self.losses(), Vec::new(), 0u64);
        self.fs.walk(Ino::ROOT, |path, visit| {
            visited += 1;
            if visited.is_multiple_of(1024) {
                // An old view would keep dead segments from being deleted.
                losses.view = self.fs.store().commit_view();
                if self.board.lock().stopping {
                    return Err(Error::Failed("the pool was unmounted".into()));
                }
            }
            match visit {
                _ if files.len() >= limit => return Ok(false),
                Visit::Node(ino, inode) if inode.kind() == Kind::RegularFile && losses.hit_file(&self.fs, ino) => {
                    files.push(LostFile { path: path.to_owned(), ino: Some(ino) })
                }
                Visit::Unreadable => files.push(LostFile { path: path.to_owned(), ino: None }),
                _ => {}
            }
            Ok(true)
        })?;
        files.sort_by_cached_key(|file| file.path.as_os_str().to_owned());
        Ok(files)
    }

    /// For a report. It also brings the list in `status` up to date.
    pub(super) fn all_lost_files(&self) -> Result<Vec<String>> {
        let (started, as_of) = (clock::now(), Some((self.board.lock().losses_met, self.fs.store().last_change())));
        let mut files = self.search_for_lost_files(IN_A_REPORT)?;
        let (names, has_more) = (names_of(&files), files.len() > IN_STATUS);
        files.truncate(IN_STATUS);
        self.board.lock().lost_files =
            LostFiles { files, has_more, as_of, rest_until: Some(clock::now() + clock::since(started) * 4) };
        self.board_changed.notify_all();
        Ok(names)
    }

    /// Drops those that are lost no more. Says whether the rest are all that there is to show.
    fn review_lost_files(&self) -> bool {
        let (losses, last_change, board) = (self.losses(), self.fs.store().last_change(), self.board.lock());
        let (mut files, has_more) = (board.lost_files.files.clone(), board.lost_files.has_more);
        drop(board);
        let (before, mut has_moved) = (files.len(), false);
        files.retain(|file| {
            let found = inode_at(&self.fs, &file.path);
            let Some(ino) = file.ino else { return !matches!(found, Ok(None) | Err(Error::Posix(_))) };
            let is_hit = losses.hit_file(&self.fs, ino) && self.fs.inode(ino).map_or(true, |inode| inode.nlink > 0);
            let is_there =
                matches!(found, Ok(Some(there)) if there == ino) || matches!(found, Err(Error::Unreadable(_)));
            has_moved |= is_hit && !is_there;
            is_hit && is_there
        });
        let (is_complete, known) =
            (!(has_moved || (has_more && files.len() < before)), &mut self.board.lock().lost_files);
        known.files = files;
        known.as_of = known.as_of.filter(|_| is_complete).map(|(losses_met, _)| (losses_met, last_change));
        self.board_changed.notify_all();
        is_complete
    }

    /// Brings the list in `status` up to date, if that is needed and due.
    pub fn name_lost_files(&self) {
        let mut board = self.board.lock();
        if !self.has_loss(&board) {
            board.lost_files = LostFiles::default();
        }
        if !self.has_files_to_name(&board) {
            return;
        }
        let needs_no_search = board.lost_files.as_of.is_some_and(|(losses_met, _)| losses_met == board.losses_met);
        let is_rested = board.lost_files.rest_until.is_none_or(|until| until <= clock::now());
        drop(board);
        if !(needs_no_search && self.review_lost_files()) && is_rested {
            // It fails only when the pool is unmounted.
            let _ = self.all_lost_files();
        }
    }
}
