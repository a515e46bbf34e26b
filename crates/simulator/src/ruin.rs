//! An ending with damage past the limit, for good. All that is reported whole must be right, all that is lost must be
//! reported, and after salvage the pool must heal and give its space back.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rand::RngExt;
use rand::seq::IndexedRandom;
use regenfs_engine::backing::SegmentId;
use regenfs_engine::pool::{Descriptor, Purpose};

use super::disaster::spoil_the_ledger;
use super::disk::Disk;
use super::model::{self, Model, Node};
use super::recovery::LONG_ENOUGH;
use super::rig;
use super::run::{Emergency, Outcome, Run, WHOLE_FILE, ensure};
use super::saved::{self, Saved};
use crate::scheduler;
use regenfs_engine::backing::Name;
use regenfs_engine::base::error::Error;
use regenfs_engine::base::names::JsonPath;
use regenfs_engine::fs::{self, Ino, Visit};
use regenfs_engine::pool::Settings;

impl Run {
    pub fn end_in_ruins(&mut self) -> Outcome {
        self.heal()?;
        if !self.fragile && self.impaired.is_empty() {
            self.forget_snapshots_that_no_commit_has();
        }
        match self.rng.random_range(0..5) {
            0 => self.rewind()?,
            2 => return self.lose_a_file_after_a_rewind(),
            1 | 3 if self.snapshots.are_in_use => return self.lose_the_head_after_a_rewrite(),
            _ => {}
        }
        // So that the last commits differ, and the log holds something.
        for round in 0..self.rng.random_range(0..4) {
            for _ in 0..3 {
                let op = self.model.random_op(&mut self.rng);
                self.apply(&op)?;
            }
            let store = self.service.fs().store();
            self.acknowledge("saving", if round == 2 { store.sync() } else { store.commit() })?;
        }
        if self.fragile || !self.impaired.is_empty() || !self.service.fs().store().transactions.is_durable() {
            return Ok(());
        }
        self.lay_waste()?;
        self.emergency = Some(Emergency::LostSegments);
        if self.rng.random() {
            self.check_that_losses_are_reported()?;
        }
        if !self.service.fs().store().transactions.is_durable() {
            return Ok(());
        }
        scheduler::cut_the_power();
        let has_roots = self.rng.random_bool(0.8);
        if !has_roots {
            self.note(format_args!("all roots are destroyed"));
            self.disks
                .iter()
                .for_each(|disk| disk.state.lock().image.files.retain(|name, _| !matches!(name, Name::Root(_))));
        }
        let kept = self.disks.len() - self.rng.random_range(0..=self.tolerance - self.settings.liars);
        let some: Vec<_> = self.disks.sample(&mut self.rng, kept).cloned().collect();
        self.salvage_from(&some)?;
        // Without a root, nothing tells of a member that is away.
        if has_roots {
            self.perhaps_lose_a_disk();
        }
        self.salvage_in_place()
    }

    /// One disk misses a rewrite of all data, and so keeps shards of segments that are gone. No data is harmed, so salvage has
    /// to find all that the snapshots hold.
    fn lose_the_head_after_a_rewrite(&mut self) -> Outcome {
        if self.fragile || !self.has_large_disks() || self.settings.liars > 0 || self.outdate_a_snapshot()?.is_none() {
            return Ok(());
        }
        let (service, away) = (self.service.clone(), self.rng.random_range(0..self.disks.len()));
        let store = service.fs().store();
        let rewrite = || {
            store.committer.forget_earlier_commits()?;
            let all = store.commit_view().segments(SegmentId::FIRST, None, usize::MAX)?;
            let data: Vec<SegmentId> =
                all.iter().filter(|segment| segment.purpose == Purpose::Data).map(|segment| segment.id).collect();
            self.disks[away].state.lock().absent = true;
            store.compactor.rewrite(&data).and_then(|_| service.flush())
        };
        let has_rewritten = rewrite().is_ok();
        scheduler::cut_the_power();
        self.reconnect();
        if !has_rewritten {
            return Ok(());
        }
        self.destroy_the_head();
        self.salvage_in_place()
    }

