//! Scrub: examines every segment in the order of their ids. Its place is kept in the roster, so it
//! resumes after a restart.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::time::Duration;

use super::mender::Mender;
use super::pacer::Pacer;
use super::timetable::Timetable;
use crate::backing::{GIVE_UP, SegmentId};
use crate::base::clock;
use crate::base::names::shown;
use crate::base::text::{counted, size};
use crate::pool::{Cursor, Descriptor, MemberId, Members, Stripe};
use crate::repair::Inquiry;
use crate::service::audit::{audit_while, note_audit};
use crate::service::context::Context;
use crate::service::findings::TaskKind;
use crate::service::history::note;
use crate::service::scrub_times::is_a_scrub_due;

const SEGMENTS_A_STEP: usize = 64;
const STEP_BYTES: u64 = 192 << 20;
/// Segments that are being read beside the one that is examined.
const MAX_AHEAD: usize = 3;
/// An audit rests after this long, if programs are busy.
const AUDIT_STEP: Duration = Duration::from_millis(250);
/// An audit that has had to give way so often is left to the next scrub.
const MAX_AUDITS: u32 = 10;

/// To step over a part of the ledger that cannot be read.
fn a_little_after(id: SegmentId) -> SegmentId {
    match (id.counter(), u128::from_be_bytes(id.bytes).checked_add(1 << 116)) {
        (Some(counter), _) => SegmentId::first_with(counter + 16),
        (None, Some(next)) => SegmentId::unordered(next.to_be_bytes()),
        (None, None) => SegmentId::first_with(0),
    }
}

/// The scrub that is under way.
struct Scrubbing {
    at: Cursor,
    /// Later segments were written since it began.
    end: SegmentId,
    /// Those whose shards it waits for.
    members: Members,
    /// It began with too few backings, and so proves nothing.
    is_blind: bool,
    /// The segment that is being read a second time.
    retried: Option<SegmentId>,
    /// How often its audit has begun.
    audits: u32,
}

#[derive(Default)]
pub struct Scrubber {
    under_way: Option<Scrubbing>,
}

impl Scrubber {
    /// Returns how many scrubs have ended before this one.
    pub fn restart(&mut self, cx: &Context, by_proof: bool) -> u64 {
        let mut findings = cx.findings();
        cx.pool().members.update_chores(|chores, _| chores.start_a_scrub(by_proof));
        self.under_way = None;
        findings.scrub.set_paused(false);
        cx.announce();
        findings.scrub.passes_ended()
    }

    /// Examines the next few segments, if a scrub is under way or due. Says whether it did anything.
    pub fn step(
        &mut self,
        cx: &Context,
        timetable: &mut Timetable,
        pacer: &mut Pacer,
        mender: &mut Mender,
        may_audit: bool,
    ) -> bool {
        let (pool, started) = (cx.pool(), clock::now());
        let Some(from) = pool.members.roster().chores.scrub_from else {
            self.under_way = None;
            cx.findings().scrub.set_paused(false);
            start_scrub_if_due(cx);
            return false;
        };
        let resumed = self.under_way.take().filter(|scrubbing| scrubbing.at == from);
        let mut scrubbing = resumed.unwrap_or_else(|| begin_scrubbing(cx, from));
        if has_to_pause(cx, &mut scrubbing) {
            self.under_way = Some(scrubbing);
            return false;
        }
        let view = cx.store().commit_view();
        let (total, batch) = (view.stored_bytes(), view.segments(from.next, Some(scrubbing.end), SEGMENTS_A_STEP));
        // Nothing that is listed is deleted while it is being read.
        let view = batch.as_ref().is_ok_and(|batch| !batch.is_empty()).then_some(view);
        let (next, bytes) = match batch {
            Ok(batch) if batch.is_empty() && !may_audit => {
                self.under_way = Some(scrubbing);
                return false;
            }
            Ok(batch) if batch.is_empty() => {
                (Some(from).filter(|_| !audit_at_the_end(cx, timetable, pacer, &mut scrubbing)), 0)
            }
            Ok(batch) => {
                let (next, bytes) = examine_all(cx, timetable, pacer, mender, &mut scrubbing, from, batch);
                (Some(next), bytes)
            }
            // What hides the ledger may be an outage that is not known yet.
            Err(_) if tries_again(cx, &mut scrubbing, from.next) => (Some(from), 0),
            Err(_) => (Some(Cursor { next: a_little_after(from.next), ..from }), 0),
        };

        let mut findings = cx.findings();
        findings.scrub.count_checked(bytes);
        findings.work.advance_pass(
            TaskKind::Scrub,
            from.bytes,
            next.map_or(total.max(from.bytes), |next| next.bytes),
            total,
        );
        let (is_blind, mut has_ended) = (scrubbing.is_blind, false);
        pool.members.update_chores(|chores, _| {
            // Someone may have stopped it, or started it anew, meanwhile.
            if chores.scrub_from == Some(from) {
                (chores.scrub_from, has_ended) = (next, next.is_none());
                self.under_way = next.map(|at| Scrubbing { at, ..scrubbing });
            }
        });
        if has_ended {
            findings.scrub.end_a_pass((!is_blind).then(|| record_the_end(cx, from.bytes)).flatten());
        }
        drop((findings, view));
        if next.is_none() {
            cx.announce();
        }
        pacer.rest(cx, started, bytes);
        true
    }
}

