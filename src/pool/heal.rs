//! Brings a backing's labels, roots and directories to what they should be. Shards are the
//! business of `repair`.

use std::io;

use super::label::{Body, Label};
use super::root::RootFile;
use super::roster::{MemberId, Roster};
use super::sighting::{Sighting, Site, Standing};
use super::state::State;
use super::{Pool, shard_dir_of};
use crate::backing::{self, Backing, Batch, Lane, Name, PATIENCE, SegmentId, ShardDir, Stamp};

/// What one backing needs.
pub struct Cure {
    pub shard_dir: ShardDir,
    /// What was seen when this was decided.
    pub stamp: Stamp,
    pub files: Vec<(Name, Vec<u8>)>,
    /// Writes have failed, so see whether a shard can be stored again.
    pub try_a_shard: bool,
}

impl Cure {
    pub fn apply(&self, backing: &dyn Backing) -> io::Result<()> {
        let mut expected = self.stamp.as_expected(self.shard_dir);
        // Our own steps change the layout, but never the directory.
        let refresh = |expected: &mut backing::Expected| {
            backing.probe(self.shard_dir).map(|probe| expected.layout = probe.stamp.layout)
        };
        if !self.stamp.has_subdirs {
            backing.make_subdirs(expected)?;
            refresh(&mut expected)?;
        }
        // Another writer's promise or commit may have come since.
        expected = expected.fenced(self.stamp.roots);
        for (name, bytes) in &self.files {
            if let Name::Root(_) = name {
                expected = expected.fenced(backing.overwrite(expected, *name, 0, bytes)?);
            } else {
                backing.put(expected, *name, bytes)?;
                refresh(&mut expected)?;
            }
        }
        if self.try_a_shard {
            let name = Name::Shard(SegmentId::default());
            backing.put(expected, name, &[0; 512]).and_then(|()| backing.delete(expected, name))?;
        }
        Ok(())
    }
}

impl Pool {
    /// The caller holds `order`.
    pub(super) fn heal(&self) {
        let state = self.state.lock();
        // Below k nothing can be rebuilt, and fresh labels would only hide what is missing.
        let can_rebuild =
            (state.readable(PATIENCE) & state.roster.holders()).len() >= state.roster.sharing.threshold.into();
        if self.settings.read_only || state.outdated || !can_rebuild {
            return;
        }
        let cure = |(i, site): (usize, &Site)| match (site.standing, &site.sighting) {
            (Standing::Member(member) | Standing::Vacant(member), Ok(seen)) if !site.given.drive.is_stalled() => {
                Some(((i, member), site.given.drive.clone(), self.cure_for(&state, member, seen)?))
            }
            _ => None,
        };
        let cures: Vec<_> = state.sites.iter().enumerate().filter_map(cure).collect();
        drop(state);
        if cures.is_empty() {
            return;
        }
        let mut batch = Batch::new();
        for (key, drive, cure) in cures {
            batch.submit(key, &drive, Lane::Ordered, move |backing| cure.apply(backing));
        }
        let results = batch.finish(|_| true);
        let mut state = self.state.lock();
        for ((_, member), result) in &results {
            match result {
                Ok(()) => {
                    state.changes += u64::from(state.presence.entry(*member).or_default().broken.take().is_some())
                }
                Err(error) => state.note_write_error(*member, error),
            }
        }
        drop(state);
        self.reinspect(results.iter().filter(|(_, result)| result.is_ok()).map(|((site, _), _)| *site).collect());
    }

    #[cfg(test)]
    pub fn cure_at(&self, site: usize) -> Option<Cure> {
        let state = self.state.lock();
        let Site { standing: Standing::Member(member), sighting: Ok(seen), .. } = &state.sites[site] else {
            return None;
        };
        self.cure_for(&state, *member, seen)
    }

    fn cure_for(&self, state: &State, member: MemberId, seen: &Sighting) -> Option<Cure> {
        let entry = state.roster.members.get(&member)?;
        if seen.roots.iter().flatten().any(|file| state.term.is_some_and(|term| file.deposes(term))) {
            return None;
        }
        let mut files = Vec::new();
        // A key shared anew must be on the other slot of every backing before this slot gives up the old.
        let roster = &Roster { sharing: state.newest.roster.sharing.clone(), ..state.roster.clone() };
        let body = Body::of(&self.key, roster, member);
        for (name, label) in Name::LABELS.into_iter().zip(&seen.labels) {
            let found = label.as_ref().filter(|label| label.pool == self.id).and_then(|label| label.body.as_ref().ok());
            // Until a commit of ours has settled, a sound label may be newer than our roster.
            if found.is_none_or(|found| found.backing != entry.backing || (state.settled && *found != body)) {
                files.push((name, Label::write(&self.key, &body)));
            }
        }
        let is_sound = |slot: &Option<RootFile>| slot.as_ref().is_some_and(|file| file.holder == entry.backing);
        let mut slots: Vec<usize> = (0..2).filter(|&slot| !is_sound(&seen.roots[slot])).collect();
        if slots.is_empty() && state.settled && seen.best_commit() != state.root.commit {
            slots.push(super::commit::slot_for(&seen.roots, state.root.commit));
        }
        let promised = seen
            .roots
            .iter()
            .flatten()
            .map(|file| file.promised)
            .chain(state.term)
            .max()
            .unwrap_or(state.root.commit.term);
        for slot in slots {
            let file = RootFile { holder: entry.backing, promised, root: state.root.clone() };
            files.push((Name::ROOTS[slot], file.seal(&self.key, &self.entropy)));
        }
        let try_a_shard = state.presence.get(&member).is_some_and(|presence| presence.broken.is_some());
        (try_a_shard || !files.is_empty() || !seen.stamp.has_subdirs).then_some(Cure {
            shard_dir: shard_dir_of(self.id),
            stamp: seen.stamp,
            files,
            try_a_shard,
        })
    }
}
