//! Brings a backing's labels, roots and directories to what they should be. Shards are the
//! business of `repair`.

use std::io;

use super::roots::slot_for;
use crate::backing::{self, Backing, Batch, Lane, Name, PATIENCE, SegmentId, ShardDir, Stamp};
use crate::base::sabotage::{self, Bug};
use crate::pool::context::{PoolContext, shard_dir_of};
use crate::pool::members::{Location, Membership, Order, Scan, Table};
use crate::pool::records::{Body, Label, MemberId, Root, RootFile, Roster, Term};

/// What one backing needs.
pub struct Fix {
    pub shard_dir: ShardDir,
    /// What was seen when this was decided.
    pub stamp: Stamp,
    pub files: Vec<(Name, Vec<u8>)>,
    /// Writes have failed, so see whether a shard can be stored again.
    pub try_a_shard: bool,
}

impl Fix {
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
            let name = Name::Shard(SegmentId::FIRST);
            backing.put(expected, name, &[0; 512]).and_then(|()| backing.delete(expected, name))?;
        }
        Ok(())
    }
}

/// What the backings should hold.
pub struct Standard<'a> {
    pub context: &'a PoolContext,
    pub root: Root,
    pub term: Option<Term>,
    /// `root` is ours, and a quorum holds it.
    pub is_settled: bool,
    /// Each backing's roots are to say that there are unchecked shards.
    pub has_unchecked_shards: bool,
}

impl Standard<'_> {
    pub fn heal(&self, members: &Membership, order: &Order) {
        let table = members.table();
        // Below k nothing can be rebuilt, and fresh labels would only hide what is missing.
        let present = (table.readable(PATIENCE) & table.roster().holders()).len();
        if self.context.settings.read_only || table.is_outdated() || present < table.roster().sharing.threshold.into() {
            return;
        }
        let (mut batch, left_behind) = (Batch::default(), table.left_behind());
        for (i, location) in table.locations().iter().enumerate().filter(|(_, location)| !location.drive().is_stalled())
        {
            if let (Some(member), Some(scan)) = (location.identity().member(), location.scan())
                && !left_behind.contains(member)
                && let Some(fix) = self.fix_for(&table, member, scan)
            {
                batch.submit((i, member), location.drive(), Lane::Ordered, move |backing| fix.apply(backing));
            }
        }
        drop(table);
        let results = batch.finish(|_| true);
        if results.is_empty() {
            return;
        }
        let mut healed = Vec::new();
        for ((location, member), result) in results {
            match result {
                Ok(()) => {
                    members.table().note_write_success(member);
                    healed.push(location);
                }
                Err(error) => {
                    let mut table = members.table();
                    log::debug!("cannot mend the labels and roots of {}: {error}", table.name_of(member));
                    // One that only lacks room has to get deletions, or it would stay full.
                    if backing::is_full(&error) {
                        table.note_write_success(member);
                    } else {
                        table.note_write_error(member, &error);
                    }
                }
            }
        }
        members.rescan(order, healed);
    }

    pub fn fix_for(&self, table: &Table, member: MemberId, scan: &Scan) -> Option<Fix> {
        let is_a_rivals = self.term.is_some_and(|term| scan.root_files().any(|file| file.deposes(term)));
        if is_a_rivals || !table.roster().members.contains_key(&member) || table.kept_copies().contains(member) {
            return None;
        }
        let files = [self.labels_for(table, member, scan), self.roots_for(table, member, scan)].concat();
        let try_a_shard = table.health(member).is_some_and(|health| health.write_error().is_some());
        if try_a_shard && sabotage::is_on(Bug::NeverForgivesAWriteError) {
            return None;
        }
        let is_needed = try_a_shard || !files.is_empty() || !scan.stamp.has_subdirs;
        is_needed.then(|| Fix { shard_dir: shard_dir_of(self.context.id), stamp: scan.stamp, files, try_a_shard })
    }

    /// `root`, as some backing holds it. The maintenance key can only copy that.
    fn found_root<'t>(&self, table: &'t Table) -> Option<&'t RootFile> {
        table
            .locations()
            .iter()
            .filter_map(Location::scan)
            .flat_map(Scan::root_files)
            .find(|file| file.root == self.root)
    }

    fn labels_for(&self, table: &Table, member: MemberId, scan: &Scan) -> Vec<(Name, Vec<u8>)> {
        let keys = &self.context.keys;
        // A key shared anew must be on the other slot of every backing before this slot gives up the old.
        let members = if keys.is_full() { table.roster() } else { &self.root.roster };
        let roster = Roster { sharing: table.newest_root().roster.sharing.clone(), ..members.clone() };
        let (body, epoch) = (Body::of(keys, &roster, member), roster.sharing.epoch());
        let signature = || match keys.is_full() {
            true => Some(Label::signature(keys, epoch, &body)),
            false => self.found_root(table)?.proved.label_signatures.get(&member).copied(),
        };
        let mut files = Vec::new();
        for (name, label) in Name::LABELS.into_iter().zip(&scan.labels) {
            let ours = label.as_ref().filter(|label| label.pool() == self.context.id);
            let is_old = ours.is_some_and(|label| !label.is_current(epoch));
            let found = ours.and_then(|label| label.body.as_ref().ok());
            // Until a commit of ours has settled, a sound label may be newer than our roster.
            if found
                .is_none_or(|found| found.backing != body.backing || (self.is_settled && (*found != body || is_old)))
            {
                files
                    .extend(signature().map(|signature| (name, Label::with_signature(keys, epoch, &body, &signature))));
            }
        }
        files
    }

    fn roots_for(&self, table: &Table, member: MemberId, scan: &Scan) -> Vec<(Name, Vec<u8>)> {
        if self.root.is_made_up() {
            return Vec::new();
        }
        let holder = table.roster().members[&member].backing;
        let is_sound = |slot: usize| scan.roots[slot].as_ref().is_some_and(|file| file.holder == holder);
        let mut slots: Vec<usize> = (0..2).filter(|&slot| !is_sound(slot)).collect();
        if slots.is_empty() && self.is_settled && scan.best_commit() != self.root.commit {
            slots.push(slot_for(&scan.roots, self.root.commit));
        }
        let lacks_the_mark = self.has_unchecked_shards && !scan.has_unchecked_shards();
        let promises = scan.root_files().map(|file| file.promised).chain(self.term);
        let (keys, promised) = (&self.context.keys, promises.max().unwrap_or(self.root.commit.term));
        let file = if slots.is_empty() && lacks_the_mark {
            // Its own root, since only a term's winner may give it another.
            slots.push(slot_for(&scan.roots, scan.best_commit()));
            scan.best_root().cloned()
        } else if keys.is_full() {
            (!slots.is_empty()).then(|| RootFile::new(keys, &self.root, promised))
        } else {
            self.found_root(table).cloned()
        };
        let Some(file) = file else { return Vec::new() };
        let file = RootFile { holder, promised, has_unchecked_shards: self.has_unchecked_shards, ..file };
        let sealed = || file.seal(keys, &self.context.entropy);
        slots.into_iter().map(|slot| (Name::ROOTS[slot], sealed())).collect()
    }
}
