//! What an open pool knows of its members, and what follows from it: who can be read, who can be
//! written, and whether a commit could succeed. Nothing here does I/O.

mod quorum;
mod spread;
mod stragglers;

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::fence::is_superseded;
use super::health::{Handle, Health};
use super::identify::Identifier;
use super::identity::{Identity, Reason};
use super::lag::{ComparedRange, Lag};
use super::location::{Change, Location, ProbeJob};
use super::scan::{Scan, ScanResult};
use crate::backing::{self, GIVE_UP, PATIENCE, SegmentId, Space, Stamp};
use crate::base::error::reason;
use crate::base::names::shown;
use crate::crypto::{Digest, PoolId};
use crate::pool::context::{PoolContext, shard_dir_of};
use crate::pool::members::scan::ScanError;
use crate::pool::records::{CommitId, Detour, Duty, MemberId, Members, Root, Roster, Term, Voters};

pub struct Table {
    pool: PoolId,
    liars: usize,
    /// The maintenance key cannot record where the members lie on its machine.
    records_places: bool,
    reads_outsiders: bool,
    is_read_only: bool,
    /// With `reads_outsiders`: the members whose history has parted from ours.
    forked: Members,
    locations: Vec<Location>,
    health: BTreeMap<MemberId, Health>,
    /// For the next commit.
    roster: Roster,
    /// All whose quorum the next commit needs, besides its own voters.
    voters: Vec<Voters>,
    /// The commit that was opened, or our latest.
    current: CommitId,
    /// The highest root seen at opening, or our latest. It is not the current one after a rewind.
    newest: Root,
    own_terms: Vec<Term>,
    /// The term that we last asked for, or else the highest promise at opening. A later one is a successor's.
    latest_term: Term,
    /// Backings know of later commits than this mount does.
    is_outdated: bool,
    /// Since our last commit, a write has met another writer's claim.
    is_challenged: bool,
    /// Counts the events after which shards may be missing, or may now be repaired.
    changes: u64,
    /// A request found a backing changed.
    is_unsure: bool,
    /// From here on, the backings may hold more or less than is known.
    doubted_from: Option<SegmentId>,
    /// Until a commit in format 2 has settled.
    conversion: Option<Conversion>,
    /// Spares that are being removed at the owner's wish, and so give up their share of the key wherever they lie.
    dismissing: Members,
    /// What [`Chores::spread_for`](crate::pool::Chores) becomes if the pass that is under way finds all segments even.
    spreading_for: Option<Digest>,
}

/// The first release can open the pool from any `threshold` of `holders` whose labels it understands.
#[derive(Clone, Copy)]
pub struct Conversion {
    holders: Members,
    threshold: usize,
    /// The owner says that the absent ones are dead.
    is_permitted: bool,
}

impl Conversion {
    /// `None` if `root` needs none.
    pub fn of(root: &Root) -> Option<Conversion> {
        root.needs_conversion().then(|| Conversion {
            holders: root.roster.holders(),
            threshold: root.roster.sharing.threshold.into(),
            is_permitted: false,
        })
    }

    pub fn is_possible_with(self, converted: Members) -> bool {
        self.is_permitted || (self.holders - converted).len() < self.threshold
    }
}

/// Who is here.
impl Table {
    pub fn new(context: &PoolContext, locations: Vec<Location>, roster: Roster, opened: &Root, newest: Root) -> Table {
        let mut table = Table {
            pool: context.id,
            liars: context.settings.liars,
            reads_outsiders: context.settings.reads_outsiders,
            is_read_only: context.settings.read_only,
            forked: Members::EMPTY,
            records_places: context.keys.is_full(),
            locations,
            health: BTreeMap::new(),
            roster,
            voters: opened.all_voters(),
            current: opened.commit,
            newest,
            own_terms: Vec::new(),
            latest_term: Term::default(),
            is_outdated: false,
            is_challenged: false,
            changes: 0,
            is_unsure: false,
            doubted_from: None,
            dismissing: Members::EMPTY,
            spreading_for: None,
            conversion: Conversion::of(opened),
        };
        for (&member, entry) in &table.roster.members {
            entry.behind_from.inspect(|&from| table.health.entry(member).or_default().lag.note_miss(from));
        }
        table.latest_term = table.highest_promise();
        table.identify();
        table
    }

    pub fn locations(&self) -> &[Location] {
        &self.locations
    }

    /// Returns its index.
    pub fn add_location(&mut self, location: Location) -> usize {
        self.locations.push(location);
        self.locations.len() - 1
    }

