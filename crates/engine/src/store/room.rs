//! The one rule for whether a change has room: a change that no commit could store is refused beforehand.
//!
//! Old pages are freed only by a commit, so even a deletion takes room first. On a full pool that comes from the
//! reserve, in steps of a quarter of it. Its last half is the way out: it is left to deleting snapshots, to compaction,
//! and to deletions that really free something.

use crate::base::sabotage::{self, Bug};
use crate::store::transactions::CommitCost;

/// What an operation is about to do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Need {
    /// It adds this many bytes of data, and some metadata.
    Grow(u64),
    /// It changes metadata, which may grow a little. It may use the first half of the reserve.
    Rewrite,
    /// It frees space. It may use all of the reserve, unless what it frees would be kept.
    Shrink,
    /// It frees more than its commit takes, and so may take the last room that there is.
    Free,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Admit,
    /// The change has to wait for a commit and for the space that can be reclaimed. [`Room::is_left_for`] then decides.
    ReclaimFirst,
    Refuse,
}

/// All that the rule goes by, in bytes of payload.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Room {
    /// What is free beside the reserve.
    pub free: u64,
    pub reserve: u64,
    /// What is free of the reserve.
    pub reserve_left: u64,
    /// What a quorum of the backings can still take, with their reserve.
    pub on_a_quorum: u64,
    /// The next commit, as it stands.
    pub cost: CommitCost,
    /// The data that has been admitted, and is not part of `cost` yet.
    pub admitted: u64,
    /// Deleting frees nothing, since there are snapshots or the books are doubted.
    pub keeps_what_is_deleted: bool,
    /// The last commit has failed for lack of room.
    pub has_run_out: bool,
    /// This is a salvage. It may use the reserve, since nothing can be deleted until it has ended.
    pub is_salvaging: bool,
}

impl Need {
    pub(super) fn bytes(self) -> u64 {
        if let Need::Grow(bytes) = self { bytes } else { 0 }
    }
}

impl Room {
    pub fn verdict(&self, need: Need) -> Verdict {
        let wanted = need.bytes().saturating_add(self.cost.with_an_operation() + self.admitted);
        let step = self.reserve.min(self.on_a_quorum) / 4;
        let is_a_small_step = self.cost.with_an_operation() - self.cost.data <= self.free + step && !self.has_run_out;
        // On backings of a few MiB, the reserve alone would not take a deletion.
        let leaves_a_way_out = wanted.saturating_add(self.cost.of_a_way_out()) <= self.on_a_quorum;
        match need {
            _ if wanted <= self.free && leaves_a_way_out && !self.has_run_out => Verdict::Admit,
            _ if self.is_salvaging && wanted <= self.on_a_quorum => Verdict::Admit,
            Need::Grow(_) => Verdict::Refuse,
            _ if is_a_small_step && self.may_use_the_reserve(need) => Verdict::Admit,
            _ => Verdict::ReclaimFirst,
        }
    }

    /// Whether a change fits once all has been reclaimed that can be.
    pub fn is_left_for(&self, need: Need) -> bool {
        // Where another program has eaten the reserve, a deletion in a commit of its own may take most or all that is left.
        let usable = match need {
            Need::Free => self.on_a_quorum,
            Need::Shrink => self.on_a_quorum / 4 * 3,
            Need::Grow(_) | Need::Rewrite => 0,
        };
        let is_the_last_way_out = !self.keeps_what_is_deleted && self.cost.with_a_deletion() <= usable;
        is_the_last_way_out || self.may_use_the_reserve(need)
    }

    /// Whether the next commit can be stored with such a change in it, and leaves what the way out needs.
    fn may_use_the_reserve(&self, need: Need) -> bool {
        let usable = if sabotage::is_on(Bug::LetsSnapshotsEatTheReserve) {
            u64::MAX
        } else if self.keeps_what_is_deleted {
            (self.free + self.reserve_left).saturating_sub(self.reserve / 2)
        } else if need == Need::Rewrite {
            self.on_a_quorum.saturating_sub(self.reserve / 2)
        } else {
            // The commit may spend the rest on tidying the ledger.
            self.on_a_quorum / 4 * 3
        };
        self.cost.with_an_operation() <= usable
    }
}

#[test]
fn the_fuller_a_pool_is_the_fewer_kinds_of_change_it_takes() {
    use Verdict::*;
    const MIB: u64 = 1 << 20;
    let with = |left: u64| Room {
        free: left.saturating_sub(8 * MIB),
        reserve: 8 * MIB,
        reserve_left: left.min(8 * MIB),
        on_a_quorum: left,
        cost: CommitCost::default(),
        admitted: 0,
        keeps_what_is_deleted: false,
        has_run_out: false,
        is_salvaging: false,
    };
    for (row, (room, verdicts)) in [
        (with(10 * MIB), [Admit, Admit, Admit]),
        (Room { admitted: MIB, ..with(10 * MIB) }, [Refuse, Admit, Admit]),
        (Room { has_run_out: true, ..with(10 * MIB) }, [Refuse, ReclaimFirst, ReclaimFirst]),
        (Room { keeps_what_is_deleted: true, ..with(5 * MIB) }, [Refuse, Admit, Admit]),
        (with(4 * MIB), [Refuse, ReclaimFirst, Admit]),
        (
            Room { free: 2 * MIB, reserve: 0, ..with(MIB + CommitCost::default().with_an_operation()) },
            [Refuse, Admit, Admit],
        ),
        (Room { keeps_what_is_deleted: true, ..with(4 * MIB) }, [Refuse, ReclaimFirst, ReclaimFirst]),
        (Room { is_salvaging: true, ..with(4 * MIB) }, [Admit, Admit, Admit]),
    ]
    .into_iter()
    .enumerate()
    {
        assert_eq!(
            [Need::Grow(MIB), Need::Rewrite, Need::Shrink].map(|need| room.verdict(need)),
            verdicts,
            "row {row}"
        );
    }
    let last = with(CommitCost::default().with_a_deletion());
    assert!(last.is_left_for(Need::Free) && !last.is_left_for(Need::Shrink));
    assert!(!Room { keeps_what_is_deleted: true, ..last }.is_left_for(Need::Free));
}