/// The last step of a scrub. It gives way to all other maintenance, and then begins anew. Says whether it has ended.
fn audit_at_the_end(cx: &Context, timetable: &Timetable, pacer: &mut Pacer, scrubbing: &mut Scrubbing) -> bool {
    scrubbing.audits += 1;
    if !cx.pool().keys().is_full() || cx.pool().members.doubts_the_books() {
        return true;
    } else if scrubbing.audits > MAX_AUDITS {
        log::warn!(
            "the scrub ends without its audit, which other work has kept interrupting; `regenfs check` does one"
        );
        return true;
    }
    let (members, request) = (&cx.pool().members, timetable.request());
    let (changes, pacer, rested) = (members.changes(), RefCell::new(pacer), Cell::new(clock::now()));
    let is_wanted = || {
        if clock::since(rested.get()) > AUDIT_STEP {
            pacer.borrow_mut().rest(cx, rested.get(), 0);
            rested.set(clock::now());
        }
        let findings = cx.findings();
        !findings.is_stopping()
            && findings.rounds.last_request() == request
            && members.changes() == changes
            && members.roster().chores.scrub_from.is_some()
            // What `repair` mends meanwhile, this audit would report as still wrong.
            && !members.doubts_the_books()
            && (cx.lacks_backings() || findings.new_suspect(cx.pool()).is_none())
    };
    match audit_while(cx, is_wanted) {
        Ok(report) => report.inspect(|report| note_audit(cx, report)).is_some(),
        // What hides a page may be an outage that is not known yet. Otherwise the scrub has reported the loss.
        Err(_) if tries_again(cx, scrubbing, scrubbing.end) => false,
        Err(error) => {
            log::warn!("the scrub's audit has not ended: {error}");
            true
        }
    }
}

fn start_scrub_if_due(cx: &Context) {
    let pool = cx.pool();
    if is_a_scrub_due(cx, &pool.members.roster().chores) && !pool.settings().read_only && !cx.lacks_backings() {
        log::info!("starting a scheduled scrub");
        pool.members.update_chores(|chores, _| chores.start_a_scrub(!chores.needs_a_full_scrub));
    }
}

/// Records a scrub that has `checked` so many bytes, in the roster and in the history. Returns what it says of damage, if
/// there was any.
fn record_the_end(cx: &Context, checked: u64) -> Option<String> {
    let members = &cx.pool().members;
    let (damage, backings) = (members.take_damage_since_scrub(), members.backings());
    let total = damage.iter().fold(0u64, |sum, (_, count)| sum.saturating_add(*count));
    members.update_chores(|chores, _| chores.record_a_scrub(total));
    let on_one = |(member, count): &(MemberId, u64)| {
        let backing = backings.iter().find(|backing| backing.id == *member)?;
        Some(format!("{count} on {}{}", shown(&backing.path), backing.which_drive()))
    };
    let found = match total as usize {
        0 => "No damage was found".to_owned(),
        total => {
            let places: Vec<String> = damage.iter().filter_map(on_one).collect();
            format!("It and the reads before it have found {}: {}", counted(total, "damaged file"), places.join("; "))
        }
    };
    let news = format!("A scrub has checked {}. {found}.", size(checked));
    note(cx, "scrub", &news);
    (total > 0).then_some(news)
}

