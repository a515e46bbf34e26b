//! The intent log: it makes a small `fsync` durable in one round of parallel writes.
//!
//! A record is a tiny segment. Every voter gets its sealed header, and those in its placement get
//! their shard behind it, at the same offset of one file. Records belong to one commit, so the
//! next commit empties the log without touching it.
//!
//! A record is acknowledged only if every backing that it was sent to took it. So a record that
//! one of them lacks was never promised to anyone, and may be dropped.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use super::Pool;
use super::gather::Rows;
use super::opener::Opener;
use super::root::CommitId;
use super::roster::{MemberId, Members};
use super::segment::Descriptor;
use crate::backing::{self, Batch, GIVE_UP, Lane, Name, PATIENCE, SegmentId};
use crate::base::error::{Error, Result};
use crate::base::set::Small;
use crate::base::wire;
use crate::code::Roles;

const CAPACITY: usize = 2 << 20;
/// Records start on disk blocks of their own, so that a torn write spares those before.
const ALIGNMENT: usize = 4096;
/// The file doubles from here, since syncing is much quicker where it need not grow.
const FIRST_SIZE: usize = 128 << 10;

/// A member and what its log holds.
type LogFile = (MemberId, Arc<[u8]>);

#[derive(Clone, Default)]
pub struct LogCursor {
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

impl LogCursor {
    pub fn after_commit(members: Members, before: &LogCursor) -> LogCursor {
        LogCursor { members, size: before.size, used: before.used, ..LogCursor::default() }
    }

    pub fn close(&mut self) {
        self.members = Members::EMPTY;
    }
}

#[derive(Clone, PartialEq, BorshSerialize, BorshDeserialize)]
struct Header {
    commit: CommitId,
    previous: SegmentId,
    sent_to: Members,
    descriptor: Descriptor,
}

#[derive(Default)]
struct Contents {
    /// Up to the first that cannot be decoded.
    payloads: Vec<Vec<u8>>,
    /// How many records may have been acknowledged.
    promised: usize,
    /// Backings that are here did not answer, and with the absent ones they could hold a record unseen.
    is_hidden: bool,
}

impl Pool {
    /// Says whether `payload` is durable now. If not, only a commit can make it so.
    pub fn log(&self, payload: &[u8]) -> bool {
        let _order = self.order.lock();
        let mut descriptor = Descriptor::new(SegmentId(self.entropy.array()), self.params(), payload.len());
        let mut state = self.state.lock();
        let (cursor, voters) = (state.log.clone(), state.all_voters());
        let appendable = state.members_that(|_, seat| seat.drive.backing().appends());
        let sent_to = cursor.members & state.writable(PATIENCE) & state.roster.active();
        descriptor.placement = state.place(descriptor.params, 0, sent_to);
        let holders = (descriptor.members() & sent_to).len();
        let enough =
            voters.iter().all(|voters| voters.are_met_by(sent_to)) && holders >= self.shards_needed(&descriptor);
        if !enough || !(sent_to - appendable).is_empty() || state.outdated || state.has_seen_a_rival() {
            return false;
        }
        let header = Header { commit: state.root.commit, previous: cursor.previous, sent_to, descriptor };
        let sealed = self.key.seal_record("log", wire::encode(&header), 1, &self.entropy);
        let len = (sealed.len() + header.descriptor.shard_len()).next_multiple_of(ALIGNMENT);
        if cursor.offset + len > CAPACITY {
            return false;
        }
        state.log.close();
        state.log.used = cursor.used.map(|used| used | sent_to);
        let seats: Vec<_> =
            state.seats(sent_to).into_iter().map(|(member, seat)| (member, state.roots_stamp(&seat), seat)).collect();
        drop(state);

        let shards = self.stripe(header.descriptor.clone()).encode(payload, &self.entropy);
        let end = cursor.offset + len;
        let size = cursor.size.max(FIRST_SIZE).max(end.next_power_of_two());
        let padded = if size > cursor.size { size - cursor.offset } else { len };
        let mut batch = Batch::new();
        for (member, roots, seat) in seats {
            let mut bytes = sealed.clone();
            header
                .descriptor
                .roles_of(Members::of(member))
                .iter()
                .for_each(|role| bytes.extend_from_slice(&shards[role.index()]));
            bytes.resize(padded, 0);
            batch.submit(member, &seat.drive, Lane::Ordered, move |backing| {
                let fenced = seat.expected.fenced(roots);
                // Where no lock holds off a later writer, it still reads the log after it has changed the roots.
                fenced.check_fence(backing.overwrite(fenced, Name::Log, cursor.offset as u64, &bytes)?)
            });
        }
        let durable = batch.finish(|_| true).iter().all(|(_, result)| result.is_ok());
        let log = &mut self.state.lock().log;
        log.records += 1;
        if durable {
            (log.members, log.offset, log.size, log.previous) = (cursor.members, end, size, header.descriptor.id);
        }
        durable
    }

