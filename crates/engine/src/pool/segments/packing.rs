//! Compresses a segment's contents frame by frame, and reads parts of them back.

use std::cell::RefCell;

use zstd::bulk::{Compressor, Decompressor};

use crate::base::buffer::Buffer;
use crate::base::error::{Error, Result};
use crate::base::wire::{self, MALFORMED};
use crate::pool::records::{BLOCK, Compression, Descriptor, Frame, Frames};

/// A random read unpacks a whole frame, and the ledger has two bytes for each.
const FRAME: usize = 16 << 10;
/// Of each frame, so many samples of this length are looked at.
const SAMPLES: usize = 16;
const SAMPLE: usize = 32;
/// Random bytes have fewer different ones in a sample about once in two hundred times.
const VARIED: usize = 27;
/// A segment is packed if that saves one byte in so many.
const LEAST_SAVING: usize = 64;

thread_local! {
    static UNPACKER: RefCell<Decompressor<'static>> = RefCell::default();
}

/// Whether an eighth of it looks less than random. That takes far less time than trying would.
fn may_shrink(frame: &[u8]) -> bool {
    let stretches = frame.chunks(FRAME / SAMPLES);
    // The samples are seldom in the cache, and this fetches them side by side.
    std::hint::black_box(stretches.clone().fold(0, |sum, stretch| sum ^ stretch[0]));
    // For each value, the last sample that had it.
    let (mut seen_in, mut plain) = ([0u8; 256], 0);
    for (number, stretch) in (1..).zip(stretches.clone()) {
        let is_new = |&&byte: &&u8| std::mem::replace(&mut seen_in[usize::from(byte)], number) != number;
        plain += usize::from(stretch.iter().take(SAMPLE).filter(is_new).count() < VARIED);
    }
    plain * 8 >= stretches.len()
}

/// The payload for `contents`. `None` if that saves next to nothing.
pub fn pack(contents: &[u8], compression: Compression) -> Option<(Buffer, Frames)> {
    let Compression::Zstd(level) = compression else { return None };
    let worth_trying: Vec<bool> = contents.chunks(FRAME).map(may_shrink).collect();
    if worth_trying.iter().filter(|&&is_worth| is_worth).count() * FRAME < contents.len() / LEAST_SAVING {
        return None;
    }
    let (mut packer, mut packed, mut lens) = (None, Buffer::new(contents.len()), Vec::new());
    // Each frame that has shrunk waits at its own offset.
    for ((frame, room), is_worth_trying) in contents.chunks(FRAME).zip(packed.chunks_mut(FRAME)).zip(worth_trying) {
        let mut shrink = || {
            let packer = packer.get_or_insert_with(|| Compressor::new(level.into())).as_mut().ok()?;
            packer.compress_to_buffer(frame, &mut room[..frame.len() - frame.len().div_ceil(8)]).ok()
        };
        lens.push(is_worth_trying.then(&mut shrink).flatten().unwrap_or(frame.len()));
    }
    let frames = Frames::new(FRAME as u32, contents.len() as u32, lens.iter().map(|&len| len as u32))?;
    let table = wire::with_length_after(&frames);
    let len = frames.stored_len() as usize + table.len();
    if len > contents.len() - contents.len() / LEAST_SAVING {
        return None;
    }
    for frame in frames.under(0..u64::MAX) {
        let (from, to) = (frame.contents.start as usize, frame.stored.start as usize..frame.stored.end as usize);
        match frame.is_raw() {
            true => packed[to.clone()].copy_from_slice(&contents[from..][..to.len()]),
            false => packed.copy_within(from..from + to.len(), to.start),
        }
    }
    packed.truncate(len);
    packed[len - table.len()..].copy_from_slice(&table);
    Some((packed, frames))
}

/// `into` has the frame's length, and nothing that says otherwise is believed.
pub fn unpack_frame(frame: &Frame, stored: &[u8], into: &mut [u8]) -> Result<()> {
    if frame.is_raw() {
        into.copy_from_slice(stored);
        return Ok(());
    }
    let len = UNPACKER.with_borrow_mut(|unpacker| unpacker.decompress_to_buffer(stored, into));
    len.ok().filter(|&len| len == into.len()).map(|_| ()).ok_or(MALFORMED)
}

