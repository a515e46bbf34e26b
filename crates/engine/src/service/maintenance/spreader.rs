//! Moves shards between sites, in a pool with more members than a segment has shards, until each segment is as even as it can be.
//! Only a pass that finds nothing to move shows that. It starts over after a restart.

use std::time::{Duration, Instant};

use super::pacer::Pacer;
use super::timetable::Timetable;
use super::transfer::{STEP_BYTES, Transfer};
use crate::backing::SegmentId;
use crate::base::clock;
use crate::base::error::Result;
use crate::code::Role;
use crate::pool::{Cursor, Descriptor, MemberId, Members, Roster, Sites};
use crate::service::context::Context;
use crate::service::findings::TaskKind;

const BATCH: usize = 256;
/// After a pass that got nowhere, as when a site is full. Each reads the whole ledger.
const REST: Duration = Duration::from_secs(6 * 3600);

struct Pass {
    /// Of the members, when it began.
    changes: u64,
    at: Cursor,
    /// The members know how all later segments were placed.
    end: SegmentId,
    has_found_uneven: bool,
    has_moved: bool,
}

/// Until the time is up, the members change, or a command asks for maintenance.
struct Rest {
    since: Instant,
    changes: u64,
    request: u64,
}

#[derive(Default)]
pub struct Spreader {
    pass: Option<Pass>,
    rest: Option<Rest>,
}

/// Shards cross the network for it, so a pool whose owner has named no site does it only for a gain that `status` shows.
fn is_worth_it(roster: &Roster, sites: &Sites) -> bool {
    let (members, params) = (sites.spread(roster.active()), roster.params);
    let [evenest, worst] = [members.evenest(params.n()), members.worst(params.n())].map(|spread| {
        (spread.can_lose(params.can_lose()), spread.largest() >= params.k(), spread.largest() > params.l.into())
    });
    !sites.leave_no_choice(roster.active(), params.n()) && (roster.has_named_sites() || evenest != worst)
}

/// Each takes a shard from the site that has the most, to one that has at least two fewer, and room.
fn moves_for(cx: &Context, descriptor: &Descriptor, sites: &Sites, active: Members) -> Vec<(Role, MemberId)> {
    let (mut placed, mut moves) = (descriptor.members(), Vec::new());
    let roomiest_of = |members: Members| cx.pool().segments.roomiest(members, descriptor.shard_len() as u64);
    loop {
        let unmoved = descriptor.roles_of(placed).iter();
        let Some(role) = unmoved.max_by_key(|&role| sites.crowd(descriptor.member(role), placed)) else { return moves };
        let (from, vacant) = (descriptor.member(role), active - placed - descriptor.members());
        let on_sites_with =
            |shards: usize| vacant.iter().filter(|&other| sites.crowd(other, placed) == shards).collect();
        let Some(to) = (0..sites.crowd(from, placed).saturating_sub(1)).map(on_sites_with).find_map(roomiest_of) else {
            return moves;
        };
        placed = (placed - Members::of(from)) | Members::of(to);
        moves.push((role, to));
    }
}

impl Spreader {
    /// One step. Says whether it did anything.
    pub fn step(&mut self, cx: &Context, timetable: &mut Timetable, pacer: &mut Pacer) -> bool {
        let (members, roster) = (&cx.pool().members, cx.pool().members.roster());
        if roster.active().len() <= roster.params.n() {
            return false;
        }
        let (sites, changes, request) = (members.sites(), members.changes(), timetable.request());
        self.rest.take_if(|rest| clock::since(rest.since) > REST || (rest.changes, rest.request) != (changes, request));
        let is_calm = roster.leaving().is_empty()
            && !(roster.is_reshaping() || roster.chores.rebalance || roster.frees_nothing())
            && (roster.active() - members.writable()).is_empty()
            && members.check_writable().is_ok()
            && !cx.findings().lacks_shards();
        if self.rest.is_some() || !is_calm || !is_worth_it(&roster, &sites) || members.is_spread() {
            return false;
        }
        let got_somewhere = match self.pass.take().filter(|pass| pass.changes == changes) {
            Some(pass) => self.go_on(cx, timetable, pacer, &sites, pass),
            None => self.begin(cx, changes),
        };
        if !got_somewhere
            .inspect_err(|error| log::warn!("cannot spread shards over the sites: {error}"))
            .unwrap_or(false)
        {
            self.rest = Some(Rest { since: clock::now(), changes, request });
        }
        true
    }

    fn begin(&mut self, cx: &Context, changes: u64) -> Result<bool> {
        cx.pool().members.begin_spreading();
        let end = SegmentId::first_with(cx.pool().segments.open_counters().end);
        cx.store().compactor.settle()?;
        self.pass = Some(Pass { changes, at: Cursor::default(), end, has_found_uneven: false, has_moved: false });
        Ok(true)
    }

    fn go_on(
        &mut self,
        cx: &Context,
        timetable: &mut Timetable,
        pacer: &mut Pacer,
        sites: &Sites,
        mut pass: Pass,
    ) -> Result<bool> {
        let (started, view, active) = (clock::now(), cx.store().commit_view(), cx.pool().members.roster().active());
        let (from, batch) = (pass.at, view.segments(pass.at.next, Some(pass.end), BATCH)?);
        if batch.is_empty() {
            cx.findings().work.end(TaskKind::Rebalance);
            if pass.has_moved {
                // That round deletes the shards that have been moved.
                timetable.note_work_done();
            }
            return Ok(if pass.has_found_uneven { pass.has_moved } else { cx.pool().members.end_spreading() });
        }
        let (size, transfer, mut staged) = (pacer.step_size(cx, STEP_BYTES), Transfer::new(cx), 0);
        for descriptor in batch {
            pass.at = pass.at.after(descriptor.id, descriptor.stored());
            if sites.is_even(descriptor.members(), active) {
                continue;
            }
            pass.has_found_uneven = true;
            // It cannot be moved now, but its shards may come back.
            if view.is_lost(&descriptor)? {
                continue;
            }
            let (moves, holders) = (moves_for(cx, &descriptor, sites, active), descriptor.members());
            staged += (moves.len() * descriptor.shard_len()) as u64;
            transfer.stage(descriptor, holders, moves);
            if staged >= size {
                break;
            }
        }
        let (stored, total) = (transfer.publish(), view.stored_bytes());
        drop(view);
        pass.has_moved |= stored > 0;
        cx.findings().work.advance_pass(TaskKind::Rebalance, from.bytes, pass.at.bytes, total);
        self.pass = Some(pass);
        pacer.rest(cx, started, stored);
        Ok(true)
    }
}
