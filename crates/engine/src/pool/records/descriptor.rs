//! A segment's descriptor, and the geometry that follows from it.
//!
//! The payload is sealed in blocks. The sealed stream fills one column after another, a slice for
//! each data symbol; the last column is only as wide as it must be. A shard is a header and its rows,
//! and a row is its slices in turn, each followed by its tag.

use std::ops::Range;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use super::frames::Frames;
use super::roster::{MAX_MEMBERS, MemberId, Members};
use crate::backing::SegmentId;
use crate::base::set::Small;
use crate::base::wire::with_length;
use crate::code::{self, Params, Role, Roles};
use crate::crypto::{Digest, KeyEpoch, TAG};

pub const SEALED_BLOCK: usize = 8192;
pub const BLOCK: usize = SEALED_BLOCK - TAG;
const MAX_SLICE: usize = 8192;
const MAX_COLUMN: usize = 2 << 20;
const MAX_PAYLOAD: usize = 16 << 20;
/// A full segment's shards add up to at most this, which bounds what writing and repair hold.
const FULL_STRIPE: usize = 24 << 20;

/// What a segment's payload is.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Purpose {
    /// Format 1 does not say.
    Unknown,
    Data,
    /// Of the files tree.
    Pages,
    Ledger,
    /// Pages of the ledger, and then a checkpoint.
    Head,
    /// A record of the log, which is no file of its own.
    Log,
}

impl Purpose {
    /// Such a payload is stored in two segments.
    pub fn is_metadata(self) -> bool {
        matches!(self, Purpose::Pages | Purpose::Ledger | Purpose::Head)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Descriptor {
    pub id: SegmentId,
    pub params: Params,
    /// Of the payload.
    pub len: u32,
    pub slice: u32,
    /// The member that plays each role.
    pub placement: Vec<MemberId>,
    /// Of each shard's tags. Empty where the descriptor is stored outside the coded rows.
    pub digests: Vec<Digest>,
    pub purpose: Purpose,
    /// It is the second copy of metadata. Pointers and ranges name the first.
    pub is_twin: bool,
    /// Its payload is its contents, compressed. Otherwise the two are the same.
    pub is_packed: bool,
    /// As the payload ends with them. Left out where the digests are, and where they could not be read.
    pub frames: Option<Arc<Frames>>,
    pub key_epoch: KeyEpoch,
}

with_length!(Descriptor { id, params, len, slice, placement, digests, purpose, is_twin, is_packed, frames, key_epoch });

/// The segments that hold one payload.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Copies {
    pub first: Descriptor,
    pub twin: Option<Descriptor>,
}

impl Copies {
    pub fn single(first: Descriptor) -> Copies {
        Copies { first, twin: None }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Descriptor> {
        [&self.first].into_iter().chain(&self.twin)
    }

    pub fn is_valid(&self) -> bool {
        self.iter().all(|copy| copy.is_valid() && copy.len == self.first.len)
    }

    pub fn without_digests(&self) -> Copies {
        Copies { first: self.first.without_digests(), twin: self.twin.as_ref().map(Descriptor::without_digests) }
    }
}

fn sealed_len(payload: usize) -> usize {
    payload + payload.div_ceil(BLOCK) * TAG
}

impl Descriptor {
    /// Not yet placed. A short segment gets narrow slices, so that damage to different places of
    /// its shards falls into different columns.
    pub fn new(id: SegmentId, params: Params, purpose: Purpose, len: usize) -> Descriptor {
        let wanted =
            (sealed_len(len) / (8 * params.data_symbols())).min(MAX_COLUMN / params.rows()).clamp(256, MAX_SLICE);
        let slice = params.quantum() << (wanted / params.quantum()).max(1).ilog2();
        let (len, slice) = (len as u32, slice as u32);
        Descriptor {
            id,
            params,
            len,
            slice,
            placement: Vec::new(),
            digests: Vec::new(),
            purpose,
            is_twin: false,
            is_packed: false,
            frames: None,
            key_epoch: KeyEpoch::FIRST,
        }
    }

    /// The id of the copy that the trees name.
    pub fn first_id(&self) -> SegmentId {
        if self.is_twin { self.id.twin() } else { self.id }
    }

    /// The payload of a full segment.
    pub fn capacity(params: Params) -> usize {
        MAX_PAYLOAD.min((FULL_STRIPE as f64 / params.overhead()) as usize)
    }

