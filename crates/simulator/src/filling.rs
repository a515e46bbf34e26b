//! A pool that is filled to the brim, and then changed. Deleting has to get the owner out of it.

use rand::RngExt;
use regenfs_engine::meta::PAGE;

use crate::model::Op;
use crate::rig;
use crate::run::{Outcome, Run, ensure};

impl Run {
    /// Half of the room goes to pages. Under a snapshot each change keeps the page that it replaces, and the reserve is too small
    /// for all of them.
    pub fn fill_up(&mut self) -> Outcome {
        if self.has_large_disks() || !self.impaired.is_empty() {
            return Ok(());
        }
        self.heal()?;
        let room = self.service.fs().usage().map_err(|error| error.to_string())?.free as usize;
        // Each is stored twice.
        let mut files =
            self.make_files("paged", room / 2 / (2 * PAGE), |path, _| Op::Xattr(path, Some(PAGE - 1000)))?;
        if self.snapshots.are_in_use {
            self.take_a_snapshot()?;
        }
        files.extend(self.make_files("filler", usize::MAX, |path, seed| Op::Write(path, 0, 100_000, seed | 7))?);
        files.iter().try_for_each(|path| self.apply(&Op::Chmod(path.clone(), 0o600)))?;
        self.commit()?;
        self.delete_all_snapshots()?;
        for path in files.into_iter().rev() {
            ensure(self.has_removed(&Op::Remove(path.clone(), false))?, || format!("{path} cannot be deleted"))?;
        }
        self.heal()
    }

    /// As an owner does who repeats `rm -rf`: on a full pool, a large file may have to go before the small ones can.
    pub fn remove_everything(&mut self) -> Outcome {
        let mut has_helped = true;
        while std::mem::take(&mut has_helped) {
            for removal in self.model.removals() {
                has_helped |= self.has_removed(&removal)?;
            }
        }
        Ok(())
    }

    /// Halfway to a dearer code, deletions that free little can use up the reserve. The owner then calls the reshape off, as
    /// `status` advises.
    fn has_removed(&mut self, removal: &Op) -> Outcome<bool> {
        if self.has_applied(removal)? {
            return Ok(true);
        }
        let (roster, advice) = (self.pool().members.roster(), self.service.status().summary);
        let Some(former) = roster.chores.former_code.filter(|_| advice.contains("calls it off")) else {
            return Ok(false);
        };
        let outcome = self.service.reshape(&rig::request_for(former));
        outcome.map_err(|error| format!("the reshape cannot be called off: {error}"))?;
        self.codes.push(former);
        self.tolerance = self.tolerance.min(former.can_lose());
        self.heal()?;
        self.has_applied(removal)
    }

    /// Up to `count` of them, until the pool refuses. `fill` gets the path and a seed.
    fn make_files(&mut self, prefix: &str, count: usize, fill: impl Fn(String, u64) -> Op) -> Outcome<Vec<String>> {
        let mut files = Vec::new();
        for path in (0..count).map(|number| format!("/{prefix}{number}")) {
            if !self.has_applied(&Op::Create(path.clone(), libc::S_IFREG | 0o644))? {
                break;
            }
            files.push(path.clone());
            let contents = fill(path, self.rng.random());
            if !self.has_applied(&contents)? {
                break;
            }
        }
        Ok(files)
    }
}
