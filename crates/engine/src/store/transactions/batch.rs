//! What one commit will make durable.

use std::collections::HashSet;

use super::cost::CommitCost;
use crate::crypto::Digest;
use crate::meta::{Change, Changes, Key, PAGE, Pointer};
use crate::store::ledger::Edit;
use crate::store::read::CommitView;
use crate::store::records::Span;

/// A reference to this many bytes changes about one byte of the ledger's draft.
const REFERRED_FOR_A_BYTE: u64 = 8 << 10;
/// So many addresses lie in about one segment.
const ZONE: u64 = 8 << 20;
/// The record of a packed segment has its table of frames. A commit holds that both parsed and encoded.
const ZONE_WEIGHT: usize = 5 << 10;
const EDIT_WEIGHT: usize = 256;

#[derive(Default)]
pub struct Batch {
    files: Changes,
    /// References gained (true) and lost, in order.
    references: Vec<(Span, bool)>,
    edits: Vec<Edit>,
    /// The addresses of the leaves of the files tree that the commit will rewrite.
    leaves: HashSet<u64>,
    /// The bytes that `references` cover.
    referred: u64,
    /// In a pool with packed segments, the zones of addresses that `references` lie in.
    zones: HashSet<u64>,
    /// The ledger's pages for the first `looked_up` of `references`.
    ledger_pages: HashSet<Digest>,
    looked_up: usize,
}

impl Batch {
    pub fn files(&self) -> &Changes {
        &self.files
    }

    pub fn references(&self) -> &[(Span, bool)] {
        &self.references
    }

    pub fn edits(&self) -> &[Edit] {
        &self.edits
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty() && self.references.is_empty() && self.edits.is_empty()
    }

    /// The bytes that have gained or lost a reference.
    pub fn referred_bytes(&self) -> u64 {
        self.referred
    }

    /// Returns the change that was there, which a second call can put back.
    pub fn set(&mut self, key: Key, change: Option<Change>) -> Option<Change> {
        self.files.set(key, change)
    }

    /// Notes that the commit will rewrite `leaf`.
    pub fn touch(&mut self, leaf: Pointer) {
        self.leaves.insert(leaf.offset);
    }

    /// `view` is the latest commit.
    pub fn refer(&mut self, view: &CommitView, span: Span, gained: bool) {
        self.referred += u64::from(span.len);
        if span.start < view.checkpoint().data_end && view.saved_bytes() > 0 {
            self.zones.extend(span.start / ZONE..=span.end() / ZONE);
        }
        match self.references.last_mut() {
            Some((last, same))
                if *same == gained && last.end() == span.start && last.len < 1 << 26 && span.len < 1 << 30 =>
            {
                last.len += span.len
            }
            _ => self.references.push((span, gained)),
        }
    }

    pub fn edit(&mut self, edit: Edit) {
        self.edits.push(edit);
    }

    /// Takes out the edits that are copies of live bytes.
    pub fn take_copies(&mut self) -> Vec<Edit> {
        self.edits.extract_if(.., |edit| matches!(edit, Edit::Copied(_))).collect()
    }

    pub fn absorb(&mut self, newer: Batch) {
        self.files.absorb(newer.files);
        self.references.extend(newer.references);
        self.edits.extend(newer.edits);
        self.leaves.extend(newer.leaves);
    }

    /// The references that have come since the last call, and the one before them, which may have grown.
    pub fn references_to_look_up(&mut self) -> Vec<Span> {
        let first = std::mem::replace(&mut self.looked_up, self.references.len()).saturating_sub(1);
        self.references[first..].iter().map(|&(span, _)| span).collect()
    }

    /// Notes that the commit will rewrite these pages of the ledger.
    pub fn touch_in_ledger(&mut self, pages: HashSet<Digest>) {
        self.ledger_pages.extend(pages);
    }

    /// Roughly, the bytes of the ledger's records that the references change.
    fn draft_weight(&self) -> usize {
        (self.referred / REFERRED_FOR_A_BYTE) as usize + ZONE_WEIGHT * self.zones.len()
    }

    /// Roughly, the bytes that the commit will hold in memory, or write.
    pub fn weight(&self) -> usize {
        let in_memory =
            self.files.weight() + 24 * self.references.len() + EDIT_WEIGHT * self.edits.len() + self.draft_weight();
        in_memory.max((self.leaves.len() + self.ledger_pages.len()) * PAGE)
    }

    pub fn add_to(&self, cost: &mut CommitCost) {
        cost.leaves += self.leaves.len() as u64;
        cost.file_changes += self.files.weight() as u64;
        cost.ledger_changes += (self.references.len() + self.leaves.len() + self.edits.len()) as u64;
        cost.ledger_records += self.draft_weight() as u64;
    }
}
