//! Notes what a repair has done, once it has ended.

use std::collections::BTreeSet;

use crate::base::names::shown;
use crate::base::text::size;
use crate::service::context::Context;
use crate::service::history::note;
use crate::service::report::{Health, Status};

/// A repair that the closing of the pool interrupts ends too.
pub fn note_the_end_of_a_repair(cx: &Context, status: &Status) {
    let has_ended = status.state != Health::Repairing || cx.is_stopping();
    let ended = has_ended.then(|| cx.findings().last_repair.end()).flatten();
    let Some(run) = ended.filter(|run| run.bytes_rebuilt > 0) else { return };
    let newcomers: BTreeSet<String> = run.flows.iter().map(|flow| shown(&flow.to)).collect();
    let rest = Some(status.repair.bytes_remaining).filter(|&bytes| bytes > 0);
    let message = format!(
        "A repair has stored {} by reading {}, where Reed-Solomon would have read {}.{} The shards went to {}.",
        size(run.bytes_rebuilt),
        size(run.bytes_read),
        size(run.bytes_reed_solomon),
        rest.map(|bytes| format!(" It has stopped with {} left.", size(bytes))).unwrap_or_default(),
        Vec::from_iter(newcomers).join(", "),
    );
    note(cx, "repair", &message);
}
