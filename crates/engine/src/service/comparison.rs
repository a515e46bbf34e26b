//! Compares what the backings list in one folder with what the ledger says. The lists show what has been
//! repaired, so a cursor is all that repair has to remember.

use std::collections::{BTreeMap, BTreeSet};

use crate::backing::SegmentId;
use crate::code::Params;
use crate::pool::{Descriptor, MemberId, Members, Purpose, Roster};
use crate::store::{CommitView, Store};

const BATCH: usize = 512;

/// A segment with a shard to make or move.
#[derive(Clone, Copy)]
pub struct Job {
    pub id: SegmentId,
    pub holders: Members,
    pub bytes: u64,
    pub is_metadata: bool,
}

/// Some segments that can lose so many shards lack those of these members.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Gap {
    pub can_lose: usize,
    pub lacking: Members,
}

/// What is wrong in a folder.
#[derive(Clone, Default)]
pub struct Finding {
    pub from: SegmentId,
    pub gaps: BTreeSet<Gap>,
    /// Some segment has too few shards at hand, as has its twin if it has one, and the ledger does not say so yet.
    pub has_loss: bool,
    /// Such a segment would have too few even with the shards of the drives that had only stalled.
    pub has_lasting_loss: bool,
    /// The segment with too few shards may be metadata.
    pub has_lost_metadata: bool,
    /// Part of the ledger could not be read.
    pub is_partial: bool,
    /// Some segment names a member that is leaving.
    pub has_leavers: bool,
    pub bytes_to_repair: u64,
}

#[derive(Default)]
pub struct Comparison {
    pub finding: Finding,
    /// The members that gave their list.
    pub answered: Members,
    /// In the order of their ids.
    pub jobs: Vec<Job>,
    /// Segments with too few shards, which an outage alone does not explain.
    pub to_examine: Vec<SegmentId>,
    /// The last with too few.
    last_short: Option<SegmentId>,
    /// Shards that no segment names there.
    pub leftovers: Vec<(MemberId, SegmentId)>,
    /// Each code that is not the pool's, with the first segment in it that is not lost.
    pub other_codes: Vec<(SegmentId, Params)>,
    pub segments: u64,
    pub bytes_stored: u64,
    /// Absent or outdated members would bring back a segment that is out of reach.
    pub could_be_completed: bool,
}

impl Finding {
    pub fn is_open(&self) -> bool {
        self.has_loss || self.is_partial || self.has_leavers || !self.gaps.is_empty()
    }

    /// The members that lack some shard.
    pub fn lacking(&self) -> Members {
        self.gaps.iter().fold(Members::EMPTY, |all, gap| all | gap.lacking)
    }
}

/// What a segment is judged by.
struct Rules {
    roster: Roster,
    writable: Members,
    lagging: Members,
    /// The members that gave no list, and may only be spinning up.
    stalled: Members,
    liars: usize,
}

/// From `from` to the end of its folder.
pub fn compare(store: &Store, from: SegmentId) -> Comparison {
    let pool = store.pool();
    // The view comes first, and keeps what it names from being deleted meanwhile.
    let view = store.commit_view();
    let unnamed = |ids: Vec<SegmentId>| ids.into_iter().filter(|&id| id >= from).map(|id| (id, false)).collect();
    let stalled_before = pool.members.stalled();
    let mut listed: BTreeMap<MemberId, Vec<(SegmentId, bool)>> =
        pool.list(from.folder()).into_iter().map(|(member, ids)| (member, unnamed(ids))).collect();
    let answered = listed.keys().copied().collect();
    let mut found = Comparison { answered, finding: Finding { from, ..Finding::default() }, ..Comparison::default() };
    let rules = Rules {
        roster: pool.members.roster(),
        writable: pool.members.writable() & answered,
        lagging: pool.members.lagging(),
        stalled: (stalled_before | pool.members.stalled()) - answered,
        liars: pool.settings().liars,
    };

    let (mut next, end) = (Some(from), from.folder().next().first_id());
    while let Some(start) = next {
        let Ok(batch) = view.segments(start, Some(end), BATCH) else {
            found.finding.is_partial = true;
            return found;
        };
        for descriptor in &batch {
            let holds = |member: &MemberId| {
                let Some(ids) = listed.get_mut(member) else { return false };
                ids.binary_search_by_key(&descriptor.id, |entry| entry.0).map(|i| ids[i].1 = true).is_ok()
            };
            found.judge(descriptor, descriptor.placement.iter().copied().filter(holds).collect(), &rules, &view);
        }
        next = batch.get(BATCH - 1).and_then(|last| last.id.next());
    }
    for (member, ids) in listed {
        found.leftovers.extend(
            ids.into_iter().filter(|&(id, is_named)| !is_named && !view.keeps(member, id)).map(|(id, _)| (member, id)),
        );
    }
    found
}

impl Comparison {
    fn judge(&mut self, descriptor: &Descriptor, holders: Members, rules: &Rules, view: &CommitView) {
        let (members, finding) = (descriptor.members(), &mut self.finding);
        self.segments += 1;
        self.bytes_stored += descriptor.stored();
        let is_a_new_code =
            |code: Params| code != rules.roster.params && self.other_codes.iter().all(|known| known.1 != code);
        if is_a_new_code(descriptor.params) && matches!(view.is_lost(descriptor), Ok(false)) {
            self.other_codes.push((descriptor.first_id(), descriptor.params));
        }
        let needed = descriptor.params.k() + rules.liars;
        let (lacking, leavers) = ((members & self.answered) - holders, members & rules.roster.leaving());
        finding.has_leavers |= !leavers.is_empty();
        // What is recorded as lost is looked after by a pass of its own.
        if (holders.len() < needed || !(lacking | leavers).is_empty()) && view.is_lost(descriptor).unwrap_or(false) {
            return;
        }
        if !lacking.is_empty() {
            finding.gaps.insert(Gap { can_lose: descriptor.params.can_lose(), lacking });
        }

        if holders.len() >= needed {
            let job = Job::of(descriptor, holders, rules.roster.active(), rules.writable);
            finding.bytes_to_repair += job.map_or(0, |job| job.bytes);
            return self.jobs.extend(job);
        }
        let is_an_outage = lacking.is_empty() && ((members & rules.roster.expected()) | holders).len() >= needed;
        self.to_examine.extend((!is_an_outage).then_some(descriptor.id));
        if self.last_short.replace(descriptor.id) == Some(descriptor.id.twin()) || !descriptor.purpose.is_metadata() {
            finding.has_loss = true;
            finding.has_lasting_loss |= (holders | (members & rules.stalled)).len() < needed;
            finding.has_lost_metadata |= descriptor.purpose != Purpose::Data;
            self.could_be_completed |= (holders | (members & rules.lagging)).len() >= needed;
        }
    }
}

impl Job {
    /// `None` if there is nothing that the `writable` members could take.
    pub fn of(descriptor: &Descriptor, holders: Members, active: Members, writable: Members) -> Option<Job> {
        let (members, usable) = (descriptor.members(), active & writable);
        let shards = ((members & usable) - holders).len() + (members - active).len().min((usable - members).len());
        let (bytes, is_metadata) = ((shards * descriptor.shard_len()) as u64, descriptor.purpose.is_metadata());
        (shards > 0).then_some(Job { id: descriptor.id, holders, bytes, is_metadata })
    }
}
