//! All work that copies live bytes into new segments: compaction, a change of code, gathering and rescue. The old segments then die
//! like any other. Only one such copy is under way at a time.

use std::sync::Arc;

use super::copier::Copier;
use super::gathering::{Gathered, copy_strays};
use super::growth::GrowthBudget;
use super::live::live_bytes;
use super::rescue::Assessment;
use super::twins::{has_a_ledger_without_a_twin, pages_without_a_twin};
use super::victims::{Urgency, Victims, choose_victims};
use crate::backing::SegmentId;
use crate::base::buffer::Buffer;
use crate::base::error::{Error, Result};
use crate::base::sync::{Mutex, Rank};
use crate::pool::{Compression, Descriptor, Fit, Payload, Pool, Purpose};
use crate::store::commit::{Committer, Deleter, until_durable};
use crate::store::ledger::{Edit, Fresh};
use crate::store::read::{CommitView, Layout};
use crate::store::records::{Condition, Kind, Owner, PAGES, Record, Span};
use crate::store::segment_size::largest_segment;
use crate::store::transactions::Transactions;

pub struct Compactor {
    pool: Arc<Pool>,
    opening: u64,
    transactions: Arc<Transactions>,
    committer: Arc<Committer>,
    deleter: Arc<Deleter>,
    /// The right to copy. It holds the address from which pages may still lack a twin, or `None` once none can get one.
    turn: Mutex<Option<u64>>,
}

/// `None` for a twin, which goes with its first, and for what is lost.
fn record_to_copy(view: &CommitView, id: SegmentId) -> Result<Option<Record>> {
    Ok(view.record(id)?.filter(|record| record.live > 0 && record.loss.is_none()))
}

impl Compactor {
    pub(in crate::store) fn new(
        opening: u64,
        transactions: Arc<Transactions>,
        committer: Arc<Committer>,
        deleter: Arc<Deleter>,
    ) -> Compactor {
        let (pool, turn) = (transactions.view().pool().clone(), Mutex::ranked(Rank::Copying, Some(PAGES)));
        Compactor { pool, opening, transactions, committer, deleter, turn }
    }

    /// Commits, so that every segment that was begun before now is in the view, or never will be.
    pub fn settle(&self) -> Result<()> {
        let _turn = self.turn.lock();
        self.committer.commit()
    }

    /// Lets `fill` copy, and hands the copies to the next commit as `edit` says. After an error it deletes them.
    pub(in crate::store) fn copy<T>(
        &self,
        fit: Fit,
        edit: impl Fn(Fresh) -> Edit,
        fill: impl FnOnce(&mut Copier) -> Result<T>,
    ) -> Result<T> {
        let mut copier = Copier::new(&self.pool, self.opening, fit);
        match fill(&mut copier).and_then(|outcome| Ok((outcome, copier.publish()?))) {
            Ok((outcome, copies)) => {
                copies.into_iter().for_each(|fresh| self.transactions.edit(edit(fresh)));
                Ok(outcome)
            }
            Err(error) => {
                copier.abandon();
                if matches!(error, Error::Full) {
                    self.committer.note_a_refused_copy();
                }
                self.pool.members.refresh_if_unsure();
                Err(error)
            }
        }
    }

