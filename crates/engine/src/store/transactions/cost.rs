//! How much room the next commit takes, as far as that can be told without reading. It errs on the high side.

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

/// What the cost follows from. All costs are in bytes of payload.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct CommitCost {
    /// The data that takes no room on the backings yet.
    pub data: u64,
    /// The leaves of the files tree that change, and the bytes of those changes.
    pub leaves: u64,
    pub file_changes: u64,
    /// How many changes the ledger gets, and the bytes of the records that they touch.
    pub ledger_changes: u64,
    pub ledger_records: u64,
    /// The size of one copy of each tree.
    pub files_tree: u64,
    pub ledger_tree: u64,
}

impl CommitCost {
    /// Both copies of the files tree's new pages, were `more` leaves changed too.
    fn of_files(self, more: u64) -> u64 {
        let leaves = (self.leaves + more) * PAGE_BYTES;
        let rewritten = (leaves + leaves.min(self.files_tree / CHILDREN)).min(self.files_tree);
        2 * (rewritten + 2 * PAGE_BYTES + self.file_changes)
    }

    /// Both copies of the ledger's new pages, were there `more` changes to it.
    fn of_the_ledger(self, more: u64) -> u64 {
        let changes = more + self.ledger_changes;
        let rewritten = changes * LEDGER_PAGES_FOR_A_CHANGE * PAGE_BYTES + self.ledger_records;
        2 * (rewritten.min(self.ledger_tree) + changes * LEDGER_GROWTH)
    }

    /// The data and the files tree, without the ledger.
    pub fn of_data_and_files(self) -> u64 {
        self.data + self.of_files(0)
    }

    /// The whole commit, if one more operation joins it.
    pub fn with_an_operation(self) -> u64 {
        self.data + self.of_files(LEAVES_OF_AN_OPERATION) + self.of_the_ledger(LEAVES_OF_AN_OPERATION)
    }

    /// What has to be left for a later commit of only one operation, which may use no more than three quarters of it.
    pub fn of_a_way_out(self) -> u64 {
        let files_tree = self.files_tree + self.file_changes;
        CommitCost { files_tree, ledger_tree: self.ledger_tree, ..CommitCost::default() }.with_an_operation() / 2 * 3
    }

    /// The whole commit, if one more deletion joins it.
    pub fn with_a_deletion(self) -> u64 {
        self.data + self.of_files(LEAVES_OF_A_DELETION) + self.of_the_ledger(LEAVES_OF_A_DELETION)
    }

    /// The whole commit, if it also points the ledger at a copy. That may change any page of a small ledger, but no more
    /// than `most` bytes of a large one.
    pub fn with_a_copy(self, most: u64) -> u64 {
        self.of_data_and_files() + self.of_the_ledger(0).max(2 * self.ledger_tree.min(most))
    }
}
