//! Has programs wait for drives that stall for longer than other work waits.

use std::time::{Duration, Instant};

use super::membership::Membership;
use crate::backing::LONGEST_STALL;
use crate::base::error::{Error, Result};
use crate::base::{blocking, clock};

const LOOK_EVERY: Duration = Duration::from_millis(250);

/// Repeats `attempt` while it fails only because drives have stalled, for up to [`LONGEST_STALL`].
pub fn outlasting_stalls<T>(members: &Membership, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let first = clock::now();
    let mut started = first;
    loop {
        let outcome = attempt();
        let lacks_drives = matches!(outcome, Err(Error::ReadOnly(_) | Error::NotDurable | Error::Unreadable(_)));
        if !lacks_drives || !await_the_end_of_stalls(members, started, first + LONGEST_STALL) {
            return outcome;
        }
        started = clock::now();
    }
}

/// Says whether an attempt that had `started` then may have failed for a stall, and is worth another try.
fn await_the_end_of_stalls(members: &Membership, started: Instant, deadline: Instant) -> bool {
    let mut has_waited = false;
    while clock::now() < deadline {
        let table = members.table();
        if !table.is_held_up_by_stalls() {
            return has_waited || !table.members_that(|_, handle| handle.drive.has_recovered_since(started)).is_empty();
        }
        drop(table);
        blocking::announce();
        clock::sleep(LOOK_EVERY);
        has_waited = true;
    }
    false
}
