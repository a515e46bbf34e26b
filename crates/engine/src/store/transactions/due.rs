//! When changes are made durable without anyone asking. `sync` never reaches a FUSE daemon, so that is done
//! after each pause. A record in the log costs a ninth of the syncs of a commit, so commits are put off.

use std::time::{Duration, Instant};

use super::timeline::Timeline;

/// Uncommitted changes of this weight make a commit due. At twice that, writers wait for it.
pub const COMMIT_WEIGHT: usize = 12 << 20;
/// Changes are made durable this long after the last.
pub const QUIET: Duration = Duration::from_millis(200);
/// Changes are made durable at most this long after the first.
const MAX_AGE: Duration = Duration::from_secs(5);
/// What the log holds is committed this long after the last change.
const LOG_QUIET: Duration = Duration::from_secs(10);
/// What the log holds is committed at most this long after the first change.
const LOG_MAX_AGE: Duration = Duration::from_secs(60);
/// Only a commit gives space back, so one follows the pause if this much was deleted or shared.
const WORTH_FREEING: u64 = 256 << 10;
/// How often a changed roster is looked for, and a failed commit tried again.
pub const TICK: Duration = Duration::from_millis(500);

#[derive(Debug, PartialEq)]
pub enum Due {
    /// Nothing, unless a change comes, before this time.
    Nothing(Instant),
    Log,
    Commit,
}

/// What waits to be made durable.
#[derive(Clone, Copy)]
pub struct Backlog {
    pub timeline: Timeline,
    pub weight: usize,
    /// The bytes that have gained or lost a reference.
    pub referred: u64,
    pub has_edits: bool,
    /// A commit is under way, or has failed.
    pub has_frozen: bool,
    /// Some data is recorded as lost.
    pub has_loss: bool,
    /// Counts the changes after which the committer should look again.
    pub calls: u64,
}

impl Backlog {
    pub fn due(&self, now: Instant, has_a_new_roster: bool) -> Due {
        let (last_change, last_commit) = (self.timeline.last_change(), self.timeline.last_commit());
        let pause = last_change + QUIET;
        let durable_at = self.timeline.unlogged_since().map(|first| (first + MAX_AGE).min(pause));
        if self.weight > COMMIT_WEIGHT {
            return Due::Commit;
        } else if let Some(later) = durable_at.filter(|&at| now < at) {
            return Due::Nothing(later);
        }
        let is_old = |first: Instant| now >= (first + LOG_MAX_AGE).min(last_change + LOG_QUIET);
        // A program that syncs all the time leaves nothing unlogged, but makes no pause either.
        let has_paused = now >= pause.min(last_commit + MAX_AGE);
        // A lost file that is deleted should soon be lost no more.
        let is_wanted = has_a_new_roster || self.referred >= if self.has_loss { 1 } else { WORTH_FREEING };
        let has_old_edits = self.has_edits && now >= last_commit + MAX_AGE;
        if self.has_frozen
            || self.timeline.uncommitted_since().is_some_and(is_old)
            || has_old_edits
            || (has_paused && is_wanted)
        {
            Due::Commit
        } else if durable_at.is_some() {
            Due::Log
        } else {
            Due::Nothing(if now < pause { pause } else { now + TICK })
        }
    }
}

#[test]
fn a_change_goes_to_the_log_at_the_pause_unless_a_commit_is_worth_it() {
    let mut timeline = Timeline::new(0);
    let start = timeline.last_commit();
    timeline.note_change(start);
    let changed =
        Backlog { timeline, weight: 100, referred: 0, has_edits: false, has_frozen: false, has_loss: false, calls: 0 };
    timeline.begin_logging();
    let logged = Backlog { timeline, ..changed };
    for (backlog, elapsed, has_a_new_roster, due) in [
        (changed, QUIET / 2, true, Due::Nothing(start + QUIET)),
        (Backlog { weight: COMMIT_WEIGHT + 1, ..changed }, Duration::ZERO, false, Due::Commit),
        (changed, QUIET, false, Due::Log),
        (changed, QUIET, true, Due::Commit),
        (Backlog { referred: 1, ..changed }, QUIET, false, Due::Log),
        (Backlog { referred: 1, has_loss: true, ..changed }, QUIET, false, Due::Commit),
        (Backlog { referred: WORTH_FREEING, ..changed }, QUIET, false, Due::Commit),
        (Backlog { has_frozen: true, ..changed }, QUIET, false, Due::Commit),
        (logged, MAX_AGE, false, Due::Nothing(start + MAX_AGE + TICK)),
        (Backlog { has_edits: true, ..logged }, MAX_AGE, false, Due::Commit),
        (logged, LOG_QUIET, false, Due::Commit),
    ] {
        assert_eq!(backlog.due(start + elapsed, has_a_new_roster), due, "after {elapsed:?}");
    }
}
