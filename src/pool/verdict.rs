//! Decides which of the rows at hand can be believed: by their tags, then by the code's algebra.

use std::ops::Range;

use super::gather::Rows;
use super::segment::{SEALED_BLOCK, Stripe};
use crate::code::{Decoder, Have, Roles};
use crate::crypto::TAG;

/// Why a column cannot be decoded.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Doubt {
    TooFew,
    /// Rows with valid tags contradict each other, and the liars cannot be proved.
    Disputed,
}

pub struct Verdict {
    pub trusted: Result<Have, Doubt>,
    /// Roles with a bad tag in this column, or proved to lie in it.
    pub bad: Roles,
}

impl Stripe {
    pub fn is_sound(&self, rows: &Rows, row: usize, column: usize) -> bool {
        rows.has(row) && self.keys.slice_is_sound(row, column, rows.tagged(row, column))
    }

    /// What is trusted stays right even if `liars` more roles have forged their tags.
    pub fn judge(&self, rows: &Rows, column: usize, liars: usize) -> Verdict {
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
                None => Err(Doubt::Disputed),
            }
        } else if liars > 0 || sound.is_empty() {
            Err(Doubt::TooFew)
        } else {
            // No k shards are whole here, but their sound slices together may still do.
            let have = Have::Rows(sound);
            if code.contradiction(have.clone(), slice).is_some() { Err(Doubt::Disputed) } else { Ok(have) }
        };
        Verdict { trusted, bad }
    }

    /// Decodes `column` into its place in `sealed`, which starts where `rows` do.
    pub fn decode_column(&self, decoder: &Decoder, rows: &Rows, column: usize, sealed: &mut [u8]) {
        let descriptor = &self.descriptor;
        let start = (column - rows.columns().start) * descriptor.column_len();
        let len = descriptor.params.data_symbols() * descriptor.slice_len(column);
        decoder.run(|row| rows.slice(row, column), &mut sealed[start..][..len]);
    }

    /// Judges and decodes `symbols` of every column in `rows`. Adds the roles found bad to `bad`.
    pub fn decode_carefully(
        &self,
        rows: &Rows,
        symbols: Range<usize>,
        liars: usize,
        sealed: &mut [u8],
        bad: &mut Roles,
    ) -> Result<(), Doubt> {
        for column in rows.columns() {
            let verdict = self.judge(rows, column, liars);
            *bad = *bad | verdict.bad;
            let decoder = self.code.decoder(verdict.trusted?, symbols.clone()).ok_or(Doubt::TooFew)?;
            self.decode_column(&decoder, rows, column, sealed);
        }
        Ok(())
    }

    /// Opens the blocks that hold the payload from `offset` on. `sealed` starts with the first.
    #[must_use]
    pub fn open_blocks(&self, sealed: &[u8], offset: usize, mut into: &mut [u8]) -> bool {
        let (first, mut skip) = (offset / (SEALED_BLOCK - TAG), offset % (SEALED_BLOCK - TAG));
        for (number, block) in (first..).zip(sealed.chunks(SEALED_BLOCK)) {
            let len = block.len() - TAG;
            let wanted = (len - skip).min(into.len());
            let Some(part) = into.split_off_mut(..wanted) else { return false };
            if wanted == len {
                if !self.keys.open_block(number, block, part) {
                    return false;
                }
            } else {
                let mut plain = [0; SEALED_BLOCK];
                if !self.keys.open_block(number, block, &mut plain[..len]) {
                    return false;
                }
                part.copy_from_slice(&plain[skip..skip + wanted]);
            }
            skip = 0;
        }
        into.is_empty()
    }
}
