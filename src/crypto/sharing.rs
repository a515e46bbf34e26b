//! The master key, wrapped by a passphrase if there is one, is shared k of n by Shamir's scheme.
//!
//! The polynomial's other coefficients derive from the master key, so that an open pool can make
//! the share of any member again.

use argon2::{Algorithm, Argon2, Version};
use borsh::{BorshDeserialize, BorshSerialize};
use zeroize::Zeroizing;

use super::cipher::Cipher;
use super::{Entropy, MasterKey, PoolId, TAG};
use crate::gf::{Field, Gf256, reed_solomon};

pub type Passphrase = Zeroizing<Vec<u8>>;

/// A label cannot make us spend more than this on a passphrase.
const MAX_MEMORY_KIB: u32 = 1 << 20;
const MAX_PASSES: u32 = 16;

/// How a passphrase becomes a key: Argon2id, version 0x13, one lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Lock {
    salt: [u8; 16],
    memory_kib: u32,
    passes: u32,
}

impl Lock {
    fn cipher(self, passphrase: &[u8]) -> Option<Cipher> {
        if self.memory_kib > MAX_MEMORY_KIB || self.passes > MAX_PASSES {
            return None;
        }
        let params = argon2::Params::new(self.memory_kib, self.passes, 1, Some(32)).ok()?;
        let mut memory = Zeroizing::new(vec![argon2::Block::default(); params.block_count()]);
        let mut key = Zeroizing::new([0; 32]);
        let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
        argon2.hash_password_into_with_memory(passphrase, &self.salt, &mut key[..], &mut memory[..]).ok()?;
        Some(Cipher::new(&key))
    }
}

/// One way of sharing the key. It changes with the passphrase and with k.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Sharing {
    pub epoch: u64,
    pub threshold: u8,
    salt: [u8; 16],
    /// The lock, and the master key sealed by it.
    wrapped: Option<(Lock, [u8; 32 + TAG])>,
}

#[derive(Clone, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Share {
    pub epoch: u64,
    pub threshold: u8,
    pub salt: [u8; 16],
    pub lock: Option<Lock>,
    pub x: u8,
    y: Vec<u8>,
}

impl Drop for Share {
    fn drop(&mut self) {
        zeroize::Zeroize::zeroize(&mut self.y);
    }
}

impl Sharing {
    pub fn new(master: &MasterKey, epoch: u64, threshold: u8, passphrase: Option<&[u8]>, entropy: &Entropy) -> Sharing {
        let wrap = |passphrase: &[u8]| {
            let lock = Lock { salt: entropy.array(), memory_kib: 64 << 10, passes: 3 };
            let mut sealed = [0; 32 + TAG];
            lock.cipher(passphrase).expect("these costs are valid").seal(0, &master.0[..], &mut sealed);
            (lock, sealed)
        };
        Sharing { epoch, threshold, salt: entropy.array(), wrapped: passphrase.map(wrap) }
    }

    /// The same passphrase, and the same shares if the threshold is the same.
    pub fn with_threshold(&self, threshold: u8, entropy: &Entropy) -> Sharing {
        if threshold == self.threshold {
            return self.clone();
        }
        Sharing { epoch: self.epoch.saturating_add(1), threshold, salt: entropy.array(), wrapped: self.wrapped }
    }

    pub fn lock(&self) -> Option<Lock> {
        self.wrapped.map(|(lock, _)| lock)
    }

    pub fn accepts(&self, passphrase: &[u8]) -> bool {
        self.wrapped.is_some_and(|(lock, sealed)| {
            lock.cipher(passphrase).is_some_and(|cipher| cipher.open(0, &sealed, &mut Zeroizing::new([0; 32])[..]))
        })
    }

    /// The share at `x`, which is not zero.
    pub fn share(&self, master: &MasterKey, x: u8) -> Share {
        let mut y = self.wrapped.map_or_else(|| master.0.to_vec(), |(_, sealed)| sealed.to_vec());
        let mut coefficients = Zeroizing::new(vec![0; y.len() * usize::from(self.threshold.saturating_sub(1))]);
        master.expand("shares", &self.salt, &mut coefficients);
        for (power, coefficient) in (1..).zip(coefficients.chunks(y.len())) {
            Gf256::add_scaled(&mut y, coefficient, Gf256::pow(x, power));
        }
        Share { epoch: self.epoch, threshold: self.threshold, salt: self.salt, lock: self.lock(), x, y }
    }
}

