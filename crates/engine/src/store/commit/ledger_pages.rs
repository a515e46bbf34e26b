//! Where a commit puts the new pages of the ledger. They are found by segment, and are compacted by being written anew.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use super::output::Output;
use crate::base::error::{Result, invariant};
use crate::base::sync::Mutex;
use crate::meta::{Page, PageStore, Pointer, pages_in};
use crate::pool::Pool;
use crate::store::ledger::Books;
use crate::store::read::CommitView;
use crate::store::records::{Condition, LedgerSegment};

/// A commit moves the ledger out of small segments once there are more than this.
const MAX_SMALL_SEGMENTS: usize = 8;
const SMALL: u32 = 128 << 10;
/// A large ledger is kept in about this many segments, or in full ones, since each checkpoint lists them.
const LEDGER_SEGMENTS: u64 = 64;
/// A commit moves at most about this much, and reads at most about this many segments for it, so that it stays quick.
const MAX_MOVED: u64 = 2 << 20;
const MAX_VACATED: usize = 12;

pub struct LedgerPages<'a> {
    view: &'a CommitView,
    books: Books,
    output: Output<'a>,
    segments: Vec<LedgerSegment>,
    /// The segments that this commit moves the ledger out of.
    vacated: Vec<[u8; 16]>,
    /// The first keys of the pages in the vacated segments, if they are known. Without them, every inner page is searched.
    moving: Option<BTreeSet<Vec<u8>>>,
    /// A page was replaced that its segment's count of live bytes leaves out.
    is_miscounted: bool,
}

pub struct WrittenLedger<'a> {
    /// It still holds the pages for the head segment.
    pub output: Output<'a>,
    /// The other segments with pages of the new ledger.
    pub segments: Vec<LedgerSegment>,
    /// The segments that have none any more.
    pub emptied: Vec<LedgerSegment>,
}

/// For each segment that the next commit will move the ledger out of, the first keys of its pages.
#[derive(Default)]
pub struct MovingPages(Mutex<BTreeMap<[u8; 16], Vec<Vec<u8>>>>);

/// The segments to move the ledger out of. Both copies of what moves take at most a quarter of the room, so that no commit
/// fails for their sake.
fn untidy<'s>(pool: &Pool, segments: &'s [LedgerSegment]) -> Vec<&'s LedgerSegment> {
    let (params, key_epoch, room) = (pool.members.params(), pool.members.key_epoch(), pool.segments.room_on_a_quorum());
    let total: u64 = segments.iter().map(|segment| u64::from(segment.live)).sum();
    let small = (total / LEDGER_SEGMENTS).clamp(SMALL.into(), MAX_MOVED) as u32;
    let mut by_size: Vec<&LedgerSegment> =
        segments.iter().filter(|segment| segment.condition != Condition::Lost).collect();
    by_size.sort_by_key(|segment| segment.live);
    let is_crowded = by_size.partition_point(|segment| segment.live < small) > MAX_SMALL_SEGMENTS;
    let (mut chosen, mut moved) = (Vec::new(), 0);
    for segment @ LedgerSegment { copies, live, condition } in by_size {
        let descriptor = &copies.first;
        // Only those of like size are merged, or each few commits would copy the largest again.
        let is_merged = is_crowded && *live < small && u64::from(*live) < u64::from(SMALL) + moved;
        let is_sparse = (descriptor.len > SMALL && *live < descriptor.len / 2) || *live == 0;
        let is_outdated = descriptor.params != params
            || descriptor.key_epoch < key_epoch
            || copies.twin.is_none()
            || *condition == Condition::Damaged;
        let fits = moved < MAX_MOVED && moved + u64::from(*live) <= room / 8 && chosen.len() < MAX_VACATED;
        if (is_merged || is_sparse || is_outdated) && fits {
            moved += u64::from(*live);
            chosen.push(segment);
        }
    }
    chosen
}

