//! A maintenance key, and its form in a file.

use zeroize::Zeroizing;

use super::chain::KeyEpoch;
use super::keys::{PoolId, PublicKey, SecretKey};

const TITLE: &str = "regenfs-maintenance-key";

pub struct MaintenanceKey {
    pub pool: PoolId,
    pub epoch: KeyEpoch,
    pub(super) key: SecretKey,
}

impl MaintenanceKey {
    /// One line: a title, the pool, the epoch and the key.
    pub fn text(&self) -> Zeroizing<String> {
        let mut text = Zeroizing::new(String::with_capacity(256));
        text.push_str(&format!("{TITLE} {} {} ", hex::encode(self.pool.0), self.epoch.0));
        text.push_str(&Zeroizing::new(hex::encode(self.key.bytes())));
        text.push('\n');
        text
    }

    pub fn parse(text: &[u8]) -> Option<MaintenanceKey> {
        let words: Vec<&str> = str::from_utf8(text).ok()?.split_whitespace().collect();
        let [title, pool, epoch, secret] = words[..] else { return None };
        let (mut id, mut key) = ([0; 32], SecretKey::default());
        hex::decode_to_slice(pool, &mut id).and(hex::decode_to_slice(secret, &mut key.0[..])).ok()?;
        let epoch = KeyEpoch(epoch.parse().ok()?);
        title.eq_ignore_ascii_case(TITLE).then_some(MaintenanceKey { pool: PublicKey(id), epoch, key })
    }
}
