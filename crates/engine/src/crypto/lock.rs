//! How a passphrase becomes a key: Argon2id, version 0x13, one lane.

use argon2::{Algorithm, Argon2, Version};
use borsh::{BorshDeserialize, BorshSerialize};
use zeroize::Zeroizing;

use super::entropy::Entropy;
use super::keys::SecretKey;
use super::recovery;
use crate::base::buffer::prefer_huge_pages;

pub type Passphrase = Zeroizing<Vec<u8>>;

/// A label cannot make us spend more than this on one lock.
const MAX_MEMORY_KIB: u32 = 1 << 20;
const MAX_PASSES: u32 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Lock {
    salt: [u8; 16],
    memory_kib: u32,
    passes: u32,
}

impl Lock {
    /// A recovery key cannot be guessed, and so need not be slow. Nor need a lock in the simulator.
    pub fn new(is_recovery: bool, entropy: &Entropy) -> Lock {
        let (memory_kib, passes) = if is_recovery || entropy.is_seeded() { (8, 1) } else { (64 << 10, 3) };
        Lock { salt: entropy.array(), memory_kib, passes }
    }

    fn key(self, passphrase: &[u8]) -> Option<SecretKey> {
        if self.memory_kib > MAX_MEMORY_KIB || self.passes > MAX_PASSES {
            return None;
        }
        let params = argon2::Params::new(self.memory_kib, self.passes, 1, Some(32)).ok()?;
        let mut memory = Zeroizing::new(Vec::with_capacity(params.block_count()));
        prefer_huge_pages(memory.spare_capacity_mut());
        memory.resize(params.block_count(), argon2::Block::default());
        let (argon2, mut key) = (Argon2::new(Algorithm::Argon2id, Version::V0x13, params), SecretKey::default());
        argon2.hash_password_into_with_memory(passphrase, &self.salt, &mut key.0[..], &mut memory[..]).ok()?;
        Some(key)
    }
}

/// A passphrase, if one was given. It remembers what each lock cost to open.
pub struct Unlocker<'a> {
    passphrase: Option<&'a [u8]>,
    keys: Vec<(Lock, Option<SecretKey>)>,
}

impl<'a> Unlocker<'a> {
    pub fn new(passphrase: Option<&'a [u8]>) -> Self {
        Self { passphrase, keys: Vec::new() }
    }

    pub(super) fn key(&mut self, lock: Lock, is_recovery: bool) -> Option<SecretKey> {
        if is_recovery {
            return lock.key(&recovery::normalize(self.passphrase?)?);
        }
        if !self.keys.iter().any(|known| known.0 == lock) {
            self.keys.push((lock, lock.key(self.passphrase?)));
        }
        self.keys.iter().find(|known| known.0 == lock)?.1.clone()
    }
}
