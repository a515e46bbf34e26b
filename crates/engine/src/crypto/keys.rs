//! A secret key, and what is derived from it. A pool's id is the public half of its first signing
//! key, so that anyone can tell a true label from a damaged one before the key is known.

use std::num::NonZeroUsize;
use std::sync::LazyLock;

use borsh::{BorshDeserialize, BorshSerialize};
use lru::LruCache;
use parking_lot::Mutex;
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use zeroize::Zeroizing;

use super::entropy::Entropy;

pub const SIGNATURE: usize = 64;
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(2048).unwrap();

pub type Signature = [u8; SIGNATURE];

#[derive(Clone, Default)]
pub struct SecretKey(pub(super) Box<Zeroizing<[u8; 32]>>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct PublicKey(pub [u8; 32]);

pub type PoolId = PublicKey;

impl PublicKey {
    pub fn signed(self, message: &[u8], signature: &[u8]) -> bool {
        /// Each scan reads the same labels again, and each label has the whole chain.
        static VALID: LazyLock<Mutex<LruCache<blake3::Hash, ()>>> =
            LazyLock::new(|| Mutex::new(LruCache::new(REMEMBERED)));
        // A key of zeros has order 4, and takes zeros for its signature of one message in four.
        // That is what a label looks like once its end has been wiped.
        if self.0 == [0; 32] || signature.len() != SIGNATURE {
            return false;
        }
        let all = blake3::Hasher::new().update(&self.0).update(signature).update(message).finalize();
        let is_known = VALID.lock().get(&all).is_some();
        let is_valid = is_known || UnparsedPublicKey::new(&ED25519, self.0).verify(message, signature).is_ok();
        if is_valid {
            VALID.lock().put(all, ());
        }
        is_valid
    }

    /// Enough of it to tell pools apart in names.
    pub fn short(self) -> String {
        hex::encode(&self.0[..4])
    }
}

impl SecretKey {
    pub fn generate(entropy: &Entropy) -> SecretKey {
        let mut key = SecretKey::default();
        entropy.fill(&mut key.0[..]);
        key
    }

    pub(super) fn from_bytes(bytes: &[u8; 32]) -> SecretKey {
        let mut key = SecretKey::default();
        key.0.copy_from_slice(bytes);
        key
    }

    /// Keyed BLAKE3 of the purpose, a zero byte and the salt.
    pub(super) fn expand(&self, purpose: &str, salt: &[u8], output: &mut [u8]) {
        let mut hasher = Zeroizing::new(blake3::Hasher::new_keyed(&self.0));
        hasher.update(purpose.as_bytes()).update(&[0]).update(salt);
        Zeroizing::new(hasher.finalize_xof()).fill(output);
    }

    pub(super) fn derive(&self, purpose: &str, salt: &[u8]) -> Zeroizing<[u8; 32]> {
        let mut key = Zeroizing::new([0; 32]);
        self.expand(purpose, salt, &mut key[..]);
        key
    }

    pub(super) fn child(&self, purpose: &str) -> SecretKey {
        SecretKey::from_bytes(&self.derive(purpose, &[]))
    }

    /// Whether `proof` is what [`Self::derive`] gives. It takes the same time however the two differ.
    pub(super) fn has_derived(&self, purpose: &str, salt: &[u8], proof: &[u8; 32]) -> bool {
        blake3::Hash::from_bytes(*self.derive(purpose, salt)) == *proof
    }

    /// For hashing with it.
    pub fn bytes(&self) -> &[u8; 32] {
        &self.0
    }

    fn signer(&self) -> Ed25519KeyPair {
        Ed25519KeyPair::from_seed_unchecked(&self.derive("label", &[])[..]).expect("any 32 bytes are a seed")
    }

    pub fn public_key(&self) -> PublicKey {
        PublicKey(self.signer().public_key().as_ref().try_into().expect("a public key has 32 bytes"))
    }

    pub fn sign(&self, message: &[u8]) -> Signature {
        /// Each root has the signatures of all labels, and those seldom change.
        static MADE: LazyLock<Mutex<LruCache<[u8; 32], Signature>>> =
            LazyLock::new(|| Mutex::new(LruCache::new(REMEMBERED)));
        let sign = || self.signer().sign(message).as_ref().try_into().expect("a signature has 64 bytes");
        let name = *self.derive("a signature in memory", message);
        *MADE.lock().get_or_insert(name, sign)
    }
}
