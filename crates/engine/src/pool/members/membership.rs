//! The members of an open pool. It notices backings that go, come or change; an unchanged one costs a
//! few cached `stat` calls.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::base::sync::{Mutex, MutexGuard};

use super::duties::{self, Replace};
use super::fence::Guard;
use super::health::Handle;
use super::lag::ComparedRange;
use super::report::{self, BackingReport, IgnoredPath};
use super::scan::{Given, scan_all};
use super::table::Table;
use crate::backing::{Batch, GIVE_UP, Lane, Name, PATIENCE, SegmentId, Space};
use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::base::names::shown;
use crate::base::sync::Rank;
use crate::code::Params;
use crate::crypto::KeyEpoch;
use crate::pool::context::{PoolContext, shard_dir_of};
use crate::pool::records::{Chores, Compression, MemberId, Members, Roster};

/// A probe that takes longer is picked up by a later round.
const PROBE_WAIT: Duration = Duration::from_millis(200);

pub struct Membership {
    context: Arc<PoolContext>,
    order: Mutex<()>,
    table: Mutex<Table>,
    /// Members that were not listed, and are not where they were recorded either.
    gone: Mutex<Members>,
}

/// The right to write roots, labels and the log, and to change who lies where.
pub struct Order<'a> {
    _guard: MutexGuard<'a, ()>,
}

/// For the other parts of the pool.
impl Membership {
    pub(in crate::pool) fn new(context: Arc<PoolContext>, table: Table) -> Membership {
        Membership {
            context,
            order: Mutex::ranked(Rank::Roots, ()),
            table: Mutex::ranked(Rank::Members, table),
            gone: Mutex::default(),
        }
    }

    pub(in crate::pool) fn order(&self) -> Order<'_> {
        Order { _guard: self.order.lock() }
    }

    pub(in crate::pool) fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock()
    }

    pub(in crate::pool) fn guard(&self) -> Guard {
        Guard::new(self.context.keys.clone(), self.table().latest_term())
    }

    pub(in crate::pool) fn probe(&self) {
        let (mut batch, shard_dir) = (Batch::default(), shard_dir_of(self.context.id));
        let jobs = self.table().due_probes();
        for job in jobs {
            let drive = job.drive.clone();
            drive.backing().rest();
            if !drive.is_busy(Lane::Probe) {
                batch.submit((), &drive, Lane::Probe, move |backing| {
                    job.run(backing, shard_dir);
                    Ok(())
                });
            }
        }
        let deadline = clock::now() + PROBE_WAIT;
        while batch.next_within(deadline.saturating_duration_since(clock::now())).is_some() {}
    }

    /// Waits for the probes that active members have yet to answer, whichever thread has asked. Says whether there were any.
    pub(in crate::pool) fn await_late_probes(&self) -> bool {
        let table = self.table();
        let mut late: Vec<_> =
            table.handles(table.roster().active()).into_values().map(|handle| handle.drive).collect();
        drop(table);
        let mut have_answered = || {
            late.retain(|drive| drive.is_busy(Lane::Probe) && drive.stalled_for() < GIVE_UP);
            Ok::<_, Infallible>(late.is_empty())
        };
        let were_any = have_answered() == Ok(false);
        let _ = clock::poll(GIVE_UP, PROBE_WAIT / 20, have_answered);
        were_any
    }

    /// Scans the locations that the probes have shown to be changed.
    pub(in crate::pool) fn rescan_changed(&self, order: &Order, is_regular: bool) {
        let mut table = self.table();
        let (mut changed, left_behind) = (table.absorb_probes(is_regular), table.handles(table.left_behind()));
        drop(table);
        // Commits would wait for that scan.
        changed.retain(|&location| left_behind.values().all(|handle| handle.location != location));
        self.rescan(order, changed);
    }

    pub(in crate::pool) fn rescan(&self, _: &Order, mut locations: Vec<usize>) {
        let table = self.table();
        locations.retain(|&i| !table.locations()[i].drive().is_stalled());
        let given: Vec<Given> = locations.iter().map(|&i| table.locations()[i].given().clone()).collect();
        let spent: Vec<u128> = locations.iter().map(|&i| table.locations()[i].spent()).collect();
        drop(table);
        let scans = scan_all(&given, Some(&self.context.keys), 0);
        let mut table = self.table();
        for ((location, scan), spent) in locations.into_iter().zip(scans).zip(spent) {
            table.absorb_scan(location, scan, spent);
        }
        table.identify();
    }

    /// So that the next scan reads labels and roots from the medium. It wakes the drives, since a scan does not wait for that.
    pub(in crate::pool) fn uncache_labels_and_roots(&self) {
        let (mut batch, table) = (Batch::default(), self.table());
        for Handle { drive, expected, .. } in table.handles(table.readable(GIVE_UP)).into_values() {
            batch.submit((), &drive, Lane::Ordered, move |backing| {
                Name::LABELS.into_iter().chain(Name::ROOTS).for_each(|name| backing.uncache(expected, name));
                backing.read(expected, Name::LABELS[0], std::slice::from_ref(&(0..1)), &mut [0])
            });
        }
        drop(table);
        batch.finish(|_| false);
    }

    /// Says whether the backings have changed since `changes` was counted. While one of `members`
    /// has dropped out of late, it waits for that.
    pub(in crate::pool) fn await_change(&self, changes: u64, members: Members) -> bool {
        self.refresh_if_unsure();
        let is_awaited = |member| self.table().health(member).is_some_and(|health| health.dropped_within(GIVE_UP));
        while self.changes() == changes {
            if !members.iter().any(is_awaited) {
                return false;
            }
            clock::sleep(PROBE_WAIT);
            self.refresh();
        }
        true
    }

    pub(in crate::pool) fn engage_spares(&self, _: &Order, when: Replace) {
        if self.context.may_commit() {
            let gone = *self.gone.lock();
            duties::engage_spares(&mut self.table(), when, gone);
            duties::take_back_the_displaced(&mut self.table());
        }
    }
}