/// Puts shares together. It remembers what each lock cost to open.
pub struct Unlocker<'a> {
    passphrase: Option<&'a [u8]>,
    ciphers: Vec<(Lock, Option<Cipher>)>,
}

impl<'a> Unlocker<'a> {
    pub fn new(passphrase: Option<&'a [u8]>) -> Self {
        Self { passphrase, ciphers: Vec::new() }
    }

    /// `shares` are of one sharing, at distinct points. Even shares that were signed with a
    /// stolen key are outvoted, as long as there are enough true ones.
    pub fn unlock(&mut self, pool: PoolId, shares: &[&Share]) -> Option<(MasterKey, Sharing)> {
        let first = shares.first()?;
        let (threshold, len) = (usize::from(first.threshold.max(1)), first.lock.map_or(32, |_| 32 + TAG));
        let shares: Vec<&Share> = shares.iter().copied().filter(|share| share.y.len() == len).collect();
        let xs: Vec<u8> = shares.iter().map(|share| share.x).collect();
        let byte = |at: usize| {
            let ys = Zeroizing::new(shares.iter().map(|share| share.y[at]).collect::<Vec<u8>>());
            reed_solomon::correct::<Gf256>(&xs, &ys, threshold).map(|(polynomial, _)| Zeroizing::new(polynomial)[0])
        };
        let mut secret = Zeroizing::new([0; 32 + TAG]);
        for at in 0..len {
            secret[at] = byte(at)?;
        }
        let mut key = MasterKey(Box::default());
        match first.lock {
            None => key.0.copy_from_slice(&secret[..32]),
            Some(lock) => self.cipher(lock)?.open(0, &secret[..], &mut key.0[..]).then_some(())?,
        }
        let wrapped = first.lock.map(|lock| (lock, *secret));
        let sharing = Sharing { epoch: first.epoch, threshold: first.threshold, salt: first.salt, wrapped };
        (key.pool_id() == pool).then_some((key, sharing))
    }

    fn cipher(&mut self, lock: Lock) -> Option<&Cipher> {
        if !self.ciphers.iter().any(|known| known.0 == lock) {
            self.ciphers.push((lock, lock.cipher(self.passphrase?)));
        }
        self.ciphers.iter().find(|known| known.0 == lock)?.1.as_ref()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shared(passphrase: Option<&[u8]>) -> (MasterKey, Vec<Share>) {
        let master = MasterKey::generate(&Entropy::System);
        let sharing = Sharing::new(&master, 0, 3, passphrase, &Entropy::System);
        let shares = (1..=6).map(|x| sharing.share(&master, x)).collect();
        (master, shares)
    }

    #[test]
    fn k_shares_and_the_passphrase_give_the_key_and_less_does_not() {
        let (master, shares) = shared(Some(b"right"));
        let opens = |passphrase, picks: &[usize]| {
            Unlocker::new(passphrase)
                .unlock(master.pool_id(), &picks.iter().map(|&i| &shares[i]).collect::<Vec<_>>())
                .is_some()
        };
        assert!(opens(Some(b"right"), &[5, 0, 3]));
        assert!(!opens(Some(b"right"), &[5, 0]) && !opens(Some(b"wrong"), &[0, 1, 2]) && !opens(None, &[0, 1, 2]));
    }

    #[test]
    fn two_shares_of_a_threshold_of_three_do_not_interpolate_to_the_key() {
        let (master, mut shares) = shared(None);
        shares.iter_mut().for_each(|share| share.threshold = 2);
        assert!(Unlocker::new(None).unlock(master.pool_id(), &[&shares[0], &shares[1]]).is_none());
    }

    #[test]
    fn a_false_share_is_outvoted() {
        let (master, mut shares) = shared(None);
        shares[0].y.fill(0xaa);
        assert!(Unlocker::new(None).unlock(master.pool_id(), &shares.iter().collect::<Vec<_>>()).is_some());
    }
}
