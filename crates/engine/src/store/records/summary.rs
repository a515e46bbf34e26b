//! The summary with which a segment of data or of pages ends: which addresses it holds, and for which file each was
//! written. It lies inside the coded payload. The ledger is an index of these, and can be made again from them.

use borsh::{BorshDeserialize, BorshSerialize};

use super::span::Span;
use crate::base::error::Result;
use crate::base::wire;
use crate::base::wire::MALFORMED;
use crate::pool::{Descriptor, Pool, read_ending};

const PIECE_LEN: usize = 32;
/// The opening, the number of pieces, and the summary's own length.
const FIXED_LEN: usize = 8 + 4 + 4;

/// Where in which file a byte was written. Inode 0 stands for none that is known.
#[derive(Clone, Copy, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Owner {
    pub ino: u64,
    /// A crash lets inode numbers repeat.
    pub generation: u32,
    pub offset: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Piece {
    pub span: Span,
    /// Of its first byte.
    pub owner: Owner,
}

#[derive(Clone, Default, BorshSerialize, BorshDeserialize)]
pub struct Summary {
    /// Who wrote it. A crash or a rewind lets addresses repeat, so a checkpoint says how far each opening counts.
    pub opening: u64,
    /// In the order of the payload.
    pub pieces: Vec<Piece>,
}

impl Owner {
    pub fn after(self, bytes: u64) -> Owner {
        if self.ino == 0 { self } else { Owner { offset: self.offset.saturating_add(bytes), ..self } }
    }
}

impl Piece {
    pub fn unowned(span: Span) -> Piece {
        Piece { span, owner: Owner::default() }
    }

    pub fn part(self, skip: u64, len: u64) -> Piece {
        Piece { span: self.span.part(skip, len), owner: self.owner.after(skip) }
    }
}

impl Summary {
    pub fn new(opening: u64) -> Summary {
        Summary { opening, pieces: Vec::new() }
    }

    /// The bytes that it takes with so many pieces.
    pub const fn len_of(pieces: usize) -> usize {
        FIXED_LEN + PIECE_LEN * pieces
    }

    pub fn push(&mut self, piece: Piece) {
        match self.pieces.last_mut() {
            Some(last)
                if last.span.end() == piece.span.start && last.owner.after(last.span.len.into()) == piece.owner =>
            {
                last.span.len += piece.span.len
            }
            _ => self.pieces.push(piece),
        }
    }

    /// Each with its offset in the payload.
    pub fn placed(&self) -> impl Iterator<Item = (u64, Piece)> {
        self.pieces
            .iter()
            .scan(0, |end, &piece| Some((std::mem::replace(end, *end + u64::from(piece.span.len)), piece)))
    }

    /// The addresses alone, with neighbours joined.
    pub fn spans(&self) -> Vec<Span> {
        let mut joined = Summary::default();
        self.pieces.iter().for_each(|piece| joined.push(Piece::unowned(piece.span)));
        joined.pieces.into_iter().map(|piece| piece.span).collect()
    }

    pub fn encode(&self) -> Vec<u8> {
        wire::with_length_after(self)
    }

    pub fn of(pool: &Pool, descriptor: &Descriptor) -> Result<Summary> {
        let stripe = pool.segments.stripe(descriptor.clone());
        Summary::read(descriptor.contents_len(), |offset, into| pool.segments.read(&stripe, offset, into))
    }

    /// From contents of `len` bytes, of which `read` fills a part.
    pub fn read(len: u32, read: impl FnMut(u64, &mut [u8]) -> Result<()>) -> Result<Summary> {
        let bytes = read_ending(len, read)?;
        let (summary, written): (Summary, _) = (wire::decode(&bytes)?, u64::from(len) - 4 - bytes.len() as u64);
        let spans = || summary.pieces.iter().map(|piece| piece.span);
        let are_sound = spans().all(|span| span.len > 0 && span.end() < u64::MAX);
        let adds_up = written > 0 && spans().map(|span| u64::from(span.len)).sum::<u64>() == written;
        if are_sound && adds_up { Ok(summary) } else { Err(MALFORMED) }
    }
}
