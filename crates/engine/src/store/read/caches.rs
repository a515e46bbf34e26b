//! What all views of a store keep in memory.

use std::sync::Arc;

use super::ahead::ReadAhead;
use super::neighbours::Neighbours;
use crate::meta::PageCache;
use crate::pool::Pool;

/// Far backings get so many times the memory for reading ahead, to hide their latency.
const FAR: usize = 3;

pub struct Caches {
    pub pages: PageCache,
    pub ahead: ReadAhead,
    pub neighbours: Neighbours,
}

impl Caches {
    /// By default, reading ahead has room for three segments: one in use, and one on each half of the drives.
    pub fn new(pool: &Arc<Pool>, bytes: usize) -> Arc<Caches> {
        let ahead = bytes / 8 * 5 * if pool.members.has_remote() { FAR } else { 1 };
        Arc::new(Caches {
            pages: PageCache::new(bytes / 8 * 3),
            ahead: ReadAhead::new(pool.clone(), ahead),
            neighbours: Neighbours::new(),
        })
    }
}