/// How the members are.
impl Membership {
    /// Notices what has changed, unless another thread is at work on the backings. Writes nothing.
    pub fn refresh(&self) {
        if let Some(guard) = self.order.try_lock_for(PROBE_WAIT) {
            self.probe();
            self.rescan_changed(&Order { _guard: guard }, false);
        }
    }

    /// [`Self::refresh`], if a request has found a backing changed.
    pub fn refresh_if_unsure(&self) {
        let is_unsure = self.table().is_unsure();
        if is_unsure {
            self.refresh();
        }
    }

    /// As the next commit will record it.
    pub fn roster(&self) -> Roster {
        self.table().roster().clone()
    }

    /// The code of new segments.
    pub fn params(&self) -> Params {
        self.table().roster().params
    }

    /// The master key of new segments.
    pub fn key_epoch(&self) -> KeyEpoch {
        self.table().roster().sharing.epoch()
    }

    /// The id below which no shard may be deleted, while a salvage waits for the owner to accept it.
    pub fn kept_below(&self) -> Option<SegmentId> {
        self.table().roster().chores.kept_below
    }

    /// Whether the ledger has been found wrong, and has not been mended since.
    pub fn doubts_the_books(&self) -> bool {
        self.table().roster().doubts_the_books
    }

    pub fn set_doubts_the_books(&self, doubts: bool) {
        self.table().roster_mut().doubts_the_books = doubts;
    }

    /// See [`Roster::keeps_more_snapshots`].
    pub fn keeps_more_snapshots(&self) -> bool {
        self.table().roster().keeps_more_snapshots
    }

    /// Returns what it was before.
    pub fn set_keeps_more_snapshots(&self, keeps_more: bool) -> bool {
        std::mem::replace(&mut self.table().roster_mut().keeps_more_snapshots, keeps_more)
    }

    /// With [`Settings::reads_outsiders`](crate::pool::Settings): the members whose history has parted from ours, and those
    /// that have no root to tell by.
    pub fn outsiders(&self) -> Members {
        let table = self.table();
        let is_rootless = |member: &MemberId| table.scan_of(*member).is_some_and(|scan| scan.best_root().is_none());
        table.forked() | table.roster().members.keys().copied().filter(is_rootless).collect()
    }

    pub fn compression(&self) -> Compression {
        self.table().roster().compression
    }

    /// Begins a pass that rewrites all segments which are not as new ones would be.
    pub fn start_rewriting(&self) {
        let mut table = self.table();
        let roster = table.change_roster();
        roster.start_reshape(roster.params);
    }

