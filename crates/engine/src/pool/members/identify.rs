//! Works out which member each given path holds. Paths are only hints: labels and roots decide,
//! and whatever is not clearly ours is left alone.

use std::cmp::Reverse;

use super::identity::{Identity, Reason};
use super::location::Location;
use super::scan::{Scan, UnknownKey};
use crate::crypto::PoolId;
use crate::pool::context::shard_dir_of;
use crate::pool::records::{BackingId, Label, Member, MemberId, Members, Root, Roster, Term};

/// What the locations are judged by.
pub struct Identifier<'a> {
    pub pool: PoolId,
    pub liars: usize,
    pub records_places: bool,
    pub is_read_only: bool,
    /// A backing whose history has parted from ours counts as its member all the same.
    pub reads_outsiders: bool,
    pub roster: &'a Roster,
    /// The highest root that we know to be of our history.
    pub newest: &'a Root,
    /// A commit in one of these is ours, though it may have failed.
    pub own_terms: &'a [Term],
    pub locations: &'a [Location],
}

pub struct Identified {
    /// One for each location.
    pub identities: Vec<Identity>,
    /// Members that are found only with a commit later than ours.
    pub ahead: Members,
    /// With `reads_outsiders`: the members whose history has parted from ours.
    pub forked: Members,
    /// A commit later than ours is known to have settled.
    pub is_superseded: bool,
}