    /// The one that holds `member`, or else lies where it was recorded.
    pub fn location_of(&self, member: MemberId) -> Option<&Location> {
        let place = &self.roster.members.get(&member)?.place;
        let holder = self.locations.iter().find(|location| location.identity().member() == Some(member));
        holder.or_else(|| {
            self.locations.iter().find(|location| location.identity().member().is_none() && location.is_at(place))
        })
    }

    /// The member that is, or last was, at `path`.
    pub fn member_at(&self, path: &Path) -> Option<MemberId> {
        let is_there = |location: &&Location| {
            location.given().path == path || location.scan().is_some_and(|scan| scan.place.path() == path)
        };
        let present = self.locations.iter().filter(is_there).find_map(|location| location.identity().member());
        present
            .or_else(|| self.roster.members.iter().find(|(_, member)| member.place.path() == path).map(|(&id, _)| id))
    }

    pub fn health(&self, member: MemberId) -> Option<&Health> {
        self.health.get(&member)
    }

    pub fn handle(&self, member: MemberId) -> Option<&Handle> {
        self.health(member)?.handle()
    }

    pub fn handles(&self, members: Members) -> BTreeMap<MemberId, Handle> {
        members.iter().filter_map(|member| Some((member, self.handle(member)?.clone()))).collect()
    }

    /// Of a member that is here.
    pub fn scan_of(&self, member: MemberId) -> Option<&Scan> {
        self.locations[self.handle(member)?.location].scan()
    }

    /// The stamp of the roots that were last seen there.
    pub fn roots_stamp(&self, member: MemberId) -> u64 {
        self.scan_of(member).map_or(0, |scan| scan.stamp.roots)
    }

    pub fn name_of(&self, member: MemberId) -> String {
        match self.handle(member) {
            Some(handle) => shown(&self.locations[handle.location].given().path),
            None => self.roster.members.get(&member).map(|entry| shown(entry.place.path())).unwrap_or_default(),
        }
    }

    /// Of the members that are here.
    pub fn members_that(&self, test: impl Fn(&Health, &Handle) -> bool) -> Members {
        let passes = |health: &Health| health.handle().is_some_and(|handle| test(health, handle));
        self.health.iter().filter(|(_, health)| passes(health)).map(|(&member, _)| member).collect()
    }

    pub fn readable(&self, patience: Duration) -> Members {
        self.members_that(|_, handle| handle.drive.stalled_for() < patience)
    }

    pub fn writable(&self, patience: Duration) -> Members {
        let able = self.members_that(|health, handle| {
            handle.is_set_up && health.write_error().is_none() && handle.drive.stalled_for() < patience
        });
        able - self.kept_copies()
    }

    /// Far members that were replaced for their absence, and have returned. Each may be the only copy off site, so it is
    /// left as it is until the owner says what to do with it.
    pub fn kept_copies(&self) -> Members {
        let far = self.members_that(|_, handle| handle.is_a_far_holder);
        if far.is_empty() {
            return far;
        }
        let replaced =
            self.roster.with_duty(|duty| matches!(duty, Duty::Spare | Duty::Leaving { then_spare: true, .. }));
        (far & replaced) - self.roster.on_detour(Detour::Relieved) - self.former_voters() - self.dismissing
    }

    pub fn forked(&self) -> Members {
        self.forked
    }

    pub fn set_dismissing(&mut self, members: Members) {
        self.dismissing = members;
    }

    /// The given paths at which something could not be opened for lack of permission.
    pub fn denied_paths(&self) -> Vec<PathBuf> {
        let is_denied = |location: &&Location| {
            matches!(location.scan_error(), Some(ScanError::Denied))
                || location
                    .identity()
                    .member()
                    .and_then(|member| self.health(member))
                    .is_some_and(|health| health.was_denied)
        };
        self.locations.iter().filter(is_denied).map(|location| location.given().path.clone()).collect()
    }

    /// The given paths whose later commit may be a lie, or may be the pool's state.
    pub fn disputed_paths(&self) -> Vec<PathBuf> {
        let is_disputed = |location: &&Location| location.identity() == Identity::Ignored(Reason::Disputed);
        self.locations.iter().filter(is_disputed).map(|location| location.given().path.clone()).collect()
    }

    /// Whom to write to: stalled drives only if the others are not `enough`.
    pub fn targets(&self, enough: impl Fn(Members) -> bool) -> Members {
        let prompt = self.writable(PATIENCE);
        if enough(prompt) { prompt } else { self.writable(GIVE_UP) }
    }