    /// The payloads logged since the commit that was opened.
    pub fn replay_log(&self) -> Result<Vec<Vec<u8>>> {
        let contents = self.read_log();
        if contents.is_hidden || contents.promised > contents.payloads.len() {
            if !self.settings.rewind {
                return Err(Error::Unreadable("what was last written with fsync"));
            }
            log::warn!("what was last written with fsync is out of reach, and is left out");
        }
        self.state.lock().log.records = contents.payloads.len().max(contents.promised);
        Ok(contents.payloads)
    }

    pub(super) fn log_has_grown(&self) -> Result<bool> {
        let contents = self.read_log();
        if contents.is_hidden && !self.settings.rewind {
            return Err(Error::NotDurable);
        }
        Ok(contents.promised > self.state.lock().log.records)
    }

    /// Gives back the log's space, if no record in it counts.
    pub fn discard_log(&self) {
        let _order = self.order.lock();
        let mut state = self.state.lock();
        if !state.settled || state.log.records > 0 {
            return;
        }
        let writable = state.writable(PATIENCE);
        state.log.size = 0;
        let used = state.log.used.replace(Members::EMPTY).unwrap_or(writable);
        let seats = state.seats(used & writable);
        drop(state);
        let mut batch = Batch::new();
        for (member, seat) in seats {
            let guard = self.guard();
            batch.submit(member, &seat.drive, Lane::Ordered, move |backing| {
                guard.run(backing, seat.expected, |fenced| backing.delete(fenced, Name::Log))
            });
        }
        // A log that stays is harmless.
        batch.finish(|_| true);
    }

    /// The logs that could be read, and [`Contents::is_hidden`].
    fn fetch_logs(&self) -> (Vec<LogFile>, bool) {
        let state = self.state.lock();
        let (seats, voters) = (state.seats(state.readable(GIVE_UP)), state.all_voters());
        let (fit, k) = (state.members_that(|_, seat| seat.fit), state.roster.params.k());
        let asked = seats.len();
        drop(state);
        let sees_all = |answered: Members| voters.iter().all(|voters| !voters.are_met_by(voters.members - answered));
        let mut batch = Batch::new();
        for (member, seat) in seats {
            batch.submit(member, &seat.drive, Lane::Ordered, move |backing| {
                let mut bytes = vec![0; CAPACITY];
                let count = match backing.read(
                    seat.expected,
                    Name::Log,
                    std::slice::from_ref(&(0..CAPACITY as u64)),
                    &mut bytes,
                ) {
                    Err(error) if error.kind() == std::io::ErrorKind::NotFound => 0,
                    read => read?,
                };
                Ok(Arc::from(&bytes[..count.min(CAPACITY)]))
            });
        }
        let results = batch.finish(|done| done.len() >= k && sees_all(done.iter().copied().collect()));
        // A backing that has lost the log's directory has nothing to hide, and counts as absent.
        let is_gutted = |(member, log): &&(MemberId, std::io::Result<_>)| {
            !fit.contains(*member) && log.as_ref().is_err_and(backing::is_moved)
        };
        let asked = asked - results.iter().filter(is_gutted).count();
        let mut logs: Vec<_> = results.into_iter().filter_map(|(member, log)| Some((member, log.ok()?))).collect();
        logs.sort_by_key(|log| log.0);
        let is_hidden = logs.len() < asked && !sees_all(logs.iter().map(|log| log.0).collect());
        (logs, is_hidden)
    }

