//! Large byte buffers that are used again, since faulting in fresh pages costs more than the
//! cipher and the code together.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut, RangeInclusive};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Smaller buffers are left to the allocator.
const MIN_KEPT: usize = 64 << 10;
/// Spare buffers may fill what those in use leave of this,
const BUDGET: usize = 144 << 20;
/// or at least this much.
const LEAST_KEPT: usize = 16 << 20;
/// No more is kept for long.
const MOST_KEPT: usize = 48 << 20;
/// A long write needs its buffers again so soon. Until then, they give way only to new ones.
const SOON: Duration = Duration::from_secs(1);

struct Stock {
    /// Oldest first, with the time of their last use.
    spare: VecDeque<(Vec<u8>, Instant)>,
    spare_bytes: usize,
    used_bytes: usize,
}

static STOCK: Mutex<Stock> = Mutex::new(Stock { spare: VecDeque::new(), spare_bytes: 0, used_bytes: 0 });

impl Stock {
    fn take(&mut self, lens: RangeInclusive<usize>) -> Option<Vec<u8>> {
        let (bytes, _) = self.spare.remove(self.spare.iter().rposition(|(bytes, _)| lens.contains(&bytes.len()))?)?;
        self.spare_bytes -= bytes.len();
        Some(bytes)
    }

    fn room(&self) -> usize {
        BUDGET.saturating_sub(self.used_bytes).max(LEAST_KEPT)
    }

    /// The spare buffers that have to give way to new memory.
    fn displaced(&mut self) -> Vec<Vec<u8>> {
        self.take_beyond(self.room(), Duration::ZERO)
    }

    /// Those that have been kept for long enough.
    fn stale(&mut self) -> Vec<Vec<u8>> {
        self.take_beyond(self.room().min(MOST_KEPT), SOON)
    }

    /// The spare buffers of at least that age which do not fit `room`. Freeing them takes a while, so it is done outside the lock.
    fn take_beyond(&mut self, room: usize, age: Duration) -> Vec<Vec<u8>> {
        let mut surplus = Vec::new();
        while self.spare_bytes > room && self.spare.front().is_some_and(|(_, used)| used.elapsed() >= age) {
            surplus.extend(
                self.spare.pop_front().map(|(bytes, _)| bytes).inspect(|bytes| self.spare_bytes -= bytes.len()),
            );
        }
        surplus
    }
}

/// Has it give large blocks back at once. Left to itself it learns to keep them, and the process grows by a third.
pub fn tune_the_allocator() {
    #[cfg(target_env = "gnu")]
    for (option, value) in
        [(libc::M_ARENA_MAX, 2), (libc::M_MMAP_THRESHOLD, 512 << 10), (libc::M_TRIM_THRESHOLD, 8 << 20)]
    {
        // SAFETY: it takes plain numbers, and its callers have no other thread at work.
        unsafe { libc::mallopt(option, value) };
    }
}

pub struct Buffer {
    bytes: Vec<u8>,
    len: usize,
}

/// Asks for huge pages for `memory`, which has not been touched yet. They take far fewer faults.
pub fn prefer_huge_pages<T>(memory: &mut [T]) {
    const HUGE_PAGE: usize = 2 << 20;
    let skipped = memory.as_ptr().addr().wrapping_neg() % HUGE_PAGE;
    let len = size_of_val(memory).saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
    if len > 0 {
        let start = memory.as_mut_ptr().wrapping_byte_add(skipped);
        // SAFETY: the range lies within `memory`, and this advice changes no contents. Without it, all is only slower.
        let _ = unsafe { rustix::mm::madvise(start.cast(), len, rustix::mm::Advice::LinuxHugepage) };
    }
}

fn fresh(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    prefer_huge_pages(&mut bytes);
    bytes
}

impl Buffer {
    /// It holds whatever its last user left, so all of it must be written before it is read.
    pub fn new(len: usize) -> Buffer {
        if len < MIN_KEPT {
            return Buffer { bytes: vec![0; len], len };
        }
        let class = len.next_multiple_of(len.next_power_of_two() / 16);
        let mut stock = STOCK.lock();
        let spare = stock.take(len..=class + class / 4);
        let (is_fresh, bytes) = (spare.is_none(), spare.unwrap_or_else(|| fresh(class)));
        stock.used_bytes += bytes.len();
        let _surplus = if is_fresh { stock.displaced() } else { stock.stale() };
        drop(stock);
        Buffer { bytes, len }
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Gives the spare buffers back to the system.
    pub fn trim() {
        let mut stock = STOCK.lock();
        let _spare = std::mem::take(&mut stock.spare);
        stock.spare_bytes = 0;
        drop(stock);
    }
}

impl From<Vec<u8>> for Buffer {
    fn from(bytes: Vec<u8>) -> Buffer {
        if bytes.len() >= MIN_KEPT {
            let mut stock = STOCK.lock();
            stock.used_bytes += bytes.len();
            let _surplus = stock.displaced();
            drop(stock);
        }
        Buffer { len: bytes.len(), bytes }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.bytes.len() < MIN_KEPT {
            return;
        }
        let mut stock = STOCK.lock();
        stock.used_bytes -= self.bytes.len();
        stock.spare_bytes += self.bytes.len();
        stock.spare.push_back((std::mem::take(&mut self.bytes), Instant::now()));
        let _surplus = stock.stale();
        drop(stock);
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
