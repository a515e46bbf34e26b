//! The metadata of the last few commits, which stays so that a rewind and salvage have somewhere to go.
//!
//! It is not repaired or moved, and the data that only it refers to is freed as usual.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::backing::SegmentId;
use crate::base::wire;
use crate::meta::Pointer;
use crate::pool::{Descriptor, Earlier, MemberId};

const COMMITS: usize = 2;
/// These bound the checkpoint and the root.
const MAX_SEGMENTS: usize = 64;
const MAX_MOVED_TO: usize = 8;
const MAX_BYTES: u64 = 1 << 30;

#[derive(Clone)]
pub struct Kept {
    pub earlier: Earlier,
    pub files: Option<Pointer>,
    /// What it needs, and the next one that is kept does not.
    pub segments: Vec<Descriptor>,
}
wire::with_length!(Kept { earlier, files, segments });

/// Oldest first.
#[derive(Clone, Default, BorshSerialize, BorshDeserialize)]
pub struct EarlierCommits(Vec<Kept>);

impl EarlierCommits {
    fn segments(&self) -> impl Iterator<Item = &Descriptor> {
        self.0.iter().flat_map(|kept| &kept.segments)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn keeps(&self, member: MemberId, id: SegmentId) -> bool {
        self.segments().any(|descriptor| descriptor.id == id && descriptor.members().contains(member))
    }

    pub fn payload_bytes(&self) -> u64 {
        self.segments().map(|descriptor| u64::from(descriptor.len)).sum()
    }

    /// As the root lists them.
    pub fn commits(&self) -> Vec<Earlier> {
        self.0.iter().map(|kept| kept.earlier.clone()).collect()
    }

    pub fn is_valid(&self) -> bool {
        self.segments().all(Descriptor::is_valid) && self.0.iter().all(|kept| kept.earlier.head.is_valid())
    }

    /// A later commit than all of these has moved data to those segments.
    pub fn note_moves(&mut self, moved_to: &[&Descriptor]) {
        for kept in &mut self.0 {
            kept.earlier.head.moved_to.extend(moved_to.iter().map(|descriptor| descriptor.without_digests()));
        }
    }

    /// Adds the commit that is being replaced, whose successor has moved data to `moved_to`. Keeps at most `room`
    /// bytes of payload, and returns the segments that it lets go of.
    pub fn advance(&mut self, mut replaced: Kept, moved_to: &[&Descriptor], room: u64) -> Vec<Descriptor> {
        let mut dead = Vec::new();
        // Background work must not push all earlier versions of the files out.
        if let Some(same) = self.0.pop_if(|last| last.files == replaced.files) {
            for segment in same.segments {
                match self.0.last_mut().filter(|before| segment.id.counter() <= before.earlier.head.id().counter()) {
                    Some(before) => before.segments.push(segment),
                    None => dead.push(segment),
                }
            }
        }
        replaced.segments = replaced.segments.iter().map(Descriptor::without_digests).collect();
        self.0.push(replaced);
        self.note_moves(moved_to);
        while let Some(oldest) = self.0.first()
            && (self.0.len() > COMMITS
                || oldest.earlier.head.moved_to.len() > MAX_MOVED_TO
                || self.segments().count() > MAX_SEGMENTS
                || self.payload_bytes() >= room.min(MAX_BYTES))
        {
            dead.extend(self.0.remove(0).segments);
        }
        dead
    }
}
