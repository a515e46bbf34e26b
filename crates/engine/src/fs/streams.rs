//! Tells sequential readers from others, and how far to read ahead of each.

use std::collections::VecDeque;
use std::ops::Range;

use super::keys::Ino;

/// Sequential readers that are followed at once.
const MAX_STREAMS: usize = 16;
/// The kernel's own read-ahead may deliver requests this far out of order.
const DISORDER: u64 = 2 << 20;
/// A reader counts as sequential after this many bytes.
pub const RUN_UP: u64 = 192 << 10;
/// One that starts on a file counts so at once, if this many before it were read to their ends.
const HABIT: u32 = 2;

struct Stream {
    id: u64,
    ino: Ino,
    start: u64,
    /// Bytes read since `start`. A random reader that happens to move forward stays far behind `end`.
    read: u64,
    end: u64,
    /// It is expected to read all of its file.
    is_trusted: bool,
    /// All before this has been asked for.
    ahead: u64,
    /// Where it is next worth looking whether more can be.
    due: u64,
}

/// A sequential reader that has moved on.
pub(super) struct Reader {
    pub id: u64,
    /// It will ask for nothing before this.
    pub passed: u64,
    pub position: u64,
    pub ahead: u64,
    /// How far beyond its position to read.
    pub reach: u64,
}

#[derive(Default)]
pub(super) struct Streams {
    recent: VecDeque<Stream>,
    last_id: u64,
    /// Rises with each file that is read from its start to its end, and falls with each that is left.
    habit: u32,
}

impl Streams {
    fn begin(&mut self, ino: Ino, start: u64) -> Stream {
        let is_trusted = start == 0 && self.habit >= HABIT;
        self.habit = self.habit.saturating_sub((start == 0).into());
        self.last_id += 1;
        Stream { id: self.last_id, ino, start, read: 0, end: start, is_trusted, ahead: 0, due: 0 }
    }

    /// For a `request` in a file of `size` bytes.
    pub fn follow(&mut self, ino: Ino, request: &Range<u64>, size: u64) -> Option<Reader> {
        let slack = |stream: &Stream| DISORDER.min(stream.read * 4);
        let is_near = |stream: &Stream| {
            stream.ino == ino && request.start >= stream.start && request.start.abs_diff(stream.end) <= slack(stream)
        };
        let known = self.recent.iter().position(is_near).and_then(|i| self.recent.remove(i));
        let mut stream = known.unwrap_or_else(|| self.begin(ino, request.start));
        let has_ended = stream.end < size && request.end >= size;
        stream.end = stream.end.max(request.end);
        // Reading the same bytes again is no progress.
        stream.read = (stream.read + (request.end - request.start)).min(stream.end - stream.start);
        let is_sequential =
            (stream.is_trusted || stream.read >= RUN_UP) && stream.read >= (stream.end - stream.start) / 2;
        if has_ended && stream.start == 0 && is_sequential {
            self.habit = (self.habit + 2).min(2 * HABIT);
        }
        let reader = (is_sequential && (stream.end >= stream.due || has_ended)).then(|| {
            stream.due = stream.end + (stream.read / 2).min(1 << 20);
            Reader {
                id: stream.id,
                passed: if has_ended { u64::MAX } else { request.start.saturating_sub(DISORDER / 4) },
                position: request.start,
                ahead: stream.ahead,
                reach: if stream.is_trusted { u64::MAX } else { stream.read * 4 },
            }
        });
        self.recent.truncate(MAX_STREAMS - 1);
        self.recent.push_front(stream);
        reader
    }

    pub fn note_ahead(&mut self, id: u64, ahead: u64) {
        self.recent.iter_mut().filter(|stream| stream.id == id).for_each(|stream| stream.ahead = ahead);
    }
}
