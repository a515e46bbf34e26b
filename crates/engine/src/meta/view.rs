//! Reading a tree through the changes laid over it.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use smallvec::SmallVec;

use super::{Page, Pointer};
use crate::base::error::Error;
use crate::base::wire::MALFORMED;

pub type Key = SmallVec<[u8; 24]>;
pub type Value = Box<[u8]>;

/// What an entry costs in memory besides its bytes.
const ENTRY_COST: usize = 112;

#[derive(Clone)]
pub struct Change {
    /// `None` deletes.
    pub value: Option<Value>,
    /// A layer below may have this key, so deleting it has to leave a mark.
    pub shadows: bool,
}

#[derive(Clone, Default)]
pub struct Changes {
    entries: BTreeMap<Key, Change>,
    weight: usize,
}

impl Changes {
    pub fn get(&self, key: &[u8]) -> Option<&Change> {
        self.entries.get(key)
    }

    /// The first key from `from` on that is set or deleted here.
    pub fn first_from(&self, from: &[u8]) -> Option<&Key> {
        self.entries.range::<[u8], _>((Bound::Included(from), Bound::Unbounded)).next().map(|(key, _)| key)
    }

    /// Returns what was there, which a second call can put back.
    pub fn set(&mut self, key: Key, change: Option<Change>) -> Option<Change> {
        let key_len = key.len();
        let cost = |change: &Option<Change>| {
            change.as_ref().map_or(0, |c| ENTRY_COST + key_len + c.value.as_ref().map_or(0, |v| v.len()))
        };
        let change = change.filter(|change| change.value.is_some() || change.shadows);
        self.weight += cost(&change);
        let old = match change {
            Some(change) => self.entries.insert(key, change),
            None => self.entries.remove(&key),
        };
        self.weight -= cost(&old);
        old
    }

    /// For a key of which nothing is known.
    pub fn overrule(&mut self, key: Key, value: Option<Value>) {
        self.set(key, Some(Change { value, shadows: true }));
    }

    pub fn absorb(&mut self, newer: Changes) {
        newer.entries.into_iter().for_each(|(key, change)| self.overrule(key, change.value));
    }

    /// Roughly, in bytes of memory.
    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.entries.iter().map(|(key, change)| (&key[..], change.value.as_deref()))
    }
}

/// `load` fetches a page, or fails in a way of its caller's choosing.
pub struct View<'a, L> {
    /// Newest first.
    pub layers: [Option<&'a Changes>; 2],
    pub root: Option<Pointer>,
    pub load: L,
}

/// A position in a tree: the pages from the root down, each with the index of an entry.
pub(super) type Path = SmallVec<[(Arc<Page>, usize); 4]>;

impl<E: From<Error>, L: Fn(&Pointer) -> Result<Arc<Page>, E>> View<'_, L> {
    pub fn get<T>(&self, key: &[u8], read: impl FnOnce(Option<&[u8]>) -> T) -> Result<T, E> {
        self.get_with_leaf(key, read).map(|(value, _)| value)
    }

    /// Also names the leaf that a change of `key` will rewrite, unless a layer has that key already.
    pub fn get_with_leaf<T>(
        &self,
        key: &[u8],
        read: impl FnOnce(Option<&[u8]>) -> T,
    ) -> Result<(T, Option<Pointer>), E> {
        if let Some(change) = self.layers.iter().flatten().find_map(|layer| layer.get(key)) {
            return Ok((read(change.value.as_deref()), None));
        }
        let Some(mut pointer) = self.root else { return Ok((read(None), None)) };
        let mut page = (self.load)(&pointer)?;
        while page.level() > 0 {
            pointer = page.child(page.child_for(key))?;
            page = self.below(&page, &pointer)?;
        }
        let (i, exact) = page.search(key);
        Ok((read(exact.then(|| page.entry(i).1)), Some(pointer)))
    }

    fn below(&self, parent: &Page, pointer: &Pointer) -> Result<Arc<Page>, E> {
        let page = (self.load)(pointer)?;
        if page.level() + 1 == parent.level() { Ok(page) } else { Err(MALFORMED.into()) }
    }

    /// Moves `path` to the first entry at or after `from`, where it points now. It ends up empty if
    /// there is none before `to`; pages beyond that are not loaded.
    fn settle(&self, path: &mut Path, from: &[u8], to: &[u8]) -> Result<(), E> {
        while let Some((page, i)) = path.last() {
            if *i == page.count() {
                path.pop();
                path.last_mut().into_iter().for_each(|parent| parent.1 += 1);
            } else if page.entry(*i).0 >= to {
                path.clear();
            } else if page.level() == 0 {
                break;
            } else {
                let child = self.below(page, &page.child(*i)?)?;
                path.push(enter(child, from));
            }
        }
        Ok(())
    }

    /// Visits the keys in `from..to` in order, while `visit` says to go on.
    pub fn scan(
        &self,
        from: &[u8],
        to: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool, Error>,
    ) -> Result<(), E> {
        if from >= to {
            return Ok(());
        }
        let bounds = (Bound::Included(from), Bound::Excluded(to));
        let mut layers: SmallVec<[_; 2]> =
            self.layers.iter().flatten().map(|layer| layer.entries.range::<[u8], _>(bounds).peekable()).collect();
        let mut path: Path =
            self.root.iter().map(|root| Ok(enter((self.load)(root)?, from))).collect::<Result<_, E>>()?;
        loop {
            self.settle(&mut path, from, to)?;
            let stored = path.last().map(|(leaf, i)| leaf.entry(*i));
            // Of equal keys `min_by_key` takes the first, which is the newest.
            let changed = layers.iter_mut().filter_map(|layer| layer.peek().copied()).min_by_key(|(key, _)| *key);
            let changed = changed.map(|(key, change)| (&key[..], change.value.as_deref()));
            let Some((key, value)) =
                changed.into_iter().chain(stored.map(|(key, value)| (key, Some(value)))).min_by_key(|entry| entry.0)
            else {
                return Ok(());
            };
            if value.map(|value| visit(key, value)).transpose()? == Some(false) {
                return Ok(());
            }
            for layer in &mut layers {
                layer.next_if(|(other, _)| &other[..] == key);
            }
            if stored.is_some_and(|stored| stored.0 == key) {
                path.last_mut().into_iter().for_each(|leaf| leaf.1 += 1);
            }
        }
    }
}

pub(super) fn enter(page: Arc<Page>, from: &[u8]) -> (Arc<Page>, usize) {
    let i = if page.level() == 0 { page.search(from).0 } else { page.child_for(from) };
    (page, i)
}
