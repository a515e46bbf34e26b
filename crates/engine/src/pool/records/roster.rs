//! Who belongs to a pool, and the pool's own settings. Every root carries the whole roster.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};

use super::compression::Compression;
use crate::backing::{Place, SegmentId};
use crate::base::clock;
use crate::base::nameplate::Nameplate;
use crate::base::sabotage::{self, Bug};
use crate::base::set::{Set, Small};
use crate::base::wire::with_length;
use crate::code::{self, Params};
use crate::crypto::{Digest, NextKey, Sharing};

pub const MAX_MEMBERS: usize = 64;

/// A member's number within its pool, by which segments name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize)]
pub struct MemberId(u8);

pub type Members = Set<MemberId>;

impl Small for MemberId {
    fn new(index: usize) -> Self {
        Self(index as u8)
    }

    fn index(self) -> usize {
        self.0.into()
    }
}

/// Random, and never given out again, unlike a [`MemberId`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct BackingId(pub [u8; 16]);

#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Duty {
    /// Takes new shards, and votes.
    Active,
    /// Holds nothing, not even a share of the key.
    Spare,
    /// Its shards are being moved, to `heir` where possible. Then it is a spare, or removed.
    Leaving { heir: Option<MemberId>, then_spare: bool },
}

/// A member's part in a repair that has gone to another site, and is undone when the first returns.
#[derive(Clone, Copy, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Detour {
    #[default]
    None,
    /// It lost its place for its absence.
    Displaced,
    /// It took such a place.
    StandIn,
    /// It has given that back.
    Relieved,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    pub backing: BackingId,
    pub place: Place,
    pub duty: Duty,
    /// It may lack shards from this id on, and has all that it should hold below it.
    pub behind_from: Option<SegmentId>,
    pub corrupt: u64,
    pub io_errors: u64,
    /// It was absent during salvage, which had to guess its roles.
    pub needs_scrub: bool,
    /// What `corrupt` and `io_errors` added up to when the owner last cleared them.
    pub errors_cleared: u64,
    /// The part of `corrupt` that was found since the last scrub ended.
    pub corrupt_since_scrub: u64,
    /// Of the drive on which it was last seen.
    pub nameplate: Nameplate,
    /// Empty unless the owner has named one.
    pub site: String,
    pub detour: Detour,
}

with_length!(Member { backing, place, duty, behind_from, corrupt, io_errors, needs_scrub } later errors_cleared, corrupt_since_scrub, nameplate, site, detour);

impl Member {
    pub fn new(backing: BackingId, place: Place, duty: Duty) -> Member {
        Member {
            backing,
            place,
            duty,
            behind_from: None,
            corrupt: 0,
            io_errors: 0,
            needs_scrub: false,
            errors_cleared: 0,
            corrupt_since_scrub: 0,
            nameplate: Nameplate::default(),
            site: String::new(),
            detour: Detour::None,
        }
    }

    /// Damaged files and I/O errors since `init`.
    pub fn errors(&self) -> u64 {
        self.corrupt.saturating_add(self.io_errors)
    }

    pub fn errors_since_clear(&self) -> u64 {
        self.errors().saturating_sub(self.errors_cleared)
    }
}

/// How far a pass over all segments has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Cursor {
    pub next: SegmentId,
    /// Of the shards that lie behind it.
    pub bytes: u64,
}

impl Cursor {
    /// Past a segment whose shards have so many bytes.
    pub fn after(self, segment: SegmentId, bytes: u64) -> Cursor {
        Cursor { next: segment.next().expect("no valid id is the highest"), bytes: self.bytes.saturating_add(bytes) }
    }
}

/// Long work that resumes after a restart.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Chores {
    /// Segments from here on may be in an earlier code or format.
    pub reshape_from: Option<Cursor>,
    /// Of those earlier codes, the one that survives the fewest losses.
    pub former_code: Option<Params>,
    pub rebalance: bool,
    pub scrub_from: Option<Cursor>,
    /// When the last scrub ended, in seconds since 1970.
    pub scrubbed: u64,
    /// Where the next opening goes on comparing the backings with the ledger.
    pub compare_from: SegmentId,
    /// The pool was converted, or nothing tells. So shards with unordered ids may be there, or come back with an old copy of a backing.
    pub may_be_converted: bool,
    /// The reshape also rewrites data before this id, if the pool's compression would store it in another way.
    pub repack_below: Option<SegmentId>,
    /// A salvage waits for the owner to accept it. Until then, no shard below this id is deleted.
    pub kept_below: Option<SegmentId>,
    /// How many damaged files had been found when the last scrub ended, since the one before. `None` if that is not recorded.
    pub scrub_damage: Option<u64>,
    /// The pool needs a scrub, whatever its schedule, from this time on. It is in seconds since 1970, and stays until one has ended.
    pub scrub_again_at: Option<u64>,
    /// In the scrub that is under way, far ends prove that they hold their shards, and do not send them.
    pub scrubs_by_proof: bool,
    /// The scrub that the pool needs has to check digests, which a proof cannot.
    pub needs_a_full_scrub: bool,
    /// All segments lie on the sites as evenly as the active members allow, if this is the digest of those and of their sites.
    pub spread_for: Option<Digest>,
}

