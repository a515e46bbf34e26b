//! The label: which pool and member a backing is, and its share of the key.
//!
//! The envelope is the same in every format, so that any release can tell a newer pool, which it
//! must leave alone, from a damaged one.

use borsh::{BorshDeserialize, BorshSerialize};

use super::roster::{BackingId, Duty, MemberId, Roster};
use crate::backing::Place;
use crate::base::set::Small;
use crate::base::wire;
use crate::crypto::{Chain, KeyEpoch, Keyring, PoolId, PublicKey, SIGNATURE, Share, Signature};

const MAGIC: [u8; 8] = *b"regenfs\0";

#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Format {
    pub version: u32,
    /// A release has to know each of the low 32 bits that is set to read the pool, and each of the high 32 to write to it. A bit is
    /// set only while the pool uses its feature.
    pub features: u64,
}

impl Format {
    pub const CURRENT: Format = Format { version: 2, features: 0 };
    const FIRST: Format = Format { version: 1, features: 0 };
    const NEEDED_TO_READ: u64 = u32::MAX as u64;
    /// A salvage has not been accepted. A writer that does not know of that would delete what is kept.
    pub const UNACCEPTED_SALVAGE: u64 = 1 << 32;
    /// The ledger is known to be wrong. A writer that does not know of that would free by it.
    const DOUBTED_BOOKS: u64 = 1 << 33;
    /// A snapshot is held, or kept by a later rule. A writer that does not know of that would delete it.
    pub const MORE_SNAPSHOTS_KEPT: u64 = 1 << 34;
    /// The owner has named a site. A writer that does not know of that would forget it.
    const NAMED_SITES: u64 = 1 << 35;
    const KNOWN: u64 =
        Format::UNACCEPTED_SALVAGE | Format::DOUBTED_BOOKS | Format::MORE_SNAPSHOTS_KEPT | Format::NAMED_SITES;

    fn is_of_format_2(self) -> bool {
        self.version == Format::CURRENT.version && self.features & Format::NEEDED_TO_READ & !Format::KNOWN == 0
    }

    pub fn features_of(roster: &Roster) -> u64 {
        let all = [
            (Format::UNACCEPTED_SALVAGE, roster.awaits_acceptance()),
            (Format::DOUBTED_BOOKS, roster.doubts_the_books),
            (Format::MORE_SNAPSHOTS_KEPT, roster.keeps_more_snapshots),
            (Format::NAMED_SITES, roster.has_named_sites()),
        ];
        all.into_iter().filter(|&(_, is_used)| is_used).map(|(bit, _)| bit).sum()
    }
}

#[derive(BorshSerialize, BorshDeserialize)]
struct Envelope {
    magic: [u8; 8],
    format: Format,
    signer: PublicKey,
    /// From format 2 on, it starts with the chain that leads to the signer.
    body: Vec<u8>,
}

#[derive(Clone, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Body {
    pub backing: BackingId,
    pub member: MemberId,
    /// A spare has none.
    pub share: Option<Share>,
    /// Where the active members were, so that a pool too incomplete to open can name them.
    pub peers: Vec<(MemberId, Place)>,
    /// The feature bits, which the envelope carries.
    #[borsh(skip)]
    pub features: u64,
}

#[derive(Clone, PartialEq)]
pub struct Label {
    pub chain: Chain,
    /// Or the format that we cannot read.
    pub body: Result<Body, Format>,
    /// The first release takes it for its own.
    pub is_format_1: bool,
}

impl Body {
    pub fn of(keys: &Keyring, roster: &Roster, id: MemberId) -> Body {
        let member = &roster.members[&id];
        // One provider need not learn who the others are.
        let is_local = |place: &Place| place.path.starts_with(b"/");
        let told =
            |place: &Place| if is_local(place) && is_local(&member.place) { place.clone() } else { Place::default() };
        Body {
            backing: member.backing,
            member: id,
            share: (member.duty != Duty::Spare).then(|| roster.sharing.share(keys, id.index() as u8 + 1)).flatten(),
            peers: roster.active().iter().map(|peer| (peer, told(&roster.members[&peer].place))).collect(),
            features: Format::features_of(roster),
        }
    }
}

