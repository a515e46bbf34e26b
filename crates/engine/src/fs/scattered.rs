//! The files that may be worth gathering, and how much each may cost: twice what was written to it, or read from it.

use std::num::NonZeroUsize;
use std::ops::Range;

use lru::LruCache;

use super::keys::Ino;

const MAX_FILES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
/// A file with fewer breaks, or less to spend, waits for more.
const MANY_BREAKS: u64 = 16;
const WORTH_IT: u64 = 512 << 10;

#[derive(Clone)]
pub(super) struct Candidate {
    pub range: Range<u64>,
    pub allowance: u64,
    breaks: u64,
}

pub(super) struct Scattered(LruCache<Ino, Candidate>);

impl Scattered {
    pub fn new() -> Scattered {
        Scattered(LruCache::new(MAX_FILES))
    }

    /// `range` has so many places at which it does not continue what comes before it.
    pub fn note(&mut self, ino: Ino, range: Range<u64>, breaks: u64) {
        if breaks > 0 || self.0.contains(&ino) {
            let known = self.0.get_or_insert_mut(ino, || Candidate { range: range.clone(), allowance: 0, breaks: 0 });
            known.allowance = known.allowance.saturating_add(2 * (range.end - range.start));
            known.range = known.range.start.min(range.start)..known.range.end.max(range.end);
            known.breaks += breaks;
        }
    }

    pub fn note_scattered(&mut self, ino: Ino, range: Range<u64>) {
        self.note(ino, range, MANY_BREAKS);
    }

    pub fn take(&mut self) -> Option<(Ino, Candidate)> {
        let (&ino, _) = self.0.iter().find(|(_, known)| known.breaks >= MANY_BREAKS && known.allowance >= WORTH_IT)?;
        self.0.pop_entry(&ino)
    }

    /// For the rest of what was taken.
    pub fn put_back(&mut self, ino: Ino, mut rest: Candidate) {
        if let Some(new) = self.0.pop(&ino) {
            rest.range = rest.range.start.min(new.range.start)..rest.range.end.max(new.range.end);
            rest.allowance = rest.allowance.saturating_add(new.allowance);
        }
        self.0.put(ino, rest);
    }
}
