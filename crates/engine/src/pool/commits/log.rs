//! The intent log: it makes a small `fsync` durable in one round of parallel writes.
//!
//! A record is a tiny segment. Every voter gets its sealed header, and those in its placement get
//! their shard behind it, at the same offset of one file. Records belong to one commit, so the
//! next commit empties the log without touching it. Each term has its own file. A bucket cannot append,
//! and takes each record as an object.
//!
//! A record is acknowledged only if every backing that it was sent to took it. So a record that
//! one of them lacks was never promised to anyone, and may be dropped.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::base::sync::Mutex;

use super::log_reader::{ALIGNMENT, CAPACITY, LogReader, MAX_FILES, Missing, ReadLog};
use crate::backing::{Batch, Lane, Name, PATIENCE, SegmentId};
use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::base::sabotage::{self, Bug};
use crate::base::set::Small;
use crate::pool::context::PoolContext;
use crate::pool::members::{Membership, Order};
use crate::pool::records::{CommitId, Descriptor, LogHeader, MemberId, Members, Purpose, Root, Term};
use crate::pool::segments::{Segments, reserve_of};

/// Syncing is much quicker where a file need not grow. So while records follow each other this closely, the file
/// doubles, from the first size on.
const CLOSELY: Duration = Duration::from_millis(150);
const FIRST_SIZE: usize = 32 << 10;
/// Of one member. A later listing finds any others.
const MAX_KNOWN_FILES: usize = 4 * MAX_FILES as usize;

#[derive(Clone, Default)]
struct Cursor {
    /// Those that hold the commit. Empty while no record may be added.
    members: Members,
    offset: usize,
    /// How far the files have been grown. One that is shorter after all is only slower.
    size: usize,
    previous: SegmentId,
    records: usize,
    last_record: Option<Instant>,
    term: Term,
}

#[derive(Default)]
pub struct Replay {
    pub payloads: Vec<Vec<u8>>,
    /// They are all that may have been acknowledged.
    pub is_complete: bool,
    /// Records that follow one which is lost.
    pub strays: Vec<Vec<u8>>,
}

pub struct Log {
    context: Arc<PoolContext>,
    members: Arc<Membership>,
    segments: Arc<Segments>,
    cursor: Mutex<Cursor>,
    /// Those that may be there, of any term.
    files: Mutex<BTreeMap<MemberId, BTreeSet<Name>>>,
}

impl Log {
    pub fn new(context: Arc<PoolContext>, members: Arc<Membership>, segments: Arc<Segments>, opened: &Root) -> Log {
        let files = opened.roster.members.keys().map(|&member| (member, [opened.name_of_log()].into())).collect();
        Log { context, members, segments, cursor: Mutex::default(), files: Mutex::new(files) }
    }

    pub fn note_files(&self, member: MemberId, names: impl IntoIterator<Item = Name>) {
        let mut files = self.files.lock();
        let known = files.entry(member).or_default();
        known.extend(names.into_iter().take(MAX_KNOWN_FILES.saturating_sub(known.len())));
    }

    /// No record is added until the next commit.
    pub fn close(&self) {
        self.cursor.lock().members = Members::EMPTY;
    }

    /// After a commit that `members` hold.
    pub fn restart(&self, members: Members, term: Term) {
        let mut cursor = self.cursor.lock();
        *cursor =
            Cursor { members, term, size: if cursor.term == term { cursor.size } else { 0 }, ..Cursor::default() };
    }

    /// Whether the files may grow to `size`. What they hold still has to be committed, and the reserve is for deleting.
    fn has_room(&self, members: Members, size: usize) -> bool {
        let spaces = self.members.spaces(members);
        spaces.values().all(|space| space.free >= reserve_of(space.size) + 2 * size as u64)
    }

