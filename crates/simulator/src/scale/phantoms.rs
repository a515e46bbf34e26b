//! Full segments of zeros, which follow from their counter and so need no room.
//!
//! They are packed, so each has a table of frames in the ledger. Only the last frame has shrunk.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use regenfs_engine::backing::SegmentId;
use regenfs_engine::base::buffer::Buffer;
use regenfs_engine::base::set::Small;
use regenfs_engine::code::{Params, code_for};
use regenfs_engine::crypto::{Digest, Entropy, Keyring};
use regenfs_engine::pool::{Descriptor, Frames, MemberId, Purpose, Stripe};

/// The last few that were read are kept in a file.
const SLOTS: usize = 8;
const FRAME: u32 = 16 << 10;
/// A zstd frame with one block, which repeats a zero for the length of a frame.
const PACKED_ZEROS: [u8; 11] = [0x28, 0xb5, 0x2f, 0xfd, 0x60, 0x00, 0x3f, 0x03, 0x00, 0x02, 0x00];

pub struct Phantoms {
    pub params: Params,
    pub keys: OnceLock<Keyring>,
    frames: Arc<Frames>,
    file: File,
    slots: Mutex<[Option<u64>; SLOTS]>,
}

pub fn id_of(counter: u64) -> SegmentId {
    SegmentId::ordered(counter, [0x5a; 10])
}

/// Its counter, if it is a phantom's.
pub fn counter_of(id: SegmentId) -> Option<u64> {
    id.counter().filter(|&counter| id_of(counter) == id)
}

impl Phantoms {
    pub fn new(params: Params, directory: &Path) -> io::Result<Phantoms> {
        let file = File::create_new(directory.join("phantoms"))?;
        let count = Descriptor::capacity(params) as u32 / FRAME;
        let lens = (0..count).map(|frame| if frame + 1 < count { FRAME } else { PACKED_ZEROS.len() as u32 });
        let frames = Arc::new(Frames::new(FRAME, count * FRAME, lens).expect("the lengths fit"));
        Ok(Phantoms { params, keys: OnceLock::new(), frames, file, slots: Mutex::default() })
    }

    pub fn contents_len(&self) -> u32 {
        self.frames.contents_len()
    }

    fn payload(&self) -> Vec<u8> {
        let mut payload = vec![0; Descriptor::capacity(self.params)];
        payload[..self.frames.stored_len() as usize]
            .last_chunk_mut()
            .map(|last| *last = PACKED_ZEROS)
            .expect("it fits");
        payload
    }

    /// Its digests are false, so it can be listed and deleted, but not checked.
    pub fn describe(&self, counter: u64) -> Descriptor {
        let n = self.params.n();
        let placement = (0..n).map(|role| MemberId::new((role + counter as usize) % n)).collect();
        Descriptor {
            placement,
            digests: vec![[0; 16]; n],
            is_packed: true,
            frames: Some(self.frames.clone()),
            ..Descriptor::new(id_of(counter), self.params, Purpose::Data, Descriptor::capacity(self.params))
        }
    }

    /// With true digests, which takes as long as writing it.
    pub fn describe_truly(&self, counter: u64) -> Descriptor {
        Descriptor { digests: self.encode(counter).1, ..self.describe(counter) }
    }

    fn encode(&self, counter: u64) -> (Vec<Buffer>, Vec<Digest>) {
        let descriptor = self.describe(counter);
        let keys = Arc::new(Stripe::keys_for(self.keys.get().expect("the pool has been made"), &descriptor));
        let stripe = Stripe { descriptor, code: code_for(self.params), keys };
        stripe.encode_and_digest(&self.payload(), &Entropy::seeded(counter))
    }

    pub fn read(&self, counter: u64, member: usize, offset: u64, into: &mut [u8]) -> io::Result<()> {
        let (descriptor, slot, mut slots) = (self.describe(counter), counter as usize % SLOTS, self.slots.lock());
        let start_of = |member: usize| ((slot * self.params.n() + member) * descriptor.shard_len()) as u64;
        if slots[slot].replace(counter) != Some(counter) {
            for (holder, shard) in descriptor.placement.iter().zip(self.encode(counter).0) {
                self.file.write_all_at(&shard, start_of(holder.index()))?;
            }
        }
        self.file.read_exact_at(into, start_of(member) + offset)
    }
}
