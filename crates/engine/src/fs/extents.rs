//! A file's extents: which addresses hold which of its bytes. They are exact to the byte, so a
//! write never has to read. Where there is none, the file has a hole.

use std::ops::Range;

use super::keys::{self, Part, numbered};
use super::{Ino, Inode};
use crate::base::error::Result;
use crate::base::wire::{self, MALFORMED};
use crate::store::{Span, Step, Txn};

/// Keeps the ledger's work for one extent small.
const MAX_EXTENT: u32 = 64 << 20;
/// Extents that one transaction of a long operation deals with.
pub const STEP: usize = 512;

#[derive(Clone, Copy)]
pub struct Extent {
    pub offset: u64,
    pub span: Span,
}

impl Extent {
    pub fn parse(key: &[u8], value: &[u8]) -> Result<Extent> {
        let (end, span): (u64, Span) = (keys::number(key)?, wire::decode(value)?);
        Ok(Extent { offset: end.checked_sub(span.len.into()).filter(|_| span.len > 0).ok_or(MALFORMED)?, span })
    }

    /// The extent that an entry of the files tree is, if it is one, and its file.
    pub fn of_entry(key: &[u8], value: &[u8]) -> Option<(Ino, Extent)> {
        let (ino, _) = keys::split_key(key).filter(|&(_, part)| part == Part::Extent as u8)?;
        Some((ino, Extent::parse(key, value).ok()?))
    }

    pub fn end(self) -> u64 {
        self.offset + u64::from(self.span.len)
    }

    /// Its part of `range`, which it overlaps or touches.
    pub fn within(self, range: Range<u64>) -> Extent {
        let offset = self.offset.max(range.start);
        Extent { offset, span: self.span.part(offset - self.offset, self.end().min(range.end) - offset) }
    }

    fn save(self, txn: &mut Txn, ino: Ino) -> Step<()> {
        txn.set(numbered(ino, Part::Extent, self.end()), Some(wire::encode(&self.span).into()))
    }
}

/// The first `limit` extents that overlap `range`.
pub fn overlapping(txn: &Txn, ino: Ino, range: Range<u64>, limit: usize) -> Step<Vec<Extent>> {
    let mut found: Vec<Extent> = Vec::new();
    if !range.is_empty() {
        txn.scan(&numbered(ino, Part::Extent, range.start + 1), &keys::end(ino, Part::Extent), |key, value| {
            let extent = Extent::parse(key, value)?;
            if found.last().is_some_and(|last| last.end() > extent.offset) {
                return Err(MALFORMED);
            }
            found.extend((extent.offset < range.end).then_some(extent));
            Ok(extent.end() < range.end && found.len() < limit)
        })?;
    }
    Ok(found)
}

/// How far `range` is accounted for by what [`overlapping`] found.
pub fn reach(found: &[Extent], range: &Range<u64>, limit: usize) -> u64 {
    found.last().filter(|_| found.len() >= limit).map_or(range.end, |last| last.end().min(range.end))
}

/// Makes a hole of `range`, or of its start if that takes `limit` extents. Returns where the hole ends.
pub fn punch(txn: &mut Txn, ino: Ino, inode: &mut Inode, range: Range<u64>, limit: usize) -> Step<u64> {
    let found = overlapping(txn, ino, range.clone(), limit)?;
    for &extent in &found {
        let gone = extent.within(range.clone());
        txn.release(gone.span);
        inode.allocated = inode.allocated.saturating_sub(gone.span.len.into());
        if extent.offset < gone.offset {
            extent.within(0..gone.offset).save(txn, ino)?;
        }
        if gone.end() < extent.end() {
            extent.within(gone.end()..u64::MAX).save(txn, ino)?;
        } else {
            txn.set(numbered(ino, Part::Extent, extent.end()), None)?;
        }
    }
    Ok(reach(&found, &range, limit))
}

/// Fills a hole. An extent that continues the one before it, in the file and in address, joins it. Says whether it has.
pub fn insert(txn: &mut Txn, ino: Ino, inode: &mut Inode, mut extent: Extent) -> Step<bool> {
    inode.allocated = inode.allocated.saturating_add(extent.span.len.into());
    let key = numbered(ino, Part::Extent, extent.offset);
    let joins =
        |before: &Span| before.end() == extent.span.start && before.len.saturating_add(extent.span.len) <= MAX_EXTENT;
    let before = txn.get(&key, wire::decode::<Span>)?.filter(joins);
    if let Some(before) = before {
        txn.set(key, None)?;
        let offset = extent.offset.checked_sub(before.len.into()).ok_or(MALFORMED)?;
        extent = Extent { offset, span: Span { start: before.start, len: before.len + extent.span.len } };
    }
    extent.save(txn, ino).map(|()| before.is_some())
}
