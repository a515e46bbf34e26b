//! Notices a walk through a tree: files and pages that were written together are read together, in an order of their own.
//!
//! A segment is fetched whole once its misses have cost as many seeks as that would take. What is fetched so is paid for by
//! what programs read, so that a reader who only seems to walk costs a bounded multiple.

use std::num::NonZeroUsize;
use std::ops::Range;

use lru::LruCache;

use super::ahead::ReadAhead;
use crate::backing::SegmentId;
use crate::base::sync::Mutex;
use crate::pool::Descriptor;

/// Segments whose misses are counted.
const SEGMENTS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// A drive moves about this much in the time of a seek.
const SEEK: usize = 2 << 20;
/// Bytes that may be fetched for each that is read, with a block as the least that any read takes.
const RATIO: u64 = 4;
const LEAST_READ: u64 = 8 << 10;
/// Less is not worth fetching.
const LEAST_WINDOW: u64 = 64 << 10;

struct Account {
    misses: LruCache<SegmentId, usize>,
    /// What has been fetched, and not yet paid for. It is at most what the cache holds.
    debt: u64,
}

pub struct Neighbours(Mutex<Account>);

impl Neighbours {
    pub fn new() -> Neighbours {
        Neighbours(Mutex::new(Account { misses: LruCache::new(SEGMENTS), debt: 0 }))
    }

    /// A page, or the start of a file, is about to be read from that part of a payload.
    pub fn visit(&self, ahead: &ReadAhead, descriptor: &Descriptor, part: Range<u64>) {
        let (is_at_hand, budget, mut account) =
            (ahead.has(descriptor.id, part.start), ahead.budget() as u64, self.0.lock());
        account.debt = account.debt.saturating_sub(RATIO * (part.end - part.start).max(LEAST_READ));
        let longest = budget / 2;
        if is_at_hand || longest < LEAST_WINDOW {
            return;
        }
        let start = part.start / longest * longest;
        let window = start..(start + longest).min(descriptor.len.into());
        let (len, misses) = (window.end.saturating_sub(start), account.misses.get_or_insert_mut(descriptor.id, || 0));
        *misses += 1;
        if *misses > 1 + len as usize / descriptor.params.k() / SEEK && account.debt + len <= budget && len > 0 {
            account.misses.pop(&descriptor.id);
            account.debt += len;
            drop(account);
            ahead.load_now(descriptor, window);
        }
    }
}
