//! The ledger as a commit changes it.

use std::collections::{BTreeMap, BTreeSet};

use super::commit_view::CommitView;
use super::fresh::NewSegment;
use super::ledger::{Range, index_key, range_key, ranges, read_snapshots, segment_key, snapshot_key};
use super::record::{Kind, Loss, Origin, Record, Totals};
use super::snapshot::{Deleted, Snapshot, SnapshotId, SnapshotTotals, Tree};
use super::span::Span;
use crate::backing::SegmentId;
use crate::base::error::Result;
use crate::base::sabotage::{self, Bug};
use crate::base::set::Small;
use crate::base::wire::{self, MALFORMED};
use crate::code::Role;
use crate::meta::Changes;
use crate::pool::{Descriptor, MemberId};

pub struct Draft<'a> {
    view: &'a CommitView,
    changes: Changes,
    /// The records that have been touched, as they are now.
    records: BTreeMap<SegmentId, Record>,
    totals: Totals,
    pub snapshots: SnapshotTotals,
}

pub struct Finished {
    /// To the ledger's tree.
    pub changes: Changes,
    pub totals: Totals,
    pub snapshots: SnapshotTotals,
    /// The segments that nothing refers to any more, by [`Kind`].
    pub dead: [Vec<Descriptor>; 2],
}

