//! The manual's records. None may have bytes left over, so that a field which the manual omits is noticed.

use borsh::{BorshDeserialize as Record, from_slice};
use std::{collections::BTreeMap, io, ops::Deref};

pub type Key = [u8; 32];
pub type Id = (bool, [u8; 16]);
pub type Term = (u64, u64);
pub type CommitId = (Term, u64);
pub type Span = (u64, u32);
pub type Lock = ([u8; 16], u32, u32);
pub type Chain = (Key, Vec<(Key, [u8; 64])>);
pub type Copies = (Dagger<Descriptor>, Option<Dagger<Descriptor>>);
type Place = (Vec<u8>, Vec<u8>);
type Cursor = (Id, u64);
type Head = Dagger<(Copies, Vec<Dagger<Descriptor>>)>;
type Earlier = Dagger<(CommitId, u64, Head)>;
type Member = Dagger<([u8; 16], Place, Duty, Option<Id>, u64, u64, bool, Later<(u64, Later<(u64, Later<Drive>)>)>)>;
type Drive = (String, String, Later<(String, Later<u8>)>);
type Chores =
    Dagger<(Option<Cursor>, Option<Params>, bool, Option<Cursor>, u64, Id, bool, Option<Id>, Later<LaterChores>)>;
type LaterChores = (Option<Id>, Later<(Option<u64>, Later<(Option<u64>, Later<ProofsAndSites>)>)>);
type ProofsAndSites = (bool, Later<(bool, Later<Option<[u8; 16]>>)>);
type Tally = Dagger<[u64; 7]>;
type Totals = Dagger<(Tally, Tally, BTreeMap<u8, u64>, BTreeMap<u32, u64>)>;
type Kept = Dagger<(Earlier, Option<Pointer>, Vec<Dagger<Descriptor>>)>;
type Moment = (Option<Pointer>, u64, u64);
type SnapshotTotals =
    Dagger<(u32, u64, Option<(u64, Moment)>, u64, u64, Vec<(u64, u64)>, Option<[u32; 4]>, u64, Later<(u32, u32)>)>;

/// Reads a record off the front of `bytes`.
pub fn take<T: Record>(bytes: &mut &[u8]) -> T {
    T::deserialize(bytes).unwrap()
}

pub fn whole<T: Record>(bytes: &[u8]) -> T {
    from_slice(bytes).unwrap()
}

/// Splits off the record whose length is the last four bytes.
pub fn split_trailer(bytes: &[u8]) -> (&[u8], &[u8]) {
    let (rest, len) = bytes.split_at(bytes.len() - 4);
    rest.split_at(rest.len() - whole::<u32>(len) as usize)
}

/// A record that the manual marks with †.
pub struct Dagger<T>(pub T);

impl<T: Record> Record for Dagger<T> {
    fn deserialize_reader<R: io::Read>(reader: &mut R) -> io::Result<Self> {
        from_slice(&Vec::<u8>::deserialize_reader(reader)?).map(Self)
    }
}

impl<T> Deref for Dagger<T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.0
    }
}

/// Fields that the manual has in brackets: the record may end before them.
pub struct Later<T>(pub Option<T>);

impl<T: Record> Record for Later<T> {
    fn deserialize_reader<R: io::Read>(reader: &mut R) -> io::Result<Self> {
        let mut rest = Vec::new();
        reader.read_to_end(&mut rest)?;
        (!rest.is_empty()).then(|| from_slice(&rest)).transpose().map(Self)
    }
}

#[derive(Record)]
pub struct Label {
    pub chain: Chain,
    pub backing: [u8; 16],
    pub member: u8,
    pub share: Option<Share>,
    _peers: Vec<(u8, Place)>,
}
#[derive(Record)]
pub struct Share {
    _number: u64,
    pub threshold: u8,
    pub salt: [u8; 16],
    pub kind: Kind,
    pub x: u8,
    pub y: Vec<u8>,
}
#[derive(Record)]
pub enum Kind {
    MasterKey,
    Wrapped { lock: Lock },
    Vault { _needs_passphrase: bool },
}
#[derive(Record)]
pub struct Vault {
    pub epoch: u32,
    pub oldest: u32,
    _has_dropped: bool,
    pub slots: Vec<Dagger<Slot>>,
    pub kept: Vec<u8>,
}
#[derive(Record)]
pub struct Slot {
    _name: String,
    _created: u64,
    _is_recovery: bool,
    pub lock: Option<Lock>,
    pub public: Key,
    pub check: Key,
    pub ephemeral: Key,
    pub wrapped: [u8; 48],
}

