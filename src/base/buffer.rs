//! Large byte buffers that are used again, since faulting in fresh pages costs more than the
//! cipher and the code together.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};

use parking_lot::Mutex;

/// Smaller buffers are left to the allocator.
const MIN_KEPT: usize = 64 << 10;
const MAX_KEPT_BYTES: usize = 48 << 20;

static SPARE: Mutex<(VecDeque<Vec<u8>>, usize)> = Mutex::new((VecDeque::new(), 0));

pub struct Buffer {
    bytes: Vec<u8>,
    len: usize,
}

fn fresh(len: usize) -> Vec<u8> {
    const HUGE_PAGE: usize = 2 << 20;
    let mut bytes = vec![0; len];
    let start = bytes.as_ptr().addr().wrapping_neg() % HUGE_PAGE;
    if let Some(pages) =
        bytes.get_mut(start..).map(|rest| rest.as_chunks_mut::<HUGE_PAGE>().0).filter(|pages| !pages.is_empty())
    {
        // SAFETY: the range is ours, and this advice changes no contents. Without it, all is only slower.
        let _ = unsafe {
            rustix::mm::madvise(pages.as_mut_ptr().cast(), size_of_val(pages), rustix::mm::Advice::LinuxHugepage)
        };
    }
    bytes
}

impl Buffer {
    /// It holds whatever its last user left, so all of it must be written before it is read.
    pub fn new(len: usize) -> Buffer {
        if len < MIN_KEPT {
            return Buffer { bytes: vec![0; len], len };
        }
        let class = len.next_multiple_of(len.next_power_of_two() / 16);
        let (spare, total) = &mut *SPARE.lock();
        let fits = |bytes: &Vec<u8>| (len..=class + class / 4).contains(&bytes.len());
        let reused = spare.iter().rposition(fits).and_then(|i| spare.remove(i));
        *total -= reused.as_ref().map_or(0, Vec::len);
        Buffer { bytes: reused.unwrap_or_else(|| fresh(class)), len }
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Gives the spare buffers back to the system.
    pub fn trim() {
        let spare = std::mem::take(&mut *SPARE.lock());
        drop(spare);
    }
}

impl From<Vec<u8>> for Buffer {
    fn from(bytes: Vec<u8>) -> Buffer {
        Buffer { len: bytes.len(), bytes }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.bytes.len() < MIN_KEPT {
            return;
        }
        let mut surplus = Vec::new();
        let (spare, total) = &mut *SPARE.lock();
        *total += self.bytes.len();
        spare.push_back(std::mem::take(&mut self.bytes));
        while let Some(oldest) = (*total > MAX_KEPT_BYTES).then(|| spare.pop_front()).flatten() {
            *total -= oldest.len();
            surplus.push(oldest);
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.len]
    }
}
