//! Gives the metadata of format 1 its second copy, by writing it anew.

use super::checkpoint::Condition;
use super::commit_view::CommitView;
use super::compact::MAX_VICTIMS;
use super::record::Kind;
use super::{Store, ledger};
use crate::backing::SegmentId;
use crate::base::error::Result;

impl Store {
    /// One step. Says whether there was one.
    pub fn make_twins(&self) -> Result<bool> {
        let _tidying = self.tidying.lock();
        let room = self.pool.segments.room();
        let has_room = room.free > room.reserve && !self.has_lately_lacked_room();
        let (is_possible, view, state) =
            (has_room && self.pool.commits.may_delete(), self.commit_view(), self.state.lock());
        let Some(from) = state.twinning_from.filter(|_| is_possible && state.danger.is_none()) else {
            return Ok(false);
        };
        drop(state);
        let (pages, mut victims, mut bytes, mut next) =
            (view.checkpoint.totals.kinds[Kind::Pages as usize], Vec::new(), 0, None);
        if pages.twinned < pages.live {
            let most = self.largest_segment(self.pool.members.params(), Kind::Pages) as u64;
            ledger::each_range(&view.ledger(), from..u64::MAX, |range| {
                if !range.segment.is_ordered && !victims.contains(&range.segment) {
                    victims.push(range.segment);
                    bytes += view
                        .record(range.segment)
                        .map_or(0, |record| record.map_or(0, |record| u64::from(record.live)));
                }
                next = Some(range.span.end()).filter(|_| bytes >= most || victims.len() >= MAX_VICTIMS);
                next.is_none()
            })?;
        }
        let has_single_ledger = |view: &CommitView| {
            view.checkpoint.segments.iter().any(|own| own.copies.twin.is_none() && own.condition != Condition::Lost)
        };
        if victims.is_empty() && !has_single_ledger(&view) {
            self.state.lock().twinning_from = None;
            return Ok(false);
        }
        drop(view);

        self.copy_out(&victims)?;
        self.state.lock().twinning_from = next.or(has_single_ledger(&self.commit_view()).then_some(u64::MAX));
        if self.state.lock().twinning_from.is_none() {
            // So that those of format 1 are counted again.
            self.pool.members.doubt_from(SegmentId::FIRST);
        }
        Ok(true)
    }
}
