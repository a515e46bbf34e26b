//! Which segments a round of compaction copies.

use super::growth::GrowthBudget;
use crate::backing::SegmentId;
use crate::base::error::{Error, Result};
use crate::base::wire::MALFORMED;
use crate::pool::Compression;
use crate::store::read::CommitView;
use crate::store::records::{Kind, SHORT_CLASS, TINY_CLASS, ledger_tree};
use crate::store::segment_size::largest_segment;

pub const MAX_VICTIMS: usize = 256;
/// An idle pool merges segments that are less than half full, once there are this many of a kind.
const MANY_SHORT: u64 = 4;

#[derive(Clone, Copy, PartialEq)]
pub enum Urgency {
    /// Programs are writing: only keep the waste from growing without end.
    Busy,
    Idle,
    /// Space is short: take whatever can be had.
    Tight,
}

/// What a round is to copy.
pub struct Victims {
    pub ids: Vec<SegmentId>,
    /// With fewer that can be read, the round would gain nothing, and so be repeated for ever.
    pub least: usize,
}

/// `room` is the largest payload that can be copied.
pub fn choose_victims(
    view: &CommitView,
    kind: Kind,
    urgency: Urgency,
    room: u64,
    budget: &GrowthBudget,
) -> Result<Victims> {
    let (members, tally) = (&view.pool().members, view.checkpoint().totals.kinds[kind as usize]);
    let (sparse_below, tiny_from) = match urgency {
        Urgency::Busy => (if tally.dead() > tally.live.saturating_add(256 << 20) { 8 } else { 0 }, 128),
        Urgency::Idle if tally.dead() < 256 << 10 => (0, 8),
        Urgency::Idle => (if tally.dead() > tally.live / 8 { TINY_CLASS } else { 8 }, 8),
        Urgency::Tight => (TINY_CLASS, 4),
    };
    let capacity = largest_segment(view.pool(), members.params(), kind) as u64;
    let (room, kept_below) = (room / if kind == Kind::Pages { 2 } else { 1 }, members.kept_below());
    let pick = |classes: std::ops::Range<u8>| {
        let (mut chosen, mut live, mut stored, mut budget) = (Vec::new(), 0, 0, budget.clone());
        let untidy = ledger_tree::untidy(&view.ledger(), kind, classes, [0; 16], MAX_VICTIMS)?;
        for id in untidy.into_iter().filter(|&id| Some(id) >= kept_below) {
            let record = view.record(id)?.ok_or(MALFORMED)?;
            let left = budget.after_copying(view, &record)?;
            if live + u64::from(record.live) > capacity && !chosen.is_empty() {
                break;
            } else if stored + u64::from(record.live_weight) <= room && !left.is_overdrawn() {
                (live, stored) = (live + u64::from(record.live), stored + u64::from(record.live_weight));
                budget = left;
                chosen.push(id);
            }
        }
        Ok::<_, Error>(chosen)
    };
    let sparse = pick(0..sparse_below)?;
    if !sparse.is_empty() {
        return Ok(Victims { ids: sparse, least: 1 });
    }
    if tally.tiny >= tiny_from {
        // Merging has to lessen their number, or it would never end.
        let tiny = pick(TINY_CLASS..TINY_CLASS + 1)?;
        return Ok(if tiny.len() > 2 {
            Victims { ids: tiny, least: 3 }
        } else {
            Victims { ids: pick(0..TINY_CLASS)?, least: 1 }
        });
    }
    if urgency != Urgency::Idle || tally.short < MANY_SHORT {
        return Ok(Victims { ids: Vec::new(), least: 1 });
    }
    // In a small pool no two may fit a segment.
    let short = pick(SHORT_CLASS..SHORT_CLASS + 1)?;
    let is_packed = |id: &SegmentId| view.segment(*id).is_ok_and(|found| found.is_some_and(|found| found.is_packed));
    // Without compression, what is packed and what is not go into two segments.
    let stay_apart =
        members.compression() == Compression::Off && short.iter().any(is_packed) && !short.iter().all(is_packed);
    Ok(Victims { ids: short, least: 2 + usize::from(stay_apart) })
}
