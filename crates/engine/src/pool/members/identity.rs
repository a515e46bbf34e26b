//! What a given path turns out to be.

use crate::pool::records::MemberId;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Identity {
    Member(MemberId),
    /// It has no label or root, but lies where this absent member belongs.
    Unlabelled(MemberId),
    /// It is left untouched.
    Ignored(Reason),
}

impl Identity {
    pub fn member(self) -> Option<MemberId> {
        match self {
            Identity::Member(member) | Identity::Unlabelled(member) => Some(member),
            Identity::Ignored(_) => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Reason {
    /// The scan's error says more.
    #[error("not there")]
    NotScanned,
    #[error("not mounted")]
    NotMounted,
    #[error("written in a newer format")]
    NewerFormat,
    #[error("belongs to another pool")]
    OtherPool,
    #[error("holds other files")]
    OtherFiles,
    #[error("has no label, and no member is known to belong there")]
    NoLabel,
    #[error("removed from this pool")]
    Removed,
    #[error("not a member of this pool")]
    NoMember,
    #[error("being changed by something else")]
    Changing,
    #[error("a copy of another member")]
    Duplicate,
    #[error("from a copy of this pool that was written apart")]
    Forked,
    #[error("holds a later commit than this mount")]
    Ahead,
    /// Under `--liars`.
    #[error("holds a later commit, which too few of the others confirm or rule out")]
    Disputed,
}
