//! The ledger as a commit changes it.

use std::collections::BTreeMap;

use super::Span;
use super::commit_view::CommitView;
use super::ledger::{Kind, Origin, Range, Record, Totals, range_key, ranges, segment_key};
use crate::backing::SegmentId;
use crate::base::error::Result;
use crate::base::set::Small;
use crate::base::wire::MALFORMED;
use crate::code::Role;
use crate::meta::Changes;
use crate::pool::{Descriptor, MemberId};

pub struct Draft<'a> {
    view: &'a CommitView,
    changes: Changes,
    /// The records that have been touched, as they are now.
    records: BTreeMap<SegmentId, Record>,
    totals: Totals,
}

pub struct Finished {
    /// To the ledger's tree.
    pub changes: Changes,
    pub totals: Totals,
    /// The segments that nothing refers to any more.
    pub dead: Vec<Descriptor>,
}

impl<'a> Draft<'a> {
    pub fn new(view: &'a CommitView) -> Draft<'a> {
        Draft { view, changes: Changes::default(), records: BTreeMap::new(), totals: view.checkpoint.totals.clone() }
    }

    /// Takes a record out of the totals and the index, until [`Self::finish`] files it again.
    fn touch(&mut self, id: SegmentId) -> Result<Option<&mut Record>> {
        if !self.records.contains_key(&id)
            && let Some(record) = self.view.record(id)?
        {
            self.totals.count(&record, -1);
            if let Some(key) = record.index_key() {
                self.changes.overrule(key, None);
            }
            self.records.insert(id, record);
        }
        Ok(self.records.get_mut(&id))
    }

    fn put(&mut self, range: Range) {
        self.changes.overrule(range_key(range.span.end()), Some(range.encode().into()));
    }

    /// Calls `change` on each live part of `span`. A part that is left without references dies.
    fn update(&mut self, span: Span, change: impl Fn(&mut Range)) -> Result<()> {
        let found = ranges(&self.view.ledger(Some(&self.changes)), span)?;
        for range in found {
            let cut = |from: u64, to: u64| {
                let skip = from - range.span.start;
                Range { span: range.span.part(skip, to - from), offset: range.offset + skip as u32, ..range }
            };
            let (start, end) = (span.start.max(range.span.start), span.end().min(range.span.end()));
            for rest in [cut(range.span.start, start), cut(end, range.span.end())] {
                if rest.span.len > 0 {
                    self.put(rest);
                }
            }
            let mut part = cut(start, end);
            change(&mut part);
            let before = self.touch(range.segment)?.ok_or(MALFORMED)?;
            before.live = before.live.saturating_sub(part.span.len);
            if part.references == 0 {
                self.changes.overrule(range_key(end), None);
            } else {
                let after = self.touch(part.segment)?.ok_or(MALFORMED)?;
                after.live = after.live.saturating_add(part.span.len);
                self.put(part);
            }
        }
        Ok(())
    }

    /// A segment of new bytes, each with one reference.
    pub fn add(&mut self, descriptor: &Descriptor, start: u64) {
        let span = Span { start, len: descriptor.len };
        self.records.insert(
            descriptor.id,
            Record { descriptor: descriptor.clone(), kind: Kind::of(span), origin: Origin::Run(start), live: span.len },
        );
        self.put(Range { span, references: 1, segment: descriptor.id, offset: 0 });
    }

    /// A count that has reached its limit stays there: that leaks space, but no data.
    pub fn refer(&mut self, span: Span, gained: bool) -> Result<()> {
        self.update(span, |range| match range.references {
            u32::MAX => {}
            count => range.references = if gained { count + 1 } else { count.saturating_sub(1) },
        })
    }

    /// Points what is still live of `spans` at their copy. The bytes at an address never change, so
    /// it does not matter what has happened to them since they were copied.
    pub fn redirect(&mut self, descriptor: &Descriptor, spans: &[Span]) -> Result<()> {
        let (kind, origin) = (Kind::of(*spans.first().ok_or(MALFORMED)?), Origin::Listed(spans.len() as u32));
        self.records.insert(descriptor.id, Record { descriptor: descriptor.clone(), kind, origin, live: 0 });
        let mut offset = 0;
        for span in spans {
            self.update(*span, |range| {
                (range.segment, range.offset) = (descriptor.id, offset + (range.span.start - span.start) as u32)
            })?;
            offset += span.len;
        }
        Ok(())
    }

    /// Says whether the ledger has that segment.
    pub fn place(&mut self, id: SegmentId, role: Role, member: MemberId) -> Result<bool> {
        Ok(self.touch(id)?.map(|record| place(&mut record.descriptor, role, member)).is_some())
    }

    pub fn finish(mut self) -> Finished {
        let mut dead = Vec::new();
        for (id, record) in self.records {
            self.changes.overrule(segment_key(id), (record.live > 0).then(|| record.encode().into()));
            if record.live == 0 {
                dead.push(record.descriptor);
                continue;
            }
            self.totals.count(&record, 1);
            if let Some(key) = record.index_key() {
                self.changes.overrule(key, Some([].into()));
            }
        }
        Finished { changes: self.changes, totals: self.totals, dead }
    }
}

pub fn place(descriptor: &mut Descriptor, role: Role, member: MemberId) {
    if !descriptor.members().contains(member) {
        descriptor.placement[role.index()] = member;
    }
}
