//! Chunks of payload that were fetched before anyone asked: ahead of a sequential reader, or as the neighbours of what a
//! walk through a tree has read. They are decrypted, but still compressed.
//!
//! A segment never changes, so a chunk cannot go stale. One that a reader is on its way to is not evicted for another's sake.

use std::any::Any;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::bytes::Bytes;
use crate::backing::SegmentId;
use crate::base::buffer::Buffer;
use crate::base::error::Result;
use crate::base::sync::{Condvar, Mutex, MutexGuard};
use crate::base::{blocking, clock};
use crate::pool::{Descriptor, Pool};

/// A reader that has paused for this long loses its chunks to one that needs the room,
const PAUSED: Duration = Duration::from_secs(2);
/// and after this long all chunks go.
const ABANDONED: Duration = Duration::from_secs(20);
/// What a chunk counts as at least, which bounds their number.
const LEAST: usize = 16 << 10;

/// A sequential reader, and the offset in its file at which it will have passed a chunk.
#[derive(Clone, Copy)]
pub struct Claim {
    pub reader: u64,
    pub until: u64,
}

/// While it lives, the segment is not deleted.
pub type Keeper = Weak<dyn Any + Send + Sync>;
/// A segment, and an offset in its payload.
type Start = (SegmentId, u64);

enum Stage {
    Queued(Arc<Descriptor>, Option<Keeper>),
    Loading,
    Ready(Arc<Buffer>),
}

struct Chunk {
    len: usize,
    claim: Option<Claim>,
    stage: Stage,
    used: Instant,
}

struct Reader {
    bytes: usize,
    used: Instant,
}

#[derive(Default)]
struct Chunks {
    /// No two chunks overlap.
    by_start: BTreeMap<Start, Chunk>,
    queue: VecDeque<Start>,
    /// The readers that have a claim on some chunk.
    readers: BTreeMap<u64, Reader>,
    bytes: usize,
    loading: usize,
    stopping: bool,
}

pub struct ReadAhead {
    pool: Arc<Pool>,
    budget: usize,
    chunks: Mutex<Chunks>,
    queued: Condvar,
    loaded: Condvar,
}

impl Chunks {
    fn holding(&self, (id, offset): Start) -> Option<(Start, u64)> {
        let (&start, chunk) = self.by_start.range((id, 0)..=(id, offset)).next_back()?;
        Some((start, start.1 + chunk.len as u64)).filter(|&(_, end)| offset < end)
    }

    fn set_claim(&mut self, start: Start, claim: Option<Claim>) {
        let Some(chunk) = self.by_start.get_mut(&start) else { return };
        let weight = chunk.len.max(LEAST);
        if let Some(Claim { reader, .. }) = claim {
            self.readers.entry(reader).or_insert(Reader { bytes: 0, used: clock::now() }).bytes += weight;
        }
        if let Some(Claim { reader, .. }) = std::mem::replace(&mut chunk.claim, claim) {
            self.readers.entry(reader).and_modify(|own| own.bytes -= weight);
            self.readers.retain(|_, own| own.bytes > 0);
        }
    }

    fn release(&mut self, is_over: impl Fn(Claim) -> bool) {
        let over = self.by_start.iter().filter(|(_, chunk)| chunk.claim.is_some_and(&is_over));
        for (start, is_ready) in
            over.map(|(&start, chunk)| (start, !matches!(chunk.stage, Stage::Queued(..)))).collect::<Vec<_>>()
        {
            if is_ready { self.set_claim(start, None) } else { self.remove(start) }
        }
    }

    fn remove(&mut self, start: Start) {
        self.set_claim(start, None);
        self.bytes -= self.by_start.remove(&start).map_or(0, |chunk| chunk.len.max(LEAST));
    }

    fn release_readers(&mut self, pause: Duration) {
        let paused: Vec<u64> =
            self.readers.iter().filter(|(_, own)| clock::since(own.used) > pause).map(|(&reader, _)| reader).collect();
        if !paused.is_empty() && self.loading == 0 {
            self.release(|claim| paused.contains(&claim.reader));
        }
    }

