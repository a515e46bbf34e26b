//! The commits of an open pool. They follow Paxos: a writer first has a quorum promise it a new term,
//! and then each commit counts once a quorum holds its root.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crate::base::sync::Mutex;

use super::convert::convert_labels;
use super::heal::Standard;
use super::log::{Log, Replay};
use super::roots::{Outcome, write_root};
use super::settled::Settled;
use crate::backing::{Batch, Lane, Name, PATIENCE, SegmentId};
use crate::base::clock::{self, unix_time};
use crate::base::error::{Error, Result};
use crate::base::sync::Rank;
use crate::pool::context::PoolContext;
use crate::pool::members::{Membership, Order, Table, is_superseded};
use crate::pool::records::{CommitId, Earlier, Head, MemberId, Members, Root, Term};
use crate::pool::segments::Segments;

/// Seconds for which the progress of long work may go unrecorded.
const PROGRESS_EVERY: u64 = 5;

/// For this long after a commit, the drives are taken to be spinning.
pub const AWAKE: Duration = Duration::from_secs(60);

struct State {
    /// The commit that was opened, or our latest.
    root: Root,
    /// Once a quorum has promised it.
    term: Option<Term>,
    /// The last one used, also by a commit that failed.
    generation: u64,
    /// `root` is ours, and no later attempt is on any backing.
    is_settled: bool,
    /// Every member has promised us our term and holds no later commit, and we have tried none since.
    is_unrivalled: bool,
    has_unchecked_shards: bool,
    committed_at: Option<Instant>,
}

impl State {
    /// Whether no commit can lie on top of `root`, once the `promised` members have promised us our term.
    fn has_no_rival(&self, table: &Table, promised: Members) -> bool {
        let Root { roster, former, commit, .. } = &self.root;
        let has_asked_all = (roster.with_duty(|_| true) - promised).is_empty() && former.is_empty();
        // A rewind, or a commit that we have tried, leaves a higher generation behind.
        has_asked_all && !table.has_seen_a_commit_after(*commit) && self.generation == commit.generation
    }
}

type Listener = Box<dyn Fn(Settled) + Send + Sync>;

pub struct Commits {
    context: Arc<PoolContext>,
    members: Arc<Membership>,
    segments: Arc<Segments>,
    log: Log,
    state: Mutex<State>,
    listener: OnceLock<Listener>,
}

impl Commits {
    pub(in crate::pool) fn new(
        context: Arc<PoolContext>,
        members: Arc<Membership>,
        segments: Arc<Segments>,
        root: Root,
    ) -> Commits {
        let generation = root.commit.generation.max(members.table().newest_root().commit.generation);
        let log = Log::new(context.clone(), members.clone(), segments.clone(), &root);
        let state = Mutex::ranked(
            Rank::Term,
            State {
                root,
                term: None,
                generation,
                is_settled: false,
                is_unrivalled: false,
                has_unchecked_shards: false,
                committed_at: None,
            },
        );
        Commits { context, members, segments, log, state, listener: OnceLock::new() }
    }

    /// The commit that was opened, or our latest.
    pub(in crate::pool) fn root(&self) -> Root {
        self.state.lock().root.clone()
    }

    /// `listener` hears of each of our commits, once a quorum holds it.
    pub fn tell_of_commits(&self, listener: impl Fn(Settled) + Send + Sync + 'static) {
        self.listener.get_or_init(|| Box::new(listener));
    }

    /// The segment that ends with the latest commit's checkpoint. A new pool has none.
    pub fn head(&self) -> Option<Head> {
        self.state.lock().root.head.clone()
    }

    /// The latest commit, as its successor would list it.
    pub fn as_earlier(&self) -> Option<Earlier> {
        let root = &self.state.lock().root;
        root.head.clone().map(|head| Earlier { commit: root.commit, time: root.time, head })
    }

    /// The commits before the latest that were kept, oldest first.
    pub fn earlier(&self) -> Vec<Earlier> {
        self.state.lock().root.earlier.clone()
    }

    /// Of the latest commit, as the name of its log has it.
    pub fn log_term(&self) -> [u8; 16] {
        self.state.lock().root.commit.term.bytes()
    }

    /// When our latest commit was written.
    pub fn committed_at(&self) -> Option<Instant> {
        self.state.lock().committed_at
    }

    /// Whether a commit has just been written, so that another wakes no drive.
    pub fn are_the_drives_awake(&self) -> bool {
        self.committed_at().is_some_and(|at| clock::since(at) < AWAKE)
    }

    fn is_settled(&self) -> bool {
        self.state.lock().is_settled && !self.members.table().is_challenged()
    }

    /// Whether our latest commit is the only one that a later mount can find on top.
    pub fn may_delete(&self) -> bool {
        self.is_settled() && !self.members.is_outdated()
    }

    /// Whether no mount can ever find a commit on top that names a segment which ours does not. That can be so
    /// before our first commit, for which the leftovers of a crash may leave no room.
    pub fn may_sweep(&self) -> bool {
        let is_unrivalled = self.state.lock().is_unrivalled;
        self.may_delete() || (is_unrivalled && !self.members.table().is_challenged() && !self.members.is_outdated())
    }

