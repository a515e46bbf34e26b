//! An open pool: its three parts, and what takes more than one of them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::commits::{Commits, Descent, Settled};
use super::context::{PoolContext, Settings};
use super::enlist::Enlisting;
use super::members::duties::{self, Replace};
use super::members::{ComparedRange, Given, Membership, Table};
use super::records::{Copies, Format, MemberId, Members, Root};
use super::reshare::Resharing;
use super::segments::{Payload, Reservation, Segments, Staging, Unsynced, list};
use crate::backing::{Folder, SegmentId};
use crate::base::error::{Error, Result};
use crate::base::sync::Mutex;
use crate::code::Params;
use crate::crypto::{Entropy, Keyring, PoolId, Recipient};

/// How far the counters of leftovers may lie beyond the last commit's.
const LEFT_BY_A_CRASH: u64 = 1024;

pub struct Pool {
    context: Arc<PoolContext>,
    pub members: Arc<Membership>,
    pub segments: Arc<Segments>,
    pub commits: Commits,
    /// For each command that runs with `--liars`.
    pub(super) asked_liars: Mutex<Vec<usize>>,
}

impl Pool {
    pub(super) fn new(context: PoolContext, table: Table, root: Root) -> Pool {
        let (context, next_counter) = (Arc::new(context), table.newest_root().next_counter.max(root.next_counter));
        let members = Arc::new(Membership::new(context.clone(), table));
        let segments = Arc::new(Segments::new(context.clone(), members.clone(), next_counter));
        let commits = Commits::new(context.clone(), members.clone(), segments.clone(), root);
        Pool { context, members, segments, commits, asked_liars: Mutex::default() }
    }

    pub fn id(&self) -> PoolId {
        self.context.id
    }

    pub fn keys(&self) -> &Keyring {
        &self.context.keys
    }

    pub fn entropy(&self) -> &Entropy {
        &self.context.entropy
    }

    pub fn settings(&self) -> Settings {
        self.context.settings
    }

    /// Whether it was opened for writing, and with a master key.
    pub fn may_commit(&self) -> bool {
        self.context.may_commit()
    }

    pub fn has_passphrase(&self) -> bool {
        self.members.roster().sharing.is_locked()
    }

    /// Stores a segment durably, or fails. A reservation serves for one attempt only, since a second
    /// would put other random bytes under the same nonces.
    pub fn write(&self, reservation: &Reservation, payload: Payload) -> Result<Copies> {
        self.commits.claim()?;
        self.segments.write(reservation, payload)
    }

    /// As [`Self::write`], for one of several: it counts after [`Segments::sync`].
    pub fn write_unsynced(&self, reservation: &Reservation, payload: Payload) -> Result<Unsynced> {
        self.commits.claim()?;
        self.segments.write_unsynced(reservation, payload)
    }

    /// As [`Self::write`], for background work: the segment counts once [`Staging::publish`] says so.
    pub fn stage(&self, staging: &mut Staging, reservation: &Reservation, payload: Payload) -> Result<Copies> {
        self.commits.claim()?;
        Ok(self.segments.stage(staging, reservation, payload))
    }

    /// The parts that some member has.
    pub fn list_parts(&self) -> BTreeSet<Folder> {
        super::segments::list_parts(&self.members)
    }

    /// The shards in one folder of each member that answers, sorted.
    pub fn list(&self, folder: Folder) -> BTreeMap<MemberId, Vec<SegmentId>> {
        // A successor's unfinished files are too young to be tidied, so the roots need not be read again.
        let tidy = self.commits.may_delete() && !self.commits.has_seen_a_rival();
        let mut shards = BTreeMap::new();
        for (member, listed) in list(&self.members, folder, tidy) {
            self.commits.note_logs(member, listed.logs);
            shards.insert(member, listed.shards);
        }
        shards
    }

    /// Begins to compare the rest of a folder. A miss from now on is not covered by that.
    pub fn begin_comparing(&self, from: SegmentId) -> ComparedRange {
        // Under this lock, no member can be found to have missed a segment beyond the last.
        let mut table = self.members.table();
        let last = SegmentId::first_with(self.segments.open_counters().end + LEFT_BY_A_CRASH).folder();
        let next = match from.folder() {
            Folder::Subdir(_) if !table.roster().chores.may_be_converted => Some(Folder::Part(0)),
            folder => (folder < last).then(|| folder.next()),
        };
        let range = ComparedRange { from, next: next.map(Folder::first_id) };
        table.begin_comparing(range);
        range
    }

    /// One round: probes every path, scans what has changed, mends labels and roots, and puts spares to work.
    pub fn watch(&self) {
        self.members.probe();
        let order = self.members.order();
        self.members.rescan_changed(&order, true);
        self.commits.heal(&order);
        self.members.engage_spares(&order, Replace::After(self.settings().spare_after));
    }

