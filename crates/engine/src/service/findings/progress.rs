//! How far a long task has got. Its fraction only rises and its estimate only falls, unless more
//! work turns up.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::base::clock;

/// No estimate is made from less than this.
const WARM_UP: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TaskKind {
    Repair,
    Scrub,
    Reshape,
    Rebalance,
    /// Of what the backings hold with what they should.
    Compare,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Task {
    pub name: TaskKind,
    pub bytes_done: u64,
    pub bytes_total: u64,
    pub bytes_per_second: u64,
    pub seconds_left: Option<u64>,
}

pub struct Progress {
    task: Task,
    started: Instant,
    /// What was done when the clock started.
    head_start: u64,
}

impl Progress {
    pub fn new(name: TaskKind, head_start: u64) -> Progress {
        let task = Task { name, bytes_done: 0, bytes_total: 0, bytes_per_second: 0, seconds_left: None };
        Progress { task, started: clock::now(), head_start }
    }

    pub fn task(&self) -> &Task {
        &self.task
    }

    pub fn advance(&mut self, bytes: u64, remaining: u64) {
        let Progress { task, started, head_start } = self;
        task.bytes_done += bytes;
        let before = std::mem::replace(&mut task.bytes_total, task.bytes_done + remaining);
        if clock::since(*started) >= WARM_UP {
            task.bytes_per_second =
                ((task.bytes_done - *head_start) as f64 / clock::since(*started).as_secs_f64()) as u64;
            let estimate = remaining.checked_div(task.bytes_per_second);
            let earlier = task.seconds_left.filter(|_| task.bytes_total <= before + before / 20);
            task.seconds_left = estimate.into_iter().chain(earlier).min();
        }
    }
}
