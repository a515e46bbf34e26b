//! A restore, perhaps with a power cut in the middle. The same restore then has to finish it.

use rand::RngExt;
use regenfs_engine::pool::Purpose;
use regenfs_engine::service::{Request, SnapshotRequest};

use super::model::{self, Listing, Model, Op, is_within};
use super::rig;
use super::run::{Outcome, Run, WHOLE_FILE, ensure};
use crate::recovery::LONG_ENOUGH;
use crate::rig::ask;
use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::fs::{self, Fs};
use regenfs_engine::store::Snapshot;

const MOST_SNAPSHOTS: usize = 6;
/// No history cuts more restores of one path short.
const MOST_SET_ASIDE: usize = 16;

/// `top` has to be as in `wanted`. The rest stays as it was `before`, but for the directories above, and for what an
/// earlier try has set aside in its place.
fn check(fs: &Fs, before: &Listing, wanted: &Listing, found: &Listing, top: &str) -> Outcome {
    let node = |listing: &Listing, path: &str| {
        listing.get(path).map(|(node, links)| (node.clone(), top.is_empty().then_some(*links)))
    };
    let (above, name) = top.rsplit_once('/').unwrap_or_default();
    let name = model::path_of(name);
    let asides = fs::names_to_set_aside_under(fs, name.as_os_str().as_encoded_bytes()).take(MOST_SET_ASIDE);
    let asides: Vec<String> = asides.map(|aside| format!("{above}/{aside}")).collect();
    let is_right = |path: &&String| match before.get(*path) {
        _ if is_within(path, top) => node(found, path) == node(wanted, path),
        None if is_within(top, path) => node(found, path) == node(wanted, path),
        Some(_) if asides.iter().any(|aside| is_within(path, aside)) && !found.contains_key(*path) => true,
        _ => node(found, path) == node(before, path),
    };
    let wrong = before.keys().chain(wanted.keys()).chain(found.keys()).find(|path| !is_right(path));
    ensure(wrong.is_none(), || format!("after restoring {top:?}, {wrong:?} is wrong"))
}

impl Run {
    /// The outer error is one that has changed no file.
    fn try_to_restore(&mut self, snapshot: &Snapshot, top: &str) -> Result<Result<()>> {
        let fs = self.service.fs().clone();
        self.expect_a_snapshot(String::new());
        let (outcome, undo) = (fs.restore(snapshot, &[model::path_of(top)], None), self.snapshots.expected.remove(""));
        self.note(format_args!(
            "restoring {top:?} from {}: {:?}",
            snapshot.name,
            outcome.as_ref().map(|done| (&done.stopped, &done.failures))
        ));
        self.snapshots.undo = undo;
        outcome.map(|done| {
            done.failures.into_iter().map(|(_, error)| error).chain(done.stopped).next().map_or(Ok(()), Err)
        })
    }

    /// Takes the files as they are for the model, and the snapshot that a restore has taken for one of the model before.
    fn adopt(&mut self) -> Outcome {
        let (fs, undo) = (self.service.fs().clone(), self.snapshots.undo.take());
        self.model = Model::of(&fs, WHOLE_FILE).map_err(|error| format!("reading after a restore failed: {error}"))?;
        // The states that a restore passes through are not known, so no later power cut may end in one.
        if !self.commit()? {
            self.possible = vec![self.model.clone()];
            self.reconnect();
            rig::run_until(&self.service, LONG_ENOUGH, || fs.store().commit().is_ok());
        }
        let newest =
            fs.store().snapshots.list().map_err(|error| error.to_string())?.last().map(|newest| newest.name.clone());
        self.snapshots.expected.extend(newest.filter(|name| !self.snapshots.expected.contains_key(name)).zip(undo));
        self.settle_snapshots();
        self.verify().map(|_| ())
    }

