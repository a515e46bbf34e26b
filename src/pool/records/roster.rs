//! Who belongs to a pool, and the pool's own settings. Every root carries the whole roster.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::backing::{Place, SegmentId};
use crate::base::sabotage::{self, Bug};
use crate::base::set::{Set, Small};
use crate::code::Params;
use crate::crypto::Sharing;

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

#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Member {
    pub backing: BackingId,
    pub place: Place,
    pub duty: Duty,
    /// It may lack shards that it should hold.
    pub behind: bool,
    pub corrupt: u64,
    pub io_errors: u64,
}

impl Member {
    pub fn new(backing: BackingId, place: Place, duty: Duty) -> Member {
        Member { backing, place, duty, behind: false, corrupt: 0, io_errors: 0 }
    }
}

/// Long work that resumes after a restart.
#[derive(Clone, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Chores {
    /// Some segments may be in an earlier code.
    pub reshape: bool,
    pub rebalance: bool,
    /// Where a running scrub goes on.
    pub scrub_from: Option<SegmentId>,
    /// When the last scrub ended, in seconds since 1970.
    pub scrubbed: u64,
}

#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Roster {
    pub params: Params,
    pub sharing: Sharing,
    pub members: BTreeMap<MemberId, Member>,
    pub removed: Vec<BackingId>,
    pub chores: Chores,
}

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
}

/// Of `count` backings, enough to read from, and too many for a second such group to exist.
pub fn quorum(count: usize, k: usize) -> usize {
    k.max(count / 2 + usize::from(!sabotage::is_on(Bug::TakesHalfForAQuorum)))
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

    pub fn is_valid(&self) -> bool {
        self.params.check().is_ok()
            && self.members.keys().all(|id| id.index() < MAX_MEMBERS)
            && self.active().len() >= self.params.n()
    }
}
