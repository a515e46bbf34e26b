//! Copies the scattered pieces of a file next to each other. They keep their addresses, so all that shares them goes on doing so.

use std::time::Duration;

use super::copier::Copier;
use crate::base::clock;
use crate::base::error::Result;
use crate::store::read::{CommitView, Layout, read_places};
use crate::store::records::{Owner, Piece};

/// Each piece costs a seek, and compaction waits meanwhile.
const STEP: Duration = Duration::from_secs(2);
/// Pieces that are read together.
const BATCH: usize = 64;

#[derive(Default)]
pub struct Gathered {
    pub bytes: u64,
    /// The offset in the file to go on from, if the step has not got through all pieces.
    pub rest: Option<u64>,
}

/// Gives `copier` the stray pieces of the file of `owner`, for one step's time.
pub fn copy_strays(copier: &mut Copier, view: &CommitView, owner: Owner, layout: &Layout) -> Result<Gathered> {
    let (started, mut done, all) = (clock::now(), Gathered::default(), layout.places());
    let mut strays: Vec<usize> = layout.strays().concat();
    strays.sort_unstable();
    for batch in strays.chunks(BATCH) {
        if clock::since(started) > STEP {
            return Ok(Gathered { rest: Some(all[batch[0]].0), ..done });
        }
        let places: Vec<_> = batch.iter().map(|&i| &all[i].1).collect();
        let mut bytes: Vec<Vec<u8>> = places.iter().map(|place| vec![0; place.span.len as usize]).collect();
        read_places(view, &places, &mut bytes.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>())?;
        for ((offset, place), bytes) in batch.iter().map(|&i| &all[i]).zip(&bytes) {
            done.bytes += bytes.len() as u64;
            copier.take_from(&place.descriptor);
            copier.add(Piece { span: place.span, owner: Owner { offset: *offset, ..owner } }, bytes)?;
        }
    }
    Ok(done)
}
