//! Checks what a caller passes, so that the rows below never see a wrong length or number.

use crate::error::Error;
use crate::rows::{Params, Role, Roles};
use crate::set::Small;

pub fn check_len(what: &'static str, given: usize, expected: usize) -> Result<(), Error> {
    if given == expected { Ok(()) } else { Err(Error::Length { what, expected, given }) }
}

/// For bytes that come from the holder of `shard`.
pub fn check_len_of(shard: usize, given: usize, expected: usize) -> Result<(), Error> {
    if given == expected { Ok(()) } else { Err(Error::LengthOf { shard, expected, given }) }
}

pub fn check_enough(given: usize, needed: usize) -> Result<(), Error> {
    if given >= needed { Ok(()) } else { Err(Error::TooFew { needed, given }) }
}

/// The length of a row, if `rows` of them make `len` bytes. Every other length of the stripe then fits a `usize`.
pub fn row_len(params: Params, len: usize, rows: usize) -> Result<usize, Error> {
    let unit = rows * params.quantum();
    if len == 0 || !len.is_multiple_of(unit) {
        return Err(Error::Unaligned { len, unit });
    }
    (len / rows).checked_mul(params.rows()).map(|_| len / rows).ok_or(Error::TooLong)
}

/// The shards with these `numbers`, which have to exist and to differ.
pub fn roles(params: Params, numbers: impl IntoIterator<Item = usize>) -> Result<Roles, Error> {
    let mut roles = Roles::EMPTY;
    for number in numbers {
        if number >= params.n() || roles.contains(Role::new(number)) {
            return Err(Error::Shard(number));
        }
        roles.insert(Role::new(number));
    }
    Ok(roles)
}

pub fn numbers(roles: Roles) -> Vec<usize> {
    roles.iter().map(Role::index).collect()
}

/// At least k different shards of one length.
pub struct Shards<'a> {
    pub roles: Roles,
    pub row_len: usize,
    alpha: usize,
    by_number: [&'a [u8]; Params::MAX_N],
}

impl<'a> Shards<'a> {
    pub fn new(params: Params, shards: &'a [(usize, impl AsRef<[u8]>)]) -> Result<Self, Error> {
        let roles = roles(params, shards.iter().map(|shard| shard.0))?;
        check_enough(roles.len(), params.k())?;
        let lengths = || shards.iter().map(|shard| shard.1.as_ref().len());
        let shard_len =
            lengths().max_by_key(|&len| (lengths().filter(|&other| other == len).count(), len)).unwrap_or(0);
        let mut by_number = [&[][..]; Params::MAX_N];
        for (number, shard) in shards {
            by_number[*number] = shard.as_ref();
            check_len_of(*number, by_number[*number].len(), shard_len)?;
        }
        Ok(Self { roles, row_len: row_len(params, shard_len, params.alpha())?, alpha: params.alpha(), by_number })
    }

    pub fn row(&self, row: usize) -> &'a [u8] {
        &self.by_number[row / self.alpha][row % self.alpha * self.row_len..][..self.row_len]
    }
}

/// The rows of the `shards` that are to be written, in order.
pub fn rows_to_fill<'a>(
    params: Params,
    row_len: usize,
    shards: impl IntoIterator<Item = &'a mut [u8]>,
) -> Result<Vec<&'a mut [u8]>, Error> {
    let mut rows = Vec::new();
    for shard in shards {
        check_len("a shard", shard.len(), params.alpha() * row_len)?;
        rows.extend(shard.chunks_mut(row_len));
    }
    Ok(rows)
}
