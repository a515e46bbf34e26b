//! When the next scrub is due, and when it is overdue.

use std::time::Duration;

use super::context::Context;
use crate::base::clock;
use crate::pool::Chores;

/// A machine that has started with a wrong clock has set it after this long.
const CLOCK_IS_SET: Duration = Duration::from_secs(600);
/// A scrub that the pool needs, and that was stopped, begins anew after this long at most.
const LONGEST_POSTPONEMENT: Duration = Duration::from_secs(86_400);
/// A scrub is overdue once it has been due for as long as the time between two, within these bounds.
const GRACE: [Duration; 2] = [Duration::from_secs(10), Duration::from_secs(7 * 86_400)];

fn interval(cx: &Context) -> Option<Duration> {
    cx.options().scrub_every.filter(|&every| every != Duration::MAX)
}

/// In seconds since 1970. `None` if none is scheduled.
pub fn next_scrub(cx: &Context, chores: &Chores) -> Option<u64> {
    chores.scrub_again_at.or(interval(cx).map(|every| chores.scrubbed.saturating_add(every.as_secs().max(1))))
}

pub fn is_a_scrub_due(cx: &Context, chores: &Chores) -> bool {
    let (now, every) = (clock::unix_time(), interval(cx));
    // Then nothing says when the last one was. But it may be this clock that is wrong, and about to be set.
    let is_from_a_wrong_clock = |time: u64, tolerance: Duration| {
        time.saturating_sub(now) > tolerance.as_secs() && cx.uptime() >= tolerance.min(CLOCK_IS_SET)
    };
    next_scrub(cx, chores).is_some_and(|due| now >= due)
        || every.is_some_and(|every| is_from_a_wrong_clock(chores.scrubbed, every.min(clock::WRONG_CLOCK)))
        || chores.scrub_again_at.is_some_and(|at| is_from_a_wrong_clock(at, LONGEST_POSTPONEMENT))
}

/// When a scrub that is stopped now begins anew.
pub fn after_a_postponement(cx: &Context) -> u64 {
    let pause = interval(cx).map_or(LONGEST_POSTPONEMENT, |every| every.min(LONGEST_POSTPONEMENT));
    clock::unix_time().saturating_add(pause.as_secs().max(1))
}

/// One that `is_at_work` gets another interval, and a new mount the time to begin one.
pub fn is_a_scrub_overdue(cx: &Context, last_scrub: u64, is_at_work: bool) -> bool {
    let Some(every) = interval(cx) else { return false };
    let (grace, has_just_started) = (every.clamp(GRACE[0], GRACE[1]), cx.uptime() < every.min(CLOCK_IS_SET));
    let allowed = every.saturating_mul(if is_at_work { 2 } else { 1 }).saturating_add(grace);
    !has_just_started && clock::unix_time() > last_scrub.saturating_add(allowed.as_secs())
}
