//! Keeps a mount that has been superseded from changing what its successor needs.
//!
//! Whatever replaces or deletes a file is decided on the backing's roots, and written under a fence
//! that holds only while those roots are unchanged. A successor changes them before it does anything else.

use std::io;
use std::sync::Arc;

use super::Pool;
use super::root::{RootFile, Term};
use super::roster::Members;
use super::sighting::read_roots;
use crate::backing::{self, Backing, Batch, Expected, Lane, PATIENCE};
use crate::crypto::MasterKey;

/// Our own commits change the roots too.
const ATTEMPTS: usize = 8;

#[derive(Debug, thiserror::Error)]
#[error("another mount has claimed it")]
struct Superseded;

pub fn is_superseded(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<Superseded>())
}

/// Runs `change` with the roots, and a expected that is fenced by them. `stamp` is any earlier one of the roots.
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

impl Pool {
    pub(super) fn guard(&self) -> Guard {
        Guard { key: self.key.clone(), term: self.state.lock().latest_term }
    }

    /// Whether a quorum shows that no later writer has won a term yet. Such a writer may also use
    /// backings that missed its claim, so their own roots do not prove a shard there to be a leftover.
    pub fn is_still_the_writer(&self) -> bool {
        let state = self.state.lock();
        let (seats, voters) = (state.seats(state.readable(PATIENCE)), state.all_voters());
        drop(state);
        let mut batch = Batch::new();
        for (member, seat) in seats {
            let guard = self.guard();
            batch.submit(member, &seat.drive, Lane::Bulk, move |backing| {
                guard.check(&read_roots(backing, seat.expected, &guard.key)?)
            });
        }
        let results = batch.finish(|_| true);
        if results.iter().any(|(_, result)| result.as_ref().is_err_and(is_superseded)) {
            self.state.lock().settled = false;
            return false;
        }
        let ours: Members = results.iter().filter(|(_, result)| result.is_ok()).map(|(member, _)| *member).collect();
        voters.iter().all(|voters| voters.are_met_by(ours))
    }
}
