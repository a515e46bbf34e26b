//! The ledger as a commit changes it. A change that cannot be, such as a second free, fails the commit.

use std::collections::{BTreeMap, BTreeSet};

use super::edits::{Correction, NewSegment};
use crate::backing::SegmentId;
use crate::base::error::{Result, invariant};
use crate::base::sabotage::Bug;
use crate::base::set::Small;
use crate::base::wire::MALFORMED;
use crate::base::{sabotage, wire};
use crate::code::Role;
use crate::meta::Changes;
use crate::pool::{Descriptor, MemberId};
use crate::store::read::CommitView;
use crate::store::records::{
    Deleted, Held, HistoryChange, Indexed, Kind, Loss, Origin, Range, Record, SNAPSHOT_KEYS, Schedule, Snapshot,
    SnapshotId, SnapshotTotals, Span, Totals, Tree, index_key, is_needed, note_key, range_key, ranges, read_snapshots,
    segment_key, snapshot_key,
};

/// Whether the ledger is believed.
#[derive(Clone, Copy, PartialEq)]
pub enum Books {
    Trusted,
    /// It is known to be wrong. A change that cannot be is passed over, and no range is let go of: what loses its last
    /// reference is held, as if by a deleted snapshot, until the books are trusted again.
    Doubted,
}

pub struct Draft<'a> {
    view: &'a CommitView,
    books: Books,
    changes: Changes,
    /// The records that have been touched, as they are now.
    records: BTreeMap<SegmentId, Record>,
    /// Segments whose count of live bytes has shown itself wrong. They stay, even if it says that they are dead.
    miscounted: BTreeSet<SegmentId>,
    totals: Totals,
    snapshots: SnapshotTotals,
}

pub struct Finished {
    /// The changes to the ledger's tree.
    pub changes: Changes,
    pub totals: Totals,
    pub snapshots: SnapshotTotals,
    /// The segments that nothing refers to any more, by [`Kind`].
    pub dead: [Vec<Descriptor>; 2],
    /// The damaged segments that stay in use, though nothing refers to their lost bytes any more.
    pub no_longer_lost: Vec<SegmentId>,
}

impl<'a> Draft<'a> {
    pub fn new(view: &'a CommitView, books: Books) -> Draft<'a> {
        let changes = view.unmerged().cloned().unwrap_or_default();
        Draft {
            view,
            books,
            miscounted: BTreeSet::new(),
            changes,
            records: BTreeMap::new(),
            totals: view.checkpoint().totals.clone(),
            snapshots: view.checkpoint().snapshots.clone(),
        }
    }

    /// Fails unless something `holds`, or the books are known to be wrong.
    fn demand(&self, holds: bool, complaint: impl FnOnce() -> String) -> Result<()> {
        invariant(holds || self.books == Books::Doubted, complaint)
    }

    /// Takes a record out of the totals and the index, until [`Self::finish`] files it again.
    fn touch(&mut self, id: SegmentId) -> Result<Option<&mut Record>> {
        if !self.records.contains_key(&id)
            && let Some(record) = self.view.record(id)?
        {
            if record.live == 0 && !record.descriptor.is_twin {
                self.demand(false, || format!("segment {id:?} is listed, and has no live bytes"))?;
                self.miscounted.insert(id);
            }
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

    /// The bytes of its segment's payload that a range accounts for.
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

    fn count_live(&mut self, range: Range, is_live: bool) -> Result<()> {
        let is_possible =
            self.touch(range.segment)?.ok_or(MALFORMED)?.count_live(range.offset, range.span.len, is_live);
        self.miscounted.extend((!is_possible).then_some(range.segment));
        self.demand(is_possible, || {
            format!("the count of live bytes in segment {:?} leaves out, or doubles, {}", range.segment, range.span)
        })
    }

    /// Lists a range that was not live.
    fn put_live(&mut self, range: Range) -> Result<()> {
        self.count_live(range, true)?;
        self.put(range)
    }

    /// Calls `change` on each listed part of `span`, and says whether all of it is listed. A part that is left without references
    /// and is not held dies.
    fn update(&mut self, span: Span, mut change: impl FnMut(&mut Range)) -> Result<bool> {
        let mut listed = 0;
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
            listed += end - start;
            self.count_live(part, false)?;
            change(&mut part);
            if part.references == 0 && part.death.is_none() {
                self.changes.overrule(range_key(end), None);
            } else {
                self.put_live(part)?;
            }
        }
        Ok(listed == u64::from(span.len))
    }

    /// Gives a new segment its record. Returns its spans, each with its offset.
    fn list<'s>(&mut self, segment: &'s NewSegment) -> Result<impl Iterator<Item = (u32, Span)> + use<'s>> {
        let kind = Kind::of(*segment.spans.first().ok_or(MALFORMED)?);
        for descriptor in segment.descriptors() {
            let origin = if descriptor.is_twin { Origin::Twin } else { Origin::of(&segment.spans) };
            let is_valid = descriptor.is_valid() && self.touch(descriptor.id)?.is_none();
            invariant(is_valid, || format!("the new segment {:?} is malformed, or is listed already", descriptor.id))?;
            self.records.insert(descriptor.id, Record::new(descriptor.clone(), kind, origin));
        }
        Ok(segment.spans.iter().scan(0, |end, &span| Some((std::mem::replace(end, *end + span.len), span))))
    }

