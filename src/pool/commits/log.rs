//! The intent log: it makes a small `fsync` durable in one round of parallel writes.
//!
//! A record is a tiny segment. Every voter gets its sealed header, and those in its placement get
//! their shard behind it, at the same offset of one file. Records belong to one commit, so the
//! next commit empties the log without touching it.
//!
//! A record is acknowledged only if every backing that it was sent to took it. So a record that
//! one of them lacks was never promised to anyone, and may be dropped.

use std::sync::Arc;

use parking_lot::Mutex;

use super::log_reader::{ALIGNMENT, CAPACITY, Contents, Header, LogReader};
use crate::backing::{Batch, Lane, Name, PATIENCE, SegmentId};
use crate::base::error::{Error, Result};
use crate::base::sabotage::{self, Bug};
use crate::base::set::Small;
use crate::base::wire;
use crate::pool::context::PoolContext;
use crate::pool::members::{Membership, Order};
use crate::pool::records::{CommitId, Descriptor, Members};
use crate::pool::segments::Segments;

/// The file doubles from here, since syncing is much quicker where it need not grow.
const FIRST_SIZE: usize = 128 << 10;

#[derive(Clone, Default)]
struct Cursor {
    /// Those that hold the commit. Empty while no record may be added.
    members: Members,
    offset: usize,
    /// How far the files have been grown. One that is shorter after all is only slower.
    size: usize,
    previous: SegmentId,
    records: usize,
    /// Those that may have a log file.
    used: Option<Members>,
}

pub struct Log {
    context: Arc<PoolContext>,
    members: Arc<Membership>,
    segments: Arc<Segments>,
    cursor: Mutex<Cursor>,
}

impl Log {
    pub fn new(context: Arc<PoolContext>, members: Arc<Membership>, segments: Arc<Segments>) -> Log {
        Log { context, members, segments, cursor: Mutex::default() }
    }

    /// No record is added until the next commit.
    pub fn close(&self) {
        self.cursor.lock().members = Members::EMPTY;
    }

    /// After a commit that `members` hold.
    pub fn restart(&self, members: Members) {
        let mut cursor = self.cursor.lock();
        *cursor = Cursor { members, size: cursor.size, used: cursor.used, ..Cursor::default() };
    }

    /// For a record of `len` bytes, if enough members can take one.
    fn header(&self, cursor: &Cursor, commit: CommitId, len: usize) -> Option<Header> {
        let table = self.members.table();
        let sent_to = cursor.members & table.writable(PATIENCE) & table.roster().active();
        let is_a_quorum = table.all_voters().iter().all(|voters| voters.are_met_by(sent_to));
        let can_all_append = (sent_to - table.members_that(|_, handle| handle.drive.backing().appends())).is_empty();
        let mut descriptor = Descriptor::new(SegmentId(self.context.entropy.array()), table.roster().params, len);
        drop(table);
        descriptor.placement = self.segments.place_record(descriptor.params, sent_to);
        let has_enough_shards = (descriptor.members() & sent_to).len() >= self.segments.shards_needed(&descriptor);
        (is_a_quorum && can_all_append && has_enough_shards).then_some(Header {
            commit,
            previous: cursor.previous,
            sent_to,
            descriptor,
        })
    }

    /// Says whether `payload` is durable now.
    pub fn append(&self, _: &Order, commit: CommitId, payload: &[u8]) -> bool {
        let before = self.cursor.lock().clone();
        let Some(header) = self.header(&before, commit, payload.len()) else { return false };
        let sealed = self.context.key.seal_record("log", wire::encode(&header), 1, &self.context.entropy);
        let (offset, len) = (before.offset, (sealed.len() + header.descriptor.shard_len()).next_multiple_of(ALIGNMENT));
        if offset + len > CAPACITY {
            return false;
        }
        let shards = self.segments.stripe(header.descriptor.clone()).encode(payload, &self.context.entropy);
        let size = before.size.max(FIRST_SIZE).max((offset + len).next_power_of_two());
        let (mut batch, handles) = (Batch::new(), self.members.table().handles(header.sent_to));
        for (member, handle) in &handles {
            let mut bytes = sealed.clone();
            for role in header.descriptor.roles_of(Members::of(*member)).iter() {
                bytes.extend_from_slice(&shards[role.index()]);
            }
            bytes.resize(if size > before.size { size - offset } else { len }, 0);
            let unfenced = handle.expected;
            let fenced = unfenced.fenced(self.members.table().roots_stamp(*member));
            batch.submit((), &handle.drive, Lane::Ordered, move |backing| {
                let writes_as = if sabotage::is_on(Bug::LogsWithoutAFence) { unfenced } else { fenced };
                // Where no lock holds off a later writer, it still reads the log after it has changed the roots.
                fenced.check_fence(backing.overwrite(writes_as, Name::Log, offset as u64, &bytes)?)
            });
        }
        let taken = batch.finish(|_| true).iter().filter(|(_, result)| result.is_ok()).count();
        let is_durable =
            taken == header.sent_to.len() || (taken > 0 && sabotage::is_on(Bug::AcknowledgesAPartialLogRecord));
        let mut cursor = self.cursor.lock();
        cursor.records += 1;
        cursor.used = before.used.map(|used| used | header.sent_to);
        if is_durable {
            (cursor.offset, cursor.size, cursor.previous) = (offset + len, size, header.descriptor.id);
        } else {
            cursor.members = Members::EMPTY;
        }
        is_durable
    }

    fn read(&self, commit: CommitId) -> Contents {
        LogReader { context: &self.context, members: &self.members, segments: &self.segments, commit }.read()
    }

    pub fn replay(&self, commit: CommitId) -> Result<Vec<Vec<u8>>> {
        let contents = self.read(commit);
        if contents.is_hidden || contents.promised > contents.payloads.len() {
            if !self.context.settings.rewind {
                return Err(Error::Unreadable("what was last written with fsync"));
            }
            log::warn!("what was last written with fsync is out of reach, and is left out");
        }
        self.cursor.lock().records = contents.payloads.len().max(contents.promised);
        Ok(contents.payloads)
    }

    /// Whether it has records that we have neither replayed nor written.
    pub fn has_grown(&self, commit: CommitId) -> Result<bool> {
        let contents = self.read(commit);
        if contents.is_hidden && !self.context.settings.rewind {
            return Err(Error::NotDurable);
        }
        Ok(contents.promised > self.cursor.lock().records)
    }

    pub fn discard_if_empty(&self, _: &Order) {
        let (writable, mut cursor) = (self.members.writable(), self.cursor.lock());
        if cursor.records > 0 {
            return;
        }
        cursor.size = 0;
        let used = cursor.used.replace(Members::EMPTY).unwrap_or(writable);
        drop(cursor);
        let (mut batch, handles) = (Batch::new(), self.members.table().handles(used & writable));
        for handle in handles.into_values() {
            let (guard, expected) = (self.members.guard(), handle.expected);
            batch.submit((), &handle.drive, Lane::Ordered, move |backing| {
                guard.run(backing, expected, |fenced| backing.delete(fenced, Name::Log))
            });
        }
        // A log that stays is harmless.
        batch.finish(|_| true);
    }
}
