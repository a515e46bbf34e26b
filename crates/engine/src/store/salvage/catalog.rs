//! What the shards say of themselves: which segments there are, and which addresses each was written with.
//! It takes about 50 bytes of memory for each segment, and a few seeks.

use std::collections::BTreeSet;

use crate::backing::SegmentId;
use crate::pool::{Copies, Descriptor, MemberId, Pool, Purpose};
use crate::store::records::{Checkpoint, PAGES, Span, Summary};

/// The search for the newest head ends when it has read so many, or has one and has been through this many segments.
/// A salvage that was cut short leaves many after the last head.
const LAST_SEGMENTS: usize = 4096;
const HEADS: usize = 8;
/// No segment holds a longer run of addresses.
const LONGEST_CLAIM: u64 = 32 << 20;
/// A segment that is known only by its name counts if its counter is at most this far past the one before.
const LONGEST_GAP: u64 = 1 << 16;

/// Is told what is being done, how much of it is done, and of how much.
pub type Progress<'a> = &'a dyn Fn(&'static str, u64, u64);

/// The ordered segments of which some member has a shard, in order.
pub fn list_segments(pool: &Pool, progress: Progress) -> Vec<SegmentId> {
    list_segments_that(pool, progress, |_, _| true)
}

/// The segments of which some member has a shard that `counts`.
pub fn list_segments_that(
    pool: &Pool,
    progress: Progress,
    counts: impl Fn(MemberId, SegmentId) -> bool,
) -> Vec<SegmentId> {
    let (parts, mut ids) = (pool.list_parts(), Vec::new());
    for (done, &part) in (1..).zip(&parts) {
        let shards = pool.list(part).into_iter().flat_map(|(member, ids)| ids.into_iter().map(move |id| (member, id)));
        ids.extend(
            shards.filter(|&(member, id)| counts(member, id)).map(|(_, id)| id).collect::<BTreeSet<SegmentId>>(),
        );
        progress("list", done, parts.len() as u64);
    }
    ids
}

fn has_several_holders(pool: &Pool, id: SegmentId) -> bool {
    pool.list(id.folder()).into_values().filter(|ids| ids.contains(&id)).count() > 1
}

/// For when no root leads to one.
pub fn newest_checkpoint(pool: &Pool, ids: &[SegmentId]) -> Option<Checkpoint> {
    let open = |found: Descriptor| {
        let other = Descriptor { id: found.id.twin(), is_twin: !found.is_twin, ..found.clone() };
        let other = pool.segments.describe(other.id).filter(|other| other.len == found.len).unwrap_or(other);
        let (first, twin) = if found.is_twin { (other, found) } else { (found, other) };
        Checkpoint::read(pool, Copies { first, twin: Some(twin) }).ok()
    };
    let mut heads = Vec::new();
    for (searched, &id) in ids.iter().rev().enumerate() {
        if heads.len() == HEADS || (searched >= LAST_SEGMENTS && !heads.is_empty()) {
            break;
        }
        heads.extend(pool.segments.describe(id).filter(|found| found.purpose == Purpose::Head).and_then(open));
    }
    heads.into_iter().max_by_key(Checkpoint::order)
}

/// A segment says that it holds `span`, from `offset` on.
#[derive(Clone, Copy)]
pub struct Claim {
    pub span: Span,
    pub offset: u32,
    segment: u32,
}

#[derive(Default)]
pub struct Catalog {
    /// Each with the opening that wrote it.
    segments: Vec<(SegmentId, u64)>,
    /// By address, and then by segment.
    claims: Vec<Claim>,
    /// The highest that any piece names.
    pub last_ino: u64,
    /// The highest of any segment that was seen.
    last_counter: u64,
}

impl Catalog {
    pub fn read(pool: &Pool, ids: &[SegmentId], progress: Progress) -> Catalog {
        let mut catalog = Catalog::default();
        for (done, &id) in (1..).zip(ids) {
            progress("scan", done, ids.len() as u64);
            let (descriptor, counter) = (pool.segments.describe(id), id.counter().unwrap_or(0));
            // A segment that is too damaged to describe has to be kept too. But one backing's mere name must not move the counter far.
            if descriptor.is_some() || counter <= catalog.last_counter + LONGEST_GAP || has_several_holders(pool, id) {
                catalog.last_counter = counter.min(SegmentId::COUNTERS / 4);
            }
            let Some(descriptor) = descriptor else { continue };
            let has_summary = matches!(descriptor.purpose, Purpose::Data | Purpose::Pages);
            let Some(summary) = has_summary.then(|| Summary::of(pool, &descriptor).ok()).flatten() else { continue };
            let (segment, mut offset) = (catalog.segments.len() as u32, 0);
            let addresses = if descriptor.purpose == Purpose::Data { 0..PAGES / 4 } else { PAGES..u64::MAX };
            for span in summary.spans() {
                let is_sound = addresses.contains(&span.start) && addresses.contains(&span.end());
                catalog.claims.extend(is_sound.then_some(Claim { span, offset, segment }));
                offset += span.len;
            }
            catalog.segments.push((id, summary.opening));
            catalog.last_ino = summary.pieces.iter().map(|piece| piece.owner.ino).fold(catalog.last_ino, u64::max);
        }
        catalog.claims.sort_unstable_by_key(|claim| (claim.span.start, claim.segment));
        catalog
    }

    /// For new segments. All below it is kept until the salvage is accepted. Where no root says how far the counters have got, it
    /// leaves room for what only a backing holds that has given no list.
    pub fn free_counter(&self, has_a_root: bool) -> u64 {
        self.last_counter + if has_a_root { 1 } else { LONGEST_GAP }
    }

    /// Its id, and the opening that wrote it.
    pub fn segment_of(&self, claim: &Claim) -> (SegmentId, u64) {
        self.segments[claim.segment as usize]
    }

    pub fn claims_on(&self, address: u64) -> impl Iterator<Item = &Claim> {
        let before = self.claims[..self.claims.partition_point(|claim| claim.span.start <= address)].iter().rev();
        before
            .take_while(move |claim| address - claim.span.start < LONGEST_CLAIM)
            .filter(move |claim| address < claim.span.end())
    }

    /// The claims on some part of `span`.
    pub fn claims_over(&self, span: Span) -> impl Iterator<Item = &Claim> {
        let later = &self.claims[self.claims.partition_point(|other| other.span.start <= span.start)..];
        self.claims_on(span.start).chain(later.iter().take_while(move |other| other.span.start < span.end()))
    }

    /// Whether a segment of another opening claims some of `span` too.
    pub fn is_contested(&self, claim: &Claim, span: Span) -> bool {
        self.claims_over(span).any(|other| self.segment_of(other).1 != self.segment_of(claim).1)
    }

    /// Where the next claim after `address` starts.
    pub fn next_start(&self, address: u64) -> u64 {
        self.claims
            .get(self.claims.partition_point(|claim| claim.span.start <= address))
            .map_or(u64::MAX, |next| next.span.start)
    }

    /// In the order in which they were written.
    pub fn data_claims(&self) -> &[Claim] {
        &self.claims[..self.claims.partition_point(|claim| claim.span.start < PAGES)]
    }
}