    /// With `existing`, a pass over all segments before that id begins.
    pub fn set_compression(&self, compression: Compression, existing: Option<SegmentId>) {
        let mut table = self.table();
        let roster = table.change_roster();
        if existing.is_some() {
            roster.start_reshape(roster.params);
        }
        // A pass that was to compress must not go on to do the opposite.
        let goes_on = (compression == Compression::Off) == (roster.compression == Compression::Off);
        (roster.compression, roster.chores.repack_below) =
            (compression, existing.or(roster.chores.repack_below.filter(|_| goes_on)));
    }

    /// The members that answer promptly.
    pub fn readable(&self) -> Members {
        self.table().readable(PATIENCE)
    }

    /// The members that answer promptly, and the stalled ones that may only be spinning up.
    pub fn worth_waiting_for(&self) -> Members {
        self.table().readable(GIVE_UP)
    }

    /// The members that have stalled, but not for long enough to give up on them.
    pub fn stalled(&self) -> Members {
        let table = self.table();
        table.readable(GIVE_UP) - table.readable(PATIENCE)
    }

    pub fn writable(&self) -> Members {
        let table = self.table();
        if self.context.settings.read_only || table.is_outdated() { Members::EMPTY } else { table.writable(PATIENCE) }
    }

    /// Whether another writer has taken the pool over.
    pub fn is_outdated(&self) -> bool {
        self.table().is_outdated()
    }

    /// Whether the pool could commit, were it not opened read-only.
    pub fn has_quorum(&self) -> bool {
        let table = self.table();
        table.can_store() && !table.is_outdated()
    }

    pub fn check_writable(&self) -> Result<()> {
        let table = self.table();
        if self.context.settings.read_only {
            Err(Error::ReadOnly("it was opened that way"))
        } else if !self.context.keys.is_full() {
            Err(Error::ReadOnly("only its maintenance key was given"))
        } else if table.is_outdated() {
            Err(Error::ReadOnly("its backings hold later commits than this mount knows; mount it again"))
        } else if !table.can_store() {
            Err(Error::ReadOnly("too few backings take writes"))
        } else {
            Ok(())
        }
    }

    /// Counts the events after which shards may be missing, or may now be repaired.
    pub fn changes(&self) -> u64 {
        self.table().changes()
    }

    /// The member that is, or last was, at `path`.
    pub fn member_at(&self, path: &Path) -> Result<MemberId> {
        self.table().member_at(path).ok_or_else(|| {
            Error::Failed(format!("{} is not a backing of this pool\n`regenfs status` lists them.", shown(path)))
        })
    }

    /// Each present member's part of its device, were `members` all that use it.
    pub fn spaces(&self, members: Members) -> BTreeMap<MemberId, Space> {
        self.table().spaces(members)
    }

    /// All members, except spares that were not given.
    pub fn backings(&self) -> Vec<BackingReport> {
        report::backings(&self.table(), self.context.id)
    }

    pub fn ignored_paths(&self) -> Vec<IgnoredPath> {
        report::ignored_paths(&self.table())
    }

    /// The members whose backing has lost its share of the key with its labels, or has only an old one.
    pub fn shareless(&self) -> Members {
        report::shareless(&self.table(), self.context.id)
    }

    /// All that were given.
    pub fn paths(&self) -> Vec<PathBuf> {
        self.table().locations().iter().map(|location| location.given().path.clone()).collect()
    }

    /// The given paths at which something could not be opened for lack of permission.
    pub fn denied_paths(&self) -> Vec<PathBuf> {
        self.table().denied_paths()
    }

    /// Far members that were replaced for their absence, have returned, and are left as they were.
    pub fn kept_copies(&self) -> Members {
        self.table().kept_copies()
    }

    /// Where the members lay when the newest commit was made.
    pub fn recorded_paths(&self) -> Vec<PathBuf> {
        self.table().newest_root().roster.members.values().map(|member| member.place.path()).collect()
    }

    /// Where the members that are here lie, each with a number that tells its directory from all others.
    pub fn present_directories(&self) -> Vec<(PathBuf, u64)> {
        let table = self.table();
        let scans = table.roster().members.keys().filter_map(|&member| table.scan_of(member));
        scans.map(|scan| (scan.place.path(), scan.stamp.directory)).collect()
    }

    /// From now on, only later errors of `members` are warned of.
    pub fn clear_errors(&self, members: Members) {
        let mut table = self.table();
        members.iter().for_each(|member| table.clear_errors(member));
    }