    /// For a record of `len` bytes, if enough members can take one.
    fn header(&self, cursor: &Cursor, commit: CommitId, head: SegmentId, len: usize) -> Option<LogHeader> {
        let table = self.members.table();
        let sent_to = (cursor.members & table.writable(PATIENCE) & table.roster().active()) - table.left_behind();
        let is_a_quorum = table.all_voters().iter().all(|voters| voters.are_met_by(sent_to));
        let can_all_append = (sent_to - table.members_that(|_, handle| handle.drive.backing().appends())).is_empty();
        // It names no file, so its counter can be random too. Years of records would exhaust 80 bits, and repeat a key.
        let counter = u64::from_le_bytes(self.context.entropy.array()) % SegmentId::COUNTERS;
        let mut descriptor = Descriptor::new(
            SegmentId::ordered(counter, self.context.entropy.array()),
            table.roster().params,
            Purpose::Log,
            len,
        );
        descriptor.key_epoch = table.newest_root().roster.sharing.epoch();
        drop(table);
        descriptor.placement = self.segments.place(descriptor.params, 0, sent_to, Members::EMPTY);
        self.members.note_placement(descriptor.members());
        let has_enough_shards = (descriptor.members() & sent_to).len() >= self.segments.shards_needed(&descriptor);
        (is_a_quorum && (can_all_append || cursor.records < MAX_FILES as usize) && has_enough_shards)
            .then_some(LogHeader { commit, previous: cursor.previous, sent_to, descriptor, head })
    }

    /// Says whether `payload` is durable now.
    pub fn append(&self, _: &Order, commit: CommitId, head: SegmentId, payload: &[u8]) -> bool {
        let before = self.cursor.lock().clone();
        let Some(header) = self.header(&before, commit, head, payload.len()) else { return false };
        let sealed = header.seal(&self.context.keys, &self.context.entropy);
        let (offset, len) = (before.offset, (sealed.len() + header.descriptor.shard_len()).next_multiple_of(ALIGNMENT));
        let doubles = offset + len > before.size && before.last_record.is_some_and(|last| clock::since(last) < CLOSELY);
        let size =
            if doubles { (offset + len).next_power_of_two().max(FIRST_SIZE) } else { before.size.max(offset + len) };
        if size > CAPACITY || (size > before.size && !self.has_room(header.sent_to, size)) {
            return false;
        }
        let shards = self.segments.stripe(header.descriptor.clone()).encode(payload, &self.context.entropy);
        let (mut batch, handles) = (Batch::default(), self.members.table().handles(header.sent_to));
        for (&member, handle) in &handles {
            let mut bytes = sealed.clone();
            for role in header.descriptor.roles_of(Members::of(member)).iter() {
                bytes.extend_from_slice(&shards[role.index()]);
            }
            let appends = handle.drive.backing().appends();
            let name = Name::Log { term: commit.term.bytes(), record: if appends { 0 } else { before.records as u32 } };
            bytes.resize(if appends && size > before.size { size - offset } else { len }, 0);
            self.note_files(member, [name]);
            let (unfenced, guard, mut table) = (handle.expected, self.members.guard(), self.members.table());
            let fenced = unfenced.fenced(table.roots_stamp(member));
            table.spend(handle.location, (size - before.size) as u64);
            drop(table);
            // A later writer reads the log after it has changed the roots. So a record counts if they are still ours after it.
            batch.submit((), &handle.drive, Lane::Ordered, move |backing| {
                if sabotage::is_on(Bug::LogsWithoutAFence) {
                    backing.overwrite(unfenced, name, offset as u64, &bytes).map(|_| ())
                } else if appends {
                    fenced.check_fence(backing.overwrite(fenced, name, offset as u64, &bytes)?)
                } else {
                    backing.put(unfenced, name, &bytes).and_then(|()| guard.look(backing, unfenced))
                }
            });
        }
        let taken = batch.finish(|_| true).iter().filter(|(_, result)| result.is_ok()).count();
        let is_durable =
            taken == header.sent_to.len() || (taken > 0 && sabotage::is_on(Bug::AcknowledgesAPartialLogRecord));
        let mut table = self.members.table();
        // Once they are back, a commit makes up for it.
        let from = SegmentId::first_with(self.segments.open_counters().start);
        (header.descriptor.members() - header.sent_to).iter().for_each(|member| table.note_missed_shard(member, from));
        drop(table);
        let mut cursor = self.cursor.lock();
        (cursor.records, cursor.last_record) = (cursor.records + 1, Some(clock::now()));

        if is_durable {
            // One that has missed a record could not show the later ones.
            cursor.members = header.sent_to;
            (cursor.offset, cursor.size, cursor.previous) = (offset + len, size, header.descriptor.id);
        } else {
            cursor.members = Members::EMPTY;
        }
        is_durable
    }

