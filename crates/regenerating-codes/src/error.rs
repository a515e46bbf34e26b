//! What can go wrong.

use std::fmt;

/// Why a call was refused. After an error, the contents of its output buffers mean nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The [`Scheme`](crate::Scheme) breaks this rule.
    Parameters(&'static str),
    /// A length is zero, or no multiple of `unit`. [`Code::padded_len`](crate::Code::padded_len) gives one that fits.
    Unaligned {
        /// The length that was given.
        len: usize,
        /// What it has to be a multiple of.
        unit: usize,
    },
    /// A length is too large to compute with.
    TooLong,
    /// A buffer, or a list of them, has the wrong length.
    Length {
        /// Which argument it is.
        what: &'static str,
        /// The length that it must have.
        expected: usize,
        /// The length that it has.
        given: usize,
    },
    /// A shard or a message has the wrong length. Among shards, the length that most have counts as the right one.
    LengthOf {
        /// The number of the shard, or of the message's sender.
        shard: usize,
        /// The length that it must have.
        expected: usize,
        /// The length that it has.
        given: usize,
    },
    /// This shard number is n or more, is given twice, or has no such part in the repair.
    Shard(usize),
    /// There are too few shards, or too few helpers.
    TooFew {
        /// How many it takes.
        needed: usize,
        /// How many there are.
        given: usize,
    },
    /// The code has no such repair, for this reason. [`Code::rebuild`](crate::Code::rebuild) works from any k shards.
    Repair(&'static str),
    /// The message from the holder of this shard is missing.
    MissingMessage(usize),
    /// The shards or messages contradict each other, so one of them is wrong. `find_liars` may tell which.
    Contradiction,
    /// More shards or messages are wrong than the others can name.
    TooManyLiars,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Parameters(rule) => write!(f, "impossible parameters: {rule}"),
            Self::Unaligned { len, unit } => write!(f, "the length {len} is no positive multiple of {unit}"),
            Self::TooLong => write!(f, "a length is too large"),
            Self::Length { what, expected, given } => {
                write!(f, "the length of {what} is {given}, and must be {expected}")
            }
            Self::LengthOf { shard, expected, given } => {
                write!(f, "what came from shard {shard} has the length {given}, and must have {expected}")
            }
            Self::Shard(number) => write!(f, "shard {number} does not exist, is given twice, or has no such part"),
            Self::TooFew { needed, given } => write!(f, "this takes {needed} shards, and there are {given}"),
            Self::Repair(reason) => write!(f, "the code has no such repair: {reason}"),
            Self::MissingMessage(from) => write!(f, "the message from shard {from} is missing"),
            Self::Contradiction => write!(f, "the shards or messages contradict each other"),
            Self::TooManyLiars => write!(f, "more shards or messages are wrong than the others can name"),
        }
    }
}

impl std::error::Error for Error {}
