//! The root: the small sealed record that names a commit.
//!
//! Commits follow Paxos. A mount that wants to write first has a quorum promise it a new term, so
//! the highest root is always one that contains everything ever acknowledged.

use std::collections::BTreeMap;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use super::descriptor::{Copies, Descriptor};
use super::roster::{BackingId, MemberId, Roster, Voters};
use crate::backing::{Name, SegmentId};
use crate::base::wire;
use crate::crypto::{Proof, Signature};

/// A root remembers how this many earlier terms ended.
const LINEAGE: usize = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Term {
    pub number: u64,
    /// Random, so that two copies of a pool never share a term.
    pub id: u64,
}

impl Term {
    /// As the name of its log has it.
    pub fn bytes(self) -> [u8; 16] {
        (u128::from(self.number) << 64 | u128::from(self.id)).to_be_bytes()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct CommitId {
    pub term: Term,
    pub generation: u64,
}

/// The way into a commit. It has no digests: nothing outside the coded rows may depend on the data.
#[derive(Clone, Debug, PartialEq)]
pub struct Head {
    pub copies: Copies,
    /// The segments into which later commits have moved some of its data, oldest first.
    pub moved_to: Vec<Descriptor>,
}
wire::with_length!(Head { copies, moved_to });

impl Head {
    pub fn of(copies: &Copies) -> Head {
        Head { copies: copies.without_digests(), moved_to: Vec::new() }
    }

    pub fn id(&self) -> SegmentId {
        self.copies.first.id
    }

    pub fn is_valid(&self) -> bool {
        self.copies.is_valid() && self.moved_to.iter().all(Descriptor::is_valid)
    }
}

/// A commit that has been replaced, but whose metadata is still there.
#[derive(Clone, Debug, PartialEq)]
pub struct Earlier {
    pub commit: CommitId,
    pub time: u64,
    pub head: Head,
}
wire::with_length!(Earlier { commit, time, head });

#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Root {
    pub commit: CommitId,
    /// The latest commit that its writer knew a quorum to hold. Every later commit descends from
    /// it, unless the pool has been copied and both copies written.
    pub settled: CommitId,
    /// The last commit of each earlier term, oldest first.
    pub lineage: Vec<CommitId>,
    /// Seconds since 1970.
    pub time: u64,
    pub roster: Roster,
    /// Earlier voters, whose quorum is needed too until this commit is known to be settled.
    pub former: Vec<Voters>,
    pub head: Option<Head>,
    /// No later commit adds a segment with a lower counter.
    pub open_counter: u64,
    /// No segment of this commit has this counter, or a higher one.
    pub next_counter: u64,
    /// Oldest first.
    pub earlier: Vec<Earlier>,
    /// It is written in that format again, when a term is claimed.
    #[borsh(skip)]
    pub is_format_1: bool,
}

impl Root {
    pub fn descends_from(&self, commit: CommitId) -> bool {
        let forgotten = self.lineage.len() >= LINEAGE && self.lineage.iter().all(|known| known.term > commit.term);
        self.surely_descends_from(commit) || forgotten
    }

    /// Not if that commit is too long ago to tell.
    pub fn surely_descends_from(&self, commit: CommitId) -> bool {
        let covers = |last: &CommitId| last.term == commit.term && last.generation >= commit.generation;
        covers(&self.commit) || self.lineage.iter().any(covers)
    }

    /// The lineage of a commit in a later term.
    pub fn lineage_after(&self) -> Vec<CommitId> {
        let forgotten = (self.lineage.len() + 1).saturating_sub(LINEAGE);
        self.lineage.iter().copied().chain([self.commit]).skip(forgotten).collect()
    }

    /// From where a member that holds this root, and no later one, may lack shards.
    pub fn gap_after(&self, member: MemberId) -> SegmentId {
        let Some(entry) = self.roster.members.get(&member).filter(|_| !self.is_format_1) else {
            return SegmentId::FIRST;
        };
        let unwritten = SegmentId::first_with(self.open_counter);
        entry.behind_from.map_or(unwritten, |from| from.min(unwritten))
    }

    /// The first file of the log that follows it.
    pub fn name_of_log(&self) -> Name {
        if self.is_format_1 { Name::Format1Log } else { Name::Log { term: self.commit.term.bytes(), record: 0 } }
    }

    /// Whether the next commit has to convert the pool first.
    pub fn needs_conversion(&self) -> bool {
        self.is_format_1
    }

    /// Salvage has made it up, for want of any other. Such a root is never read back.
    pub fn is_made_up(&self) -> bool {
        self.head.as_ref().is_some_and(|head| head.id() == SegmentId::first_with(0))
    }

    /// Roots for the commits that it has kept. Its roster says nothing true of one from before a reshape.
    pub fn rewound(&self) -> impl Iterator<Item = Root> {
        let is_alike = |(_, earlier): &(usize, &Earlier)| earlier.head.copies.first.params == self.roster.params;
        self.earlier.iter().enumerate().filter(is_alike).map(|(i, Earlier { commit, time, head })| Root {
            commit: *commit,
            settled: self.settled.min(*commit),
            time: *time,
            head: Some(head.clone()),
            earlier: self.earlier[..i].to_vec(),
            ..self.clone()
        })
    }

    /// Of a pool that has had no commit.
    pub fn first(roster: Roster, commit: CommitId) -> Root {
        Root {
            commit,
            settled: commit,
            lineage: Vec::new(),
            time: crate::base::clock::unix_time(),
            roster,
            former: Vec::new(),
            head: None,
            open_counter: 0,
            next_counter: 0,
            earlier: Vec::new(),
            is_format_1: false,
        }
    }

    pub fn all_voters(&self) -> Vec<Voters> {
        self.former.iter().copied().chain([self.roster.voters()]).collect()
    }
}

/// A root as one backing holds it.
#[derive(Clone, Debug, PartialEq)]
pub struct RootFile {
    pub holder: BackingId,
    /// The backing takes no commit of an earlier term.
    pub promised: Term,
    /// Shards have been written with the maintenance key, which cannot check them against the ledger.
    pub has_unchecked_shards: bool,
    pub root: Root,
    pub proved: Arc<Proved>,
}

/// What only the master key can make of a root. With it, the maintenance key can set up any member.
#[derive(Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Proved {
    pub(super) root: Vec<u8>,
    pub(super) proof: Proof,
    pub label_signatures: BTreeMap<MemberId, Signature>,
}

impl RootFile {
    /// Whether the backing has promised a later term than `ours`, and so belongs to another writer.
    pub fn deposes(&self, ours: Term) -> bool {
        self.binding_promise(ours) > ours
    }

    /// A promise absurdly far ahead is a forger's, and must not use up the terms.
    pub fn binding_promise(&self, ours: Term) -> Term {
        if self.promised.number > ours.number.saturating_add(1 << 20) { Term::default() } else { self.promised }
    }
}