    /// Everything else here relies on this for descriptors that were read from a backing.
    pub fn is_valid(&self) -> bool {
        code::check(self.params).is_ok()
            && (1..=MAX_SLICE).contains(&(self.slice as usize))
            && (self.slice as usize).is_multiple_of(self.params.quantum())
            && self.len > 0
            && (!self.is_packed || self.purpose == Purpose::Data)
            && self.frames.as_ref().is_none_or(|frames| self.is_packed && frames.stored_len() < self.len)
            && self.id.counter().is_none_or(|counter| counter < SegmentId::COUNTERS)
            && self.stored() <= 8 * FULL_STRIPE as u64
            && self.placement.iter().all(|member| member.index() < MAX_MEMBERS)
            && self.placement.len() == self.params.n()
            && self.members().len() == self.params.n()
            && [0, self.params.n()].contains(&self.digests.len())
    }

    pub fn without_digests(&self) -> Descriptor {
        Descriptor { digests: Vec::new(), frames: None, ..self.clone() }
    }

    /// Offsets in the ledger and in summaries count within the contents.
    pub fn contents_len(&self) -> u32 {
        if self.is_packed { self.frames.as_ref().map_or(0, |frames| frames.contents_len()) } else { self.len }
    }

    /// The part of the payload that a part of the contents has to be read from.
    pub fn stored_part(&self, contents: Range<u64>) -> Range<u64> {
        self.frames.as_ref().map_or(contents.clone(), |frames| frames.stored_part(contents))
    }

    /// The bytes of the payload that `len` bytes of the contents account for. Those of neighbours add up exactly.
    pub fn weight_of(&self, offset: u32, len: u32) -> u32 {
        let (start, end) = (u64::from(offset), u64::from(offset) + u64::from(len));
        self.frames.as_ref().map_or(len, |frames| (frames.stored_before(end) - frames.stored_before(start)) as u32)
    }

    pub fn members(&self) -> Members {
        self.placement.iter().copied().collect()
    }

    pub fn member(&self, role: Role) -> MemberId {
        self.placement[role.index()]
    }

    pub fn roles_of(&self, members: Members) -> Roles {
        Roles::below(self.params.n()).iter().filter(|&role| members.contains(self.member(role))).collect()
    }

    pub fn members_of(&self, roles: Roles) -> Members {
        roles.iter().map(|role| self.member(role)).collect()
    }

    pub fn sealed_len(&self) -> usize {
        sealed_len(self.len as usize)
    }

    /// Sealed bytes in a full column.
    pub fn column_len(&self) -> usize {
        self.params.data_symbols() * self.slice as usize
    }

    pub fn columns(&self) -> usize {
        self.sealed_len().div_ceil(self.column_len())
    }

    pub fn slice_len(&self, column: usize) -> usize {
        let sealed = (self.sealed_len() - column * self.column_len()).min(self.column_len());
        sealed.div_ceil(self.params.data_symbols()).next_multiple_of(self.params.quantum())
    }

    /// Where some columns, at least one, lie within a row.
    pub fn span(&self, columns: Range<usize>) -> Range<usize> {
        let stride = self.slice as usize + TAG;
        columns.start * stride..(columns.end - 1) * stride + self.slice_len(columns.end - 1) + TAG
    }

    pub fn row_len(&self) -> usize {
        self.span(0..self.columns()).end
    }

    pub fn header_len(&self) -> usize {
        if self.purpose == Purpose::Log { 0 } else { self.id.header_len() }
    }

    pub fn shard_len(&self) -> usize {
        self.header_len() + self.params.alpha() * self.row_len()
    }

    pub fn rows_in<'a>(&self, shard: &'a [u8]) -> std::slice::Chunks<'a, u8> {
        shard[self.header_len()..].chunks(self.row_len())
    }

    pub fn rows_in_mut<'a>(&self, shard: &'a mut [u8]) -> std::slice::ChunksMut<'a, u8> {
        shard[self.header_len()..].chunks_mut(self.row_len())
    }

    /// Where each of its shards should be.
    pub fn shards(&self) -> impl Iterator<Item = (MemberId, SegmentId)> {
        self.placement.iter().map(|&member| (member, self.id))
    }

    /// Bytes on all backings together.
    pub fn stored(&self) -> u64 {
        (self.params.n() * self.shard_len()) as u64
    }
}
