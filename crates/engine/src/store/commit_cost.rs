//! How much room the next commit takes, as far as that can be told without reading. It errs on the high side.

use super::record::Kind;
use super::state::{Batch, State};
use crate::meta::PAGE;

const PAGE_BYTES: u64 = PAGE as u64;
/// One change of the ledger rewrites the page of a range, of its segment's record, and of an index.
const LEDGER_PAGES_FOR_A_CHANGE: u64 = 3;
/// What one change may add to the ledger.
const LEDGER_GROWTH: u64 = 128;
/// A page that is no leaf has at least so many children.
const CHILDREN: u64 = 64;
/// A rename changes two directories, their entries, two inodes and the list of orphans.
const LEAVES_OF_AN_OPERATION: u64 = 7;
/// A deletion changes a directory, its entry, an inode and the list of orphans.
const LEAVES_OF_A_DELETION: u64 = 4;

impl State {
    fn sum_of_batches(&self, of: impl Fn(&Batch) -> usize) -> u64 {
        (self.frozen.as_deref().map_or(0, &of) + of(&self.open)) as u64
    }

    /// Payload bytes for both copies of the files tree's new pages, were `more` leaves changed too.
    pub(super) fn cost_of_files(&self, more: u64) -> u64 {
        let tree = self.view.checkpoint.totals.kinds[Kind::Pages as usize].live;
        let leaves = (self.sum_of_batches(|batch| batch.touched.len()) + more) * PAGE_BYTES;
        let rewritten = (leaves + leaves.min(tree / CHILDREN)).min(tree);
        2 * (rewritten + 2 * PAGE_BYTES + self.sum_of_batches(|batch| batch.files.weight()))
    }

    /// Payload bytes for both copies of the ledger's new pages, were there `more` changes to it.
    fn cost_of_the_ledger(&self, more: u64) -> u64 {
        let changes =
            more + self.sum_of_batches(|batch| batch.references.len() + batch.touched.len() + batch.edits.len());
        let rewritten = changes * LEDGER_PAGES_FOR_A_CHANGE * PAGE_BYTES + self.sum_of_batches(Batch::draft_weight);
        2 * (rewritten.min(self.view.ledger_bytes()) + changes * LEDGER_GROWTH)
    }

    /// Payload bytes for all metadata of the next commit, if one more operation joins it.
    pub(super) fn cost_with_an_operation(&self) -> u64 {
        self.cost_of_files(LEAVES_OF_AN_OPERATION) + self.cost_of_the_ledger(LEAVES_OF_AN_OPERATION)
    }

    /// Payload bytes for all metadata of the next commit, if one more deletion joins it.
    pub(super) fn cost_with_a_deletion(&self) -> u64 {
        self.cost_of_files(LEAVES_OF_A_DELETION) + self.cost_of_the_ledger(LEAVES_OF_A_DELETION)
    }

    /// Payload bytes for all metadata of the next commit, if it also points the ledger at a copy. That may change any
    /// page of a small ledger, but no more than `most` bytes of a large one.
    pub(super) fn cost_with_a_copy(&self, most: u64) -> u64 {
        self.cost_of_files(0) + self.cost_of_the_ledger(0).max(2 * self.view.ledger_bytes().min(most))
    }
}
