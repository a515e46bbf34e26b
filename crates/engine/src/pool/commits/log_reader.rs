//! Reads the intent log from the members that are here, and finds which records count.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use crate::backing::{self, Backing, Batch, Expected, GIVE_UP, Lane, Name, SegmentId};
use crate::base::buffer::Buffer;
use crate::code::Roles;
use crate::pool::context::PoolContext;
use crate::pool::members::Membership;
use crate::pool::records::{LogHeader, MemberId, Members, Root};
use crate::pool::segments::{Opener, Rows, Segments, Stripe};

pub const CAPACITY: usize = 2 << 20;
/// Records start on disk blocks of their own, so that a torn write spares those before.
pub const ALIGNMENT: usize = 4096;

/// Where each record is a file of its own, a mount has to fetch them one by one.
pub const MAX_FILES: u32 = 64;

/// What each member's log holds.
type Logs = BTreeMap<MemberId, Vec<u8>>;

/// A record's header, and its place in each log.
struct Placed {
    header: LogHeader,
    /// Of the header, which the shard follows.
    at: Range<usize>,
    /// Where the next record starts.
    end: usize,
    /// More backings have this header than may lie.
    is_believed: bool,
}

/// A member's part of a record, which it lacks.
pub struct Missing {
    pub member: MemberId,
    pub record: usize,
    pub offset: usize,
    pub bytes: Vec<u8>,
}

#[derive(Default)]
pub struct ReadLog {
    /// Up to the first that cannot be decoded.
    pub payloads: Vec<Vec<u8>>,
    /// Those after it that can.
    pub strays: Vec<Vec<u8>>,
    /// How many records may have been acknowledged.
    pub promised: usize,
    /// Backings that are here did not answer, and with the absent ones they could hold a record unseen.
    pub is_hidden: bool,
}

pub struct LogReader<'a> {
    pub context: &'a PoolContext,
    pub members: &'a Membership,
    pub segments: &'a Segments,
    pub root: &'a Root,
}

/// The log as one file, also where the backing has one for each record.
fn fetch(backing: &dyn Backing, expected: Expected, first: Name) -> io::Result<Vec<u8>> {
    let names: Vec<Name> = match first {
        Name::Log { term, .. } if !backing.appends() => {
            (0..MAX_FILES).map(|record| Name::Log { term, record }).collect()
        }
        _ => vec![first],
    };
    let (mut bytes, mut len) = (Buffer::new(CAPACITY), 0);
    for name in names {
        let rest = &mut bytes[len..];
        len += match backing.read(expected, name, std::slice::from_ref(&(0..rest.len() as u64)), rest) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => break,
            read => read?.min(rest.len()),
        };
        if len == CAPACITY {
            break;
        }
    }
    Ok(bytes[..len].to_vec())
}

