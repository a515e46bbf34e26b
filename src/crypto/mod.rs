//! Keys, the block cipher, tags, and the sharing of the master key.
//!
//! Every key but the master key is derived from it and a random id, so no counter has to survive
//! a crash or a rollback.

mod cipher;
mod entropy;
mod keys;
mod sharing;

pub use cipher::{Digest, SegmentKeys, TAG, digest};
pub use entropy::Entropy;
pub use keys::{MasterKey, PoolId, SIGNATURE};
pub use sharing::{Passphrase, Share, Sharing, Unlocker};
