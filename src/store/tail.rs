//! New data: it collects in the tail, which is sealed when full and then written as a segment.
//! It stays in memory until enough backings hold it, so a writer waits while too much is unwritten.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::ledger::Fresh;
use super::{State, Store};
use crate::buffer::Buffer;
use crate::code::Params;
use crate::error::{Error, Result};
use crate::meta::PAGE;
use crate::pool::Descriptor;

const MAX_UNWRITTEN: usize = 3;
/// Uncommitted changes of this weight make a commit due. At twice that, writers wait for it.
pub const COMMIT_WEIGHT: usize = 12 << 20;
/// A young pool's segments are this small, and grow with it. That evens out roles sooner.
const FIRST_CAPACITY: u64 = 2 << 20;
const RETRY: Duration = Duration::from_millis(250);

/// What an operation is about to do.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    /// It adds this many bytes of data, and some metadata.
    Grow(u64),
    /// It may use the reserve, since it frees space.
    Shrink,
}

pub struct Tail {
    pub start: u64,
    pub len: usize,
    buffer: Option<(Buffer, Params)>,
}

pub enum Contents {
    Waiting { bytes: Arc<Buffer>, params: Params, taken: bool, failure: Option<Error> },
    Written(Fresh),
}

pub struct Sealed {
    pub start: u64,
    pub len: usize,
    pub contents: Contents,
}

impl Tail {
    pub fn at(start: u64) -> Tail {
        Tail { start, len: 0, buffer: None }
    }

    pub fn end(&self) -> u64 {
        self.start + self.len as u64
    }

    pub fn bytes(&self) -> &[u8] {
        self.buffer.as_ref().map_or(&[], |(buffer, _)| &buffer[..self.len])
    }
}

impl State {
    pub(super) fn seal(&mut self) {
        let Tail { start, len, buffer } = {
            let end = self.tail.end();
            std::mem::replace(&mut self.tail, Tail::at(end))
        };
        if let Some((mut bytes, params)) = buffer {
            bytes.truncate(len);
            self.sealed.push_back(Sealed {
                start,
                len,
                contents: Contents::Waiting { bytes: Arc::new(bytes), params, taken: false, failure: None },
            });
        }
    }

    fn unwritten(&self) -> impl Iterator<Item = &Sealed> {
        self.sealed.iter().filter(|sealed| matches!(sealed.contents, Contents::Waiting { .. }))
    }

    pub(super) fn weight(&self) -> usize {
        self.open.files.weight() + 24 * self.open.references.len()
    }

    /// What the metadata that is not yet committed will take.
    fn metadata_to_write(&self) -> u64 {
        let batches = self.frozen.as_deref().into_iter().chain([&self.open]);
        batches.map(|batch| (batch.touched.len() + 2) * PAGE + batch.files.weight()).sum::<usize>() as u64
    }

    fn data_to_write(&self) -> u64 {
        (self.tail.len + self.unwritten().map(|sealed| sealed.len).sum::<usize>()) as u64
    }
}

impl Store {
    /// The reserve must hold a segment twice over, or a full pool could not compact.
    pub(super) fn largest_segment(&self, params: Params) -> usize {
        Descriptor::capacity(params).min((self.pool.room().reserve as usize / 2).max(128 << 10))
    }

    pub(super) fn append(&self, state: &mut State, mut data: &[u8]) {
        while !data.is_empty() {
            let grown = (state.snapshot.live_bytes() + state.tail.start - state.snapshot.checkpoint.data_end) / 4;
            let (buffer, _) = state.tail.buffer.get_or_insert_with(|| {
                let params = self.pool.params();
                let capacity = self.largest_segment(params).min(1 << grown.max(FIRST_CAPACITY).ilog2());
                (Buffer::new(capacity), params)
            });
            let part = data.split_off(..data.len().min(buffer.len() - state.tail.len)).unwrap_or_default();
            buffer[state.tail.len..][..part.len()].copy_from_slice(part);
            state.tail.len += part.len();
            if state.tail.len == buffer.len() {
                state.seal();
                self.sealed_changed.notify_all();
            }
        }
    }

