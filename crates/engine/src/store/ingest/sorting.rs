//! Puts the pieces of a new segment in the order of their files, so that what was written in turns can be read in one go.

use crate::base::buffer::Buffer;
use crate::base::error::Result;
use crate::base::wire::MALFORMED;
use crate::store::records::{Piece, Summary};

/// The stretches in which each piece continues the one before it in its file.
fn runs(pieces: &[(u64, Piece)]) -> usize {
    pieces.chunk_by(|(_, one), (_, next)| one.owner.after(one.span.len.into()) == next.owner).count()
}

/// `contents` end with their summary. `None` if sorting would not halve the runs: each piece that moves costs an entry in the ledger.
pub fn in_file_order(contents: &[u8]) -> Option<(Buffer, Summary)> {
    let read = |offset: u64, into: &mut [u8]| -> Result<()> {
        contents
            .get(offset as usize..)
            .and_then(|rest| rest.get(..into.len()))
            .map(|bytes| into.copy_from_slice(bytes))
            .ok_or(MALFORMED)
    };
    let written = Summary::read(contents.len() as u32, read).ok()?;
    let mut pieces: Vec<(u64, Piece)> = written.placed().collect();
    let before = runs(&pieces);
    pieces.sort_by_key(|(_, piece)| (piece.owner.ino, piece.owner.offset));
    if 2 * runs(&pieces) > before {
        return None;
    }
    let (mut sorted, mut summary, mut len) = (Buffer::new(contents.len()), Summary::new(written.opening), 0);
    for (offset, piece) in pieces {
        sorted[len..][..piece.span.len as usize]
            .copy_from_slice(&contents[offset as usize..][..piece.span.len as usize]);
        len += piece.span.len as usize;
        summary.push(piece);
    }
    let ending = summary.encode();
    sorted.truncate(len + ending.len());
    sorted[len..].copy_from_slice(&ending);
    Some((sorted, summary))
}
