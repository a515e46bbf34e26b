//! A pool that is filled to the brim, and then changed. Deleting has to get the owner out of it.

use rand::RngExt;

use crate::model::Op;
use crate::run::{Outcome, Run, ensure};

/// More than fit on the small disks.
const FILES: usize = 400;

impl Run {
    /// With a snapshot, each change keeps the pages that it replaces.
    pub fn fill_up(&mut self) -> Outcome {
        if self.has_large_disks() || !self.impaired.is_empty() {
            return Ok(());
        }
        self.heal()?;
        let mut files = Vec::new();
        let size = self.disks[0].state.lock().size as usize;
        while files.len() < FILES {
            let path = format!("/filler{}", files.len());
            if !self.has_applied(&Op::Create(path.clone(), libc::S_IFREG | 0o644))? {
                break;
            }
            files.push(path.clone());
            if files.len() == 40 && self.snapshots.are_in_use {
                self.take_a_snapshot()?;
            }
            let data =
                Op::Write(path.clone(), 0, if files.len() > 40 { size / 16 } else { 1 }, self.rng.random::<u64>() | 7);
            if !self.has_applied(&Op::Xattr(path, Some(20_000)))? || !self.has_applied(&data)? {
                break;
            }
        }
        for path in &files {
            self.apply(&Op::Xattr(path.clone(), Some(19_000)))?;
            self.commit()?;
        }
        self.delete_all_snapshots()?;
        for path in files.into_iter().rev() {
            ensure(self.has_applied(&Op::Remove(path.clone(), false))?, || format!("{path} cannot be deleted"))?;
        }
        self.heal()
    }
}
