//! Writing roots: the claim of a term, and the commit.
//!
//! A backing reads its roots before it takes a new one, and refuses if it has promised a later
//! term to another writer. The root that a write replaces is never the backing's latest.

use std::io;

use super::Pool;
use super::fence::with_roots;
use super::log::LogCursor;
use super::root::{CommitId, Root, RootFile, Term};
use super::roster::{Chores, Members};
use super::segment::Descriptor;
use super::sighting::Standing;
use super::state::{Seat, State};
use crate::backing::{Backing, Batch, Lane, Name};
use crate::base::error::{Error, Result};
use crate::base::text::unix_time;
use crate::crypto::MasterKey;

/// The slot to give up for `commit`: a damaged one, an abandoned one, or else the older.
pub fn slot_for(slots: &[Option<RootFile>; 2], commit: CommitId) -> usize {
    let worth = |slot: &Option<RootFile>| {
        slot.as_ref().map(|file| (file.root.commit <= commit, file.root.commit, file.promised))
    };
    usize::from(worth(&slots[1]) < worth(&slots[0]))
}

struct Stored {
    roots: [Option<RootFile>; 2],
    stamp: u64,
    refused: bool,
}

fn store(
    backing: &dyn Backing,
    seat: &Seat,
    key: &MasterKey,
    stamp: u64,
    file: &RootFile,
    sealed: &[u8],
) -> io::Result<Stored> {
    let ceiling = seat.ceiling.max(file.root.commit);
    let is_rival = |other: &RootFile| other.root.commit > ceiling && other.root.commit.term != file.promised;
    with_roots(backing, seat.expected, key, stamp, |fenced, mut roots| {
        if roots.iter().flatten().any(|other| other.deposes(file.promised) || is_rival(other)) {
            return Ok(Stored { roots, stamp, refused: true });
        }
        let slot = slot_for(&roots, file.root.commit);
        let stamp = backing.overwrite(fenced, Name::ROOTS[slot], 0, sealed)?;
        roots[slot] = Some(file.clone());
        Ok(Stored { roots, stamp, refused: false })
    })
}

impl Pool {
    /// Makes `head` the pool's state. Its shards, and all that it refers to, are durable already.
    pub fn commit(&self, head: &Descriptor) -> Result<()> {
        let _order = self.order.lock();
        self.commit_in_order(Some(head.without_digests()))
    }

    /// Wins a term, if we have none. That has to come before any shard of ours is written, so that
    /// an earlier writer, should it still run, stops tidying up.
    pub fn claim(&self) -> Result<()> {
        if self.state.lock().term.is_some() {
            return self.check_writable();
        }
        let _order = self.order.lock();
        self.term().map(|_| ())
    }

    /// Whether the roster or the term needs a commit, even if no file has changed.
    pub fn wants_commit(&self) -> bool {
        let state = self.state.lock();
        !state.settled || !state.root.former.is_empty() || state.roster != state.root.roster
    }

    /// Whether that is only to record a scrub's progress, which was recorded a moment ago.
    pub fn commit_can_wait(&self) -> bool {
        let state = self.state.lock();
        let (mut roster, Root { roster: committed, former, time, .. }) = (state.roster.clone(), &state.root);
        roster.chores.scrub_from = roster.chores.scrub_from.and(committed.chores.scrub_from);
        state.settled && former.is_empty() && roster == *committed && unix_time() < time.saturating_add(5)
    }

    /// `change` is also told the present code.
    pub fn update_chores(&self, change: impl FnOnce(&mut Chores, crate::code::Params)) {
        let roster = &mut self.state.lock().roster;
        change(&mut roster.chores, roster.params);
    }

    pub(super) fn commit_in_order(&self, head: Option<Descriptor>) -> Result<()> {
        let term = self.term()?;
        let root = self.state.lock().next_root(term, head);
        // No reader would accept it, and the second such root would replace the last good one.
        if !root.roster.is_valid() {
            return Err(Error::ReadOnly("its list of backings does not fit its code; mount it again"));
        }
        let holders = self.spread(&root, term)?;
        let mut state = self.state.lock();
        for member in (state.roster.holders() - holders).iter() {
            state.note_miss(member);
        }
        state.voters = vec![root.roster.voters()];
        state.log = LogCursor::after_commit(holders, &state.log);
        (state.newest, state.root, state.settled) = (root.clone(), root, true);
        Ok(())
    }

