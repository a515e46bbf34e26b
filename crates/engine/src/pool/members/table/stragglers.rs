//! Which member a program's writes may go on without, because its line is slow. It is then behind, and maintenance fills it.

use super::Table;
use crate::backing::PATIENCE;
use crate::pool::records::Members;

impl Table {
    /// The far members of which any one may be left out. That takes a pool whose other members all work, and segments that can
    /// still lose a shard afterwards.
    pub fn dispensable(&self) -> Members {
        let far = self.members_that(|_, handle| handle.drive.backing().is_remote());
        if far.is_empty() {
            return far;
        }
        let (active, params) = (self.roster.active(), self.roster.params);
        let has_a_margin = params.n() > self.shards_needed(params).max(params.k() + 1);
        if !has_a_margin || !(active - self.writable(PATIENCE)).is_empty() {
            return Members::EMPTY;
        }
        (far & active).iter().filter(|&member| self.can_store_on(active - Members::of(member))).collect()
    }

    /// The one member, if there is such, that nothing waits for just now.
    pub fn left_behind(&self) -> Members {
        let congested = self.members_that(|_, handle| handle.drive.is_congested());
        if congested.len() == 1 { congested & self.dispensable() } else { Members::EMPTY }
    }

    /// As [`Self::targets`], for a write that a program may be waiting for.
    pub fn quick_targets(&self, enough: impl Fn(Members) -> bool) -> Members {
        let all = self.targets(&enough);
        Some(all - self.left_behind()).filter(|&quick| enough(quick)).unwrap_or(all)
    }
}
