//! How large a new segment may be.

use crate::code::Params;
use crate::pool::{Descriptor, Pool};
use crate::store::records::Kind;

/// Half of the reserve must hold a segment of data, or one of pages with its twin and a commit. Otherwise a full
/// pool could not compact.
pub fn largest_segment(pool: &Pool, params: Params, kind: Kind) -> usize {
    let part = pool.segments.room().reserve as usize / if kind == Kind::Data { 2 } else { 8 };
    Descriptor::capacity(params).min(part.max(128 << 10))
}
