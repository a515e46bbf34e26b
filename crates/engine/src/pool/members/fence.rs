//! Keeps a mount that has been superseded from changing what its successor needs.
//!
//! Whatever replaces or deletes a file is decided on the backing's roots, and written under a fence
//! that holds only while those roots are unchanged. A successor changes them before it does anything else.

use std::io;
use std::sync::Arc;

use super::scan::read_roots;
use crate::backing::{self, Backing, Expected};
use crate::crypto::Keyring;
use crate::pool::records::{RootFile, Term};

/// Not every backing can tell our own commits from another writer's.
const ATTEMPTS: usize = 8;

#[derive(Debug, thiserror::Error)]
#[error("another mount has claimed it")]
struct Superseded;

pub fn is_superseded(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<Superseded>())
}

fn superseded() -> io::Error {
    io::Error::new(io::ErrorKind::StaleNetworkFileHandle, Superseded)
}

/// A root under a key that we lack cannot be judged, and so must not be replaced.
fn own_roots(backing: &dyn Backing, expected: Expected, keys: &Keyring) -> io::Result<[Option<RootFile>; 2]> {
    let roots = read_roots(backing, expected, keys)?;
    if roots.unknown_key.is_some() { Err(superseded()) } else { Ok(roots.files) }
}

/// Runs `change` with the roots, and with `expected` fenced by them. `stamp` is any earlier one of the roots.
pub fn with_roots<T>(
    backing: &dyn Backing,
    expected: Expected,
    keys: &Keyring,
    mut stamp: u64,
    change: impl Fn(Expected, [Option<RootFile>; 2]) -> io::Result<T>,
) -> io::Result<T> {
    for _ in 0..ATTEMPTS {
        let outcome = change(expected.fenced(stamp), own_roots(backing, expected, keys)?);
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
    keys: Arc<Keyring>,
    term: Term,
}

impl Guard {
    pub(super) fn new(keys: Arc<Keyring>, term: Term) -> Guard {
        Guard { keys, term }
    }

    /// Fails if a later writer has claimed the backing.
    pub fn look(&self, backing: &dyn Backing, expected: Expected) -> io::Result<()> {
        self.check(&own_roots(backing, expected, &self.keys)?)
    }

    fn check(&self, roots: &[Option<RootFile>; 2]) -> io::Result<()> {
        if roots.iter().flatten().any(|file| file.deposes(self.term)) {
            return Err(superseded());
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
        with_roots(backing, expected, &self.keys, backing.roots_stamp(expected)?, |fenced, roots| {
            self.check(&roots)?;
            change(fenced)
        })
    }
}
