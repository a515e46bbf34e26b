//! What finding a shard's file costs: a block of its directory and a block of inodes, unless the system has them in memory.

use std::collections::{BTreeSet, VecDeque};

use regenfs_engine::backing::{Folder, SegmentId};

/// As on ext4: a full folder has about so many blocks, in the order of a hash,
const BLOCKS_OF_A_FOLDER: u64 = 64;
/// and files that were made one after the other share a block of inodes.
const INODES_IN_A_BLOCK: u64 = 16;
/// The system keeps 16 MiB of such blocks for each drive.
const KEPT: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Block {
    Directory(Folder, u64),
    Inodes(u64),
}

#[derive(Default)]
pub struct CachedBlocks {
    all: BTreeSet<Block>,
    oldest_first: VecDeque<Block>,
}

impl CachedBlocks {
    /// Says whether it had to be read.
    fn load(&mut self, block: Block) -> bool {
        let is_new = self.all.insert(block);
        self.oldest_first.extend(is_new.then_some(block));
        if self.oldest_first.len() > KEPT {
            self.oldest_first.pop_front().inspect(|oldest| _ = self.all.remove(oldest));
        }
        is_new
    }

    /// Returns the seeks that it takes.
    pub fn find(&mut self, id: SegmentId) -> usize {
        let counter = id.counter().unwrap_or(0);
        let hash = counter.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        let blocks =
            [Block::Directory(id.folder(), hash % BLOCKS_OF_A_FOLDER), Block::Inodes(counter / INODES_IN_A_BLOCK)];
        blocks.into_iter().filter(|&block| self.load(block)).count()
    }

    /// A listing is charged by its names, and leaves the directory in memory.
    pub fn note_listing(&mut self, folder: Folder) {
        (0..BLOCKS_OF_A_FOLDER).for_each(|number| _ = self.load(Block::Directory(folder, number)));
    }
}
