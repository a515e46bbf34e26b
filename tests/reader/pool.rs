//! From the root to the checkpoint, the ledger and the files trees.

use crate::backings::Backings;
use crate::crypto::{digest, proof, unseal};
use crate::records::{Checkpoint, Dagger, Descriptor, Note, Pointer, Snapshot, Span, split_trailer, take, whole};
use crate::{log, segment};
use std::collections::BTreeMap;

pub type Tree = BTreeMap<Vec<u8>, Vec<u8>>;

/// The bytes of each range, by its start address.
#[derive(Default)]
pub struct Ranges(pub BTreeMap<u64, Vec<u8>>);

pub struct Pool {
    pub backings: Backings,
    pub segments: Vec<Descriptor>,
    pub ranges: Ranges,
    pub files: Tree,
    pub snapshots: BTreeMap<Vec<u8>, Tree>,
    pub held: Vec<Vec<u8>>,
    pub history: Vec<Note>,
    pub log_records: usize,
}

impl Pool {
    pub fn read(backings: Backings) -> Self {
        let root = backings.root();
        let (head_copies, _) = &root.head.as_ref().unwrap().0;
        let head = &head_copies.0;
        let (id, payload) = segment::copies(&backings, head_copies);
        let (checkpoint, stored_proof) = split_trailer(&payload).1.split_last_chunk().unwrap();
        let proved = [&id[..], &[head.purpose as u8], checkpoint].concat();
        assert_eq!(*stored_proof, proof(&backings.masters[&head.epoch], "checkpoint", &proved));
        let checkpoint: Checkpoint = whole(checkpoint);

        let homes = checkpoint.ledger_segments.iter().map(|Dagger((copies, ..))| segment::copies(&backings, copies));
        let homes: BTreeMap<_, _> = homes.chain([(id, payload)]).collect();
        let ledger = tree(checkpoint.ledger, &|at| homes[&at.home][at.offset as usize..][..at.len as usize].to_vec());
        let table = |byte: u8| ledger.range(vec![byte]..vec![byte + 1]);
        let old = table(0).map(|(_, value)| Descriptor::of_format_1(value));
        let segments: Vec<_> = old.chain(table(3).map(|(_, value)| take::<Dagger<_>>(&mut &value[..]).0)).collect();
        let contents: BTreeMap<_, _> =
            segments.iter().map(|one| (one.id.1, segment::contents(&backings, one))).collect();

        let mut ranges = Ranges::default();
        for (key, value) in table(1) {
            let (len, _references, id, offset): (u32, u32, [u8; 16], u32) = take(&mut &value[..]);
            let start = u64::from_be_bytes(whole(&key[1..])) - u64::from(len);
            ranges.0.insert(start, contents[&id][offset as usize..][..len as usize].to_vec());
        }
        let files_at = |top| tree(top, &|at| ranges.read((at.offset, at.len)));
        let listed = || table(4).map(|(_, value)| whole::<Snapshot>(value));
        let name = |snapshot: &Snapshot| unseal(&backings.name_key, "snapshot", &snapshot.name).unwrap().0;
        let snapshots = listed().map(|snapshot| (name(&snapshot), files_at(snapshot.moment.0))).collect();
        let held = listed().filter(|snapshot| snapshot.held.0 == Some(true)).map(|snapshot| name(&snapshot)).collect();
        let history =
            table(6).map(|(_, value)| whole(&unseal(&backings.name_key, "history", value).unwrap().0)).collect();
        let mut files = files_at(checkpoint.files);
        let payloads = log::payloads(&backings, root.commit, head.id);
        payloads.iter().for_each(|payload| log::apply(payload, &mut files, &mut ranges));
        Self { backings, segments, ranges, files, snapshots, held, history, log_records: payloads.len() }
    }
}

impl Ranges {
    /// A span may lie in several ranges.
    pub fn read(&self, (start, len): Span) -> Vec<u8> {
        let mut bytes = Vec::new();
        while bytes.len() < len as usize {
            let address = start + bytes.len() as u64;
            let (from, range) = self.0.range(..=address).next_back().unwrap();
            let rest = &range[(address - from) as usize..];
            assert!(!rest.is_empty(), "no range holds {address}");
            bytes.extend(&rest[..rest.len().min(len as usize - bytes.len())]);
        }
        bytes
    }
}

fn tree(top: Option<Pointer>, load: &dyn Fn(Pointer) -> Vec<u8>) -> Tree {
    let mut found = Tree::new();
    let Some(top) = top else { return found };
    let page = load(top);
    assert_eq!(digest(&page), top.digest);
    let mut rest = &page[..];
    let (level, count): (u8, u16) = take(&mut rest);
    let (ends, entries) = rest.split_at(4 * count as usize);
    let mut start = 0;
    for end in ends.chunks(4).map(|end| whole::<u32>(end) as usize) {
        let mut entry = &entries[start..end];
        let key_len: u16 = take(&mut entry);
        let (key, value) = entry.split_at(key_len.into());
        let below =
            if level == 0 { Tree::from([(key.to_vec(), value.to_vec())]) } else { tree(Some(whole(value)), load) };
        assert_eq!(below.keys().next().unwrap(), key);
        found.extend(below);
        start = end;
    }
    found
}