impl MovingPages {
    /// The first keys in the `chosen` segments, whose pages it brings into the cache. `None` if one cannot be read, or if the
    /// ledger is so low that there is nothing to search.
    fn first_keys(&self, view: &CommitView, chosen: &[&LedgerSegment]) -> Option<BTreeSet<Vec<u8>>> {
        let is_tall = |root: Pointer| view.ledger_page(&root).is_ok_and(|page| page.level() > 1);
        if chosen.is_empty() || !view.checkpoint().ledger.is_some_and(is_tall) {
            return None;
        }
        let mut known = self.0.lock().clone();
        known.retain(|home, _| chosen.iter().any(|segment| segment.home() == *home));
        for segment in chosen {
            if let Entry::Vacant(unknown) = known.entry(segment.home()) {
                let (mut payload, keys) = (vec![0; segment.copies.first.len as usize], unknown.insert(Vec::new()));
                view.pool().segments.read_copies(&segment.copies, 0, &mut payload).ok()?;
                for (hash, page) in pages_in(&payload) {
                    keys.push(page.entry(0).0.to_vec());
                    view.page_cache().insert(hash, Arc::new(page));
                }
            }
        }
        let keys = known.values().flatten().cloned().collect();
        *self.0.lock() = known;
        Some(keys)
    }

    /// Reads what the next commit will move the ledger out of, while no `fsync` has to wait for that.
    pub fn look_up(&self, view: &CommitView) {
        let chosen = untidy(view.pool(), &view.checkpoint().segments);
        let is_known = |segment: &&LedgerSegment| self.0.lock().contains_key(&segment.home());
        if chosen.iter().all(is_known) {
            return;
        }
        let tree = view.ledger();
        for key in self.first_keys(view, &chosen).into_iter().flatten() {
            // The commit will meet the error, and report it.
            let _ = tree.get(&key, |_| ());
        }
    }
}

impl<'a> LedgerPages<'a> {
    pub fn new(view: &'a CommitView, segments: Vec<LedgerSegment>, books: Books, moving_pages: &MovingPages) -> Self {
        let (output, chosen) = (Output::of_the_ledger(view), untidy(view.pool(), &segments));
        let (vacated, moving) =
            (chosen.iter().map(|segment| segment.home()).collect(), moving_pages.first_keys(view, &chosen));
        LedgerPages { view, books, output, segments, vacated, moving, is_miscounted: false }
    }

    pub fn finish(self) -> Result<WrittenLedger<'a>> {
        let LedgerPages { books, output, segments, vacated, is_miscounted, .. } = self;
        invariant(!is_miscounted || books == Books::Doubted, || {
            "a page of the ledger is not counted in its segment".into()
        })?;
        // A count that is doubted proves no segment empty. Moving every page out of it does.
        let is_empty = |segment: &LedgerSegment| {
            segment.live == 0 && (books == Books::Trusted || vacated.contains(&segment.home()))
        };
        let (emptied, mut segments): (Vec<_>, Vec<_>) = segments.into_iter().partition(is_empty);
        segments.extend(output.written().map(|new| LedgerSegment::new(new.copies(), new.descriptor.len)));
        Ok(WrittenLedger { output, segments, emptied })
    }
}

impl PageStore for LedgerPages<'_> {
    fn load(&self, pointer: &Pointer) -> Result<Arc<Page>> {
        self.view.ledger_page(pointer)
    }

    fn store(&mut self, page: Page) -> Result<Pointer> {
        self.output.add(page)
    }

    fn release(&mut self, pointer: &Pointer) {
        let segment = self.segments.iter_mut().find(|segment| segment.home() == pointer.home);
        self.is_miscounted |= segment.as_ref().is_none_or(|segment| segment.live < pointer.len);
        if let Some(segment) = segment {
            segment.live = segment.live.saturating_sub(pointer.len);
        }
    }

    fn moves_pages(&self, from: &[u8], to: Option<&[u8]>) -> bool {
        let Some(keys) = &self.moving else { return !self.vacated.is_empty() };
        let first = keys.range::<[u8], _>((Bound::Included(from), Bound::Unbounded)).next();
        first.is_some_and(|key| to.is_none_or(|to| key[..] < *to))
    }

    fn must_move(&self, pointer: &Pointer) -> bool {
        self.vacated.contains(&pointer.home)
    }
}
