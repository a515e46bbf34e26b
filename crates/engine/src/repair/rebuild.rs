//! The cheap ways: regeneration from helpers, or decoding from k shards, whichever moves less.
//!
//! They work on whole rows, tags and all, and check no input: the result is tagged afresh and must
//! match its digest. Where it does not, the segment is examined.

use std::collections::BTreeMap;

use super::{Shards, Traffic, begin_reading, examine};
use crate::backing::{Lane, PATIENCE};
use crate::base::buffer::Buffer;
use crate::base::set::Small;
use crate::code::{Family, Have, Regeneration, Role, Roles};
use crate::pool::{Gather, Pool, Rows, Stripe};

struct Job<'a> {
    pool: &'a Pool,
    stripe: &'a Stripe,
    wanted: Roles,
    /// Roles whose backing projects its rows before sending them.
    computing: Roles,
    traffic: &'a mut Traffic,
}

/// What the helpers sent, by their position in the regeneration.
type Sent = BTreeMap<usize, Buffer>;

/// The shards of `wanted`, from those of `present`. A role in both is copied. Empty if they cannot be had.
pub fn rebuild(pool: &Pool, stripe: &Stripe, wanted: Roles, present: Roles, traffic: &mut Traffic) -> Shards {
    let (descriptor, code, liars) = (&stripe.descriptor, &stripe.code, pool.settings().liars);
    let mut job = Job { pool, stripe, wanted, computing: descriptor.roles_of(pool.members.computing()), traffic };
    let verifiable = stripe.has_digests();
    let sources = if (wanted - present).is_empty() { wanted } else { present.first(descriptor.params.k()) };
    let decoding = code.rebuild_reads(Have::Roles(sources), wanted).filter(|_| verifiable && liars == 0);
    let how =
        (verifiable && (wanted & present).is_empty()).then(|| code.regeneration(wanted, present, liars)).flatten();
    // Cooperation is what `mbcr` is chosen for, though on local drives decoding may read less.
    let is_cheaper = |how: &Regeneration| {
        descriptor.params.family == Family::Mbcr || decoding.as_ref().is_none_or(|rows| job.cost(how) < rows.len())
    };

    let mut suspicious = None;
    if let Some(how) = how.filter(|how| is_cheaper(how)) {
        if let Some(sent) = job.collect(&how) {
            if let Some(shards) = job.combine(&how, &sent).or_else(|| job.recover(present)) {
                return shards;
            }
            suspicious = Some((how, sent));
        }
    } else if let Some(shards) = decoding.and_then(|rows| job.decode(sources, rows)) {
        return shards;
    }
    let mut examination = examine(pool, stripe, begin_reading(pool, stripe, PATIENCE), wanted, PATIENCE);
    job.traffic.count_shards(examination.answered & present, examination.bytes_read);
    suspicious.inspect(|(how, sent)| job.expose(how, sent, &examination.rows, examination.good));
    examination.shards.retain(|(role, _)| wanted.contains(*role));
    examination.shards
}

