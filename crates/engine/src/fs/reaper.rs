//! Which files the kernel still knows, and how far the freeing of those without a name has got.

use std::sync::atomic::{AtomicBool, Ordering};

use super::keys::Ino;
use super::lookups::Lookups;
use crate::base::error::Result;
use crate::base::sync::{Mutex, Rank};

/// Where a pass over the orphans goes on.
#[derive(Clone, Copy, Default)]
pub(super) struct Reaping {
    pub ino: u64,
    pub offset: u64,
}

pub(super) struct Reaper {
    lookups: Mutex<Lookups>,
    /// Something has happened that another pass has to look at.
    wants_a_pass: AtomicBool,
    pass: Mutex<Option<Reaping>>,
}

impl Reaper {
    /// A crash may have left orphans, so it begins with a pass.
    pub fn new() -> Reaper {
        Reaper { lookups: Mutex::default(), wants_a_pass: true.into(), pass: Mutex::ranked(Rank::Reaping, None) }
    }

    pub fn remember(&self, ino: Ino) {
        self.lookups.lock().add(ino);
    }

    pub fn is_remembered(&self, ino: Ino) -> bool {
        self.lookups.lock().contains(ino)
    }

    pub fn forget(&self, ino: Ino, times: u64) {
        self.lookups.lock().subtract(ino, times);
        self.note_orphans();
    }

    pub fn forget_all(&self) {
        *self.lookups.lock() = Lookups::default();
        self.note_orphans();
    }

    pub fn note_orphans(&self) {
        self.wants_a_pass.store(true, Ordering::Relaxed);
    }

    /// Has `reap` take a step, if a pass is under way or wanted. `reap` returns where to go on. Says whether there may be more to do.
    pub fn step(&self, reap: impl FnOnce(Reaping) -> Result<Option<Reaping>>) -> Result<bool> {
        let mut pass = self.pass.lock();
        if pass.is_none() && self.wants_a_pass.swap(false, Ordering::Relaxed) {
            *pass = Some(Reaping::default());
        }
        let Some(from) = *pass else { return Ok(false) };
        *pass = reap(from)?;
        Ok(pass.is_some() || self.wants_a_pass.load(Ordering::Relaxed))
    }
}
