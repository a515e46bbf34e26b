//! Wrong books, as a fault of regenfs itself would leave them. A scrub has to notice, nothing may be lost while they are
//! wrong, and `repair` has to mend them.

use std::path::PathBuf;

use rand::RngExt;
use regenfs_engine::base::error::Result;
use regenfs_engine::fs::{Fs, Ino, Kind};
use regenfs_engine::service::Request;

use crate::model::{self, Op};
use crate::real_pool;
use crate::rig::ask;
use crate::run::{Outcome, Run, ensure};

#[derive(Clone, Copy, Debug)]
pub enum Miscount {
    OneTooMany,
    /// Bytes that two files share would be freed with the first of them.
    OneTooFew,
}

/// Commits a wrong count of the references on the first bytes of a file.
pub fn miscount(fs: &Fs, ino: Ino, how: Miscount) -> Result<()> {
    fs.store().commit()?;
    let span = fs.places(ino, 0)?.found[0].span;
    fs.store().transact(|txn| {
        match how {
            Miscount::OneTooMany => txn.retain(span),
            Miscount::OneTooFew => txn.release(span),
        }
        Ok(())
    })?;
    // A commit takes a change of some file.
    fs.update(ino, Default::default())?;
    fs.store().commit()
}

/// The same for the file at `path` in a real pool that is not mounted.
pub fn miscount_a_file(backings: &[PathBuf], path: &str, how: Miscount) -> Result<()> {
    let fs = real_pool::open(backings)?;
    miscount(&fs, model::find(&fs, path)?, how)
}

impl Run {
    pub fn get_the_books_wrong(&mut self) -> Outcome {
        if !self.has_large_disks() || !self.impaired.is_empty() {
            return Ok(());
        }
        self.heal()?;
        let failed = |error| format!("with wrong books: {error}");
        let [one, other] = [(); 2].map(|()| format!("/shared{}", self.rng.random::<u32>()));
        for op in [
            Op::Create(one.clone(), libc::S_IFREG),
            Op::Create(other.clone(), libc::S_IFREG),
            Op::Write(one.clone(), 0, 200_000, self.rng.random()),
            Op::Copy(one.clone(), 0, other.clone(), 0, 200_000),
        ] {
            self.apply(&op)?;
        }
        let how = if self.rng.random() { Miscount::OneTooMany } else { Miscount::OneTooFew };
        let fs = self.service.fs();
        model::find(fs, &one).and_then(|ino| miscount(fs, ino, how)).map_err(failed)?;

        self.start_a_scrub();
        self.repair()?;
        ensure(self.service.status().audit_failed, || format!("a scrub has not noticed {how:?}"))?;
        self.apply(&Op::Remove(one, false))?;
        (0..20).try_for_each(|_| self.work())?;
        if let Some(file) = self.model.pick(Some(Kind::RegularFile), &mut self.rng) {
            self.apply(&Op::Remove(file, false))?;
        }
        self.repair()?;
        self.mend_the_books_after_a_restart()?;
        self.verify()?;
        self.heal()
    }

    fn mend_the_books_after_a_restart(&mut self) -> Outcome {
        let failed = |error| format!("mending the books failed: {error}");
        self.service.flush().map_err(failed)?;
        self.acknowledge("a flush", Ok(()))?;
        self.cut_the_power()?;
        self.reopen()?;
        ensure(self.service.status().audit_failed, || "a restart has forgotten a failed audit".into())?;
        self.service.start();
        let repaired = ask(&self.service, Request::Repair);
        self.service.stop();
        repaired.and_then(|_| self.service.flush()).map_err(failed)?;
        self.remount()
    }
}
