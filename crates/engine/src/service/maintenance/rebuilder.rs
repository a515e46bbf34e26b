//! Works through the shards that a comparison has found missing or on their way out, in the order of their ids.

use std::collections::VecDeque;
use std::time::Duration;

use super::mender::Mender;
use super::pacer::Pacer;
use super::timetable::Timetable;
use super::transfer::{STEP_BYTES, Transfer, destinations};
use crate::backing::{Folder, SegmentId};
use crate::base::clock;
use crate::base::sync::{Mutex, thread};
use crate::pool::{Descriptor, Members, Presence};
use crate::service::comparison::Job;
use crate::service::context::Context;

/// Segments that are rebuilt side by side, while nothing else needs the drives.
const PARALLEL: usize = 2;
/// A step ends at the first of `STEP_BYTES` and these.
const STEP_JOBS: usize = 256;
const STEP_TIME: Duration = Duration::from_secs(2);
/// A member that lacks no more than this many counters is soon up to date.
const RECENT: u64 = 1024;

#[derive(Default)]
pub struct Rebuilder {
    repairs: Option<Repairs>,
    /// The members for which the metadata has been repaired ahead of the data.
    has_metadata: Members,
}

/// What the last comparison gave to do.
struct Repairs {
    /// Where it began. `None` for the metadata of all folders.
    from: Option<SegmentId>,
    jobs: VecDeque<Job>,
    to_examine: Vec<SegmentId>,
    bytes_wanted: u64,
    has_stored: bool,
}

/// A folder whose repairs have all been tried, with some success.
pub struct Repaired {
    pub from: SegmentId,
    pub bytes_wanted: u64,
}

impl Rebuilder {
    pub fn begin_round(&mut self) {
        self.repairs = None;
    }

    pub fn has_work(&self) -> bool {
        self.repairs.is_some()
    }

    pub fn take_up_folder(
        &mut self,
        from: SegmentId,
        mut jobs: Vec<Job>,
        to_examine: Vec<SegmentId>,
        bytes_wanted: u64,
    ) {
        jobs.sort_by_key(|job| !job.is_metadata);
        self.repairs =
            Some(Repairs { from: Some(from), jobs: jobs.into(), to_examine, bytes_wanted, has_stored: false });
    }

    /// Where a member has a long way to go, the metadata is repaired first, wherever it lies. Says whether that begins now.
    pub fn take_up_metadata(&mut self, cx: &Context) -> bool {
        let (pool, roster) = (cx.pool(), cx.pool().members.roster());
        let recent = SegmentId::first_with(pool.segments.open_counters().end.saturating_sub(RECENT));
        let far_behind = pool.members.uncompared().into_iter().filter(|(_, from)| from.folder() < recent.folder());
        let needy =
            (far_behind.map(|(member, _)| member).collect::<Members>() & pool.members.writable()) | roster.leaving();
        let is_new = !(needy - self.has_metadata).is_empty();
        // In a small pool, each comparison puts the metadata first.
        if self.has_work() || recent.folder() == Folder::Part(0) || cx.lacks_backings() {
            return false;
        }
        self.has_metadata = needy;
        let Some(Ok(segments)) = is_new.then(|| cx.store().commit_view().metadata_segments()) else { return false };
        let job = |descriptor: &Descriptor| {
            let Presence { holders, answered } = pool.segments.presence(descriptor);
            Job::of(descriptor, holders, roster.active(), pool.members.writable() - (descriptor.members() - answered))
                .filter(|_| holders.len() >= descriptor.params.k())
        };
        let jobs =
            segments.iter().filter(|descriptor| !(descriptor.members() & needy).is_empty()).filter_map(job).collect();
        self.repairs = Some(Repairs { from: None, jobs, to_examine: Vec::new(), bytes_wanted: 0, has_stored: false });
        true
    }

    pub fn step(
        &mut self,
        cx: &Context,
        timetable: &mut Timetable,
        pacer: &mut Pacer,
        mender: &mut Mender,
    ) -> Option<Repaired> {
        let repairs = self.repairs.as_mut()?;
        if let Some(id) = repairs.to_examine.pop() {
            mender.examine(cx, timetable, pacer, id);
            repairs.has_stored = true;
            return None;
        }
        if repairs.jobs.is_empty() {
            let Repairs { from, bytes_wanted, .. } = self.repairs.take().filter(|repairs| repairs.has_stored)?;
            return Some(Repaired { from: from?, bytes_wanted });
        }
        let (started, size) = (clock::now(), pacer.step_size(cx, STEP_BYTES));
        let threads = if size < STEP_BYTES { 1 } else { PARALLEL };
        let (mut count, mut bytes) = (0, 0);
        let next = || {
            let has_room = count == 0 || (count < STEP_JOBS && bytes < size && clock::since(started) < STEP_TIME);
            let job = has_room.then(|| repairs.jobs.pop_front()).flatten()?;
            (count, bytes) = (count + 1, bytes + job.bytes);
            Some(job)
        };
        let (stored, done) = work_on(cx, next, threads);
        // What has failed remains to be repaired.
        let mut findings = cx.findings();
        repairs.from.inspect(|from| findings.folders.note_repaired(from.folder(), done));
        findings.work.advance_repair(done);
        drop(findings);
        repairs.has_stored |= done > 0;
        if stored > 0 {
            timetable.note_headway();
        }
        pacer.rest(cx, started, stored);
        None
    }
}

/// Returns the bytes that were stored, and the bytes that no longer need to be.
fn work_on(cx: &Context, next: impl FnMut() -> Option<Job> + Send, threads: usize) -> (u64, u64) {
    let (view, next, transfer, obsolete) =
        (cx.store().commit_view(), Mutex::new(next), Transfer::new(cx), Mutex::new(0));
    thread::side_by_side(threads, || {
        for job in std::iter::from_fn(|| next.lock()()) {
            match view.segment(job.id) {
                Ok(Some(descriptor)) => {
                    let wanted = destinations(cx, &descriptor, job.holders);
                    transfer.stage(descriptor, job.holders, wanted);
                }
                Ok(None) => *obsolete.lock() += job.bytes,
                Err(_) => {}
            }
        }
    });
    let stored = transfer.publish();
    (stored, stored + obsolete.into_inner())
}
