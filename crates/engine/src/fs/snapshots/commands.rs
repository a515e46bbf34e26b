//! Taking, deleting and restoring a snapshot, each with its checks.

use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::io::Errno;

use super::readable::{OtherLosses, Readable};
use super::restore::Restore;
use crate::base::error::{Error, Result};
use crate::base::names::shown;
use crate::base::wire::MALFORMED;
use crate::fs::filesystem::Fs;
use crate::fs::keys::Ino;
use crate::fs::snapshot_directory::top_of;
use crate::store::{Naming, Need, Snapshot, SnapshotId};

/// A deletion takes one commit, and is waited for.
const A_DELETION: Duration = Duration::from_secs(5);

/// How the name starts of the snapshot that a restore takes first.
pub const BEFORE_RESTORE: &str = "before-restore-";

pub struct Restored {
    /// The snapshot of what was there before.
    pub undo: String,
    /// The first few paths that could not be restored.
    pub failures: Vec<(PathBuf, Error)>,
    /// Why it stopped short of its end.
    pub stopped: Option<Error>,
}

impl Fs {
    /// It holds every change so far, and is durable. Returns its name.
    pub fn take_snapshot(&self, naming: Naming) -> Result<String> {
        let _admission = self.admit(Need::Grow(0))?;
        self.store().snapshots.take(naming)
    }

    pub fn delete_snapshots(&self, ids: Vec<SnapshotId>) -> Result<()> {
        let _turn = self.take_turn_with_snapshots(A_DELETION).ok_or_else(busy)?;
        self.store().snapshots.delete(ids)
    }

    /// `paths` lead from the top, and the empty one stands for all. If it fails, no file has been changed.
    /// The schedule cannot delete `snapshot` until this has succeeded, since another try would need it.
    pub fn restore(&self, snapshot: &Snapshot, paths: &[PathBuf], other_losses: OtherLosses) -> Result<Restored> {
        let _turn = self.take_turn_with_snapshots(A_DELETION).ok_or_else(busy)?;
        let snapshots = &self.store().snapshots;
        let find = |name: &str| Ok::<_, Error>(snapshots.list()?.iter().find(|other| other.name == name).cloned());
        let snapshot =
            &find(&snapshot.name)?.filter(|found| found.id == snapshot.id).ok_or_else(|| deleted(snapshot))?;
        paths.iter().try_for_each(|path| self.check_path(snapshot, path))?;
        let undo = self.take_snapshot(Naming::ByTime(BEFORE_RESTORE))?;
        let before = find(&undo)?.ok_or(MALFORMED)?.tree();
        if snapshot.is_scheduled {
            snapshots.set_scheduled(snapshot.id, false)?;
        }
        let mut restore = Restore::new(self, snapshot.tree(), before, Readable::new(self, snapshot, other_losses));
        let stopped = restore.run(paths).and_then(|()| self.store().commit()).err();
        if snapshot.is_scheduled && stopped.is_none() && restore.failures.is_empty() {
            // If this fails, the files are restored all the same, and one more snapshot stays.
            let _ = snapshots.set_scheduled(snapshot.id, true);
        }
        Ok(Restored { undo, failures: restore.failures, stopped })
    }

    fn check_path(&self, snapshot: &Snapshot, path: &Path) -> Result<()> {
        if matches!(self.find(top_of(snapshot), path), Ok(None) | Err(Error::Posix(Errno::INVAL | Errno::NAMETOOLONG)))
        {
            return Err(Error::Failed(format!(
                "there is no {} in the snapshot {}\nGive a path from the pool's top, without links or `..`. Nothing was changed.",
                shown(path),
                snapshot.name
            )));
        }
        for above in path.ancestors().skip(1) {
            if self
                .find(Ino::ROOT, above)?
                .map(|ino| self.inode(ino))
                .transpose()?
                .is_some_and(|inode| !inode.is_directory())
            {
                return Err(Error::Failed(format!(
                    "{0} is no directory any more\nRestore {0} itself, or move it away first. Nothing was changed.",
                    shown(above)
                )));
            }
        }
        Ok(())
    }
}

fn busy() -> Error {
    Error::Failed("a snapshot is being restored or deleted\nWait for that to end. Nothing was changed.".into())
}

fn deleted(snapshot: &Snapshot) -> Error {
    Error::Failed(format!("the snapshot {} has just been deleted\nChoose another. Nothing was changed.", snapshot.name))
}
