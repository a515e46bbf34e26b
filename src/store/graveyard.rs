//! Deleting dead segments, once no reader's snapshot can reach them.

use std::time::{Duration, Instant};

use super::Store;

const DELETIONS_AT_ONCE: usize = 1024;

impl Store {
    /// Deletes dead segments that no reader uses any more. Says whether it dealt with any.
    pub fn bury(&self) -> bool {
        let (mut state, mut shards) = (self.state.lock(), Vec::new());
        while let Some((snapshot, dead)) = state.graveyard.front_mut().filter(|_| self.pool.may_delete()) {
            if snapshot.strong_count() > 0 || shards.len() >= DELETIONS_AT_ONCE {
                break;
            }
            shards.extend(dead.drain(dead.len().saturating_sub(DELETIONS_AT_ONCE)..));
            if dead.is_empty() {
                state.graveyard.pop_front();
            }
        }
        // What is spared now, the survey that finds the danger over deletes.
        let (any, spared) = (!shards.is_empty(), state.endangered);
        drop(state);
        if any && !spared {
            self.pool.delete(shards);
        }
        any
    }

    /// Waits a little for readers of snapshots before the current one, and says whether they are gone.
    pub fn outlast_readers(&self) -> bool {
        let older: Vec<_> = self.state.lock().graveyard.iter().map(|(snapshot, _)| snapshot.clone()).collect();
        let deadline = Instant::now() + Duration::from_secs(2);
        while older.iter().any(|snapshot| snapshot.strong_count() > 0) {
            if Instant::now() > deadline {
                return false;
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        true
    }
}
