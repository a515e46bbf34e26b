//! Makes a new tree from an old one and its changes, in one pass from left to right. Subtrees
//! without changes are shared, and a page left nearly empty takes in its neighbour.

use std::sync::Arc;

use super::page::Draft;
use super::{Changes, PAGE, Page, Pointer};
use crate::base::error::Result;
use crate::base::wire::{self, MALFORMED};

pub trait PageStore {
    fn load(&self, pointer: &Pointer) -> Result<Arc<Page>>;
    fn store(&mut self, page: Page) -> Result<Pointer>;
    /// The new tree does without this page.
    fn release(&mut self, pointer: &Pointer);

    /// Whether [`Self::must_move`] may hold for a page whose first key lies in `from..to`.
    fn moves_pages(&self, _from: &[u8], _to: Option<&[u8]>) -> bool {
        false
    }

    /// Whether to write a page anew even if it has not changed.
    fn must_move(&self, _pointer: &Pointer) -> bool {
        false
    }
}

type Edit<'a> = (&'a [u8], Option<&'a [u8]>);

struct Merger<'a, S> {
    store: &'a mut S,
    /// For each level, what comes after the pages made so far.
    drafts: Vec<Draft>,
}

pub fn merge(root: Option<Pointer>, changes: &Changes, store: &mut impl PageStore) -> Result<Option<Pointer>> {
    if changes.is_empty() && !store.moves_pages(&[], None) {
        return Ok(root);
    }
    let edits: Vec<Edit> = changes.iter().collect();
    let mut merger = Merger { store, drafts: Vec::new() };
    match root {
        Some(root) => merger.rewrite(&root, &*merger.store.load(&root)?, &edits)?,
        None => merger.merge_leaf(None, &edits)?,
    }
    merger.finish()
}

impl<S: PageStore> Merger<'_, S> {
    fn rewrite(&mut self, pointer: &Pointer, page: &Page, mut edits: &[Edit]) -> Result<()> {
        self.store.release(pointer);
        let Some(level) = page.level().checked_sub(1) else { return self.merge_leaf(Some(page), edits) };
        for i in 0..page.count() {
            let own = if i + 1 < page.count() {
                edits.partition_point(|edit| edit.0 < page.entry(i + 1).0)
            } else {
                edits.len()
            };
            let (child, own) = (page.child(i)?, edits.split_off(..own).unwrap_or_default());
            let is_thin =
                self.drafts.get(usize::from(level)).is_some_and(|draft| (1..PAGE / 4).contains(&draft.size()));
            let opened = if !own.is_empty() || self.holds_a_moving_page(page, i)? {
                Some(self.store.load(&child)?)
            } else {
                // Filling up is not worth failing for.
                is_thin.then(|| self.store.load(&child).ok()).flatten()
            };
            match opened {
                Some(below) if below.level() == level => self.rewrite(&child, &below, own)?,
                Some(_) => return Err(MALFORMED),
                None => {
                    (0..=level).try_for_each(|level| self.flush(level))?;
                    self.push(page.level(), page.entry(i))?;
                }
            }
        }
        Ok(())
    }

    /// Whether the child `i` of `parent` has to move, or any page below it.
    fn holds_a_moving_page(&self, parent: &Page, i: usize) -> Result<bool> {
        let (child, to) = (parent.child(i)?, (i + 1 < parent.count()).then(|| parent.entry(i + 1).0));
        if self.store.must_move(&child) || parent.level() == 1 || !self.store.moves_pages(parent.entry(i).0, to) {
            return Ok(self.store.must_move(&child));
        }
        // Tidying up is not worth failing for.
        let Ok(page) = self.store.load(&child) else { return Ok(false) };
        if page.level() + 1 != parent.level() {
            return Err(MALFORMED);
        }
        (0..page.count()).try_fold(false, |found, i| Ok(found || self.holds_a_moving_page(&page, i)?))
    }

    fn merge_leaf(&mut self, leaf: Option<&Page>, edits: &[Edit]) -> Result<()> {
        let mut stored = leaf.into_iter().flat_map(|leaf| (0..leaf.count()).map(|i| leaf.entry(i))).peekable();
        for &(key, value) in edits {
            while let Some(entry) = stored.next_if(|entry| entry.0 < key) {
                self.push(0, entry)?;
            }
            stored.next_if(|entry| entry.0 == key);
            value.map_or(Ok(()), |value| self.push(0, (key, value)))?;
        }
        stored.try_for_each(|entry| self.push(0, entry))
    }

    fn draft(&mut self, level: u8) -> &mut Draft {
        if self.drafts.len() <= level.into() {
            self.drafts.resize_with(usize::from(level) + 1, Draft::default);
        }
        &mut self.drafts[usize::from(level)]
    }

    fn push(&mut self, level: u8, (key, value): (&[u8], &[u8])) -> Result<()> {
        self.draft(level).push(key, value);
        while self.draft(level).size() > PAGE * 3 / 2 {
            self.emit(level, PAGE)?;
        }
        Ok(())
    }

    fn emit(&mut self, level: u8, size: usize) -> Result<()> {
        let page = self.draft(level).take(level, size);
        let first = page.entry(0).0.to_vec();
        let pointer = self.store.store(page)?;
        self.push(level + 1, (&first, &wire::encode(&pointer)))
    }

    fn flush(&mut self, level: u8) -> Result<()> {
        while let size @ 1.. = self.draft(level).size() {
            self.emit(level, if size > PAGE { size / 2 } else { size })?;
        }
        Ok(())
    }

    fn finish(mut self) -> Result<Option<Pointer>> {
        for level in 0.. {
            let is_top = self.drafts.iter().skip(usize::from(level) + 1).all(|draft| draft.count() == 0);
            match self.draft(level).count() {
                0 if is_top => break,
                1 if is_top && level > 0 => return self.draft(level).take(level, PAGE).child(0).map(Some),
                _ => self.flush(level)?,
            }
        }
        Ok(None)
    }
}
