//! Makes shards again from the rows that are trusted in each column.

use super::rows::Rows;
use super::stripe::Stripe;
use crate::base::buffer::Buffer;
use crate::code::{Have, Role, Roles};

impl Stripe {
    /// A column that cannot be decoded keeps what the shard had there, or gets zeros that fail their tag.
    pub fn remake(&self, rows: &Rows, trusted: &[Option<Have>], roles: Roles) -> Vec<(Role, Buffer)> {
        let (descriptor, code) = (&self.descriptor, &self.code);
        let mut shards: Vec<(Role, Buffer)> = roles.iter().map(|role| (role, self.blank_shard(role))).collect();
        let mut outputs: Vec<&mut [u8]> =
            shards.iter_mut().flat_map(|(_, shard)| descriptor.rows_in_mut(shard)).collect();
        for (column, have) in trusted.iter().enumerate().filter(|_| !roles.is_empty()) {
            let (span, len) = (descriptor.span(column..column + 1), descriptor.slice_len(column));
            let mut slices: Vec<&mut [u8]> = outputs.iter_mut().map(|row| &mut row[span.start..][..len]).collect();
            let decoded =
                have.clone().is_some_and(|have| code.rebuild(have, roles, |row| rows.slice(row, column), &mut slices));
            for (row, output) in code.rows_of(roles).zip(&mut outputs) {
                match (decoded, rows.has(row)) {
                    (true, _) => self.keys.tag_slice(row, column, &mut output[span.clone()]),
                    (false, true) => output[span.clone()].copy_from_slice(rows.tagged(row, column)),
                    (false, false) => output[span.clone()].fill(0),
                }
            }
        }
        shards
    }
}