    /// Each present member's part of its device, were `members` all that use it.
    pub fn spaces(&self, members: Members) -> BTreeMap<MemberId, Space> {
        let whole = members.iter().filter_map(|member| Some((member, self.scan_of(member)?.space)));
        let whole: smallvec::SmallVec<[(MemberId, Space); 8]> = whole.collect();
        let part = |&(member, space): &(MemberId, Space)| {
            let sharers = whole.iter().filter(|(_, other)| other.device == space.device).count() as u64;
            (member, Space { size: space.size / sharers, free: space.free / sharers, ..space })
        };
        whole.iter().map(part).collect()
    }

    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub fn is_unsure(&self) -> bool {
        self.is_unsure
    }

    /// The next probe asks every backing.
    pub fn mark_unsure(&mut self) {
        self.is_unsure = true;
    }
}

/// Keeping up with the locations.
impl Table {
    pub fn due_probes(&mut self) -> Vec<ProbeJob> {
        let is_urgent = std::mem::take(&mut self.is_unsure);
        self.locations.iter_mut().filter_map(|location| location.probe_if_due(is_urgent)).collect()
    }

    /// Returns the locations that need a scan.
    pub fn absorb_probes(&mut self, is_regular: bool) -> Vec<usize> {
        let mut changed = Vec::new();
        for (i, location) in self.locations.iter_mut().enumerate() {
            match location.absorb_probe(is_regular) {
                Change::None => {}
                Change::ForeignShards => (self.doubted_from, self.changes) = (Some(SegmentId::FIRST), self.changes + 1),
                Change::NeedsScan => changed.extend(location.may_be_scanned().then_some(i)),
            }
        }
        changed
    }

    pub fn absorb_scan(&mut self, location: usize, scan: ScanResult, spent: u128) {
        self.locations[location].absorb_scan(scan, spent);
    }

    /// Works out anew which member lies where.
    pub fn identify(&mut self) {
        let Table { pool, liars, records_places, ref roster, ref newest, ref own_terms, ref locations, .. } = *self;
        let Table { is_read_only, reads_outsiders, .. } = *self;
        let found = Identifier {
            pool,
            liars,
            records_places,
            is_read_only,
            reads_outsiders,
            roster,
            newest,
            own_terms,
            locations,
        }
        .run();
        self.forked = found.forked;
        // A later commit that may not have settled can be overruled, but only by a quorum of the others.
        let everyone = self.roster.with_duty(|_| true);
        let is_blocked = |voters: &Voters| voters.are_met_by(everyone) && !voters.are_met_by(everyone - found.ahead);
        self.is_outdated |= found.is_superseded || self.all_voters().iter().any(is_blocked);
        for (location, identity) in self.locations.iter_mut().zip(found.identities) {
            location.set_identity(identity);
        }
        self.health.retain(|member, _| everyone.contains(*member));
        for member in everyone.iter() {
            let index = self.locations.iter().position(|location| location.identity().member() == Some(member));
            let handle = index.and_then(|index| self.handle_for(index));
            self.changes += self.health.entry(member).or_default().set_handle(handle);
            if let Some(scan) = index.and_then(|index| self.locations[index].take_uncounted_scan()) {
                self.count_damage(member, &scan);
            }
        }
    }

    fn handle_for(&self, index: usize) -> Option<Handle> {
        let (location, shard_dir) = (&self.locations[index], shard_dir_of(self.pool));
        let (scan, is_labelled) = (location.scan()?, matches!(location.identity(), Identity::Member(_)));
        // Shards vouch for themselves, so a backing that has lost only its labels and roots can still be read.
        let has_only_shards = scan.contents.shard_dirs.contains(&shard_dir) && scan.claims(self.pool).is_empty();
        (is_labelled || has_only_shards).then(|| Handle {
            location: index,
            drive: location.drive().clone(),
            expected: scan.stamp.as_expected(shard_dir),
            ceiling: scan.best_commit(),
            is_set_up: is_labelled && scan.stamp.has_subdirs,
            is_a_far_holder: location.drive().backing().is_remote()
                && scan.bodies(self.pool).any(|body| body.share.is_some()),
        })
    }

