//! Tells sequential readers from others, and how far to read ahead of each.

use std::collections::VecDeque;
use std::ops::Range;

use super::Ino;

/// Sequential readers that are followed at once.
const MAX_STREAMS: usize = 16;
/// The kernel's own read-ahead may deliver requests this far out of order.
const DISORDER: u64 = 2 << 20;
/// A reader counts as sequential after this many bytes.
pub const RUN_UP: u64 = 192 << 10;

struct Stream {
    ino: Ino,
    start: u64,
    /// Bytes read since `start`. A random reader that happens to move forward stays far behind `end`.
    read: u64,
    end: u64,
    ahead: u64,
}

#[derive(Default)]
pub(super) struct Streams(VecDeque<Stream>);

impl Streams {
    /// What to read ahead after this request.
    pub fn follow(&mut self, ino: Ino, request: &Range<u64>, limit: u64) -> Option<Range<u64>> {
        let slack = |stream: &Stream| DISORDER.min(stream.read * 4);
        let is_near = |stream: &Stream| {
            stream.ino == ino && request.start >= stream.start && request.start.abs_diff(stream.end) <= slack(stream)
        };
        let known = self.0.iter().position(is_near).and_then(|i| self.0.remove(i));
        let mut stream = known.unwrap_or(Stream { ino, start: request.start, read: 0, end: request.start, ahead: 0 });
        (stream.read, stream.end) = (stream.read + (request.end - request.start), stream.end.max(request.end));
        let is_sequential = stream.read >= RUN_UP && stream.read >= (stream.end - stream.start) / 2;
        let rivals = self.0.iter().take(3).filter(|other| other.ahead > other.end).count() as u64;
        let window = (stream.read * 4).min(limit / (rivals + 1));
        let wanted = stream.ahead.max(stream.end)..stream.end.saturating_add(window);
        let wanted =
            Some(wanted).filter(|wanted| is_sequential && wanted.end >= wanted.start + (window / 4).min(1 << 20));
        stream.ahead = wanted.as_ref().map_or(stream.ahead, |wanted| wanted.end);
        self.0.truncate(MAX_STREAMS - 1);
        self.0.push_front(stream);
        wanted
    }

    /// Reading ahead got only as far as `offset`.
    pub fn fall_back(&mut self, ino: Ino, asked: u64, offset: u64) {
        self.0
            .iter_mut()
            .filter(|stream| stream.ino == ino && stream.ahead == asked)
            .for_each(|stream| stream.ahead = offset);
    }
}
