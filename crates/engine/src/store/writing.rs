//! From sealed data to segments, and the threads that do it.
//!
//! While the drives keep up, each segment is synced as it is written. Once programs have to wait for spinning ones, a group of
//! segments shares its syncs. Either way the data stays in memory until it is durable.

use std::time::Duration;

use parking_lot::MutexGuard;

use super::fresh::{Fresh, NewSegment};
use super::sorting::in_file_order;
use super::span::Span;
use super::state::{State, Store};
use super::tail::{Contents, Sealed, Staged, Step};
use crate::backing::MANY_FILES;
use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::code::Params;
use crate::pool::{Copies, Payload, Purpose, Reservation};

pub const RETRY: Duration = Duration::from_millis(250);
/// Segments that are synced together. A larger group would be faster, but all of it is in memory.
pub const GROUP: usize = MANY_FILES;

/// What has become of sealed data.
enum Outcome {
    Durable(Fresh),
    Unsynced(Box<Staged>),
    Failed(Error),
}

impl Outcome {
    fn durable(copies: Copies, spans: Vec<Span>, reservation: Reservation) -> Outcome {
        Outcome::Durable(Fresh { segment: NewSegment::new(copies, spans), _reservation: reservation })
    }
}

impl State {
    /// Whether the unsynced segments should wait for no others, for a caller that needs the data below `end`.
    fn is_group_due(&self, end: Option<u64>) -> bool {
        let count = self.waiting().filter(|sealed| sealed.is_unsynced()).count();
        let are_all_there = |end: u64| self.waiting().all(|sealed| sealed.start >= end || sealed.is_unsynced());
        count >= GROUP || (count > 0 && (!self.is_backed_up || end.is_some_and(are_all_there)))
    }

    /// For the sealed data that begins at `start`.
    fn record(&mut self, start: u64, outcome: Outcome) {
        // What is unsynced must not wait for drives that may be away for long.
        self.is_backed_up &= !matches!(outcome, Outcome::Failed(_));
        let Some(sealed) = self.sealed.iter_mut().find(|sealed| sealed.start == start) else { return };
        match outcome {
            Outcome::Durable(fresh) => sealed.contents = Contents::written(fresh),
            Outcome::Unsynced(staged) => _ = sealed.go_to(Step::Unsynced(staged)),
            Outcome::Failed(error) => _ = sealed.go_to(Step::Queued(Some(error))),
        }
    }
}

impl Store {
    /// Takes sealed data one step on: any, or that below `end`. `None` if there is no step that nobody else is taking.
    pub(super) fn write_next(&self, state: &mut MutexGuard<State>, end: Option<u64>) -> Result<Option<()>> {
        if state.is_group_due(end) {
            return self.sync_group(state).map(Some);
        }
        let shares_syncs = state.is_backed_up && self.pool.members.gain_by_sharing_syncs();
        let is_next = |sealed: &&mut Sealed| {
            end.is_none_or(|end| sealed.start < end) && matches!(sealed.step(), Some(Step::Queued(_)))
        };
        let Some(Sealed { start, len, contents: Contents::Waiting { bytes, params, step } }) =
            state.sealed.iter_mut().find(is_next)
        else {
            return Ok(None);
        };
        *step = Step::Writing;
        let (span, bytes, params) = (Span { start: *start, len: *len as u32 }, bytes.clone(), *params);
        let written = MutexGuard::unlocked(state, || {
            self.write_segment(span, &bytes, params, shares_syncs).inspect_err(|_| self.pool.members.glance_if_unsure())
        });
        let failure = written.as_ref().err().cloned();
        state.record(span.start, written.unwrap_or_else(Outcome::Failed));
        self.sealed_changed.notify_all();
        failure.map_or(Ok(Some(())), Err)
    }

    fn write_segment(&self, span: Span, bytes: &[u8], params: Params, shares_syncs: bool) -> Result<Outcome> {
        let (reservation, sorted) = (self.pool.segments.reserve(), in_file_order(bytes));
        let (bytes, spans) =
            sorted.as_ref().map_or((bytes, vec![span]), |(sorted, summary)| (&sorted[..], summary.spans()));
        let payload = Payload { params, purpose: Purpose::Data, bytes, compression: self.pool.members.compression() };
        if shares_syncs {
            let segment = self.pool.write_unsynced(&reservation, payload)?;
            Ok(Outcome::Unsynced(Box::new(Staged { segment, spans, reservation })))
        } else {
            Ok(Outcome::durable(self.pool.write(&reservation, payload)?, spans, reservation))
        }
    }

    fn sync_group(&self, state: &mut MutexGuard<State>) -> Result<()> {
        let (mut segments, mut group) = (Vec::new(), Vec::new());
        for sealed in state.sealed.iter_mut().filter(|sealed| sealed.is_unsynced()) {
            if let Some(Step::Unsynced(staged)) = sealed.go_to(Step::Syncing) {
                segments.push(staged.segment);
                group.push((sealed.start, staged.spans, staged.reservation));
            }
        }
        let synced = MutexGuard::unlocked(state, || {
            self.pool.segments.sync(segments).inspect_err(|_| self.pool.members.glance_if_unsure())
        });
        self.sealed_changed.notify_all();
        match synced {
            Ok(all_copies) => {
                for (copies, (start, spans, reservation)) in all_copies.into_iter().zip(group) {
                    state.record(start, Outcome::durable(copies, spans, reservation));
                }
                Ok(())
            }
            Err(error) => {
                group.into_iter().for_each(|(start, ..)| state.record(start, Outcome::Failed(error.clone())));
                Err(error)
            }
        }
    }

    /// Returns once all data below `end` is in durable segments.
    pub(super) fn write_up_to(&self, state: &mut MutexGuard<State>, end: u64) -> Result<()> {
        while state.waiting().any(|sealed| sealed.start < end) {
            if self.write_next(state, Some(end))?.is_none() {
                self.sealed_changed.wait(state);
            }
        }
        let is_all_written = state.waiting().next().is_none();
        state.is_backed_up &= !is_all_written;
        Ok(())
    }

    /// The life of a writer thread.
    pub fn run_writer(&self) {
        let mut state = self.state.lock();
        state.has_writers = true;
        while !state.stopping {
            match self.write_next(&mut state, None) {
                Ok(Some(())) => {}
                Ok(None) if state.is_backed_up => {
                    let has_paused = self.sealed_changed.wait_for(&mut state, RETRY).timed_out()
                        && state.waiting().all(Sealed::is_unsynced);
                    state.is_backed_up &= !has_paused;
                }
                Ok(None) => self.sealed_changed.wait(&mut state),
                Err(_) => MutexGuard::unlocked(&mut state, || clock::sleep(RETRY)),
            }
        }
        state.has_writers = false;
    }
}