    /// The chunk without a claim that was used longest ago.
    fn oldest(&self) -> Option<(Instant, Start)> {
        let spare =
            self.by_start.iter().filter(|(_, chunk)| chunk.claim.is_none() && matches!(chunk.stage, Stage::Ready(_)));
        spare.map(|(&start, chunk)| (chunk.used, start)).min()
    }

    /// Says whether there was room.
    fn add(&mut self, start: Start, len: usize, stage: Stage, budget: usize) -> bool {
        if self.bytes + len.max(LEAST) > budget {
            self.release_readers(PAUSED);
        }
        while self.bytes + len.max(LEAST) > budget {
            let Some((_, oldest)) = self.oldest() else { return false };
            self.remove(oldest);
        }
        self.bytes += len.max(LEAST);
        self.by_start.insert(start, Chunk { len, claim: None, stage, used: clock::now() });
        true
    }

    /// The first part of `range` that no chunk has. The chunks before it get `claim`.
    fn first_gap(&mut self, id: SegmentId, mut range: Range<u64>, claim: Option<Claim>) -> Range<u64> {
        while let Some((start, end)) = self.holding((id, range.start)).filter(|_| !range.is_empty()) {
            if claim.is_some() {
                self.set_claim(start, claim);
            }
            range.start = end;
        }
        let next = self.by_start.range((id, range.start)..=(id, u64::MAX)).next();
        range.start..next.map_or(range.end, |(start, _)| start.1.min(range.end))
    }
}

impl ReadAhead {
    pub fn new(pool: Arc<Pool>, budget: usize) -> ReadAhead {
        ReadAhead { pool, budget, chunks: Mutex::default(), queued: Condvar::new(), loaded: Condvar::new() }
    }

    pub fn budget(&self) -> usize {
        self.budget
    }

    pub fn stop(&self) {
        self.chunks.lock().stopping = true;
        self.queued.notify_all();
    }

    /// The start of `range`, or all of it, if a chunk has that.
    pub fn take(&self, id: SegmentId, range: Range<u64>) -> Option<Bytes> {
        let mut chunks = self.chunks.lock();
        loop {
            let (start, end) = chunks.holding((id, range.start))?;
            let chunk = chunks.by_start.get_mut(&start)?;
            chunk.used = clock::now();
            match &chunk.stage {
                Stage::Queued(..) => self.load(&mut chunks, start),

                Stage::Loading => {
                    blocking::announce();
                    self.loaded.wait(&mut chunks);
                }
                Stage::Ready(buffer) => {
                    return Some(Bytes::part_of(
                        buffer.clone(),
                        (range.start - start.1) as usize..(range.end.min(end) - start.1) as usize,
                    ));
                }
            }
        }
    }

    /// Fills `into` with a payload from `offset` on. `fetch` does that for what no chunk has.
    pub fn read(
        &self,
        id: SegmentId,
        mut offset: u64,
        mut into: &mut [u8],
        fetch: impl FnOnce(u64, &mut [u8]) -> Result<()>,
    ) -> Result<()> {
        while !into.is_empty() {
            let Some(bytes) = self.take(id, offset..offset + into.len() as u64) else { return fetch(offset, into) };
            into.split_off_mut(..bytes.len()).unwrap_or_default().copy_from_slice(&bytes);
            offset += bytes.len() as u64;
        }
        Ok(())
    }

    /// A chunk that cannot be loaded is dropped: the reader then meets the error, or a part without it.
    fn load(&self, chunks: &mut MutexGuard<Chunks>, start: Start) {
        let Some(chunk) = chunks.by_start.get_mut(&start).filter(|chunk| matches!(chunk.stage, Stage::Queued(..)))
        else {
            return;
        };
        let (Stage::Queued(descriptor, keeper), len) = (std::mem::replace(&mut chunk.stage, Stage::Loading), chunk.len)
        else {
            return;
        };
        chunks.loading += len;
        let loaded = MutexGuard::unlocked(chunks, || {
            blocking::announce();
            let _kept = keeper.map_or(Some(None), |keeper| keeper.upgrade().map(Some))?;
            let (segments, mut buffer) = (&self.pool.segments, Buffer::new(len));
            segments
                .read_payload(&segments.stripe((*descriptor).clone()), start.1, &mut buffer)
                .ok()
                .map(|()| Arc::new(buffer))
        });
        chunks.loading -= len;
        let Chunks { by_start, readers, .. } = &mut **chunks;
        match (loaded, by_start.get_mut(&start)) {
            (Some(buffer), Some(chunk)) => {
                // Its reader may have been waiting for it, however long that took.
                chunk.claim.inspect(|claim| _ = readers.entry(claim.reader).and_modify(|own| own.used = clock::now()));
                chunk.stage = Stage::Ready(buffer);
            }
            _ => chunks.remove(start),
        }
        self.loaded.notify_all();
        self.queued.notify_one();
    }

