//! Works out which member each given path holds. Paths are only hints: labels and roots decide,
//! and whatever is not clearly ours stays apart, untouched.

use std::cmp::Reverse;
use std::time::Instant;

use super::roster::{BackingId, Duty, MemberId, Members, Voters};
use super::shard_dir_of;
use super::sighting::{STEADY, Sighting, Site, Standing};
use super::state::{Seat, State};
use crate::backing::PATIENCE;
use crate::base::text::shown;
use crate::crypto::PoolId;

pub const NOT_MOUNTED: &str = "not mounted";
const FORKED: &str = "from a copy of this pool that was written apart";
const AHEAD: &str = "holds a later commit than this mount";

impl State {
    pub fn reseat(&mut self, pool: PoolId, liars: usize) {
        let mut standings: Vec<Standing> = self.sites.iter().map(|site| self.standing_of(site, pool)).collect();
        let dissent: Vec<(usize, &'static str)> = self
            .sites
            .iter()
            .enumerate()
            .filter_map(|(i, site)| Some((i, self.dissent_of(site.sighting.as_ref().ok()?)?)))
            .collect();
        let mut ahead = Members::EMPTY;
        // A root that no more than the possible liars hold is to be written over, not obeyed.
        if dissent.len() > liars {
            for (i, why) in dissent {
                let proves_it = |seen: &Sighting| {
                    seen.best_root().is_some_and(|file| !self.newest.descends_from(file.root.settled))
                };
                self.outdated |= why == AHEAD && self.sites[i].sighting.as_ref().is_ok_and(proves_it);
                if let (Standing::Member(member), AHEAD) = (standings[i], why) {
                    ahead.insert(member);
                }
                standings[i] = Standing::Apart(why);
            }
        }
        let taken = self.settle_rivals(&mut standings);
        // A later commit that may not have settled can be overruled, but only by a quorum of the others.
        let others = self.roster.with_duty(|_| true) - (ahead - taken);
        let is_blocked = |voters: &Voters| voters.are_met_by(others | ahead) && !voters.are_met_by(others);
        self.outdated |= self.all_voters().iter().any(is_blocked);
        self.find_vacancies(&mut standings, taken, pool);
        for (site, standing) in self.sites.iter_mut().zip(standings) {
            if let (Standing::Apart(why), true) = (standing, site.standing != standing && site.sighting.is_ok()) {
                log::warn!("{} is left alone: {why}", shown(&site.given.path));
            }
            site.standing = standing;
        }
        self.presence.retain(|member, _| self.roster.members.contains_key(member));
        for member in self.roster.with_duty(|_| true).iter() {
            self.seat(member, pool);
        }
    }

    /// Judges a site by itself.
    fn standing_of(&self, site: &Site, pool: PoolId) -> Standing {
        let Ok(seen) = &site.sighting else { return Standing::Apart("not there") };
        if seen.labels.iter().flatten().any(|label| label.pool == pool && label.body.is_err()) {
            return Standing::Apart("written in a newer format");
        }
        let claims = seen.claims(pool);
        let strange_dir = seen.contents.shard_dirs.iter().any(|&shard_dir| shard_dir != shard_dir_of(pool));
        if claims.is_empty() && (strange_dir || seen.labels.iter().any(Option::is_some)) {
            return Standing::Apart("belongs to another pool");
        }
        let evidence = |&backing: &BackingId| {
            let member = self.roster.member_with(backing);
            let at_home = member.is_some_and(|member| site.is_at(&self.roster.members[&member].place));
            (claims.iter().filter(|&&other| other == backing).count() + usize::from(at_home), member.is_some())
        };
        let Some(backing) = claims.iter().copied().max_by_key(evidence) else {
            let strange = seen.contents.other_files && seen.contents.shard_dirs.is_empty();
            return Standing::Apart(if strange { "holds other files" } else { UNLABELLED });
        };
        match self.roster.member_with(backing) {
            None if self.roster.removed.contains(&backing) => Standing::Apart("removed from this pool"),
            None => Standing::Apart("not a member of this pool"),
            Some(_) if site.calm < STEADY && !(seen.stamp.has_subdirs && seen.is_labelled_as(pool, backing)) => {
                Standing::Apart(CHANGING)
            }
            Some(member) => Standing::Member(member),
        }
    }

    fn dissent_of(&self, seen: &Sighting) -> Option<&'static str> {
        let theirs = &seen.best_root()?.root;
        let ours_too = self.term.iter().chain(&self.lost_terms).any(|&term| term == theirs.commit.term);
        let higher = theirs.commit > self.newest.commit && !ours_too;
        match self.newest.descends_from(theirs.settled) {
            true => higher.then_some(AHEAD),
            false => Some(if higher && theirs.descends_from(self.newest.settled) { AHEAD } else { FORKED }),
        }
    }

