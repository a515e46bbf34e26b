//! The master key, and what is derived from it. A pool's id is the public half of its signing
//! key, so that anyone can tell a true label from a damaged one before the key is known.

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use borsh::{BorshDeserialize, BorshSerialize};
use zeroize::Zeroizing;

use super::Entropy;

pub const SIGNATURE: usize = 64;

#[derive(Clone)]
pub struct MasterKey(pub(super) Box<Zeroizing<[u8; 32]>>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct PoolId(pub [u8; 32]);

impl PoolId {
    pub fn signed(self, message: &[u8], signature: &[u8]) -> bool {
        // A key of zeros has order 4, and takes zeros for its signature of one message in four.
        // That is what a label looks like once its end has been wiped.
        self.0 != [0; 32] && UnparsedPublicKey::new(&ED25519, self.0).verify(message, signature).is_ok()
    }

    /// Enough of it to tell pools apart in names.
    pub fn short(self) -> String {
        hex::encode(&self.0[..4])
    }
}

impl MasterKey {
    pub fn generate(entropy: &Entropy) -> MasterKey {
        let mut key = Box::new(Zeroizing::new([0; 32]));
        entropy.fill(&mut key[..]);
        MasterKey(key)
    }

    /// Keyed BLAKE3 of the purpose, a zero byte and the salt.
    pub(super) fn expand(&self, purpose: &str, salt: &[u8], output: &mut [u8]) {
        let mut hasher = Zeroizing::new(blake3::Hasher::new_keyed(&self.0));
        hasher.update(purpose.as_bytes()).update(&[0]).update(salt);
        Zeroizing::new(hasher.finalize_xof()).fill(output);
    }

    pub fn derive(&self, purpose: &str, salt: &[u8]) -> Zeroizing<[u8; 32]> {
        let mut key = Zeroizing::new([0; 32]);
        self.expand(purpose, salt, &mut key[..]);
        key
    }

    fn signer(&self) -> Ed25519KeyPair {
        Ed25519KeyPair::from_seed_unchecked(&self.derive("label", &[])[..]).expect("any 32 bytes are a seed")
    }

    pub fn pool_id(&self) -> PoolId {
        PoolId(self.signer().public_key().as_ref().try_into().expect("a public key has 32 bytes"))
    }

    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        self.signer().sign(message).as_ref().to_vec()
    }
}
