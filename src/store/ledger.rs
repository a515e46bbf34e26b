//! The ledger: which segments exist, which addresses each holds, and how often those are referred to.
//!
//! A range with no references is not listed, and neither is a segment with no ranges.

use std::collections::BTreeMap;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use super::{PAGES, Span};
use crate::backing::SegmentId;
use crate::base::error::Result;
use crate::base::wire::{self, MALFORMED};
use crate::code::Role;
use crate::meta::{Key, Page, Pointer, View};
use crate::pool::{Descriptor, MemberId, Reservation};

pub const SEGMENT: u8 = 0;
const RANGE: u8 = 1;
/// An index of the segments worth rewriting, by kind and class.
pub const UNTIDY: u8 = 2;

/// Classes below this are sixteenths of a segment that are live.
pub const TINY_CLASS: u8 = 15;
/// A segment whose shards add up to less is tiny.
const TINY: u64 = 512 << 10;

/// File data and pages never share a segment: they die at different times, and damage to data must
/// not take the tree along.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Kind {
    Data,
    Pages,
}

impl Kind {
    pub fn of(span: Span) -> Kind {
        if span.start < PAGES { Kind::Data } else { Kind::Pages }
    }
}

/// Which addresses a segment was written with.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub enum Origin {
    /// All those from here on.
    Run(u64),
    /// This many spans, which are listed at its end.
    Listed(u32),
}

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct Record {
    pub descriptor: Descriptor,
    pub kind: Kind,
    pub origin: Origin,
    pub live: u32,
}

#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub struct StoredRange {
    pub len: u32,
    pub references: u32,
    pub segment: SegmentId,
    pub offset: u32,
}

#[derive(Clone, Copy)]
pub struct Range {
    pub span: Span,
    pub references: u32,
    pub segment: SegmentId,
    pub offset: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Tally {
    pub written: u64,
    pub live: u64,
    pub tiny: u64,
}

impl Tally {
    pub fn dead(self) -> u64 {
        self.written.saturating_sub(self.live)
    }
}

#[derive(Clone, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Totals {
    pub kinds: [Tally; 2],
    /// Shard bytes.
    pub members: BTreeMap<MemberId, u64>,
}

/// A segment that is durable, but in no commit yet.
pub struct Fresh {
    pub descriptor: Arc<Descriptor>,
    pub _reservation: Reservation,
}

/// Background work that waits for a commit.
pub enum Edit {
    /// These spans, in this order, are now also in a new segment.
    Copied(Fresh, Vec<Span>),
    /// Another member now has a role's shard.
    Placed(SegmentId, Role, MemberId),
    /// Nothing but a reason to write the checkpoint anew.
    Refresh,
}

/// Bytes of a [`Span`] in a segment's list.
pub const LISTED_SPAN: u32 = 12;

impl Record {
    /// Its payload, less the list of spans.
    pub fn written(&self) -> u32 {
        let listed = if let Origin::Listed(count) = self.origin { count } else { 0 };
        self.descriptor.len.saturating_sub(listed.saturating_mul(LISTED_SPAN))
    }

    pub fn class(&self) -> Option<u8> {
        let sixteenths = u64::from(self.live) * 16 / u64::from(self.written().max(1));
        let tiny = self.descriptor.stored() < TINY;
        if sixteenths < TINY_CLASS.into() { Some(sixteenths as u8) } else { tiny.then_some(TINY_CLASS) }
    }

    pub fn parse(bytes: &[u8]) -> Result<Record> {
        wire::decode(bytes)
            .and_then(|record: Record| if record.descriptor.is_valid() { Ok(record) } else { Err(MALFORMED) })
    }
}

impl Totals {
    pub fn count(&mut self, record: &Record, sign: i64) {
        let tally = &mut self.kinds[record.kind as usize];
        let add = |total: &mut u64, amount: u64| *total = total.saturating_add_signed(sign * amount as i64);
        add(&mut tally.written, record.written().into());
        add(&mut tally.live, record.live.into());
        add(&mut tally.tiny, u64::from(record.descriptor.stored() < TINY));
        for &member in &record.descriptor.placement {
            add(self.members.entry(member).or_default(), record.descriptor.shard_len() as u64);
        }
        self.members.retain(|_, bytes| *bytes > 0);
    }
}

pub fn key(prefix: &[u8], rest: &[u8]) -> Key {
    prefix.iter().chain(rest).copied().collect()
}

/// Ranges are filed under their end, so that a scan from an address finds the one that holds it.
pub fn range_key(end: u64) -> Key {
    key(&[RANGE], &end.to_be_bytes())
}

pub trait Load: Fn(&Pointer) -> Result<Arc<Page>> {}
impl<L: Fn(&Pointer) -> Result<Arc<Page>>> Load for L {}

pub fn record(view: &View<impl Load>, id: SegmentId) -> Result<Option<Record>> {
    view.get(&key(&[SEGMENT], &id.0), |value| value.map(Record::parse))?.transpose()
}

pub fn descriptors(view: &View<impl Load>, from: SegmentId, limit: usize) -> Result<Vec<Descriptor>> {
    let mut found = Vec::new();
    view.scan(&key(&[SEGMENT], &from.0), &[SEGMENT + 1], |key, value| {
        found.push(
            Some(Record::parse(value)?.descriptor)
                .filter(|descriptor| key.get(1..) == Some(&descriptor.id.0))
                .ok_or(MALFORMED)?,
        );
        Ok(found.len() < limit)
    })?;
    Ok(found)
}

/// The live ranges that overlap `span`.
pub fn ranges(view: &View<impl Load>, span: Span) -> Result<Vec<Range>> {
    let mut found = Vec::new();
    view.scan(&range_key(span.start.saturating_add(1)), &[RANGE + 1], |key, value| {
        let end = u64::from_be_bytes(key[1..].try_into().map_err(|_| MALFORMED)?);
        let StoredRange { len, references, segment, offset } = wire::decode(value)?;
        let start =
            end.checked_sub(len.into()).filter(|_| len > 0 && offset.checked_add(len).is_some()).ok_or(MALFORMED)?;
        found.extend((start < span.end()).then_some(Range { span: Span { start, len }, references, segment, offset }));
        Ok(end < span.end())
    })?;
    Ok(found)
}

/// Up to `limit` segments in the given classes, the emptiest first.
pub fn untidy(
    view: &View<impl Load>,
    kind: Kind,
    classes: std::ops::Range<u8>,
    limit: usize,
) -> Result<Vec<SegmentId>> {
    let mut found = Vec::new();
    view.scan(&[UNTIDY, kind as u8, classes.start], &[UNTIDY, kind as u8, classes.end], |key, _| {
        found.push(SegmentId(*key.last_chunk().ok_or(MALFORMED)?));
        Ok(found.len() < limit)
    })?;
    Ok(found)
}
