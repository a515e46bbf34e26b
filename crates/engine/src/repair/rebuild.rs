//! The cheap ways: regeneration from helpers, or decoding from k shards, whichever moves less.
//!
//! They work on whole rows, tags and all, and check no input: the result is tagged afresh and must
//! match its digest. Where it does not, the segment is examined. When a helper is slow, they ask others.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Shards, Traffic, begin_reading, examine};
use crate::backing::{Lane, PATIENCE};
use crate::base::buffer::Buffer;
use crate::base::set::Small;
use crate::code::{Family, Have, Helper, Regeneration, Role, Roles};
use crate::pool::{Gather, Pool, Rows, Stripe};

struct Job<'a> {
    pool: &'a Pool,
    stripe: &'a Stripe,
    wanted: Roles,
    liars: usize,
    /// Roles whose backing projects its rows before sending them.
    computing: Roles,
    /// The roles that may be asked. Slow ones are left out while the others will do.
    willing: Roles,
    /// A regeneration that has given wrong shards.
    suspicious: Option<(Arc<Regeneration>, Sent)>,
    traffic: &'a mut Traffic,
}

/// What each helper sent.
type Sent = BTreeMap<Role, Buffer>;

/// The shards of `wanted`, from those of `present`. A role in both is copied. Empty if they cannot be had.
pub fn rebuild(pool: &Pool, stripe: &Stripe, wanted: Roles, present: Roles, traffic: &mut Traffic) -> Shards {
    let (descriptor, liars) = (&stripe.descriptor, pool.liars_in_repairs());
    let computing = descriptor.roles_of(pool.members.computing());
    let mut job = Job { pool, stripe, wanted, liars, computing, willing: present, suspicious: None, traffic };
    job.do_without(descriptor.roles_of(pool.members.slow_helpers()));
    while stripe.has_digests() {
        let asked = job.willing;
        if let Some(shards) = job.make_cheaply() {
            return shards;
        } else if job.willing == asked {
            break;
        }
    }
    let mut examination = examine(pool, stripe, begin_reading(pool, stripe, PATIENCE), wanted, PATIENCE);
    job.traffic.count_shards(examination.answered & present, examination.bytes_read);
    job.expose(&examination.rows, examination.good);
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

    /// How many of the willing roles a cheap way could do without.
    fn spare(&self) -> usize {
        let params = self.stripe.descriptor.params;
        let is_a_copy = !(self.wanted & self.willing).is_empty();
        let needed = if self.liars == 0 { params.k() } else { params.d() + self.liars };
        if is_a_copy { 0 } else { self.willing.len().saturating_sub(needed) }
    }

    fn do_without(&mut self, slow: Roles) {
        if (slow & self.willing).len() <= self.spare() {
            self.willing = self.willing - slow;
        }
    }

    fn make_cheaply(&mut self) -> Option<Shards> {
        let Job { stripe, wanted, willing, liars, .. } = *self;
        let (params, code) = (stripe.descriptor.params, &stripe.code);
        let sources = if (wanted - willing).is_empty() { wanted } else { willing.first(params.k()) };
        // A digest does not stop a liar who has the key.
        let decoding = code.rebuild_reads(Have::Roles(sources), wanted).filter(|_| liars == 0);
        // Twice as many surplus helpers as liars correct them. Half of those still detect them.
        let surplus = willing.len().saturating_sub(params.d()).clamp(liars, 2 * liars);
        let how = (wanted & willing).is_empty().then(|| code.regeneration(wanted, willing, surplus)).flatten();
        // Cooperation is what `mbcr` is chosen for, though on local drives decoding may read less.
        let is_cheaper = |how: &Arc<Regeneration>| {
            params.family == Family::Mbcr || decoding.as_ref().is_none_or(|rows| self.cost(how) < rows.len())
        };
        let Some(how) = how.filter(is_cheaper) else { return self.decode(sources, decoding?) };
        let sent = self.collect(&how)?;
        let shards =
            self.combine(&how, &sent).or_else(|| self.correct(&sent)).or_else(|| self.ask_everyone(sent.len()));
        self.suspicious = Some((how, sent));
        shards
    }

    /// Gets some `rows`, and what the `far` helpers make of theirs. If any is missing, others may have been found too slow.
    fn fetch(&mut self, rows: Vec<usize>, far: &[&Helper]) -> Option<(Rows, Sent)> {
        let (descriptor, id) = (&self.stripe.descriptor, self.stripe.descriptor.id);
        let mut gather = Gather::new(&self.pool.members, self.stripe, 0..descriptor.columns(), Lane::Bulk);
        gather.ask(rows.iter().copied());
        for helper in far {
            let projection = helper.projection.clone();
            let mut sent = Buffer::new(projection.height() * descriptor.row_len());
            gather.ask_to_compute(helper.role, move |backing, expected| {
                backing.project(expected, id, &projection, &mut sent).map(|()| sent)
            });
        }
        let late = gather.wait_for_helpers(self.spare());
        self.do_without(late);
        self.count(gather.bytes_read, 0);
        for helper in far.iter().filter(|helper| gather.computed.contains_key(&helper.role)) {
            let [read, sent] =
                [helper.plan.reads().len(), helper.projection.height()].map(|rows| rows * descriptor.row_len());
            self.count(read as u64, sent as u64);
        }
        let is_complete = rows.iter().all(|&row| gather.rows.has(row)) && gather.computed.len() == far.len();
        is_complete.then_some((gather.rows, gather.computed))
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
        let fetched = self.fetch(reads, &[]);
        // Rows that are decoded are handed over as they were read.
        self.count(0, self.traffic.read - before);
        let (rows, _) = fetched?;
        self.make(0, |outputs| {
            _ = self.stripe.code.rebuild(Have::Roles(sources), self.wanted, |row| rows.row(row), outputs)
        })
    }

    fn project(&self, helper: &Helper, rows: &Rows) -> Buffer {
        let descriptor = &self.stripe.descriptor;
        let mut sent = Buffer::new(helper.projection.height() * descriptor.row_len());
        let first = helper.role.index() * descriptor.params.alpha();
        helper.plan.apply(|row| rows.row(first + row), &mut sent.chunks_mut(descriptor.row_len()).collect::<Vec<_>>());
        sent
    }

    fn collect(&mut self, how: &Regeneration) -> Option<Sent> {
        let (far, near): (Vec<&Helper>, Vec<&Helper>) =
            how.helpers.iter().partition(|helper| self.computing.contains(helper.role));
        let alpha = self.stripe.descriptor.params.alpha();
        let mut reads: Vec<usize> = near
            .iter()
            .flat_map(|helper| helper.plan.reads().iter().map(|row| helper.role.index() * alpha + row))
            .collect();
        reads.sort_unstable();
        let (rows, mut sent) = self.fetch(reads, &far)?;
        for helper in near {
            let bytes = self.project(helper, &rows);
            self.count(0, bytes.len() as u64);
            sent.insert(helper.role, bytes);
        }
        sent.iter().for_each(|(&role, bytes)| self.traffic.count_sent(role, bytes.len() as u64));
        Some(sent)
    }

    /// Detection mode: surplus helpers must agree with the others.
    fn combine(&self, how: &Regeneration, sent: &Sent) -> Option<Shards> {
        let rows_of = |helper: &Helper| sent[&helper.role].chunks(self.stripe.descriptor.row_len());
        let rows: Vec<&[u8]> = how.helpers.iter().flat_map(rows_of).collect();
        self.make(how.checks, |outputs| how.plan.apply(|row| rows[row], outputs))
    }

    /// For when so many helpers as were `asked` have not been enough to correct the liars among them.
    fn ask_everyone(&mut self, asked: usize) -> Option<Shards> {
        let surplus = self.willing.len().checked_sub(self.stripe.descriptor.params.d())?;
        let everyone = (surplus >= 2 && self.willing.len() > asked)
            .then(|| self.stripe.code.regeneration(self.wanted, self.willing, surplus))??;
        let sent = self.collect(&everyone)?;
        self.correct(&sent)
    }

    /// Recovery mode: leaves out the helpers that the others prove to lie.
    fn correct(&self, sent: &Sent) -> Option<Shards> {
        let (code, descriptor, asked) =
            (&self.stripe.code, &self.stripe.descriptor, sent.keys().copied().collect::<Roles>());
        let surplus = asked.len().checked_sub(descriptor.params.d()).filter(|&surplus| surplus >= 2)?;
        // Those who remain must still be enough to detect as many liars as the owner allows for.
        let (most, mut liars) = ((surplus / 2).min(surplus.checked_sub(self.liars)?), Roles::EMPTY);
        while liars.len() <= most {
            let how = code.regeneration(self.wanted, asked - liars, surplus - liars.len())?;
            let row = |position: usize| &sent[&how.helpers[position].role][..];
            let checks = how.plan.compute(descriptor.row_len(), row).split_off(descriptor.params.alpha()).concat();
            let Some(at) = self.alarm(&checks) else {
                let shards = self.make(how.checks, |outputs| how.plan.apply(row, outputs))?;
                (liars & self.computing).iter().for_each(|role| self.pool.members.distrust(descriptor.member(role)));
                self.pool.segments.suspect(descriptor, liars - self.computing, Roles::EMPTY);
                if !(liars & self.computing).is_empty() {
                    // It may be rot.
                    self.pool.segments.have_examined(descriptor.id);
                }
                return Some(shards);
            };
            let bytes: Vec<(Role, u8)> = (asked - liars).iter().map(|role| (role, sent[&role][at])).collect();
            liars = liars | code.lying_helpers(&bytes).filter(|found| !found.is_empty())?;
        }
        None
    }

    /// Names the far helpers whose shard is `good`, but who sent something else than its projection.
    fn expose(&self, rows: &Rows, good: Roles) {
        let Some((how, sent)) = &self.suspicious else { return };
        for helper in how.helpers.iter().filter(|helper| (good & self.computing).contains(helper.role)) {
            if self.project(helper, rows)[..] != sent[&helper.role][..] {
                self.pool.members.distrust(self.stripe.descriptor.member(helper.role));
            }
        }
    }
}
