//! All data that no commit has yet, and the threads that write it.
//!
//! While the drives keep up, each segment is synced as it is written. Once programs have to wait for spinning ones, a group of
//! segments shares its syncs. Either way the data stays in memory until it is durable.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::sealed::{Sealed, Stage, Staged};
use super::small_syncs::SmallSyncs;
use super::sorting::in_file_order;
use super::tail::Tail;
use crate::backing::{GIVE_UP, MANY_FILES};
use crate::base::buffer::Buffer;
use crate::base::error::{Error, Result};
use crate::base::sabotage::{self, Bug};
use crate::base::sync::{Condvar, Mutex, MutexGuard, Rank};
use crate::base::wire::MALFORMED;
use crate::base::{blocking, clock};
use crate::code::Params;
use crate::pool::{Copies, Descriptor, Payload, Pool, Purpose, Reservation};
use crate::store::ledger::{Fresh, NewSegment};
use crate::store::read::{CommitView, Location, Reading};
use crate::store::records::{MAX_DATA, Owner, Span};

const RETRY: Duration = Duration::from_millis(250);
/// Segments that are synced together. A larger group would be faster, but all of it is in memory.
const GROUP: usize = MANY_FILES;
const MAX_UNWRITTEN: usize = 3;
/// Beyond a group, the drives need something to go on with when its sync ends.
const MAX_IN_MEMORY: usize = GROUP + 1;
/// A write waits this long for memory while the data before it cannot be stored. That outlasts two spin-ups.
const LONGEST_WAIT: Duration = GIVE_UP.saturating_mul(2);
/// For the sake of small syncs, a write waits no longer than this.
const LONGEST_YIELD: Duration = Duration::from_millis(100);

/// Who writes sealed segments.
#[derive(Clone, Copy, PartialEq)]
enum Writers {
    /// Whoever needs them written.
    Callers,
    Threads,
    /// The callers again. The threads end.
    Stopped,
}

/// What has become of an attempt to store a sealed segment.
enum Attempt {
    Durable(Fresh),
    Unsynced(Box<Staged>),
    Failed(Error),
}

struct Queue {
    tail: Tail,
    /// The data between the latest commit's and the tail.
    sealed: VecDeque<Sealed>,
    writers: Writers,
    /// Programs write faster than the drives take it, so segments share their syncs.
    drives_lag: bool,
    small_syncs: SmallSyncs,
}

pub struct Ingest {
    pool: Arc<Pool>,
    /// A random number for this opening of the pool. Summaries name it.
    opening: u64,
    queue: Mutex<Queue>,
    /// A sealed segment has come, or has got on.
    changed: Condvar,
}

impl Queue {
    /// The sealed segments that are not durable.
    fn in_memory(&self) -> impl Iterator<Item = &Sealed> {
        self.sealed.iter().filter(|sealed| sealed.stage().is_some())
    }

    /// The sealed segments that take no room on the backings yet.
    fn unwritten(&self) -> impl Iterator<Item = &Sealed> {
        self.sealed.iter().filter(|sealed| matches!(sealed.stage(), Some(Stage::Queued(_) | Stage::Writing)))
    }

    /// Why the segments whose last attempt has failed could not be stored.
    fn failures(&self) -> impl Iterator<Item = &Error> {
        self.sealed
            .iter()
            .filter_map(|sealed| if let Stage::Queued(error) = sealed.stage()? { error.as_ref() } else { None })
    }

    /// Whether the unsynced segments should wait for no others, for a caller that needs the data below `end`.
    fn is_group_due(&self, end: Option<u64>) -> bool {
        let count = self.in_memory().filter(|sealed| sealed.is_unsynced()).count();
        let are_all_there =
            |end: u64| self.in_memory().all(|sealed| sealed.span().start >= end || sealed.is_unsynced());
        count >= GROUP || (count > 0 && (!self.drives_lag || end.is_some_and(are_all_there)))
    }