    /// A segment of new bytes. Each has one reference, unless it is a snapshot that holds them.
    pub fn add(&mut self, segment: &NewSegment, holder: Option<SnapshotId>) -> Result<()> {
        let (id, references) = (segment.descriptor.id, holder.is_none().into());
        self.list(segment)?.try_for_each(|(offset, span)| {
            invariant(self.ranges(span)?.is_empty(), || format!("{span} are given out a second time"))?;
            self.put_live(Range { span, references, segment: id, offset, death: holder })
        })
    }

    /// With doubted books: the death of a range that is to be kept for now. It is the id of a snapshot that never was, and counts as
    /// deleted. So the range is freed later, unless a real snapshot may reach it.
    fn keeper(&mut self) -> SnapshotId {
        let SnapshotTotals { last_id, deleted, .. } = &mut self.snapshots;
        if deleted.iter().all(|deleted| deleted.id != *last_id) {
            *last_id = last_id.next();
            deleted.push(Deleted { id: *last_id, next: last_id.next() });
        }
        *last_id
    }

    /// Gives `span` one more reference, or one fewer. A count that has reached its limit stays there: that leaks space, but no data.
    pub fn refer(&mut self, span: Span, gained: bool) -> Result<()> {
        let newest = self.snapshots.newest.filter(|_| !sabotage::is_on(Bug::FreesWhatASnapshotHolds));
        let (keeper, mut is_a_second_free) = ((self.books == Books::Doubted && !gained).then(|| self.keeper()), false);
        let is_listed = self.update(span, |range| match (range.references, gained) {
            (u32::MAX, _) => {}
            (0, false) => is_a_second_free = true,
            (count, true) => (range.references, range.death) = (count + 1, None),
            (1, false) => {
                range.references = 0;
                range.death =
                    keeper.or(newest.filter(|(_, moment)| moment.may_hold(range.span.start)).map(|(id, _)| id));
            }
            (count, false) => range.references = count - 1,
        })?;
        self.demand(is_listed, || {
            format!("{span} {} a reference, and are not all listed", if gained { "gain" } else { "lose" })
        })?;
        self.demand(!is_a_second_free, || format!("{span} are freed a second time"))
    }

    /// Lets go of what is held of `span`.
    pub fn free(&mut self, span: Span) -> Result<()> {
        if self.books == Books::Doubted {
            return Ok(());
        }
        let (snapshots, mut is_reached) = (self.view.snapshots()?, false);
        self.update(span, |range| {
            is_reached |= range.death.take().is_some_and(|death| is_needed(&snapshots, range.span.start, death));
        })?;
        self.demand(!is_reached, || format!("{span} are freed, though a snapshot may reach them"))
    }

    /// All that a deleted snapshot held has been [freed](Self::free).
    pub fn forget_deleted(&mut self, id: SnapshotId) {
        self.snapshots.deleted.retain(|deleted| deleted.id != id || self.books == Books::Doubted);
    }

    pub fn set_schedule(&mut self, schedule: Option<Schedule>) {
        self.snapshots.set_schedule(schedule);
    }

    /// The ledger's own segments are in the checkpoint, and so are left to the caller.
    pub fn correct(&mut self, correction: &Correction) -> Result<()> {
        invariant(self.books == Books::Doubted, || "books that are trusted get a correction".into())?;
        match *correction {
            Correction::References(span, more) => {
                let keeper = self.keeper();
                self.update(span, |range| {
                    range.references = corrected(range.references, more);
                    range.death = (range.references == 0).then_some(keeper);
                })?;
            }
            Correction::Hold(span) => self.correct(&Correction::References(span, 0))?,
            Correction::LiveBytes(id, [bytes, weight, lost]) => {
                if let Some(record) = self.touch(id)? {
                    (record.live, record.live_weight) =
                        (corrected(record.live, bytes), corrected(record.live_weight, weight));
                    record.live_weight = if record.descriptor.is_packed { record.live_weight } else { record.live };
                    record.loss.iter_mut().for_each(|loss| loss.live = corrected(loss.live, lost));
                }
                self.miscounted.remove(&id);
            }
            Correction::Index(ref key) => {
                self.changes.overrule(key.clone(), None);
                match Indexed::parse(key) {
                    Ok(Indexed::Segment(id)) => _ = self.touch(id)?,
                    Ok(Indexed::Range(Held { start, .. })) => {
                        let found = self.ranges(Span { start, len: 1 })?;
                        found.into_iter().try_for_each(|range| self.update(range.span, |_| ()).map(|_| ()))?;
                    }
                    Err(_) => {}
                }
            }
            Correction::Totals(ref totals) => self.totals.correct(&totals[0], &totals[1]),
            Correction::Snapshots(more) => {
                self.snapshots.held = self.snapshots.held.saturating_add_signed(more);
                self.snapshots.changes = self.snapshots.changes.wrapping_add(1);
                self.delete_snapshots(&[])?;
            }
            Correction::LedgerBytes(..) => {}
        }
        Ok(())
    }

