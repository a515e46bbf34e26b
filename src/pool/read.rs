//! Reads part of a segment: right bytes or an error.
//!
//! The quick way takes the fewest rows from the best drives, and asks others when one is late.
//! Whatever goes wrong there, the careful way fetches all shards and judges each column.

use std::ops::Range;
use std::time::Instant;

use super::Pool;
use super::gather::Gather;
use super::opener::Opener;
use super::segment::Stripe;
use super::verdict::DecodeError;
use crate::backing::{GIVE_UP, Lane, PATIENCE};
use crate::base::error::{Error, Result};
use crate::code::{Decoder, Have, Roles};

const UNREADABLE: Error = Error::Unreadable("a segment");

/// The same symbols of some columns.
struct Piece {
    columns: Range<usize>,
    symbols: Range<usize>,
}

impl Pool {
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
        self.suspect(descriptor, Roles::EMPTY, Roles::EMPTY);
        Err(UNREADABLE)
    }

    /// The slices' tags are left to the careful way, since each block has its own.
    fn read_quickly(&self, stripe: &Stripe, piece: &Piece, opener: &mut Opener) -> bool {
        let mut gather = Gather::new(self, stripe, piece.columns.clone(), Lane::Read);
        let arrived = self.first_to_arrive(stripe, piece, &mut gather);
        if !gather.failed.is_empty() {
            self.suspect(&stripe.descriptor, Roles::EMPTY, gather.absent);
        }
        let Some((roles, decoder)) = arrived else { return false };
        piece.columns.clone().all(|column| {
            let slice = |row: usize| gather.rows.slice(row, column);
            let is_agreed = self.settings.liars == 0 || stripe.code.contradiction(Have::Roles(roles), slice).is_none();
            is_agreed && opener.feed(&decoder, &gather.rows, column)
        })
    }

    fn first_to_arrive<'a>(
        &self,
        stripe: &'a Stripe,
        piece: &Piece,
        gather: &mut Gather,
    ) -> Option<(Roles, Decoder<'a>)> {
        let (code, liars) = (&stripe.code, self.settings.liars);
        let (k, mut late) = (stripe.descriptor.params.k(), Roles::EMPTY);
        let needs = |roles: Roles, decoder: &Decoder| {
            if liars == 0 { decoder.reads().to_vec() } else { code.rows_of(roles).collect() }
        };
        let mut ways: Vec<(Roles, Decoder, Vec<usize>)> = Vec::new();
        loop {
            let roles = gather.best(k + liars, late);
            if ways.iter().all(|way| way.0 != roles) {
                let decoder = code.decoder(Have::Roles(roles.first(k)), piece.symbols.clone());
                let decoder = decoder.filter(|_| liars == 0 || roles.len() == k + liars)?;
                let rows = needs(roles, &decoder);
                gather.ask(rows.iter().copied());
                ways.push((roles, decoder, rows));
            }
            if let Some(complete) = ways.iter().position(|way| way.2.iter().all(|&row| gather.rows.has(row))) {
                let (roles, decoder, _) = ways.swap_remove(complete);
                return Some((roles, decoder));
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
        let started = Instant::now();
        loop {
            let changes = self.changes();
            if pieces(stripe, opener.wanted()).iter().all(|piece| self.read_carefully(stripe, piece, opener)) {
                return true;
            }
            let has_time = self.settings.patient && started.elapsed() < GIVE_UP;
            if !has_time || !self.await_change(changes, stripe.descriptor.members()) {
                return false;
            }
        }
    }

    fn read_carefully(&self, stripe: &Stripe, piece: &Piece, opener: &mut Opener) -> bool {
        // A backing that has only moved to another of the given paths is found again by this.
        self.watch_if_unsure();
        let mut gather = Gather::new(self, stripe, piece.columns.clone(), Lane::Read);
        let (mut bad, mut outcome) = (Roles::EMPTY, Err(DecodeError::TooFew));
        for patience in [PATIENCE, GIVE_UP] {
            if outcome.is_err() {
                gather.everything(patience);
                outcome =
                    stripe.decode_carefully(&gather.rows, piece.symbols.clone(), self.settings.liars, opener, &mut bad);
            }
        }
        if !(bad | gather.failed).is_empty() {
            self.suspect(&stripe.descriptor, bad, gather.absent);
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