    fn record(&mut self, span: Span, attempt: Attempt) {
        // What is unsynced must not wait for drives that may be away for long.
        self.drives_lag &= !matches!(attempt, Attempt::Failed(_));
        let Some(sealed) = self.sealed.iter_mut().find(|sealed| sealed.span() == span) else { return };
        match attempt {
            Attempt::Durable(fresh) => *sealed = Sealed::durable(span, fresh),
            Attempt::Unsynced(staged) => _ = sealed.go_to(Stage::Unsynced(staged)),
            Attempt::Failed(error) => _ = sealed.go_to(Stage::Queued(Some(error))),
        }
    }
}

/// For transactions. Their lock keeps the tail's end from moving between two of these calls.
impl Ingest {
    pub(in crate::store) fn new(pool: Arc<Pool>, data_end: u64) -> Ingest {
        let queue = Queue {
            tail: Tail::at(data_end),
            sealed: VecDeque::new(),
            writers: Writers::Callers,
            drives_lag: false,
            small_syncs: SmallSyncs::new(),
        };
        let opening = u64::from_le_bytes(pool.entropy().array());
        Ingest { pool, opening, queue: Mutex::ranked(Rank::Ingest, queue), changed: Condvar::new() }
    }

    pub(in crate::store) fn opening(&self) -> u64 {
        self.opening
    }

    /// The address that the next data gets.
    pub fn end(&self) -> u64 {
        self.queue.lock().tail.end()
    }

    /// The bytes of data that take no room on the backings yet.
    pub(in crate::store) fn unwritten_bytes(&self) -> u64 {
        let queue = self.queue.lock();
        queue.tail.bytes().len() as u64 + queue.unwritten().map(|sealed| u64::from(sealed.span().len)).sum::<u64>()
    }

    /// The transactions' `lock` is let go once nobody can see the tail without `data`. Readers of what is committed then
    /// do not wait for the copy.
    pub(in crate::store) fn append(&self, view: &CommitView, mut data: &[u8], owner: Owner, lock: impl Sized) {
        let (queue, len) = (&mut *self.queue.lock(), data.len());
        drop(lock);
        queue.small_syncs.note_write(owner.ino, len as u64);
        let longest = queue.small_syncs.longest_segment();
        while !data.is_empty() {
            let owner = owner.after((len - data.len()) as u64);
            if queue.tail.fill(view, &mut data, owner, longest) {
                queue.sealed.extend(queue.tail.seal(self.opening));
                self.changed.notify_all();
            }
        }
    }

    /// Closes the tail's segment for a commit, and returns where the data ends.
    pub(in crate::store) fn seal(&self) -> u64 {
        let queue = &mut *self.queue.lock();
        queue.sealed.extend(queue.tail.seal(self.opening));
        queue.small_syncs.set_committing(true);
        queue.tail.end()
    }

    /// Takes a segment whose shards are there already for the next data.
    pub(in crate::store) fn adopt(&self, descriptor: Descriptor, reservation: Reservation) {
        let span = Span { start: self.seal(), len: descriptor.contents_len() };
        let mut queue = self.queue.lock();
        queue.sealed.push_back(Sealed::durable(span, Fresh::new(Copies::single(descriptor), vec![span], reservation)));
        queue.tail = Tail::at(span.end());
    }

    /// A commit has taken up the data below `end`.
    pub(in crate::store) fn forget_below(&self, end: u64) {
        let mut queue = self.queue.lock();
        let count = queue.sealed.partition_point(|sealed| sealed.span().start < end);
        queue.sealed.drain(..count);
        queue.small_syncs.set_committing(false);
        self.changed.notify_all();
    }

