//! The entries of the history that no commit has yet. They go along with the next commit that writes the ledger, and
//! never make one fail.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use crate::base::clock;
use crate::base::error::Result;
use crate::base::sync::Mutex;
use crate::store::read::CommitView;
use crate::store::records::{HistoryChange, Note, take_the_surplus};
use crate::store::transactions::Transactions;

/// With less free, entries wait. It is more than both copies of a whole history take.
const ROOM: u64 = 2 << 20;
/// Reading what cannot be read takes long, so it is not tried at every commit.
const REST_AFTER_A_FAILURE: Duration = Duration::from_secs(600);

#[derive(Default)]
struct State {
    /// Oldest first.
    unsaved: Vec<Note>,
    /// Counts the changes of `unsaved`.
    changes: u64,
    failed_at: Option<Instant>,
    /// The stored entries have been read since the last were saved.
    is_looked_up: bool,
}

#[derive(Default)]
pub struct History(Mutex<State>);

impl History {
    pub fn add(&self, notes: impl IntoIterator<Item = Note>) {
        let mut state = self.0.lock();
        state.unsaved.extend(notes);
        take_the_surplus(&mut state.unsaved, |note| &note.kind);
        state.changes += 1;
    }

    /// The entries that no commit has, oldest first.
    pub fn unsaved(&self) -> Vec<Note> {
        self.0.lock().unsaved.clone()
    }

    pub fn has_unsaved(&self, is_wanted: impl Fn(&Note) -> bool) -> bool {
        self.0.lock().unsaved.iter().any(is_wanted)
    }

    /// A number that changes whenever an entry is added or saved.
    pub fn changes(&self) -> u64 {
        self.0.lock().changes
    }

    /// Whether the next commit would take the unsaved entries along.
    fn can_be_saved(&self, transactions: &Transactions) -> bool {
        let is_resting = self.0.lock().failed_at.is_some_and(|at| clock::since(at) < REST_AFTER_A_FAILURE);
        self.has_unsaved(|_| true)
            && !is_resting
            && !transactions.view().has_lost_metadata()
            && transactions.free_bytes() >= ROOM
    }

    /// Reads the history's pages if the next commit will change it, while no `fsync` has to wait for that. Says whether it will.
    pub(super) fn look_up(&self, transactions: &Transactions) -> bool {
        if !self.can_be_saved(transactions) {
            return false;
        }
        // Background work calls this after each small step.
        let is_known = std::mem::replace(&mut self.0.lock().is_looked_up, true);
        is_known || transactions.view().notes().inspect_err(|_| self.note_a_failure()).is_ok()
    }

    /// What the commit after `view` does to the history.
    pub(super) fn next_change(&self, transactions: &Transactions, view: &CommitView) -> Option<HistoryChange> {
        let unsaved = self.can_be_saved(transactions).then(|| self.unsaved())?;
        let change = view.notes().and_then(|stored| HistoryChange::new(stored, unsaved));
        change.inspect_err(|_| self.note_a_failure()).ok()
    }

    pub(super) fn note_a_failure(&self) {
        self.0.lock().failed_at = Some(clock::now());
    }

    pub(super) fn note_saved(&self, change: &HistoryChange) {
        let mut state = self.0.lock();
        state.unsaved.retain(|note| !change.settled.contains(&note.id));
        (state.changes, state.is_looked_up) = (state.changes + 1, false);
    }

    /// All entries, oldest first.
    pub(in crate::store) fn all(&self, transactions: &Transactions) -> Result<Vec<Note>> {
        // In this order, an entry that is being saved is in one of the two, or in both.
        let (unsaved, stored, mut seen) = (self.unsaved(), transactions.view().notes()?, HashSet::new());
        let all = stored.into_iter().filter_map(|(_, note)| note).chain(unsaved);
        let mut all: Vec<Note> = all.filter(|note| seen.insert(note.id)).collect();
        take_the_surplus(&mut all, |note| &note.kind);
        Ok(all)
    }
}
