//! Who has to agree to the next commit, and which terms and commits the members were seen to hold.

use super::Table;
use crate::backing::{GIVE_UP, LONGEST_STALL, SegmentId};
use crate::base::sabotage::{self, Bug};
use crate::code::Params;
use crate::pool::members::identity::Identity;
use crate::pool::members::location::Location;
use crate::pool::members::scan::Scan;
use crate::pool::records::{CommitId, Members, Root, RootFile, Roster, Term, Voters, quorum, shards_needed};

/// The roster, and who has to agree to it.
impl Table {
    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    /// For a change that moves no shard.
    pub fn roster_mut(&mut self) -> &mut Roster {
        &mut self.roster
    }

    /// For a change that gives maintenance something to do.
    pub fn change_roster(&mut self) -> &mut Roster {
        self.changes += 1;
        &mut self.roster
    }

    /// The last is that of the next commit.
    pub fn all_voters(&self) -> Vec<Voters> {
        let own = self.roster.voters();
        self.voters.iter().copied().filter(|&voters| voters != own).chain([own]).collect()
    }

    /// Those who voted for a commit that may still be the pool's state.
    pub fn former_voters(&self) -> Members {
        self.voters.iter().fold(Members::EMPTY, |all, voters| all | voters.members)
    }

    /// On the owner's word, the next commit needs only its own voters.
    pub fn waive_former_voters(&mut self) {
        self.voters.clear();
        self.permit_conversion();
    }

    pub fn needs_conversion(&self) -> bool {
        self.conversion.is_some()
    }

    /// Whether a root in format 2 may be written, once the labels of `converted` are in that format.
    pub fn may_convert(&self, converted: Members) -> bool {
        self.conversion.is_none_or(|conversion| conversion.is_possible_with(converted))
    }

    pub fn permit_conversion(&mut self) {
        if let Some(conversion) = self.conversion.as_mut().filter(|conversion| !conversion.is_permitted) {
            conversion.is_permitted = true;
            self.changes += 1;
        }
    }

    pub fn shards_needed(&self, params: Params) -> usize {
        shards_needed(params, if sabotage::is_on(Bug::WaitsForeverUnderLiars) { 0 } else { self.liars })
    }

    /// Whether segments can be written as well as roots. Under `--liars` that takes more members than a quorum.
    pub fn can_store(&self) -> bool {
        self.can_store_on(self.writable(GIVE_UP))
    }

    /// Whether it cannot store now, and could if the drives that have stalled went on.
    pub fn is_held_up_by_stalls(&self) -> bool {
        !self.can_store() && self.can_store_on(self.writable(LONGEST_STALL))
    }

    pub(super) fn can_store_on(&self, writable: Members) -> bool {
        self.are_a_quorum(writable) && (writable & self.roster.active()).len() >= self.shards_needed(self.roster.params)
    }

    pub fn has_quorum(&self) -> bool {
        self.are_a_quorum(self.writable(GIVE_UP))
    }

    fn are_a_quorum(&self, writable: Members) -> bool {
        let params = self.roster.params;
        self.may_convert(writable)
            && self.all_voters().iter().all(|voters| voters.are_met_by(writable))
            && (writable & self.roster.active()).len() >= quorum(params.n(), params.k())
    }
}

/// Terms and commits, as far as they bear on the members. `commits` reports them.
impl Table {
    pub fn is_outdated(&self) -> bool {
        self.is_outdated
    }

    pub fn mark_outdated(&mut self) {
        self.is_outdated = true;
    }

    /// A commit shows whether the challenger has taken the pool over, or has only tried.
    pub fn is_challenged(&self) -> bool {
        self.is_challenged
    }

    pub fn current_commit(&self) -> CommitId {
        self.current
    }

    pub fn newest_root(&self) -> &Root {
        &self.newest
    }

    pub fn latest_term(&self) -> Term {
        self.latest_term
    }

    pub(super) fn highest_promise(&self) -> Term {
        let ours = self.newest.commit.term;
        let files = self.locations.iter().filter_map(Location::scan).flat_map(Scan::root_files);
        files.map(|file| file.binding_promise(ours)).fold(ours, Term::max)
    }

    /// Whether a member was seen to have promised a later term than `ours`.
    pub fn has_seen_a_rival_of(&self, ours: Term) -> bool {
        let members = self.locations.iter().filter(|location| matches!(location.identity(), Identity::Member(_)));
        members.filter_map(Location::scan).flat_map(Scan::root_files).any(|file| file.deposes(ours))
    }

    /// A term above all that were seen promised.
    pub fn propose_term(&mut self, id: u64) -> Term {
        self.latest_term = Term { number: self.highest_promise().number + 1, id };
        self.latest_term
    }

    pub fn note_term_won(&mut self, term: Term) {
        self.own_terms.push(term);
    }

    pub fn has_seen_a_commit_after(&self, commit: CommitId) -> bool {
        let mut scans = self.locations.iter().filter_map(Location::scan);
        self.newest.commit > commit || scans.any(|scan| scan.best_commit() > commit)
    }

    pub fn note_roots(&mut self, location: usize, roots: [Option<RootFile>; 2], stamp: u64) {
        self.locations[location].note_roots(roots, stamp);
    }

    /// Returns the earlier voters that the commit has to name. If it reaches only some backings it may
    /// still be found there later, so its own voters count from now on.
    pub fn begin_commit(&mut self) -> Vec<Voters> {
        self.voters = self.all_voters();
        self.voters[..self.voters.len() - 1].to_vec()
    }

    pub fn note_commit(&mut self, root: Root, holders: Members) {
        for member in (self.roster.holders() - holders).iter() {
            self.note_miss(member, SegmentId::first_with(root.open_counter));
        }
        holders.iter().for_each(|member| self.health.entry(member).or_default().held = root.commit);
        (self.voters, self.conversion) = (vec![root.roster.voters()], None);
        (self.current, self.newest, self.is_challenged) = (root.commit, root, false);
    }
}
