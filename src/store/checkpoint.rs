//! The checkpoint: where a commit's two trees start, and what they add up to.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};

use super::PAGES;
use super::ledger::{Tally, Totals};
use crate::base::error::Result;
use crate::base::wire::{self, MALFORMED};
use crate::meta::Pointer;
use crate::pool::{Descriptor, MemberId, Pool, format1};

/// A segment that holds pages of the ledger. The ledger cannot list those, so the checkpoint does.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct LedgerSegment {
    pub descriptor: Descriptor,
    pub live: u32,
}

/// It ends the head segment, followed by its length.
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
        let kinds = kinds.map(|[written, live, tiny]| Tally { written, live, tiny, short: 0 });
        let segments = segments.into_iter().map(|(old, live)| LedgerSegment { descriptor: old.into(), live }).collect();
        Checkpoint { files, ledger, data_end, pages_end, totals: Totals { kinds, members }, segments, head_live }
    }
}

impl Checkpoint {
    pub fn read(pool: &Pool, head: Descriptor) -> Result<Checkpoint> {
        let stripe = pool.segments.stripe(head);
        let mut len = [0; 4];
        let end = u64::from(stripe.descriptor.len).checked_sub(4).ok_or(MALFORMED)?;
        pool.segments.read(&stripe, end, &mut len)?;
        let start = end.checked_sub(u32::from_le_bytes(len).into()).ok_or(MALFORMED)?;
        let mut bytes = vec![0; (end - start) as usize];
        pool.segments.read(&stripe, start, &mut bytes)?;
        let mut checkpoint = Checkpoint::parse(&bytes, stripe.descriptor.id.is_ordered)?;
        checkpoint.segments.push(LedgerSegment { descriptor: stripe.descriptor, live: checkpoint.head_live });
        Ok(checkpoint)
    }

    fn parse(bytes: &[u8], is_format_2: bool) -> Result<Checkpoint> {
        let checkpoint: Checkpoint =
            if is_format_2 { wire::decode(bytes)? } else { wire::decode::<Format1Checkpoint>(bytes)?.into() };
        let has_room = checkpoint.data_end < PAGES / 2 && (PAGES..PAGES + PAGES / 2).contains(&checkpoint.pages_end);
        if has_room && checkpoint.segments.iter().all(|segment| segment.descriptor.is_valid()) {
            Ok(checkpoint)
        } else {
            Err(MALFORMED)
        }
    }
}
