//! Snapshots among the ordinary work: each has to read back as the model had it, for as long as it exists.

use rand::RngExt;
use rand::seq::IteratorRandom;

use super::expected::{Expected, Former};
use super::model::{self, Listing, Model, Op, is_within};
use super::rig;
use super::run::{Outcome, Run, WHOLE_FILE, ensure};
use regenfs_engine::fs::{self, Change, Difference, Kind};
use regenfs_engine::store::{NAMELESS_SNAPSHOT, Naming, Snapshot};

const MOST: usize = 4;
/// Among the former snapshots, it stands for those that a schedule has taken and let expire unseen.
const ANY_SCHEDULED: &str = "/scheduled";
/// The pages that one snapshot may hold, with their twins.
pub const PAGES: u64 = 150 << 10;

/// Whether `differences` tell of each path that differs, and of none that does not.
fn check_diff(old: &Listing, new: &Listing, differences: &[Difference]) -> Outcome {
    let name = |path: &std::ffi::OsString| model::name_of(path.as_ref());
    let is_told = |path: &str| {
        differences.iter().any(|told| match &told.change {
            Change::Renamed(from) => is_within(path, &name(from)) || is_within(path, &name(&told.path)),
            _ => name(&told.path) == path,
        })
    };
    let node = |listing: &Listing, path: &str| listing.get(path).map(|(node, _)| node.clone());
    let untold = old.keys().chain(new.keys()).find(|path| node(old, path) != node(new, path) && !is_told(path));
    let false_one = differences.iter().find(|told| match &told.change {
        Change::Removed => !old.contains_key(&name(&told.path)),
        Change::Renamed(from) => !old.contains_key(&name(from)) || !new.contains_key(&name(&told.path)),
        Change::Added | Change::Modified => !told.path.is_empty() && !new.contains_key(&name(&told.path)),
    });
    ensure(untold.is_none() && false_one.is_none(), || {
        format!("the diff lacks {untold:?} or invents {false_one:?}: {differences:?}")
    })
}

impl Run {
    /// The snapshots that the pool has now. `None` if there is a cause for which they cannot be listed.
    pub fn list_snapshots(&self) -> Outcome<Option<Vec<Snapshot>>> {
        let listed = self.service.fs().store().snapshots.list();
        self.explain("listing snapshots", None, listed.as_ref().err().cloned())?;
        Ok(listed.ok().map(|all| all.to_vec()))
    }

    pub fn pick_a_snapshot(&mut self) -> Outcome<Option<(Snapshot, Model)>> {
        let picked = self.list_snapshots()?.into_iter().flatten().choose(&mut self.rng);
        Ok(picked
            .and_then(|snapshot| Some((self.snapshots.expected.get(&snapshot.name)?.model.clone(), snapshot)))
            .map(|(model, snapshot)| (snapshot, model)))
    }

    /// A snapshot of the present is about to be taken.
    pub fn expect_a_snapshot(&mut self, name: String) {
        let store = self.service.fs().store();
        self.snapshots.most_kept +=
            store.transactions.used_bytes().saturating_sub(store.commit_view().snapshot_totals().held) + PAGES;
        self.snapshots.expected.insert(name, Expected { model: self.model.clone(), is_sure: false });
    }

    pub fn take_a_snapshot(&mut self) -> Outcome {
        self.snapshots.taken += 1;
        let name = format!("s{}", self.snapshots.taken);
        self.expect_a_snapshot(name.clone());
        let taken = self.service.fs().take_snapshot(Naming::As(&name));
        self.explain("a snapshot", Some(0), taken.as_ref().err().cloned())?;
        if taken.is_ok() {
            self.snapshots.expected.entry(name).and_modify(|expected| expected.is_sure = true);
            self.acknowledge("a snapshot", Ok(()))?;
        }
        Ok(())
    }

    /// Also deletes the snapshots that it has taken.
    pub fn end_the_schedule(&mut self) -> Outcome {
        let service = self.service.clone();
        if service.fs().store().commit_view().snapshot_totals().schedule().is_none() {
            return Ok(());
        }
        self.snapshots.former.insert(ANY_SCHEDULED.into(), Former { model: None, gone_by: None });
        self.pool().watch();
        service.fs().store().snapshots.set_schedule(None).map_err(|error| format!("the schedule stays: {error}"))?;
        let mut scheduled = self.list_snapshots()?.unwrap_or_default();
        scheduled.retain(|snapshot| snapshot.is_scheduled && !snapshot.is_held);
        scheduled.iter().for_each(|snapshot| _ = self.snapshots.expected.remove(&snapshot.name));
        let deleted = service.fs().delete_snapshots(scheduled.iter().map(|snapshot| snapshot.id).collect());
        deleted.map_err(|error| format!("scheduled snapshots stay: {error}"))
    }