    /// Counts what a new scan shows to be damaged or missed.
    fn count_damage(&mut self, member: MemberId, scan: &Scan) {
        let nameplate = self.handle(member).and_then(|handle| handle.drive.backing().nameplate());
        let Some(entry) = self.roster.members.get_mut(&member) else { return };
        entry.place = scan.place.clone();
        nameplate.into_iter().for_each(|nameplate| entry.nameplate = nameplate);
        if std::mem::take(&mut entry.needs_scrub) {
            self.roster.chores.demand_a_scrub();
        }
        let holds_data = entry.duty != Duty::Spare;
        let is_blank = !scan.contents.labels_or_roots && scan.contents.shard_dirs.is_empty();
        let has_both_roots = scan.root_files().filter(|file| file.holder == entry.backing).count() == 2;
        let is_whole = scan.stamp.has_subdirs && scan.is_labelled_as(self.pool, entry.backing);
        let is_sound = is_whole && has_both_roots;
        let has_missed_a_rotation = is_whole && scan.has_missed(*self.newest.roster.sharing.epochs().start());
        if scan.has_unchecked_shards() {
            self.roster.chores.demand_a_full_scrub();
        }
        if is_blank {
            self.health.entry(member).or_default().set_blank(holds_data);
        } else if !is_sound && !has_missed_a_rotation {
            log::warn!("{} has a damaged label, root or directory", self.name_of(member));
            self.note_corrupt(member);
            // What damaged those may have damaged shards too.
            self.roster.chores.demand_a_scrub();
        }
        let (current, health) = (self.current, self.health.entry(member).or_default());
        let is_an_old_copy = scan.best_commit() < std::mem::replace(&mut health.held, scan.best_commit().min(current));
        let Stamp { directory, layout, .. } = scan.stamp;
        let (old_directory, old_layout) = health.directory.replace((directory, layout)).unwrap_or((directory, layout));
        // A drive that comes back as another device keeps its layout.
        let is_swapped = old_directory != directory && old_layout != layout;
        let has_missed_shards = holds_data && (!is_sound || scan.best_commit() < current);
        if has_missed_shards {
            // An old copy may also lack old shards that were mended or moved since it was made.
            let root = scan.best_root().filter(|_| is_whole && !is_an_old_copy);
            self.note_miss(member, root.map_or(SegmentId::FIRST, |file| file.root.gap_after(member)));
            self.changes += 1;
        }
        if is_swapped || (!has_missed_shards && (is_an_old_copy || old_directory != directory)) {
            // Shards are deleted and mended between commits too, and a spare may once have held some.
            self.doubt_from(SegmentId::FIRST);
        }
    }
}

/// What requests and comparisons have found.
impl Table {
    /// For bytes that were put on `location`, and so on all that share its device.
    pub fn spend(&mut self, location: usize, bytes: u64) {
        let device_of = |location: &Location| location.scan().map(|scan| scan.space.device);
        let Some(device) = device_of(&self.locations[location]) else { return };
        for location in self.locations.iter_mut().filter(|location| device_of(location) == Some(device)) {
            location.spend(bytes);
        }
    }

    pub fn behind_from(&self, member: MemberId) -> Option<SegmentId> {
        self.roster.members.get(&member)?.behind_from
    }

    pub fn is_behind(&self, member: MemberId) -> bool {
        self.behind_from(member).is_some()
    }

    /// The roster follows.
    fn change_lag(&mut self, member: MemberId, change: impl FnOnce(&mut Lag)) {
        if let Some(entry) = self.roster.members.get_mut(&member) {
            let lag = &mut self.health.entry(member).or_default().lag;
            change(lag);
            entry.behind_from = lag.behind_from();
        }
    }

    fn note_miss(&mut self, member: MemberId, from: SegmentId) {
        self.change_lag(member, |lag| lag.note_miss(from));
    }

    pub fn forget_lag(&mut self, member: MemberId) {
        self.change_lag(member, |lag| *lag = Lag::default());
    }

    /// A drive that is full misses a shard without any other change that would wake maintenance.
    pub fn note_missed_shard(&mut self, member: MemberId, id: SegmentId) {
        self.changes += u64::from(self.roster.members.contains_key(&member) && !self.is_behind(member));
        self.note_miss(member, id);
    }

    pub fn doubt_from(&mut self, from: SegmentId) {
        self.doubted_from = Some(self.doubted_from.map_or(from, |known| known.min(from)));
    }

    pub fn has_doubts(&self) -> bool {
        self.doubted_from.is_some()
    }

    pub fn take_doubts(&mut self) -> Option<SegmentId> {
        self.doubted_from.take()
    }