    fn reader<'a>(&'a self, root: &'a Root) -> LogReader<'a> {
        LogReader { context: &self.context, members: &self.members, segments: &self.segments, root }
    }

    pub fn replay(&self, root: &Root) -> Replay {
        let ReadLog { payloads, strays, promised, is_hidden } = self.reader(root).read();
        self.cursor.lock().records = payloads.len().max(promised);
        Replay { is_complete: !is_hidden && promised <= payloads.len(), payloads, strays }
    }

    /// Gives the members that take writes what they lack of the log that follows `root`.
    pub fn mend(&self, _: &Order, root: &Root) {
        let (missing, writable) = (self.reader(root).missing(), self.members.writable());
        let (mut batch, handles) = (Batch::default(), self.members.table().handles(writable));
        for Missing { member, record, offset, bytes } in missing {
            let Some(handle) = handles.get(&member) else { continue };
            let (guard, expected, term) = (self.members.guard(), handle.expected, root.commit.term.bytes());
            batch.submit(member, &handle.drive, Lane::Ordered, move |backing| {
                guard.run(backing, expected, |fenced| match backing.appends() {
                    true => backing.overwrite(fenced, Name::Log { term, record: 0 }, offset as u64, &bytes).map(|_| ()),
                    false => backing.put(fenced, Name::Log { term, record: record as u32 }, &bytes),
                })
            });
        }
        for (member, result) in batch.finish(|_| true) {
            result.unwrap_or_else(|error| self.members.table().note_write_error(member, &error));
        }
    }

    /// The commit and the head that each of the logs follows which listings have shown.
    pub fn commits(&self, root: &Root) -> BTreeMap<CommitId, SegmentId> {
        let names: BTreeSet<Name> = self.files.lock().values().flatten().copied().collect();
        let firsts = names.into_iter().rev().filter(|name| matches!(name, Name::Log { record: 0, .. }));
        let headers = firsts.take(MAX_FILES as usize).flat_map(|name| self.reader(root).first_headers(name));
        headers.map(|header| (header.commit, header.head)).collect()
    }

    /// Whether it has records that we have neither replayed nor written.
    pub fn has_grown(&self, root: &Root) -> Result<bool> {
        let contents = self.reader(root).read();
        if contents.is_hidden && !self.context.settings.rewind {
            return Err(Error::NotDurable);
        }
        Ok(contents.promised > self.cursor.lock().records)
    }

    pub fn discard_if_empty(&self, _: &Order) {
        let keeps_earlier = self.members.kept_below().is_some();
        let (writable, mut cursor) = (self.members.writable() - self.members.left_behind(), self.cursor.lock());
        if cursor.records > 0 {
            return;
        }
        cursor.size = 0;
        let own = cursor.term.bytes();
        drop(cursor);
        let may_go = |name: &Name| !keeps_earlier || matches!(name, Name::Log { term, .. } if *term == own);
        let (mut batch, handles) = (Batch::default(), self.members.table().handles(writable));
        for (member, handle) in handles {
            let names: Vec<Name> = self.files.lock().remove(&member).into_iter().flatten().filter(may_go).collect();
            if names.is_empty() {
                continue;
            }
            let (guard, expected) = (self.members.guard(), handle.expected);
            batch.submit((), &handle.drive, Lane::Ordered, move |backing| {
                guard.run(backing, expected, |fenced| names.iter().try_for_each(|&name| backing.delete(fenced, name)))
            });
        }
        // A log that stays is harmless.
        batch.finish(|_| true);
    }
}
