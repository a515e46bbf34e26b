//! How a passphrase becomes a key: Argon2id, version 0x13, one lane.

use argon2::{Algorithm, Argon2, Version};
use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::entropy::Entropy;
use super::keys::SecretKey;
use super::recovery;
use crate::base::buffer::prefer_huge_pages;

pub type Passphrase = Zeroizing<Vec<u8>>;

const PASSES: u32 = 3;
/// A label cannot make us spend more than these, and [`KeyMemory::MOST`], on one lock.
const MAX_PASSES: u32 = 16;

/// How much memory each try of a passphrase takes. Its time grows in proportion.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize, Deserialize)]
pub struct KeyMemory {
    kib: u32,
}

impl KeyMemory {
    /// For a key that cannot be guessed.
    pub const LEAST: KeyMemory = KeyMemory { kib: 8 };
    pub const USUAL: KeyMemory = KeyMemory { kib: 64 << 10 };
    pub const MOST: KeyMemory = KeyMemory { kib: 1 << 20 };

    /// Rounds down to whole KiB. `None` if a lock cannot have so little, or so much.
    pub fn of_bytes(bytes: u64) -> Option<KeyMemory> {
        let memory = KeyMemory { kib: u32::try_from(bytes >> 10).ok()? };
        (KeyMemory::LEAST..=KeyMemory::MOST).contains(&memory).then_some(memory)
    }

    pub fn bytes(self) -> u64 {
        u64::from(self.kib) << 10
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Lock {
    salt: [u8; 16],
    memory_kib: u32,
    passes: u32,
}

impl Lock {
    pub fn for_a_passphrase(memory: KeyMemory, entropy: &Entropy) -> Lock {
        Lock { salt: entropy.array(), memory_kib: memory.kib, passes: PASSES }
    }

    /// A recovery key cannot be guessed, and so need not be slow.
    pub fn for_a_recovery_key(entropy: &Entropy) -> Lock {
        Lock { salt: entropy.array(), memory_kib: KeyMemory::LEAST.kib, passes: 1 }
    }

    pub fn memory(self) -> KeyMemory {
        KeyMemory { kib: self.memory_kib }
    }

    fn key(self, passphrase: &[u8]) -> Option<SecretKey> {
        if self.memory() > KeyMemory::MOST || self.passes > MAX_PASSES {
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
