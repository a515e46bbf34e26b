//! The snapshots among the ruins: looking at one, and taking them all over into a new store.

use std::collections::HashMap;

use super::ruins::Ruins;
use crate::base::error::{Error, Result};
use crate::meta::{Page, Pointer};
use crate::pool::Fit;
use crate::store::copier::Copier;
use crate::store::fresh::Edit;
use crate::store::ledger;
use crate::store::snapshot::{Snapshot, SnapshotId};
use crate::store::span::Span;
use crate::store::state::Store;
use crate::store::summary::Piece;

/// The bytes that an entry of the files tree refers to.
pub type SpanOf = fn(&[u8], &[u8]) -> Option<Span>;

/// For the address of each page that has been visited, whether all below it is there.
type Seen = HashMap<u64, bool>;

#[derive(Default)]
pub struct FoundSnapshots {
    /// Oldest first.
    pub all: Vec<Snapshot>,
    /// So many more there were, of which not even the name is left.
    pub lost: usize,
}

impl Ruins<'_> {
    /// Where the newest ledger cannot list them all, earlier ones help out.
    pub fn snapshots(&self) -> FoundSnapshots {
        let count = self.commits.first().map_or(0, |view| view.snapshot_totals().count as usize);
        let mut all = Vec::new();
        if count > 0 {
            self.commits.iter().any(|view| ledger::read_snapshots(&view.ledger(), self.pool.keys(), &mut all).is_ok());
        }
        all.sort_by_key(|snapshot| snapshot.id);
        all.dedup_by_key(|snapshot| snapshot.id);
        FoundSnapshots { lost: count.saturating_sub(all.len()), all }
    }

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

    /// Says whether all of `span` was found.
    fn hold_in(&self, store: &Store, mut span: Span, holder: SnapshotId) -> bool {
        let mut is_whole = true;
        while span.len > 0 {
            let len = match self.places_of(span.start).next() {
                Some(place) => store.hold_found(&place, span, holder),
                None => {
                    is_whole = false;
                    self.read(span).span.len
                }
            };
            span = span.part(len.into(), (span.len - len).into());
        }
        is_whole
    }

    /// Gives a detached store, whose files are complete, all that is left of each snapshot. The pages are copied, and keep their addresses.
    pub fn move_snapshots_to(&self, store: &Store, span_of: SpanOf) -> Result<FoundSnapshots> {
        let (mut found, mut seen) = (self.snapshots(), Seen::new());
        // So that what the files refer to is listed before anything is held.
        store.commit()?;
        for snapshot in found.all.iter_mut().rev() {
            let (mut copier, id) = (Copier::new(store, Fit::OnAQuorum), snapshot.id);
            let mut visit = |pointer: &Pointer, page: &Page| {
                copier.add(Piece::unowned(Span { start: pointer.offset, len: pointer.len }), page.bytes())?;
                let entries = (0..page.count()).filter(|_| page.level() == 0).map(|i| page.entry(i));
                let spans = entries.filter_map(|(key, value)| span_of(key, value));
                let lost = spans.filter(|&span| !self.hold_in(store, span, id)).count();
                store.keep_commits_short().map(|_| lost == 0)
            };
            let walked = snapshot
                .moment
                .files
                .map_or(Ok::<_, Error>(true), |root| self.each_page(&root, u8::MAX, &mut seen, &mut visit));
            snapshot.is_damaged = !matches!(walked, Ok(true));
            copier.finish_as(walked.map(|_| ()), |fresh| Edit::FoundPages(fresh, id))?;
            store.edit(Edit::FoundSnapshot(snapshot.clone()));
        }
        Ok(found)
    }
}
