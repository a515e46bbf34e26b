//! Decides which of the rows at hand can be believed: by their tags, then by the code's algebra.

use std::ops::Range;

use super::opener::Opener;
use super::rows::Rows;
use super::stripe::Stripe;
use crate::code::{Have, Roles};

/// Why a column cannot be decoded.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DecodeError {
    TooFew,
    /// Rows with valid tags contradict each other, and the liars cannot be proved.
    Disputed,
}

pub struct ColumnCheck {
    pub trusted: Result<Have, DecodeError>,
    /// Roles with a bad tag in this column, or proved to lie in it.
    pub bad: Roles,
}

impl Stripe {
    pub fn is_sound(&self, rows: &Rows, row: usize, column: usize) -> bool {
        rows.has(row) && self.keys.slice_is_sound(row, column, rows.tagged(row, column))
    }

    /// What is trusted stays right even if `liars` more roles have forged their tags.
    pub fn check_column(&self, rows: &Rows, column: usize, liars: usize) -> ColumnCheck {
        let (code, params) = (&self.code, self.descriptor.params);
        let (mut sound, mut bad, mut whole) = (Vec::new(), Roles::EMPTY, code.all_roles());
        for row in 0..params.rows() {
            if self.is_sound(rows, row, column) {
                sound.push(row);
                continue;
            }
            whole.remove(code.role_of(row));
            if rows.has(row) {
                bad.insert(code.role_of(row));
            }
        }
        let slice = |row: usize| rows.slice(row, column);
        let trusted = if whole.len() >= params.k() + liars {
            match code.find_liars(whole, slice).filter(|&found| (whole - found).len() >= params.k() + liars) {
                Some(found) => {
                    bad = bad | found;
                    Ok(Have::Roles((whole - found).first(params.k())))
                }
                None => Err(DecodeError::Disputed),
            }
        } else if liars > 0 || sound.is_empty() {
            Err(DecodeError::TooFew)
        } else {
            // No k shards are whole here, but their sound slices together may still do.
            let have = Have::Rows(sound);
            if code.contradiction(have.clone(), slice).is_some() { Err(DecodeError::Disputed) } else { Ok(have) }
        };
        ColumnCheck { trusted, bad }
    }

    /// Judges every column of `rows`, and feeds `symbols` of it to `opener`. Adds the roles found bad to `bad`.
    pub fn decode_carefully(
        &self,
        rows: &Rows,
        symbols: Range<usize>,
        liars: usize,
        opener: &mut Opener,
        bad: &mut Roles,
    ) -> Result<(), DecodeError> {
        for column in rows.columns() {
            let check = self.check_column(rows, column, liars);
            *bad = *bad | check.bad;
            let decoder = self.code.decoder(check.trusted?, symbols.clone()).ok_or(DecodeError::TooFew)?;
            opener.feed(&decoder, rows, column).then_some(()).ok_or(DecodeError::Disputed)?;
        }
        Ok(())
    }
}
