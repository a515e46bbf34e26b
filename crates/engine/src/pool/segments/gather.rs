//! Fetches rows of one segment from several drives at once. Nothing here trusts or checks them.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::time::Duration;

use super::rows::Rows;
use super::stripe::Stripe;
use crate::backing::{Backing, Batch, Challenge, Delays, Expected, GIVE_UP, Lane, Name, PATIENCE};
use crate::base::buffer::Buffer;
use crate::base::clock;
use crate::base::set::Small;
use crate::code::{Role, Roles};
use crate::pool::members::{Handle, Membership};

/// A drive this much slower than its peers is read only when it is needed.
const SLOW_FACTOR: u32 = 4;
const SLOW_MARGIN: Duration = Duration::from_millis(20);
const MIN_HEDGE: Duration = Duration::from_millis(50);
/// A long read gets the time that it takes at this pace on top.
const SLOW_BYTES_A_SECOND: f64 = 60e6;
/// Of one shard.
const LONG: usize = 512 << 10;

/// No helper is late by less than this. It covers a few seeks.
const HELPER_MARGIN: Duration = Duration::from_millis(100);

enum Fetched {
    /// Some rows, their bytes, and how many of those the file had.
    Rows(Vec<usize>, Buffer, usize),
    Computed(Buffer),
}

struct Source {
    role: Role,
    handle: Handle,
    is_troubled: bool,
    latency: Duration,
    /// The latency, or the present stall if that is longer.
    delay: Duration,
}

pub struct Gather<'a> {
    members: &'a Membership,
    stripe: &'a Stripe,
    lane: Lane,
    /// The roles within reach, best first.
    sources: Vec<Source>,
    hedge: Duration,
    batch: Option<Batch<Role, Fetched>>,
    asked: Vec<bool>,
    pub rows: Rows,
    /// What far ends have made of their shards.
    pub computed: BTreeMap<Role, Buffer>,
    /// Roles whose file is not there.
    pub absent: Roles,
    /// Roles that gave an error, `absent` ones included.
    pub failed: Roles,
    /// Roles that gave fewer bytes than were asked for.
    short: Roles,
    /// Whole shards are read, from their first byte.
    reads_headers: bool,
    /// Memory need not hold the shards afterwards.
    is_once: bool,
    /// The shards are to be checked, so what memory holds of them does not count.
    reads_the_medium: bool,
    pub bad_headers: Roles,
    pub bytes_read: u64,
}