    fn term(&self) -> Result<Term> {
        self.check_writable()?;
        let state = self.state.lock();
        if let Some(term) = state.term {
            return Ok(term);
        }
        let root = state.root.clone();
        let highest = state.highest_promise();
        drop(state);
        let term = Term { number: highest.number + 1, id: u64::from_le_bytes(self.entropy.array()) };
        self.state.lock().latest_term = term;
        self.spread(&root, term)?;
        // Backings that were away at opening, or another writer, may have added to the log.
        if self.log_has_grown()? {
            self.state.lock().outdated = true;
            self.check_writable()?;
        }
        self.state.lock().term = Some(term);
        Ok(term)
    }

    /// Writes `root` to every member that can take it, and returns those that did, if they are enough.
    fn spread(&self, root: &Root, promised: Term) -> Result<Members> {
        let state = self.state.lock();
        let voters = state.all_voters();
        let enough = |members: Members| voters.iter().all(|voters| voters.are_met_by(members));
        let seats = state.seats(state.targets(enough));
        let holder = |member| state.roster.members[&member].backing;
        let files: Vec<(RootFile, u64)> = seats
            .iter()
            .map(|(member, seat)| {
                (RootFile { holder: holder(*member), promised, root: root.clone() }, state.roots_stamp(seat))
            })
            .collect();
        drop(state);

        let mut batch = Batch::new();
        for ((member, seat), (file, stamp)) in seats.into_iter().zip(files) {
            let (key, sealed, drive) = (self.key.clone(), file.seal(&self.key, &self.entropy), seat.drive.clone());
            batch.submit((member, seat.site), &drive, Lane::Ordered, move |backing| {
                store(backing, &seat, &key, stamp, &file, &sealed)
            });
        }
        let results = batch.finish(|done| enough(done.iter().map(|key| key.0).collect()));

        let (mut state, mut holders, mut deposed) = (self.state.lock(), Members::EMPTY, false);
        for ((member, site), result) in results {
            match (result, &mut state.sites[site].sighting) {
                (Err(error), _) => state.note_write_error(member, &error),
                (Ok(stored), seen) => {
                    deposed |= stored.refused;
                    holders = holders | if stored.refused { Members::EMPTY } else { Members::of(member) };
                    if let Ok(seen) = seen {
                        // A root that is lost or damaged must not be passed off as seen.
                        seen.stamp.roots = if stored.roots.iter().all(Option::is_some) { stored.stamp } else { 0 };
                        seen.roots = stored.roots;
                    }
                }
            }
        }
        if deposed {
            let lost = state.term.take();
            state.lost_terms.extend(lost);
            state.settled = false;
            state.reseat(self.id, self.settings.liars);
        }
        if enough(holders) && !deposed { Ok(holders) } else { Err(Error::NotDurable) }
    }
}

impl State {
    /// Whether a backing was seen to have promised a later term than ours.
    pub(super) fn has_seen_a_rival(&self) -> bool {
        let seen = self.sites.iter().filter(|site| matches!(site.standing, Standing::Member(_)));
        let mut files =
            seen.filter_map(|site| site.sighting.as_ref().ok()).flat_map(|seen| seen.roots.iter().flatten());
        self.term.is_some_and(|term| files.any(|file| file.deposes(term)))
    }

    fn next_root(&mut self, term: Term, head: Option<Descriptor>) -> Root {
        let ours = self.newest.commit.term == term;
        self.generation += 1;
        self.settled = false;
        self.log.close();
        // If this attempt reaches only some backings, it may still be found there later.
        self.voters = self.all_voters();
        Root {
            commit: CommitId { term, generation: self.generation },
            settled: if ours { self.root.commit } else { self.root.settled },
            lineage: if ours { self.root.lineage.clone() } else { self.newest.lineage_after() },
            time: unix_time(),
            roster: self.roster.clone(),
            former: self.voters[..self.voters.len() - 1].to_vec(),
            head,
        }
    }
}
