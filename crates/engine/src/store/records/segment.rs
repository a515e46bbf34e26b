//! What the ledger says of one segment, and what all those records add up to.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};

use super::span::{PAGES, Span};
use crate::base::error::Result;
use crate::base::wire;
use crate::base::wire::MALFORMED;
use crate::crypto::KeyEpoch;
use crate::pool::{Descriptor, MemberId, format1};

/// Classes below this are sixteenths of a segment that are live.
pub const TINY_CLASS: u8 = 15;
pub const SHORT_CLASS: u8 = 16;
pub const LOST_CLASS: u8 = 17;
/// A segment whose shards add up to less is tiny.
const TINY: u64 = 512 << 10;
/// Bytes of a [`Span`] in a segment's list.
pub const LISTED_SPAN: u32 = 12;

/// File data and pages never share a segment: they die at different times, and damage to data must
/// not take the tree along.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Kind {
    Data,
    Pages,
}

impl Kind {
    pub fn of(span: Span) -> Kind {
        if span.start < PAGES { Kind::Data } else { Kind::Pages }
    }
}

/// Which addresses a segment was written with. The first two are those of format 1.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub enum Origin {
    /// All those from here on.
    Run(u64),
    /// This many spans, which are listed at its end.
    Listed(u32),
    /// `written` bytes, which its summary names. All that count lie in `from..to`.
    Summarized { written: u32, from: u64, to: u64 },
    /// Those of its twin, with which it lives and dies.
    Twin,
}

impl Origin {
    pub fn of(spans: &[Span]) -> Origin {
        Origin::Summarized {
            written: spans.iter().map(|span| span.len).sum(),
            from: spans.iter().map(|span| span.start).min().unwrap_or(0),
            to: spans.iter().map(|span| span.end()).max().unwrap_or(0),
        }
    }
}

/// What cannot be read of a segment, from any copy.
#[derive(Clone, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Loss {
    /// Starts and ends in its payload.
    pub parts: Vec<(u64, u64)>,
    /// The live bytes within `parts`.
    pub live: u32,
}

impl Loss {
    /// How many of `len` bytes from `offset` on it hits.
    pub fn overlap(&self, offset: u64, len: u32) -> u32 {
        let of = |&(start, end): &(u64, u64)| end.min(offset + u64::from(len)).saturating_sub(start.max(offset));
        self.parts.iter().map(of).sum::<u64>().min(len.into()) as u32
    }
}

#[derive(Clone)]
pub struct Record {
    pub descriptor: Descriptor,
    pub kind: Kind,
    pub origin: Origin,
    pub live: u32,
    /// The bytes of the payload that the live bytes account for, which is less in a packed segment.
    pub live_weight: u32,
    pub loss: Option<Loss>,
}

impl Record {
    /// The record of a segment that nothing refers to yet.
    pub fn new(descriptor: Descriptor, kind: Kind, origin: Origin) -> Record {
        Record { descriptor, kind, origin, live: 0, live_weight: 0, loss: None }
    }

    /// The bytes of its contents that have addresses.
    pub fn written(&self) -> u32 {
        match self.origin {
            Origin::Run(_) => self.descriptor.len,
            Origin::Listed(count) => self.descriptor.len.saturating_sub(count.saturating_mul(LISTED_SPAN)),
            Origin::Summarized { written, .. } => written.min(self.descriptor.contents_len()),
            Origin::Twin => 0,
        }
    }

    fn written_weight(&self) -> u32 {
        self.descriptor.weight_of(0, self.written())
    }

    /// `len` bytes from `offset` on have come to be referred to, or have ceased to be. Says whether the count of live bytes
    /// stays between none and all.
    #[must_use]
    pub fn count_live(&mut self, offset: u32, len: u32, is_live: bool) -> bool {
        let is_possible =
            if is_live { u64::from(self.live) + u64::from(len) <= self.written().into() } else { len <= self.live };
        let change = |total: u32, by: u32| if is_live { total.saturating_add(by) } else { total.saturating_sub(by) };
        self.live = change(self.live, len);
        self.live_weight = change(self.live_weight, self.descriptor.weight_of(offset, len));
        if let Some(loss) = &mut self.loss {
            loss.live = change(loss.live, loss.overlap(offset.into(), len));
        }
        is_possible
    }

    /// What it is by its size alone. Format 1 did not know short ones.
    fn size_class(&self) -> Option<u8> {
        let (Descriptor { id, params, is_twin, is_packed, .. }, len) =
            (&self.descriptor, self.descriptor.contents_len());
        // Merging cannot make more of a segment that has only shrunk.
        let unpacked = if *is_packed { (f64::from(len) * params.overhead()) as u64 } else { self.descriptor.stored() };
        if *is_twin {
            None
        } else if unpacked < TINY {
            Some(TINY_CLASS)
        } else {
            (id.is_ordered && (len as usize) < Descriptor::capacity(*params) / 2).then_some(SHORT_CLASS)
        }
    }