    pub fn work_on_snapshots(&mut self) -> Outcome {
        let (service, choice) = (self.service.clone(), self.rng.random_range(0..12));
        let (fs, file) = (service.fs(), self.model.pick(Some(Kind::RegularFile), &mut self.rng));
        self.note(format_args!("  snapshots {choice}"));
        match (choice, self.pick_a_snapshot()?, file) {
            (0..4, ..) if self.snapshots.expected.len() < MOST => self.take_a_snapshot(),
            (0..5, Some((snapshot, _)), _) => self.delete_snapshot(&snapshot),
            (5..7, Some((snapshot, old)), Some(target)) => {
                let Some(source) = old.pick(Some(Kind::RegularFile), &mut self.rng) else { return Ok(()) };
                let (path, to) =
                    (format!("/{}/{}{source}", fs::SNAPSHOTS, snapshot.name), self.rng.random_range(0..3000));
                self.apply(&Op::CopyOut(path, old.data(&source), target, to))
            }
            (7, Some((snapshot, old)), _) => match rig::changes_since(fs, &snapshot) {
                Ok(found) => check_diff(&old.listing(), &self.model.listing(), &found),
                Err(error) => self.explain("a diff", None, Some(error)),
            },
            (10.., Some((snapshot, _)), _) => self.set_held(&snapshot, !snapshot.is_held).map(|_| ()),
            (8, _, Some(file)) => {
                let Ok(ino) = model::find(fs, &file) else { return Ok(()) };
                fs.remember(ino);
                self.snapshots.open.push(ino);
                self.snapshots.most_kept += u64::from(WHOLE_FILE);
                self.apply(&Op::Remove(file, false))
            }
            _ => {
                self.close_files();
                Ok(())
            }
        }
    }

    pub fn close_files(&mut self) {
        self.snapshots.open.drain(..).for_each(|ino| self.service.fs().forget(ino, 1));
    }

    /// Says whether it has worked.
    fn set_held(&mut self, snapshot: &Snapshot, is_held: bool) -> Outcome<bool> {
        self.snapshots.held.remove(&snapshot.name);
        let changed = self.service.fs().store().snapshots.set_held(vec![snapshot.id], is_held);
        let has_worked = changed.is_ok();
        self.snapshots.held.extend((has_worked && is_held).then(|| snapshot.name.clone()));
        self.acknowledge("a hold or a release", changed).map(|()| has_worked)
    }

    /// One that is held has to be released first.
    pub fn delete_snapshot(&mut self, snapshot: &Snapshot) -> Outcome {
        if snapshot.is_held {
            let deleted = self.service.fs().delete_snapshots(vec![snapshot.id]);
            ensure(deleted.is_err(), || format!("{} was deleted though it is held", snapshot.name))?;
            if !self.set_held(snapshot, false)? {
                return Ok(());
            }
        }
        self.snapshots.expected.entry(snapshot.name.clone()).and_modify(|expected| expected.is_sure = false);
        let deleted = self.service.fs().delete_snapshots(vec![snapshot.id]);
        self.snapshots.expected.retain(|name, _| deleted.is_err() || *name != snapshot.name);
        self.acknowledge("deleting a snapshot", deleted)
    }

    pub fn delete_all_snapshots(&mut self) -> Outcome {
        self.list_snapshots()?.iter().flatten().try_for_each(|snapshot| self.delete_snapshot(snapshot))?;
        let left = self.service.fs().store().commit_view().snapshot_totals().count;
        ensure(left == 0, || format!("{left} snapshots cannot be deleted"))
    }

    /// A commit has settled, so what is there now stays.
    pub fn settle_snapshots(&mut self) {
        if self.snapshots.are_in_use
            && let Ok(all) = self.service.fs().store().snapshots.list()
        {
            for (name, expected) in &self.snapshots.expected {
                self.snapshots
                    .former
                    .entry(name.clone())
                    .or_insert_with(|| Former { model: Some(expected.model.clone()), gone_by: None });
            }
            let is_there = |name: &String| all.iter().any(|snapshot| snapshot.name == *name);
            let commit = self.pool().commits.as_earlier().map(|latest| latest.commit);
            for (name, former) in &mut self.snapshots.former {
                former.gone_by = former.gone_by.or(commit).filter(|_| !is_there(name));
            }
            self.snapshots.expected.retain(|name, expected| expected.is_sure || is_there(name));
            self.snapshots.expected.values_mut().for_each(|expected| expected.is_sure = true);
        }
    }

