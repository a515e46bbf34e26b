//! When the next round of maintenance is due.

use std::time::{Duration, Instant};

use super::plan::Reason;
use crate::base::clock;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(300);

#[derive(Default)]
pub struct Timetable {
    /// The number of the last request for a round that has been taken up.
    request: u64,
    /// Work has ended that another round has to confirm.
    wants_round: bool,
    /// Something has changed for the better in this round.
    has_made_headway: bool,
    /// When to look again at what could not be done.
    retry_at: Option<Instant>,
    retry_delay: Duration,
    retries: u64,
    rest_until: Option<Instant>,
    /// How long this round's comparisons and examinations have taken, as far as a retry would repeat them.
    time_spent: Duration,
}

impl Timetable {
    /// `eager` waits for no retry, and so begins no round for one.
    pub fn reason(&self, last_request: u64, has_changed: bool, eager: bool) -> Reason {
        if last_request > self.request {
            Reason::Request
        } else if has_changed || self.wants_round {
            Reason::Change
        } else if !eager && self.is_retry_due() {
            Reason::Retry
        } else {
            Reason::None
        }
    }

    fn is_retry_due(&self) -> bool {
        self.retry_at.is_some_and(|time| time <= clock::now())
    }

    pub fn has_rested(&self) -> bool {
        self.rest_until.is_none_or(|until| until <= clock::now())
    }

    /// The number of the last request for a round that has been taken up.
    pub fn request(&self) -> u64 {
        self.request
    }

    /// Counts the rounds that were due or asked for. A backing that comes and goes begins others.
    pub fn retries(&self) -> u64 {
        self.retries
    }

    /// Says whether anything has happened since the last round began. If not, the next retry comes later than the last.
    pub fn begin_round(&mut self, request: u64, has_changed: bool) -> bool {
        self.retries += u64::from(request > self.request || self.is_retry_due());
        let has_news = std::mem::take(&mut self.has_made_headway) || has_changed;
        let least = (std::mem::take(&mut self.time_spent) * 4).max(FIRST_RETRY);
        self.retry_delay = if has_news { FIRST_RETRY } else { (self.retry_delay * 2).min(LAST_RETRY).max(least) };
        (self.request, self.wants_round, self.retry_at) = (request, false, None);
        has_news
    }

    /// Starting over takes at most a fifth of the time.
    pub fn note_first_comparison(&mut self, took: Duration) {
        self.rest_until = Some(clock::now() + took * 4);
    }

    pub fn note_time_spent(&mut self, time: Duration) {
        self.time_spent += time;
    }

    pub fn has_made_headway(&self) -> bool {
        self.has_made_headway
    }

    pub fn note_headway(&mut self) {
        self.has_made_headway = true;
    }

    /// Work has ended that another round has to confirm.
    pub fn note_work_done(&mut self) {
        (self.has_made_headway, self.wants_round) = (true, true);
    }

    pub fn retry_soon(&mut self) {
        self.retry_at.get_or_insert_with(|| clock::now() + self.retry_delay.max(FIRST_RETRY));
    }

    /// For a round that ends with work left.
    pub fn retry_later(&mut self) {
        self.retry_at = Some(clock::now() + self.retry_delay.max(self.time_spent * 4));
    }
}
