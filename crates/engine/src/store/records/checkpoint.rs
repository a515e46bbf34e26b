//! The checkpoint: where a commit's two trees start, and what they add up to.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};

use super::earlier::EarlierCommits;
use super::segment::{Tally, Totals};
use super::snapshot::{Moment, SnapshotTotals};
use super::span::PAGES;
use crate::base::error::Result;
use crate::base::wire;
use crate::base::wire::MALFORMED;
use crate::crypto::Proof;
use crate::meta::Pointer;
use crate::pool::{Copies, Descriptor, MemberId, Pool, Purpose, Reservation, Term, format1, read_ending};

const PURPOSE: &str = "checkpoint";
/// So many openings are remembered.
const OPENINGS: usize = 64;

#[derive(Clone, Copy, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Condition {
    Sound,
    /// A copy cannot be mended, but each page can be read. The next commit moves them.
    Damaged,
    /// A page is in neither copy.
    Lost,
}

/// A segment that holds pages of the ledger. The ledger cannot list those, so the checkpoint does.
#[derive(Clone)]
pub struct LedgerSegment {
    pub copies: Copies,
    pub live: u32,
    pub condition: Condition,
}
wire::with_length!(LedgerSegment { copies, live, condition });

impl LedgerSegment {
    pub fn new(copies: Copies, live: u32) -> LedgerSegment {
        LedgerSegment { copies, live, condition: Condition::Sound }
    }

    /// As pointers name it.
    pub fn home(&self) -> [u8; 16] {
        self.copies.first.id.bytes
    }
}

/// One opening of the pool that has committed.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub struct Opening {
    /// A random number, which the summaries of its segments name.
    pub id: u64,
    /// What it wrote at this address or beyond was abandoned.
    pub data_end: u64,
}

/// It ends the head segment, followed by its proof and the length of both.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct Checkpoint {
    pub files: Option<Pointer>,
    pub ledger: Option<Pointer>,
    /// The next addresses to be used.
    pub data_end: u64,
    pub pages_end: u64,
    pub totals: Totals,
    /// On a backing this leaves out the head segment, which cannot describe itself.
    pub segments: Vec<LedgerSegment>,
    /// The ledger's bytes in the head segment.
    pub head_live: u32,
    /// With the head's counter, it orders heads that no root names.
    pub term: Term,
    /// Oldest first. The last wrote this commit.
    pub openings: Vec<Opening>,
    pub earlier: EarlierCommits,
    pub snapshots: SnapshotTotals,
}

/// As a head in format 1 has it.
#[derive(BorshDeserialize)]
struct Format1Checkpoint {
    files: Option<Pointer>,
    ledger: Option<Pointer>,
    data_end: u64,
    pages_end: u64,
    /// Written, live, tiny.
    kinds: [[u64; 3]; 2],
    members: BTreeMap<MemberId, u64>,
    segments: Vec<(format1::Descriptor, u32)>,
    head_live: u32,
}

impl From<Format1Checkpoint> for Checkpoint {
    fn from(old: Format1Checkpoint) -> Checkpoint {
        let Format1Checkpoint { files, ledger, data_end, pages_end, kinds, members, segments, head_live } = old;
        let kinds = kinds.map(|[written, live, tiny]| Tally { written, live, tiny, ..Tally::default() });
        let segments =
            segments.into_iter().map(|(old, live)| LedgerSegment::new(Copies::single(old.into()), live)).collect();
        let totals = Totals { kinds, members, ..Totals::default() };
        Checkpoint { files, ledger, data_end, pages_end, totals, segments, head_live, ..Checkpoint::blank() }
    }
}

impl Checkpoint {
    pub fn blank() -> Checkpoint {
        Checkpoint {
            files: None,
            ledger: None,
            data_end: 0,
            pages_end: PAGES,
            totals: Totals::default(),
            segments: Vec::new(),
            head_live: 0,
            term: Term::default(),
            openings: Vec::new(),
            earlier: EarlierCommits::default(),
            snapshots: SnapshotTotals::default(),
        }
    }

    pub fn read(pool: &Pool, head: Copies) -> Result<Checkpoint> {
        let bytes = read_ending(head.first.len, |offset, into| pool.segments.read_copies(&head, offset, into))?;
        let Descriptor { id, key_epoch, purpose, .. } = head.first;
        let is_proved = |(text, proof): (&[u8], &Proof)| {
            pool.keys().accepts(key_epoch, PURPOSE, &[&wire::encode(&(id.bytes, purpose)), text].concat(), proof)
        };
        if id.is_ordered && !bytes.split_last_chunk().is_some_and(is_proved) {
            return Err(MALFORMED);
        }
        let mut checkpoint = Checkpoint::parse(&bytes, id.is_ordered)?;
        checkpoint.segments.push(LedgerSegment::new(head, checkpoint.head_live));
        Ok(checkpoint)
    }

    /// As it ends the segment that `head` is for. The proof covers the ledger too, which the maintenance key could rewrite.
    pub fn ending(&self, pool: &Pool, head: &Reservation, purpose: Purpose) -> Vec<u8> {
        let proof = pool.keys().prove(head.key_epoch, PURPOSE, &wire::encode(&(head.id.bytes, purpose, self)));
        wire::with_length_after(&(self, proof))
    }

    fn parse(bytes: &[u8], is_format_2: bool) -> Result<Checkpoint> {
        let checkpoint: Checkpoint =
            if is_format_2 { wire::decode(bytes)? } else { wire::decode::<Format1Checkpoint>(bytes)?.into() };
        if checkpoint.is_valid() { Ok(checkpoint) } else { Err(MALFORMED) }
    }

    /// Whether a reader accepts it.
    pub fn is_valid(&self) -> bool {
        let has_room = self.data_end < PAGES / 2 && (PAGES..PAGES + PAGES / 2).contains(&self.pages_end);
        let are_valid = self.segments.iter().all(|segment| segment.copies.is_valid()) && self.earlier.is_valid();
        has_room && are_valid && self.term.number < 1 << 61
    }

    pub fn moment(&self) -> Moment {
        Moment { files: self.files, data_end: self.data_end, pages_end: self.pages_end }
    }

    /// Later commits have a higher one.
    pub fn order(&self) -> (Term, Option<u64>) {
        (self.term, self.segments.last().and_then(|head| head.copies.first.id.counter()))
    }

    /// For a successor that `own` writes.
    pub fn openings_with(&self, own: Opening) -> Vec<Opening> {
        let mut openings: Vec<Opening> = self.openings.iter().copied().filter(|other| other.id != own.id).collect();
        openings.drain(..(openings.len() + 1).saturating_sub(OPENINGS));
        openings.push(own);
        openings
    }

    /// The address below which the data that an opening wrote is known to be this commit's. `listed_end` is where the
    /// ledger has the addresses of the segment in question end, if it lists that.
    ///
    /// Being listed is no proof by itself: a rewind and salvage list segments of which only a part counts.
    pub fn counted_end(&self, opening: u64, listed_end: Option<u64>) -> u64 {
        match self.openings.iter().find(|known| known.id == opening) {
            Some(known) => known.data_end,
            // It may be older than all that are remembered, and then so is all that it wrote.
            None if self.openings.len() >= OPENINGS => listed_end.unwrap_or(0).min(self.openings[0].data_end),
            None => 0,
        }
    }
}