    fn read_log(&self) -> Contents {
        let (logs, is_hidden) = self.fetch_logs();
        let state = self.state.lock();
        let commit = state.root.commit;
        // Only a backing that has kept its contents can show that a record never reached it.
        let witnesses = state.members_that(|presence, seat| !presence.blank && seat.ceiling >= commit)
            & logs.iter().map(|log| log.0).collect();
        drop(state);
        let (mut contents, mut offset, mut previous) =
            (Contents { is_hidden, ..Contents::default() }, 0, SegmentId::default());
        for number in 0.. {
            let Some((header, start)) = self.header_at(&logs, offset, commit, previous) else { break };
            let (payload, holders) = self.record(&logs, &header, offset..start);
            if (header.sent_to & witnesses) - holders == Members::EMPTY {
                contents.promised = number + 1;
            }
            // A record is written only after the one before it was acknowledged.
            contents.promised = contents.promised.max(number);
            contents.payloads.extend(payload.filter(|_| contents.payloads.len() == number));
            offset = (start + header.descriptor.shard_len()).next_multiple_of(ALIGNMENT);
            previous = header.descriptor.id;
        }
        contents
    }

    /// The header that most backings have at `offset`, and where it ends.
    fn header_at(
        &self,
        logs: &[LogFile],
        offset: usize,
        commit: CommitId,
        previous: SegmentId,
    ) -> Option<(Header, usize)> {
        let parse = |log: &[u8]| {
            let (plain, len) = self.key.open_record("log", log.get(offset..)?)?;
            let header: Header = wire::decode(&plain).ok()?;
            let fits = header.descriptor.is_valid() && header.descriptor.shard_len() <= CAPACITY;
            (fits && header.commit == commit && header.previous == previous).then_some((header, offset + len))
        };
        let found: Vec<(Header, usize)> = logs.iter().filter_map(|(_, log)| parse(log)).collect();
        let votes = |header: &&(Header, usize)| found.iter().filter(|other| other == header).count();
        found.iter().max_by_key(votes).filter(|header| votes(header) > self.settings.liars).cloned()
    }

    /// A record's payload, and who holds their part of it whole.
    fn record(&self, logs: &[LogFile], header: &Header, at: std::ops::Range<usize>) -> (Option<Vec<u8>>, Members) {
        let (descriptor, stripe) = (&header.descriptor, self.stripe(header.descriptor.clone()));
        let (mut rows, mut holders) = (Rows::new(descriptor, 0..descriptor.columns()), Members::EMPTY);
        let encoded = wire::encode(header);
        for (member, log) in logs {
            let role = descriptor.roles_of(Members::of(*member));
            if let (Some(shard), false) = (log.get(at.end..at.end + descriptor.shard_len()), role.is_empty()) {
                rows.insert(stripe.code.rows_of(role), shard.to_vec().into());
            }
            let has_header = log
                .get(at.clone())
                .and_then(|bytes| self.key.open_record("log", bytes))
                .is_some_and(|(plain, _)| plain == encoded);
            if has_header
                && stripe.code.rows_of(role).all(|row| rows.columns().all(|column| stripe.is_sound(&rows, row, column)))
            {
                holders.insert(*member);
            }
        }
        let (mut payload, mut bad) = (vec![0; descriptor.len as usize], Roles::EMPTY);
        let mut opener = Opener::new(&stripe, 0, &mut payload);
        let decoded = stripe.decode_carefully(
            &rows,
            0..descriptor.params.data_symbols(),
            self.settings.liars,
            &mut opener,
            &mut bad,
        );
        let opened = decoded.is_ok() && opener.is_done();
        (opened.then_some(payload), holders)
    }
}
