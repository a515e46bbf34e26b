//! How much more room copies may take than their originals free. The reserve lends a copy its room only until those are deleted.

use crate::base::error::Result;
use crate::pool::{Purpose, QuorumRoom};
use crate::store::read::CommitView;
use crate::store::records::Record;
use crate::store::transactions::Transactions;

/// What is left once some segments have been copied and deleted. All amounts are in bytes of payload, in the pool's code.
#[derive(Clone)]
pub struct GrowthBudget {
    /// Over all backings. A dearer code uses it up.
    left: i64,
    /// A copy that takes no more in all may still fill a backing: its original may lie on others, or on one that is leaving.
    on_a_quorum: QuorumRoom,
    /// What a later deletion needs on a quorum, or all that there is if that is less.
    to_keep: u64,
}

impl GrowthBudget {
    pub fn of(transactions: &Transactions) -> GrowthBudget {
        transactions.weigh(|view, cost, _| {
            let (free, on_a_quorum) = (view.pool().segments.room().free, view.pool().segments.quorum_room());
            let to_keep = on_a_quorum.payload().min(cost.of_a_way_out());
            GrowthBudget { left: free.min(on_a_quorum.payload() - to_keep) as i64, on_a_quorum, to_keep }
        })
    }

    /// What is left after a copy whose original stays. A copy of metadata always gets a twin.
    pub fn after_adding(&self, purpose: Purpose, bytes: u64) -> GrowthBudget {
        let (mut after, copied) = (self.clone(), bytes * if purpose.is_metadata() { 2 } else { 1 });
        after.left -= copied as i64;
        after.on_a_quorum.add(copied);
        after
    }

    /// What is left once the live bytes of `record` have been copied too.
    pub fn after_copying(&self, view: &CommitView, record: &Record) -> Result<GrowthBudget> {
        let Record { descriptor, live_weight, .. } = record;
        let mut after = self.after_adding(descriptor.purpose, u64::from(*live_weight));
        // In a converted pool, metadata may have no twin.
        let twin = if descriptor.purpose.is_metadata() { view.segment(descriptor.id.twin())? } else { None };
        for original in std::iter::once(descriptor).chain(&twin) {
            let freed = f64::from(original.len) * original.params.overhead() / self.on_a_quorum.params().overhead();
            after.left += freed.round() as i64;
            after.on_a_quorum.remove(original);
        }
        Ok(after)
    }

    pub fn is_overdrawn(&self) -> bool {
        self.left < 0 || self.on_a_quorum.payload() < self.to_keep
    }
}
