//! What an open pool knows of its backings, and what follows from it: who can be read, who can be
//! written, and whether a commit could succeed.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::log::LogCursor;
use super::placement::Balance;
use super::root::{CommitId, Root, Term};
use super::roster::{MemberId, Members, Roster, Voters, quorum};
use super::segment::Descriptor;
use super::sighting::Site;
use super::{Given, Pool};
use crate::backing::{self, Drive, Expected, GIVE_UP, PATIENCE, SegmentId};
use crate::base::error::{Error, Result, reason};
use crate::base::text::shown;
use crate::code::Roles;

/// How long a read error keeps a backing `failing`.
const TROUBLE: Duration = Duration::from_secs(10);
const MAX_SUSPECTS: usize = 4096;

/// The way to a member that is here.
#[derive(Clone)]
pub struct Seat {
    pub site: usize,
    pub drive: Arc<Drive>,
    pub expected: Expected,
    /// The highest root that it held when it was seated. A higher one is another writer's.
    pub ceiling: CommitId,
    /// It has all its subdirs, and a label or root that says whose it is.
    pub fit: bool,
}

#[derive(Default)]
pub struct Presence {
    pub seat: Option<Seat>,
    /// Since when it has been missing, or unable to take writes.
    pub down_since: Option<Instant>,
    /// When it last lost its seat.
    pub dropped: Option<Instant>,
    /// Why writes fail.
    pub broken: Option<String>,
    pub read_error: Option<Instant>,
    /// It was found empty, and has not been filled yet.
    pub blank: bool,
    /// It has sent a false projection.
    pub lies: bool,
    /// How often it has been found to lack something.
    pub misses: u64,
    pub corrupt_found: u64,
}

impl Presence {
    pub fn is_troubled(&self) -> bool {
        self.read_error.is_some_and(|when| when.elapsed() < TROUBLE)
    }
}

pub struct State {
    pub sites: Vec<Site>,
    pub presence: BTreeMap<MemberId, Presence>,
    /// The commit that was opened, or our latest.
    pub root: Root,
    /// The highest root seen at opening. It differs from `root` after a rewind.
    pub newest: Root,
    /// For the next commit.
    pub roster: Roster,
    /// All whose quorum the next commit needs, besides its own voters.
    pub voters: Vec<Voters>,
    /// Once a quorum has promised it.
    pub term: Option<Term>,
    /// The one that we last asked for, or else the highest promise at opening. A later one is a successor's.
    pub latest_term: Term,
    /// Terms that we have held. A commit in one of them is a failed attempt of ours, not a rival's.
    pub lost_terms: Vec<Term>,
    /// The last one used, also by a commit that failed.
    pub generation: u64,
    /// `root` is ours, and no later attempt is on any backing. Only then may anything be deleted.
    pub settled: bool,
    /// Backings know of later commits than this mount does.
    pub outdated: bool,
    pub log: LogCursor,
    pub balance: Balance,
    /// Counts the events after which shards may be missing, or may now be repaired.
    pub changes: u64,
    /// A request found a backing changed.
    pub unsure: bool,
    /// Segments that a read found damaged, and the members already blamed for each.
    pub suspects: BTreeMap<SegmentId, Members>,
}

impl State {
    pub fn new(sites: Vec<Site>, root: Root, newest: Root) -> State {
        let mut state = State {
            sites,
            presence: BTreeMap::new(),
            roster: root.roster.clone(),
            voters: root.all_voters(),
            term: None,
            latest_term: Term::default(),
            lost_terms: Vec::new(),
            generation: root.commit.generation.max(newest.commit.generation),
            settled: false,
            outdated: false,
            log: LogCursor::default(),
            balance: Balance::default(),
            changes: 0,
            unsure: false,
            suspects: BTreeMap::new(),
            root,
            newest,
        };
        state.latest_term = state.highest_promise();
        state
    }

