//! Transactions on the files tree. One runs under the store's lock and does no I/O: when it needs
//! a page that is not in memory it is undone, the page is fetched outside the lock, and it runs again.

use std::sync::Arc;

use super::batch::Batch;
use rustix::io::Errno;
use smallvec::SmallVec;

use crate::base::error::{Error, Result};
use crate::base::sabotage;
use crate::base::sabotage::Bug;
use crate::meta::{Change, Key, Page, Pointer, Value, View};
use crate::store::ingest::Ingest;
use crate::store::read::{CommitView, Location, Reading};
use crate::store::records::{Owner, SnapshotId, Span, Tree};

/// Why a transaction did not get to its end.
pub enum Stop {
    Needs(Pointer),
    /// The list of snapshots has not been read yet.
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

/// The state of the store that a transaction works on, while it has the lock.
pub struct Scope<'a> {
    pub view: &'a Arc<CommitView>,
    pub open: &'a mut Batch,
    pub frozen: Option<&'a Batch>,
    /// The snapshots that the commit under way deletes. No transaction sees them.
    pub vanishing: &'a [SnapshotId],
    pub ingest: &'a Ingest,
    /// Fetched for this transaction, and safe from the cache's evictions.
    pub fetched: &'a [(Pointer, Arc<Page>)],
}

/// What a transaction has done. Its changes to the files tree are in the open batch already, and the rest is not.
#[derive(Default)]
pub struct Effects<'d> {
    /// Each key that was set, with the change that it had before.
    pub undo: SmallVec<[(Key, Option<Change>); 6]>,
    pub references: SmallVec<[(Span, bool); 2]>,
    pub data: &'d [u8],
    pub owner: Owner,
}

/// One transaction. `'d` is the life of the data that it appends.
pub struct Txn<'a, 'd> {
    scope: Scope<'a>,
    /// The root of the snapshot that the transaction is looking at, if it is.
    snapshot: Option<Option<Pointer>>,
    effects: Effects<'d>,
}

impl<'a, 'd> Txn<'a, 'd> {
    pub(super) fn begin(scope: Scope<'a>) -> Self {
        Txn { scope, snapshot: None, effects: Effects::default() }
    }

    pub(super) fn end(self) -> Effects<'d> {
        self.effects
    }
    fn view(&self) -> View<'_, impl Fn(&Pointer) -> Step<Arc<Page>>> {
        let layers = [Some(self.scope.open.files()), self.scope.frozen.map(Batch::files)];
        let fetched = |pointer: &Pointer| {
            self.scope.fetched.iter().find(|known| known.0 == *pointer).map(|known| known.1.clone())
        };
        let load = move |pointer: &Pointer| {
            self.scope.view.cached_page(pointer).or_else(|| fetched(pointer)).ok_or(Stop::Needs(*pointer))
        };
        match self.snapshot {
            Some(root) => View { layers: [None, None], root, load },
            None => View { layers, root: self.scope.view.checkpoint().files, load },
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
        let all = self.scope.view.snapshots_at_hand().ok_or(Stop::NeedsSnapshots)?;
        let found = all.iter().find(|snapshot| snapshot.tree() == tree && !self.scope.vanishing.contains(&snapshot.id));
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
        let shadows = match self.scope.open.files().get(&key) {
            Some(change) => change.shadows,
            None => {
                let (exists, leaf) = self.view().get_with_leaf(&key, |value| value.is_some())?;
                leaf.into_iter().for_each(|leaf| self.scope.open.touch(leaf));
                exists
            }
        };
        let old = self.scope.open.set(key.clone(), Some(Change { value, shadows }));
        self.effects.undo.push((key, old));
        Ok(())
    }

    /// Gives `data` an address, with one reference. Once a transaction.
    pub fn append(&mut self, data: &'d [u8], owner: Owner) -> Span {
        assert!(self.effects.data.is_empty());
        (self.effects.data, self.effects.owner) = (data, owner);
        Span { start: self.scope.ingest.end(), len: data.len() as u32 }
    }

    pub fn retain(&mut self, span: Span) {
        if !sabotage::is_on(Bug::SharesWithoutAReference) {
            self.effects.references.push((span, true));
        }
    }

    pub fn release(&mut self, span: Span) {
        if !sabotage::is_on(Bug::LeaksAReference) {
            self.effects.references.push((span, false));
        }
        if sabotage::is_on(Bug::FreesTwice) {
            self.effects.references.push((span, false));
        }
    }

    pub fn reading(&self) -> Reading {
        Reading::new(self.commit_view())
    }

    /// Adds the bytes at `span` to `reading`.
    pub fn push_span(&self, reading: &mut Reading, span: Span) -> Result<()> {
        let committed = self.committed(span);
        reading.expect(span.len as usize);
        reading.extend(committed.map(Location::Committed));
        if committed == Some(span) { Ok(()) } else { self.scope.ingest.add_to(reading, span) }
    }

    /// The committed part of `span`.
    pub fn committed(&self, span: Span) -> Option<Span> {
        span.overlap(0..self.scope.view.checkpoint().data_end)
    }

    pub fn commit_view(&self) -> Arc<CommitView> {
        self.scope.view.clone()
    }

    /// The committed roots of two trees. If only one of them is the live tree, also the first key in `from..to` that has
    /// changed there since.
    pub(super) fn roots_to_compare(
        &self,
        trees: [Tree; 2],
        from: &[u8],
        to: &[u8],
    ) -> Step<([Option<Pointer>; 2], Option<Key>)> {
        let roots = [self.root_of(trees[0])?, self.root_of(trees[1])?];
        let batches = self
            .scope
            .frozen
            .into_iter()
            .chain([&*self.scope.open])
            .filter(|_| roots[0].is_some() != roots[1].is_some());
        let changed = batches.filter_map(|batch| batch.files().first_from(from)).min().filter(|key| key[..] < *to);
        Ok((roots.map(|root| root.unwrap_or(self.scope.view.checkpoint().files)), changed.cloned()))
    }
}
