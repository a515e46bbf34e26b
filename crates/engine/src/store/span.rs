//! Virtual addresses.

use borsh::{BorshDeserialize, BorshSerialize};

/// A range of virtual addresses. File data lies below [`PAGES`], and the files tree from there on.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Span {
    pub start: u64,
    pub len: u32,
}

pub const PAGES: u64 = 1 << 63;

impl Span {
    pub fn end(self) -> u64 {
        self.start.saturating_add(self.len.into())
    }

    /// `len` bytes of it, after the first `skip`.
    pub fn part(self, skip: u64, len: u64) -> Span {
        Span { start: self.start.saturating_add(skip), len: len as u32 }
    }
}
