//! Notices drives that keep coming and going. If each such change began a round of maintenance, none would end, and no scrub would
//! get on.

use std::time::{Duration, Instant};

use crate::base::clock;
use crate::pool::{Members, Pool};

/// So many rounds in a row may be begun in vain.
const ROUNDS: u32 = 8;
/// A calm of this length ends the row. It outlasts the longest wait for a retry.
const CALM: Duration = Duration::from_secs(600);

/// Which members there are to work with.
#[derive(Clone, Copy, PartialEq)]
pub struct Lineup {
    active: Members,
    readable: Members,
    writable: Members,
}

impl Lineup {
    pub fn of(pool: &Pool) -> Lineup {
        let members = &pool.members;
        Lineup { active: members.roster().active(), readable: members.readable(), writable: members.writable() }
    }
}

/// The rounds that changes of the members have begun since the last headway, request or calm.
#[derive(Default)]
pub struct Flapping {
    rounds: u32,
    last: Option<Instant>,
    /// Those rounds began with these.
    lineups: Vec<Lineup>,
}

impl Flapping {
    fn has_calmed_down(&self) -> bool {
        self.last.is_none_or(|last| clock::since(last) >= CALM)
    }

    pub fn note_round(&mut self, lineup: Lineup) {
        if self.has_calmed_down() {
            *self = Flapping::default();
        }
        (self.rounds, self.last) = (self.rounds.saturating_add(1), Some(clock::now()));
        if !self.lineups.contains(&lineup) {
            self.lineups.push(lineup);
        }
    }

    /// Whether a change to `lineup` is more of the same, and can wait for the next retry.
    pub fn explains(&self, lineup: Lineup) -> bool {
        self.rounds >= ROUNDS && !self.has_calmed_down() && self.lineups.contains(&lineup)
    }
}