    /// Of several sites that say they are one member, the most recent is. Returns who has a site.
    fn settle_rivals(&self, standings: &mut [Standing]) -> Members {
        let mut order: Vec<usize> = (0..standings.len()).collect();
        order.sort_by_key(|&i| {
            let (site, Standing::Member(member)) = (&self.sites[i], standings[i]) else { return None };
            let commit = site.sighting.as_ref().ok().map(Sighting::best_commit);
            Some(Reverse((commit, site.standing == standings[i], site.is_at(&self.roster.members[&member].place))))
        });
        let mut taken = Members::EMPTY;
        for i in order {
            match standings[i] {
                Standing::Member(member) if taken.contains(member) => standings[i] = Standing::Apart(CLONE),
                Standing::Member(member) => taken.insert(member),
                _ => {}
            }
        }
        taken
    }

    /// An absent member is rebuilt where it was recorded, if that place holds nothing else.
    fn find_vacancies(&self, standings: &mut [Standing], mut taken: Members, pool: PoolId) {
        for (site, standing) in self.sites.iter().zip(standings) {
            let (Ok(seen), Standing::Apart(why @ (UNLABELLED | CLONE))) = (&site.sighting, *standing) else { continue };
            let ours = seen.contents.shard_dirs.contains(&shard_dir_of(pool));
            let absent = || self.roster.members.iter().filter(|(id, _)| !taken.contains(**id));
            let by_path = absent().find(|(_, member)| site.is_at(&member.place));
            // A whole pool may have moved before this backing lost its labels.
            let by_name =
                || absent().find(|(_, member)| member.place.path().file_name() == seen.place.path().file_name());
            match by_path.or_else(|| by_name().filter(|_| ours && why == UNLABELLED)) {
                Some((_, member)) if !ours && member.place.mountpoint != seen.place.mountpoint => {
                    *standing = Standing::Apart(NOT_MOUNTED)
                }
                Some(_) if site.calm < STEADY => *standing = Standing::Apart(CHANGING),
                Some((&id, _)) => {
                    *standing = Standing::Vacant(id);
                    taken.insert(id);
                }
                None => {}
            }
        }
    }

    fn seat(&mut self, member: MemberId, pool: PoolId) {
        let holds = |site: &Site| [Standing::Member(member), Standing::Vacant(member)].contains(&site.standing);
        let index = self.sites.iter().position(holds);
        let seat = index.and_then(|index| {
            let (site, seen) = (&self.sites[index], self.sites[index].sighting.as_ref().ok()?);
            let (drive, expected) = (site.given.drive.clone(), seen.stamp.as_expected(shard_dir_of(pool)));
            // Shards vouch for themselves, so a backing that has lost only its labels and roots can still be read.
            let (is_known, has_shards) =
                (site.standing == Standing::Member(member), seen.contents.shard_dirs.contains(&expected.shard_dir));
            let seat = Seat {
                site: index,
                drive,
                expected,
                ceiling: seen.best_commit(),
                fit: is_known && seen.stamp.has_subdirs,
            };
            (is_known || (has_shards && seen.claims(pool).is_empty())).then_some(seat)
        });
        let presence = self.presence.entry(member).or_default();
        let key = |seat: &Option<Seat>| seat.as_ref().map(|seat| (seat.site, seat.expected, seat.fit));
        if key(&presence.seat) != key(&seat) {
            self.changes += 1;
            presence.broken = None;
        }
        let works = presence.broken.is_none() && seat.as_ref().is_some_and(|seat| seat.drive.stalled_for() < PATIENCE);
        self.changes += u64::from(works == presence.down_since.is_some());
        presence.down_since = if works { None } else { presence.down_since.or_else(|| Some(Instant::now())) };
        if presence.seat.is_some() && seat.is_none() {
            presence.dropped = Some(Instant::now());
        }
        presence.seat = seat;
        if let Some(index) = index.filter(|&index| !self.sites[index].judged) {
            self.judge(member, index, pool);
        }
    }

    /// Counts what a new sighting shows to be damaged or missed.
    fn judge(&mut self, member: MemberId, index: usize, pool: PoolId) {
        self.sites[index].judged = true;
        let (Ok(seen), Some(entry)) = (&self.sites[index].sighting, self.roster.members.get_mut(&member)) else {
            return;
        };
        entry.place = seen.place.clone();
        let blank = !seen.contents.labels_or_roots && seen.contents.shard_dirs.is_empty();
        let roots_are_sound =
            seen.roots.iter().all(|slot| slot.as_ref().is_some_and(|file| file.holder == entry.backing));
        let sound = seen.stamp.has_subdirs && seen.is_labelled_as(pool, entry.backing) && roots_are_sound;
        let missed = entry.duty != Duty::Spare && (!sound || seen.best_commit() < self.root.commit);
        if blank {
            self.presence.entry(member).or_default().blank = entry.duty != Duty::Spare;
        } else if !sound {
            log::warn!("{} has a damaged label, root or directory", self.name_of(member));
            self.note_corrupt(member);
            // What damaged those may have damaged shards too.
            self.roster.chores.scrub_from = Some(Default::default());
        }
        if missed {
            self.note_miss(member);
            self.changes += 1;
        }
    }
}

const UNLABELLED: &str = "has no label, and no member is known to belong there";
const CLONE: &str = "a copy of another member";
const CHANGING: &str = "being changed by something else";
