//! Keeps a mount that has been superseded from changing what its successor needs.
//!
//! Whatever replaces or deletes a file is decided on the backing's roots, and written under a fence
//! that holds only while those roots are unchanged. A successor changes them before it does anything else.

use std::io;
use std::sync::Arc;

use super::scan::read_roots;
use crate::backing::{self, Backing, Expected};
use crate::crypto::MasterKey;
use crate::pool::records::{RootFile, Term};

/// Not every backing can tell our own commits from another writer's.
const ATTEMPTS: usize = 8;

#[derive(Debug, thiserror::Error)]
#[error("another mount has claimed it")]
struct Superseded;

pub fn is_superseded(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<Superseded>())
}

/// Runs `change` with the roots, and with `expected` fenced by them. `stamp` is any earlier one of the roots.
pub fn with_roots<T>(
    backing: &dyn Backing,
    expected: Expected,
    key: &MasterKey,
    mut stamp: u64,
    change: impl Fn(Expected, [Option<RootFile>; 2]) -> io::Result<T>,
) -> io::Result<T> {
    for _ in 0..ATTEMPTS {
        let outcome = change(expected.fenced(stamp), read_roots(backing, expected, key)?);
        if !outcome.as_ref().is_err_and(backing::is_moved) {
            return outcome;
        }
        let now = backing.roots_stamp(expected)?;
        if now == stamp {
            return outcome;
        }
        stamp = now;
    }
    Err(backing::moved())
}

/// What a job on a drive needs to tell whether the backing is still ours.
#[derive(Clone)]
pub struct Guard {
    key: Arc<MasterKey>,
    term: Term,
}

impl Guard {
    pub(super) fn new(key: Arc<MasterKey>, term: Term) -> Guard {
        Guard { key, term }
    }

    /// Fails if a later writer has claimed the backing.
    pub fn look(&self, backing: &dyn Backing, expected: Expected) -> io::Result<()> {
        self.check(&read_roots(backing, expected, &self.key)?)
    }

    fn check(&self, roots: &[Option<RootFile>; 2]) -> io::Result<()> {
        if roots.iter().flatten().any(|file| file.deposes(self.term)) {
            return Err(io::Error::new(io::ErrorKind::StaleNetworkFileHandle, Superseded));
        }
        Ok(())
    }

    /// Runs `change`, perhaps more than once, unless a later writer has claimed the backing.
    pub fn run(
        &self,
        backing: &dyn Backing,
        expected: Expected,
        change: impl Fn(Expected) -> io::Result<()>,
    ) -> io::Result<()> {
        with_roots(backing, expected, &self.key, backing.roots_stamp(expected)?, |fenced, roots| {
            self.check(&roots)?;
            change(fenced)
        })
    }
}
