//! Deleting dead segments, once no reader's view can reach them.

use std::convert::Infallible;
use std::time::Duration;

use super::Store;

use crate::base::clock;
const DELETIONS_AT_ONCE: usize = 1024;

impl Store {
    /// Deletes dead segments that no reader uses any more. Says whether it dealt with any.
    pub fn delete_dead(&self) -> bool {
        let (mut state, mut shards) = (self.state.lock(), Vec::new());
        while let Some((view, dead)) = state.pending_deletions.front_mut().filter(|_| self.pool.commits.may_delete()) {
            if view.strong_count() > 0 || shards.len() >= DELETIONS_AT_ONCE {
                break;
            }
            shards.extend(dead.drain(dead.len().saturating_sub(DELETIONS_AT_ONCE)..));
            if dead.is_empty() {
                state.pending_deletions.pop_front();
            }
        }
        let any = !shards.is_empty();
        if let Some(young) = &mut state.danger {
            // What is spared now, the survey that finds the danger over deletes.
            shards.retain(|(_, id)| young.contains(id));
            shards.iter().for_each(|(_, id)| _ = young.remove(id));
        }
        drop(state);
        if !shards.is_empty() {
            self.pool.segments.delete(shards);
        }
        any
    }

    /// Waits a little for readers of views before the current one, and says whether they are gone.
    pub fn outlast_readers(&self) -> bool {
        let older: Vec<_> = self.state.lock().pending_deletions.iter().map(|(view, _)| view.clone()).collect();
        let are_gone = || Ok::<_, Infallible>(older.iter().all(|view| view.strong_count() == 0));
        clock::poll(Duration::from_secs(2), Duration::from_millis(5), are_gone) == Ok(true)
    }
}
