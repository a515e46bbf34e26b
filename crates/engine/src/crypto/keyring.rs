//! The keys of an open pool. Each epoch has a master key, and a maintenance key that derives from it.
//!
//! The maintenance key opens what repair needs: roots, the log's headers, the ledger, and shards' headers and tags. Its
//! holder could rewrite all those. So whatever a read relies on also has a [proof](Keyring::prove) under the master key.

use std::collections::BTreeMap;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use parking_lot::RwLock;

use super::chain::{Chain, KeyEpoch};
use super::entropy::Entropy;
use super::keys::{PoolId, SecretKey};
use super::lock::Unlocker;
use super::maintenance::MaintenanceKey;
use super::slot::Recipient;
use super::vault::{Kept, Vault};

pub type Proof = [u8; 32];

pub struct EpochKeys {
    pub master: Option<SecretKey>,
    pub maintenance: SecretKey,
}

/// A master key that has been decided on, and that the labels do not have yet.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct NextKey {
    pub chain: Chain,
    pub vault: Vault,
}

pub struct OpenedRecord {
    pub plain: Vec<u8>,
    /// As it was sealed.
    pub len: usize,
    pub epoch: KeyEpoch,
}

struct State {
    chain: Chain,
    /// It is never empty, and ends with the chain's last epoch.
    epochs: BTreeMap<KeyEpoch, Arc<EpochKeys>>,
    /// Earlier keys serve only readers of segments that a ledger names.
    trusted_from: KeyEpoch,
}

pub struct Keyring {
    pool: PoolId,
    /// A maintenance key comes without it.
    names: Option<SecretKey>,
    state: RwLock<State>,
}

fn epoch_keys(master: SecretKey) -> Arc<EpochKeys> {
    Arc::new(EpochKeys { maintenance: master.child("maintenance"), master: Some(master) })
}

impl Keyring {
    /// Of a pool whose key has never been replaced.
    pub fn first(master: SecretKey) -> Keyring {
        let (pool, names) = (master.public_key(), Some(master.child("names")));
        let epochs = [(KeyEpoch::FIRST, epoch_keys(master))].into();
        Keyring {
            pool,
            names,
            state: RwLock::new(State { chain: Chain::first(pool), epochs, trusted_from: KeyEpoch::FIRST }),
        }
    }

    /// `chain` is valid. `None` unless the passphrase opens the vault, and the key in it is the chain's last.
    pub fn open(chain: &Chain, vault: &Vault, unlocker: &mut Unlocker) -> Option<Keyring> {
        let Kept { names, masters } = vault.open(chain.pool, unlocker)?;
        (vault.epoch == chain.epoch() && masters.last()?.public_key() == chain.signer()).then_some(())?;
        let epochs = (vault.oldest.0..).map(KeyEpoch).zip(masters.into_iter().map(epoch_keys)).collect();
        let state = State { chain: chain.clone(), epochs, trusted_from: vault.oldest };
        Some(Keyring { pool: chain.pool, names: Some(names), state: RwLock::new(state) })
    }

    /// `chain` ends with the key's epoch.
    pub fn for_maintenance(chain: Chain, key: &MaintenanceKey) -> Keyring {
        let epochs = [(key.epoch, Arc::new(EpochKeys { master: None, maintenance: key.key.clone() }))].into();
        Keyring { pool: key.pool, names: None, state: RwLock::new(State { chain, epochs, trusted_from: key.epoch }) }
    }

    pub fn pool(&self) -> PoolId {
        self.pool
    }

    /// Whether it opens more than a maintenance key does.
    pub fn is_full(&self) -> bool {
        self.names.is_some()
    }

    /// It outlasts rotations, since directories are ordered by it.
    pub fn name_key(&self) -> Option<&SecretKey> {
        self.names.as_ref()
    }

    /// Up to the latest key that is known.
    pub fn chain(&self) -> Chain {
        self.state.read().chain.clone()
    }

    pub fn trusts(&self, epoch: KeyEpoch) -> bool {
        let state = self.state.read();
        epoch >= state.trusted_from && state.epochs.contains_key(&epoch)
    }

    /// For an epoch that is not known it gives the latest keys, under which nothing of that epoch opens.
    pub(super) fn of(&self, epoch: KeyEpoch) -> Arc<EpochKeys> {
        let epochs = &self.state.read().epochs;
        epochs.get(&epoch).or(epochs.values().next_back()).expect("there is a key").clone()
    }

