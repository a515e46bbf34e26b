//! Has a program's change wait for drives that stall for longer than other work waits.

use std::time::{Duration, Instant};

use super::membership::Membership;
use crate::backing::LONGEST_STALL;
use crate::base::error::{Error, Result};
use crate::base::{blocking, clock};

const LOOK_EVERY: Duration = Duration::from_millis(250);

/// Repeats `attempt` while it fails only because drives have stalled, for up to [`LONGEST_STALL`].
pub fn outlasting_stalls<T>(members: &Membership, attempt: impl Fn() -> Result<T>) -> Result<T> {
    let first = clock::now();
    let mut started = first;
    loop {
        let outcome = attempt();
        let lacks_drives = matches!(outcome, Err(Error::ReadOnly(_) | Error::NotDurable));
        if !lacks_drives || !await_the_end_of_stalls(members, started, first + LONGEST_STALL) {
            return outcome;
        }
        started = clock::now();
    }
}

/// Says whether a stall has ended, in time, that may have failed an attempt which had `started` then.
fn await_the_end_of_stalls(members: &Membership, started: Instant, deadline: Instant) -> bool {
    while clock::now() < deadline {
        let table = members.table();
        if !table.is_held_up_by_stalls() {
            return !table.members_that(|_, handle| handle.drive.has_recovered_since(started)).is_empty();
        }
        drop(table);
        blocking::announce();
        clock::sleep(LOOK_EVERY);
    }
    false
}