    /// The latest term that any backing was seen to have promised.
    pub fn highest_promise(&self) -> Term {
        let ours = self.newest.commit.term;
        let sightings = self.sites.iter().filter_map(|site| site.sighting.as_ref().ok());
        let files = sightings.flat_map(|seen| seen.roots.iter().flatten());
        files.map(|file| file.binding_promise(ours)).fold(ours, Term::max)
    }

    /// The stamp of the roots that were last seen there.
    pub fn roots_stamp(&self, seat: &Seat) -> u64 {
        self.sites[seat.site].sighting.as_ref().map_or(0, |seen| seen.stamp.roots)
    }

    pub fn seated(&self, member: MemberId) -> Option<(&Presence, &Seat)> {
        self.presence.get(&member).and_then(|presence| Some((presence, presence.seat.as_ref()?)))
    }

    pub fn seats(&self, members: Members) -> Vec<(MemberId, Seat)> {
        members.iter().filter_map(|member| Some((member, self.seated(member)?.1.clone()))).collect()
    }

    pub fn members_that(&self, test: impl Fn(&Presence, &Seat) -> bool) -> Members {
        let passes = |presence: &Presence| presence.seat.as_ref().is_some_and(|seat| test(presence, seat));
        self.presence.iter().filter(|(_, presence)| passes(presence)).map(|(&member, _)| member).collect()
    }

    pub fn readable(&self, patience: Duration) -> Members {
        self.members_that(|_, seat| seat.drive.stalled_for() < patience)
    }

    pub fn writable(&self, patience: Duration) -> Members {
        self.members_that(|presence, seat| seat.fit && presence.broken.is_none() && seat.drive.stalled_for() < patience)
    }

    /// Whom to write to: stalled drives only if the others are not `enough`.
    pub fn targets(&self, enough: impl Fn(Members) -> bool) -> Members {
        Some(self.writable(PATIENCE)).filter(|&prompt| enough(prompt)).unwrap_or_else(|| self.writable(GIVE_UP))
    }

    pub fn all_voters(&self) -> Vec<Voters> {
        let own = self.roster.voters();
        self.voters.iter().copied().filter(|&voters| voters != own).chain([own]).collect()
    }

    pub fn has_quorum(&self) -> bool {
        let (writable, params) = (self.writable(GIVE_UP), self.roster.params);
        self.all_voters().iter().all(|voters| voters.are_met_by(writable))
            && (writable & self.roster.active()).len() >= quorum(params.n(), params.k())
    }

    pub fn name_of(&self, member: MemberId) -> String {
        let given = self.seated(member).map(|(_, seat)| self.sites[seat.site].given.path.clone());
        shown(given.or_else(|| self.roster.members.get(&member).map(|member| member.place.path())).unwrap_or_default())
    }

    pub fn note_miss(&mut self, member: MemberId) {
        if let Some(entry) = self.roster.members.get_mut(&member) {
            entry.behind = true;
            self.presence.entry(member).or_default().misses += 1;
        }
    }

    /// The watcher mends a missed root, but only a survey brings back a shard. A drive that is full
    /// misses one without any other change that would start a survey.
    pub fn note_missed_shard(&mut self, member: MemberId) {
        self.changes += u64::from(self.roster.members.get(&member).is_some_and(|entry| !entry.behind));
        self.note_miss(member);
    }

    pub fn note_corrupt(&mut self, member: MemberId) {
        if let Some(entry) = self.roster.members.get_mut(&member) {
            entry.corrupt = entry.corrupt.saturating_add(1);
            self.presence.entry(member).or_default().corrupt_found += 1;
        }
    }

    /// Whether the error is the drive's fault, and so has been counted.
    fn count_error(&mut self, member: MemberId, error: &io::Error) -> bool {
        self.unsure |= backing::is_moved(error);
        if backing::is_moved(error) || backing::is_full(error) || error.kind() == io::ErrorKind::TimedOut {
            return false;
        }
        self.roster.members.get_mut(&member).map(|entry| entry.io_errors = entry.io_errors.saturating_add(1)).is_some()
    }