    /// Adds the part of `span` that no commit has to `reading`.
    pub(in crate::store) fn add_to(&self, reading: &mut Reading, span: Span) -> Result<()> {
        let Queue { tail, sealed, .. } = &*self.queue.lock();
        if span.end() > tail.end() {
            return Err(MALFORMED);
        }
        let later = sealed.iter().skip(sealed.partition_point(|sealed| sealed.span().end() <= span.start));
        later.take_while(|sealed| sealed.span().start < span.end()).for_each(|sealed| sealed.add_to(reading, span));
        let copy_of = |part: Span| tail.bytes()[(part.start - tail.start()) as usize..][..part.len as usize].to_vec();
        let in_tail = span.overlap(tail.start()..tail.end());
        reading.extend(in_tail.map(|part| Location::Memory(Buffer::from(copy_of(part)).into())));
        Ok(())
    }

    /// The data from the address `from` on as entries of the log. `None` if there is too much of it.
    pub(in crate::store) fn log_entries(&self, from: u64) -> Option<Vec<u8>> {
        let (tail, mut entries) = (&self.queue.lock().tail, Vec::new());
        (from >= tail.start() && tail.end() - from <= MAX_DATA).then(|| tail.log_from(from, &mut entries))?;
        Some(entries)
    }
}

/// Writing to the backings.
impl Ingest {
    /// The file `ino` is about to be synced, and with it so many bytes that are `at_risk` in all files.
    pub(in crate::store) fn note_sync(&self, ino: u64, at_risk: u64) {
        // Elsewhere short segments would cost the writer most of its speed, and the commit would still take long.
        let are_drives_quick = || !self.pool.members.has_remote() && !self.pool.members.gain_by_sharing_syncs();
        let is_held_up = at_risk > MAX_DATA && are_drives_quick();
        self.queue.lock().small_syncs.note_sync(ino, is_held_up);
    }

    pub(in crate::store) fn note_synced(&self, ino: u64) {
        self.queue.lock().small_syncs.note_synced(ino);
    }

    /// Waits a moment, if a write to the file `ino` would hold up the small syncs of others.
    pub fn give_way(&self, ino: u64) {
        let (mut queue, deadline) = (self.queue.lock(), clock::now() + LONGEST_YIELD);
        while queue.small_syncs.go_before(ino, || queue.unwritten().count()) && clock::now() < deadline {
            blocking::announce();
            // A failure is left to the write's own wait for memory.
            if queue.writers == Writers::Threads || !self.write_next(&mut queue, None).unwrap_or(false) {
                self.changed.wait_until(&mut queue, Some(deadline));
            }
        }
    }

    /// Returns once there is memory for more data.
    pub(in crate::store) fn wait_for_memory(&self) -> Result<()> {
        let (mut queue, mut first_failure) = (self.queue.lock(), None);
        while queue.unwritten().count() > MAX_UNWRITTEN || queue.in_memory().count() > MAX_IN_MEMORY {
            blocking::announce();
            if queue.failures().any(|error| matches!(error, Error::Full)) {
                return Err(Error::Full);
            }
            let has_failed = queue.failures().next().is_some();
            queue.drives_lag = !has_failed;
            if has_failed
                && clock::since(*first_failure.get_or_insert_with(clock::now)) > LONGEST_WAIT
                && !sabotage::is_on(Bug::WaitsForeverUnderLiars)
            {
                return Err(Error::NotDurable);
            }
            if queue.writers == Writers::Threads || !self.write_next(&mut queue, None)? {
                self.changed.wait_for(&mut queue, RETRY);
            }
            self.pool.members.check_writable()?;
        }
        Ok(())
    }

    /// Makes all data below `end` durable, and returns the segments that hold what no commit has of it.
    pub(in crate::store) fn write_up_to(&self, end: u64) -> Result<Vec<NewSegment>> {
        let (mut queue, is_wanted) = (self.queue.lock(), |sealed: &&Sealed| sealed.span().start < end);
        while queue.in_memory().any(|sealed| is_wanted(&sealed)) {
            if !self.write_next(&mut queue, Some(end))? {
                self.changed.wait(&mut queue);
            }
        }
        let is_all_written = queue.in_memory().next().is_none();
        queue.drives_lag &= !is_all_written;
        Ok(queue.sealed.iter().filter(is_wanted).filter_map(Sealed::segment).cloned().collect())
    }