impl LogReader<'_> {
    /// The logs that could be read, and [`ReadLog::is_hidden`].
    fn fetch_all(&self, name: Name) -> (Logs, bool) {
        let table = self.members.table();
        let (handles, voters, k) =
            (table.handles(table.readable(GIVE_UP)), table.all_voters(), table.roster().params.k());
        drop(table);
        let sees_all = |answered: Members| voters.iter().all(|voters| voters.need_one_of(answered));
        let mut batch = Batch::default();
        for (&member, handle) in &handles {
            let expected = handle.expected;
            batch.submit(member, &handle.drive, Lane::Ordered, move |backing| fetch(backing, expected, name));
        }
        let (mut logs, mut has_a_gap) = (Logs::new(), false);
        for (member, result) in batch.finish(|done| done.len() >= k && sees_all(done.iter().copied().collect())) {
            match result {
                Ok(log) => _ = logs.insert(member, log),
                // A backing that has lost the log's directory has nothing to hide, and counts as absent.
                Err(error) if !handles[&member].is_set_up && backing::is_moved(&error) => {}
                Err(error) => {
                    has_a_gap = true;
                    if backing::is_denied(&error) {
                        self.members.table().note_read_error(member, &error);
                    }
                }
            }
        }
        let is_hidden = has_a_gap && !sees_all(logs.keys().copied().collect());
        (logs, is_hidden)
    }

    /// Of the log that starts with the file `name`, on each member.
    pub fn first_headers(&self, name: Name) -> Vec<LogHeader> {
        self.fetch_all(name)
            .0
            .values()
            .filter_map(|log| Some(LogHeader::open(&self.context.keys, self.root, log)?.0))
            .collect()
    }

    pub fn read(&self) -> ReadLog {
        let (logs, is_hidden) = self.fetch_all(self.root.name_of_log());
        // Only a backing that has kept its contents can show that a record never reached it.
        let intact = self
            .members
            .table()
            .members_that(|health, handle| !health.is_blank() && handle.ceiling >= self.root.commit);
        let witnesses = intact & logs.keys().copied().collect();
        let mut contents = ReadLog { is_hidden, ..ReadLog::default() };
        for (number, Placed { header, at, is_believed, .. }) in self.records(&logs).enumerate() {
            let (payload, holders) = self.record(&logs, &header, at);
            let lacking = witnesses - holders;
            // A liar's header may name whom it likes, but a true one was sent to a quorum.
            let is_ruled_out = !(header.sent_to & lacking).is_empty()
                || (!is_believed && self.root.all_voters().iter().any(|voters| voters.need_one_of(lacking)));
            if !is_ruled_out {
                contents.promised = number + 1;
            }
            if !is_believed {
                break;
            }
            // A record is written only after the one before it was acknowledged.
            contents.promised = contents.promised.max(number);
            let follows = contents.payloads.len() == number;
            if follows { &mut contents.payloads } else { &mut contents.strays }.extend(payload);
        }
        contents
    }

    /// Each record follows from the one before it.
    fn records(&self, logs: &Logs) -> impl Iterator<Item = Placed> {
        let first = self.header_at(logs, 0, SegmentId::FIRST);
        std::iter::successors(first, move |last| self.header_at(logs, last.end, last.header.descriptor.id))
    }

    /// The header that most backings have at `offset`.
    fn header_at(&self, logs: &Logs, offset: usize, previous: SegmentId) -> Option<Placed> {
        let parse = |log: &[u8]| {
            let (header, len) = LogHeader::open(&self.context.keys, self.root, log.get(offset..)?)?;
            let fits = header.descriptor.is_valid() && header.descriptor.shard_len() <= CAPACITY;
            (fits && header.commit == self.root.commit && header.previous == previous).then_some((header, offset + len))
        };
        let found: Vec<(LogHeader, usize)> = logs.values().filter_map(|log| parse(log)).collect();
        let votes = |header: &&(LogHeader, usize)| found.iter().filter(|other| other == header).count();
        let winner = found.iter().max_by_key(votes)?;
        let (header, start) = winner.clone();
        Some(Placed {
            is_believed: votes(&winner) > self.context.settings.liars,
            at: offset..start,
            end: (start + header.descriptor.shard_len()).next_multiple_of(ALIGNMENT),
            header,
        })
    }

    /// What the members that are here lack of the records that were sent to them, as far as it can be made again.
    pub fn missing(&self) -> Vec<Missing> {
        let (logs, mut missing) = (self.fetch_all(self.root.name_of_log()).0, Vec::new());
        let believed = self.records(&logs).take_while(|record| record.is_believed);
        for (record, Placed { header, at, end, .. }) in believed.enumerate() {
            let (descriptor, stripe) = (&header.descriptor, self.segments.stripe(header.descriptor.clone()));
            let (rows, holders) = self.rows(&logs, &header, &stripe, at.clone());
            let check = |column| stripe.check_column(&rows, column, self.context.settings.liars).trusted.ok();
            let trusted: Vec<_> = rows.columns().map(check).collect();
            let source =
                holders.iter().next().filter(|_| holders.len() >= descriptor.params.k() && !trusted.contains(&None));

            for (source, member) in source
                .into_iter()
                .flat_map(|source| (header.sent_to - holders).iter().map(move |member| (source, member)))
            {
                let mut bytes = logs[&source][at.clone()].to_vec();
                for (_, shard) in stripe.remake(&rows, &trusted, descriptor.roles_of(Members::of(member))) {
                    bytes.extend_from_slice(&shard);
                }
                bytes.resize(end - at.start, 0);
                missing.push(Missing { member, record, offset: at.start, bytes });
            }
        }
        missing
    }

    /// The rows of a record, and who holds their part of it whole.
    fn rows(&self, logs: &Logs, header: &LogHeader, stripe: &Stripe, at: Range<usize>) -> (Rows, Members) {
        let descriptor = &header.descriptor;
        let (mut rows, mut holders) = (Rows::new(descriptor, 0..descriptor.columns()), Members::EMPTY);

        for (member, log) in logs {
            let role = descriptor.roles_of(Members::of(*member));
            if let (Some(shard), false) = (log.get(at.end..at.end + descriptor.shard_len()), role.is_empty()) {
                rows.insert(&stripe.code.rows_of(role).collect::<Vec<_>>(), shard.to_vec().into());
            }
            let has_header = log
                .get(at.clone())
                .and_then(|bytes| LogHeader::open(&self.context.keys, self.root, bytes))
                .is_some_and(|own| own.0 == *header);
            if has_header
                && stripe.code.rows_of(role).all(|row| rows.columns().all(|column| stripe.is_sound(&rows, row, column)))
            {
                holders.insert(*member);
            }
        }
        (rows, holders)
    }

    /// A record's payload, and who holds their part of it whole.
    fn record(&self, logs: &Logs, header: &LogHeader, at: Range<usize>) -> (Option<Vec<u8>>, Members) {
        let (descriptor, stripe) = (&header.descriptor, self.segments.stripe(header.descriptor.clone()));
        let (rows, holders) = self.rows(logs, header, &stripe, at);
        let (mut payload, mut bad) = (vec![0; descriptor.len as usize], Roles::EMPTY);
        let mut opener = Opener::new(&stripe, 0, &mut payload);
        let decoded = stripe.decode_carefully(
            &rows,
            0..descriptor.params.data_symbols(),
            self.context.settings.liars,
            &mut opener,
            &mut bad,
        );
        let opened = decoded.is_ok() && opener.is_done();
        (opened.then_some(payload), holders)
    }
}
