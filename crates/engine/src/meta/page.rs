//! A page: its level, the number of entries, where each ends, and the entries in key order.
//! Above level 0, an entry holds a child's first key and the pointer to it.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::base::error::Result;
use crate::base::wire::{self, MALFORMED};
use crate::crypto::{self, Digest};

/// Pages are filled to about this size. One with a long value is longer.
pub const PAGE: usize = 16 << 10;
const MAX_PAGE: u32 = 1 << 20;
const MAX_LEVEL: u8 = 32;
const HEAD: usize = 3;
/// An entry's end and the length of its key.
const OVERHEAD: usize = 6;

/// What `home` and `offset` mean is up to the tree's owner.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Pointer {
    pub home: [u8; 16],
    pub offset: u64,
    pub len: u32,
    pub hash: Digest,
}

impl Pointer {
    /// A buffer for the page.
    pub fn blank(&self) -> Result<Vec<u8>> {
        if self.len <= MAX_PAGE { Ok(vec![0; self.len as usize]) } else { Err(MALFORMED) }
    }
}

pub struct Page {
    bytes: Vec<u8>,
    count: usize,
}

impl Page {
    /// Checks everything that the accessors rely on.
    pub fn parse(bytes: Vec<u8>, hash: Digest) -> Result<Page> {
        let &[level, low, high] = bytes.first_chunk().ok_or(MALFORMED)?;
        let page = Page { count: u16::from_le_bytes([low, high]).into(), bytes };
        if crypto::digest(&page.bytes) != hash
            || level > MAX_LEVEL
            || page.count == 0
            || page.bytes.len() < page.start(0)
        {
            return Err(MALFORMED);
        }
        let mut previous = None;
        for i in 0..page.count {
            let (key, _) = page.try_entry(i).ok_or(MALFORMED)?;
            if previous.replace(key).is_some_and(|previous| previous >= key) {
                return Err(MALFORMED);
            }
        }
        Ok(page)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn level(&self) -> u8 {
        self.bytes[0]
    }

    pub fn count(&self) -> usize {
        self.count
    }

    fn start(&self, i: usize) -> usize {
        let end = |at: usize| u32::from_le_bytes(std::array::from_fn(|byte| self.bytes[at + byte])) as usize;
        HEAD + 4 * self.count + i.checked_sub(1).map_or(0, |before| end(HEAD + 4 * before))
    }

    fn try_entry(&self, i: usize) -> Option<(&[u8], &[u8])> {
        let (key_len, rest) = self.bytes.get(self.start(i)..self.start(i + 1))?.split_first_chunk()?;
        rest.split_at_checked(u16::from_le_bytes(*key_len).into())
    }

    pub fn entry(&self, i: usize) -> (&[u8], &[u8]) {
        self.try_entry(i).expect("checked when the page was made")
    }

    pub fn child(&self, i: usize) -> Result<Pointer> {
        wire::decode(self.entry(i).1)
    }

    /// The first entry whose key is at least `key`, and whether it is `key`.
    pub fn search(&self, key: &[u8]) -> (usize, bool) {
        let (mut low, mut high) = (0, self.count);
        while low < high {
            let middle = (low + high) / 2;
            match self.entry(middle).0.cmp(key) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Equal => return (middle, true),
                std::cmp::Ordering::Greater => high = middle,
            }
        }
        (low, false)
    }

    /// The child under which `key` belongs.
    pub fn child_for(&self, key: &[u8]) -> usize {
        let (i, exact) = self.search(key);
        if exact { i } else { i.saturating_sub(1) }
    }
}

/// Those with which `bytes` start. What follows them may add some that mean nothing.
pub fn pages_in(mut bytes: &[u8]) -> impl Iterator<Item = (Digest, Page)> {
    std::iter::from_fn(move || {
        let count = usize::from(u16::from_le_bytes(*bytes.get(1..)?.first_chunk()?));
        let entries_len = u32::from_le_bytes(*bytes.get(HEAD + 4 * count.checked_sub(1)?..)?.first_chunk()?);
        let page = bytes.split_off(..HEAD + 4 * count + entries_len as usize)?;
        let hash = crypto::digest(page);
        Some((hash, Page::parse(page.to_vec(), hash).ok()?))
    })
}

/// Entries that wait to become pages.
#[derive(Default)]
pub(super) struct Draft {
    entries: Vec<u8>,
    ends: Vec<usize>,
}

impl Draft {
    pub fn push(&mut self, key: &[u8], value: &[u8]) {
        self.entries.extend_from_slice(&(key.len() as u16).to_le_bytes());
        self.entries.extend_from_slice(key);
        self.entries.extend_from_slice(value);
        self.ends.push(self.entries.len());
    }

    pub fn count(&self) -> usize {
        self.ends.len()
    }

    pub fn size(&self) -> usize {
        self.entries.len() + (OVERHEAD - 2) * self.ends.len()
    }

    /// Makes a page of the first entries: about `size` bytes of them, and at least two if it can.
    pub fn take(&mut self, level: u8, size: usize) -> Page {
        let fitting =
            self.ends.iter().enumerate().take_while(|&(i, end)| end + (OVERHEAD - 2) * (i + 1) <= size).count();
        let count = fitting.max(1 + usize::from(level > 0)).min(self.count());
        let len = self.ends[count - 1];
        let mut bytes = Vec::with_capacity(HEAD + 4 * count + len);
        bytes.push(level);
        bytes.extend_from_slice(&(count as u16).to_le_bytes());
        bytes.extend(self.ends.drain(..count).flat_map(|end| (end as u32).to_le_bytes()));
        bytes.extend(self.entries.drain(..len));
        self.ends.iter_mut().for_each(|end| *end -= len);
        Page { bytes, count }
    }
}