    /// For a pool that has healed, and so holds no commits but those that it keeps. No others can bring a snapshot back.
    pub fn forget_snapshots_that_no_commit_has(&mut self) {
        let commits = &self.pool().commits;
        let oldest = commits.earlier().into_iter().next().or(commits.as_earlier()).map(|oldest| oldest.commit);
        self.snapshots.former.retain(|_, former| former.gone_by.is_none() || former.gone_by > oldest);
    }

    /// After a salvage, which may have gone by an earlier ledger.
    pub fn allow_former_snapshots(&mut self) -> Outcome {
        for snapshot in self.list_snapshots()?.unwrap_or_default() {
            let any_scheduled = self.snapshots.former.get(ANY_SCHEDULED).filter(|_| snapshot.is_scheduled);
            match self.snapshots.former.get(&snapshot.name).or(any_scheduled).map(|former| former.model.clone()) {
                _ if self.snapshots.expected.contains_key(&snapshot.name) => {}
                Some(Some(model)) => {
                    _ = self.snapshots.expected.insert(snapshot.name, Expected { model, is_sure: false })
                }
                Some(None) => self.snapshots.unread.push(snapshot.name),
                None if snapshot.name.starts_with(NAMELESS_SNAPSHOT) => self.recognize_a_nameless_snapshot(snapshot)?,
                None => {}
            }
        }
        Ok(())
    }

    /// It has to read as one of the snapshots that the pool no longer names.
    fn recognize_a_nameless_snapshot(&mut self, snapshot: Snapshot) -> Outcome {
        let all = self.list_snapshots()?.unwrap_or_default();
        let expected = self.snapshots.expected.iter().map(|(name, expected)| (name, Some(&expected.model)));
        let former = self.snapshots.former.iter().map(|(name, former)| (name, former.model.as_ref()));
        let is_missing = |(name, _): &(&String, _)| all.iter().all(|listed| listed.name != **name);
        let candidates: Vec<Option<&Model>> =
            expected.chain(former).filter(is_missing).map(|(_, model)| model).collect();
        let read = || model::readable_below(self.service.fs(), fs::top_of(&snapshot), WHOLE_FILE);
        match candidates.iter().flatten().find(|model| self.compare(&snapshot.name, read(), model).is_ok()) {
            Some(&model) => {
                let expected = Expected { model: model.clone(), is_sure: false };
                self.snapshots.expected.insert(snapshot.name, expected);
            }
            None if candidates.iter().any(Option::is_none) => self.snapshots.unread.push(snapshot.name),
            None => {}
        }
        Ok(())
    }

    pub fn verify_snapshots(&self) -> Outcome {
        let Some(all) = self.list_snapshots()? else { return Ok(()) };
        let is_gone = |(name, expected): &(&String, &Expected)| {
            expected.is_sure && all.iter().all(|snapshot| snapshot.name != **name)
        };
        let gone = self.snapshots.expected.iter().find(is_gone).map(|(name, _)| name);
        ensure(gone.is_none(), || format!("the snapshot {gone:?} is gone"))?;
        let is_held = |name: &&String| all.iter().any(|snapshot| snapshot.name == **name && snapshot.is_held);
        let released = self.snapshots.held.iter().find(|name| !is_held(name));
        ensure(released.is_none(), || format!("the hold on {released:?} is gone"))?;
        ensure(self.snapshots.held.is_empty() || self.pool().members.keeps_more_snapshots(), || {
            "a snapshot is held, and an earlier release is not shut out".into()
        })?;
        for snapshot in all.iter().filter(|snapshot| !self.snapshots.unread.contains(&snapshot.name)) {
            let expected =
                self.snapshots.expected.get(&snapshot.name).ok_or(format!("{} has come back", snapshot.name))?;
            let found = model::readable_below(self.service.fs(), fs::top_of(snapshot), WHOLE_FILE);
            self.compare(&snapshot.name, found, &expected.model)?;
        }
        Ok(())
    }
}
