//! The attacker who has the key.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use crate::backing::SegmentId;
use crate::base::error::{Error, Result};
use crate::cli::{self, How, Key};
use crate::crypto::{Entropy, SecretKey};
use crate::pool::{Format, Label, Members};
use crate::store::Store;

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

/// [`forge`], on a real pool that is not mounted.
pub fn forge_backings(
    dirs: &[OsString],
    victims: &[PathBuf],
    passfile: Option<&Path>,
    passcommand: Option<OsString>,
) -> Result<usize> {
    let key = Key { passfile: passfile.map(Path::to_owned), passcommand };
    let victims: Vec<OsString> = victims.iter().map(Into::into).collect();
    let opened = cli::open(&cli::distinct(&[dirs, &victims].concat())?.paths, (&key).into(), How::offline(false))?
        .unmounted()?;
    let members = &opened.fs.pool().members;
    let victims =
        cli::distinct(&victims)?.real.iter().map(|victim| members.member_at(victim)).collect::<Result<_>>()?;
    forge(opened.fs.store(), victims, &Entropy::System)
}

/// A true label of a new pool, as another release might write it.
pub fn label_of_format(version: u32, features: u64) -> Vec<u8> {
    Label::in_format(
        &SecretKey::generate(&Entropy::System),
        Format { version, features },
        b"a body that we cannot read".to_vec(),
    )
}
