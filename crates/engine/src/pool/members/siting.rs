//! What the layers above may ask and change of the members' sites.

use super::duties;
use super::membership::Membership;
use super::sites::Sites;
use crate::pool::records::{Detour, MemberId, Members};

impl Membership {
    pub fn sites(&self) -> Sites {
        self.table().sites()
    }

    /// An empty `name` stands for the backing's own site.
    pub fn set_site(&self, member: MemberId, name: &str) {
        self.table().change_roster().members.entry(member).and_modify(|entry| entry.site = name.into());
    }

    /// `heir` takes the place of `member` on the owner's word.
    pub fn pass_on_the_site(&self, member: MemberId, heir: MemberId) {
        duties::pass_on_the_site(&mut self.table(), member, heir);
    }

    /// The members that lost their places to other sites, if the pool could lose more sites with them.
    pub fn missed_for_their_sites(&self) -> Members {
        let table = self.table();
        let displaced = table.roster().on_detour(Detour::Displaced) - table.roster().active();
        let [with, without] = [displaced, Members::EMPTY].map(|back| duties::can_lose_sites_with(&table, back));
        if with > without { displaced } else { Members::EMPTY }
    }

    /// Whether all segments are known to lie on the sites as evenly as the active members allow.
    pub fn is_spread(&self) -> bool {
        self.table().is_spread()
    }

    /// For each segment that is written or moved: it is to lie on `members`.
    pub fn note_placement(&self, members: Members) {
        self.table().note_placement(members);
    }

    /// Before a pass that looks for uneven segments.
    pub fn begin_spreading(&self) {
        self.table().begin_spreading();
    }

    /// After such a pass has found none. Says whether that still holds.
    pub fn end_spreading(&self) -> bool {
        self.table().end_spreading()
    }
}
