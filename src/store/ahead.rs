//! Read-ahead: chunks of data that a sequential reader will soon ask for.
//!
//! The bytes at an address never change, so a chunk cannot go stale. It is dropped once it has been
//! read, since from then on the kernel's page cache has it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::commit_view::{CommitView, Located};
use super::{Bytes, Span};
use crate::backing::SegmentId;
use crate::base::buffer::Buffer;
use crate::base::clock;

/// Where drives answer at once, reading further ahead than this only pushes chunks out of the CPU's caches.
const NEAR: u64 = 4 << 20;
const ABANDONED: Duration = Duration::from_secs(2);

enum Stage {
    Queued(Located, Arc<CommitView>),
    Loading,
    Ready(Arc<Buffer>),
}

struct Chunk {
    len: u32,
    unread: u32,
    stage: Stage,
    used: Instant,
}

#[derive(Default)]
struct Chunks {
    by_start: BTreeMap<u64, Chunk>,
    queue: VecDeque<(u64, SegmentId)>,
    loading: Vec<SegmentId>,
    bytes: usize,
    stopping: bool,
}

pub struct ReadAhead {
    budget: usize,
    chunks: Mutex<Chunks>,
    queued: Condvar,
    loaded: Condvar,
}

impl Chunks {
    fn holding(&self, address: u64) -> Option<u64> {
        self.by_start
            .range(..=address)
            .next_back()
            .filter(|(start, chunk)| address - **start < chunk.len.into())
            .map(|(start, _)| *start)
    }

    /// The chunks that follow one in use are not abandoned, however slowly the drives answer.
    fn renew(&mut self, start: u64, reach: usize) {
        let now = clock::now();
        self.by_start.range_mut(start..start.saturating_add(reach as u64)).for_each(|(_, chunk)| chunk.used = now);
    }

    fn remove(&mut self, start: u64) {
        self.bytes -= self.by_start.remove(&start).map_or(0, |chunk| chunk.len as usize);
    }

    /// Drops the chunk that has waited longest, if that is longer than `age`.
    fn evict(&mut self, age: Duration) -> bool {
        let ready = self.by_start.iter().filter(|(_, chunk)| !matches!(chunk.stage, Stage::Loading));
        let oldest = ready.min_by_key(|(_, chunk)| chunk.used).filter(|(_, chunk)| clock::since(chunk.used) > age);
        oldest.map(|(&start, _)| start).map(|start| self.remove(start)).is_some()
    }
}

impl ReadAhead {
    pub fn new(budget: usize) -> ReadAhead {
        ReadAhead { budget, chunks: Mutex::default(), queued: Condvar::new(), loaded: Condvar::new() }
    }

    pub fn stop(&self) {
        self.chunks.lock().stopping = true;
        self.queued.notify_all();
    }

    /// The start of `span`, or all of it, if it was asked for ahead.
    pub fn take(&self, span: Span) -> Option<Bytes> {
        let mut chunks = self.chunks.lock();
        loop {
            let start = chunks.holding(span.start)?;
            chunks.renew(start, self.budget);
            let chunk = chunks.by_start.get_mut(&start)?;
            match &chunk.stage {
                Stage::Queued(..) => {
                    crate::base::blocking::announce();
                    self.load(&mut chunks, start);
                }
                Stage::Loading => {
                    crate::base::blocking::announce();
                    self.loaded.wait(&mut chunks);
                }
                Stage::Ready(buffer) => {
                    let skip = (span.start - start) as usize;
                    let bytes = Bytes(buffer.clone(), skip..buffer.len().min(skip + span.len as usize));
                    chunk.unread = chunk.unread.saturating_sub(bytes.len() as u32);
                    if chunk.unread == 0 {
                        chunks.remove(start);
                    }
                    return Some(bytes);
                }
            }
        }
    }

