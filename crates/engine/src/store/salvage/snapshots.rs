//! The snapshots among the ruins: looking at one, and taking them all over into a new store.

use std::collections::HashMap;

use rangemap::RangeSet;

use super::addresses::Place;
use super::addresses::{Part, Source};
use super::ruins::Ruins;
use super::snapshot_list::FoundSnapshots;
use crate::base::error::Result;
use crate::base::sabotage::{self, Bug};
use crate::meta::{Page, Pointer};
use crate::pool::Fit;
use crate::store::facade::Store;
use crate::store::ledger::Edit;
use crate::store::reclaim::Copier;
use crate::store::records::{Piece, Snapshot, SnapshotId, Span, ledger_tree};

/// The inode that an entry of the files tree belongs to, and the bytes that it refers to.
pub type SpanOf = fn(&[u8], &[u8]) -> Option<(u64, Span)>;

/// For the address of each page that has been visited, whether all below it is there.
type Seen = HashMap<u64, bool>;

impl Ruins<'_> {
    /// From now on, the files are those of `snapshot`.
    pub fn look_at(&mut self, snapshot: &Snapshot) {
        self.trees = vec![snapshot.moment];
        (self.logged, self.logged_data, self.stray_data) = Default::default();
    }

    /// Visits the pages that are not `seen` yet. Says whether all are there, and `visit` has said so of each.
    fn each_page(
        &self,
        pointer: &Pointer,
        below: u8,
        seen: &mut Seen,
        visit: &mut impl FnMut(&Pointer, &Page) -> Result<bool>,
    ) -> Result<bool> {
        if let Some(&is_whole) = seen.get(&pointer.offset) {
            return Ok(is_whole);
        }
        let Some(page) = self.page(pointer).filter(|page| page.level() < below) else { return Ok(false) };
        let mut is_whole = visit(pointer, &page)?;
        for i in (0..page.count()).filter(|_| page.level() > 0) {
            is_whole &= page.child(i).map_or(Ok(false), |child| self.each_page(&child, page.level(), seen, visit))?;
        }
        seen.insert(pointer.offset, is_whole);
        self.show_progress("snapshots", seen.len() as u64, seen.len() as u64 + 1);
        Ok(is_whole)
    }

    /// Whether no snapshot has lost a page since it was last salvaged.
    pub fn are_snapshots_whole(&self) -> bool {
        let mut seen = Seen::new();
        let sound = self.snapshots().all.into_iter().filter(|snapshot| !snapshot.is_damaged);
        let mut roots = sound.filter_map(|snapshot| snapshot.moment.files);
        roots.all(|root| matches!(self.each_page(&root, u8::MAX, &mut seen, &mut |_, _| Ok(true)), Ok(true)))
    }

    /// Lists the start of `span` in `store`. Returns how long that is, and whether it was found.
    fn hold_the_start(&self, store: &Store, span: Span, holder: SnapshotId) -> (u32, bool) {
        let listed = ledger_tree::ranges(&store.commit_view().ledger(), span.part(0, 1)).unwrap_or_default();
        if let Some(range) = listed.first() {
            let end = range.span.end().min(span.end());
            return ((end - span.start) as u32, !self.missed.borrow().unreadable.overlaps(&(span.start..end)));
        }
        let is_sure = |place: &Place| {
            (place.is_current && place.record.loss.is_none()) || sabotage::is_on(Bug::SalvagesSnapshotsFromAnyPlace)
        };
        if let Some(place) = self.places_of(span.start).next().filter(is_sure) {
            return (place.hold_in(store, span, holder), true);
        }
        // An earlier ledger may name a segment that has since been replaced, so only reading tells which place to take.
        let Part { span, source, bytes } = self.read(span);
        let Source::Segment(place) = source else {
            self.missed.borrow_mut().taken.insert(span.start..span.end());
            return (span.len, false);
        };
        (place.hold_in(store, span, holder), bytes.is_some())
    }

    /// Says whether all of `span` was found.
    fn hold_in(&self, store: &Store, mut span: Span, holder: SnapshotId) -> bool {
        let mut is_whole = true;
        while span.len > 0 {
            let (len, is_found) = self.hold_the_start(store, span, holder);
            is_whole &= is_found;
            span = span.part(len.into(), (span.len - len).into());
        }
        is_whole
    }

    /// For when pages of snapshots are lost: notes all data that they may have led to, and that `store` does not list.
    fn note_unreached(&self, store: &Store) -> Result<()> {
        let (new, claims) = (store.commit_view(), self.catalog().data_claims());
        for (done, claim) in (1..).zip(claims) {
            self.show_progress("snapshots", done, claims.len() as u64);
            let addresses = |range: &ledger_tree::Range| range.span.start..range.span.end();
            let listed: RangeSet<u64> = ledger_tree::ranges(&new.ledger(), claim.span)?.iter().map(addresses).collect();
            for gap in listed.gaps(&(claim.span.start..claim.span.end())) {
                let span = Span { start: gap.start, len: (gap.end - gap.start) as u32 };
                if self.may_list(span, |range| range.references == 0) != Some(false) {
                    self.missed.borrow_mut().claimed.insert(gap);
                }
            }
        }
        Ok(())
    }

    /// Gives a detached store, whose files are complete, all that is left of each snapshot. The pages are copied, and keep their addresses.
    pub fn move_snapshots_to(&self, store: &Store, span_of: SpanOf) -> Result<FoundSnapshots> {
        let (mut found, mut seen) = (self.snapshots(), Seen::new());
        // So that what the files refer to is listed before anything is held.
        store.commit()?;
        for snapshot in found.all.iter_mut().rev() {
            let (id, root) = (snapshot.id, snapshot.moment.files);
            let copy_pages = |copier: &mut Copier| {
                let mut visit = |pointer: &Pointer, page: &Page| {
                    copier.add(Piece::unowned(Span::of_page(pointer)), page.bytes())?;
                    let entries = (0..page.count()).filter(|_| page.level() == 0).map(|i| page.entry(i));
                    let mut is_whole = true;
                    for (ino, span) in entries.filter_map(|(key, value)| span_of(key, value)) {
                        is_whole &= self.hold_in(store, span, id);
                        found.hurt.extend(self.may_be_elsewhere(span).then_some(ino));
                    }
                    store.committer.keep_commits_short().map(|_| is_whole)
                };
                root.map_or(Ok(true), |root| self.each_page(&root, u8::MAX, &mut seen, &mut visit))
            };
            snapshot.is_damaged =
                !store.compactor.copy(Fit::OnAQuorum, |fresh| Edit::FoundPages(fresh, id), copy_pages)?;
            store.transactions.edit(Edit::FoundSnapshot(snapshot.clone()));
        }
        // From here on, what the files let go of is held.
        store.commit()?;
        if found.flaw().is_some() || found.all.iter().any(|snapshot| snapshot.is_damaged) {
            self.note_unreached(store)?;
        }
        Ok(found)
    }
}
