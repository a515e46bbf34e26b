//! The vault is shared k of n by Shamir's scheme. So was, in format 1, the master key, wrapped by a passphrase if there was one.
//!
//! The polynomial's other coefficients derive from the keys, so that an open pool can make the share of any member again.

use borsh::{BorshDeserialize, BorshSerialize};
use zeroize::Zeroizing;

use super::chain::{Chain, KeyEpoch};
use super::cipher::{Cipher, TAG};
use super::entropy::Entropy;
use super::keyring::Keyring;
use super::keys::{PoolId, SecretKey};
use super::lock::{Lock, Unlocker};
use super::vault::Vault;
use crate::base::wire;
use crate::code::gf::{Field, Gf256, Matrix, reed_solomon};

/// A pool keeps one of the first two, which are those of format 1, until its keys are first changed.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
enum Secret {
    MasterKey,
    Wrapped(Lock, [u8; 32 + TAG]),
    Vault(Vault),
}

/// What a share says of its secret.
#[derive(Clone, Copy, PartialEq, BorshSerialize, BorshDeserialize)]
enum Kind {
    MasterKey,
    Wrapped(Lock),
    Vault { is_locked: bool },
}

/// One way of sharing the keys. It changes with them, and with k.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Sharing {
    /// Later ones have a higher one.
    pub number: u64,
    pub threshold: u8,
    salt: [u8; 16],
    secret: Secret,
}

#[derive(Clone, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Share {
    pub number: u64,
    pub threshold: u8,
    salt: [u8; 16],
    kind: Kind,
    pub x: u8,
    y: Vec<u8>,
}

impl Drop for Share {
    fn drop(&mut self) {
        zeroize::Zeroize::zeroize(&mut self.y);
    }
}

impl Share {
    pub fn belongs_with(&self, other: &Share) -> bool {
        let kin = |share: &Share| (share.number, share.threshold, share.salt, share.kind, share.y.len());
        kin(self) == kin(other)
    }

    pub fn needs_passphrase(&self) -> bool {
        matches!(self.kind, Kind::Wrapped(_) | Kind::Vault { is_locked: true })
    }
}

/// The value at 0 of the lowest polynomial through `shares`.
fn interpolate(shares: &[&Share]) -> Option<Zeroizing<Vec<u8>>> {
    let xs: Vec<u8> = shares.iter().map(|share| share.x).collect();
    let weights = Matrix::<Gf256>::vandermonde(&xs, xs.len()).inverse()?;
    let mut secret = Zeroizing::new(vec![0; shares[0].y.len()]);
    shares.iter().zip(weights.row(0)).for_each(|(share, &weight)| Gf256::add_scaled(&mut secret, &share.y, weight));
    Some(secret)
}

/// `shares` belong together, at distinct points. Even shares that were signed with a stolen key are outvoted, as
/// long as there are enough true ones.
fn join(shares: &[&Share]) -> Option<Zeroizing<Vec<u8>>> {
    let threshold = usize::from(shares.first()?.threshold.max(1));
    let mut secret = interpolate(shares.get(..threshold)?)?;
    if shares.windows(threshold).all(|some| interpolate(some).is_some_and(|other| other == secret)) {
        return Some(secret);
    }
    let xs: Vec<u8> = shares.iter().map(|share| share.x).collect();
    for (at, byte) in secret.iter_mut().enumerate() {
        let ys = Zeroizing::new(shares.iter().map(|share| share.y[at]).collect::<Vec<u8>>());
        *byte = Zeroizing::new(reed_solomon::correct::<Gf256>(&xs, &ys, threshold)?.0)[0];
    }
    Some(secret)
}

fn unwrap(lock: Lock, wrapped: &[u8; 32 + TAG], unlocker: &mut Unlocker) -> Option<SecretKey> {
    let (cipher, mut master) = (Cipher::new(unlocker.key(lock, false)?.bytes()), SecretKey::default());
    cipher.open(0, wrapped, &mut master.0[..]).then_some(master)
}

impl Sharing {
    pub fn first(vault: Vault, threshold: u8, entropy: &Entropy) -> Sharing {
        Sharing { number: 0, threshold, salt: entropy.array(), secret: Secret::Vault(vault) }
    }

    /// From shares that belong together, in labels that have `chain`.
    pub fn unlock(chain: &Chain, shares: &[&Share], unlocker: &mut Unlocker) -> Option<(Keyring, Sharing)> {
        let (bytes, &Share { number, threshold, salt, kind, .. }) = (join(shares)?, *shares.first()?);
        let (keys, secret) = match kind {
            Kind::MasterKey => (Keyring::first(SecretKey::from_bytes(bytes.first_chunk()?)), Secret::MasterKey),
            Kind::Wrapped(lock) => {
                let wrapped = *bytes.first_chunk()?;
                (Keyring::first(unwrap(lock, &wrapped, unlocker)?), Secret::Wrapped(lock, wrapped))
            }
            Kind::Vault { .. } => {
                let vault = wire::decode(&bytes).ok()?;
                (Keyring::open(chain, &vault, unlocker)?, Secret::Vault(vault))
            }
        };
        (keys.chain() == *chain).then_some((keys, Sharing { number, threshold, salt, secret }))
    }