    /// Whether a backing was seen to have promised a later term than ours.
    pub(in crate::pool) fn has_seen_a_rival(&self) -> bool {
        let term = self.state.lock().term;
        term.is_some_and(|term| self.members.table().has_seen_a_rival_of(term))
    }

    /// Whether a quorum shows that no later writer has won a term yet. Such a writer may also use
    /// backings that missed its claim, so their own roots do not prove a shard there to be a leftover.
    pub fn is_still_the_writer(&self) -> bool {
        let table = self.members.table();
        let (handles, voters) = (table.handles(table.readable(PATIENCE)), table.all_voters());
        drop(table);
        let mut batch = Batch::default();
        for (member, handle) in handles {
            let guard = self.members.guard();
            batch.submit(member, &handle.drive, Lane::Bulk, move |backing| guard.look(backing, handle.expected));
        }
        let mut ours = Members::EMPTY;
        for (member, result) in batch.finish(|_| true) {
            match result {
                Ok(()) => ours.insert(member),
                Err(error) if is_superseded(&error) => {
                    self.members.table().note_write_error(member, &error);
                    return false;
                }
                Err(_) => {}
            }
        }
        voters.iter().all(|voters| voters.are_met_by(ours))
    }

    /// Whether the roster or the term needs a commit, even if no file has changed.
    pub fn wants_commit(&self) -> bool {
        let (is_settled, state) = (self.is_settled(), self.state.lock());
        !is_settled || !state.root.former.is_empty() || *self.members.table().roster() != state.root.roster
    }

    /// Whether that is only to record the progress of long work, which was recorded a moment ago.
    pub fn commit_can_wait(&self) -> bool {
        let (is_settled, roster) = (self.is_settled(), self.members.roster());
        let Root { roster: committed, former, time, .. } = &self.state.lock().root;
        is_settled
            && former.is_empty()
            && roster.differs_only_in_progress(committed)
            && unix_time().abs_diff(*time) < PROGRESS_EVERY
    }

    /// Wins a term, if we have none. That has to come before any shard of ours is written, so that
    /// an earlier writer, should it still run, stops tidying up.
    pub fn claim(&self) -> Result<Term> {
        let term = self.state.lock().term;
        term.map_or_else(|| self.term(&self.members.order()), |term| self.members.check_writable().map(|()| term))
    }

    fn term(&self, order: &Order) -> Result<Term> {
        self.members.check_writable()?;
        if let Some(term) = self.state.lock().term {
            return Ok(term);
        }
        let root = self.root();
        let term = self.members.table().propose_term(u64::from_le_bytes(self.context.entropy.array()));
        let holders = self.write(order, &root, term)?;
        // Backings that were away at opening, or another writer, may have added to the log.
        if self.log.has_grown(&root)? {
            self.members.table().mark_outdated();
            self.members.check_writable()?;
        }
        if root.needs_conversion() {
            convert_labels(&self.context, &self.members, order, term)?;
        }
        let (mut state, mut table) = (self.state.lock(), self.members.table());
        table.note_term_won(term);
        (state.term, state.is_unrivalled) = (Some(term), state.has_no_rival(&table, holders));
        Ok(term)
    }

    /// Asks for our term again, if members were away when it was won and are all that [`Self::may_sweep`] lacks.
    pub fn complete_the_claim(&self) -> Result<()> {
        let (order, writable) = (self.members.order(), self.members.writable());
        let state = self.state.lock();
        let would_help = !state.is_unrivalled && state.has_no_rival(&self.members.table(), writable);
        let Some(term) = state.term.filter(|_| would_help && !state.is_settled) else { return Ok(()) };
        drop(state);
        let holders = self.write(&order, &self.root(), term)?;
        let mut state = self.state.lock();
        state.is_unrivalled = state.has_no_rival(&self.members.table(), holders);
        Ok(())
    }

    /// Returns the members that took it, if they are enough.
    fn write(&self, order: &Order, root: &Root, term: Term) -> Result<Members> {
        match write_root(&self.context, &self.members, order, root, term) {
            Outcome::Taken(holders) => Ok(holders),
            Outcome::TooFew => Err(Error::NotDurable),
            Outcome::Refused => {
                let mut state = self.state.lock();
                (state.term, state.is_settled, state.is_unrivalled) = (None, false, false);
                Err(Error::NotDurable)
            }
        }
    }

    /// Makes `head` the pool's state. Its shards, and all that it refers to, are durable already.
    pub fn commit(&self, head: Head, earlier: Vec<Earlier>) -> Result<()> {
        self.commit_in_order(&self.members.order(), Some(head), earlier)
    }

    /// Commits the roster, with the same head.
    pub(in crate::pool) fn commit_again(&self, order: &Order) -> Result<()> {
        self.commit_in_order(order, self.head(), self.earlier())
    }