    /// Takes a sealed segment one stage on: any, or one below `end`. Says whether there was one that nobody else is at.
    fn write_next(&self, queue: &mut MutexGuard<Queue>, end: Option<u64>) -> Result<bool> {
        if queue.is_group_due(end) {
            return self.sync_group(queue).map(|()| true);
        }
        let shares_syncs = queue.drives_lag && self.pool.members.gain_by_sharing_syncs();
        let mut wanted = queue.sealed.iter_mut().filter(|sealed| end.is_none_or(|end| sealed.span().start < end));
        let Some((span, bytes, params)) = wanted.find_map(Sealed::start_writing) else { return Ok(false) };
        let written = MutexGuard::unlocked(queue, || {
            self.write_segment(span, &bytes, params, shares_syncs)
                .inspect_err(|_| self.pool.members.refresh_if_unsure())
        });
        let failure = written.as_ref().err().cloned();
        queue.record(span, written.unwrap_or_else(Attempt::Failed));
        self.changed.notify_all();
        failure.map_or(Ok(true), Err)
    }

    fn write_segment(&self, span: Span, bytes: &[u8], params: Params, shares_syncs: bool) -> Result<Attempt> {
        let (reservation, sorted) = (self.pool.segments.reserve(), in_file_order(bytes));
        let (bytes, spans) =
            sorted.as_ref().map_or((bytes, vec![span]), |(sorted, summary)| (&sorted[..], summary.spans()));
        let payload = Payload { params, purpose: Purpose::Data, bytes, compression: self.pool.members.compression() };
        if shares_syncs {
            let segment = self.pool.write_unsynced(&reservation, payload)?;
            Ok(Attempt::Unsynced(Box::new(Staged { segment, spans, reservation })))
        } else {
            Ok(Attempt::Durable(Fresh::new(self.pool.write(&reservation, payload)?, spans, reservation)))
        }
    }

    fn sync_group(&self, queue: &mut MutexGuard<Queue>) -> Result<()> {
        let (mut segments, mut group) = (Vec::new(), Vec::new());
        for sealed in queue.sealed.iter_mut().filter(|sealed| sealed.is_unsynced()) {
            if let Some(Stage::Unsynced(staged)) = sealed.go_to(Stage::Syncing) {
                segments.push(staged.segment);
                group.push((sealed.span(), staged.spans, staged.reservation));
            }
        }
        let synced = MutexGuard::unlocked(queue, || {
            self.pool.segments.sync(segments).inspect_err(|_| self.pool.members.refresh_if_unsure())
        });
        self.changed.notify_all();
        match synced {
            Ok(all_copies) => {
                for (copies, (span, spans, reservation)) in all_copies.into_iter().zip(group) {
                    queue.record(span, Attempt::Durable(Fresh::new(copies, spans, reservation)));
                }
                Ok(())
            }
            Err(error) => {
                group.into_iter().for_each(|(span, ..)| queue.record(span, Attempt::Failed(error.clone())));
                Err(error)
            }
        }
    }

    /// The life of a writer thread.
    pub fn run_writer(&self) {
        let mut queue = self.queue.lock();
        if queue.writers == Writers::Callers {
            queue.writers = Writers::Threads;
        }
        while queue.writers == Writers::Threads {
            match self.write_next(&mut queue, None) {
                Ok(true) => {}
                Ok(false) if queue.drives_lag => {
                    let has_paused =
                        !self.changed.wait_for(&mut queue, RETRY) && queue.in_memory().all(Sealed::is_unsynced);
                    queue.drives_lag &= !has_paused;
                }
                Ok(false) => self.changed.wait(&mut queue),
                Err(_) => MutexGuard::unlocked(&mut queue, || clock::sleep(RETRY)),
            }
        }
    }

    /// Ends the writer threads.
    pub(in crate::store) fn stop(&self) {
        self.queue.lock().writers = Writers::Stopped;
        self.changed.notify_all();
    }
}