    /// The same keys, and the same shares if the threshold is the same.
    pub fn with_threshold(&self, threshold: u8, entropy: &Entropy) -> Sharing {
        if threshold == self.threshold {
            return self.clone();
        }
        Sharing { number: self.number.saturating_add(1), threshold, salt: entropy.array(), secret: self.secret.clone() }
    }

    pub fn with_vault(&self, vault: Vault, entropy: &Entropy) -> Sharing {
        Sharing { number: self.number.saturating_add(1), ..Sharing::first(vault, self.threshold, entropy) }
    }

    pub fn vault(&self) -> Option<&Vault> {
        if let Secret::Vault(vault) = &self.secret { Some(vault) } else { None }
    }

    /// Of the master keys that segments may be under. New ones get the last.
    pub fn epochs(&self) -> std::ops::RangeInclusive<KeyEpoch> {
        self.vault().map_or(KeyEpoch::FIRST..=KeyEpoch::FIRST, |vault| vault.oldest.min(vault.epoch)..=vault.epoch)
    }

    pub fn epoch(&self) -> KeyEpoch {
        *self.epochs().end()
    }

    pub fn is_locked(&self) -> bool {
        self.vault().map_or(self.secret != Secret::MasterKey, Vault::is_locked)
    }

    /// Whether the same passphrases open both.
    pub fn has_the_keys_of(&self, other: &Sharing) -> bool {
        self.vault().zip(other.vault()).map_or(self.secret == other.secret, |(a, b)| a.recipients() == b.recipients())
    }

    /// The number of the slot that the passphrase opens. The secret of format 1 counts as one.
    pub fn slot_of(&self, pool: PoolId, unlocker: &mut Unlocker) -> Option<usize> {
        match &self.secret {
            Secret::MasterKey => Some(0),
            Secret::Wrapped(lock, wrapped) => unwrap(*lock, wrapped, unlocker).map(|_| 0),
            Secret::Vault(vault) => vault.slot_of(pool, unlocker),
        }
    }

    /// The share at `x`, which is not zero. For a secret of format 1 it takes the master key.
    pub fn share(&self, keyring: &Keyring, x: u8) -> Option<Share> {
        let keys = keyring.of(self.epoch());
        let (kind, mut y, source) = match &self.secret {
            Secret::MasterKey => (Kind::MasterKey, keys.master.as_ref()?.bytes().to_vec(), keys.master.as_ref()?),
            Secret::Wrapped(lock, wrapped) => (Kind::Wrapped(*lock), wrapped.to_vec(), keys.master.as_ref()?),
            Secret::Vault(vault) => {
                (Kind::Vault { is_locked: vault.is_locked() }, wire::encode(vault), &keys.maintenance)
            }
        };
        let mut coefficients = Zeroizing::new(vec![0; y.len() * usize::from(self.threshold.saturating_sub(1))]);
        source.expand("shares", &self.salt, &mut coefficients);
        for (power, coefficient) in (1..).zip(coefficients.chunks(y.len())) {
            Gf256::add_scaled(&mut y, coefficient, Gf256::pow(x, power));
        }
        Some(Share { number: self.number, threshold: self.threshold, salt: self.salt, kind, x, y })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::{NewKey, Recipient};

    fn shared(passphrase: Option<&[u8]>) -> (Chain, Vec<Share>) {
        let (keys, entropy) = (Keyring::first(SecretKey::generate(&Entropy::System)), &Entropy::System);
        let recipient = match passphrase {
            Some(passphrase) => Recipient::new(
                keys.pool(),
                &NewKey::first(passphrase.to_vec().into(), crate::crypto::KeyMemory::LEAST),
                entropy,
            )
            .unwrap(),
            None => Recipient::anybody(keys.pool()),
        };
        let vault = keys.vault(KeyEpoch::FIRST..=KeyEpoch::FIRST, vec![recipient], entropy).unwrap();
        let sharing = Sharing::first(vault, 3, entropy);
        (keys.chain(), (1..=6).map(|x| sharing.share(&keys, x).unwrap()).collect())
    }

    fn opens(chain: &Chain, shares: &[Share], picks: &[usize], passphrase: Option<&[u8]>) -> bool {
        let picked: Vec<&Share> = picks.iter().map(|&i| &shares[i]).collect();
        Sharing::unlock(chain, &picked, &mut Unlocker::new(passphrase)).is_some()
    }

    #[test]
    fn k_shares_and_the_passphrase_give_the_key_and_less_does_not() {
        let (chain, shares) = shared(Some(b"right"));
        assert!(opens(&chain, &shares, &[5, 0, 3], Some(b"right")));
        assert!(!opens(&chain, &shares, &[5, 0], Some(b"right")));
        assert!(!opens(&chain, &shares, &[0, 1, 2], Some(b"wrong")) && !opens(&chain, &shares, &[0, 1, 2], None));
    }

    #[test]
    fn two_shares_of_a_threshold_of_three_do_not_interpolate_to_the_key() {
        let (chain, mut shares) = shared(None);
        shares.iter_mut().for_each(|share| share.threshold = 2);
        assert!(!opens(&chain, &shares, &[0, 1], None));
    }

    #[test]
    fn a_false_share_is_outvoted() {
        let (chain, mut shares) = shared(None);
        shares[0].y.fill(0xaa);
        assert!(opens(&chain, &shares, &[0, 1, 2, 3, 4, 5], None));
    }
}