impl Label {
    /// Whether it is in the format that is written today, and under the key of `epoch`.
    pub fn is_current(&self, epoch: KeyEpoch) -> bool {
        !self.is_format_1 && self.chain.epoch() == epoch
    }

    pub fn in_format(key: &crate::crypto::SecretKey, format: Format, body: Vec<u8>) -> Vec<u8> {
        let unsigned = wire::encode(&Envelope { magic: MAGIC, format, signer: key.public_key(), body });
        [&unsigned[..], &key.sign(&unsigned)].concat()
    }

    fn unsigned(keys: &Keyring, epoch: KeyEpoch, body: &Body) -> Vec<u8> {
        let chain = keys.chain().up_to(epoch);
        let format = Format { features: body.features, ..Format::CURRENT };
        wire::encode(&Envelope { magic: MAGIC, format, signer: chain.signer(), body: wire::encode(&(&chain, body)) })
    }

    /// A maintenance key gives zeros, which no reader takes.
    pub fn signature(keys: &Keyring, epoch: KeyEpoch, body: &Body) -> Signature {
        keys.master(epoch).map_or([0; SIGNATURE], |master| master.sign(&Self::unsigned(keys, epoch, body)))
    }

    pub fn with_signature(keys: &Keyring, epoch: KeyEpoch, body: &Body, signature: &Signature) -> Vec<u8> {
        [&Self::unsigned(keys, epoch, body)[..], signature].concat()
    }

    pub fn write(keys: &Keyring, epoch: KeyEpoch, body: &Body) -> Vec<u8> {
        Self::with_signature(keys, epoch, body, &Self::signature(keys, epoch, body))
    }

    /// The features that this release would have to know to write to the pool, though it can read it.
    pub fn unknown_features(&self) -> u64 {
        self.body.as_ref().map_or(0, |body| body.features & !Format::KNOWN)
    }

    pub fn pool(&self) -> PoolId {
        self.chain.pool
    }

    /// `None` unless a key of the pool that it names has signed it.
    pub fn parse(bytes: &[u8]) -> Option<Label> {
        let mut rest = bytes;
        let Envelope { magic, format, signer, body } = Envelope::deserialize(&mut rest).ok()?;
        if magic != MAGIC || !signer.signed(&bytes[..bytes.len() - rest.len()], rest.get(..SIGNATURE)?) {
            return None;
        }
        let (mut body, is_format_1) = (&body[..], format == Format::FIRST);
        let leads_here = |chain: &Chain| chain.signer() == signer && chain.is_valid();
        let chain = if is_format_1 { None } else { Chain::deserialize(&mut body).ok().filter(leads_here) };
        let body = match format {
            _ if format.is_of_format_2() && chain.is_none() => return None,
            _ if format.is_of_format_2() || is_format_1 => {
                Ok(Body { features: format.features, ..wire::decode(body).ok()? })
            }
            newer => Err(newer),
        };
        Some(Label { chain: chain.unwrap_or(Chain::first(signer)), body, is_format_1 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::Entropy;

    #[test]
    fn a_label_with_its_end_wiped_is_damaged_and_not_another_pool_s() {
        let key = crate::crypto::SecretKey::generate(&Entropy::seeded(1));
        for version in 3..40 {
            let label = Label::in_format(&key, Format { version, features: 0 }, vec![7; 20]);
            assert!(Label::parse(&label).is_some_and(|label| label.pool() == key.public_key()));
            for kept in 0..label.len() - 8 {
                let mut wiped = label.clone();
                wiped[kept..].fill(0);
                assert!(Label::parse(&wiped).is_none(), "with {kept} bytes left");
            }
        }
    }
}
