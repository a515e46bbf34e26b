//! Walks the files trees: the live one, whose references it counts up, and each snapshot's, whose bytes have to be kept.

use std::sync::Arc;

use super::notes::{FilesAudit, FilesTree, Notes};
use super::pace::GoOn;
use crate::base::error::{Error, Result};
use crate::base::wire::MALFORMED;
use crate::meta::{Page, Pointer};
use crate::store::ledger::Correction;
use crate::store::read::CommitView;
use crate::store::records::{Range, Snapshot, Span, ledger_tree};

pub struct TreeWalk<'a, 'n> {
    pub view: &'a CommitView,
    pub files: &'a mut dyn FilesAudit,
    pub notes: &'a mut Notes<'n>,
    pub go_on: GoOn<'a>,
}

/// The ranges that cover `span`. `None` if they leave a gap.
pub fn listing_of(view: &CommitView, span: Span) -> Result<Option<Vec<Range>>> {
    let ranges = ledger_tree::ranges(&view.ledger(), span)?;
    let end = ranges.iter().try_fold(span.start, |end, range| (range.span.start <= end).then(|| range.span.end()));
    Ok(end.is_some_and(|end| end >= span.end()).then_some(ranges))
}

impl TreeWalk<'_, '_> {
    /// `above` is the level of the page's parent.
    fn load(&self, pointer: &Pointer, above: u8) -> Result<Arc<Page>> {
        (self.go_on)()?;
        Some(self.view.files_page(pointer)?).filter(|page| page.level() < above).ok_or(MALFORMED)
    }

    /// Says whether it has reached every page.
    pub fn live_tree(&mut self) -> Result<bool> {
        let is_whole = self.view.checkpoint().files.map_or(Ok(true), |root| self.live_page(&root, u8::MAX))?;
        self.files.finish(self.notes);
        Ok(is_whole)
    }

    fn live_page(&mut self, pointer: &Pointer, above: u8) -> Result<bool> {
        self.notes.count_references(Span::of_page(pointer), 1);
        if listing_of(self.view, Span::of_page(pointer))?.is_none() {
            self.notes.complain(format_args!(
                "the files tree has {}, which the ledger does not list",
                Span::of_page(pointer)
            ));
            return Ok(false);
        }
        let page = self.load(pointer, above)?;
        for i in 0..page.count() {
            let (key, value) = page.entry(i);
            if page.level() == 0 {
                self.files.span_of(key, value).inspect(|&span| self.notes.count_references(span, 1));
                self.files.visit(key, value, &FilesTree(self.view), self.notes)?;
            } else if !self.live_page(&page.child(i)?, page.level())? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Goes from the newest to the oldest, and passes over what a snapshot shares with the next newer tree. What is kept for
    /// that tree is kept long enough.
    pub fn snapshots(&mut self) -> Result<()> {
        let mut newer = self.view.checkpoint().files;
        for snapshot in self.view.snapshots()?.iter().rev() {
            if let Some(root) = snapshot.moment.files.filter(|&root| Some(root) != newer) {
                self.snapshot_page(snapshot, &root, u8::MAX, newer)?;
            }
            // A damaged snapshot is allowed to lack things, and so vouches for nothing.
            newer = if snapshot.is_damaged { newer } else { snapshot.moment.files };
        }
        Ok(())
    }

    fn snapshot_page(
        &mut self,
        snapshot: &Snapshot,
        pointer: &Pointer,
        above: u8,
        newer: Option<Pointer>,
    ) -> Result<()> {
        if !self.check_kept(snapshot, Span::of_page(pointer))? {
            return Ok(());
        }
        let page = self.load(pointer, above)?;
        for i in 0..page.count() {
            let (key, value) = page.entry(i);
            let span = (page.level() == 0).then(|| self.files.span_of(key, value)).flatten();
            if (page.level() == 0 && span.is_none()) || self.has_entry(newer, page.level(), key, value)? {
                continue;
            }
            match span {
                Some(span) => _ = self.check_kept(snapshot, span)?,
                None => self.snapshot_page(snapshot, &page.child(i)?, page.level(), newer)?,
            }
        }
        Ok(())
    }

    /// Whether the tree at `root` has this very entry at that level. At a level above 0, it then shares all below the entry.
    fn has_entry(&self, root: Option<Pointer>, level: u8, key: &[u8], value: &[u8]) -> Result<bool> {
        let (mut next, mut above) = (root, u8::MAX);
        while let Some(pointer) = next {
            let page = match self.load(&pointer, above) {
                // The walk of that tree has reported it.
                Err(Error::Unreadable(_)) if listing_of(self.view, Span::of_page(&pointer))?.is_none() => break,
                page => page?,
            };
            if page.level() <= level {
                return Ok(page.level() == level && page.entry(page.child_for(key)) == (key, value));
            }
            (next, above) = (Some(page.child(page.child_for(key))?), page.level());
        }
        Ok(false)
    }

    /// Checks that `span` is live, or is held for as long as `snapshot` exists. Says whether it is listed at all.
    fn check_kept(&mut self, snapshot: &Snapshot, span: Span) -> Result<bool> {
        let name = &snapshot.name;
        let Some(ranges) =
            listing_of(self.view, span)?.filter(|_| snapshot.moment.may_hold(span.end().saturating_sub(1)))
        else {
            if !snapshot.is_damaged {
                self.notes
                    .complain(format_args!("the snapshot {name} has {span}, which the ledger does not keep for it"));
            }
            return Ok(false);
        };
        if ranges.iter().any(|range| range.death.is_some_and(|death| death < snapshot.id)) {
            self.notes.correct(
                Correction::Hold(span),
                format_args!("the snapshot {name} has {span}, which are held only for older ones"),
            );
        }
        Ok(true)
    }
}
