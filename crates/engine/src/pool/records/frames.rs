//! The table of a compressed segment. Its *contents* are cut into frames of one length, which are packed one by one,
//! and lie in the payload in turn. The table follows them.

use std::io::{self, Read, Write};
use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};

/// A frame's length, less one, has 16 bits.
const FRAME_LENS: Range<u32> = 1 << 12..(1 << 16) + 1;
const MAX_CONTENTS: u32 = 64 << 20;

#[derive(Clone, Debug, PartialEq)]
pub struct Frames {
    frame_len: u32,
    contents_len: u32,
    /// Where each ends in the payload.
    ends: Vec<u32>,
}

/// One frame: where it lies in the contents, and in the payload. It is raw if it is as long in both.
pub struct Frame {
    pub contents: Range<u64>,
    pub stored: Range<u64>,
}

impl Frame {
    pub fn is_raw(&self) -> bool {
        self.contents.end - self.contents.start == self.stored.end - self.stored.start
    }
}

impl Frames {
    /// `None` unless there is a length for each frame, and none is longer than its frame.
    pub fn new(frame_len: u32, contents_len: u32, lens: impl ExactSizeIterator<Item = u32>) -> Option<Frames> {
        let is_sound = FRAME_LENS.contains(&frame_len) && (1..=MAX_CONTENTS).contains(&contents_len);
        if !is_sound || lens.len() != contents_len.div_ceil(frame_len) as usize {
            return None;
        }
        let (mut ends, mut end, mut rest) = (Vec::with_capacity(lens.len()), 0, contents_len);
        for len in lens {
            (1..=rest.min(frame_len)).contains(&len).then_some(())?;
            (end, rest) = (end + len, rest.saturating_sub(frame_len));
            ends.push(end);
        }
        Some(Frames { frame_len, contents_len, ends })
    }

    pub fn contents_len(&self) -> u32 {
        self.contents_len
    }

    pub fn frame_len(&self) -> usize {
        self.frame_len as usize
    }

    /// Of all frames together.
    pub fn stored_len(&self) -> u32 {
        self.ends.last().copied().unwrap_or(0)
    }

    fn frame(&self, number: usize) -> Frame {
        let start = number as u64 * u64::from(self.frame_len);
        let stored_start = number.checked_sub(1).map_or(0, |before| self.ends[before]);
        Frame {
            contents: start..(start + u64::from(self.frame_len)).min(self.contents_len.into()),
            stored: stored_start.into()..self.ends[number].into(),
        }
    }

    /// Those that overlap a part of the contents.
    pub fn under(&self, contents: Range<u64>) -> impl DoubleEndedIterator<Item = Frame> {
        let end = contents.end.min(self.contents_len.into()).div_ceil(self.frame_len.into());
        ((contents.start / u64::from(self.frame_len)).min(end) as usize..end as usize).map(|number| self.frame(number))
    }

    /// The part of the payload that holds a part of the contents. Of a raw frame, that is only what is asked for.
    pub fn stored_part(&self, contents: Range<u64>) -> Range<u64> {
        let (Some(first), Some(last)) = (self.under(contents.clone()).next(), self.under(contents.clone()).next_back())
        else {
            return 0..0;
        };
        let start = if first.is_raw() { self.stored_before(contents.start) } else { first.stored.start };
        start..if last.is_raw() { self.stored_before(contents.end) } else { last.stored.end }
    }

    /// The stored bytes that the contents before `offset` account for. Within a frame, all have an equal part.
    pub fn stored_before(&self, offset: u64) -> u64 {
        let within = |Frame { contents, stored }: Frame| {
            stored.start + (offset - contents.start) * (stored.end - stored.start) / (contents.end - contents.start)
        };
        let frame = self.under(offset..offset.saturating_add(1)).next().filter(|_| offset < self.contents_len.into());
        frame.map_or(self.stored_len().into(), within)
    }
}

impl BorshSerialize for Frames {
    fn serialize<W: Write>(&self, writer: &mut W) -> io::Result<()> {
        let frames = self.under(0..u64::MAX);
        let lens: Vec<u16> = frames.map(|Frame { stored, .. }| (stored.end - stored.start - 1) as u16).collect();
        (self.frame_len, self.contents_len, lens).serialize(writer)
    }
}

impl BorshDeserialize for Frames {
    fn deserialize_reader<R: Read>(reader: &mut R) -> io::Result<Frames> {
        let (frame_len, contents_len, count): (u32, u32, u32) = BorshDeserialize::deserialize_reader(reader)?;
        let mut bytes = vec![0; 2 * count.min(MAX_CONTENTS / FRAME_LENS.start + 1) as usize];
        reader.read_exact(&mut bytes)?;
        let lens = bytes.as_chunks().0.iter().map(|&len| u32::from(u16::from_le_bytes(len)) + 1);
        Frames::new(frame_len, contents_len, lens).ok_or(io::ErrorKind::InvalidData.into())
    }
}

#[test]
fn a_table_whose_sizes_do_not_fit_is_refused() {
    use crate::base::wire;
    let parse = |frame_len: u32, contents_len: u32, lens: &[u16]| {
        wire::decode::<Frames>(&wire::encode(&(frame_len, contents_len, lens)))
    };
    let frames = parse(4096, 5000, &[99, 903]).unwrap();
    assert_eq!(
        [0, 2048, 4096, 4100, 5000, u64::MAX].map(|offset| frames.stored_before(offset)),
        [0, 50, 100, 104, 1004, 1004]
    );
    assert_eq!([10..20, 4000..4200, 4200..4300].map(|part| frames.stored_part(part)), [0..100, 0..204, 204..304]);
    assert_eq!(wire::decode::<Frames>(&wire::encode(&frames)).unwrap(), frames);
    assert!(
        parse(4096, 5000, &[99, 904]).is_err()
            && parse(4096, 5000, &[4096, 1]).is_err()
            && parse(4096, 5000, &[99]).is_err()
    );
    assert!(parse(0, 1, &[0]).is_err() && parse(1 << 30, 1, &[0]).is_err() && parse(4096, 0, &[]).is_err());
    assert!(parse(65_536, u32::MAX, &[0; 65_536]).is_err());
}