    pub fn note_write_error(&mut self, member: MemberId, error: &io::Error) {
        // A commit then shows whether that writer has taken the pool over, or has only tried.
        self.settled &= !super::fence::is_superseded(error);
        if self.presence.get(&member).is_some_and(|presence| presence.broken.is_none())
            && self.count_error(member, error)
        {
            log::warn!("cannot write to {}: {}", self.name_of(member), reason(error));
            self.presence.entry(member).or_default().broken = Some(reason(error));
        }
    }

    pub fn given(&self) -> Vec<Given> {
        self.sites.iter().map(|site| site.given.clone()).collect()
    }
}

impl Pool {
    /// Whether another writer has taken the pool over.
    pub fn is_outdated(&self) -> bool {
        self.state.lock().outdated
    }

    pub fn check_writable(&self) -> Result<()> {
        let state = self.state.lock();
        if self.settings.read_only {
            Err(Error::ReadOnly("it was opened that way"))
        } else if state.outdated {
            Err(Error::ReadOnly("its backings hold later commits than this mount knows; mount it again"))
        } else if !state.has_quorum() {
            Err(Error::ReadOnly("too few backings take writes"))
        } else {
            Ok(())
        }
    }

    /// Whether it could commit, were it not opened read-only.
    pub fn has_quorum(&self) -> bool {
        let state = self.state.lock();
        state.has_quorum() && !state.outdated
    }

    /// The members that answer promptly.
    pub fn readable(&self) -> Members {
        self.state.lock().readable(PATIENCE)
    }

    pub fn writable(&self) -> Members {
        let state = self.state.lock();
        if self.settings.read_only || state.outdated { Members::EMPTY } else { state.writable(PATIENCE) }
    }

    pub fn changes(&self) -> u64 {
        self.state.lock().changes
    }

    pub fn note_read_error(&self, member: MemberId, error: &io::Error) {
        let mut state = self.state.lock();
        if state.count_error(member, error) {
            if state.presence.get(&member).is_some_and(|presence| !presence.is_troubled()) {
                log::warn!("cannot read from {}: {}", state.name_of(member), reason(error));
            }
            state.presence.entry(member).or_default().read_error = Some(Instant::now());
        }
    }

    /// Asks for a segment to be examined, and counts `corrupt` and `absent` shards against their
    /// members, once. A member that is known to be behind is not to blame for what it lacks.
    pub fn suspect(&self, descriptor: &Descriptor, corrupt: Roles, absent: Roles) {
        let mut state = self.state.lock();
        let is_behind = |member: &MemberId| state.roster.members.get(member).is_none_or(|entry| entry.behind);
        let excused: Members = descriptor.members_of(absent).iter().filter(is_behind).collect();
        let guilty = descriptor.members_of(corrupt | absent) - excused;
        if guilty.is_empty() && !excused.is_empty() {
            return;
        }
        let blamed = state.suspects.get(&descriptor.id).copied().unwrap_or_default();
        for member in (guilty - blamed).iter() {
            log::warn!("{} has a bad shard of segment {:?}", state.name_of(member), descriptor.id);
            state.note_corrupt(member);
        }
        if state.suspects.len() < MAX_SUSPECTS || state.suspects.contains_key(&descriptor.id) {
            state.suspects.insert(descriptor.id, blamed | guilty);
        } else {
            state.roster.chores.scrub_from.get_or_insert_default();
        }
    }

    /// Each with the members that have been blamed.
    pub fn suspects(&self) -> BTreeMap<SegmentId, Members> {
        self.state.lock().suspects.clone()
    }

    pub fn clear_suspect(&self, id: SegmentId) {
        self.state.lock().suspects.remove(&id);
    }
}