fn begin_scrubbing(cx: &Context, from: Cursor) -> Scrubbing {
    let pool = cx.pool();
    if from == Cursor::default() {
        let mut findings = cx.findings();
        findings.scrub.begin_a_pass();
        findings.work.end_any();
        drop(findings);
        pool.recheck_the_medium();
    }
    // What the log holds gets into segments. If that fails, it is checked when it is replayed.
    let _ = cx.store().compactor.settle();
    let end = SegmentId::first_with(pool.segments.open_counters().end);
    let members = pool.members.worth_waiting_for();
    let is_blind = cx.lacks_backings() && (members & pool.members.roster().holders()).len() < pool.members.params().k();
    Scrubbing { at: from, end, members, is_blind, retried: None, audits: 0 }
}

/// A backing that drops out is waited for a while. With too few left to read from, that lasts until they return.
fn has_to_pause(cx: &Context, scrubbing: &mut Scrubbing) -> bool {
    let (members, lacks_backings) = (&cx.pool().members, cx.lacks_backings());
    let (holders, readable, mut findings) = (members.roster().holders(), members.readable(), cx.findings());
    let has_waited = findings.scrub.has_paused_for(GIVE_UP);
    let awaited = if has_waited && !lacks_backings { Members::EMPTY } else { scrubbing.members };
    scrubbing.members = (awaited | readable) & holders;
    let pauses = !(scrubbing.members - readable).is_empty() || (lacks_backings && !scrubbing.is_blind);
    findings.scrub.set_paused(pauses);
    pauses
}

/// After a read that some backing did not answer: once more in any case, and again after each pause.
fn tries_again(cx: &Context, scrubbing: &mut Scrubbing, id: SegmentId) -> bool {
    cx.pool().members.refresh_if_unsure();
    has_to_pause(cx, scrubbing) || scrubbing.retried.replace(id) != Some(id)
}

/// Returns where to go on, and the bytes read.
fn examine_all(
    cx: &Context,
    timetable: &mut Timetable,
    pacer: &mut Pacer,
    mender: &mut Mender,
    scrubbing: &mut Scrubbing,
    mut at: Cursor,
    batch: Vec<Descriptor>,
) -> (Cursor, u64) {
    let (pool, step_size, mut bytes) = (cx.pool(), pacer.step_size(cx, STEP_BYTES), 0);
    let fits = |descriptor: &Descriptor| {
        let before = bytes;
        bytes += descriptor.stored();
        before == 0 || before < step_size
    };
    let stripes: Vec<Stripe> =
        batch.into_iter().take_while(fits).map(|descriptor| pool.segments.stripe(descriptor)).collect();
    // In a wide pool it takes several segments to give every drive work.
    let ahead = scrubbing.members.len().div_ceil(pool.members.params().n()).clamp(1, MAX_AHEAD);
    let by_proof = pool.members.roster().chores.scrubs_by_proof;
    let (mut unread, mut reading, mut bytes_read) = (stripes.iter(), VecDeque::new(), 0);
    for stripe in &stripes {
        reading
            .extend(unread.by_ref().take(ahead + 1 - reading.len()).map(|next| Inquiry::begin(pool, next, by_proof)));
        let Some(inquiry) = reading.pop_front() else { break };
        let (descriptor, found) = (&stripe.descriptor, inquiry.finish());
        let silent = (descriptor.members() & scrubbing.members) - descriptor.members_of(found.answered);
        if !silent.is_empty() && tries_again(cx, scrubbing, descriptor.id) {
            break;
        }
        (at, bytes_read) = (at.after(descriptor.id, descriptor.stored()), bytes_read + found.bytes_read);
        mender.mend(cx, timetable, descriptor, found);
    }
    (at, bytes_read)
}
