//! Which snapshots the ruins had, by whatever still lists them.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::ruins::Ruins;
use super::tree::leaf;
use crate::base::clock;
use crate::base::text::counted;
use crate::store::read::CommitView;
use crate::store::records::{SNAPSHOT_KEYS, Snapshot, SnapshotId, read_snapshots};

/// What a snapshot is called of which only the checkpoint knows.
pub const NAMELESS_SNAPSHOT: &str = "salvaged";

#[derive(Default)]
pub struct FoundSnapshots {
    /// Oldest first.
    pub all: Vec<Snapshot>,
    /// The newest, if its name and its time are lost.
    pub nameless: Option<SnapshotId>,
    /// The inodes of which a snapshot lacks bytes that may yet lie somewhere.
    pub hurt: BTreeSet<u64>,
    /// At least so many more there were, of which not even the name is left.
    lost: usize,
    /// The list is that of an earlier commit, and snapshots were taken or deleted since.
    is_outdated: bool,
}

impl FoundSnapshots {
    /// What is wrong with the list, if it may lack snapshots.
    pub fn flaw(&self) -> Option<String> {
        if self.lost > 0 {
            return Some(format!("it has lost at least {}", counted(self.lost, "snapshot")));
        }
        self.is_outdated.then(|| "it may lack recent snapshots, and have deleted ones".into())
    }
}

impl Ruins<'_> {
    /// Where the newest ledger cannot list them all, earlier ones help out.
    pub fn snapshots(&self) -> FoundSnapshots {
        let Some(totals) = self.commits.first().map(|view| view.snapshot_totals()).filter(|totals| totals.count > 0)
        else {
            return FoundSnapshots::default();
        };
        let mut all = Vec::new();
        let listed = self.commits.iter().find(|view| self.add_snapshots_of(view, &mut all));
        all.sort_by_key(|snapshot| Reverse(snapshot.id));
        // An earlier list may have snapshots that were deleted since. Those after the newest were, and so were those
        // whose name a later one has.
        let mut names = BTreeSet::new();
        all.retain(|own| totals.newest.is_none_or(|(newest, _)| own.id <= newest) && names.insert(own.name.clone()));
        all.reverse();
        let unlisted = totals.newest.filter(|(id, _)| all.last().is_none_or(|last| last.id < *id));
        if let Some((id, moment)) = unlisted {
            let name = Snapshot::free_name(NAMELESS_SNAPSHOT, &all);
            all.push(Snapshot { id, ..Snapshot::new(name, clock::unix_time(), moment) });
        }
        let is_outdated = listed.is_none_or(|view| view.snapshot_totals().changes != totals.changes);
        // The hold may have been in what is lost, and the schedule would then delete its snapshot.
        let may_lack_holds = (is_outdated || !self.is_newest()) && self.pool.members.keeps_more_snapshots();
        all.iter_mut().for_each(|snapshot| snapshot.is_held |= may_lack_holds && snapshot.is_scheduled);
        FoundSnapshots {
            nameless: unlisted.map(|(id, _)| id),
            hurt: BTreeSet::new(),
            lost: (totals.count as usize).saturating_sub(all.len()),
            is_outdated,
            all,
        }
    }

    /// Goes leaf by leaf, so that a lost one costs only its own. Says whether none was lost.
    fn add_snapshots_of(&self, view: &CommitView, all: &mut Vec<Snapshot>) -> bool {
        let (ledger, mut from, mut is_whole) = (view.ledger(), SNAPSHOT_KEYS.start.to_vec(), true);
        while &from[..] < SNAPSHOT_KEYS.end {
            let mut to = SNAPSHOT_KEYS.end.to_vec();
            ledger.root.inspect(|root| _ = leaf(|pointer| view.ledger_page(pointer).ok(), root, &from, &mut to));
            is_whole &= read_snapshots(&ledger, self.pool.keys(), &from[..]..&to[..], all).is_ok();
            from = to;
        }
        is_whole
    }
}
