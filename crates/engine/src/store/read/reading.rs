//! Reading by address. A transaction notes where the bytes are; they are fetched outside the lock.

use std::sync::Arc;

use super::bytes::Bytes;
use super::clusters::{Cluster, clusters};
use super::commit_view::{CommitView, Located};
use crate::base::blocking;
use crate::base::buffer::Buffer;
use crate::base::error::Result;
use crate::base::wire::MALFORMED;
use crate::store::records::Span;

/// Decoding this much takes long enough for other requests to be served beside it.
const LONG_READ: usize = 64 << 10;
/// Pieces of one request that lie closer than this share a block, or nearly.
const NEAR: u64 = 8 << 10;

/// Where a part of a read comes from.
pub enum Location {
    Zeros(usize),
    Memory(Bytes),
    Written(Located),
    /// The ledger has to say where these addresses lie.
    Committed(Span),
}

/// Bytes to be read, in order. They stay where they are while this lives.
pub struct Reading {
    view: Arc<CommitView>,
    parts: Vec<Location>,
    len: usize,
}

impl Reading {
    pub(in crate::store) fn new(view: Arc<CommitView>) -> Reading {
        Reading { view, parts: Vec::new(), len: 0 }
    }

    pub fn push_zeros(&mut self, len: usize) {
        self.expect(len);
        self.extend((len > 0).then_some(Location::Zeros(len)));
    }

    /// Makes the result `len` bytes longer. The read fails unless the parts add up to its length.
    pub(in crate::store) fn expect(&mut self, len: usize) {
        self.len += len;
    }

    pub(in crate::store) fn extend(&mut self, parts: impl IntoIterator<Item = Location>) {
        self.parts.extend(parts);
    }

    /// Fetches the bytes. The start of a file may be one of many that are read in a walk.
    pub fn fetch(self, starts_a_file: bool) -> Result<Bytes> {
        let Reading { view, parts: unlocated, len } = self;
        let mut parts = Vec::with_capacity(unlocated.len());
        for part in unlocated {
            match part {
                Location::Committed(span) => parts.extend(view.locate(span)?.into_iter().map(Location::Written)),
                other => parts.push(other),
            }
        }
        if let Some(Location::Written(first)) = parts.first().filter(|_| starts_a_file) {
            view.note_a_visit(&first.descriptor, first.offset, first.span.len);
        }
        let at_hand = match &parts[..] {
            [Location::Memory(bytes)] => Some(bytes.clone()),
            [Location::Written(Located { descriptor, offset, .. })] if !descriptor.is_packed => {
                view.ahead().take(descriptor.id, *offset..offset + len as u64)
            }
            _ => None,
        };
        if let Some(bytes) = at_hand.filter(|bytes| bytes.len() == len) {
            return Ok(bytes);
        }

        if len > LONG_READ {
            blocking::announce();
        }
        let mut buffer = Buffer::new(len);
        let (mut rest, mut places, mut targets) = (&mut buffer[..], Vec::new(), Vec::new());
        for part in &parts {
            let mut next = |len: usize| rest.split_off_mut(..len).ok_or(MALFORMED);
            match part {
                Location::Zeros(len) => next(*len)?.fill(0),
                Location::Memory(bytes) => next(bytes.len())?.copy_from_slice(bytes),
                Location::Written(place) => {
                    targets.push(next(place.span.len as usize)?);
                    places.push(place);
                }
                Location::Committed(_) => unreachable!("located above"),
            }
        }
        // A recycled buffer holds other files' bytes wherever nothing was written.
        if !rest.is_empty() {
            return Err(MALFORMED);
        }
        read_places(&view, &places, &mut targets).map(|()| buffer.into())
    }
}

/// Fills each of `targets` from its place.
pub fn read_places(view: &CommitView, places: &[&Located], targets: &mut [&mut [u8]]) -> Result<()> {
    for Cluster { descriptor, contents, members, .. } in clusters(places, NEAR) {
        let mut whole = (members.len() > 1).then(|| Buffer::new((contents.end - contents.start) as usize));
        // Damage to what lies between the places must not stop us.
        whole.take_if(|whole| view.read(&descriptor, contents.start, whole).is_err());
        for i in members {
            match &whole {
                Some(whole) => targets[i].copy_from_slice(
                    &whole[(places[i].offset - contents.start) as usize..][..places[i].span.len as usize],
                ),
                None => view.read(&descriptor, places[i].offset, targets[i])?,
            }
        }
    }
    Ok(())
}