    /// A new file takes the addresses of one that a rewind has abandoned, whose segment is still there. Then it is lost, and
    /// mostly the ledger with it, so that only summaries tell of those addresses.
    fn lose_a_file_after_a_rewind(&mut self) -> Outcome {
        const PATH: &str = "/later";
        self.rewind()?;
        if !self.has_applied(&model::Op::Create(PATH.into(), libc::S_IFREG))? {
            return Ok(());
        }
        let write = model::Op::Write(PATH.into(), 0, 60_000, self.rng.random());
        self.apply(&write)?;
        // Each hole adds to the ledger, so that its pages begin in another block than the checkpoint.
        (0..400).try_for_each(|hole| self.apply(&model::Op::Punch(PATH.into(), 100 * hole, 1)))?;
        let is_sound = self.commit()? && !self.fragile && self.impaired.is_empty();
        let Some(id) = self.first_segment_of(PATH).filter(|_| is_sound) else { return Ok(()) };
        self.take_shards_away(|segment| segment.id == id)?;
        if self.rng.random_bool(0.8) {
            spoil_the_ledger(&self.disks, &self.service.fs().store().commit_view())?;
        }
        scheduler::cut_the_power();
        self.salvage_from(&self.disks)?;
        self.salvage_in_place()
    }

    /// As `export --salvage` does.
    fn salvage_from(&self, disks: &[Arc<Disk>]) -> Outcome {
        let saved =
            Saved::of(disks, self.settings, &self.entropy).map_err(|error| format!("salvage failed: {error}"))?;
        saved::check(&saved.report, &saved.nodes, &self.model.listing(), false)
    }

    fn lay_waste(&mut self) -> Outcome {
        let may_suffer: fn(&Descriptor) -> bool = if self.rng.random_bool(0.3) {
            |segment| matches!(segment.purpose, Purpose::Ledger | Purpose::Head)
        } else {
            |_| true
        };
        for (disk, name) in self.too_many_shards(may_suffer)? {
            self.note(format_args!("{name:?} is ruined on disk {}", disk.number));
            let files = &mut disk.state.lock().image.files;
            let Some(shard) = files.get_mut(&name).map(Arc::make_mut) else { continue };
            let from = self.rng.random_range(0..shard.len());
            match self.rng.random_range(0..4) {
                0 => _ = files.remove(&name),
                1 => self.entropy.fill(shard),
                2 => shard.truncate(from),
                _ => self.entropy.fill(&mut shard[from..]),
            }
        }
        Ok(())
    }

    /// Every file that cannot be read, or a directory above it.
    fn check_lost_files(&mut self) -> Outcome {
        let is_whole = self.verify()?;
        rig::run_until(&self.service, LONG_ENOUGH / 10, || self.pool().members.roster().chores.scrub_from.is_none());
        self.service.name_lost_files();
        let (status, found) = (self.service.status(), model::readable(self.service.fs(), WHOLE_FILE));
        ensure(is_whole || found.errors.is_empty() || status.data_lost, || {
            "files cannot be read, and status reports no loss".into()
        })?;
        let is_named = |name: &str| {
            let path = model::path_of(name);
            path.ancestors().any(|above| status.lost_files.contains(&JsonPath::in_the_pool(above)))
        };
        // A page of attributes that is lost shows only as a loss of the pool's own records.
        let is_told = |name: &&String| {
            found.listing.contains_key(*name) || is_named(name) || status.summary.contains("own records")
        };
        let expected = self.model.listing();
        let untold = expected.keys().find(|name| !is_told(name));
        ensure(untold.is_none(), || format!("{untold:?} cannot be read, and is not named: {status:#?}"))
    }

    fn check_that_losses_are_reported(&mut self) -> Outcome {
        self.verify()?;
        self.start_a_scrub();
        self.check_lost_files()?;
        let (store, has_loss) = (self.service.fs().store(), self.service.status().data_lost);
        let is_recorded = store.commit().is_ok()
            && !self.service.status().summary.contains("own records")
            && !self.do_files_fill_the_disks(0);
        match rig::open(&self.disks, self.settings, &self.entropy) {
            Ok(service) => {
                self.service = service;
                ensure(self.service.status().data_lost || !(has_loss && is_recorded), || {
                    "a remount has forgotten a loss".into()
                })?;
                self.check_lost_files()
            }
            Err(error) => {
                ensure(error.exit_code() == 4, || format!("the pool is refused as if for another reason: {error}"))
            }
        }
    }

