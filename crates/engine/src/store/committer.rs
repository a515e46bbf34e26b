//! When changes are made durable without anyone asking. `sync` never reaches a FUSE daemon, so that is done
//! after each pause. A record in the log costs a seventh of the syncs of a commit, so commits are put off.

use std::cell::RefCell;
use std::collections::HashSet;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::appending::COMMIT_WEIGHT;
use super::commit_view::CommitView;
use super::{Span, State, Store, ledger};
use crate::base::clock;
use crate::base::error::Result;
use crate::meta::{Pointer, View};

/// Changes are made durable this long after the last,
pub const QUIET: Duration = Duration::from_millis(200);
/// and at most this long after the first.
const MAX_AGE: Duration = Duration::from_secs(5);
/// What the log holds is committed this long after the last change,
const LOG_QUIET: Duration = Duration::from_secs(10);
/// and at most this long after the first.
const LOG_MAX_AGE: Duration = Duration::from_secs(60);
/// Only a commit gives space back, so one follows the pause if this much was deleted or shared.
const WORTH_FREEING: u64 = 256 << 10;
/// Background work commits at this weight, so that an `fsync` behind it does not wait long.
const BACKGROUND_WEIGHT: usize = COMMIT_WEIGHT / 4;
/// How often a changed roster is looked for, and a failed commit tried again.
const TICK: Duration = Duration::from_millis(500);

#[derive(PartialEq)]
enum Due {
    Nothing,
    Log,
    Commit,
}

impl State {
    fn durable_at(&self) -> Option<Instant> {
        self.unlogged_since.map(|first| (first + MAX_AGE).min(self.last_change + QUIET))
    }
}

impl Store {
    fn due(&self, state: &State) -> Due {
        let (now, commits) = (clock::now(), &self.pool.commits);
        if state.weight() > COMMIT_WEIGHT {
            return Due::Commit;
        }
        if state.durable_at().is_some_and(|at| now < at) {
            return Due::Nothing;
        }
        let is_old = |first: Instant| now >= (first + LOG_MAX_AGE).min(state.last_change + LOG_QUIET);
        // A program that syncs all the time leaves nothing unlogged, but makes no pause either.
        let has_paused = now >= (state.last_change + QUIET).min(state.last_commit + MAX_AGE);
        // A lost file that is deleted should soon be lost no more.
        let worth_freeing = if state.view.has_loss() { 1 } else { WORTH_FREEING };
        let is_wanted = state.open.referred >= worth_freeing || (commits.wants_commit() && !commits.commit_can_wait());
        let has_old_edits = !state.open.edits.is_empty() && now >= state.last_commit + MAX_AGE;
        if state.frozen.is_some()
            || state.uncommitted_since.is_some_and(is_old)
            || has_old_edits
            || (has_paused && is_wanted)
        {
            Due::Commit
        } else if state.unlogged_since.is_some() {
            Due::Log
        } else {
            Due::Nothing
        }
    }

    /// One step of the committer. Says whether anything was due.
    pub fn save_if_due(&self) -> Result<bool> {
        let due = self.due(&self.state.lock());
        match due {
            Due::Nothing => return Ok(false),
            Due::Log => {
                // The pool may have needed no saving after all.
                self.state.lock().unlogged_since = None;
                self.sync()?;
            }
            Due::Commit => {
                self.look_up_references();
                self.commit()?;
            }
        }
        Ok(true)
    }

    /// For background work, after each small step. Says whether it has committed.
    pub fn keep_commits_short(&self) -> Result<bool> {
        self.look_up_references();
        let is_due = self.state.lock().weight() > BACKGROUND_WEIGHT;
        if is_due { self.commit().map(|()| true) } else { Ok(false) }
    }

    /// Reads the ledger's pages that the next commit will change, while no `fsync` has to wait for that.
    fn look_up_references(&self) {
        let mut state = self.state.lock();
        // The last one may have grown since.
        let first = state.open.looked_up.saturating_sub(1);
        let spans: Vec<Span> = state.open.references[first..].iter().map(|&(span, _)| span).collect();
        state.open.looked_up = state.open.references.len();
        let view = state.view.clone();
        drop(state);
        let is_committed = |span: &Span| span.start < view.checkpoint.data_end;
        self.look_up(&view, &spans.into_iter().filter(is_committed).collect::<Vec<_>>());
        self.look_up_moving_pages(&view);
    }

    /// Those pages for `spans`. They count towards the next commit's weight.
    pub(super) fn look_up(&self, view: &CommitView, spans: &[Span]) {
        let pages = RefCell::new(HashSet::new());
        let load = |pointer: &Pointer| {
            pages.borrow_mut().insert(pointer.hash);
            view.ledger_page(pointer)
        };
        let tree = View { layers: [view.unmerged.as_ref(), None], root: view.checkpoint.ledger, load };
        for &span in spans {
            // The commit will meet the error, and report it.
            let Ok(mut ranges) = ledger::ranges(&tree, span) else { break };
            ranges.dedup_by_key(|range| range.segment);
            if ranges.iter().any(|range| ledger::record(&tree, range.segment).is_err()) {
                break;
            }
        }
        self.state.lock().open.touched_in_ledger.extend(pages.take());
    }

    /// The life of the thread that does so.
    pub fn run_committer(&self) {
        let (mut state, mut last_failure) = (self.state.lock(), String::new());
        let mut held_drives = None;
        while !state.stopping {
            let (now, pause) = (clock::now(), state.last_change + QUIET);
            // While commits fail, the owner may need to unmount a drive to bring it back.
            if (state.durable.version == state.version && pause <= now) || !last_failure.is_empty() {
                held_drives = None;
            } else if held_drives.is_none() {
                held_drives = Some(self.pool.members.hold_drives());
            }
            if self.due(&state) == Due::Nothing {
                let wake = state.durable_at().unwrap_or(if now < pause { pause } else { now + TICK });
                self.commit_wanted.wait_until(&mut state, wake);
                continue;
            }
            MutexGuard::unlocked(&mut state, || match self.save_if_due() {
                Ok(_) => last_failure.clear(),
                Err(error) => {
                    if std::mem::replace(&mut last_failure, error.to_string()) != last_failure {
                        log::warn!("cannot commit: {error}");
                    }
                    clock::sleep(TICK);
                }
            });
            // Anew, so that a drive which has failed meanwhile is let go.
            held_drives = (state.durable.version < state.version).then(|| self.pool.members.hold_drives());
        }
    }
}
