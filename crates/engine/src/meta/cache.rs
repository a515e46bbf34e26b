//! Recently used pages, known by their hash, within a budget of bytes.

use std::sync::Arc;

use crate::base::sync::Mutex;
use lru::LruCache;

use super::Page;
use crate::crypto::Digest;

pub struct PageCache {
    budget: usize,
    pages: Mutex<(LruCache<Digest, Arc<Page>>, usize)>,
}

fn weight(page: &Page) -> usize {
    page.bytes().len() + 128
}

impl PageCache {
    pub fn new(budget: usize) -> PageCache {
        PageCache { budget, pages: Mutex::new((LruCache::unbounded(), 0)) }
    }

    pub fn get(&self, hash: &Digest) -> Option<Arc<Page>> {
        self.pages.lock().0.get(hash).cloned()
    }

    pub fn insert(&self, hash: Digest, page: Arc<Page>) {
        let (pages, bytes) = &mut *self.pages.lock();
        *bytes += weight(&page);
        *bytes -= pages.put(hash, page).map_or(0, |old| weight(&old));
        while let Some((_, oldest)) = (*bytes > self.budget).then(|| pages.pop_lru()).flatten() {
            *bytes -= weight(&oldest);
        }
    }

    pub fn remove(&self, hash: &Digest) {
        let (pages, bytes) = &mut *self.pages.lock();
        *bytes -= pages.pop(hash).map_or(0, |old| weight(&old));
    }
}