    /// Whether as much as the reserve would be free after `wanted` more bytes. More than two reserves would take too long to
    /// reclaim, and do not count. It says no only once each drive has answered, or has been given up.
    pub fn has_ample_room(&self, wanted: u64) -> bool {
        let look = || {
            self.watch();
            let room = self.segments.room();
            room.free > room.reserve + if wanted <= 2 * room.reserve { wanted } else { 0 }
        };
        look() || (self.members.await_late_probes() && look())
    }

    /// A [round](Self::watch) that also asks the far backings, and waits for each answer.
    pub fn probe_all(&self) {
        self.members.table().mark_unsure();
        self.watch();
        if self.members.await_late_probes() {
            self.watch();
        }
    }

    /// Reads all labels and roots again, whether or not they seem to have changed.
    pub fn recheck(&self) {
        let order = self.members.order();
        let count = self.members.table().locations().len();
        self.members.rescan(&order, (0..count).collect());
        self.commits.heal(&order);
    }

    /// As [`Self::recheck`], from the medium and not from the system's cache. That wakes every drive.
    pub fn recheck_the_medium(&self) {
        self.members.uncache_labels_and_roots();
        self.recheck();
    }

    /// Writes the labels. Fails unless each quorum then has one with all the features that the roster uses.
    pub fn publish_the_features(&self) -> Result<()> {
        let is_published = || {
            let table = self.members.table();
            let features = Format::features_of(table.roster());
            let has_them = |member: &MemberId| {
                let mut bodies = table.scan_of(*member).into_iter().flat_map(|scan| scan.bodies(self.id()));
                bodies.any(|body| body.features & features == features)
            };
            table.roster().voters().need_one_of(table.roster().active().iter().filter(has_them).collect())
        };
        if !is_published() {
            self.recheck();
        }
        if is_published() {
            Ok(())
        } else {
            Err(if self.segments.room().free == 0 { Error::Full } else { Error::NotDurable })
        }
    }

    fn enlisting(&self) -> Enlisting<'_> {
        Enlisting {
            context: &self.context,
            members: &self.members,
            commits: &self.commits,
            order: self.members.order(),
        }
    }

    /// Takes in a member that no given path leads to, if `given` holds it or is where it was recorded.
    pub fn attach(&self, given: &Given) -> Option<MemberId> {
        self.enlisting().attach(given)
    }

    /// Makes `given` a spare, unless it is one already.
    pub fn enlist(&self, given: Given) -> Result<MemberId> {
        self.enlisting().enlist(given)
    }

    /// Lets go of leaving members that no segment names any more.
    pub fn release(&self, drained: Members) {
        let order = self.members.order();
        let released = duties::release(&mut self.members.table(), drained);
        if !released.all.is_empty() {
            // As a spare, even for this moment, it gives up its share of the key.
            self.commits.heal(&order);
            duties::dismiss(&mut self.members.table(), released.removed);
        }
    }

    fn resharing(&self) -> Resharing<'_> {
        self.members.wait_for_stragglers_again();
        Resharing {
            context: &self.context,
            members: &self.members,
            commits: &self.commits,
            order: self.members.order(),
        }
    }

    /// New segments get `params` from now on, and the key is shared to match.
    pub fn set_params(&self, params: Params) -> Result<()> {
        self.resharing().set_params(params)
    }

    /// These open the pool from now on. Returns the backings that still hold an earlier share.
    pub fn set_recipients(&self, recipients: Vec<Recipient>) -> Result<Vec<String>> {
        self.resharing().set_recipients(recipients)
    }

    /// New segments get a new master key from now on, which these open.
    pub fn rotate(&self, recipients: Vec<Recipient>) -> Result<()> {
        self.resharing().rotate(recipients)
    }

    /// Finishes the start of a rotation that was cut short.
    pub fn switch_to_the_next_key(&self) -> Result<()> {
        self.resharing().switch_to_the_next_key()
    }

    /// Ends a rotation. Nothing may be under an earlier key any more.
    pub fn drop_former_keys(&self) -> Result<()> {
        self.resharing().drop_former_keys()
    }

    /// How the newest root here stands to a commit that was seen before.
    pub fn descent_from(&self, seen: &Settled) -> Descent {
        seen.descent_of(self.members.table().newest_root(), &self.keys().chain())
    }

    /// As far as the newest root shows. Its own commit and key may not have settled.
    pub fn settled(&self) -> Settled {
        let table = self.members.table();
        let Root { settled, roster, .. } = table.newest_root();
        Settled {
            commit: *settled,
            chain: self.keys().chain().up_to(*roster.sharing.epochs().start()),
            was_missed: false,
        }
    }
}