    /// One round of compaction, if one is worth it. Says whether there was one.
    pub fn compact(&self, urgency: Urgency) -> Result<bool> {
        let _turn = self.turn.lock();
        if self.deleter.is_sparing() || (urgency != Urgency::Tight && self.committer.has_lately_lacked_room()) {
            return Ok(false);
        }
        for kind in [Kind::Pages, Kind::Data] {
            let (room, budget) = (self.transactions.room_for_a_copy(), GrowthBudget::of(&self.transactions));
            let Victims { ids, least } = choose_victims(&self.transactions.view(), kind, urgency, room, &budget)?;
            if ids.len() < least {
                continue;
            }
            let last_refusal = self.committer.copy_refused_at();
            let copied = match until_durable(&self.pool, || self.copy_live_bytes(&ids, least)) {
                // A deletion that waits for this has to go on without.
                Err(Error::Full) => continue,
                copied => copied?,
            };
            self.committer.commit()?;
            // The commit may have given the copies up.
            if copied && self.committer.copy_refused_at() == last_refusal {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Writes segments anew in the pool's present code, and under its present key. Says whether any could be.
    pub fn rewrite(&self, ids: &[SegmentId]) -> Result<bool> {
        let _turn = self.turn.lock();
        self.copy_out(ids)
    }

    /// Whether the pool's compression would store a segment in another way. It reads one that is raw, to find out.
    pub fn would_repack(&self, descriptor: &Descriptor) -> bool {
        let (compression, segments) = (self.pool.members.compression(), &self.pool.segments);
        if descriptor.is_packed || descriptor.purpose.is_metadata() || compression == Compression::Off {
            return descriptor.is_packed;
        }
        let mut bytes = Buffer::new(descriptor.len as usize);
        segments.read_once(&segments.stripe(descriptor.clone()), 0, &mut bytes).is_ok()
            && Payload { params: descriptor.params, purpose: Purpose::Data, bytes: &bytes, compression }.would_shrink()
    }

    fn copy_out(&self, victims: &[SegmentId]) -> Result<bool> {
        let copied = until_durable(&self.pool, || self.copy_live_bytes(victims, 1))?;
        // The ledger's own segments are not in it; a commit moves their pages.
        self.transactions.edit(Edit::Refresh);
        self.committer.commit().map(|()| copied)
    }

    fn check_room_to_grow(&self, victims: &[SegmentId]) -> Result<()> {
        let (view, mut budget) = (self.transactions.view(), GrowthBudget::of(&self.transactions));
        for &id in victims {
            if let Some(record) = record_to_copy(&view, id)? {
                budget = budget.after_copying(&view, &record)?;
            }
        }
        self.check_budget(&budget)
    }

    fn check_budget(&self, budget: &GrowthBudget) -> Result<()> {
        if !budget.is_overdrawn() {
            return Ok(());
        }
        // Backings that are away have no room either.
        self.pool.members.check_writable().and(Err(Error::Full))
    }

    /// Says whether at `least` so many victims could be read. Otherwise it copies none.
    fn copy_live_bytes(&self, victims: &[SegmentId], least: usize) -> Result<bool> {
        self.check_room_to_grow(victims)?;
        self.copy(Fit::Everywhere, Edit::Copied, |copier| {
            let (view, mut copied) = (self.transactions.view(), 0);
            for &id in victims {
                let Some(record) = record_to_copy(&view, id)? else { continue };
                let pieces = match live_bytes(&view, &record) {
                    // The segment stays where it is, and the failed read has asked for it to be examined.
                    Err(Error::Unreadable(_)) => continue,
                    pieces => pieces?,
                };
                copier.take_from(&record.descriptor);
                pieces.iter().try_for_each(|(piece, bytes)| copier.add(*piece, bytes))?;
                copied += 1;
            }
            if copied < least {
                copier.abandon();
            }
            Ok(copied >= least)
        })
    }

    /// One step of giving the metadata of a converted pool its second copy. Says whether there was one.
    pub fn make_twins(&self) -> Result<bool> {
        let (mut twinning_from, room) = (self.turn.lock(), self.pool.segments.room());
        let has_room = room.free > room.reserve && !self.committer.has_lately_lacked_room();
        let Some(from) =
            twinning_from.filter(|_| has_room && self.pool.commits.may_delete() && !self.deleter.is_sparing())
        else {
            return Ok(false);
        };
        let (victims, next) = pages_without_a_twin(&self.transactions.view(), from)?;
        if victims.is_empty() && !has_a_ledger_without_a_twin(&self.transactions.view()) {
            *twinning_from = None;
            return Ok(false);
        }
        match self.copy_out(&victims) {
            // Compaction comes next, and may make room.
            Err(Error::Full) => return Ok(false),
            copied => copied?,
        };
        *twinning_from = next.or(has_a_ledger_without_a_twin(&self.transactions.view()).then_some(u64::MAX));
        if twinning_from.is_none() {
            // So that the old segments that are left are counted again.
            self.pool.members.doubt_from(SegmentId::FIRST);
        }
        Ok(true)
    }

    /// The most bytes that one step of gathering should be given. `None` if there is no room, or no time, for such work.
    pub fn room_for_gathering(&self) -> Option<u64> {
        let most = largest_segment(&self.pool, self.pool.members.params(), Kind::Data) as u64;
        let can_free = !self.deleter.is_sparing() && self.pool.members.kept_below().is_none();
        (self.transactions.free_bytes() > 4 * most && !self.committer.has_lately_lacked_room() && can_free)
            .then_some(most)
    }

    /// Puts `extents` next to each other. They are committed as of `view`, and each has its offset in the file of `owner`.
    pub fn gather(&self, view: &CommitView, owner: Owner, extents: &[(u64, Span)]) -> Result<Gathered> {
        let (_turn, layout) = (self.turn.lock(), Layout::of(view, extents)?);
        if !layout.is_scattered() {
            return Ok(Gathered::default());
        }
        let attempt = || self.copy(Fit::Everywhere, Edit::Copied, |copier| copy_strays(copier, view, owner, &layout));
        let done = until_durable(&self.pool, attempt)?;
        self.committer.commit().map(|()| done)
    }

    /// Commits the loss in a damaged segment, and then moves the rest of it, if there is room.
    pub fn rescue(&self, assessment: Assessment) -> Result<()> {
        if assessment.is_known {
            return Ok(());
        }
        self.pool.members.check_writable()?;
        let _turn = self.turn.lock();
        self.transactions.edit(assessment.verdict());
        // Copies that no commit can take would pile up.
        self.committer.commit()?;
        let Some(damaged) = self.transactions.view().segment(assessment.id)?.filter(|_| assessment.has_addresses())
        else {
            return Ok(());
        };
        // The original stays for as long as something refers to its lost bytes.
        if !assessment.lost.is_empty() {
            let intact = assessment.intact_pieces().map(|(_, bytes)| bytes.len() as u64).sum();
            self.check_budget(&GrowthBudget::of(&self.transactions).after_adding(damaged.purpose, intact))?;
        }
        let fill = |copier: &mut Copier| {
            copier.take_from(&damaged);
            assessment.intact_pieces().try_for_each(|(piece, bytes)| copier.add(piece, bytes))
        };
        until_durable(&self.pool, || self.copy(Fit::OnAQuorum, Edit::Copied, fill))?;
        self.committer.commit()
    }

    /// A segment has been found whole. If a loss was recorded for it, its shards have come back. Says whether that is so.
    pub fn note_whole(&self, descriptor: &Descriptor) -> Result<bool> {
        let (view, id) = (self.transactions.view(), descriptor.first_id());
        if !view.is_lost(descriptor)? || self.pool.members.check_writable().is_err() {
            return Ok(false);
        }
        self.transactions.edit(match view.ledger_segment(id) {
            Some(_) => Edit::Examined(id, Condition::Damaged),
            None => Edit::Lost { id, payload: Vec::new(), spans: Vec::new() },
        });
        self.committer.commit().map(|()| true)
    }
}