    /// Takes a snapshot of a new file, and then writes all of that anew. Returns its path, if that is committed.
    pub fn outdate_a_snapshot(&mut self) -> Outcome<Option<String>> {
        let path = format!("/outdated{}", self.rng.random::<u32>());
        let [old, new] = [(); 2].map(|()| Op::Write(path.clone(), 0, 60_000, self.rng.random()));
        self.apply(&Op::Create(path.clone(), libc::S_IFREG))?;
        self.apply(&old)?;
        self.take_a_snapshot()?;
        self.apply(&new)?;
        Ok(self.commit()?.then_some(path))
    }

    /// Some data is lost, and the pool knows it. No file that can be read may give way to one that cannot.
    pub fn restore_among_losses(&mut self) -> Outcome {
        if !self.impaired.is_empty() {
            return Ok(());
        }
        self.heal()?;
        let outdated = if self.has_large_disks() && self.rng.random() { self.outdate_a_snapshot()? } else { None };
        let Some((snapshot, old)) = self.pick_a_snapshot()?.filter(|_| !self.fragile) else { return Ok(()) };
        // So that no file is read from the cache.
        self.reopen()?;
        let old_version =
            outdated.and_then(|path| self.first_segment_of(&format!("/.snapshots/{}{path}", snapshot.name)));
        let taken = self
            .take_shards_away(|segment| old_version.map_or(segment.purpose == Purpose::Data, |id| segment.id == id))?;
        self.start_a_scrub();
        rig::run_until(&self.service, LONG_ENOUGH, || self.pool().members.roster().chores.scrub_from.is_none());
        let before = model::readable(self.service.fs(), WHOLE_FILE).listing;
        self.expect_a_snapshot(String::new());
        self.snapshots.undo = self.snapshots.expected.remove("");
        let restore = SnapshotRequest::Restore { name: snapshot.name, paths: vec!["".into()] };
        let outcome = ask(&self.service, Request::Snapshot(restore));
        self.note(format_args!("restoring among losses: {:?}", outcome.err()));
        let after = model::readable(self.service.fs(), WHOLE_FILE).listing;
        let is_harmed =
            |path: &&String| self.model.is_a_file(path) && old.is_a_file(path) && !after.contains_key(*path);
        let harmed = before.keys().find(is_harmed).filter(|_| self.has_large_disks());
        ensure(harmed.is_none(), || format!("{harmed:?} could be read before a restore, and not after it"))?;
        self.give_shards_back(taken);
        self.adopt()?;
        self.service.request_comparison();
        self.heal()
    }

    pub fn restore(&mut self) -> Outcome {
        if self.fragile || self.snapshots.expected.values().any(|expected| !expected.is_sure) {
            return Ok(());
        }
        let Some((snapshot, old)) = self.pick_a_snapshot()? else { return Ok(()) };
        // Each restore leaves a snapshot, and all of them are read after each restart.
        if self.snapshots.expected.len() >= MOST_SNAPSHOTS {
            return self.delete_snapshot(&snapshot);
        }
        // One that is open, but deleted, comes back as another file.
        let has_open_files = !self.snapshots.open.is_empty();
        let top = old.pick(None, &mut self.rng).filter(|_| self.rng.random()).unwrap_or_default();
        if self.rng.random_bool(0.4) {
            self.light_the_fuses(60);
            let _ = self.try_to_restore(&snapshot, &top);
            self.cut_the_power()?;
            self.reopen()?;
            self.adopt()?;
        }
        let (before, outcome) = (self.model.listing(), self.try_to_restore(&snapshot, &top));
        self.adopt()?;
        match outcome {
            Ok(Ok(())) => check(self.service.fs(), &before, &old.listing(), &self.model.listing(), &top)?,
            // A file lies where a directory above it should be.
            Err(Error::Failed(_))
                if before.iter().any(|(path, (node, _))| {
                    *path != top && is_within(&top, path) && node.mode & libc::S_IFMT != libc::S_IFDIR
                }) =>
            {
                return Ok(());
            }
            Err(error) | Ok(Err(error)) => return self.explain("a restore", Some(0), Some(error)),
        }

        let left = rig::changes_since(self.service.fs(), &snapshot).map_err(|error| error.to_string())?;
        ensure(left.is_empty() || !top.is_empty() || has_open_files, || format!("a restore has left {left:?}"))
    }
}