impl<'a> Draft<'a> {
    pub fn new(view: &'a CommitView) -> Draft<'a> {
        let changes = view.unmerged.clone().unwrap_or_default();
        Draft {
            view,
            changes,
            records: BTreeMap::new(),
            totals: view.checkpoint.totals.clone(),
            snapshots: view.checkpoint.snapshots.clone(),
        }
    }

    /// Takes a record out of the totals and the index, until [`Self::finish`] files it again.
    fn touch(&mut self, id: SegmentId) -> Result<Option<&mut Record>> {
        if !self.records.contains_key(&id)
            && let Some(record) = self.view.record(id)?
        {
            self.totals.count(&record, -1);
            if let Some(key) = index_key(&record) {
                self.changes.overrule(key, None);
            }
            self.records.insert(id, record);
        }
        Ok(self.records.get_mut(&id))
    }

    fn ranges(&self, span: Span) -> Result<Vec<Range>> {
        ranges(&self.view.ledger_with(&self.changes), span)
    }

    /// The bytes of the payload that it accounts for.
    fn weight_of(&mut self, range: Range) -> Result<u32> {
        Ok(self.touch(range.segment)?.ok_or(MALFORMED)?.descriptor.weight_of(range.offset, range.span.len))
    }

    fn put(&mut self, range: Range) -> Result<()> {
        self.changes.overrule(range_key(range.span.end()), Some(range.encode().into()));
        if let Some(held) = range.held() {
            let weight = self.weight_of(range)?;
            self.changes.overrule(held.key(), Some(wire::encode(&(range.span.len, weight)).into()));
            self.snapshots.held = self.snapshots.held.saturating_add(weight.into());
        }
        Ok(())
    }

    /// Lists a range that was not live.
    fn put_live(&mut self, range: Range) -> Result<()> {
        self.touch(range.segment)?.ok_or(MALFORMED)?.count_live(range.offset, range.span.len, true);
        self.put(range)
    }

    /// Calls `change` on each live part of `span`. A part that is left without references and is not held dies.
    fn update(&mut self, span: Span, change: impl Fn(&mut Range)) -> Result<()> {
        for range in self.ranges(span)? {
            if let Some(held) = range.held() {
                self.changes.overrule(held.key(), None);
                self.snapshots.held = self.snapshots.held.saturating_sub(self.weight_of(range)?.into());
            }
            let (start, end) = (span.start.max(range.span.start), span.end().min(range.span.end()));
            for rest in [range.cut(range.span.start, start), range.cut(end, range.span.end())] {
                if rest.span.len > 0 {
                    self.put(rest)?;
                }
            }
            let mut part = range.cut(start, end);
            self.touch(range.segment)?.ok_or(MALFORMED)?.count_live(part.offset, part.span.len, false);
            change(&mut part);
            if part.references == 0 && part.death.is_none() {
                self.changes.overrule(range_key(end), None);
            } else {
                self.put_live(part)?;
            }
        }
        Ok(())
    }

    /// Returns its spans, each with its offset.
    fn list<'s>(&mut self, segment: &'s NewSegment) -> Result<impl Iterator<Item = (u32, Span)> + use<'s>> {
        let kind = Kind::of(*segment.spans.first().ok_or(MALFORMED)?);
        for descriptor in segment.descriptors() {
            let origin = if descriptor.is_twin { Origin::Twin } else { Origin::of(&segment.spans) };
            self.records.insert(descriptor.id, Record::new(descriptor.clone(), kind, origin));
        }
        Ok(segment.spans.iter().scan(0, |end, &span| Some((std::mem::replace(end, *end + span.len), span))))
    }

    /// A segment of new bytes. Each has one reference, unless it is a snapshot that holds them.
    pub fn add(&mut self, segment: &NewSegment, holder: Option<SnapshotId>) -> Result<()> {
        let (id, references) = (segment.descriptor.id, holder.is_none().into());
        self.list(segment)?.try_for_each(|(offset, span)| {
            self.put_live(Range { span, references, segment: id, offset, death: holder })
        })
    }

    /// A count that has reached its limit stays there: that leaks space, but no data.
    pub fn refer(&mut self, span: Span, gained: bool) -> Result<()> {
        let newest = self.snapshots.newest.filter(|_| !sabotage::is_on(Bug::FreesWhatASnapshotHolds));
        self.update(span, |range| match (range.references, gained) {
            (u32::MAX, _) | (0, false) => {}
            (count, true) => (range.references, range.death) = (count + 1, None),
            (1, false) => {
                range.references = 0;
                range.death = newest.filter(|(_, moment)| moment.may_hold(range.span.start)).map(|(id, _)| id);
            }
            (count, false) => range.references = count - 1,
        })
    }

    /// Lets go of what is held of `span`.
    pub fn free(&mut self, span: Span) -> Result<()> {
        self.update(span, |range| range.death = None)
    }

    /// Lists a snapshot under the id that it has.
    pub fn put_snapshot(&mut self, snapshot: &Snapshot) {
        self.changes.overrule(snapshot_key(snapshot.id), Some(snapshot.encode(&self.view.pool).into()));
        let totals = &mut self.snapshots;
        (totals.count, totals.changes) = (totals.count.saturating_add(1), totals.changes.wrapping_add(1));
        totals.last_id = totals.last_id.max(snapshot.id);
        if totals.newest.is_none_or(|(id, _)| id < snapshot.id) {
            totals.newest = Some((snapshot.id, snapshot.moment));
        }
    }

    /// What dies from now on, it holds.
    pub fn take_snapshot(&mut self, snapshot: Snapshot) -> Result<()> {
        let others = self.view.snapshots()?;
        let is_free = |id: &SnapshotId| id.tree() != Tree::LIVE && others.iter().all(|other| other.tree() != id.tree());
        let ids = std::iter::successors(Some(self.snapshots.last_id.next()), |id| Some(id.next()));
        let id = ids.take(others.len() + 2).find(is_free).ok_or(MALFORMED)?;
        if snapshot.is_scheduled {
            self.snapshots.last_scheduled = snapshot.created;
        }
        self.put_snapshot(&Snapshot { id, ..snapshot });
        Ok(())
    }

    pub fn delete_snapshots(&mut self, ids: &[SnapshotId]) -> Result<()> {
        let mut all = Vec::new();
        read_snapshots(&self.view.ledger_with(&self.changes), self.view.pool.keys(), &mut all)?;
        let mut next = self.snapshots.last_id.next();
        for id in all.iter().rev().map(|snapshot| snapshot.id) {
            if ids.contains(&id) {
                self.changes.overrule(snapshot_key(id), None);
                self.snapshots.deleted.push(Deleted { id, next });
                self.snapshots.changes = self.snapshots.changes.wrapping_add(1);
            }
            next = id;
        }
        all.retain(|snapshot| !ids.contains(&snapshot.id));
        (self.snapshots.count, self.snapshots.newest) =
            (all.len() as u32, all.last().map(|newest| (newest.id, newest.moment)));
        Ok(())
    }

    /// Points what is still live of its spans at a copy. The bytes at an address never change, so
    /// it does not matter what has happened to them since they were copied.
    pub fn redirect(&mut self, copy: &NewSegment) -> Result<()> {
        for (offset, span) in self.list(copy)? {
            self.update(span, |range| {
                (range.segment, range.offset) = (copy.descriptor.id, offset + (range.span.start - span.start) as u32)
            })?;
        }
        Ok(())
    }

    /// Notes that nothing in a segment counts from `address` on, whatever its summary says.
    pub fn disown_from(&mut self, id: SegmentId, address: u64) -> Result<()> {
        if let Some(Record { origin: Origin::Summarized { to, .. }, .. }) = self.touch(id)? {
            *to = address.min(*to);
        }
        Ok(())
    }

    /// As [`Edit::Found`](super::fresh::Edit::Found) says. What is not listed yet lies in the segment of `record`, from `offset` on.
    pub fn refer_to_found(
        &mut self,
        record: &Record,
        span: Span,
        offset: u32,
        holder: Option<SnapshotId>,
    ) -> Result<()> {
        let id = record.descriptor.id;
        if self.touch(id)?.is_none() {
            // The lost bytes that are live are counted anew, as their ranges are listed.
            let loss = record.loss.clone().map(|loss| Loss { live: 0, ..loss });
            self.records
                .insert(id, Record { loss, ..Record::new(record.descriptor.clone(), record.kind, record.origin) });
        }
        let (known, whole) = (
            self.ranges(span)?,
            Range { span, references: holder.is_none().into(), segment: id, offset, death: holder },
        );
        if holder.is_none() {
            self.refer(span, true)?;
        }
        let ends = known.iter().map(|range| range.span.start).chain([span.end()]);
        let starts = [span.start].into_iter().chain(known.iter().map(|range| range.span.end()));
        starts
            .zip(ends)
            .filter(|(start, end)| start < end)
            .try_for_each(|(start, end)| self.put_live(whole.cut(start, end)))
    }

    /// As [`Edit::Lost`](super::fresh::Edit::Lost) says.
    pub fn lose(&mut self, id: SegmentId, payload: &[std::ops::Range<u64>], spans: &[Span]) -> Result<()> {
        let mut live = 0u32;
        for &span in spans {
            for range in self.ranges(span)?.into_iter().filter(|range| range.segment == id) {
                let len = range.span.end().min(span.end()) - range.span.start.max(span.start);
                live = live.saturating_add(len as u32);
            }
        }
        if let Some(record) = self.touch(id)? {
            record.loss = Some(Loss { parts: payload.iter().map(|part| (part.start, part.end)).collect(), live });
        }
        Ok(())
    }

    /// Says whether the ledger has that segment.
    pub fn place(&mut self, id: SegmentId, role: Role, member: MemberId) -> Result<bool> {
        Ok(self.touch(id)?.map(|record| place(&mut record.descriptor, role, member)).is_some())
    }

    pub fn finish(mut self) -> Result<Finished> {
        let mut dying: BTreeSet<SegmentId> = BTreeSet::new();
        for Record { descriptor, .. } in
            self.records.values().filter(|record| record.live == 0 && !record.descriptor.is_twin)
        {
            dying.insert(descriptor.id);
            dying.extend(descriptor.purpose.is_metadata().then(|| descriptor.id.twin()));
        }
        dying.iter().try_for_each(|&id| self.touch(id).map(|_| ()))?;
        let mut dead = [Vec::new(), Vec::new()];
        for (id, mut record) in self.records {
            if dying.contains(&id) {
                self.changes.overrule(segment_key(id), None);
                dead[record.kind as usize].push(record.descriptor);
                continue;
            }
            record.loss.take_if(|loss| loss.live == 0);
            self.changes.overrule(segment_key(id), Some(record.encode().into()));
            self.totals.count(&record, 1);
            if let Some(key) = index_key(&record) {
                self.changes.overrule(key, Some([].into()));
            }
        }
        Ok(Finished { changes: self.changes, totals: self.totals, snapshots: self.snapshots, dead })
    }
}

pub fn place(descriptor: &mut Descriptor, role: Role, member: MemberId) {
    if !descriptor.members().contains(member) {
        descriptor.placement[role.index()] = member;
    }
}