    pub fn master(&self, epoch: KeyEpoch) -> Option<SecretKey> {
        self.of(epoch).master.clone().filter(|_| self.trusts(epoch))
    }

    pub fn maintenance_key(&self, epoch: KeyEpoch) -> MaintenanceKey {
        MaintenanceKey { pool: self.pool, epoch, key: self.of(epoch).maintenance.clone() }
    }
}

/// Records.
impl Keyring {
    /// As [`SecretKey::seal_record`], under the maintenance key.
    pub fn seal_record(&self, epoch: KeyEpoch, purpose: &str, plain: &[u8], unit: usize, entropy: &Entropy) -> Vec<u8> {
        self.of(epoch).maintenance.seal_record(purpose, plain, unit, entropy)
    }

    /// Under any key that is still trusted.
    pub fn open_record(&self, purpose: &str, bytes: &[u8]) -> Option<OpenedRecord> {
        let state = self.state.read();
        state.epochs.range(state.trusted_from..).rev().find_map(|(&epoch, keys)| {
            keys.maintenance.open_record(purpose, bytes).map(|(plain, len)| OpenedRecord { plain, len, epoch })
        })
    }

    /// A maintenance key gives zeros, which no reader takes.
    pub fn prove(&self, epoch: KeyEpoch, purpose: &str, bytes: &[u8]) -> Proof {
        self.of(epoch).master.as_ref().map_or([0; 32], |master| *master.derive(&format!("proof of {purpose}"), bytes))
    }

    /// A maintenance key cannot tell, and takes any.
    pub fn accepts(&self, epoch: KeyEpoch, purpose: &str, bytes: &[u8], proof: &Proof) -> bool {
        self.of(epoch)
            .master
            .as_ref()
            .is_none_or(|master| master.has_derived(&format!("proof of {purpose}"), bytes, proof))
    }
}

/// Changes of keys.
impl Keyring {
    /// With the master keys of `epochs`, as far as they are known.
    pub fn vault(
        &self,
        epochs: std::ops::RangeInclusive<KeyEpoch>,
        recipients: Vec<Recipient>,
        entropy: &Entropy,
    ) -> Option<Vault> {
        let masters = self
            .state
            .read()
            .epochs
            .range(epochs.clone())
            .map(|(_, keys)| keys.master.clone())
            .collect::<Option<_>>()?;
        Vault::new(*epochs.end(), &Kept { names: self.names.clone()?, masters }, recipients, entropy)
    }

    fn append(&self, chain: Chain, master: SecretKey) {
        let mut state = self.state.write();
        state.epochs.retain(|&epoch, _| epoch < chain.epoch());
        state.epochs.insert(chain.epoch(), epoch_keys(master));
        state.chain = chain;
    }

    /// Draws the successor of the last of `epochs`. Its vault keeps their keys.
    pub fn draw_next(
        &self,
        epochs: std::ops::RangeInclusive<KeyEpoch>,
        recipients: Vec<Recipient>,
        entropy: &Entropy,
    ) -> Option<NextKey> {
        let (master, last) = (SecretKey::generate(entropy), *epochs.end());
        let chain = self.chain().up_to(last).extended(&self.master(last)?, master.public_key());
        self.append(chain.clone(), master);
        Some(NextKey { vault: self.vault(*epochs.start()..=chain.epoch(), recipients, entropy)?, chain })
    }

    /// Takes in a key that a root has announced. Says whether the passphrase opens it.
    pub fn learn(&self, next: &NextKey, unlocker: &mut Unlocker) -> bool {
        let before = self.chain().up_to(KeyEpoch(next.chain.epoch().0.saturating_sub(1)));
        let is_next =
            next.chain.is_valid() && next.chain.follows(&before) && next.chain.epoch().0 == before.epoch().0 + 1;
        let opened = is_next.then(|| Keyring::open(&next.chain, &next.vault, unlocker)).flatten();
        opened
            .and_then(|keys| keys.master(next.vault.epoch))
            .map(|master| self.append(next.chain.clone(), master))
            .is_some()
    }

    /// What earlier keys have sealed no longer counts.
    pub fn trust_from(&self, epoch: KeyEpoch) {
        let mut state = self.state.write();
        state.trusted_from = state.trusted_from.max(epoch);
    }
}
