//! Copies the scattered pieces of a file next to each other. They keep their addresses, so all that shares them goes on doing so.

use std::time::Duration;

use super::commit_view::CommitView;
use super::copier::Copier;
use super::prefetch::Layout;
use super::record::Kind;
use super::span::Span;
use super::state::Store;
use super::summary::{Owner, Piece};
use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::pool::Fit;

/// Each piece costs a seek, and compaction waits meanwhile.
const STEP: Duration = Duration::from_secs(2);
/// Pieces that are read together.
const BATCH: usize = 64;

pub struct Gathered {
    pub bytes: u64,
    /// The offset in the file to go on from, if it has not got through them all.
    pub rest: Option<u64>,
}

impl Store {
    /// The most that one step should be given. `None` if there is no room, or no time, for such work.
    pub fn room_for_gathering(&self) -> Option<u64> {
        let most = self.largest_segment(self.pool.members.params(), Kind::Data) as u64;
        let can_free = self.state.lock().danger.is_none() && self.pool.members.kept_below().is_none();
        (self.free_bytes() > 4 * most && !self.has_lately_lacked_room() && can_free).then_some(most)
    }

    /// `extents` are committed as of `view`, and each has its offset in the file of `owner`.
    pub fn gather(&self, view: &CommitView, owner: Owner, extents: &[(u64, Span)]) -> Result<Gathered> {
        let (_tidying, layout) = (self.tidying.lock(), Layout::of(view, extents)?);
        if !layout.is_scattered() {
            return Ok(Gathered { bytes: 0, rest: None });
        }
        let done = self.until_durable(|| self.copy_strays(view, owner, &layout))?;
        self.commit().map(|()| done)
    }

    fn copy_strays(&self, view: &CommitView, owner: Owner, layout: &Layout) -> Result<Gathered> {
        let (started, mut done) = (clock::now(), Gathered { bytes: 0, rest: None });
        let mut strays: Vec<usize> = layout.strays().concat();
        strays.sort_unstable();
        let mut copier = Copier::new(self, Fit::Everywhere);
        let copied = strays.chunks(BATCH).try_for_each(|batch| {
            if done.rest.is_some() || clock::since(started) > STEP {
                done.rest.get_or_insert(layout.places[batch[0]].0);
                return Ok::<_, Error>(());
            }
            let places: Vec<_> = batch.iter().map(|&i| &layout.places[i].1).collect();
            let mut bytes: Vec<Vec<u8>> = places.iter().map(|place| vec![0; place.span.len as usize]).collect();
            view.read_places(&places, &mut bytes.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>())?;
            batch.iter().map(|&i| &layout.places[i]).zip(&bytes).try_for_each(|((offset, place), bytes)| {
                done.bytes += bytes.len() as u64;
                copier.take_from(&place.descriptor);
                copier.add(Piece { span: place.span, owner: Owner { offset: *offset, ..owner } }, bytes)
            })
        });
        copier.finish(copied).map(|()| done)
    }
}
