//! What goes wrong with a sound pool that is left alone: it fills up, is not scrubbed, or misses its snapshots. Each is a
//! warning, in whole sentences, and also has an event.

use super::advice::{command, nearly_nothing};
use crate::base::clock;
use crate::base::text::size;
use crate::service::context::Context;
use crate::service::report::{Health, Status};
use crate::service::scrub_times::is_a_scrub_overdue;
use crate::store::Obstacle;

/// Space is low while less than this part of it is free.
const LOW: u64 = 10;

/// The free space is not known while too few backings are here.
pub fn knows_the_space(cx: &Context, status: &Status) -> bool {
    status.state != Health::Unavailable && cx.pool().members.has_quorum()
}

/// The summary itself tells of a pool that is full.
pub fn about_low_space(cx: &Context, status: &Status) -> Option<String> {
    let (free, all) = (status.bytes_free, status.bytes_used.saturating_add(status.bytes_free));
    (knows_the_space(cx, status) && (nearly_nothing(status)..all / LOW).contains(&free)).then(|| {
        let what = if status.snapshots > 0 { "files and snapshots" } else { "files" };
        format!("Only {} of {} are free, so delete {what}, or add or replace backings.", size(free), size(all))
    })
}

pub fn about_an_overdue_scrub(cx: &Context, status: &Status) -> Option<String> {
    let is_at_work = status.scrubbing && !cx.findings().scrub.is_paused();
    is_a_scrub_overdue(cx, status.last_scrub, is_at_work).then(|| {
        let step = match (is_at_work, cx.pool().may_commit()) {
            (_, false) => "a read-only mount schedules none, so mount the pool for writing".into(),
            (true, _) => "one is under way, and needs the pool to stay mounted".into(),
            (false, _) => format!("{} runs one", command(cx, "scrub", "")),
        };
        format!("No scrub has ended since {}; {step}.", clock::local_time(status.last_scrub))
    })
}

pub fn about_the_schedule(cx: &Context) -> Option<String> {
    let cause = match cx.store().snapshots.obstacle()? {
        Obstacle::Full => "the pool is full".into(),
        Obstacle::TooMany => {
            format!(
                "the pool has as many as it can have; {} names them, so delete some",
                command(cx, "snapshot list", "")
            )
        }
        Obstacle::UnreadableList => "the list of snapshots cannot be read".into(),
        Obstacle::FailedCommit => "the backings do not take it".to_owned(),
    };
    Some(format!("The schedule cannot take its snapshot, since {cause}."))
}
