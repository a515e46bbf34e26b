//! The signing keys that a pool has had. Each is signed by the one before, so the pool's id vouches for the last.

use borsh::{BorshDeserialize, BorshSerialize};

use super::keys::{PoolId, PublicKey, SecretKey, Signature};
use crate::base::wire;

/// Counts a pool's master keys, from 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize)]
pub struct KeyEpoch(pub u32);

impl KeyEpoch {
    pub const FIRST: KeyEpoch = KeyEpoch(0);
    /// It bounds the size of a label, and the time that checking one takes.
    pub const LAST: KeyEpoch = KeyEpoch(1000);
}

#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
struct Link {
    key: PublicKey,
    signature: Signature,
}

#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Chain {
    pub pool: PoolId,
    links: Vec<Link>,
}

impl Chain {
    pub fn first(pool: PoolId) -> Chain {
        Chain { pool, links: Vec::new() }
    }

    pub fn epoch(&self) -> KeyEpoch {
        KeyEpoch(self.links.len() as u32)
    }

    pub fn signer(&self) -> PublicKey {
        self.links.last().map_or(self.pool, |link| link.key)
    }

    pub fn up_to(&self, epoch: KeyEpoch) -> Chain {
        Chain { pool: self.pool, links: self.links.iter().take(epoch.0 as usize).cloned().collect() }
    }

    /// Whether it is `earlier`, or goes on from there.
    pub fn follows(&self, earlier: &Chain) -> bool {
        self.pool == earlier.pool && self.links.starts_with(&earlier.links)
    }

    /// Whether two different keys have succeeded the same one.
    pub fn competes_with(&self, other: &Chain) -> bool {
        self.pool == other.pool && !self.follows(other) && !other.follows(self)
    }

    fn message(&self, epoch: u32, key: PublicKey) -> Vec<u8> {
        wire::encode(&(*b"key epoch", self.pool, epoch, key))
    }

    /// `master` is the key of its last epoch.
    pub fn extended(&self, master: &SecretKey, key: PublicKey) -> Chain {
        let link = Link { key, signature: master.sign(&self.message(self.epoch().0 + 1, key)) };
        Chain { pool: self.pool, links: self.links.iter().cloned().chain([link]).collect() }
    }

    pub fn is_valid(&self) -> bool {
        let signers = std::iter::once(self.pool).chain(self.links.iter().map(|link| link.key));
        let mut steps = (1..).zip(signers.zip(&self.links));
        self.epoch() <= KeyEpoch::LAST
            && steps.all(|(epoch, (signer, link))| signer.signed(&self.message(epoch, link.key), &link.signature))
    }
}
