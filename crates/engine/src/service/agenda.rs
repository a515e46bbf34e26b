//! What maintenance remembers from one step to the next.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::compare::Job;
use crate::backing::{Folder, SegmentId};
use crate::base::clock;
use crate::code::Params;
use crate::pool::{Cursor, MemberId, Members};

pub const FIRST_RETRY: Duration = Duration::from_secs(1);
pub const LAST_RETRY: Duration = Duration::from_secs(300);

/// The reshape or rebalancing that is under way.
#[derive(Default)]
pub struct Pass {
    /// What it is for: a code, and the members to spread over.
    pub goal: Option<(Params, Members)>,
    pub at: Cursor,
    /// Later segments were written as the goal wants.
    pub end: SegmentId,
    /// It has left a segment as it was, and has got some done.
    pub has_failed: bool,
    pub has_helped: bool,
    /// The last pass got nowhere, so the next waits for another round.
    pub stuck: bool,
    /// Bytes that each member holds beyond its share.
    pub excess: BTreeMap<MemberId, i64>,
}

/// The scrub that is under way.
pub struct Scrubbing {
    pub at: Cursor,
    /// Later segments were written since it began.
    pub end: SegmentId,
    /// Those whose shards it waits for.
    pub members: Members,
    /// It began with too few backings, and so proves nothing.
    pub is_blind: bool,
    /// The segment that is being read a second time.
    pub retried: Option<SegmentId>,
}

/// What the last comparison gave to do.
pub struct Repairs {
    /// Where it began. `None` for the metadata of all folders.
    pub from: Option<SegmentId>,
    pub jobs: VecDeque<Job>,
    pub to_examine: Vec<SegmentId>,
    pub bytes_wanted: u64,
    pub has_stored: bool,
}

/// One pass, from the lowest id up, over the folders where something is known or suspected to be wrong.
#[derive(Default)]
pub struct Round {
    /// The last folder that it has been through.
    pub passed: Option<Folder>,
    pub repairs: Option<Repairs>,
    /// How long its comparisons have taken.
    pub time_spent: Duration,
    /// Leftovers wait for the next round.
    pub cannot_sweep: bool,
    pub is_concluded: bool,
}

#[derive(Default)]
pub struct Agenda {
    pub round: Round,
    /// The number of the last request for a round that has been taken up.
    pub request: u64,
    /// Work has ended that another round has to confirm.
    pub wants_round: bool,
    /// Something has changed for the better since the last retry was set.
    pub progressed: bool,
    /// When to look again at what could not be done.
    pub retry_at: Option<Instant>,
    pub retry_delay: Duration,
    /// Counts the rounds that were due or asked for. A backing that comes and goes begins others.
    pub retries: u64,
    /// Starting over takes at most a fifth of the time.
    pub rest_until: Option<Instant>,
    /// The members that were leaving, and those that were absent, when the round began.
    pub leaving: Members,
    pub absent: Members,
    /// The members for which the metadata has been repaired ahead of the data.
    pub has_metadata: Members,
    /// Where to go on looking whether the shards of lost segments have come back.
    pub recheck_from: Option<[u8; 16]>,
    /// A backing did not answer when they were last looked for.
    pub wants_recheck: bool,
    /// How often that has been so since anything changed.
    pub rechecks: u32,
    pub leftovers: Vec<(MemberId, SegmentId)>,
    /// There were too many leftovers to remember from here on.
    pub unswept_from: Option<SegmentId>,
    /// From here on, some were left because their segments are lost.
    pub spared_from: Option<SegmentId>,
    pub pass: Pass,
    pub scrubbing: Option<Scrubbing>,
    pub activity: (u64, Option<Instant>),
}

impl Agenda {
    pub fn retry_soon(&mut self) {
        self.retry_at.get_or_insert_with(|| clock::now() + self.retry_delay.max(FIRST_RETRY));
    }
}