with_length!(Chores {
    reshape_from,
    former_code,
    rebalance,
    scrub_from,
    scrubbed,
    compare_from,
    may_be_converted,
    repack_below
} later kept_below, scrub_damage, scrub_again_at, scrubs_by_proof, needs_a_full_scrub, spread_for);

impl Chores {
    pub fn start_a_scrub(&mut self, by_proof: bool) {
        (self.scrub_from, self.scrubs_by_proof) = (Some(Cursor::default()), by_proof);
    }

    /// Starts a scrub that the owner can put off, but not call off. A full one that is under way stays so.
    pub fn demand_a_scrub(&mut self) {
        self.start_a_scrub(!self.needs_a_full_scrub && (self.scrub_from.is_none() || self.scrubs_by_proof));
        self.scrub_again_at.get_or_insert_with(clock::unix_time);
    }

    pub fn demand_a_full_scrub(&mut self) {
        self.needs_a_full_scrub = true;
        self.demand_a_scrub();
    }

    /// For a scrub that has ended, and has found so many damaged files.
    pub fn record_a_scrub(&mut self, damage: u64) {
        (self.scrubbed, self.scrub_damage) = (clock::unix_time(), Some(damage));
        self.needs_a_full_scrub &= self.scrubs_by_proof;
        self.scrub_again_at.take_if(|_| !self.needs_a_full_scrub);
    }

    fn note_a_former_code(&mut self, former: Params, present: Params) {
        let codes = self.former_code.into_iter().chain([former]);
        self.former_code = codes.min_by_key(|code| (code.can_lose(), *code == present));
    }

