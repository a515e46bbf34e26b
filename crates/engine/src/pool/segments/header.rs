//! The header with which a shard starts. With the key, it says all that decoding needs, so that shards outlive
//! the ledger. It holds nothing that depends on the data.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::backing::{SHARD_HEADER, SegmentId};
use crate::base::set::Small;
use crate::base::wire;
use crate::code::{self, Params, Role};
use crate::crypto::{HeaderKey, KeyEpoch, Keyring, SegmentKeys, TAG};
use crate::pool::records::{Descriptor, MemberId, Purpose};

/// The id, the role and the key epoch.
const CLEAR: usize = 16 + 1 + 4;
const TEXT: usize = SHARD_HEADER - CLEAR - TAG;

#[derive(BorshSerialize, BorshDeserialize)]
struct Text {
    params: Params,
    len: u32,
    slice: u32,
    purpose: Purpose,
    is_twin: bool,
    is_packed: bool,
}

fn clear_part(id: SegmentId, role: u8, epoch: KeyEpoch) -> Vec<u8> {
    wire::encode(&(id.bytes, role, epoch))
}

/// Empty for a segment that has none.
pub fn make(descriptor: &Descriptor, keys: &SegmentKeys, role: Role) -> Vec<u8> {
    let Descriptor { id, params, len, slice, purpose, is_twin, is_packed, .. } = *descriptor;
    if descriptor.header_len() == 0 {
        return Vec::new();
    }
    let (mut text, mut header) = (
        wire::encode(&Text { params, len, slice, purpose, is_twin, is_packed }),
        clear_part(id, role.index() as u8, descriptor.key_epoch),
    );
    text.resize(TEXT, 0);
    header.resize(SHARD_HEADER, 0);
    keys.header.seal(role.index(), &text, &mut header[CLEAR..]);
    header
}

/// The shard's role, and a valid descriptor whose placement means nothing.
pub fn parse(id: SegmentId, keys: &Keyring, header: &[u8]) -> Option<(Role, Descriptor)> {
    let ((clear, sealed), mut text) = (header.split_first_chunk::<CLEAR>()?, [0; TEXT]);
    let (_, role, key_epoch): ([u8; 16], u8, KeyEpoch) = wire::decode(clear).ok()?;
    let is_ours = clear[..] == clear_part(id, role, key_epoch) && keys.trusts(key_epoch);
    if !is_ours || !HeaderKey::new(keys, key_epoch, &id.bytes).open(role.into(), sealed, &mut text) {
        return None;
    }
    let Text { params, len, slice, purpose, is_twin, is_packed } = wire::decode(&text).ok()?;
    let placement = (0..code::check(params).ok()?.n()).map(MemberId::new).collect();
    let descriptor = Descriptor {
        id,
        params,
        len,
        slice,
        placement,
        digests: Vec::new(),
        frames: None,
        purpose,
        is_twin,
        is_packed,
        key_epoch,
    };
    (descriptor.is_valid() && purpose != Purpose::Log && role < params.n).then(|| (Role::new(role.into()), descriptor))
}
