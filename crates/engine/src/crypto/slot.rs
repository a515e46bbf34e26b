//! One way into a pool: a key pair that derives from a passphrase, and the master key wrapped to its public half.
//! So the master key can change while the passphrase is not at hand.

use aws_lc_rs::agreement::{PrivateKey, UnparsedPublicKey, X25519, agree};
use borsh::{BorshDeserialize, BorshSerialize};
use zeroize::Zeroizing;

use super::cipher::{Cipher, TAG};
use super::entropy::Entropy;
use super::keys::{PoolId, SecretKey};
use super::lock::{KeyMemory, Lock, Passphrase, Unlocker};
use crate::base::clock::unix_time;
use crate::base::wire::with_length;

/// A key that is to be added to a pool.
pub struct NewKey {
    pub name: String,
    pub passphrase: Passphrase,
    /// `None` for a recovery key.
    pub memory: Option<KeyMemory>,
}

impl NewKey {
    pub const FIRST_NAME: &str = "default";

    pub fn first(passphrase: Passphrase, memory: KeyMemory) -> NewKey {
        NewKey { name: Self::FIRST_NAME.into(), passphrase, memory: Some(memory) }
    }

    pub fn recovery(name: &str, key: &[u8]) -> NewKey {
        NewKey { name: name.into(), passphrase: key.to_vec().into(), memory: None }
    }
}

/// The part of a slot that outlasts a rotation.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Recipient {
    pub name: String,
    /// Seconds since 1970.
    pub created: u64,
    pub is_recovery: bool,
    /// Without one, anybody opens the slot.
    lock: Option<Lock>,
    public: [u8; 32],
    /// Anybody can wrap a key to `public`. Only the passphrase makes this, which ties the slot to its pool.
    proof: [u8; 32],
}

fn private_key(key: &SecretKey) -> PrivateKey {
    PrivateKey::from_private_key(&X25519, &key.derive("slot", &[])[..]).expect("any 32 bytes are a key")
}

fn public_of(private: &PrivateKey) -> [u8; 32] {
    private.compute_public_key().expect("it has a public half").as_ref().try_into().expect("that has 32 bytes")
}

impl Recipient {
    fn with_key(pool: PoolId, name: &str, is_recovery: bool, lock: Option<Lock>, key: &SecretKey) -> Recipient {
        let (public, proof) = (public_of(&private_key(key)), *key.derive("pool", &pool.0));
        Recipient { name: name.into(), created: unix_time(), is_recovery, lock, public, proof }
    }

    /// `None` for a recovery key that is none.
    pub fn new(pool: PoolId, new: &NewKey, entropy: &Entropy) -> Option<Recipient> {
        let (lock, is_recovery) = match new.memory {
            Some(memory) => (Lock::for_a_passphrase(memory, entropy), false),
            None => (Lock::for_a_recovery_key(entropy), true),
        };
        let key = Unlocker::new(Some(&new.passphrase)).key(lock, is_recovery)?;
        Some(Recipient::with_key(pool, &new.name, is_recovery, Some(lock), &key))
    }

    /// The only one of a pool without a passphrase.
    pub fn anybody(pool: PoolId) -> Recipient {
        Recipient::with_key(pool, "", false, None, &SecretKey::default())
    }

    pub fn is_locked(&self) -> bool {
        self.lock.is_some()
    }

    /// `None` unless a passphrase opens it.
    pub fn memory(&self) -> Option<KeyMemory> {
        self.lock.filter(|_| !self.is_recovery).map(Lock::memory)
    }

    pub fn fingerprint(&self) -> String {
        hex::encode(&blake3::hash(&self.public).as_bytes()[..10])
    }

    fn key(&self, pool: PoolId, unlocker: &mut Unlocker) -> Option<SecretKey> {
        let key = self.lock.map_or(Some(SecretKey::default()), |lock| unlocker.key(lock, self.is_recovery))?;
        key.has_derived("pool", &pool.0, &self.proof).then_some(key)
    }

    pub fn accepts(&self, pool: PoolId, unlocker: &mut Unlocker) -> bool {
        self.key(pool, unlocker).is_some()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Slot {
    pub recipient: Recipient,
    ephemeral: [u8; 32],
    wrapped: [u8; 32 + TAG],
}

with_length!(Slot { recipient, ephemeral, wrapped });

/// `publics` are the ephemeral key and the recipient's. `None` if `theirs` has low order.
fn agreed_cipher(ours: &PrivateKey, theirs: &[u8; 32], publics: [[u8; 32]; 2]) -> Option<Cipher> {
    let shared = agree(ours, UnparsedPublicKey::new(&X25519, theirs), (), |shared| {
        shared.try_into().map(SecretKey::from_bytes).map_err(|_| ())
    });
    Some(Cipher::new(&shared.ok()?.derive("wrap", publics.as_flattened())))
}

impl Slot {
    pub fn wrap(recipient: Recipient, master: &SecretKey, entropy: &Entropy) -> Option<Slot> {
        let private = private_key(&SecretKey::generate(entropy));
        let (ephemeral, mut wrapped) = (public_of(&private), [0; 32 + TAG]);
        agreed_cipher(&private, &recipient.public, [ephemeral, recipient.public])?.seal(
            0,
            master.bytes(),
            &mut wrapped,
        );
        Some(Slot { recipient, ephemeral, wrapped })
    }

    /// Whoever wrapped it: the caller has to check that it is the pool's.
    pub fn open(&self, pool: PoolId, unlocker: &mut Unlocker) -> Option<SecretKey> {
        let private = private_key(&self.recipient.key(pool, unlocker)?);
        let cipher = agreed_cipher(&private, &self.ephemeral, [self.ephemeral, self.recipient.public])?;
        let mut master = Zeroizing::new([0; 32]);
        cipher.open(0, &self.wrapped, &mut master[..]).then(|| SecretKey::from_bytes(&master))
    }
}