    /// For a segment that is in `code`, and not in the `present` one. If a reshape has passed it by, that goes on from there.
    pub fn include_in_the_reshape(&mut self, id: SegmentId, code: Params, present: Params) {
        // A reshape that was begun in format 1 does not know its former codes, and so promises nothing.
        if self.reshape_from.is_none() || self.former_code.is_some() {
            self.note_a_former_code(code, present);
        }
        if self.reshape_from.is_none_or(|cursor| id < cursor.next) {
            self.reshape_from = Some(Cursor { next: id, bytes: 0 });
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Roster {
    pub params: Params,
    pub sharing: Sharing,
    pub members: BTreeMap<MemberId, Member>,
    pub removed: Vec<BackingId>,
    pub chores: Chores,
    pub compression: Compression,
    /// A commit decides on it before any label has it, so that a crash never leaves two keys that compete.
    pub next_key: Option<NextKey>,
    /// An audit or a commit has found the ledger wrong. Nothing is freed until it has been mended.
    pub doubts_the_books: bool,
    /// A snapshot is held, or the schedule has a rule that the first release of format 2 lacks.
    pub keeps_more_snapshots: bool,
}

with_length!(Roster { params, sharing, members, removed, chores, compression, next_key } later doubts_the_books, keeps_more_snapshots);

/// A commit counts once `quorum` of `members` hold it.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Voters {
    pub members: Members,
    pub quorum: u8,
}

impl Voters {
    pub fn new(members: Members, params: Params) -> Voters {
        Voters { members, quorum: quorum(members.len(), params.k()) as u8 }
    }

    pub fn are_met_by(self, members: Members) -> bool {
        (self.members & members).len() >= self.quorum.into()
    }

    /// Whether every quorum has one of `members` in it. What all of those lack was never acknowledged.
    pub fn need_one_of(self, members: Members) -> bool {
        !self.are_met_by(self.members - members)
    }
}

/// Of `count` backings, enough to read from, and too many for a second such group to exist.
pub fn quorum(count: usize, k: usize) -> usize {
    k.max(count / 2 + usize::from(!sabotage::is_on(Bug::TakesHalfForAQuorum)))
}

/// How many of so many backings may be lost before the pool turns read-only.
pub fn can_lose_and_write(params: Params, backings: usize) -> usize {
    backings.saturating_sub(quorum(backings, params.k())).min(params.can_lose())
}

/// How many shards of a segment must be durable before it may be committed. With fewer, `liars` could not be outvoted.
pub fn shards_needed(params: Params, liars: usize) -> usize {
    quorum(params.n(), params.k()).max(params.k() + liars)
}

impl Roster {
    pub fn with_duty(&self, wanted: impl Fn(Duty) -> bool) -> Members {
        self.members.iter().filter(|(_, member)| wanted(member.duty)).map(|(&id, _)| id).collect()
    }

    pub fn active(&self) -> Members {
        self.with_duty(|duty| duty == Duty::Active)
    }

    pub fn spares(&self) -> Members {
        self.with_duty(|duty| duty == Duty::Spare)
    }

    /// Those that hold shards, unless the owner has asked for them to go.
    pub fn expected(&self) -> Members {
        self.with_duty(|duty| matches!(duty, Duty::Active | Duty::Leaving { then_spare: true, .. }))
    }

    pub fn leaving(&self) -> Members {
        self.with_duty(|duty| matches!(duty, Duty::Leaving { .. }))
    }

    /// Those with shards, and a share of the key.
    pub fn holders(&self) -> Members {
        self.with_duty(|duty| duty != Duty::Spare)
    }

    pub fn on_detour(&self, detour: Detour) -> Members {
        self.members.iter().filter(|(_, member)| member.detour == detour).map(|(&id, _)| id).collect()
    }

    pub fn has_named_sites(&self) -> bool {
        self.members.values().any(|member| !member.site.is_empty())
    }

    pub fn heir_of(&self, member: MemberId) -> Option<MemberId> {
        match self.members.get(&member)?.duty {
            Duty::Leaving { heir, .. } => heir,
            _ => None,
        }
    }

    pub fn voters(&self) -> Voters {
        Voters::new(self.active(), self.params)
    }

    pub fn member_with(&self, backing: BackingId) -> Option<MemberId> {
        self.members.iter().find(|(_, member)| member.backing == backing).map(|(&id, _)| id)
    }

    pub fn is_reshaping(&self) -> bool {
        self.chores.reshape_from.is_some()
    }

    /// Whether a master key is being replaced.
    pub fn is_rotating(&self) -> bool {
        self.next_key.is_some() || *self.sharing.epochs().start() < self.sharing.epoch()
    }

    /// Whether a salvage waits for the owner to accept it.
    pub fn awaits_acceptance(&self) -> bool {
        self.chores.kept_below.is_some()
    }

    /// Whether deleting gives no space back for now. Work that rewrites segments waits meanwhile.
    pub fn frees_nothing(&self) -> bool {
        self.awaits_acceptance() || self.doubts_the_books
    }

    /// Sizes say something about contents, so a pool that turns to secrecy does.
    pub fn gives_up_compression_for(&self, params: Params) -> bool {
        params.is_secret() && !self.params.is_secret()
    }

    /// All segments are to be rewritten in `params`, unless they are in it and in format 2.
    pub fn start_reshape(&mut self, params: Params) {
        if self.gives_up_compression_for(params) {
            (self.compression, self.chores.repack_below) =
                (Compression::Off, Some(SegmentId::first_with(SegmentId::COUNTERS - 1)));
        }
        self.chores.note_a_former_code(self.params, params);
        (self.params, self.chores.reshape_from) = (params, Some(Cursor::default()));
    }

    /// How many shards any segment can lose. `None` during a reshape that was begun in format 1.
    pub fn tolerance(&self) -> Option<usize> {
        let former = if self.is_reshaping() { self.chores.former_code? } else { self.params };
        Some(self.params.can_lose().min(former.can_lose()))
    }

    /// Whether the two differ only in how far long work has got.
    pub fn differs_only_in_progress(&self, other: &Roster) -> bool {
        let without_progress = |roster: &Roster| {
            let mut roster = roster.clone();
            let Chores { reshape_from, scrub_from, compare_from, .. } = &mut roster.chores;
            reshape_from.iter_mut().chain(scrub_from).for_each(|cursor| *cursor = Cursor::default());
            let ids = roster.members.values_mut().flat_map(|member| &mut member.behind_from);
            ids.chain([compare_from]).for_each(|id| *id = SegmentId::FIRST);
            roster
        };
        without_progress(self) == without_progress(other)
    }

    pub fn is_valid(&self) -> bool {
        code::check(self.params).is_ok()
            && self.members.keys().all(|id| id.index() < MAX_MEMBERS)
            && self.active().len() >= self.params.n()
    }
}
