//! Full segments of zeros, which follow from their counter and so need no room.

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
use regenfs_engine::pool::{Descriptor, MemberId, Purpose, Stripe};

/// The last few that were read are kept in a file.
const SLOTS: usize = 8;

pub struct Phantoms {
    pub params: Params,
    pub keys: OnceLock<Keyring>,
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
        Ok(Phantoms { params, keys: OnceLock::new(), file, slots: Mutex::default() })
    }

    pub fn payload_len(&self) -> usize {
        Descriptor::capacity(self.params)
    }

    /// Its digests are false, so it can be listed and deleted, but not checked.
    pub fn describe(&self, counter: u64) -> Descriptor {
        let n = self.params.n();
        let placement = (0..n).map(|role| MemberId::new((role + counter as usize) % n)).collect();
        Descriptor {
            placement,
            digests: vec![[0; 16]; n],
            ..Descriptor::new(id_of(counter), self.params, Purpose::Data, self.payload_len())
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
        stripe.encode_and_digest(&vec![0; self.payload_len()], &Entropy::seeded(counter))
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
