//! The secret that is shared k of n: the slots, and under the master key the other keys that the pool still needs.

use zeroize::Zeroizing;

use super::chain::KeyEpoch;
use super::entropy::Entropy;
use super::keys::{PoolId, SecretKey};
use super::lock::Unlocker;
use super::slot::{Recipient, Slot};
use crate::base::wire::with_length;

pub const MAX_KEYS: usize = 32;
const PURPOSE: &str = "vault";

#[derive(Clone, Debug, PartialEq)]
pub struct Vault {
    pub epoch: KeyEpoch,
    /// Segments may still be under the keys from this epoch on.
    pub oldest: KeyEpoch,
    /// A passphrase that gave this master key has been changed or removed.
    pub has_dropped_a_key: bool,
    slots: Vec<Slot>,
    sealed: Vec<u8>,
}

with_length!(Vault { epoch, oldest, has_dropped_a_key, slots, sealed });

/// What a vault keeps.
pub struct Kept {
    pub names: SecretKey,
    /// From the oldest epoch to the vault's own.
    pub masters: Vec<SecretKey>,
}

impl Vault {
    /// `None` if no key can be wrapped to one of the recipients.
    pub(super) fn new(epoch: KeyEpoch, kept: &Kept, recipients: Vec<Recipient>, entropy: &Entropy) -> Option<Vault> {
        let (master, former) = kept.masters.split_last()?;
        let mut plain = Zeroizing::new(Vec::with_capacity(32 * kept.masters.len()));
        [&kept.names].into_iter().chain(former).for_each(|key| plain.extend(key.bytes()));
        Some(Vault {
            epoch,
            oldest: KeyEpoch(epoch.0 - former.len() as u32),
            has_dropped_a_key: false,
            slots: recipients
                .into_iter()
                .map(|recipient| Slot::wrap(recipient, master, entropy))
                .collect::<Option<_>>()?,
            sealed: master.seal_record(PURPOSE, &plain, 1, entropy),
        })
    }

    pub fn recipients(&self) -> Vec<Recipient> {
        self.slots.iter().map(|slot| slot.recipient.clone()).collect()
    }

    pub fn is_locked(&self) -> bool {
        self.slots.iter().all(|slot| slot.recipient.is_locked())
    }

    /// The quick ones come first.
    fn slots_to_try(&self) -> impl Iterator<Item = (usize, &Slot)> {
        let of = move |is_recovery: bool| {
            self.slots
                .iter()
                .enumerate()
                .take(MAX_KEYS)
                .filter(move |(_, slot)| slot.recipient.is_recovery == is_recovery)
        };
        of(true).chain(of(false))
    }

    /// The number of the slot that the passphrase opens.
    pub fn slot_of(&self, pool: PoolId, unlocker: &mut Unlocker) -> Option<usize> {
        self.slots_to_try().find(|(_, slot)| slot.recipient.accepts(pool, unlocker)).map(|(number, _)| number)
    }

    pub(super) fn open(&self, pool: PoolId, unlocker: &mut Unlocker) -> Option<Kept> {
        let master = self.slots_to_try().find_map(|(_, slot)| slot.open(pool, unlocker))?;
        let plain = Zeroizing::new(master.open_record(PURPOSE, &self.sealed)?.0);
        let (names, former) = plain.as_chunks().0.split_first()?;
        let masters = former.iter().map(SecretKey::from_bytes).chain([master]).collect();
        let is_complete = self.epoch.0.checked_sub(self.oldest.0) == Some(former.len() as u32);
        is_complete.then(|| Kept { names: SecretKey::from_bytes(names), masters })
    }
}