    /// Payload bytes that may still be written, once what is in memory has been.
    pub fn free_bytes(&self) -> u64 {
        let state = self.state.lock();
        self.pool.room().free.saturating_sub(state.data_to_write() + state.metadata_to_write())
    }

    /// Payload bytes that are in use, committed or not.
    pub fn used_bytes(&self) -> u64 {
        let state = self.state.lock();
        state.snapshot.live_bytes().saturating_add(state.tail.end() - state.snapshot.checkpoint.data_end)
    }

    /// Waits until there is memory for a change, and fails if there is no space or no quorum for it.
    pub fn admit(&self, need: Need) -> Result<()> {
        self.pool.check_writable()?;
        let room = self.pool.room();
        let mut state = self.state.lock();
        while need != Need::Shrink && need != Need::Grow(0) && state.unwritten().count() > MAX_UNWRITTEN {
            crate::waiting::announce();
            let is_full =
                |sealed: &Sealed| matches!(sealed.contents, Contents::Waiting { failure: Some(Error::Full), .. });
            if state.sealed.iter().any(is_full) {
                return Err(Error::Full);
            } else if state.has_writers || self.write_next(&mut state, u64::MAX)?.is_none() {
                self.sealed_changed.wait_for(&mut state, RETRY);
            }
            self.pool.check_writable()?;
        }
        let (data, metadata, heavy) =
            (state.data_to_write(), state.metadata_to_write(), state.weight() > 2 * COMMIT_WEIGHT);
        drop(state);
        match need {
            Need::Grow(bytes) if bytes.saturating_add(data + metadata) > room.free => Err(Error::Full),
            // Old pages are freed only by a commit, so a full pool takes small steps.
            Need::Shrink if metadata > room.free + (room.reserve / 4).max(8 * PAGE as u64) => self.reclaim(),
            _ if heavy => self.commit(),
            _ => Ok(()),
        }
    }

    /// Writes the oldest sealed data below `end` that nobody else is writing. `None` if there is none.
    pub(super) fn write_next(&self, state: &mut MutexGuard<State>, end: u64) -> Result<Option<()>> {
        let next =
            state.sealed.iter_mut().filter(|sealed| sealed.start < end).find_map(|sealed| match &mut sealed.contents {
                Contents::Waiting { bytes, params, taken, .. } if !*taken => {
                    *taken = true;
                    Some((sealed.start, bytes.clone(), *params))
                }
                _ => None,
            });
        let Some((start, bytes, params)) = next else { return Ok(None) };
        let written = MutexGuard::unlocked(state, || {
            let reservation = self.pool.reserve();
            let descriptor =
                self.pool.write(&reservation, params, &bytes).inspect_err(|_| self.pool.watch_if_unsure())?;
            Ok(Fresh { descriptor: Arc::new(descriptor), _reservation: reservation })
        });
        let failure = written.as_ref().err().cloned();
        if let Some(sealed) = state.sealed.iter_mut().find(|sealed| sealed.start == start) {
            sealed.contents = written.map_or_else(
                |error| Contents::Waiting { bytes, params, taken: false, failure: Some(error) },
                Contents::Written,
            );
        }
        self.sealed_changed.notify_all();
        failure.map_or(Ok(Some(())), Err)
    }

    /// Returns once all data below `end` is in segments.
    pub(super) fn write_up_to(&self, state: &mut MutexGuard<State>, end: u64) -> Result<()> {
        while state.unwritten().any(|sealed| sealed.start < end) {
            if self.write_next(state, end)?.is_none() {
                self.sealed_changed.wait(state);
            }
        }
        Ok(())
    }

    /// The life of a writer thread.
    pub fn run_writer(&self) {
        let mut state = self.state.lock();
        state.has_writers = true;
        while !state.stopping {
            match self.write_next(&mut state, u64::MAX) {
                Ok(Some(())) => {}
                Ok(None) => self.sealed_changed.wait(&mut state),
                Err(_) => MutexGuard::unlocked(&mut state, || std::thread::sleep(RETRY)),
            }
        }
        state.has_writers = false;
    }
}
