//! What maintenance remembers from one step to the next.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::survey::Job;
use crate::backing::SegmentId;
use crate::base::clock;
use crate::code::Params;
use crate::pool::{MemberId, Members};

pub const FIRST_RETRY: Duration = Duration::from_secs(1);
pub const LAST_RETRY: Duration = Duration::from_secs(300);

/// The pass under way.
#[derive(Default)]
pub struct Pass {
    /// What it is for: a code, and the members to spread over.
    pub goal: Option<(Params, Members)>,
    pub from: Option<SegmentId>,
    /// It has met segments that needed work, and has got some done.
    pub met: bool,
    pub helped: bool,
    /// The last pass got nowhere, so the next waits for a survey.
    pub stuck: bool,
    /// Bytes that each member holds beyond its share.
    pub excess: BTreeMap<MemberId, i64>,
}

impl Pass {
    pub fn unstick(&mut self) {
        self.stuck = false;
    }
}

#[derive(Default)]
pub struct Agenda {
    pub tasks: Vec<Job>,
    /// Shards were stored since the last survey.
    pub progressed: bool,
    /// When to look again at what could not be done, and how long that was put off.
    pub retry: Option<(Instant, Duration)>,
    /// Surveys take at most a fifth of the time.
    pub rest_until: Option<Instant>,
    pub round: u64,
    pub pass: Pass,
    pub activity: (u64, Option<Instant>),
}

impl Agenda {
    pub fn retry_soon(&mut self) {
        self.retry.get_or_insert_with(|| (clock::now() + FIRST_RETRY, FIRST_RETRY));
    }
}