    /// Each with its disk's number.
    fn shards_on_the_disks(&self) -> BTreeSet<(usize, Name)> {
        let of = |disk: &Arc<Disk>| {
            disk.state.lock().image.files.keys().map(|&name| (disk.number, name)).collect::<Vec<_>>()
        };
        self.disks.iter().flat_map(of).filter(|(_, name)| matches!(name, Name::Shard(_))).collect()
    }

    /// What a new read-only mount can read in each snapshot, by the names of both.
    fn readable_in_snapshots(&self) -> BTreeMap<(String, String), Node> {
        let settings = Settings { read_only: true, ..self.settings };
        let Ok(service) = rig::open(&self.disks, settings, &self.entropy) else { return BTreeMap::new() };
        let mut found = BTreeMap::new();
        for snapshot in service.fs().store().snapshots.list().unwrap_or_default().iter() {
            let listing = model::readable_below(service.fs(), fs::top_of(snapshot), WHOLE_FILE).listing;
            found.extend(listing.into_iter().map(|(name, (node, _))| ((snapshot.name.clone(), name), node)));
        }
        found
    }

    fn salvage_in_place(&mut self) -> Outcome {
        let failed = |error: Error| format!("salvage in place failed: {error}");
        self.expect_an_earlier_ledger();
        let ruins = saved::ruins_of(&self.disks, self.settings, &self.entropy).map_err(failed)?;
        ruins.pool().watch();
        let (before, readable_before) = (self.shards_on_the_disks(), self.readable_in_snapshots());
        let outcome = match fs::salvage_in_place(&ruins, || Ok(())) {
            Err(Error::Full) if !self.has_large_disks() => return Ok(()),
            outcome => outcome.map_err(failed)?,
        };
        let lacked_a_disk = self.disks.iter().any(|disk| disk.state.lock().absent);
        self.reconnect();
        // Past the limit, which shards are read decides what can be. With that disk, there may be something to salvage.
        if outcome.is_none() && lacked_a_disk {
            return self.salvage_in_place();
        }
        self.service = rig::open(&self.disks, self.settings, &self.entropy).map_err(failed)?;
        let service = self.service.clone();
        let (fs, expected) = (service.fs(), self.model.listing());
        if outcome.is_some() {
            let found =
                model::readable(fs, WHOLE_FILE).listing.into_iter().map(|(name, (node, _))| (name, node)).collect();
            let report =
                model::readable(fs, WHOLE_FILE).listing.remove("/lost+found/report.txt").ok_or("there is no report")?;
            saved::check(&String::from_utf8_lossy(&report.0.data), &found, &expected, true)?;
        } else {
            self.verify()?;
        }
        // What salvage could not find of them has to be in the report.
        let is_told = outcome.as_ref().is_some_and(|(counts, _)| !counts.is_all_whole());
        self.snapshots.expected.values_mut().for_each(|expected| expected.is_sure &= !is_told);
        if outcome.is_some() {
            self.allow_former_snapshots()?;
        }
        self.verify_snapshots()?;
        self.audit()?;
        if outcome.is_some() {
            rig::settle(&service);
            let left = self.shards_on_the_disks();
            let gone = before.difference(&left).next();
            ensure(gone.is_none(), || format!("{gone:?} was deleted before the salvage was accepted"))?;
            self.acknowledge("accepting the salvage", service.accept_salvage())?;
            rig::settle(&service);
        }
        let readable = self.readable_in_snapshots();
        let harmed = readable_before.iter().find(|(file, node)| readable.get(file) != Some(node)).map(|(file, _)| file);
        ensure(harmed.is_none(), || format!("{harmed:?} could be read before the salvage, and not after it"))?;
        // An earlier ledger brings its schedule back too.
        self.end_the_schedule()?;
        self.delete_all_snapshots()?;
        let mut names = Vec::new();
        let walked = fs.walk(Ino::ROOT, |path, visit| match visit {
            Visit::Node(ino, inode) => Ok(ino == Ino::ROOT || {
                names.push(model::Op::Remove(model::name_of(path), inode.is_directory()));
                true
            }),
            Visit::Leave(..) => Ok(true),
            Visit::Unreadable => Err(Error::Unreadable("a directory")),
        });
        walked.and_then(|()| names.iter().rev().try_for_each(|op| model::apply(fs, op))).map_err(failed)?;
        (self.model, self.emergency, self.fragile) = (Model::default(), None, true);
        self.commit()?;
        self.end_whole()
    }
}
