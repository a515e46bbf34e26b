//! How a scrub checks one segment: by reading every shard, or by having far ends prove that they hold theirs.

use super::{Examination, begin_reading, examine};
use crate::backing::{Answer, Challenge, GIVE_UP};
use crate::base::buffer::Buffer;
use crate::base::set::Small;
use crate::code::{Have, Role, Roles};
use crate::pool::{Gather, Pool, Rows, Stripe};

pub struct Inquiry<'a> {
    pool: &'a Pool,
    stripe: &'a Stripe,
    gather: Gather<'a>,
    /// `None` if all shards are read.
    challenge: Option<Challenge>,
}

/// `None` where the answer would be nearly as long as the shard.
fn challenge_for(pool: &Pool, stripe: &Stripe) -> Option<Challenge> {
    let descriptor = &stripe.descriptor;
    let (rows, row_len) = (descriptor.params.alpha() as u32, descriptor.row_len() as u32);
    let challenge = Challenge { seed: pool.entropy().array(), rows, row_len, slice: descriptor.slice };
    (challenge.is_valid() && 2 * challenge.answer_len() < challenge.len_of_rows()).then_some(challenge)
}

fn answer_from(rows: &Rows, stripe: &Stripe, challenge: Challenge, role: Role) -> Vec<u8> {
    challenge.answer(&stripe.header(role), stripe.code.rows_of(Roles::of(role)).map(|row| rows.row(row)))
}

impl<'a> Inquiry<'a> {
    /// Starts the requests, so that the drives have work while another segment is being judged.
    pub fn begin(pool: &'a Pool, stripe: &'a Stripe, by_proof: bool) -> Inquiry<'a> {
        let provers = if by_proof { stripe.descriptor.roles_of(pool.members.proving()) } else { Roles::EMPTY };
        let challenge = (!provers.is_empty()).then(|| challenge_for(pool, stripe)).flatten();
        let gather = match challenge {
            Some(challenge) => Gather::of_proofs(&pool.members, stripe, provers, challenge),
            None => begin_reading(pool, stripe, GIVE_UP),
        };
        Inquiry { pool, stripe, gather, challenge }
    }

    /// A segment with any failed proof is examined in full.
    pub fn finish(self) -> Examination {
        let Inquiry { pool, stripe, mut gather, challenge } = self;
        let Some(challenge) = challenge else { return examine(pool, stripe, gather, Roles::EMPTY, GIVE_UP) };
        gather.wait_for_all(GIVE_UP);
        if let Some(good) = proved(pool, stripe, &gather, challenge) {
            let bytes_read = (good.len() * stripe.descriptor.shard_len()) as u64;
            return Examination {
                rows: gather.rows,
                shards: Vec::new(),
                good,
                answered: good,
                remains: None,
                bytes_read,
            };
        }
        let answers = std::mem::take(&mut gather.computed);
        drop(gather);
        let found = examine(pool, stripe, begin_reading(pool, stripe, GIVE_UP), Roles::EMPTY, GIVE_UP);
        for (role, answer) in answers.into_iter().filter(|(role, _)| found.good.contains(*role)) {
            if answer[..] != answer_from(&found.rows, stripe, challenge, role)[..] {
                pool.members.distrust(stripe.descriptor.member(role));
            }
        }
        found
    }
}

/// The roles that have answered, if all of them are right, and enough to check each other.
fn proved(pool: &Pool, stripe: &Stripe, gather: &Gather, challenge: Challenge) -> Option<Roles> {
    let (descriptor, code, rows) = (&stripe.descriptor, &stripe.code, &gather.rows);
    let rows_of = |role: Role| code.rows_of(Roles::of(role));
    let fetched: Roles = code.all_roles().iter().filter(|&role| rows_of(role).all(|row| rows.has(row))).collect();
    let is_forged = |role: Role| stripe.is_original(role, rows_of(role).map(|row| rows.row(row))) == Some(false);
    if !(gather.failed | gather.bad_headers).is_empty() || fetched.iter().any(is_forged) {
        return None;
    }
    let own: Vec<(Role, Buffer)> =
        fetched.iter().map(|role| (role, answer_from(rows, stripe, challenge, role).into())).collect();
    let mut answers: Vec<Option<Answer>> = code.all_roles().iter().map(|_| None).collect();
    for (&role, bytes) in own.iter().map(|(role, bytes)| (role, bytes)).chain(&gather.computed) {
        let is_sound = |answer: &Answer| {
            answer.header == stripe.header(role)
                && challenge.fits_the_tags(answer, &stripe.keys, role.index() * descriptor.params.alpha())
        };
        answers[role.index()] = Some(challenge.parse(bytes, descriptor.header_len()).filter(is_sound)?);
    }
    let answered: Roles = code.all_roles().iter().filter(|role| answers[role.index()].is_some()).collect();
    let alpha = descriptor.params.alpha();
    let sketch = |row: usize| answers[row / alpha].as_ref().expect("its role has answered").sketch(row % alpha);
    let are_enough = answered.len() >= descriptor.params.k() + pool.liars_in_repairs().max(1);
    (are_enough && code.contradiction(Have::Roles(answered), sketch).is_none()).then_some(answered)
}
