//! Making sequential reads quick: reading ahead of them, and gathering the files that would slow them down.

use std::ops::Range;
use std::sync::Arc;

use super::extents;
use super::inode::Inode;
use super::keys::Ino;
use super::look::look;
use super::scattered::Scattered;
use super::streams::{RUN_UP, Reader, Streams};
use crate::base::error::{Error, Result};
use crate::base::sync::Mutex;
use crate::store::{Allowance, CommitView, Layout, Owner, Span, Store};

/// Extents that are looked at in one go.
const EXTENTS: usize = 2048;
/// Of a chunk. No segment holds more than the second.
const CHUNK_LENS: Range<u64> = 2 << 20..16 << 20;
/// Looking at an extent costs about as much as copying so many bytes.
const LOOK: u64 = 64;

/// The committed extents at the start of some range of a file.
struct CommittedExtents {
    /// Each with its offset.
    extents: Vec<(u64, Span)>,
    /// How far they account for the range.
    end: u64,
    owner: Owner,
    view: Arc<CommitView>,
}

impl CommittedExtents {
    fn of(store: &Store, ino: Ino, range: Range<u64>) -> Result<CommittedExtents> {
        look(store, ino, |txn, ino| {
            let inode = Inode::load_file(txn, ino)?;
            let own = range.start..range.end.min(inode.size);
            let found = extents::overlapping(txn, ino, own.clone(), EXTENTS)?;
            let within = found.iter().map(|extent| extent.within(own.clone()));
            Ok(CommittedExtents {
                extents: within.filter_map(|extent| Some((extent.offset, txn.committed(extent.span)?))).collect(),
                end: extents::reach(&found, &range, EXTENTS),
                owner: Owner { ino: ino.0, generation: inode.generation(), offset: 0 },
                view: txn.commit_view(),
            })
        })
    }
}

pub(super) struct Locality {
    streams: Mutex<Streams>,
    scattered: Mutex<Scattered>,
}

impl Locality {
    pub fn new() -> Locality {
        Locality { streams: Mutex::default(), scattered: Mutex::new(Scattered::new()) }
    }

    /// `range` is being read of a file of `size` bytes.
    pub fn note_read(&self, store: &Store, ino: Ino, range: &Range<u64>, size: u64) {
        if let Some(reader) = (size > RUN_UP).then(|| self.streams.lock().follow(ino, range, size)).flatten() {
            self.read_ahead(store, ino, reader, size);
        }
    }

    /// `range` has been written. It `continues` if it is stored right after the bytes before it, or has none before it.
    pub fn note_write(&self, ino: Ino, range: Range<u64>, continues: bool) {
        self.scattered.lock().note(ino, range, (!continues).into());
    }

    /// It is only a hint, so errors wait for the real read.
    fn read_ahead(&self, store: &Store, ino: Ino, reader: Reader, size: u64) {
        let (claimed, share) = store.ahead().advance(reader.id, reader.passed);
        let (claimed, share) = (claimed as u64, share as u64);
        // A reader that has no chunks left has lost them to a pause.
        let from = if claimed == 0 { reader.position } else { reader.ahead.max(reader.position) };
        let longest = reader.reach.clamp(CHUNK_LENS.start, CHUNK_LENS.end).min(share / 2);
        let is_far_enough = from - reader.position >= reader.reach.max(longest).min(share) || claimed + longest > share;
        if reader.passed == u64::MAX || from >= size || is_far_enough {
            return;
        }
        let Ok(CommittedExtents { extents, end, view, .. }) =
            CommittedExtents::of(store, ino, from..from.saturating_add(2 * longest))
        else {
            return;
        };
        let Ok(layout) = Layout::of(&view, &extents) else { return };
        let allowance =
            Allowance { reader: reader.id, horizon: end.min(from + longest), longest, bytes: share - claimed };
        let ahead = layout.prefetch(&view, allowance);
        self.streams.lock().note_ahead(reader.id, ahead);
        if layout.is_scattered() && !ino.is_read_only() {
            self.scattered.lock().note_scattered(ino, from..ahead.max(from));
        }
    }

    /// One step of gathering a scattered file. Says whether there was one.
    pub fn gather_some(&self, store: &Store) -> Result<bool> {
        let Some((ino, mut candidate)) = self.scattered.lock().take() else { return Ok(false) };
        let Some(most) = store.compactor.room_for_gathering() else { return Ok(true) };
        let step = || {
            let Range { start, end } = candidate.range;
            // A hole costs nothing.
            let start =
                CommittedExtents::of(store, ino, start..end)?.extents.first().map_or(end, |&(offset, _)| offset);
            let CommittedExtents { extents, end, owner, view } =
                CommittedExtents::of(store, ino, start..end.min(start.saturating_add(most)))?;
            let done = store.compactor.gather(&view, owner, &extents)?;
            Ok((done.rest.unwrap_or(end), done.bytes + LOOK * (extents.len() as u64 + 1)))
        };
        match step() {
            Ok((next, cost)) => {
                (candidate.range.start, candidate.allowance) = (next, candidate.allowance.saturating_sub(cost))
            }
            // It has been deleted, or is damaged.
            Err(Error::Posix(_) | Error::Unreadable(_)) => return Ok(true),
            Err(error) => return Err(error),
        }
        if !candidate.range.is_empty() {
            self.scattered.lock().put_back(ino, candidate);
        }
        Ok(true)
    }
}
