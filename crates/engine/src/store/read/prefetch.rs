//! Turns the next extents of a sequential reader into few, large requests.

use std::sync::Arc;

use super::ahead::{Claim, Keeper};
use super::clusters::{Cluster, clusters};
use super::commit_view::{CommitView, Located};
use crate::base::error::Result;
use crate::store::records::Span;

/// Reading this much more costs less than a seek.
const GAP: u64 = 256 << 10;
/// A reader that has just begun looks this far ahead in its file.
const WINDOW: u64 = 2 << 20;

/// The places of some of a file's bytes, in the file's order.
pub struct Layout {
    /// Each with its offset in the file.
    places: Vec<(u64, Located)>,
    clusters: Vec<Cluster>,
}

impl Layout {
    /// `extents` are committed, and each has its offset in the file.
    pub fn of(view: &CommitView, extents: &[(u64, Span)]) -> Result<Layout> {
        let mut places = Vec::new();
        for &(offset, span) in extents {
            places
                .extend(view.locate(span)?.into_iter().map(|place| (offset + (place.span.start - span.start), place)));
        }
        Ok(Layout { clusters: clusters(&places.iter().map(|(_, place)| place).collect::<Vec<_>>(), GAP), places })
    }

    /// The numbers of the places in each cluster that costs a reader more to seek to than to read.
    pub(in crate::store) fn strays(&self) -> Vec<Vec<usize>> {
        let (mut strays, mut first) = (Vec::new(), 0);
        for window in self.places.chunk_by(|(one, _), (next, _)| one / WINDOW == next / WINDOW) {
            let short = clusters(&window.iter().map(|(_, place)| place).collect::<Vec<_>>(), GAP)
                .into_iter()
                .filter(|cluster| cluster.wanted < GAP);
            strays.extend(short.map(|cluster| cluster.members.iter().map(|member| first + member).collect()));
            first += window.len();
        }
        strays
    }

    /// Each place, with its offset in the file.
    pub(in crate::store) fn places(&self) -> &[(u64, Located)] {
        &self.places
    }

    pub fn is_scattered(&self) -> bool {
        self.strays().len() >= 8
    }
}

/// What one reader may ask for.
#[derive(Clone, Copy)]
pub struct Allowance {
    pub reader: u64,
    /// Clusters that begin at this offset in the file, or later, can wait.
    pub horizon: u64,
    /// The length of the longest chunk.
    pub longest: u64,
    /// The bytes of all chunks together.
    pub bytes: u64,
}

impl Layout {
    /// Has the bytes read ahead. Returns the offset in the file up to which all has been asked for.
    pub fn prefetch(&self, view: &Arc<CommitView>, mut allowance: Allowance) -> u64 {
        let keeper: Keeper = Arc::downgrade(view) as _;
        for Cluster { descriptor, contents, members, .. } in &self.clusters {
            let (first, (last, place)) = (self.places[members[0]].0, &self.places[members[members.len() - 1]]);
            let (mut part, all) = (descriptor.stored_part(contents.clone()), u64::from(descriptor.len));
            // Whole shards take one request each, and parts of them one for each row.
            let is_worth_all = all <= allowance.longest && 9 * all <= 20 * (part.end - part.start);
            part = if is_worth_all { 0..all } else { part.start..part.end.min(part.start + allowance.longest) };
            let new = view.ahead().lacking(descriptor.id, part.clone());
            let end = last + u64::from(place.span.len);
            let is_cut_short = part.end < descriptor.stored_part(contents.clone()).end;
            let claim = Claim {
                reader: allowance.reader,
                until: if is_cut_short { end.min(first + allowance.longest) } else { end },
            };
            if first >= allowance.horizon
                || new > allowance.bytes
                || !view.ahead().request(descriptor, part, claim, &keeper)
            {
                return first.min(allowance.horizon);
            }
            allowance.bytes -= new;
        }
        allowance.horizon
    }
}
