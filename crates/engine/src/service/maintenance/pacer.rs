//! Keeps background work within `--repair-limit`, and to half the time while programs are busy.

use std::time::{Duration, Instant};

use crate::base::clock;
use crate::service::context::Context;

/// Programs count as busy for this long after they have used the filesystem.
const FOREGROUND: Duration = Duration::from_millis(250);
/// An unmount waits for the step that is under way. Over a slow line, steps shrink so as to take about this long.
const FAR_STEP: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Pacer {
    /// The store's count of requests, and when it was seen to rise.
    activity: u64,
    active_at: Option<Instant>,
    /// The bytes that the last step would have moved in [`FAR_STEP`].
    far_step: Option<u64>,
}

impl Pacer {
    /// Its work may load the line in the other direction than the last did.
    pub fn begin_round(&mut self) {
        self.far_step = None;
    }

    fn are_programs_busy(&mut self, cx: &Context) -> bool {
        if std::mem::replace(&mut self.activity, cx.store().transactions.activity()) != self.activity {
            self.active_at = Some(clock::now());
        }
        self.active_at.is_some_and(|time| clock::since(time) < FOREGROUND)
    }

    /// Rests after a step that was `started` then, and has moved so many `bytes`.
    pub fn rest(&mut self, cx: &Context, started: Instant, bytes: u64) {
        let (took, options) = (clock::since(started), cx.options());
        if bytes > 0 {
            self.far_step = Some((bytes as f64 * FAR_STEP.div_duration_f64(took)) as u64);
        }
        let allowed = options
            .repair_limit
            .map_or(Duration::ZERO, |rate| Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64));
        let yields = self.are_programs_busy(cx) && options.mountpoint.is_some();
        let rest =
            allowed.saturating_sub(took).max(if yields { took.min(Duration::from_secs(1)) } else { Duration::ZERO });
        if !rest.is_zero() {
            cx.pause(rest);
        }
    }

    /// How many bytes a step may read or store that would take `most` if it had the drives to itself.
    pub fn step_size(&mut self, cx: &Context, most: u64) -> u64 {
        let on_the_line = if cx.pool().members.has_remote() { self.far_step.unwrap_or(most / 8) } else { most };
        let most = on_the_line.min(if self.are_programs_busy(cx) { most / 8 } else { most });
        cx.options().repair_limit.map_or(most, |rate| most.min(rate / 8))
    }
}
