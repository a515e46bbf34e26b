//! The label: which pool and member a backing is, and its share of the key.
//!
//! The envelope is the same in every format, so that any release can tell a newer pool, which it
//! must leave alone, from a damaged one.

use borsh::{BorshDeserialize, BorshSerialize};

use super::roster::{BackingId, Duty, MemberId, Roster};
use crate::backing::Place;
use crate::base::set::Small;
use crate::base::wire;
use crate::crypto::{MasterKey, PoolId, SIGNATURE, Share};

const MAGIC: [u8; 8] = *b"regenfs\0";

#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Format {
    pub version: u32,
    /// A pool with a bit set that we do not know cannot be opened.
    pub features: u64,
}

impl Format {
    pub const CURRENT: Format = Format { version: 2, features: 0 };
    const FIRST: Format = Format { version: 1, features: 0 };
}

#[derive(BorshSerialize, BorshDeserialize)]
struct Envelope {
    magic: [u8; 8],
    format: Format,
    pool: PoolId,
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
}

#[derive(Clone, PartialEq)]
pub struct Label {
    pub pool: PoolId,
    /// Or the format that we cannot read.
    pub body: Result<Body, Format>,
    /// The first release takes it for its own.
    pub is_format_1: bool,
}

impl Body {
    pub fn of(key: &MasterKey, roster: &Roster, id: MemberId) -> Body {
        let member = &roster.members[&id];
        // One provider need not learn who the others are.
        let is_local = |place: &Place| place.path.starts_with(b"/");
        let told =
            |place: &Place| if is_local(place) && is_local(&member.place) { place.clone() } else { Place::default() };
        Body {
            backing: member.backing,
            member: id,
            share: (member.duty != Duty::Spare).then(|| roster.sharing.share(key, id.index() as u8 + 1)),
            peers: roster.active().iter().map(|peer| (peer, told(&roster.members[&peer].place))).collect(),
        }
    }
}

impl Label {
    pub fn sign(key: &MasterKey, format: Format, body: Vec<u8>) -> Vec<u8> {
        let mut bytes = wire::encode(&Envelope { magic: MAGIC, format, pool: key.pool_id(), body });
        bytes.extend(key.sign(&bytes));
        bytes
    }

    pub fn write(key: &MasterKey, body: &Body) -> Vec<u8> {
        Self::sign(key, Format::CURRENT, wire::encode(body))
    }

    /// `None` unless the pool that it names has signed it.
    pub fn parse(bytes: &[u8]) -> Option<Label> {
        let mut rest = bytes;
        let envelope = Envelope::deserialize(&mut rest).ok()?;
        if envelope.magic != MAGIC || !envelope.pool.signed(&bytes[..bytes.len() - rest.len()], rest.get(..SIGNATURE)?)
        {
            return None;
        }
        let body = if [Format::FIRST, Format::CURRENT].contains(&envelope.format) {
            Ok(wire::decode(&envelope.body).ok()?)
        } else {
            Err(envelope.format)
        };
        Some(Label { pool: envelope.pool, body, is_format_1: envelope.format == Format::FIRST })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::Entropy;

    #[test]
    fn a_label_with_its_end_wiped_is_damaged_and_not_another_pool_s() {
        let key = MasterKey::generate(&Entropy::seeded(1));
        for version in 3..40 {
            let label = Label::sign(&key, Format { version, features: 0 }, vec![7; 20]);
            assert!(Label::parse(&label).is_some_and(|label| label.pool == key.pool_id()));
            for kept in 0..label.len() - 8 {
                let mut wiped = label.clone();
                wiped[kept..].fill(0);
                assert!(Label::parse(&wiped).is_none(), "with {kept} bytes left");
            }
        }
    }
}
