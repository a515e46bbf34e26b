//! The header of a record in the intent log.

use borsh::{BorshDeserialize, BorshSerialize};

use super::{CommitId, Descriptor, Members};
use crate::backing::SegmentId;

#[derive(Clone, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct LogHeader {
    pub commit: CommitId,
    pub previous: SegmentId,
    pub sent_to: Members,
    pub descriptor: Descriptor,
    /// That commit's, so that a record is of use without a root.
    pub head: SegmentId,
}