/// Fills `into` with a segment's contents from `offset` on. `read` does the same for its payload.
pub fn read_contents(
    descriptor: &Descriptor,
    offset: u64,
    into: &mut [u8],
    read: impl FnOnce(u64, &mut [u8]) -> Result<()>,
) -> Result<()> {
    if !descriptor.is_packed {
        return read(offset, into);
    }
    let frames = descriptor.frames.as_ref().ok_or(Error::Unreadable("a segment's table of frames"))?;
    let wanted = offset
        ..offset.checked_add(into.len() as u64).filter(|&end| end <= frames.contents_len().into()).ok_or(MALFORMED)?;
    let part = frames.stored_part(wanted.clone());
    if into.is_empty() || frames.under(wanted.clone()).all(|frame| frame.is_raw()) {
        return read(part.start, into);
    }
    let (mut stored, mut whole) = (Buffer::new((part.end - part.start) as usize), Vec::new());
    read(part.start, &mut stored)?;
    for frame in frames.under(wanted.clone()) {
        let (from, to) = (frame.contents.start.max(wanted.start), frame.contents.end.min(wanted.end));
        let target = &mut into[(from - offset) as usize..(to - offset) as usize];
        let own = frames.stored_part(from..to);
        let own = &stored[(own.start - part.start) as usize..(own.end - part.start) as usize];
        if frame.is_raw() || frame.contents == (from..to) {
            unpack_frame(&frame, own, target)?;
        } else {
            whole.resize((frame.contents.end - frame.contents.start) as usize, 0);
            unpack_frame(&frame, own, &mut whole)?;
            target.copy_from_slice(&whole[(from - frame.contents.start) as usize..][..target.len()]);
        }
    }
    Ok(())
}

/// The record with which a payload ends, before its length as a `u32`. A short one takes a single read.
pub fn read_ending(len: u32, mut read: impl FnMut(u64, &mut [u8]) -> Result<()>) -> Result<Vec<u8>> {
    let last_block = len.saturating_sub(4) as usize / BLOCK * BLOCK;
    let mut ending = vec![0; len as usize - last_block];
    read(last_block as u64, &mut ending)?;
    let (known, own_len) = ending.split_last_chunk().ok_or(MALFORMED)?;
    let start = (len - 4).checked_sub(u32::from_le_bytes(*own_len)).ok_or(MALFORMED)? as usize;
    let mut bytes = vec![0; last_block.saturating_sub(start)];
    read(start as u64, &mut bytes)?;
    bytes.extend(&known[start.saturating_sub(last_block)..]);
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rand::{Rng, RngExt, SeedableRng};

    use super::*;
    use crate::backing::SegmentId;
    use crate::code::Request;
    use crate::pool::records::Purpose;

    const SEED: u64 = 20_261_224;

    fn read(payload: &[u8], frames: &Arc<Frames>, offset: usize, len: usize) -> Result<Vec<u8>> {
        let blank =
            Descriptor::new(SegmentId::FIRST, Request::default().resolve(4).unwrap(), Purpose::Data, payload.len());
        let (descriptor, mut found) =
            (Descriptor { is_packed: true, frames: Some(frames.clone()), ..blank }, vec![0; len]);
        let from_memory = |offset: u64, into: &mut [u8]| {
            into.copy_from_slice(&payload[offset as usize..][..into.len()]);
            Ok(())
        };
        read_contents(&descriptor, offset as u64, &mut found, from_memory).map(|()| found)
    }

    #[test]
    fn text_among_noise_shrinks_frame_by_frame_and_any_part_reads_back() {
        println!("seed {SEED}");
        let (mut rng, mut contents) = (rand::rngs::StdRng::seed_from_u64(SEED), vec![0; 40 * FRAME + 77]);
        rng.fill_bytes(&mut contents);
        assert!(pack(&contents, Compression::USUAL).is_none());
        assert!(contents.chunks(FRAME).filter(|frame| may_shrink(frame)).count() <= 2);
        contents[30 * FRAME + 100..35 * FRAME]
            .iter_mut()
            .zip(b"some text ".iter().cycle())
            .for_each(|(byte, text)| *byte = *text);
        let (payload, frames) =
            pack(&contents, Compression::USUAL).map(|(payload, frames)| (payload, Arc::new(frames))).unwrap();
        assert!(payload.len() < 35 * FRAME + 1000);
        for _ in 0..300 {
            let offset = rng.random_range(28 * FRAME..contents.len());
            let len = rng.random_range(0..=(contents.len() - offset).min(3 * FRAME));
            assert!(read(&payload, &frames, offset, len).unwrap() == contents[offset..][..len]);
        }
        assert!(read(&payload, &frames, contents.len(), 1).is_err());
    }

    #[test]
    fn a_frame_that_unpacks_to_another_length_is_an_error() {
        for len in [FRAME - 1, FRAME + 1, 1 << 24] {
            let payload = zstd::bulk::compress(&vec![0; len], 3).unwrap();
            let frames = Frames::new(FRAME as u32, FRAME as u32, [payload.len() as u32].into_iter()).unwrap();
            assert!(read(&payload, &Arc::new(frames), 0, 10).is_err());
        }
    }
}
