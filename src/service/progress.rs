//! How far a long task has got. Its fraction only rises and its estimate only falls, unless more
//! work turns up.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::Board;

/// No estimate is made from less than this.
const WARM_UP: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Task {
    /// `repair`, `scrub`, `reshape` or `rebalance`.
    pub name: String,
    pub bytes_done: u64,
    pub bytes_total: u64,
    pub bytes_per_second: u64,
    pub seconds_left: Option<u64>,
}

pub struct Progress {
    pub task: Task,
    started: Instant,
    /// What was done when the clock started.
    head_start: u64,
}

impl Board {
    pub(super) fn advance(&mut self, name: &str, bytes: u64, remaining: u64) {
        self.progress.take_if(|progress| progress.task.name != name);
        let Progress { task, started, head_start } = self.progress.get_or_insert_with(|| Progress {
            task: Task {
                name: name.to_owned(),
                bytes_done: 0,
                bytes_total: 0,
                bytes_per_second: 0,
                seconds_left: None,
            },
            started: Instant::now(),
            head_start: bytes,
        });
        task.bytes_done += bytes;
        let before = std::mem::replace(&mut task.bytes_total, task.bytes_done + remaining);
        if started.elapsed() >= WARM_UP {
            task.bytes_per_second = ((task.bytes_done - *head_start) as f64 / started.elapsed().as_secs_f64()) as u64;
            let estimate = remaining.checked_div(task.bytes_per_second);
            let earlier = task.seconds_left.filter(|_| task.bytes_total <= before + before / 20);
            task.seconds_left = estimate.into_iter().chain(earlier).min();
        }
    }
}