impl<'a> Gather<'a> {
    pub fn new(members: &'a Membership, stripe: &'a Stripe, columns: Range<usize>, lane: Lane) -> Gather<'a> {
        let descriptor = &stripe.descriptor;
        let mut sources: Vec<Source> = Vec::with_capacity(descriptor.params.n());
        let (table, now) = (members.table(), clock::now());
        for role in stripe.code.all_roles().iter() {
            let Some(health) = table.health(descriptor.member(role)) else { continue };
            let Some(handle) = health.handle().cloned() else { continue };
            let Delays { latency, stalled_for } = handle.drive.delays(now);
            let delay = latency.max(stalled_for);
            // The latency of a drive that has just ended a long stall is no reason to leave it out.
            if stalled_for < GIVE_UP {
                sources.push(Source { role, handle, is_troubled: health.has_read_errors(), latency, delay });
            }
        }
        drop(table);
        sources.sort_by_key(|source| source.delay);
        let usual = sources.get(descriptor.params.k() - 1).map_or(Duration::ZERO, |source| source.delay);
        let len = descriptor.span(columns.clone()).len() * descriptor.params.alpha();
        let transfer =
            if lane.is_awaited() { Duration::from_secs_f64(len as f64 / SLOW_BYTES_A_SECOND) } else { Duration::ZERO };
        let lane = if lane == Lane::Read && len >= LONG { Lane::LongRead } else { lane };
        let slow = usual * SLOW_FACTOR + SLOW_MARGIN + transfer;
        sources
            .sort_by_key(|source| (source.delay >= PATIENCE, source.is_troubled || source.latency > slow, source.role));
        Gather {
            members,
            stripe,
            lane,
            sources,
            hedge: (usual * SLOW_FACTOR).clamp(MIN_HEDGE, PATIENCE) + transfer,
            batch: None,
            asked: vec![false; descriptor.params.rows()],
            rows: Rows::new(descriptor, columns),
            computed: BTreeMap::new(),
            absent: Roles::EMPTY,
            failed: Roles::EMPTY,
            short: Roles::EMPTY,
            reads_headers: false,
            is_once: !lane.is_awaited(),
            reads_the_medium: false,
            bad_headers: Roles::EMPTY,
            bytes_read: 0,
        }
    }

    /// For bytes that no program has asked for.
    pub fn leave_the_page_cache(&mut self) {
        self.is_once = true;
    }

    fn for_checking(members: &'a Membership, stripe: &'a Stripe) -> Gather<'a> {
        let gather = Gather::new(members, stripe, 0..stripe.descriptor.columns(), Lane::Bulk);
        Gather { reads_headers: stripe.descriptor.header_len() > 0, reads_the_medium: true, ..gather }
    }

    /// Starts to read all of each shard, as background work.
    pub fn of_whole_shards(members: &'a Membership, stripe: &'a Stripe, patience: Duration) -> Gather<'a> {
        let mut gather = Gather::for_checking(members, stripe);
        gather.ask_for_everything(patience);
        gather
    }

    /// Starts to get the answers of `provers` to `challenge`, and all of each other shard.
    pub fn of_proofs(members: &'a Membership, stripe: &'a Stripe, provers: Roles, challenge: Challenge) -> Gather<'a> {
        let (mut gather, id) = (Gather::for_checking(members, stripe), stripe.descriptor.id);
        let within_reach = gather.best(usize::MAX, Roles::EMPTY);
        for role in (within_reach & provers).iter() {
            gather.ask_to_compute(role, move |backing, expected| backing.prove(expected, id, challenge));
        }
        gather.ask(stripe.code.rows_of(within_reach - provers));
        gather
    }

    /// Starts a request whose result goes into `computed`.
    pub fn ask_to_compute(
        &mut self,
        role: Role,
        request: impl FnOnce(&dyn Backing, Expected) -> io::Result<Buffer> + Send + 'static,
    ) {
        let Some(Source { handle, .. }) = self.sources.iter().find(|source| source.role == role) else {
            return self.failed.insert(role);
        };
        let (expected, batch) = (handle.expected, self.batch.get_or_insert_with(Batch::default));
        batch.submit(role, &handle.drive, self.lane, move |backing| request(backing, expected).map(Fetched::Computed));
    }

    /// The best `count` roles that have not failed, taking `late` ones last.
    pub fn best(&self, count: usize, late: Roles) -> Roles {
        let usable = || self.sources.iter().map(|source| source.role).filter(|&role| !self.failed.contains(role));
        usable()
            .filter(|&role| !late.contains(role))
            .chain(usable().filter(|&role| late.contains(role)))
            .take(count)
            .collect()
    }

    /// Those whose drives are not stalled.
    fn responsive(&self) -> Roles {
        self.sources.iter().filter(|source| !source.handle.drive.is_stalled()).map(|source| source.role).collect()
    }

    /// Starts to fetch the `rows`, in ascending order, that have not been asked for yet.
    pub fn ask(&mut self, rows: impl IntoIterator<Item = usize>) {
        let fresh: Vec<usize> =
            rows.into_iter().filter(|&row| !std::mem::replace(&mut self.asked[row], true)).collect();
        let alpha = self.stripe.descriptor.params.alpha();
        for rows in fresh.chunk_by(|a, b| a / alpha == b / alpha) {
            self.ask_role(Role::new(rows[0] / alpha), rows.to_vec());
        }
    }

    fn ask_role(&mut self, role: Role, rows: Vec<usize>) {
        let Some(Source { handle, .. }) = self.sources.iter().find(|source| source.role == role) else {
            return self.failed.insert(role);
        };
        let descriptor = &self.stripe.descriptor;
        let (span, row_len) = (descriptor.span(self.rows.columns()), descriptor.row_len());
        let (header, alpha) = (descriptor.header_len(), descriptor.params.alpha());
        let mut spans: Vec<Range<u64>> = self.reads_headers.then_some(0..header as u64).into_iter().collect();
        for start in rows.iter().map(|row| (header + row % alpha * row_len + span.start) as u64) {
            match spans.last_mut() {
                Some(last) if last.end == start => last.end += span.len() as u64,
                _ => spans.push(start..start + span.len() as u64),
            }
        }
        let (id, expected, is_once, reads_the_medium) =
            (descriptor.id, handle.expected, self.is_once, self.reads_the_medium);
        let mut buffer = Buffer::new(spans.iter().map(|span| span.end - span.start).sum::<u64>() as usize);
        // Background work must see the file that is there now, not one that is still open. Long reads go side by side.
        if self.lane == Lane::Read && !is_once && handle.drive.backing().read_now(id, &spans, &mut buffer) {
            self.bytes_read += buffer.len() as u64;
            return self.rows.insert(&rows, buffer);
        }
        self.batch.get_or_insert_with(Batch::default).submit(role, &handle.drive, self.lane, move |backing| {
            if reads_the_medium {
                backing.uncache(expected, Name::Shard(id));
            }
            let count = if is_once {
                backing.read_once(expected, Name::Shard(id), &spans, &mut buffer)?
            } else {
                backing.read(expected, Name::Shard(id), &spans, &mut buffer)?
            };
            Ok(Fetched::Rows(rows, buffer, count))
        });
    }

    pub fn outstanding(&self) -> Roles {
        self.batch.iter().flat_map(Batch::outstanding).collect()
    }

    /// After [`Self::everything`]: the roles within reach whose file may hold more than it gave.
    pub fn unread(&self) -> Roles {
        let lacks_rows = |role: &Role| !self.stripe.code.rows_of(Roles::of(*role)).all(|row| self.rows.has(row));
        (self.sources.iter().map(|source| source.role).filter(lacks_rows).collect::<Roles>() - self.absent) | self.short
    }

    pub fn is_hopeful(&self, patience: Duration) -> bool {
        self.batch.as_ref().is_some_and(|batch| batch.is_hopeful(patience))
    }

    /// Waits for one answer, and says whether it came before it was time to ask others.
    pub fn wait(&mut self) -> bool {
        let Some((role, result)) = self.batch.as_mut().and_then(|batch| batch.next_within(self.hedge)) else {
            let late = if self.lane.is_awaited() { self.outstanding() } else { Roles::EMPTY };
            for source in self.sources.iter().filter(|source| late.contains(source.role)) {
                // It takes longer than that, and has to count as slow beside drives that seek.
                source.handle.drive.note_late(self.hedge + 2 * SLOW_MARGIN);
            }
            return false;
        };
        match result {
            Ok(Fetched::Computed(bytes)) => _ = self.computed.insert(role, bytes),
            Ok(Fetched::Rows(rows, buffer, count)) => {
                self.bytes_read += count as u64;
                if count < buffer.len() {
                    self.short.insert(role);
                }
                if self.reads_headers && !buffer[..count.min(buffer.len())].starts_with(&self.stripe.header(role)) {
                    self.bad_headers.insert(role);
                }
                self.rows.insert(&rows, buffer);
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.absent.insert(role);
                self.failed.insert(role);
            }
            Err(error) => {
                self.failed.insert(role);
                self.members.table().note_read_error(self.stripe.descriptor.member(role), &error);
            }
        }
        true
    }

    /// Waits for all drives that have not been stalled for `patience`.
    pub fn wait_for_all(&mut self, patience: Duration) {
        while self.is_hopeful(patience) {
            self.wait();
        }
    }

    /// Waits for the helpers of a repair, of which so many are `spare`. It gives up on those that have stalled, or have been much
    /// slower than the others for too long, and returns them.
    pub fn wait_for_helpers(&mut self, spare: usize) -> Roles {
        let (started, asked, mut due) = (clock::now(), self.outstanding(), None);
        while self.is_hopeful(PATIENCE) {
            let last = self.outstanding();
            if last.len() <= spare && last != asked {
                due.get_or_insert(clock::since(started) * SLOW_FACTOR + HELPER_MARGIN);
            }
            self.wait();
            let late_by = due.map_or(Duration::ZERO, |due| clock::since(started).saturating_sub(due));
            let drives_of = |roles: Roles| {
                self.sources.iter().filter(move |source| roles.contains(source.role)).map(|source| &source.handle.drive)
            };
            let waiting = self.outstanding();
            let gives_up = !late_by.is_zero() && drives_of(waiting).all(|drive| drive.would_be_a_slow_helper(late_by));
            drives_of(if gives_up { last } else { last - waiting }).for_each(|drive| drive.note_help(late_by));
            if gives_up {
                break;
            }
        }
        self.outstanding()
    }

    /// Starts to fetch every row of every role, stalled ones too if `patience` is long enough.
    fn ask_for_everything(&mut self, patience: Duration) {
        let roles = if patience > PATIENCE { self.best(usize::MAX, Roles::EMPTY) } else { self.responsive() };
        self.ask(self.stripe.code.rows_of(roles));
    }

    pub fn everything(&mut self, patience: Duration) {
        self.ask_for_everything(patience);
        self.wait_for_all(patience);
    }
}
