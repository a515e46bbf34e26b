//! Keys, the block cipher, tags, and the sharing of the master key.
//!
//! A passphrase opens a [slot](slot) of the [vault](vault), which is [shared](sharing) k of n and gives the
//! [keyring](keyring). Every other key is derived from a master key and a random id, so no counter has to survive
//! a crash or a rollback.

mod chain;
mod cipher;
mod entropy;
mod gmac;
mod keyring;
mod keys;
mod lock;
mod maintenance;
mod processor;
mod recovery;
mod segment_keys;
mod sharing;
mod slot;
mod vault;

pub use chain::{Chain, KeyEpoch};
pub use cipher::{Digest, TAG, digest, sealed_len};
pub use entropy::Entropy;
pub use gmac::{Block, Combiner};
pub use keyring::{Keyring, NextKey, Proof};
pub use keys::{PoolId, PublicKey, SIGNATURE, SecretKey, Signature};
pub use lock::{KeyMemory, Passphrase, Unlocker};
pub use maintenance::MaintenanceKey;
pub use processor::has_aes_instructions;
pub use recovery::new_recovery_key;
pub use segment_keys::{BlockKey, HeaderKey, SegmentKeys};
pub use sharing::{Share, Sharing};
pub use slot::{NewKey, Recipient};
pub use vault::MAX_KEYS;
