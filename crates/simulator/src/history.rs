//! The pool's history among the ordinary work: an entry that was saved stays, once and in its place.

use std::collections::BTreeSet;

use rand::RngExt;

use super::run::{Outcome, Run, ensure};
use regenfs_engine::store::Note;

const KIND: &str = "simulated";

fn numbers_of(notes: &[Note]) -> Vec<u64> {
    notes.iter().filter(|note| note.kind == KIND).filter_map(|note| note.message.parse().ok()).collect()
}

impl Run {
    /// Makes an entry, and may have it saved.
    pub fn work_on_the_history(&mut self) -> Outcome {
        let service = self.service.clone();
        let store = service.fs().store();
        self.notes.made += 1;
        store.history.add([Note::new(self.pool(), KIND, &self.notes.made.to_string())]);
        if self.rng.random() && self.pool().members.check_writable().is_ok() {
            let waiting = BTreeSet::from_iter(numbers_of(&store.history.unsaved()));
            self.explain("saving the history", None, store.committer.save_the_history().err())?;
            self.notes.saved.extend(&waiting - &BTreeSet::from_iter(numbers_of(&store.history.unsaved())));
        }
        Ok(())
    }

    pub fn verify_the_history(&self) -> Outcome {
        let found = match self.service.fs().store().notes() {
            Ok(notes) => numbers_of(&notes),
            Err(error) => return self.explain("reading the history", None, Some(error)),
        };
        let is_right =
            found.is_sorted_by(|one, next| one < next) && self.notes.saved.iter().all(|number| found.contains(number));
        ensure(is_right, || format!("the history has {found:?}, and {:?} were saved", self.notes.saved))
    }

    /// A salvage that has lost the newest ledger may undo the last holds and entries.
    pub fn expect_an_earlier_ledger(&mut self) {
        self.notes.saved.clear();
        self.snapshots.held.clear();
    }
}