    /// The damaged files that were found on each member since the last call, which is for the end of a scrub.
    pub fn take_damage_since_scrub(&self) -> Vec<(MemberId, u64)> {
        let mut table = self.table();
        let all = table.roster_mut().members.iter_mut();
        all.map(|(&id, member)| (id, std::mem::take(&mut member.corrupt_since_scrub)))
            .filter(|found| found.1 > 0)
            .collect()
    }

    pub fn has_remote(&self) -> bool {
        self.table().locations().iter().any(|location| location.drive().backing().is_remote())
    }

    /// Requests to a far backing go side by side, and so their syncs do. On fast drives, waiting for a group only costs time.
    pub fn gain_by_sharing_syncs(&self) -> bool {
        !self.has_remote()
            && self.table().locations().iter().any(|location| location.drive().backing().has_slow_syncs())
    }

    /// The members that can project their rows at the far end.
    pub fn computing(&self) -> Members {
        self.table().members_that(|health, handle| handle.drive.backing().computes() && !health.has_lied())
    }

    /// The members that can prove at the far end that they hold a shard.
    pub fn proving(&self) -> Members {
        self.table().members_that(|health, handle| handle.drive.backing().proves() && !health.has_lied())
    }

    /// The members that have lately held up repairs.
    pub fn slow_helpers(&self) -> Members {
        self.table().members_that(|_, handle| handle.drive.is_a_slow_helper())
    }

    /// The slow member, if there is one, that writes go on without just now.
    pub fn left_behind(&self) -> Members {
        self.table().left_behind()
    }

    /// Before labels or roots are written that every member has to get. It lasts until a member is next outpaced.
    pub fn wait_for_stragglers_again(&self) {
        self.table().locations().iter().for_each(|location| location.drive().set_outpaced(false));
    }

    /// Whether a member lacks shards that writes have not waited for.
    pub fn is_a_straggler_behind(&self) -> bool {
        let table = self.table();
        table.members_that(|_, handle| handle.drive.is_outpaced()).iter().any(|member| table.is_behind(member))
    }

    /// From where segments may have too few shards here. `None` if all are sure to have enough.
    pub fn incomplete_from(&self) -> Option<SegmentId> {
        let table = self.table();
        let (roster, readable) = (table.roster(), table.readable(PATIENCE));
        let gap = |member| if readable.contains(member) { table.behind_from(member) } else { Some(SegmentId::FIRST) };
        let mut gaps: Vec<SegmentId> = roster.holders().iter().filter_map(gap).collect();
        gaps.sort_unstable();
        gaps.get(roster.tolerance().unwrap_or(0).saturating_sub(self.context.settings.liars)).copied()
    }

    /// Whether the members without a root here are too few to hold a later commit by themselves.
    pub fn has_seen_the_newest_root(&self) -> bool {
        let table = self.table();
        // Under `--liars`, a member may hold a later root that was not believed.
        let agrees = |member: &MemberId| {
            let root = table.scan_of(*member).and_then(|scan| scan.best_root());
            root.is_some_and(|file| file.root.commit <= table.newest_root().commit)
        };
        let seen: Members = table.readable(GIVE_UP).iter().filter(agrees).collect();
        table.all_voters().iter().any(|voters| voters.need_one_of(seen))
    }

    /// Whether the pool was opened at an earlier commit than its newest, and has made none since.
    pub fn has_rewound(&self) -> bool {
        let table = self.table();
        table.current_commit() < table.newest_root().commit
    }

    /// Whether it has rewound to a commit that the newest did not keep. Nothing tells where its data has moved since.
    pub fn has_rewound_past_the_kept_commits(&self) -> bool {
        let table = self.table();
        let (commit, newest) = (table.current_commit(), table.newest_root());
        commit < newest.commit && newest.rewound().all(|kept| kept.commit != commit)
    }

    /// Whether no commit in format 2 has been made yet.
    pub fn needs_conversion(&self) -> bool {
        self.table().needs_conversion()
    }

    /// Whether so many are absent that the first release could go on with those alone.
    pub fn is_conversion_blocked(&self) -> bool {
        let table = self.table();
        !table.may_convert(table.writable(GIVE_UP))
    }

    /// The members that are absent, or lack the commit that was opened.
    pub fn lagging(&self) -> Members {
        let table = self.table();
        let current = table.members_that(|_, handle| handle.ceiling >= table.current_commit());
        table.roster().holders() - (current & table.readable(PATIENCE))
    }