impl Job<'_> {
    fn count(&mut self, read: u64, transferred: u64) {
        self.traffic.read += read;
        self.traffic.transferred += transferred;
    }

    /// Rows that have to reach us.
    fn cost(&self, how: &Regeneration) -> usize {
        let rows = how.helpers.iter().map(|helper| {
            if self.computing.contains(helper.role) { helper.projection.height() } else { helper.plan.reads().len() }
        });
        rows.sum()
    }

    fn fetch(&mut self, rows: Vec<usize>, also: impl FnOnce()) -> Option<Rows> {
        let mut gather = Gather::new(&self.pool.members, self.stripe, 0..self.stripe.descriptor.columns(), Lane::Bulk);
        gather.ask(rows.iter().copied());
        also();
        gather.wait_for_all(PATIENCE);
        self.count(gather.bytes_read, 0);
        rows.iter().all(|&row| gather.rows.has(row)).then_some(gather.rows)
    }

    /// Lets `fill` make the wanted rows and `extra` more, and keeps the shards if they are the originals
    /// and the extra rows are zero.
    fn make(&self, extra: usize, fill: impl FnOnce(&mut [&mut [u8]])) -> Option<Shards> {
        let (stripe, len) = (self.stripe, self.stripe.descriptor.row_len());
        let mut shards: Shards = self.wanted.iter().map(|role| (role, stripe.blank_shard(role))).collect();
        let mut checks = Buffer::new(extra * len);
        let rows = shards.iter_mut().flat_map(|(_, shard)| stripe.descriptor.rows_in_mut(shard));
        fill(&mut rows.chain(checks.chunks_mut(len)).collect::<Vec<_>>());
        shards.iter_mut().for_each(|(role, shard)| stripe.tag_shard(*role, shard));
        let are_original = shards
            .iter()
            .all(|(role, shard)| stripe.is_original(*role, stripe.descriptor.rows_in(shard)) == Some(true));
        (are_original && self.alarm(&checks).is_none()).then_some(shards)
    }

    /// The first position, outside the tags, at which one of some rows is not zero.
    fn alarm(&self, rows: &[u8]) -> Option<usize> {
        let descriptor = &self.stripe.descriptor;
        let in_slice = |row: &[u8], column: usize| {
            let start = descriptor.span(column..column + 1).start;
            row[start..][..descriptor.slice_len(column)].iter().position(|&byte| byte != 0).map(|at| start + at)
        };
        rows.chunks(descriptor.row_len())
            .find_map(|row| (0..descriptor.columns()).find_map(|column| in_slice(row, column)))
    }

    fn decode(&mut self, sources: Roles, reads: Vec<usize>) -> Option<Shards> {
        let (before, descriptor) = (self.traffic.read, &self.stripe.descriptor);
        for row in &reads {
            self.traffic.count_sent(Role::new(row / descriptor.params.alpha()), descriptor.row_len() as u64);
        }
        let rows = self.fetch(reads, || ());
        // Rows that are decoded are handed over as they were read.
        self.count(0, self.traffic.read - before);
        let rows = rows?;
        self.make(0, |outputs| {
            _ = self.stripe.code.rebuild(Have::Roles(sources), self.wanted, |row| rows.row(row), outputs)
        })
    }

    fn project(&self, how: &Regeneration, position: usize, rows: &Rows) -> Buffer {
        let (helper, descriptor) = (&how.helpers[position], &self.stripe.descriptor);
        let mut sent = Buffer::new(helper.projection.height() * descriptor.row_len());
        let first = helper.role.index() * descriptor.params.alpha();
        helper.plan.apply(|row| rows.row(first + row), &mut sent.chunks_mut(descriptor.row_len()).collect::<Vec<_>>());
        sent
    }

    fn collect(&mut self, how: &Regeneration) -> Option<Sent> {
        let (pool, descriptor, computing) = (self.pool, &self.stripe.descriptor, self.computing);
        let near: Vec<_> =
            how.helpers.iter().enumerate().filter(|(_, helper)| !computing.contains(helper.role)).collect();
        let alpha = descriptor.params.alpha();
        let mut reads: Vec<usize> = near
            .iter()
            .flat_map(|(_, helper)| helper.plan.reads().iter().map(|row| helper.role.index() * alpha + row))
            .collect();
        reads.sort_unstable();
        let mut sent = Sent::new();
        let rows =
            self.fetch(reads, || sent = pool.segments.project(descriptor, how, descriptor.members_of(computing)));
        for (&position, bytes) in &sent {
            let read_afar = how.helpers[position].plan.reads().len() * descriptor.row_len();
            self.count(read_afar as u64, bytes.len() as u64);
        }
        let rows = rows?;
        for &(position, _) in &near {
            let bytes = self.project(how, position, &rows);
            self.count(0, bytes.len() as u64);
            sent.insert(position, bytes);
        }
        for (&position, bytes) in &sent {
            self.traffic.count_sent(how.helpers[position].role, bytes.len() as u64);
        }
        (sent.len() == how.helpers.len()).then_some(sent)
    }

    fn sent_rows<'s>(&self, sent: &'s Sent) -> Vec<&'s [u8]> {
        sent.values().flat_map(|rows| rows.chunks(self.stripe.descriptor.row_len())).collect()
    }

    /// Detection mode: surplus helpers must agree with the others.
    fn combine(&self, how: &Regeneration, sent: &Sent) -> Option<Shards> {
        let rows = self.sent_rows(sent);
        self.make(how.checks, |outputs| how.plan.apply(|row| rows[row], outputs))
    }

    /// Recovery mode: asks every helper, and leaves out those that the others prove to lie.
    fn recover(&mut self, present: Roles) -> Option<Shards> {
        let (code, descriptor) = (&self.stripe.code, &self.stripe.descriptor);
        let surplus = present.len().checked_sub(descriptor.params.d()).filter(|&surplus| surplus >= 2)?;
        let everyone = code.regeneration(self.wanted, present, surplus)?;
        let sent = self.collect(&everyone)?;
        let by_role: BTreeMap<Role, &[u8]> =
            everyone.helpers.iter().map(|helper| helper.role).zip(self.sent_rows(&sent)).collect();
        let mut liars = Roles::EMPTY;
        while liars.len() <= surplus / 2 {
            let how = code.regeneration(self.wanted, present - liars, surplus - liars.len())?;
            let row = |position: usize| by_role[&how.helpers[position].role];
            let checks = how.plan.compute(descriptor.row_len(), row).split_off(descriptor.params.alpha()).concat();
            let Some(at) = self.alarm(&checks) else {
                let shards = self.make(how.checks, |outputs| how.plan.apply(row, outputs))?;
                (liars & self.computing).iter().for_each(|role| self.pool.members.distrust(descriptor.member(role)));
                self.pool.segments.suspect(descriptor, liars - self.computing, Roles::EMPTY);
                return Some(shards);
            };
            let bytes: Vec<(Role, u8)> = (present - liars).iter().map(|role| (role, by_role[&role][at])).collect();
            liars = liars | code.lying_helpers(&bytes).filter(|found| !found.is_empty())?;
        }
        None
    }

    /// Names the far helpers whose shard is `good`, but who sent something else than its projection.
    fn expose(&self, how: &Regeneration, sent: &Sent, rows: &Rows, good: Roles) {
        for (&position, theirs) in sent {
            let role = how.helpers[position].role;
            if (good & self.computing).contains(role) && self.project(how, position, rows)[..] != theirs[..] {
                self.pool.members.distrust(self.stripe.descriptor.member(role));
            }
        }
    }
}
