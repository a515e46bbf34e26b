//! The ledger: which segments exist, which addresses each holds, and how often those are referred to.
//!
//! A range with no references is listed only while a snapshot holds it, and a segment only while it has ranges.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use super::note::MAX_NOTES;
use super::segment::{Kind, Record};
use super::snapshot::{Snapshot, SnapshotId, Tree};
use super::span::Span;
use crate::backing::SegmentId;
use crate::base::error::Result;
use crate::base::wire;
use crate::base::wire::MALFORMED;
use crate::crypto::Keyring;
use crate::meta::{Key, Page, Pointer, View};
use crate::pool::Descriptor;

const UNORDERED_SEGMENT: u8 = 0;
const RANGE: u8 = 1;
/// An index of the segments that are worth rewriting or are damaged, by kind and class.
const UNTIDY: u8 = 2;
const SEGMENT: u8 = 3;
const SNAPSHOT: u8 = 4;
/// An index of the ranges that only snapshots hold, by their death.
const HELD: u8 = 5;
/// The entries of the history.
const NOTE: u8 = 6;

#[derive(BorshSerialize, BorshDeserialize)]
struct StoredRange {
    len: u32,
    references: u32,
    segment: [u8; 16],
    offset: u32,
}

#[derive(Clone, Copy)]
pub struct Range {
    pub span: Span,
    pub references: u32,
    pub segment: SegmentId,
    pub offset: u32,
    /// If it has no references: the snapshot that was the newest when it lost the last.
    pub death: Option<SnapshotId>,
}

/// A place in the index of held ranges.
#[derive(Clone, Copy)]
pub struct Held {
    pub death: SnapshotId,
    pub start: u64,
}

impl Held {
    pub fn key(self) -> Key {
        key(&key(&[HELD], &self.death.0.to_be_bytes()), &self.start.to_be_bytes())
    }

    fn parse(key: &[u8]) -> Result<Held> {
        let (&[death, start], []) = key.get(1..).unwrap_or_default().as_chunks() else { return Err(MALFORMED) };
        Ok(Held { death: SnapshotId(u64::from_be_bytes(death)), start: u64::from_be_bytes(start) })
    }
}

/// A segment's key in the index of untidy segments, if it belongs there.
pub fn index_key(record: &Record) -> Option<Key> {
    let mut key = key(&[UNTIDY, record.kind as u8, record.class()?], &record.descriptor.id.bytes);
    key.extend(mark_of(record.descriptor.id));
    Some(key)
}

fn parse_record(key: &[u8], value: &[u8]) -> Result<Record> {
    let record = Record::parse(value, key.first() == Some(&SEGMENT))?;
    if segment_key(record.descriptor.id)[..] == *key { Ok(record) } else { Err(MALFORMED) }
}

/// What ends a range or an index key that names an ordered id. Format 1 has nothing there.
fn mark_of(id: SegmentId) -> Option<u8> {
    id.is_ordered.then_some(1)
}

impl Range {
    /// Its part between two addresses.
    pub fn cut(self, from: u64, to: u64) -> Range {
        let skip = from - self.span.start;
        Range { span: self.span.part(skip, to - from), offset: self.offset + skip as u32, ..self }
    }

    pub fn encode(self) -> Vec<u8> {
        let Range { span, references, segment, offset, death } = self;
        let mut bytes = wire::encode(&StoredRange { len: span.len, references, segment: segment.bytes, offset });
        match death {
            Some(death) => wire::append(&mut bytes, &(segment.is_ordered, death)),
            None => bytes.extend(mark_of(segment)),
        }
        bytes
    }

    pub fn held(self) -> Option<Held> {
        self.death.map(|death| Held { death, start: self.span.start })
    }
}

fn key(prefix: &[u8], rest: &[u8]) -> Key {
    prefix.iter().chain(rest).copied().collect()
}

pub fn segment_key(id: SegmentId) -> Key {
    key(&[if id.is_ordered { SEGMENT } else { UNORDERED_SEGMENT }], &id.bytes)
}

/// Ranges are filed under their end, so that a scan from an address finds the one that holds it.
pub fn range_key(end: u64) -> Key {
    key(&[RANGE], &end.to_be_bytes())
}

pub trait Load: Fn(&Pointer) -> Result<Arc<Page>> {}
impl<L: Fn(&Pointer) -> Result<Arc<Page>>> Load for L {}

pub fn record(view: &View<impl Load>, id: SegmentId) -> Result<Option<Record>> {
    let key = segment_key(id);
    view.get(&key, |value| value.map(|value| parse_record(&key, value)))?.transpose()
}

/// The first `limit` from `from` on, and below `to`.
pub fn descriptors(
    view: &View<impl Load>,
    from: SegmentId,
    to: Option<SegmentId>,
    limit: usize,
) -> Result<Vec<Descriptor>> {
    let (mut found, from, to) = (Vec::new(), segment_key(from), to.map_or(key(&[SEGMENT + 1], &[]), segment_key));
    for prefix in [UNORDERED_SEGMENT, SEGMENT] {
        if found.len() < limit {
            view.scan(from.as_slice().max(&[prefix]), to.as_slice().min(&[prefix + 1]), |key, value| {
                found.push(parse_record(key, value)?.descriptor);
                Ok(found.len() < limit)
            })?;
        }
    }
    Ok(found)
}

/// The live ranges that overlap `span`.
pub fn ranges(view: &View<impl Load>, span: Span) -> Result<Vec<Range>> {
    let mut found = Vec::new();
    each_range(view, span.start..span.end(), |range| {
        found.push(range);
        true
    })?;
    Ok(found)
}