    fn commit_in_order(&self, order: &Order, head: Option<Head>, earlier: Vec<Earlier>) -> Result<()> {
        let term = self.term(order)?;
        self.log.close();
        let root = self.next_root(term, head, earlier);
        // No reader would accept it, and the second such root would replace the last good one.
        if !root.roster.is_valid() {
            return Err(Error::ReadOnly("its list of backings does not fit its code; mount it again"));
        }
        let holders = self.write(order, &root, term)?;
        self.log.restart(holders, term);
        let mut state = self.state.lock();
        if state.root.needs_conversion() {
            log::warn!("the pool is now in format 2, which earlier releases of regenfs cannot open");
        }
        self.members.table().note_commit(root.clone(), holders);
        let (commit, epochs) = (root.commit, root.roster.sharing.epochs());
        (state.root, state.is_settled, state.committed_at) = (root, true, Some(clock::now()));
        drop(state);
        self.context.keys.trust_from(*epochs.start());
        if let Some(listener) = self.listener.get() {
            listener(Settled { commit, chain: self.context.keys.chain().up_to(*epochs.end()), was_missed: false });
        }
        Ok(())
    }

    fn next_root(&self, term: Term, head: Option<Head>, earlier: Vec<Earlier>) -> Root {
        let counters = self.segments.open_counters();
        let (mut state, mut table) = (self.state.lock(), self.members.table());
        (state.generation, state.is_settled, state.is_unrivalled) = (state.generation + 1, false, false);
        let has_committed = table.newest_root().commit.term == term;
        Root {
            commit: CommitId { term, generation: state.generation },
            settled: if has_committed { state.root.commit } else { state.root.settled },
            lineage: if has_committed { state.root.lineage.clone() } else { table.newest_root().lineage_after() },
            time: unix_time(),
            roster: table.roster().clone(),
            former: table.begin_commit(),
            head,
            open_counter: counters.start,
            next_counter: counters.end,
            earlier,
            is_format_1: false,
        }
    }

    /// Says whether `payload` is durable now. If not, only a commit can make it so.
    pub fn log(&self, payload: &[u8]) -> bool {
        let order = self.members.order();
        let state = self.state.lock();
        let (commit, head) = (state.root.commit, state.root.head.as_ref().map_or(SegmentId::FIRST, Head::id));
        drop(state);
        !self.members.is_outdated() && !self.has_seen_a_rival() && self.log.append(&order, commit, head, payload)
    }

    /// The payloads logged since the commit that was opened.
    pub fn replay_log(&self) -> Result<Vec<Vec<u8>>> {
        let Replay { payloads, is_complete, .. } = self.what_the_log_holds();
        let may_leave_it_out = self.context.settings.rewind && self.members.denied_paths().is_empty();
        if !is_complete && !may_leave_it_out {
            return Err(Error::Unreadable("what was last written with fsync"));
        } else if !is_complete {
            log::warn!("what was last written with fsync is out of reach, and is left out");
        }
        Ok(payloads)
    }

    pub fn what_the_log_holds(&self) -> Replay {
        self.log.replay(&self.root())
    }

    /// For a pool that is only read: the log of an earlier commit, if that is still there.
    pub fn what_the_log_held(&self, commit: CommitId) -> Replay {
        self.log.replay(&Root { commit, ..self.root() })
    }

    /// For salvage: the commits that have a record in some log, each with its head.
    pub fn logged_commits(&self) -> BTreeMap<CommitId, SegmentId> {
        self.log.commits(&self.root())
    }

    /// Logs that a listing has shown. They go with the next [`Self::discard_log`].
    pub(in crate::pool) fn note_logs(&self, member: MemberId, names: Vec<Name>) {
        self.log.note_files(member, names);
    }

    /// Gives back the log's space, if no record in it counts.
    pub fn discard_log(&self) {
        let order = self.members.order();
        if self.is_settled() {
            self.log.discard_if_empty(&order);
        }
    }

    fn standard(&self) -> Standard<'_> {
        let (is_settled, state) = (self.is_settled(), self.state.lock());
        let State { term, has_unchecked_shards, .. } = *state;
        Standard { context: &self.context, root: state.root.clone(), term, is_settled, has_unchecked_shards }
    }

    /// Brings each backing's labels, roots and directories to what they should be.
    pub(in crate::pool) fn heal(&self, order: &Order) {
        self.standard().heal(&self.members, order);
    }

    /// Comes before shards are mended. With the maintenance key, it has the next mount check them.
    pub fn announce_mending(&self) {
        if !self.context.keys.is_full() && !std::mem::replace(&mut self.state.lock().has_unchecked_shards, true) {
            self.heal(&self.members.order());
        }
    }

    /// With the master key a commit makes up for what a log lacks. The maintenance key has to restore that.
    pub fn mend_log(&self) {
        if !self.context.keys.is_full() {
            self.log.mend(&self.members.order(), &self.root());
        }
    }

    pub fn fix_for(&self, member: MemberId) -> Option<super::heal::Fix> {
        let (standard, table) = (self.standard(), self.members.table());
        standard.fix_for(&table, member, table.scan_of(member)?)
    }
}
