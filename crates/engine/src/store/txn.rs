//! Transactions on the files tree. One runs under the store's lock and does no I/O: when it needs
//! a page that is not in memory it is undone, the page is fetched outside the lock, and it runs again.

use std::sync::Arc;

use rustix::io::Errno;
use smallvec::SmallVec;

use super::appending::{COMMIT_WEIGHT, STRETCH};
use super::committer::QUIET;
use super::snapshot::Tree;
use super::summary::Owner;
use super::{Span, State, Store};
use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::base::sabotage::{self, Bug};
use crate::meta::{self, Change, Key, Page, PageCache, Pointer, Value, View};

/// Why a transaction did not get to its end.
pub enum Stop {
    Needs(Pointer),
    /// The list of them.
    NeedsSnapshots,
    Failed(Error),
}

pub type Step<T> = Result<T, Stop>;

impl From<Error> for Stop {
    fn from(error: Error) -> Stop {
        Stop::Failed(error)
    }
}

impl From<Errno> for Stop {
    fn from(errno: Errno) -> Stop {
        Stop::Failed(errno.into())
    }
}

/// `'d` is the life of the data that it appends.
pub struct Txn<'a, 'd> {
    pub(super) state: &'a mut State,
    /// The root of the snapshot that it is looking at, if it is.
    snapshot: Option<Option<Pointer>>,
    pages: &'a PageCache,
    /// Fetched for this transaction, and safe from the cache's evictions.
    fetched: &'a [(Pointer, Arc<Page>)],
    undo: SmallVec<[(Key, Option<Change>); 6]>,
    references: SmallVec<[(Span, bool); 2]>,
    data: &'d [u8],
    owner: Owner,
}

impl<'d> Txn<'_, 'd> {
    fn view(&self) -> View<'_, impl Fn(&Pointer) -> Step<Arc<Page>>> {
        let layers = [Some(&self.state.open.files), self.state.frozen.as_ref().map(|batch| &batch.files)];
        let fetched =
            |pointer: &Pointer| self.fetched.iter().find(|known| known.0 == *pointer).map(|known| known.1.clone());
        let load = move |pointer: &Pointer| {
            self.pages.get(&pointer.hash).or_else(|| fetched(pointer)).ok_or(Stop::Needs(*pointer))
        };
        match self.snapshot {
            Some(root) => View { layers: [None, None], root, load },
            None => View { layers, root: self.state.view.checkpoint.files, load },
        }
    }

    /// Lets `read` see another tree. What it finds in a snapshot, this transaction may [retain](Self::retain).
    pub fn within<T>(&mut self, tree: Tree, read: impl FnOnce(&Self) -> Step<T>) -> Step<T> {
        self.snapshot = self.root_of(tree)?;
        let outcome = read(self);
        self.snapshot = None;
        outcome
    }

    /// `None` for the live tree.
    fn root_of(&self, tree: Tree) -> Step<Option<Option<Pointer>>> {
        if tree == Tree::LIVE {
            return Ok(None);
        }
        let all = self.state.view.snapshots_at_hand().ok_or(Stop::NeedsSnapshots)?;
        let found = all.iter().find(|snapshot| snapshot.tree() == tree && !self.state.vanishing.contains(&snapshot.id));
        Ok(Some(found.ok_or(Errno::STALE)?.moment.files))
    }

    pub fn get<T>(&self, key: &[u8], read: impl FnOnce(&[u8]) -> Result<T>) -> Step<Option<T>> {
        Ok(self.view().get(key, |value| value.map(read))?.transpose()?)
    }

    /// Visits the keys in `from..to` in order, while `visit` says to go on.
    pub fn scan(&self, from: &[u8], to: &[u8], visit: impl FnMut(&[u8], &[u8]) -> Result<bool>) -> Step<()> {
        self.view().scan(from, to, visit)
    }

    /// `None` deletes. The key's page is read first, so that a change is never accepted that no
    /// commit could merge.
    pub fn set(&mut self, key: Key, value: Option<Value>) -> Step<()> {
        let shadows = match self.state.open.files.get(&key) {
            Some(change) => change.shadows,
            None => {
                let (exists, leaf) = self.view().get_with_leaf(&key, |value| value.is_some())?;
                self.state.open.touched.extend(leaf.map(|leaf| leaf.offset));
                exists
            }
        };
        let old = self.state.open.files.set(key.clone(), Some(Change { value, shadows }));
        self.undo.push((key, old));
        Ok(())
    }

    /// Gives `data` an address, with one reference. Once a transaction.
    pub fn append(&mut self, data: &'d [u8], owner: Owner) -> Span {
        assert!(self.data.is_empty());
        (self.data, self.owner) = (data, owner);
        Span { start: self.state.tail.end(), len: data.len() as u32 }
    }

    pub fn retain(&mut self, span: Span) {
        if !sabotage::is_on(Bug::SharesWithoutAReference) {
            self.references.push((span, true));
        }
    }

    pub fn release(&mut self, span: Span) {
        self.references.push((span, false));
    }
}

