//! The choice of a code.

use crate::error::Error;
use crate::rows::{Family, Params};

/// A code and its parameters, in the papers' letters. The [crate's page](crate#which-code) says which to pick.
///
/// There are `n` shards, and any `k` of them hold the data. `d` helpers repair one shard, or `t` shards are repaired
/// together. Any `l` shards tell nothing about the data. Except in a mirror, 2 ≤ k ≤ d < n ≤ 32 and 0 < l < k.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the letters are explained once, for all variants")]
pub enum Scheme {
    /// Plain Reed–Solomon. A repair takes k whole shards.
    ReedSolomon { n: usize, k: usize },
    /// Two copies.
    Mirror,
    /// Minimum storage at any rate. All other shards help with a repair. Needs (n − k)^⌈n/(n − k)⌉ ≤ 1024.
    Clay { n: usize, k: usize },
    /// Minimum storage, by the product-matrix construction. Needs d ≥ 2k − 2.
    Msr { n: usize, k: usize, d: usize },
    /// Minimum repair bandwidth, by the product-matrix construction.
    Mbr { n: usize, k: usize, d: usize },
    /// Minimum bandwidth, for up to `t` shards that are repaired together. All others help, so d = n − t.
    Mbcr { n: usize, k: usize, t: usize },
    /// `Msr` with secrecy. It holds even if the messages that repair `m` of the `l` shards are seen too.
    /// A newcomer sees the messages for its own shard. So **with m = 0, whoever has got a shard by repair may learn about the
    /// data**, and at d = k all of it. Needs m ≤ l and m ≤ d − k.
    SecretMsr { n: usize, k: usize, d: usize, l: usize, m: usize },
    /// `Mbr` with secrecy. It holds even if the messages that repair the `l` shards are seen too.
    SecretMbr { n: usize, k: usize, d: usize, l: usize },
    /// `Mbcr` with secrecy. Needs k(2n − k − t) ≤ 255.
    SecretMbcr { n: usize, k: usize, t: usize, l: usize },
    /// `Mbr` behind a hash chain with a random key. Fewer than k shards tell nothing useful, as long as BLAKE3 holds.
    WeakMbr { n: usize, k: usize, d: usize },
    /// `Mbr` behind an all-or-nothing transform. It is like `WeakMbr` and takes no extra space, but it has no
    /// randomness: one shard is enough to confirm a guess of the whole data.
    AontMbr { n: usize, k: usize, d: usize },
}

impl Scheme {
    pub(crate) fn params(self) -> Result<Params, Error> {
        if let Self::SecretMsr { l: 0, .. } | Self::SecretMbr { l: 0, .. } | Self::SecretMbcr { l: 0, .. } = self {
            return Err(Error::Parameters("a secret code needs l >= 1"));
        }
        let (family, numbers) = match self {
            Self::ReedSolomon { n, k } => (Family::ReedSolomon, [n, k, k, 0, 0]),
            Self::Mirror => return Ok(Params::MIRROR),
            Self::Clay { n, k } => (Family::Clay, [n, k, n.saturating_sub(1), 0, 0]),
            Self::Msr { n, k, d } => (Family::Msr, [n, k, d, 0, 0]),
            Self::Mbr { n, k, d } => (Family::Mbr, [n, k, d, 0, 0]),
            Self::Mbcr { n, k, t } => (Family::Mbcr, [n, k, n.saturating_sub(t), 0, 0]),
            Self::SecretMsr { n, k, d, l, m } => (Family::Msr, [n, k, d, l, m]),
            Self::SecretMbr { n, k, d, l } => (Family::Mbr, [n, k, d, l, 0]),
            Self::SecretMbcr { n, k, t, l } => (Family::Mbcr, [n, k, n.saturating_sub(t), l, 0]),
            Self::WeakMbr { n, k, d } => (Family::WeakMbr, [n, k, d, 0, 0]),
            Self::AontMbr { n, k, d } => (Family::AontMbr, [n, k, d, 0, 0]),
        };
        // No rule admits 255, so a larger number breaks the same rule.
        let [n, k, d, l, m] = numbers.map(|number| u8::try_from(number).unwrap_or(u8::MAX));
        Params { family, n, k, d, l, m }.check().map_err(Error::Parameters)
    }
}
