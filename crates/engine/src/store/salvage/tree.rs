//! The files tree, a page at a time: from the newest commit that has that page, with the log on top.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::addresses::CHOICES;
use super::ruins::Ruins;
use crate::base::error::Result;
use crate::meta::{Page, Pointer, View};
use crate::store::records::Span;

/// So many are remembered.
const LOST_PAGES: usize = 1 << 16;

/// The entries of some range of keys.
pub struct SalvagedRange {
    /// Each value with whether it may be outdated.
    pub entries: BTreeMap<Vec<u8>, (Vec<u8>, bool)>,
    /// How many commits lacked it. `None` if all did, so that only the log's entries are here.
    pub age: Option<usize>,
    /// What was written from this address on, it does not know of.
    pub data_end: u64,
}

/// The leaf below `root` in which `from` belongs. Lowers `to` to where that leaf ends, or the page that is lost.
pub(super) fn leaf(
    load: impl Fn(&Pointer) -> Option<Arc<Page>>,
    root: &Pointer,
    from: &[u8],
    to: &mut Vec<u8>,
) -> Option<Arc<Page>> {
    let mut page = load(root)?;
    while page.level() > 0 {
        let i = page.child_for(from);
        if i + 1 < page.count() && page.entry(i + 1).0 < &to[..] {
            *to = page.entry(i + 1).0.to_vec();
        }
        page = load(&page.child(i).ok()?).filter(|child| child.level() + 1 == page.level())?;
    }
    Some(page)
}

impl Ruins<'_> {
    pub(super) fn page(&self, pointer: &Pointer) -> Option<Arc<Page>> {
        if let known @ Some(_) = self.caches.pages.get(&pointer.hash) {
            return known;
        }
        if self.lost_pages.borrow().contains(&(pointer.offset, pointer.hash))
            || pointer.len == 0
            || pointer.blank().is_err()
        {
            return None;
        }
        let span = Span::of_page(pointer);
        let mut choices = (0..CHOICES).map_while(|choice| self.read_page(span, choice)).flatten();
        let page = choices.find_map(|bytes| Page::parse(bytes, pointer.hash).ok()).map(Arc::new);
        match &page {
            Some(page) => self.caches.pages.insert(pointer.hash, page.clone()),
            None if self.lost_pages.borrow().len() >= LOST_PAGES => self.lost_pages.borrow_mut().clear(),
            None => _ = self.lost_pages.borrow_mut().insert((pointer.offset, pointer.hash)),
        }
        page
    }

    fn stretch(&self, from: &[u8], to: &mut Vec<u8>) -> SalvagedRange {
        let mut found = SalvagedRange { entries: BTreeMap::new(), age: None, data_end: 0 };
        for (age, tree) in self.trees.iter().enumerate() {
            let leaf = match tree.files.map(|root| leaf(|pointer| self.page(pointer), &root, from, to)) {
                Some(None) => continue,
                leaf => leaf.flatten(),
            };
            let stored = leaf.iter().flat_map(|leaf| (leaf.search(from).0..leaf.count()).map(|i| leaf.entry(i)));
            let stored = stored.take_while(|(key, _)| *key < &to[..]).filter(|(key, _)| self.logged.get(key).is_none());
            let entries = stored.map(|(key, value)| (key.to_vec(), (value.to_vec(), age > 0 || !self.is_newest)));
            found = SalvagedRange { entries: entries.collect(), age: Some(age), data_end: tree.data_end };
            break;
        }
        if found.age == Some(0) {
            let last = self.logged_data.last_key_value();
            found.data_end = last.map_or(found.data_end, |(start, (bytes, _))| start + bytes.len() as u64);
        }
        let no_page = |_: &Pointer| -> Result<Arc<Page>> { unreachable!("it has no root") };
        let logged =
            View { layers: [Some(&self.logged), None], root: None, load: no_page }.scan(from, to, |key, value| {
                found.entries.insert(key.to_vec(), (value.to_vec(), !self.is_newest));
                Ok(true)
            });
        logged.expect("it reads no page");
        found
    }

    /// They cover `from..to`, in order.
    pub fn stretches<'s>(&'s self, from: &[u8], to: &[u8]) -> Box<dyn Iterator<Item = SalvagedRange> + 's> {
        let (mut from, to) = (from.to_vec(), to.to_vec());
        Box::new(std::iter::from_fn(move || {
            let mut end = to.clone();
            let found = (from < to).then(|| self.stretch(&from, &mut end));
            from = end;
            found
        }))
    }
}
