//! Finds the metadata of format 1, which gets its second copy by being written anew.

use super::victims::MAX_VICTIMS;
use crate::backing::SegmentId;
use crate::base::error::Result;
use crate::store::read::CommitView;
use crate::store::records::{Condition, Kind, ledger_tree};
use crate::store::segment_size::largest_segment;

/// About one segment's worth of the pages from the address `from` on that have no twin, and the address to go on from, if
/// there may be more.
pub fn pages_without_a_twin(view: &CommitView, from: u64) -> Result<(Vec<SegmentId>, Option<u64>)> {
    let pages = view.checkpoint().totals.kinds[Kind::Pages as usize];
    let (mut victims, mut bytes, mut next) = (Vec::new(), 0, None);
    if pages.twinned < pages.live {
        let most = largest_segment(view.pool(), view.pool().members.params(), Kind::Pages) as u64;
        ledger_tree::each_range(&view.ledger(), from..u64::MAX, |range| {
            if !range.segment.is_ordered && !victims.contains(&range.segment) {
                victims.push(range.segment);
                bytes +=
                    view.record(range.segment).map_or(0, |record| record.map_or(0, |record| u64::from(record.live)));
            }
            next = Some(range.span.end()).filter(|_| bytes >= most || victims.len() >= MAX_VICTIMS);
            next.is_none()
        })?;
    }
    Ok((victims, next))
}

pub fn has_a_ledger_without_a_twin(view: &CommitView) -> bool {
    view.checkpoint().segments.iter().any(|own| own.copies.twin.is_none() && own.condition != Condition::Lost)
}
