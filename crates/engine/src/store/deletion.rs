//! Deleting dead segments, once no reader's view can reach them.

use std::convert::Infallible;
use std::time::Duration;

use super::Store;
use crate::base::clock;
const DELETIONS_AT_ONCE: usize = 192;
/// With this many shards still to be deleted, no more space is freed for the moment.
const BACKLOG: usize = 1 << 14;

impl Store {
    /// Deletes dead segments that no reader uses any more. Says whether it dealt with any.
    pub fn delete_dead(&self) -> bool {
        let (mut state, mut shards) = (self.state.lock(), Vec::new());
        while let Some((view, dead)) = state.pending_deletions.front_mut().filter(|_| self.pool.commits.may_delete()) {
            if view.strong_count() > 0 || shards.len() >= DELETIONS_AT_ONCE {
                break;
            }
            shards.extend(dead.drain(dead.len().saturating_sub(DELETIONS_AT_ONCE - shards.len())..));
            if dead.is_empty() {
                state.pending_deletions.pop_front();
            }
        }
        let any = !shards.is_empty();
        if let Some(young) = &mut state.danger {
            let (own, spared): (Vec<_>, Vec<_>) = shards.into_iter().partition(|(_, id)| young.contains(id));
            own.iter().for_each(|(_, id)| _ = young.remove(id));
            state.spared_from = spared.iter().map(|&(_, id)| id).chain(state.spared_from).min();
            shards = own;
        }
        drop(state);
        if !shards.is_empty() {
            self.pool.segments.delete(shards);
        }
        any
    }

    /// Deletes for a moment at most. The next opening finds the rest.
    pub fn delete_dead_briefly(&self) {
        let started = clock::now();
        while self.delete_dead() && clock::since(started) < Duration::from_secs(5) {}
    }

    pub fn has_a_backlog_of_deletions(&self) -> bool {
        self.state.lock().pending_deletions.iter().map(|(_, dead)| dead.len()).sum::<usize>() > BACKLOG
    }

    /// While some metadata cannot be read, dead segments may be what salvage needs.
    pub fn set_endangered(&self, endangered: bool) {
        let mut state = self.state.lock();
        state.danger = endangered.then(|| state.danger.take().unwrap_or_default());
        if let Some(from) = state.spared_from.take_if(|_| !endangered) {
            self.pool.members.doubt_from(from);
        }
    }

    /// Waits a little for readers of views before the current one, and says whether they are gone.
    pub fn outlast_readers(&self) -> bool {
        let older: Vec<_> = self.state.lock().pending_deletions.iter().map(|(view, _)| view.clone()).collect();
        let are_gone = || Ok::<_, Infallible>(older.iter().all(|view| view.strong_count() == 0));
        clock::poll(Duration::from_secs(2), Duration::from_millis(5), are_gone) == Ok(true)
    }
}
