//! The records of format 1 that format 2 writes in another way. They are read for good. They are written only
//! to claim a term before the conversion, and to move a shard of an old segment.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};

use super::{BackingId, CommitId, Cursor, Duty, MemberId, Members, Term, Voters};
use crate::backing::{Place, SegmentId};
use crate::base::wire;
use crate::code::Params;
use crate::crypto::{Digest, Entropy, KeyEpoch, Keyring, Sharing};

/// The purposes of sealed records.
const ROOT: &str = "root";
const LOG: &str = "log";

#[derive(BorshSerialize, BorshDeserialize)]
pub struct Descriptor {
    id: [u8; 16],
    params: Params,
    len: u32,
    slice: u32,
    placement: Vec<MemberId>,
    digests: Vec<Digest>,
}

impl From<Descriptor> for super::Descriptor {
    fn from(Descriptor { id, params, len, slice, placement, digests }: Descriptor) -> Self {
        let (id, purpose) = (SegmentId::unordered(id), super::Purpose::Unknown);
        Self {
            id,
            params,
            len,
            slice,
            placement,
            digests,
            purpose,
            is_twin: false,
            is_packed: false,
            frames: None,
            key_epoch: Default::default(),
        }
    }
}

impl From<super::Descriptor> for Descriptor {
    fn from(super::Descriptor { id, params, len, slice, placement, digests, .. }: super::Descriptor) -> Self {
        Self { id: id.bytes, params, len, slice, placement, digests }
    }
}

#[derive(BorshSerialize, BorshDeserialize)]
struct Member {
    backing: BackingId,
    place: Place,
    duty: Duty,
    behind: bool,
    corrupt: u64,
    io_errors: u64,
}

impl From<Member> for super::Member {
    fn from(Member { backing, place, duty, behind, corrupt, io_errors }: Member) -> Self {
        Self { behind_from: behind.then_some(SegmentId::FIRST), corrupt, io_errors, ..Self::new(backing, place, duty) }
    }
}

impl From<super::Member> for Member {
    fn from(super::Member { backing, place, duty, behind_from, corrupt, io_errors, .. }: super::Member) -> Self {
        Self { backing, place, duty, behind: behind_from.is_some(), corrupt, io_errors }
    }
}

#[derive(BorshSerialize, BorshDeserialize)]
struct Chores {
    reshape: bool,
    rebalance: bool,
    scrub_from: Option<[u8; 16]>,
    scrubbed: u64,
}

impl From<Chores> for super::Chores {
    fn from(Chores { reshape, rebalance, scrub_from, scrubbed }: Chores) -> Self {
        Self {
            reshape_from: reshape.then(Cursor::default),
            former_code: None,
            rebalance,
            scrub_from: scrub_from.map(|id| Cursor { next: SegmentId::unordered(id), bytes: 0 }),
            scrubbed,
            compare_from: SegmentId::FIRST,
            may_be_converted: true,
            ..Self::default()
        }
    }
}

impl From<super::Chores> for Chores {
    fn from(super::Chores { reshape_from, rebalance, scrub_from, scrubbed, .. }: super::Chores) -> Self {
        let scrub_from = scrub_from.map(|cursor| cursor.next.bytes);
        Self { reshape: reshape_from.is_some(), rebalance, scrub_from, scrubbed }
    }
}

/// With the root and its roster.
#[derive(BorshSerialize, BorshDeserialize)]
struct RootFile {
    holder: BackingId,
    promised: Term,
    commit: CommitId,
    settled: CommitId,
    lineage: Vec<CommitId>,
    time: u64,
    params: Params,
    sharing: Sharing,
    members: BTreeMap<MemberId, Member>,
    removed: Vec<BackingId>,
    chores: Chores,
    former: Vec<Voters>,
    head: Option<Descriptor>,
}

pub(super) fn open_root(keys: &Keyring, bytes: &[u8]) -> Option<super::RootFile> {
    let file: RootFile = wire::decode(&keys.master(KeyEpoch::FIRST)?.open_record(ROOT, bytes)?.0).ok()?;
    let RootFile { holder, promised, commit, settled, lineage, time, params, sharing, removed, former, .. } = file;
    let members = file.members.into_iter().map(|(id, member)| (id, member.into())).collect();
    let root = super::Root {
        commit,
        settled,
        lineage,
        time,
        roster: super::Roster {
            doubts_the_books: false,
            keeps_more_snapshots: false,
            params,
            sharing,
            members,
            removed,
            chores: file.chores.into(),
            compression: super::Compression::Off,
            next_key: None,
        },
        former,
        head: file.head.map(|head| super::Head::of(&super::Copies::single(head.into()))),
        earlier: Vec::new(),
        open_counter: 0,
        next_counter: 0,
        is_format_1: true,
    };
    Some(super::RootFile { holder, promised, has_unchecked_shards: false, root, proved: Default::default() })
}

/// The file's bytes, in whole blocks. `None` unless its root is one that [`open_root`] gave.
pub(super) fn seal_root(file: &super::RootFile, keys: &Keyring, block: usize, entropy: &Entropy) -> Option<Vec<u8>> {
    let master = keys.master(KeyEpoch::FIRST).filter(|_| file.root.is_format_1)?;
    let super::Root { commit, settled, lineage, time, roster, former, head, .. } = file.root.clone();
    let plain = wire::encode(&RootFile {
        holder: file.holder,
        promised: file.promised,
        commit,
        settled,
        lineage,
        time,
        params: roster.params,
        sharing: roster.sharing,
        members: roster.members.into_iter().map(|(id, member)| (id, member.into())).collect(),
        removed: roster.removed,
        chores: roster.chores.into(),
        former,
        head: head.map(|head| head.copies.first.into()),
    });
    Some(master.seal_record(ROOT, &plain, block, entropy))
}

/// The header of the log record with which `bytes` start, and its length.
pub fn open_log_header(keys: &Keyring, bytes: &[u8]) -> Option<(super::LogHeader, usize)> {
    let (plain, len) = keys.master(KeyEpoch::FIRST)?.open_record(LOG, bytes)?;
    let (commit, previous, sent_to, descriptor): (CommitId, _, Members, Descriptor) = wire::decode(&plain).ok()?;
    let (previous, head) = (SegmentId::unordered(previous), SegmentId::FIRST);
    Some((super::LogHeader { commit, previous, sent_to, descriptor: descriptor.into(), head }, len))
}
