//! Roots and the headers of log records as sealed bytes, in either format.

use std::sync::Arc;

use super::format1;
use super::label::{Body, Label};
use super::log_header::LogHeader;
use super::root::{Head, Proved, Root, RootFile, Term};
use super::roster::BackingId;
use crate::backing::SegmentId;
use crate::base::wire;
use crate::crypto::{Chain, Entropy, Keyring};

/// A root file fills whole disk blocks, so that writing it over the last one needs no free space.
const DISK_BLOCK: usize = 4096;

impl RootFile {
    pub const PURPOSE: &str = "root 2";

    /// For nobody yet: see [`Self::held_by`].
    pub fn new(keys: &Keyring, root: &Root, promised: Term) -> RootFile {
        let (roster, epoch, bytes) = (&root.roster, root.roster.sharing.epoch(), wire::encode(root));
        let signed = |&member| (member, Label::signature(keys, epoch, &Body::of(keys, roster, member)));
        let label_signatures = roster.members.keys().map(signed).collect();
        let proved =
            Arc::new(Proved { proof: keys.prove(epoch, Self::PURPOSE, &bytes), root: bytes, label_signatures });
        RootFile { holder: BackingId([0; 16]), promised, has_unchecked_shards: false, root: root.clone(), proved }
    }

    pub fn held_by(&self, holder: BackingId) -> RootFile {
        RootFile { holder, ..self.clone() }
    }

    /// The chain stands outside the seal, so that a mount can tell a root under a later key from a damaged one.
    pub fn seal(&self, keys: &Keyring, entropy: &Entropy) -> Vec<u8> {
        if let Some(bytes) = format1::seal_root(self, keys, DISK_BLOCK, entropy) {
            return bytes;
        }
        let epoch = self.root.roster.sharing.epoch();
        let text = wire::encode(&(self.holder, self.promised, self.has_unchecked_shards, &*self.proved));
        let chain = wire::encode(&keys.chain().up_to(epoch));
        let len = (crate::crypto::sealed_len(text.len()) + chain.len()).next_multiple_of(DISK_BLOCK) - chain.len();
        [keys.seal_record(epoch, Self::PURPOSE, &text, len, entropy), chain].concat()
    }

    /// The valid chain that follows the sealed record, if there is one.
    pub fn chain_in(bytes: &[u8]) -> Option<Chain> {
        let sealed_len = u32::from_le_bytes(*bytes.first_chunk()?) as usize;
        wire::decode(bytes.get(sealed_len..)?).ok().filter(Chain::is_valid)
    }

    fn open_format_2(keys: &Keyring, bytes: &[u8]) -> Option<RootFile> {
        let record = keys.open_record(Self::PURPOSE, bytes)?;
        let (holder, promised, has_unchecked_shards, proved): (_, _, _, Proved) = wire::decode(&record.plain).ok()?;
        keys.accepts(record.epoch, Self::PURPOSE, &proved.root, &proved.proof).then_some(())?;
        let root: Root = wire::decode(&proved.root).ok()?;
        let has_its_chain = bytes[record.len..].starts_with(&wire::encode(&keys.chain().up_to(record.epoch)));
        (has_its_chain && root.roster.sharing.epoch() == record.epoch).then(|| RootFile {
            holder,
            promised,
            has_unchecked_shards,
            root,
            proved: Arc::new(proved),
        })
    }

    pub fn open(keys: &Keyring, bytes: &[u8]) -> Option<RootFile> {
        let file = Self::open_format_2(keys, bytes).or_else(|| format1::open_root(keys, bytes))?;
        let Root { commit, roster, head, open_counter, next_counter, earlier, .. } = &file.root;
        let can_count_on = commit.generation < 1 << 62
            && commit.term.number < 1 << 62
            && *open_counter.max(next_counter) < SegmentId::COUNTERS / 2;
        let mut heads = head.iter().chain(earlier.iter().map(|earlier| &earlier.head));
        (can_count_on && !file.root.is_made_up() && roster.is_valid() && heads.all(Head::is_valid)).then_some(file)
    }
}

impl LogHeader {
    const PURPOSE: &str = "log 2";

    pub fn seal(&self, keys: &Keyring, entropy: &Entropy) -> Vec<u8> {
        let (epoch, bytes) = (self.descriptor.key_epoch, wire::encode(self));
        keys.seal_record(
            epoch,
            Self::PURPOSE,
            &[&keys.prove(epoch, Self::PURPOSE, &bytes)[..], &bytes].concat(),
            1,
            entropy,
        )
    }

    /// The header with which `bytes` start in the log that follows `root`, and its length.
    pub fn open(keys: &Keyring, root: &Root, bytes: &[u8]) -> Option<(LogHeader, usize)> {
        if root.is_format_1 {
            return format1::open_log_header(keys, bytes);
        }
        let record = keys.open_record(Self::PURPOSE, bytes)?;
        let (proof, header) = record.plain.split_first_chunk()?;
        keys.accepts(record.epoch, Self::PURPOSE, header, proof).then_some(())?;
        Some((wire::decode(header).ok()?, record.len))
    }
}
