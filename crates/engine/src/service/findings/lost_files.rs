//! The lost files that `status` names, and whether that list is up to date.

use std::path::PathBuf;
use std::time::Instant;

use crate::base::clock;
use crate::fs::Ino;
use crate::store::CommitView;

#[derive(Clone)]
pub struct LostFile {
    pub path: PathBuf,
    /// `None` where it is not known which inode the path leads to, or where it is a directory.
    pub ino: Option<Ino>,
}

#[derive(Default)]
pub struct LostFiles {
    /// Counts the times that what is lost may have changed, other than by a deletion.
    losses_met: u64,
    list: List,
}

#[derive(Default)]
struct List {
    first_few: Vec<LostFile>,
    has_more: bool,
    /// As they were when the search began: the version of the losses, and the time of the last change of a file.
    as_of: Option<(u64, Instant)>,
    rest_until: Option<Instant>,
}

impl LostFiles {
    /// `status` names at most this many.
    const MOST: usize = 1000;

    pub fn note_a_change_of_losses(&mut self) {
        self.losses_met += 1;
    }

    /// It changes when more files may be lost: by a new loss, or as part of a new snapshot.
    pub fn version_of_losses(&self, view: &CommitView) -> u64 {
        self.losses_met.wrapping_add(view.snapshot_totals().changes)
    }

    pub fn files(&self) -> &[LostFile] {
        &self.list.first_few
    }

    pub fn has_more(&self) -> bool {
        self.list.has_more
    }

    /// Whether more may be lost than at the last search.
    pub fn needs_a_search(&self, view: &CommitView) -> bool {
        self.list.as_of.is_none_or(|(version, _)| version != self.version_of_losses(view))
    }

    pub fn is_current(&self, view: &CommitView, last_change: Instant) -> bool {
        self.list.as_of == Some((self.version_of_losses(view), last_change))
    }

    /// Searching takes at most a fifth of the time.
    pub fn has_rested(&self) -> bool {
        self.list.rest_until.is_none_or(|until| until <= clock::now())
    }

    /// Takes what a search has found that was `started` at this `version` of the losses, and after this `last_change`.
    pub fn set_searched(&mut self, mut files: Vec<LostFile>, version: u64, last_change: Instant, started: Instant) {
        let (has_more, rest_until) = (files.len() > Self::MOST, Some(clock::now() + clock::since(started) * 4));
        files.truncate(Self::MOST);
        self.list = List { first_few: files, has_more, as_of: Some((version, last_change)), rest_until };
    }

    /// Takes the files that are still lost. If they are all there is to show, that holds as of the given last change.
    pub fn set_reviewed(&mut self, files: Vec<LostFile>, complete_as_of: Option<Instant>) {
        self.list.first_few = files;
        self.list.as_of = self.list.as_of.map(|(version, _)| version).zip(complete_as_of);
    }

    pub fn clear(&mut self) {
        self.list = List::default();
    }
}