    /// For the members that answer promptly: from where each has missed something, and is still to be compared.
    pub fn uncompared(&self) -> BTreeMap<MemberId, SegmentId> {
        self.table().uncompared()
    }

    /// Keeps the drives from being unmounted, as a shutdown would do, until the result is dropped. It does not wait.
    pub fn hold_drives(&self) -> impl Sized + use<> {
        let table = self.table();
        let handles = table.handles(table.writable(PATIENCE));
        drop(table);
        let mut batch = Batch::default();
        for handle in handles.values().filter(|handle| !handle.drive.backing().is_remote()) {
            batch.submit((), &handle.drive, Lane::Bulk, |backing| Ok(backing.hold()));
        }
        batch
    }
}

/// What others have found, or want.
impl Membership {
    /// Of the `compared` members, just the `lacking` miss a shard in `range`.
    pub fn end_comparing(&self, range: ComparedRange, compared: Members, lacking: Members) {
        self.table().end_comparing(range, compared, lacking);
    }

    /// From here on, the backings may hold shards that nothing needs.
    pub fn doubt_from(&self, from: SegmentId) {
        self.table().doubt_from(from);
    }

    pub fn has_doubts(&self) -> bool {
        self.table().has_doubts()
    }

    /// From where a comparison is to settle them.
    pub fn take_doubts(&self) -> Option<SegmentId> {
        self.table().take_doubts()
    }

    /// Lets the pool be converted, however many backings are absent. Only the owner can know that
    /// those are not at work elsewhere.
    pub fn permit_conversion(&self) {
        self.table().permit_conversion();
    }

    /// After salvage: all members are compared anew, and the absent ones are scrubbed when they return.
    pub fn doubt_everything(&self) {
        let mut table = self.table();
        let (readable, roster) = (table.readable(PATIENCE), table.roster_mut());
        roster.chores.compare_from = SegmentId::FIRST;
        roster.members.iter_mut().for_each(|(&id, member)| member.needs_scrub = !readable.contains(id));
    }

    /// `member` sent a false projection, or a false proof. From now on its rows are fetched as they are.
    pub fn distrust(&self, member: MemberId) {
        self.table().note_lie(member);
    }

    /// These were not listed, and are known not to be where they were recorded. So they may be replaced.
    pub fn set_gone(&self, members: Members) {
        *self.gone.lock() = members;
    }

    /// Whether a member that can be read has missed a write.
    pub fn is_any_behind(&self) -> bool {
        let table = self.table();
        table.readable(PATIENCE).iter().any(|member| table.is_behind(member))
    }

    pub fn gone(&self) -> Members {
        *self.gone.lock()
    }

    /// `change` is also told the present code.
    pub fn update_chores(&self, change: impl FnOnce(&mut Chores, Params)) {
        let mut table = self.table();
        let roster = table.roster_mut();
        change(&mut roster.chores, roster.params);
    }

    /// For a segment that is not lost. A reshape passes by what is lost, and has to go back for it if its shards return.
    pub fn see_to_the_code_of(&self, id: SegmentId, code: Params) {
        self.update_chores(|chores, present| {
            if code != present {
                chores.include_in_the_reshape(id, code, present);
            }
        });
    }

    /// Puts a spare to work beside the others, or keeps a member that was leaving.
    pub fn activate(&self, member: MemberId) -> Result<()> {
        let _order = self.order();
        self.check_writable()?;
        duties::activate(&mut self.table(), member)
    }

    /// Starts to move `member`'s shards to the spare `heir`, or else to the other members.
    pub fn retire(&self, member: MemberId, heir: Option<MemberId>) -> Result<()> {
        let _order = self.order();
        duties::retire(&mut self.table(), member, heir)
    }

    /// Puts spares to work without waiting for `spare_after`.
    pub fn engage_spares_now(&self) {
        self.engage_spares(&self.order(), Replace::Now);
    }

    /// Forms a quorum where there is none, by narrowing the stripes to `params` and letting the absent
    /// members go. Only the owner can know that those are not at work elsewhere.
    pub fn shrink_by_force(&self, params: Params) -> Result<()> {
        let _order = self.order();
        if !self.context.may_commit() {
            return self.check_writable();
        }
        duties::shrink_by_force(&mut self.table(), params)
    }
}
