//! Virtual addresses.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::meta::Pointer;

/// A range of virtual addresses. File data lies below [`PAGES`], and the files tree from there on.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Span {
    pub start: u64,
    pub len: u32,
}

pub const PAGES: u64 = 1 << 63;

impl Span {
    /// The addresses of a page of the files tree. The ledger's own pages have none.
    pub fn of_page(pointer: &Pointer) -> Span {
        Span { start: pointer.offset, len: pointer.len }
    }

    pub fn end(self) -> u64 {
        self.start.saturating_add(self.len.into())
    }

    /// The part of the span that lies within `addresses`, unless that is empty.
    pub fn overlap(self, addresses: std::ops::Range<u64>) -> Option<Span> {
        let (start, end) = (self.start.max(addresses.start), self.end().min(addresses.end));
        (start < end).then(|| Span { start, len: (end - start) as u32 })
    }

    /// `len` bytes of the span, after the first `skip`.
    pub fn part(self, skip: u64, len: u64) -> Span {
        Span { start: self.start.saturating_add(skip), len: len as u32 }
    }
}

impl std::fmt::Display for Span {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let (what, address) = if self.start < PAGES { ("data", self.start) } else { ("pages", self.start - PAGES) };
        write!(formatter, "{} bytes of {what} at address {address}", self.len)
    }
}
