//! The thorough way: reads every shard, checks tags, algebra and digests, and decodes what is bad.

use std::time::Duration;

use super::Shards;
use crate::code::{Have, Role, Roles};
use crate::pool::{DecodeError, Gather, Pool, Remains, Rows, Stripe};

pub struct Examination {
    pub rows: Rows,
    /// Right shards for the roles that need one.
    pub shards: Shards,
    /// Roles whose shard is there and right.
    pub good: Roles,
    /// Roles whose backing has given its shard, or has said that it has none.
    pub answered: Roles,
    /// Only if some column cannot be decoded.
    pub remains: Option<Remains>,
    pub bytes_read: u64,
}

/// Starts to read the shards, so that the drives have work while another segment is being examined.
pub fn begin_reading<'a>(pool: &'a Pool, stripe: &'a Stripe, patience: Duration) -> Gather<'a> {
    Gather::of_whole_shards(&pool.members, stripe, patience)
}

/// Also makes the shards of `wanted`, whatever their state. Drives that stall for `patience` are left out.
pub fn examine(pool: &Pool, stripe: &Stripe, mut gather: Gather, wanted: Roles, patience: Duration) -> Examination {
    let (descriptor, code) = (&stripe.descriptor, &stripe.code);
    gather.wait_for_all(patience);
    let (unread, bad_headers) = (gather.unread(), gather.bad_headers);
    let (absent, failed, bytes_read, mut rows) = (gather.absent, gather.failed, gather.bytes_read, gather.rows);
    let present: Roles =
        code.all_roles().iter().filter(|&role| code.rows_of(Roles::of(role)).all(|row| rows.has(row))).collect();

    // The digests come from the tree, so they also expose liars whom the algebra cannot, unless those have the master key.
    let forged: Roles = present.iter().filter(|&role| is_forged(stripe, &rows, role)).collect();
    code.rows_of(forged).for_each(|row| rows.remove(row));
    let (mut bad, mut curable, mut disputed) = (bad_headers | forged, Roles::EMPTY, false);
    let mut judge = |column: usize| {
        let check = stripe.check_column(&rows, column, pool.settings().liars);
        disputed |= check.trusted == Err(DecodeError::Disputed);
        let have = check.trusted.ok().filter(|have| code.rebuild_reads(have.clone(), code.all_roles()).is_some());
        bad = bad | check.bad;
        curable =
            curable | if have.is_some() { check.bad | bad_headers | forged | failed | wanted } else { Roles::EMPTY };
        have
    };
    let trusted: Vec<Option<Have>> = rows.columns().map(&mut judge).collect();
    let whole = trusted.iter().all(Option::is_some);
    let mut shards = stripe.remake(&rows, &trusted, curable);

    disputed |=
        whole && shards.iter().any(|(role, shard)| stripe.is_original(*role, descriptor.rows_in(shard)) == Some(false));
    // A shard with gaps would pass for whole, so it is written only when nothing better can come.
    let may_return = !((descriptor.members() & pool.members.roster().expected()) - pool.members.readable()).is_empty();
    // Nor does it replace one that may have there what could not be read just now.
    shards.retain(|(role, _)| !disputed && (whole || !(may_return || unread.contains(*role))));
    // A command's `--liars` holds back shards that too few vouch for. It calls nothing lost that the mount can read.
    let liars = pool.liars_in_repairs();
    if liars > pool.settings().liars
        && !shards.is_empty()
        && rows.columns().any(|column| stripe.check_column(&rows, column, liars).trusted.is_err())
    {
        shards.clear();
    }
    if !(bad | absent).is_empty() {
        pool.segments.suspect(descriptor, bad, absent);
    }
    let remains = match (disputed, whole) {
        (true, _) => Some(Remains::nothing(descriptor.contents_len())),
        (false, false) => Some(stripe.remains(&rows, pool.settings().liars)),
        (false, true) => None,
    };
    Examination { rows, shards, good: present - bad, answered: present | absent, remains, bytes_read }
}

/// Whether a shard has valid tags, but is not the one first written.
fn is_forged(stripe: &Stripe, rows: &Rows, role: Role) -> bool {
    let own = || stripe.code.rows_of(Roles::of(role));
    stripe.is_original(role, own().map(|row| rows.row(row))) == Some(false)
        && own().all(|row| rows.columns().all(|column| stripe.is_sound(rows, row, column)))
}