    /// Where the index lists it, if it needs looking after.
    pub fn class(&self) -> Option<u8> {
        match u64::from(self.live_weight) * 16 / u64::from(self.written_weight().max(1)) {
            _ if self.loss.is_some() => Some(LOST_CLASS),
            sixteenths if sixteenths < TINY_CLASS.into() && self.live < self.written() => Some(sixteenths as u8),
            _ => self.size_class(),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = match self.descriptor.id.is_ordered {
            true => wire::encode(&self.descriptor),
            false => wire::encode(&format1::Descriptor::from(self.descriptor.clone())),
        };
        wire::append(&mut bytes, &(self.kind, self.origin, self.live, &self.loss));
        if self.descriptor.is_packed {
            wire::append(&mut bytes, &self.live_weight);
        }
        bytes
    }

    pub fn parse(mut bytes: &[u8], is_ordered: bool) -> Result<Record> {
        let rest = &mut bytes;
        let descriptor = if is_ordered {
            Descriptor::deserialize(rest)
        } else {
            format1::Descriptor::deserialize(rest).map(Into::into)
        };
        let descriptor = descriptor.ok().filter(Descriptor::is_valid).ok_or(MALFORMED)?;
        let (kind, origin, live) = BorshDeserialize::deserialize(rest).map_err(|_| MALFORMED)?;
        // Format 1 ends here.
        let loss = if rest.is_empty() { None } else { BorshDeserialize::deserialize(rest).map_err(|_| MALFORMED)? };
        let live_weight = if descriptor.is_packed { wire::decode(rest)? } else { live };
        Ok(Record { descriptor, kind, origin, live, live_weight, loss })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    /// Of the payloads, and so after compression.
    pub written: u64,
    pub live: u64,
    /// How many segments are tiny, and how many are short.
    pub tiny: u64,
    pub short: u64,
    /// Of the live bytes, those that are stored twice, and those that cannot be read.
    pub twinned: u64,
    pub lost: u64,
    /// What the live bytes would take more without compression.
    pub saved: u64,
}
wire::with_length!(Tally { written, live, tiny, short, twinned, lost, saved });

impl Tally {
    pub fn dead(self) -> u64 {
        self.written.saturating_sub(self.live)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Totals {
    pub kinds: [Tally; 2],
    /// The bytes of the shards that each member should hold.
    pub members: BTreeMap<MemberId, u64>,
    /// The bytes of the shards under each master key, but for the first, whose segments format 1 did not count so.
    pub epochs: BTreeMap<KeyEpoch, u64>,
}
wire::with_length!(Totals { kinds, members, epochs });

impl Totals {
    /// Changes each count by as much as it differs between `wrong` and `right`.
    pub fn correct(&mut self, wrong: &Totals, right: &Totals) {
        fn correct_all<K: Copy + Ord>(
            counts: &mut BTreeMap<K, u64>,
            wrong: &BTreeMap<K, u64>,
            right: &BTreeMap<K, u64>,
        ) {
            right
                .iter()
                .for_each(|(&key, &more)| _ = counts.insert(key, counts.get(&key).unwrap_or(&0).saturating_add(more)));
            wrong
                .iter()
                .for_each(|(&key, &less)| _ = counts.insert(key, counts.get(&key).unwrap_or(&0).saturating_sub(less)));
            counts.retain(|_, count| *count > 0);
        }
        let counts_of = |Tally { written, live, tiny, short, twinned, lost, saved }| {
            [written, live, tiny, short, twinned, lost, saved]
        };
        for (kind, tally) in self.kinds.iter_mut().enumerate() {
            let [own, less, more] = [*tally, wrong.kinds[kind], right.kinds[kind]].map(counts_of);
            let [written, live, tiny, short, twinned, lost, saved] =
                std::array::from_fn(|i| own[i].saturating_add(more[i]).saturating_sub(less[i]));
            *tally = Tally { written, live, tiny, short, twinned, lost, saved };
        }
        correct_all(&mut self.members, &wrong.members, &right.members);
        correct_all(&mut self.epochs, &wrong.epochs, &right.epochs);
    }
    pub fn count(&mut self, record: &Record, sign: i64) {
        let tally = &mut self.kinds[record.kind as usize];
        let add = |total: &mut u64, amount: u64| *total = total.saturating_add_signed(sign * amount as i64);
        add(&mut tally.written, record.written_weight().into());
        add(&mut tally.live, record.live_weight.into());
        add(&mut tally.saved, record.live.saturating_sub(record.live_weight).into());
        add(&mut tally.tiny, u64::from(record.size_class() == Some(TINY_CLASS)));
        add(&mut tally.short, u64::from(record.size_class() == Some(SHORT_CLASS)));
        add(&mut tally.twinned, if record.descriptor.purpose.is_metadata() { record.live.into() } else { 0 });
        add(&mut tally.lost, record.loss.as_ref().map_or(0, |loss| loss.live.into()));
        for &member in &record.descriptor.placement {
            add(self.members.entry(member).or_default(), record.descriptor.shard_len() as u64);
        }
        self.members.retain(|_, bytes| *bytes > 0);
        add(self.epochs.entry(record.descriptor.key_epoch).or_default(), record.descriptor.stored());
        self.epochs.retain(|&epoch, bytes| epoch > KeyEpoch::FIRST && *bytes > 0);
    }
}
