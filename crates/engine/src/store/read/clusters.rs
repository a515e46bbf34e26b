//! Groups the places of some bytes by where they are stored, so that neighbours are fetched together.

use std::ops::Range;
use std::sync::Arc;

use super::commit_view::Located;
use crate::pool::Descriptor;

/// A stretch of one segment's contents.
pub struct Cluster {
    pub descriptor: Arc<Descriptor>,
    pub contents: Range<u64>,
    /// How much of it is asked for. With a block at each end, that is at least a third.
    pub wanted: u64,
    /// The numbers of its places, ascending.
    pub members: Vec<usize>,
}

/// In the order of their first places. None has a gap longer than `gap`.
pub fn clusters(places: &[&Located], gap: u64) -> Vec<Cluster> {
    let mut order: Vec<usize> = (0..places.len()).collect();
    order.sort_unstable_by_key(|&i| (places[i].descriptor.id, places[i].offset));
    let mut found: Vec<Cluster> = Vec::new();
    for i in order {
        let (Located { descriptor, offset, span }, len) = (places[i], u64::from(places[i].span.len));
        let end = offset + u64::from(span.len);
        let takes_it = |last: &&mut Cluster| {
            last.descriptor.id == descriptor.id
                && *offset <= last.contents.end + gap
                && end - last.contents.start <= 3 * (last.wanted + len) + (16 << 10)
        };
        match found.last_mut().filter(takes_it) {
            Some(last) => {
                (last.contents.end, last.wanted) = (last.contents.end.max(end), last.wanted + len);
                last.members.push(i);
            }
            None => found.push(Cluster {
                descriptor: descriptor.clone(),
                contents: *offset..end,
                wanted: len,
                members: vec![i],
            }),
        }
    }
    found.iter_mut().for_each(|cluster| cluster.members.sort_unstable());
    found.sort_unstable_by_key(|cluster| cluster.members[0]);
    found
}
