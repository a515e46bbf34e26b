//! What a machine remembers of a pool, to notice when all its backings have gone back in time.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::crypto::Chain;
use crate::pool::records::{CommitId, Root};

/// A commit that a quorum has held. Every later state of the pool descends from it.
#[derive(Clone, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Settled {
    pub commit: CommitId,
    /// Up to a key that the pool had then.
    pub chain: Chain,
    /// The pool has been seen without it, so growing too old to tell does not bring it back.
    pub was_missed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Descent {
    Follows,
    RolledBack,
    /// Its master key does not descend from the one that was seen.
    RivalKey,
}

impl Settled {
    /// `chain` reaches at least to the key of `root`.
    pub(in crate::pool) fn descent_of(&self, root: &Root, chain: &Chain) -> Descent {
        let descends =
            if self.was_missed { root.surely_descends_from(self.commit) } else { root.descends_from(self.commit) };
        if chain.competes_with(&self.chain) {
            Descent::RivalKey
        } else if descends && root.roster.sharing.epoch() >= self.chain.epoch() {
            Descent::Follows
        } else {
            Descent::RolledBack
        }
    }
}