/// Visits the live ranges that overlap `addresses`, while `visit` says to go on.
pub fn each_range(
    view: &View<impl Load>,
    addresses: std::ops::Range<u64>,
    mut visit: impl FnMut(Range) -> bool,
) -> Result<()> {
    view.scan(&range_key(addresses.start.saturating_add(1)), &[RANGE + 1], |key, mut value| {
        let end = u64::from_be_bytes(key[1..].try_into().map_err(|_| MALFORMED)?);
        let StoredRange { len, references, segment, offset } =
            StoredRange::deserialize(&mut value).map_err(|_| MALFORMED)?;
        let segment = SegmentId { is_ordered: value.first() == Some(&1), bytes: segment };
        let start =
            end.checked_sub(len.into()).filter(|_| len > 0 && offset.checked_add(len).is_some()).ok_or(MALFORMED)?;
        let death = (references == 0).then(|| wire::decode(value.get(1..).unwrap_or_default())).transpose()?;
        let range = Range { span: Span { start, len }, references, segment, offset, death };
        Ok(start < addresses.end && visit(range) && end < addresses.end)
    })
}

/// Up to `limit` segments in the given classes, the emptiest first. In the first class, they start at `from`.
pub fn untidy(
    view: &View<impl Load>,
    kind: Kind,
    classes: std::ops::Range<u8>,
    from: [u8; 16],
    limit: usize,
) -> Result<Vec<SegmentId>> {
    let mut found = Vec::new();
    view.scan(&key(&[UNTIDY, kind as u8, classes.start], &from), &[UNTIDY, kind as u8, classes.end], |key, _| {
        let Indexed::Segment(id) = Indexed::parse(key)? else { return Err(MALFORMED) };
        found.push(id);
        Ok(found.len() < limit)
    })?;
    Ok(found)
}

/// Visits the records of all segments.
pub fn each_record(view: &View<impl Load>, mut visit: impl FnMut(Record) -> Result<()>) -> Result<()> {
    [UNORDERED_SEGMENT, SEGMENT].into_iter().try_for_each(|prefix| {
        view.scan(&[prefix], &[prefix + 1], |key, value| visit(parse_record(key, value)?).map(|()| true))
    })
}

/// Visits the keys and values of both indexes, which follow from the records and the ranges.
pub fn each_index_entry(view: &View<impl Load>, mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<()> {
    [UNTIDY, HELD]
        .into_iter()
        .try_for_each(|prefix| view.scan(&[prefix], &[prefix + 1], |key, value| visit(key, value).map(|()| true)))
}

/// What an entry of an index is about.
pub enum Indexed {
    Segment(SegmentId),
    Range(Held),
}

impl Indexed {
    pub fn parse(key: &[u8]) -> Result<Indexed> {
        if key.first() == Some(&HELD) {
            return Held::parse(key).map(Indexed::Range);
        }
        let (&bytes, mark) = key.get(3..).and_then(<[u8]>::split_first_chunk).ok_or(MALFORMED)?;
        Ok(Indexed::Segment(SegmentId { is_ordered: !mark.is_empty(), bytes }))
    }
}

pub fn snapshot_key(id: SnapshotId) -> Key {
    key(&[SNAPSHOT], &id.0.to_be_bytes())
}

/// The keys of all snapshots.
pub const SNAPSHOT_KEYS: std::ops::Range<&[u8]> = &[SNAPSHOT]..&[SNAPSHOT + 1];

/// Adds the snapshots that have their keys `within` to `found`, oldest first, as far as they can be read.
pub fn read_snapshots(
    view: &View<impl Load>,
    keys: &Keyring,
    within: std::ops::Range<&[u8]>,
    found: &mut Vec<Snapshot>,
) -> Result<()> {
    view.scan(within.start, within.end, |key, value| {
        let snapshot = Snapshot::decode(value, keys)?;
        let is_sound = snapshot_key(snapshot.id)[..] == *key
            && snapshot.tree() != Tree::LIVE
            && Snapshot::is_a_name(&snapshot.name);
        found.push(is_sound.then_some(snapshot).ok_or(MALFORMED)?);
        Ok(true)
    })
}

pub fn note_key(number: u64) -> Key {
    key(&[NOTE], &number.to_be_bytes())
}

/// Visits the sealed entries of the history, oldest first, each with its number.
pub fn each_note(view: &View<impl Load>, mut visit: impl FnMut(u64, &[u8])) -> Result<()> {
    let mut count = 0;
    view.scan(&[NOTE], &[NOTE + 1], |key, sealed| {
        count += 1;
        let number = key[1..].try_into().ok().filter(|_| count <= MAX_NOTES).ok_or(MALFORMED)?;
        visit(u64::from_be_bytes(number), sealed);
        Ok(true)
    })
}

/// The death of the first held range from `from` on.
pub fn next_death(view: &View<impl Load>, from: Held) -> Result<Option<SnapshotId>> {
    let mut found = None;
    view.scan(&from.key(), &[HELD + 1], |key, _| {
        found = Some(Held::parse(key)?.death);
        Ok(false)
    })?;
    Ok(found)
}

/// Visits the held ranges of one death that start within `addresses`, each with its stored bytes, while `visit` says to go on.
pub fn each_held(
    view: &View<impl Load>,
    death: SnapshotId,
    addresses: std::ops::Range<u64>,
    mut visit: impl FnMut(Span, u32) -> bool,
) -> Result<()> {
    let [from, to] = [addresses.start, addresses.end].map(|start| Held { death, start }.key());
    view.scan(&from, &to, |key, value| {
        let (len, weight) = Some(wire::decode(value)?).filter(|&(len, _)| len > 0).ok_or(MALFORMED)?;
        Ok(visit(Span { start: Held::parse(key)?.start, len }, weight))
    })
}