impl Identifier<'_> {
    pub fn run(&self) -> Identified {
        let identities = self.locations.iter().map(|location| self.by_itself(location)).collect();
        let mut found = Identified { identities, ahead: Members::EMPTY, forked: Members::EMPTY, is_superseded: false };
        self.set_other_histories_aside(&mut found);
        let taken = self.set_duplicates_aside(&mut found.identities);
        found.ahead = found.ahead - taken;
        self.assign_unlabelled(&mut found.identities, taken);
        if !self.records_places {
            self.assign_empty(&mut found.identities);
        }
        found
    }

    fn is_where_recorded(&self, location: &Location, member: MemberId) -> bool {
        location.is_at(&self.roster.members[&member].place)
    }

    fn by_itself(&self, location: &Location) -> Identity {
        let Some(scan) = location.scan() else { return Identity::Ignored(Reason::NotScanned) };
        let counts =
            |label: &Label| label.pool() == self.pool && label.chain.epoch() >= self.newest.roster.sharing.epoch();
        let is_too_new = |label: &Label| label.body.is_err() || (label.unknown_features() != 0 && !self.is_read_only);
        if scan.labels.iter().flatten().any(|label| counts(label) && is_too_new(label)) {
            return Identity::Ignored(Reason::NewerFormat);
        }
        if scan.unknown_key == Some(UnknownKey::Rival) {
            return Identity::Ignored(Reason::Forked);
        }
        let claims = scan.claims(self.pool);
        let has_foreign_shards = scan.contents.shard_dirs.iter().any(|&found| found != shard_dir_of(self.pool));
        if claims.is_empty() && (has_foreign_shards || scan.labels.iter().any(Option::is_some)) {
            return Identity::Ignored(Reason::OtherPool);
        }
        let evidence = |&backing: &BackingId| {
            let member = self.roster.member_with(backing);
            let votes = claims.iter().filter(|&&other| other == backing).count();
            let is_in_place = member.is_some_and(|member| self.is_where_recorded(location, member));
            (votes + usize::from(is_in_place), member.is_some())
        };
        let Some(backing) = claims.iter().copied().max_by_key(evidence) else {
            let is_a_strangers = scan.contents.other_files && scan.contents.shard_dirs.is_empty();
            return Identity::Ignored(if is_a_strangers { Reason::OtherFiles } else { Reason::NoLabel });
        };
        let is_whole = scan.stamp.has_subdirs && scan.is_labelled_as(self.pool, backing);
        match self.roster.member_with(backing) {
            None if self.roster.removed.contains(&backing) => Identity::Ignored(Reason::Removed),
            None => Identity::Ignored(Reason::NoMember),
            Some(_) if !is_whole && !location.is_steady() => Identity::Ignored(Reason::Changing),
            Some(member) => Identity::Member(member),
        }
    }

    /// Why its latest root is not of our history, if it is not.
    fn divergence_of(&self, scan: &Scan) -> Option<Reason> {
        if scan.unknown_key == Some(UnknownKey::Later) {
            return Some(Reason::Ahead);
        }
        let theirs = &scan.best_root()?.root;
        let is_higher = theirs.commit > self.newest.commit && !self.own_terms.contains(&theirs.commit.term);
        if self.newest.descends_from(theirs.settled) {
            is_higher.then_some(Reason::Ahead)
        } else if is_higher && theirs.descends_from(self.newest.settled) {
            Some(Reason::Ahead)
        } else {
            Some(Reason::Forked)
        }
    }

    /// Whether the members that agree with us are a quorum, and no quorum can have taken a root of another history.
    /// A backing that has lost a root, or has stalled since it was scanned, does not show that it never had one.
    fn rules_out_other_histories(&self, identities: &[Identity]) -> bool {
        let (mut agreeing, mut witnesses) = (Members::EMPTY, Members::EMPTY);
        for (location, identity) in self.locations.iter().zip(identities) {
            let scan = location.scan().filter(|scan| self.divergence_of(scan).is_none());
            let (Some(scan), Some(member)) = (scan, identity.member()) else { continue };
            agreeing.insert(member);
            if scan.root_files().count() == 2 && !location.drive().is_stalled() {
                witnesses.insert(member);
            }
        }
        self.newest.all_voters().iter().all(|voters| voters.are_met_by(agreeing) && voters.need_one_of(witnesses))
    }

    fn set_other_histories_aside(&self, found: &mut Identified) {
        let scans = self.locations.iter().enumerate().filter_map(|(i, location)| Some((i, location.scan()?)));
        let diverging: Vec<_> = scans.filter_map(|(i, scan)| Some((i, scan, self.divergence_of(scan)?))).collect();
        // A root that no more than the possible liars hold is not obeyed. It is written over once the others show that
        // it never settled. Until then its holder may be the one honest witness of a commit.
        if diverging.len() <= self.liars {
            if !diverging.is_empty() && !self.is_read_only && !self.rules_out_other_histories(&found.identities) {
                for (i, _, reason) in diverging {
                    found.identities[i] =
                        Identity::Ignored(if reason == Reason::Ahead { Reason::Disputed } else { reason });
                }
            }
            return;
        }
        for (i, scan, reason) in diverging {
            if self.reads_outsiders && reason == Reason::Forked {
                found.forked = found.forked | found.identities[i].member().into_iter().collect();
                continue;
            }
            if reason == Reason::Ahead {
                found.is_superseded |= scan.unknown_key.is_some()
                    || scan.best_root().is_some_and(|file| !self.newest.descends_from(file.root.settled));
                if let Identity::Member(member) = found.identities[i] {
                    found.ahead.insert(member);
                }
            }
            found.identities[i] = Identity::Ignored(reason);
        }
    }

    /// Of several locations that say they are one member, the most recent is. Returns who has a location.
    fn set_duplicates_aside(&self, identities: &mut [Identity]) -> Members {
        let mut order: Vec<usize> = (0..identities.len()).collect();
        order.sort_by_key(|&i| {
            let (location, Identity::Member(member)) = (&self.locations[i], identities[i]) else { return None };
            let (commit, was_it_before) =
                (location.scan().map(Scan::best_commit), location.identity() == identities[i]);
            Some(Reverse((commit, was_it_before, self.is_where_recorded(location, member))))
        });
        let mut taken = Members::EMPTY;
        for i in order {
            match identities[i] {
                Identity::Member(member) if taken.contains(member) => {
                    identities[i] = Identity::Ignored(Reason::Duplicate)
                }
                Identity::Member(member) => taken.insert(member),
                _ => {}
            }
        }
        taken
    }

    /// Where the recorded places mean nothing, each empty directory that was given stands for a member that no path leads to.
    /// One on the system's own drive does not, unless other members lie there: that is a bare mountpoint.
    fn assign_empty(&self, identities: &mut [Identity]) {
        let is_on_the_system_drive =
            |location: &Location| location.scan().is_some_and(|scan| scan.place.mountpoint == b"/");
        let present = || {
            self.locations
                .iter()
                .zip(&*identities)
                .filter_map(|(location, identity)| Some((location, identity.member()?)))
        };
        let shares_the_system_drive = present().any(|(location, _)| is_on_the_system_drive(location));
        let is_listed =
            |member: MemberId| self.locations.iter().any(|location| self.is_where_recorded(location, member));
        let mut absent: Vec<MemberId> = (self.roster.active() - present().map(|(_, member)| member).collect())
            .iter()
            .filter(|&member| !is_listed(member))
            .collect();
        let is_empty = |location: &Location| {
            location.is_steady()
                && location.scan().is_some_and(|scan| scan.contents.is_empty())
                && (shares_the_system_drive || !is_on_the_system_drive(location))
        };
        let empty: Vec<usize> = (0..identities.len())
            .filter(|&i| identities[i] == Identity::Ignored(Reason::NoLabel) && is_empty(&self.locations[i]))
            .collect();
        // With more of them absent, some may be well, and only the directory's name can tell.
        let is_for_all = empty.len() >= absent.len();
        for by_name in [true, false] {
            for &i in &empty {
                let has_its_name = |member: &MemberId| {
                    self.roster.members[member].place.path().file_name() == self.locations[i].given().path.file_name()
                };
                let fits = |member: &MemberId| {
                    identities[i].member().is_none() && if by_name { has_its_name(member) } else { is_for_all }
                };
                if let Some(found) = absent.iter().position(fits) {
                    identities[i] = Identity::Unlabelled(absent.remove(found));
                }
            }
        }
    }

    /// An absent member is rebuilt where it was recorded, if that place holds nothing else.
    fn assign_unlabelled(&self, identities: &mut [Identity], mut taken: Members) {
        for (location, identity) in self.locations.iter().zip(identities) {
            let Identity::Ignored(reason @ (Reason::NoLabel | Reason::Duplicate)) = *identity else { continue };
            let Some(scan) = location.scan() else { continue };
            let has_our_shards = scan.contents.shard_dirs.contains(&shard_dir_of(self.pool));
            let absent_one = |is_it: &dyn Fn(&Member) -> bool| {
                self.roster.members.iter().find(|(id, member)| !taken.contains(**id) && is_it(member))
            };
            let mut found = absent_one(&|member| location.is_at(&member.place));
            if found.is_none() && has_our_shards && reason == Reason::NoLabel {
                // A whole pool may have moved before this backing lost its labels.
                found = absent_one(&|member| member.place.path().file_name() == scan.place.path().file_name());
            }
            let Some((&id, member)) = found else { continue };
            *identity = if !has_our_shards && member.place.mountpoint != scan.place.mountpoint {
                Identity::Ignored(Reason::NotMounted)
            } else if !location.is_steady() {
                Identity::Ignored(Reason::Changing)
            } else {
                taken.insert(id);
                Identity::Unlabelled(id)
            };
        }
    }
}