impl State {
    pub(super) fn refer(&mut self, span: Span, gained: bool) {
        self.open.referred += u64::from(span.len);
        if span.start < self.view.checkpoint.data_end && self.view.saved_bytes() > 0 {
            self.open.stretches.extend(span.start / STRETCH..=span.end() / STRETCH);
        }
        match self.open.references.last_mut() {
            Some((last, same))
                if *same == gained && last.end() == span.start && last.len < 1 << 26 && span.len < 1 << 30 =>
            {
                last.len += span.len
            }
            _ => self.open.references.push((span, gained)),
        }
    }
}

impl Store {
    /// Runs `work` atomically. It may run several times, and only the last one counts. A caller
    /// that changes anything asks [`Self::admit`] first.
    pub fn transact<'d, T>(&self, mut work: impl FnMut(&mut Txn<'_, 'd>) -> Step<T>) -> Result<T> {
        let mut fetched = Vec::new();
        loop {
            let mut state = self.state.lock();
            state.activity += 1;
            let mut txn = Txn {
                state: &mut state,
                snapshot: None,
                pages: &self.caches.pages,
                fetched: &fetched,
                undo: SmallVec::new(),
                references: SmallVec::new(),
                data: &[],
                owner: Owner::default(),
            };
            let outcome = work(&mut txn);
            let Txn { undo, references, data, owner, .. } = txn;
            let stop = match outcome {
                Ok(value) if undo.is_empty() && references.is_empty() && data.is_empty() => return Ok(value),
                Ok(_) if state.closed => Stop::Failed(Error::ReadOnly("it is being unmounted")),
                Ok(value) => {
                    let state = &mut *state;
                    state.journal.note(undo.iter().map(|(key, _)| key), &state.open.files, &references);
                    references.into_iter().for_each(|(span, gained)| state.refer(span, gained));
                    self.append(state, data, owner);
                    self.changed(state);
                    return Ok(value);
                }
                Err(stop) => stop,
            };
            for (key, old) in undo.into_iter().rev() {
                state.open.files.set(key, old);
            }
            let view = state.view.clone();
            drop(state);
            match stop {
                Stop::Needs(pointer) => fetched.push((pointer, view.files_page(&pointer)?)),
                Stop::NeedsSnapshots => _ = view.snapshots()?,
                Stop::Failed(error) => return Err(error),
            }
        }
    }

    /// The first key in `from..to` at which two trees may differ. It reads only pages that they do not share.
    pub fn first_difference(&self, trees: [Tree; 2], from: &[u8], to: &[u8]) -> Result<Option<Key>> {
        let (view, roots, changed) = self.transact(|txn| {
            let (state, roots) = (&*txn.state, [txn.root_of(trees[0])?, txn.root_of(trees[1])?]);
            let batches = state
                .frozen
                .as_deref()
                .into_iter()
                .chain([&state.open])
                .filter(|_| roots[0].is_some() != roots[1].is_some());
            let changed = batches.filter_map(|batch| batch.files.first_from(from)).min().filter(|key| key[..] < *to);
            Ok((state.view.clone(), roots.map(|root| root.unwrap_or(state.view.checkpoint.files)), changed.cloned()))
        })?;
        let committed =
            meta::first_difference(roots, from, changed.as_deref().unwrap_or(to), |pointer| view.files_page(pointer))?;
        Ok(committed.or(changed))
    }

    pub(super) fn changed(&self, state: &mut State) {
        let now = clock::now();
        if now - state.last_change >= QUIET || state.weight() > COMMIT_WEIGHT {
            self.commit_wanted.notify_all();
        }
        if state.version == state.durable.version {
            state.at_risk_since = now;
        }
        state.version += 1;
        state.last_change = now;
        state.uncommitted_since.get_or_insert(now);
        state.unlogged_since.get_or_insert(now);
    }
}