#[derive(Record)]
pub struct RootFile {
    pub holder: [u8; 16],
    _promised: Term,
    _unchecked: bool,
    pub root: Vec<u8>,
    pub proof: Key,
    _signatures: BTreeMap<u8, [u8; 64]>,
}
#[derive(Record)]
pub struct Root {
    pub commit: CommitId,
    _settled: CommitId,
    _lineage: Vec<CommitId>,
    _time: u64,
    _roster: Dagger<Roster>,
    _former: Vec<(u64, u8)>,
    pub head: Option<Head>,
    _counters: (u64, u64),
    _earlier: Vec<Earlier>,
}
#[derive(Record)]
struct Roster {
    _params: Params,
    _sharing: (u64, u8, [u8; 16], Secret),
    _members: BTreeMap<u8, Member>,
    _removed: Vec<[u8; 16]>,
    _chores: Chores,
    _zstd_level: Option<u8>,
    _next_key: Option<(Chain, Dagger<Vault>)>,
    _doubts_and_keeps_more: Later<(bool, Later<bool>)>,
}
#[derive(Record)]
enum Secret {
    MasterKey,
    Wrapped { _lock: Lock, _key: [u8; 48] },
    Vault { _vault: Dagger<Vault> },
}
#[derive(Record)]
pub enum Duty {
    Active,
    Spare,
    Leaving { _heir: Option<u8>, _then_spare: bool },
}

#[derive(Record, Clone, Copy, Debug, PartialEq)]
pub enum Family {
    Msr,
    Mbr,
    Mbcr,
    WeakMbr,
    Clay,
    AontMbr,
    Mirror,
}
#[derive(Record, Clone, Copy, Debug, PartialEq)]
pub struct Params {
    pub family: Family,
    pub n: u8,
    pub k: u8,
    pub d: u8,
    pub l: u8,
    pub m: u8,
}
#[derive(Record, Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    Unknown,
    Data,
    Pages,
    Ledger,
    Head,
    Log,
}
#[derive(Record, Clone)]
pub struct Descriptor {
    pub id: Id,
    pub params: Params,
    pub len: u32,
    pub slice: u32,
    pub placement: Vec<u8>,
    pub digests: Vec<[u8; 16]>,
    pub purpose: Purpose,
    pub is_twin: bool,
    pub is_packed: bool,
    pub frames: Option<Frames>,
    pub epoch: u32,
}
#[derive(Record, Clone, Debug, PartialEq)]
pub struct Frames {
    pub frame: u32,
    pub contents: u32,
    pub stored: Vec<u16>,
}

impl Descriptor {
    pub fn of_format_1(mut bytes: &[u8]) -> Self {
        let (id, params, len, slice, placement, digests) = take(&mut bytes);
        let (id, purpose, is_twin, is_packed) = ((false, id), Purpose::Unknown, false, false);
        Self { id, params, len, slice, placement, digests, purpose, is_twin, is_packed, frames: None, epoch: 0 }
    }
}

#[derive(Record)]
pub struct Checkpoint {
    pub files: Option<Pointer>,
    pub ledger: Option<Pointer>,
    _ends: (u64, u64),
    _totals: Totals,
    pub ledger_segments: Vec<Dagger<(Copies, u32, u8)>>,
    _live_in_head: u32,
    _term: Term,
    _openings: Vec<(u64, u64)>,
    _earlier: Vec<Kept>,
    _snapshots: SnapshotTotals,
}
#[derive(Record, Clone, Copy)]
pub struct Pointer {
    pub home: [u8; 16],
    pub offset: u64,
    pub len: u32,
    pub digest: [u8; 16],
}
#[derive(Record)]
pub struct Snapshot {
    _id: u64,
    pub moment: Moment,
    pub name: Vec<u8>,
    _created: u64,
    _scheduled: bool,
    _damaged: bool,
    pub held: Later<bool>,
}
#[derive(Record)]
pub struct Note {
    _id: u64,
    _time: u64,
    pub kind: String,
    pub message: String,
    _space: Option<(u64, u64)>,
}
#[derive(Record)]
pub struct Inode {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    _device: u32,
    pub size: u64,
    _allocated: u64,
    _atime: (i64, u32),
    pub mtime: (i64, u32),
    _ctime: (i64, u32),
    _birth: (i64, u32),
    _parent: u64,
    _trimming: bool,
    _has_attributes: bool,
}
#[derive(Record)]
pub struct LogHeader {
    pub commit: CommitId,
    pub previous: Id,
    _sent_to: u64,
    pub descriptor: Dagger<Descriptor>,
    pub head: Id,
}