    /// Lists a snapshot under the id that it has.
    pub fn put_snapshot(&mut self, snapshot: &Snapshot) {
        self.changes.overrule(snapshot_key(snapshot.id), Some(snapshot.encode(self.view.pool()).into()));
        let totals = &mut self.snapshots;
        (totals.count, totals.changes) = (totals.count.saturating_add(1), totals.changes.wrapping_add(1));
        totals.last_id = totals.last_id.max(snapshot.id);
        if totals.newest.is_none_or(|(id, _)| id < snapshot.id) {
            totals.newest = Some((snapshot.id, snapshot.moment));
        }
    }

    /// Lists a new snapshot, which holds what dies from now on.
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

    /// Changes the records of snapshots that the commit before has.
    pub fn amend(&mut self, ids: &[SnapshotId], change: impl Fn(&mut Snapshot)) -> Result<()> {
        for mut snapshot in self.view.snapshots()?.iter().filter(|snapshot| ids.contains(&snapshot.id)).cloned() {
            change(&mut snapshot);
            self.changes.overrule(snapshot_key(snapshot.id), Some(snapshot.encode(self.view.pool()).into()));
            self.snapshots.changes = self.snapshots.changes.wrapping_add(1);
        }
        Ok(())
    }

    pub fn change_the_history(&mut self, change: &HistoryChange) {
        for (number, note) in &change.entries {
            self.changes.overrule(note_key(*number), note.as_ref().map(|note| note.seal(self.view.pool()).into()));
        }
    }

    pub fn delete_snapshots(&mut self, ids: &[SnapshotId]) -> Result<()> {
        let mut all = Vec::new();
        read_snapshots(&self.view.ledger_with(&self.changes), self.view.pool().keys(), SNAPSHOT_KEYS, &mut all)?;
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

    /// As [`Edit::Found`](super::edits::Edit::Found) says. What is not listed yet lies in the segment of `record`, from `offset` on.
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
        for range in known.iter().filter(|_| holder.is_none()) {
            self.refer(range.cut(span.start.max(range.span.start), span.end().min(range.span.end())).span, true)?;
        }
        let ends = known.iter().map(|range| range.span.start).chain([span.end()]);
        let starts = [span.start].into_iter().chain(known.iter().map(|range| range.span.end()));
        starts
            .zip(ends)
            .filter(|(start, end)| start < end)
            .try_for_each(|(start, end)| self.put_live(whole.cut(start, end)))
    }

    /// As [`Edit::Lost`](super::edits::Edit::Lost) says.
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

    /// Records that `member` holds a role's shard. Says whether the ledger has that segment.
    pub fn place(&mut self, id: SegmentId, role: Role, member: MemberId) -> Result<bool> {
        Ok(self.touch(id)?.map(|record| set_holder(&mut record.descriptor, role, member)).is_some())
    }

    pub fn finish(mut self) -> Result<Finished> {
        let mut dying: BTreeSet<SegmentId> = BTreeSet::new();
        let is_dead = |record: &Record| {
            record.live == 0 && !record.descriptor.is_twin && !self.miscounted.contains(&record.descriptor.id)
        };
        for Record { descriptor, .. } in self.records.values().filter(|record| is_dead(record)) {
            dying.insert(descriptor.id);
            dying.extend(descriptor.purpose.is_metadata().then(|| descriptor.id.twin()));
        }
        dying.iter().try_for_each(|&id| self.touch(id).map(|_| ()))?;
        let (mut dead, mut no_longer_lost) = ([Vec::new(), Vec::new()], Vec::new());
        for (id, mut record) in self.records {
            if dying.contains(&id) {
                self.changes.overrule(segment_key(id), None);
                dead[record.kind as usize].push(record.descriptor);
                continue;
            }
            if record.loss.take_if(|loss| loss.live == 0).is_some_and(|loss| !loss.parts.is_empty()) {
                no_longer_lost.push(id);
            }
            self.changes.overrule(segment_key(id), Some(record.encode().into()));
            self.totals.count(&record, 1);
            if let Some(key) = index_key(&record) {
                self.changes.overrule(key, Some([].into()));
            }
        }
        Ok(Finished { changes: self.changes, totals: self.totals, snapshots: self.snapshots, dead, no_longer_lost })
    }
}

/// A count after a [`Correction`], as far as it fits.
pub fn corrected(count: u32, more: i64) -> u32 {
    (i64::from(count) + more).clamp(0, u32::MAX.into()) as u32
}

/// Gives a role to `member`, unless that has one in the segment already.
pub fn set_holder(descriptor: &mut Descriptor, role: Role, member: MemberId) {
    if !descriptor.members().contains(member) {
        descriptor.placement[role.index()] = member;
    }
}
