//! An open store: its parts, and the few calls that every file operation makes.

use std::sync::Arc;

use super::admission::{Admission, Gate};
use super::room::Need;
use super::snapshots::Snapshots;
use crate::base::error::Result;
use crate::pool::{Pool, outlasting_stalls};
use crate::store::commit::{Anchor, Committer, Concern, Deleter, History};
use crate::store::ingest::Ingest;
use crate::store::ledger::{Correction, Edit, check_rewind, open_view};
use crate::store::read::{Caches, CommitView, ReadAhead};
use crate::store::reclaim::{Compactor, Freer};
use crate::store::records::{Checkpoint, Note};
use crate::store::transactions::{Step, Transactions, Txn};

pub struct Store {
    pool: Arc<Pool>,
    caches: Arc<Caches>,
    pub ingest: Arc<Ingest>,
    pub transactions: Arc<Transactions>,
    pub deleter: Arc<Deleter>,
    pub history: Arc<History>,
    pub committer: Arc<Committer>,
    pub compactor: Arc<Compactor>,
    pub freer: Arc<Freer>,
    pub snapshots: Snapshots,
    pub gate: Gate,
}

impl Store {
    /// Opens the pool's commit, and lays what its log holds over it. Nothing is written.
    pub fn open(pool: Arc<Pool>, cache: usize) -> Result<Store> {
        let caches = Caches::new(&pool, cache);
        let store = Store::on(open_view(&pool, &caches)?, caches, Anchor::Pool);
        if pool.keys().is_full() {
            pool.commits.replay_log()?.iter().try_for_each(|record| store.transactions.replay(record))?;
        }
        Ok(store)
    }

    /// Fails if the pool was opened for writing at an earlier commit that lacks some of its metadata.
    pub fn check_rewind(&self) -> Result<()> {
        check_rewind(&self.commit_view())
    }

    /// An empty store, whose commits are not the pool's until [`Committer::attach`].
    pub(super) fn detached(pool: Arc<Pool>, checkpoint: Checkpoint, cache: usize) -> Store {
        let (caches, anchor) = (Caches::new(&pool, cache), Anchor::Detached(pool.segments.open_counters().end));
        Store::on(CommitView::new(pool, caches.clone(), checkpoint), caches, anchor)
    }

    fn on(view: CommitView, caches: Arc<Caches>, anchor: Anchor) -> Store {
        let pool = view.pool().clone();
        let ingest = Arc::new(Ingest::new(pool.clone(), view.checkpoint().data_end));
        let transactions = Arc::new(Transactions::new(view, ingest.clone()));
        let deleter = Arc::new(Deleter::new(pool.clone()));
        let history = Arc::new(History::default());
        let committer =
            Arc::new(Committer::new(ingest.clone(), transactions.clone(), deleter.clone(), history.clone(), anchor));
        let compactor =
            Arc::new(Compactor::new(ingest.opening(), transactions.clone(), committer.clone(), deleter.clone()));
        let freer = Arc::new(Freer::new(transactions.clone(), committer.clone()));
        let snapshots = Snapshots::new(transactions.clone(), committer.clone());
        let gate = Gate::new(
            ingest.clone(),
            transactions.clone(),
            committer.clone(),
            deleter.clone(),
            compactor.clone(),
            freer.clone(),
        );
        Store { pool, caches, ingest, transactions, deleter, history, committer, compactor, freer, snapshots, gate }
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    pub fn ahead(&self) -> &ReadAhead {
        &self.caches.ahead
    }

    /// The latest commit. Its segments are not deleted while it is held.
    pub fn commit_view(&self) -> Arc<CommitView> {
        self.transactions.view()
    }

    /// Waits until there is memory for a change, and fails if there is no space or no quorum for it.
    pub fn admit(&self, need: Need) -> Result<Admission<'_>> {
        self.gate.admit(need)
    }

    /// Runs `work` atomically. It may run several times, and only the last one counts. A caller that changes anything asks
    /// [`Self::admit`] first.
    pub fn transact<'d, T>(&self, mut work: impl FnMut(&mut Txn<'_, 'd>) -> Step<T>) -> Result<T> {
        outlasting_stalls(&self.pool.members, || self.transactions.run(&mut work))
    }

    /// Makes every transaction so far durable, through the log if that will do.
    pub fn sync(&self) -> Result<()> {
        outlasting_stalls(&self.pool.members, || self.committer.sync())
    }

    /// As [`Self::sync`], for a program that asks it of the file `ino`.
    pub fn sync_for(&self, ino: u64) -> Result<()> {
        self.ingest.note_sync(ino, self.transactions.at_risk().map_or(0, |at_risk| at_risk.bytes));
        self.sync().inspect(|()| self.ingest.note_synced(ino))
    }

    /// Commits, if anything has changed.
    pub fn commit(&self) -> Result<()> {
        self.committer.commit()
    }

    /// The entries of the history, saved or not, oldest first.
    pub fn notes(&self) -> Result<Vec<Note>> {
        self.history.all(&self.transactions)
    }

    /// From now on nothing is freed, until [`Self::trust_the_books`]. The next commit records that.
    pub fn doubt_the_books(&self) {
        self.deleter.set_concern(Concern::WrongBooks, true);
        self.pool.members.set_doubts_the_books(true);
    }

    /// Commits corrections, while the books are doubted.
    pub fn correct(&self, corrections: Vec<Correction>) -> Result<()> {
        for correction in corrections {
            self.transactions.edit(Edit::Corrected(correction));
            if self.transactions.backlog().weight as u64 > self.pool.segments.room_on_a_quorum() / 64 {
                self.commit()?;
                self.deleter.delete_dead_briefly();
            }
            self.committer.keep_commits_short()?;
        }
        self.commit()
    }

    /// For when an audit has passed that began while the books were doubted. What was kept meanwhile is freed in the background.
    pub fn trust_the_books(&self) -> Result<()> {
        self.freer.start_over();
        self.committer.after_commit(|| {
            self.pool.members.set_doubts_the_books(false);
            self.deleter.set_concern(Concern::WrongBooks, false);
            Ok(())
        })?;
        self.commit()
    }

    /// Ends the threads of all parts.
    pub fn stop(&self) {
        self.ingest.stop();
        self.committer.stop();
        self.caches.ahead.stop();
    }
}