    /// A chunk that cannot be loaded is dropped: the reader then meets the error, or a part without it.
    fn load(&self, chunks: &mut MutexGuard<Chunks>, start: u64) {
        let Some(chunk) = chunks.by_start.get_mut(&start).filter(|chunk| matches!(chunk.stage, Stage::Queued(..)))
        else {
            return;
        };
        let Stage::Queued(place, view) = std::mem::replace(&mut chunk.stage, Stage::Loading) else { return };
        chunks.loading.push(place.descriptor.id);
        let loaded = MutexGuard::unlocked(chunks, || {
            let mut buffer = Buffer::new(place.span.len as usize);
            view.read(&place, &mut buffer).map(|()| Arc::new(buffer))
        });
        if let Some(own) = chunks.loading.iter().position(|&id| id == place.descriptor.id) {
            chunks.loading.swap_remove(own);
        }
        match (loaded, chunks.by_start.get_mut(&start)) {
            (Ok(buffer), Some(chunk)) => chunk.stage = Stage::Ready(buffer),
            _ => chunks.remove(start),
        }
        chunks.renew(start, self.budget);
        self.loaded.notify_all();
    }

    /// Says whether there was room.
    fn request(&self, place: Located, view: &Arc<CommitView>) -> bool {
        let mut chunks = self.chunks.lock();
        let Span { start, len } = place.span;
        if chunks.holding(start).is_some() || chunks.by_start.range(start..place.span.end()).next().is_some() {
            return true;
        }
        while chunks.bytes + len as usize > self.budget {
            if !chunks.evict(ABANDONED / 4) {
                return false;
            }
        }
        chunks.bytes += len as usize;
        chunks.queue.push_back((start, place.descriptor.id));
        chunks
            .by_start
            .insert(start, Chunk { len, unread: len, stage: Stage::Queued(place, view.clone()), used: clock::now() });
        self.queued.notify_one();
        true
    }

    /// How far one reader may be read ahead of.
    pub fn limit(&self, are_drives_slow: bool) -> u64 {
        (self.budget as u64 * 7 / 8).min(if are_drives_slow { u64::MAX } else { NEAR })
    }

    /// Starts to load the chunks that cover `wanted`, as far as they lie within `extent`. Says
    /// whether there was room for all.
    pub fn start(&self, view: &Arc<CommitView>, wanted: Span, extent: Span) -> bool {
        for range in view.ranges_under(wanted).unwrap_or_default() {
            let (range, chunk) = (range.within(extent), range.descriptor.chunk_len());
            let needed = range.within(wanted);
            for index in needed.offset / chunk..(needed.offset + u64::from(needed.span.len)).div_ceil(chunk) {
                let from = (index * chunk).max(range.offset);
                let cell = range.span.part(from - range.offset, (index + 1) * chunk - from);
                if !self.request(range.within(cell), view) {
                    return false;
                }
            }
        }
        true
    }

    /// Drops the chunks that their reader never came for.
    pub fn drop_abandoned_chunks(&self) {
        let mut chunks = self.chunks.lock();
        while chunks.loading.is_empty() && chunks.evict(ABANDONED) {}
    }

    /// The life of one of the `threads` that read ahead. Half of them work on one segment, and the
    /// others on the next, whose rows lie on other drives.
    pub fn run_reader(&self, threads: usize) {
        let mut chunks = self.chunks.lock();
        while !chunks.stopping {
            let is_free = |id: SegmentId| chunks.loading.iter().filter(|&&other| other == id).count() < threads / 2;
            match chunks.queue.iter().position(|&(_, id)| is_free(id)).and_then(|next| chunks.queue.remove(next)) {
                Some((start, _)) => self.load(&mut chunks, start),
                None => self.queued.wait(&mut chunks),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_ahead_of_one_in_use_are_kept_however_long_they_have_waited() {
        let ahead = ReadAhead::new(300);
        for start in [0, 100, 200, 1000] {
            let (stage, used) = (Stage::Ready(Arc::new(vec![0; 100].into())), clock::now() - 10 * ABANDONED);
            let mut chunks = ahead.chunks.lock();
            chunks.by_start.insert(start, Chunk { len: 100, unread: 100, stage, used });
            chunks.bytes += 100;
        }
        assert_eq!(ahead.take(Span { start: 0, len: 100 }).unwrap().len(), 100);
        let mut chunks = ahead.chunks.lock();
        while chunks.evict(5 * ABANDONED) {}
        assert_eq!(chunks.by_start.keys().copied().collect::<Vec<_>>(), [100, 200]);
    }
}
