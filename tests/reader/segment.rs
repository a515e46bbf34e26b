//! From a segment's shards to its contents, checking every header, tag and digest.

use crate::backings::Backings;
use crate::codes::Code;
use crate::crypto::{decrypt, derive, digest, maintenance_key, tag};
use crate::records::{Copies, Descriptor, Frames, Key, Purpose, Span, split_trailer, take, whole};

pub struct Segment<'a> {
    descriptor: &'a Descriptor,
    code: Code,
    master: Key,
    maintenance: Key,
}

impl<'a> Segment<'a> {
    pub fn new(backings: &Backings, descriptor: &'a Descriptor) -> Self {
        let master = backings.masters[&descriptor.epoch];
        let maintenance = if descriptor.id.0 { maintenance_key(&master) } else { master };
        Self { descriptor, code: Code::new(descriptor.params), master, maintenance }
    }

    fn sealed_len(&self) -> usize {
        let len = self.descriptor.len as usize;
        len + 16 * len.div_ceil(8176)
    }

    /// The length of each column's slices.
    fn columns(&self) -> Vec<usize> {
        let (slice, data) = (self.descriptor.slice as usize, self.code.data);
        let width = |left: usize| left.div_ceil(data).next_multiple_of(self.code.degree.unwrap_or(64)).min(slice);
        (0..self.sealed_len()).step_by(slice * data).map(|start| width(self.sealed_len() - start)).collect()
    }

    /// Without a header.
    pub fn shard_len(&self) -> usize {
        self.code.alpha * self.columns().iter().map(|len| len + 16).sum::<usize>()
    }

    fn shard(&self, backings: &Backings, role: usize) -> Vec<u8> {
        let Descriptor { id: (is_new, id), params, len, slice, purpose, is_twin, is_packed, epoch, .. } =
            *self.descriptor;
        let (member, name) = (self.descriptor.placement[role], hex::encode(id));
        if !is_new {
            return backings.shard_file(member, &format!("{}/{name}", &name[..1])).unwrap();
        }
        let file = backings.shard_file(member, &format!("{}/part-{}/{name}", &name[8..9], &name[..9])).unwrap();
        let mut header = &file[..64];
        assert_eq!((id, role as u8, epoch), take(&mut header));
        let text = decrypt(&derive(&self.maintenance, "header", &id), role, header).unwrap();
        assert_eq!((params, len, slice, purpose, is_twin, is_packed, [0u8; 10]), whole(&text));
        file[64..].to_vec()
    }

    /// Takes a shard of each role, without its header.
    pub fn decode(&self, shards: &[Vec<u8>]) -> Vec<u8> {
        let Descriptor { id: (is_new, id), len, purpose, is_packed, .. } = *self.descriptor;
        let tag_key = derive(&self.maintenance, "tags", &id);
        let digest_key = if is_new { derive(&self.master, "digests", &id) } else { tag_key };
        let (widths, alpha) = (self.columns(), self.code.alpha);
        let mut columns = vec![Vec::new(); widths.len()];
        for (role, shard) in shards.iter().enumerate() {
            assert_eq!(shard.len(), self.shard_len());
            let (mut rest, mut tags) = (&shard[..], Vec::new());
            for row in role * alpha..(role + 1) * alpha {
                for (column, &width) in widths.iter().enumerate() {
                    let slice = rest.split_off(..width).unwrap();
                    assert_eq!(rest.split_off(..16).unwrap(), tag(&tag_key, row, column, slice));
                    tags.extend(tag(&digest_key, row, column, slice));
                    columns[column].push(slice.to_vec());
                }
            }
            assert!(self.descriptor.digests.get(role).is_none_or(|&listed| listed == digest(&tags)));
        }
        let sealed: Vec<u8> = columns.iter().flat_map(|slices| self.code.decode(slices)).collect();
        let key = if matches!(purpose, Purpose::Ledger | Purpose::Head) { &self.maintenance } else { &self.master };
        let salt = [&id[..], &len.to_le_bytes(), &[purpose as u8, is_packed.into()]].concat();
        let key = derive(key, "blocks", if is_new { &salt } else { &id });
        sealed[..self.sealed_len()]
            .chunks(8192)
            .enumerate()
            .flat_map(|(b, block)| decrypt(&key, b, block).unwrap())
            .collect()
    }
}

pub fn contents(backings: &Backings, descriptor: &Descriptor) -> Vec<u8> {
    let segment = Segment::new(backings, descriptor);
    let shards: Vec<_> = (0..descriptor.placement.len()).map(|role| segment.shard(backings, role)).collect();
    let payload = segment.decode(&shards);
    let contents = if descriptor.is_packed { unpack(&payload, descriptor) } else { payload };
    if matches!(descriptor.purpose, Purpose::Data | Purpose::Pages) {
        let (before, summary) = split_trailer(&contents);
        let (_opening, pieces): (u64, Vec<(Span, u64, u32, u64)>) = whole(summary);
        assert_eq!(pieces.iter().map(|((_, len), ..)| *len as usize).sum::<usize>(), before.len());
    }
    contents
}

/// The first copy's id and contents, which its twin must repeat.
pub fn copies(backings: &Backings, (first, twin): &Copies) -> ([u8; 16], Vec<u8>) {
    let bytes = contents(backings, first);
    assert!(twin.iter().all(|twin| contents(backings, twin) == bytes));
    (first.id.1, bytes)
}

fn unpack(payload: &[u8], descriptor: &Descriptor) -> Vec<u8> {
    let (mut rest, frames) = split_trailer(payload);
    let frames: Frames = whole(frames);
    assert!(descriptor.frames.iter().all(|listed| *listed == frames));
    let mut contents = Vec::new();
    for &stored in &frames.stored {
        let frame = rest.split_off(..stored as usize + 1).unwrap();
        let full = (frames.frame as usize).min(frames.contents as usize - contents.len());
        contents.extend(if frame.len() == full {
            frame.to_vec()
        } else {
            zstd::bulk::decompress(frame, full).unwrap()
        });
    }
    assert_eq!((rest.len(), contents.len()), (0, frames.contents as usize));
    contents
}