    /// Has `range` of a payload loaded for a reader. Says whether there was room for all of it.
    pub fn request(&self, descriptor: &Arc<Descriptor>, mut range: Range<u64>, claim: Claim, keeper: &Keeper) -> bool {
        let (mut chunks, id) = (self.chunks.lock(), descriptor.id);
        loop {
            let gap = chunks.first_gap(id, range.clone(), Some(claim));
            if gap.is_empty() {
                return true;
            }
            let stage = Stage::Queued(descriptor.clone(), Some(keeper.clone()));
            if !chunks.add((id, gap.start), (gap.end - gap.start) as usize, stage, self.budget) {
                return false;
            }
            chunks.set_claim((id, gap.start), Some(claim));
            chunks.queue.push_back((id, gap.start));
            self.queued.notify_one();
            range.start = gap.end;
        }
    }

    /// Loads `range` of a payload that the caller keeps from being deleted, in place of the spare chunks within it.
    pub fn load_now(&self, descriptor: &Descriptor, range: Range<u64>) {
        let (mut chunks, id) = (self.chunks.lock(), descriptor.id);
        let within = chunks.by_start.range((id, range.start)..(id, range.end));
        let spare = within.filter(|(_, chunk)| chunk.claim.is_none() && matches!(chunk.stage, Stage::Ready(_)));
        spare.map(|(&start, _)| start).collect::<Vec<_>>().into_iter().for_each(|start| chunks.remove(start));
        let (gap, stage) = (chunks.first_gap(id, range, None), Stage::Queued(Arc::new(descriptor.clone()), None));
        if !gap.is_empty() && chunks.add((id, gap.start), (gap.end - gap.start) as usize, stage, self.budget) {
            self.load(&mut chunks, (id, gap.start));
        }
    }

    /// The bytes of `range` from the first that no chunk has.
    pub fn lacking(&self, id: SegmentId, range: Range<u64>) -> u64 {
        range.end.saturating_sub(self.chunks.lock().first_gap(id, range.clone(), None).start)
    }

    pub fn has(&self, id: SegmentId, offset: u64) -> bool {
        self.chunks.lock().holding((id, offset)).is_some()
    }

    /// A reader has got to `position`. Returns the bytes that it still has a claim on, and how many it may have.
    pub fn advance(&self, reader: u64, position: u64) -> (usize, usize) {
        let mut chunks = self.chunks.lock();
        if let Some(own) = chunks.readers.get_mut(&reader) {
            own.used = clock::now();
            chunks.release(|claim| claim.reader == reader && claim.until <= position);
        }
        let rivals =
            chunks.readers.iter().filter(|&(&other, own)| other != reader && clock::since(own.used) <= PAUSED).count();
        (chunks.readers.get(&reader).map_or(0, |own| own.bytes), self.budget / (rivals + 1))
    }

    /// Drops the chunks that nobody has come for. Says whether there were any.
    pub fn drop_abandoned_chunks(&self) -> bool {
        let mut chunks = self.chunks.lock();
        let before = chunks.bytes;
        chunks.release_readers(ABANDONED);
        while let Some((_, start)) = chunks.oldest().filter(|&(used, _)| clock::since(used) > ABANDONED) {
            chunks.remove(start);
        }
        chunks.bytes < before
    }

    /// The life of a thread that reads ahead. A chunk takes twice its size while it loads, so not all do at once.
    pub fn run_reader(&self) {
        let mut chunks = self.chunks.lock();
        while !chunks.stopping {
            match (chunks.loading < self.budget / 2).then(|| chunks.queue.pop_front()).flatten() {
                Some(start) => self.load(&mut chunks, start),
                None => self.queued.wait(&mut chunks),
            }
        }
    }
}