    pub fn note_corrupt(&mut self, member: MemberId) {
        if let Some(entry) = self.roster.members.get_mut(&member) {
            entry.corrupt = entry.corrupt.saturating_add(1);
            entry.corrupt_since_scrub = entry.corrupt_since_scrub.saturating_add(1);
            self.health.entry(member).or_default().note_corrupt();
        }
    }

    /// A read has given the right bytes in spite of that member's shard.
    pub fn note_corrected_read(&mut self, member: MemberId) {
        self.health.entry(member).or_default().note_corrected_read();
    }

    pub fn clear_errors(&mut self, member: MemberId) {
        if let Some(entry) = self.roster.members.get_mut(&member) {
            entry.errors_cleared = entry.errors();
            self.health.entry(member).or_default().forget_corrected_reads();
        }
    }

    pub fn note_lie(&mut self, member: MemberId) {
        log::warn!("{} has sent something that does not follow from its shard", self.name_of(member));
        self.note_corrupt(member);
        self.health.entry(member).or_default().note_lie();
    }

    /// Whether the error makes the member a failing one. It is counted if it is the drive's fault.
    fn count_error(&mut self, member: MemberId, error: &io::Error) -> bool {
        self.is_unsure |= backing::is_moved(error);
        if backing::is_moved(error) || backing::is_full(error) || error.kind() == io::ErrorKind::TimedOut {
            return false;
        }
        let Some(entry) = self.roster.members.get_mut(&member) else { return false };
        entry.io_errors = entry.io_errors.saturating_add((!backing::is_denied(error)).into());
        self.health.entry(member).or_default().was_denied = backing::is_denied(error);
        true
    }

    pub fn note_read_error(&mut self, member: MemberId, error: &io::Error) {
        if self.count_error(member, error) {
            if self.health(member).is_some_and(|health| !health.has_read_errors()) {
                log::warn!("cannot read from {}: {}", self.name_of(member), reason(error));
            }
            self.health.entry(member).or_default().note_read_error();
        }
    }

    pub fn note_write_error(&mut self, member: MemberId, error: &io::Error) {
        self.is_challenged |= is_superseded(error);
        if self.health(member).is_some_and(|health| health.write_error().is_none()) && self.count_error(member, error) {
            log::warn!("cannot write to {}: {}", self.name_of(member), reason(error));
            self.health.entry(member).or_default().set_write_error(Some(reason(error)));
        }
    }

    /// A member that lacks room counts as full until it is next asked, and not as failing.
    pub fn note_refused_shard(&mut self, member: MemberId, location: usize, error: &io::Error) {
        log::debug!("{} has not taken a shard: {error}", self.name_of(member));
        if crate::backing::is_full(error) {
            self.spend(location, u64::MAX);
        } else {
            self.note_write_error(member, error);
        }
    }

    pub fn note_write_success(&mut self, member: MemberId) {
        let health = self.health.entry(member).or_default();
        self.changes += u64::from(health.write_error().is_some());
        health.set_write_error(None);
    }

    /// For the members that answer promptly: from where each has missed something, and is still to be compared.
    pub fn uncompared(&self) -> BTreeMap<MemberId, SegmentId> {
        let of = |member| Some((member, self.health(member)?.lag.uncompared()?));
        self.readable(PATIENCE).iter().filter_map(of).collect()
    }

    pub fn begin_comparing(&mut self, range: ComparedRange) {
        self.readable(PATIENCE).iter().for_each(|member| self.change_lag(member, |lag| lag.begin_comparing(range)));
    }

    /// Of the `compared` members, just the `lacking` miss a shard in `range`.
    pub fn end_comparing(&mut self, range: ComparedRange, compared: Members, lacking: Members) {
        for member in self.roster.with_duty(|_| true).iter() {
            if !compared.contains(member) {
                self.change_lag(member, |lag| lag.give_up_comparing(range.from.folder()));
                continue;
            }
            if lacking.contains(member) && !self.is_behind(member) {
                log::warn!("{} has lost shards", self.name_of(member));
                self.note_corrupt(member);
                self.note_missed_shard(member, SegmentId::FIRST);
            }
            self.change_lag(member, |lag| lag.end_comparing(range.from, lacking.contains(member)));
            if !self.is_behind(member) {
                self.health.entry(member).or_default().set_blank(false);
                // Or it could miss the very commit that records this.
                self.handle(member).inspect(|handle| handle.drive.set_outpaced(false));
            }
        }
    }
}
