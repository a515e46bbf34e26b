//! Each member's site, and whether all segments are known to be spread over the sites.

use super::Table;
use crate::backing::site_of;
use crate::base::wire;
use crate::crypto::{self, Digest};
use crate::pool::members::sites::Sites;
use crate::pool::records::{MemberId, Members};

impl Table {
    /// The site of a member unless the owner names another.
    pub fn own_site(&self, member: MemberId) -> String {
        let endpoint = self.location_of(member).and_then(|location| location.drive().backing().endpoint());
        endpoint.unwrap_or_else(|| site_of(&self.roster.members[&member].place.path()))
    }

    pub fn sites(&self) -> Sites {
        let mut sites = Sites::default();
        for (&member, entry) in &self.roster.members {
            sites.insert(if entry.site.is_empty() { self.own_site(member) } else { entry.site.clone() }, member);
        }
        sites
    }

    /// It changes with all that decides which segments are even.
    fn layout_of(&self, sites: &Sites) -> Digest {
        let active = self.roster.active();
        let mut groups: Vec<Members> =
            sites.iter().map(|(_, site)| site & active).filter(|site| !site.is_empty()).collect();
        groups.sort_unstable();
        crypto::digest(&wire::encode(&(self.roster.params.n, groups)))
    }

    pub fn is_spread(&self) -> bool {
        self.roster.chores.spread_for.is_some_and(|known| known == self.layout_of(&self.sites()))
    }

    pub fn note_placement(&mut self, members: Members) {
        if self.roster.chores.spread_for.is_none() && self.spreading_for.is_none() {
            return;
        }
        let sites = self.sites();
        let holds_for = sites.is_even(members, self.roster.active()).then(|| self.layout_of(&sites));
        for claim in [&mut self.roster.chores.spread_for, &mut self.spreading_for] {
            claim.take_if(|layout| Some(*layout) != holds_for);
        }
    }

    pub fn begin_spreading(&mut self) {
        self.spreading_for = Some(self.layout_of(&self.sites()));
    }

    pub fn end_spreading(&mut self) -> bool {
        self.roster.chores.spread_for = self.spreading_for.take();
        self.is_spread()
    }
}
