//! The attacker who has the key.

use std::path::PathBuf;

use crate::real_pool;
use regenfs_engine::backing::SegmentId;
use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::crypto::{Entropy, SecretKey};
use regenfs_engine::pool::{Format, Label, Members};
use regenfs_engine::store::Store;

/// Gives every shard on `victims` random contents under valid tags, and returns their number.
pub fn forge(store: &Store, victims: Members, entropy: &Entropy) -> Result<usize> {
    let (pool, mut forged) = (store.pool(), 0);
    for descriptor in store.commit_view().segments(SegmentId::FIRST, None, usize::MAX)? {
        let stripe = pool.segments.stripe(descriptor.clone());
        let lie = |role| {
            let mut shard = stripe.blank_shard(role);
            entropy.fill(&mut shard[descriptor.header_len()..]);
            stripe.tag_shard(role, &mut shard);
            (descriptor.member(role), shard)
        };
        let took = pool.segments.put(descriptor.id, descriptor.roles_of(victims).iter().map(lie).collect());
        if took != victims & descriptor.members() {
            return Err(Error::Failed("a victim did not take its forged shard".into()));
        }
        forged += took.len();
    }
    Ok(forged)
}

/// Forges every shard on the `victims`, among the `backings` of a real pool that is not mounted.
pub fn forge_backings(backings: &[PathBuf], victims: &[PathBuf]) -> Result<usize> {
    let fs = real_pool::open(backings)?;
    let victims = victims.iter().map(|victim| fs.pool().members.member_at(victim)).collect::<Result<_>>()?;
    forge(fs.store(), victims, &Entropy::System)
}

/// A true label of a new pool, as another release might write it.
pub fn label_of_format(version: u32, features: u64) -> Vec<u8> {
    Label::in_format(
        &SecretKey::generate(&Entropy::System),
        Format { version, features },
        b"a body that we cannot read".to_vec(),
    )
}
