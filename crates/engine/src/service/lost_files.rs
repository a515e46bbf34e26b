//! The list of files that have bytes which cannot be read. After a [search](super::lost_search), only those files are
//! looked at again, as long as nothing more is lost.

use super::board::{Board, LostFile, LostFiles};
use super::lost_search::{Losses, Search};
use super::state::Service;
use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::base::names::JsonPath;
use crate::fs::Ino;

/// `status` names at most this many files, and `scrub` the second.
const IN_STATUS: usize = 1000;
const IN_A_REPORT: usize = 100_000;

pub fn names_of(files: &[LostFile]) -> Vec<JsonPath> {
    files.iter().map(|file| JsonPath::in_the_pool(&file.path)).collect()
}

impl Service {
    pub(super) fn has_loss(&self, board: &Board) -> bool {
        (board.has_loss() || self.fs.store().commit_view().has_loss()) && !self.pool().members.is_outdated()
    }

    /// It changes when more files may be lost: by a new loss, or as part of a new snapshot.
    pub(super) fn version_of_losses(&self, board: &Board) -> u64 {
        board.losses_met.wrapping_add(self.fs.store().commit_view().snapshot_totals().changes)
    }

    /// Whether the list that `status` shows may lack a file, or have one too many.
    pub(super) fn has_files_to_name(&self, board: &Board) -> bool {
        let is_current = board.lost_files.as_of == Some((self.version_of_losses(board), self.fs.store().last_change()));
        self.has_loss(board) && !board.census.is_dark && !is_current && self.pool().keys().is_full()
    }

    pub(super) fn losses(&self) -> Losses {
        let board = self.board.lock();
        let unrecorded = board.damaged.values().map(|damage| (damage.named_as, damage.lost.clone())).collect();
        let readable = board.census.has_loss().then(|| self.pool().members.readable());
        Losses { view: self.fs.store().commit_view(), unrecorded, readable }
    }

    /// Returns the first `limit`.
    fn search_for_lost_files(&self, limit: usize) -> Result<Vec<LostFile>> {
        Search::new(&self.fs, self.losses(), limit, &|| self.board.lock().stopping).run()
    }

    /// For a report. It also brings the list in `status` up to date.
    pub(super) fn all_lost_files(&self) -> Result<Vec<JsonPath>> {
        let (started, as_of) =
            (clock::now(), Some((self.version_of_losses(&self.board.lock()), self.fs.store().last_change())));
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
            let found = self.fs.find(Ino::ROOT, &file.path);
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
        known.as_of = known.as_of.filter(|_| is_complete).map(|(version, _)| (version, last_change));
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
        let needs_no_search =
            board.lost_files.as_of.is_some_and(|(version, _)| version == self.version_of_losses(&board));
        let is_rested = board.lost_files.rest_until.is_none_or(|until| until <= clock::now());
        drop(board);
        if !(needs_no_search && self.review_lost_files()) && is_rested {
            // It fails only when the pool is unmounted.
            let _ = self.all_lost_files();
        }
    }
}
