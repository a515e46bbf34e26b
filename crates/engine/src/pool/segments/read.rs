//! Reads part of a segment: right bytes or an error.
//!
//! The quick way takes the fewest rows from the best drives, and asks others when one is late.
//! Whatever goes wrong there, the careful way fetches all shards and judges each column.

use std::ops::Range;

use super::gather::Gather;
use super::opener::Opener;
use super::stripe::Stripe;
use super::suspects::Suspects;
use super::verify::DecodeError;
use crate::backing::{GIVE_UP, Lane, PATIENCE};
use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::code::{Decoder, Have, Roles};
use crate::pool::context::Settings;
use crate::pool::members::Membership;

const UNREADABLE: Error = Error::Unreadable("a segment");

/// The same symbols of some columns.
struct Piece {
    columns: Range<usize>,
    symbols: Range<usize>,
}

/// A set of roles to decode from, and the rows that it takes.
struct Way<'a> {
    roles: Roles,
    decoder: Decoder<'a>,
    rows: Vec<usize>,
}

pub struct Reader<'p> {
    pub members: &'p Membership,
    pub suspects: &'p Suspects,
    pub settings: &'p Settings,
    /// It reads for background work.
    pub leaves_the_page_cache: bool,
}

impl Reader<'_> {
    /// Fills `into` with the payload from `offset` on.
    pub fn read(&self, stripe: &Stripe, offset: u64, into: &mut [u8]) -> Result<()> {
        let descriptor = &stripe.descriptor;
        if offset.saturating_add(into.len() as u64) > descriptor.len.into() {
            return Err(crate::base::wire::MALFORMED);
        }
        if into.is_empty() {
            return Ok(());
        }
        let mut opener = Opener::new(stripe, offset as usize, into);
        // Whatever the quick way has opened is authentic, and stays.
        let is_read = pieces(stripe, opener.wanted()).iter().all(|piece| self.read_quickly(stripe, piece, &mut opener))
            || self.read_the_rest(stripe, &mut opener);
        if is_read && opener.is_done() {
            return Ok(());
        }
        self.suspects.add(self.members, descriptor, Roles::EMPTY, Roles::EMPTY);
        Err(UNREADABLE)
    }

    fn gather<'a>(&'a self, stripe: &'a Stripe, piece: &Piece) -> Gather<'a> {
        let mut gather = Gather::new(self.members, stripe, piece.columns.clone(), Lane::Read);
        if self.leaves_the_page_cache {
            gather.leave_the_page_cache();
        }
        gather
    }

    /// The slices' tags are left to the careful way, since each block has its own.
    fn read_quickly(&self, stripe: &Stripe, piece: &Piece, opener: &mut Opener) -> bool {
        let mut gather = self.gather(stripe, piece);
        let arrived = self.first_to_arrive(stripe, piece, &mut gather);
        if !gather.failed.is_empty() {
            self.suspects.add(self.members, &stripe.descriptor, Roles::EMPTY, gather.absent);
        }
        let Some(Way { roles, decoder, .. }) = arrived else { return false };
        piece.columns.clone().all(|column| {
            let slice = |row: usize| gather.rows.slice(row, column);
            let is_agreed = self.settings.liars == 0 || stripe.code.contradiction(Have::Roles(roles), slice).is_none();
            is_agreed && opener.feed(&decoder, &gather.rows, column)
        })
    }

    fn first_to_arrive<'a>(&self, stripe: &'a Stripe, piece: &Piece, gather: &mut Gather) -> Option<Way<'a>> {
        let (code, liars) = (&stripe.code, self.settings.liars);
        let (k, mut late) = (stripe.descriptor.params.k(), Roles::EMPTY);
        let needs = |roles: Roles, decoder: &Decoder| {
            if liars == 0 { decoder.reads().to_vec() } else { code.rows_of(roles).collect() }
        };
        let mut ways: Vec<Way> = Vec::new();
        loop {
            let roles = gather.best(k + liars, late);
            if ways.iter().all(|way| way.roles != roles) {
                if liars > 0 && roles.len() < k + liars {
                    return None;
                }
                let decoder = code.decoder(Have::Roles(roles.first(k)), piece.symbols.clone())?;
                let rows = needs(roles, &decoder);
                gather.ask(rows.iter().copied());
                ways.push(Way { roles, decoder, rows });
            }
            if let Some(complete) = ways.iter().position(|way| way.rows.iter().all(|&row| gather.rows.has(row))) {
                return Some(ways.swap_remove(complete));
            }
            if !gather.wait() {
                if !gather.is_hopeful(GIVE_UP) {
                    return None;
                }
                late = gather.outstanding();
            }
        }
    }

    fn read_the_rest(&self, stripe: &Stripe, opener: &mut Opener) -> bool {
        let started = clock::now();
        loop {
            let changes = self.members.changes();
            if exact_pieces(stripe, opener.wanted()).iter().all(|piece| self.read_carefully(stripe, piece, opener)) {
                return true;
            }
            let has_time = self.settings.patient && clock::since(started) < GIVE_UP;
            if !has_time || !self.members.await_change(changes, stripe.descriptor.members()) {
                return false;
            }
        }
    }

    fn read_carefully(&self, stripe: &Stripe, piece: &Piece, opener: &mut Opener) -> bool {
        // A backing that has only moved to another of the given paths is found again by this.
        self.members.refresh_if_unsure();
        let mut gather = self.gather(stripe, piece);
        let (mut bad, mut outcome) = (Roles::EMPTY, Err(DecodeError::TooFew));
        for patience in [PATIENCE, GIVE_UP] {
            if outcome.is_err() {
                gather.everything(patience);
                outcome =
                    stripe.decode_carefully(&gather.rows, piece.symbols.clone(), self.settings.liars, opener, &mut bad);
            }
        }
        if !(bad | gather.failed).is_empty() {
            self.suspects.add(self.members, &stripe.descriptor, bad, gather.absent);
        }
        if outcome.is_ok() {
            stripe
                .descriptor
                .members_of(bad)
                .iter()
                .for_each(|member| self.members.table().note_corrected_read(member));
        }
        outcome.is_ok()
    }
}

/// A short read takes only the slices that it needs; a long one takes whole columns, in few requests.
fn pieces(stripe: &Stripe, sealed: Range<usize>) -> Vec<Piece> {
    let (descriptor, column_len) = (&stripe.descriptor, stripe.descriptor.column_len());
    let columns = sealed.start / column_len..sealed.end.div_ceil(column_len);
    if columns.len() > 2 {
        return vec![Piece { columns, symbols: 0..descriptor.params.data_symbols() }];
    }
    let piece = |column: usize| {
        let (start, slice) = (column * column_len, descriptor.slice_len(column));
        let symbols = sealed.start.saturating_sub(start) / slice..(sealed.end - start).min(column_len).div_ceil(slice);
        Piece { columns: column..column + 1, symbols }
    };
    columns.map(piece).collect()
}

/// As [`pieces`], but with no symbol that is not needed, since damage may have left only some of a column.
fn exact_pieces(stripe: &Stripe, sealed: Range<usize>) -> Vec<Piece> {
    let column_len = stripe.descriptor.column_len();
    let start = sealed.start.next_multiple_of(column_len).min(sealed.end);
    let end = (sealed.end / column_len * column_len).max(start);
    let parts = [sealed.start..start, start..end, end..sealed.end].into_iter().filter(|part| !part.is_empty());
    parts.flat_map(|part| pieces(stripe, part)).collect()
}
