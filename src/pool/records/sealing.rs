//! A root as the bytes of its file, in either format.

use super::format1;
use super::root::{Head, Root, RootFile};
use crate::backing::SegmentId;
use crate::base::wire;
use crate::crypto::{Entropy, MasterKey};

impl RootFile {
    pub const PURPOSE: &str = "root 2";

    /// In whole disk blocks, so that writing it over the last one needs no free space.
    pub fn seal(&self, key: &MasterKey, entropy: &Entropy) -> Vec<u8> {
        match self.root.is_format_1 {
            true => key.seal_record(format1::ROOT, format1::encode_root(self), 4096, entropy),
            false => key.seal_record(Self::PURPOSE, wire::encode(self), 4096, entropy),
        }
    }

    pub fn open(key: &MasterKey, bytes: &[u8]) -> Option<RootFile> {
        let file: RootFile = match key.open_record(Self::PURPOSE, bytes) {
            Some((plain, _)) => wire::decode(&plain).ok()?,
            None => format1::decode_root(&key.open_record(format1::ROOT, bytes)?.0).ok()?,
        };
        let Root { commit, roster, head, open_counter, next_counter, earlier, .. } = &file.root;
        let can_count_on = commit.generation < 1 << 62
            && commit.term.number < 1 << 62
            && *open_counter.max(next_counter) < SegmentId::COUNTERS / 2;
        let mut heads = head.iter().chain(earlier.iter().map(|earlier| &earlier.head));
        (can_count_on && !file.root.is_made_up() && roster.is_valid() && heads.all(Head::is_valid)).then_some(file)
    }
}
