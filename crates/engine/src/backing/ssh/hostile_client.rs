//! Fuzzes the far end with calls that are valid, or nearly so.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::FarEnd;
use super::protocol::{self, Call};
use crate::backing::retention::restore;
use crate::backing::{Backing, Challenge, Expected, Local, Name, Overview, SegmentId, ShardDir};

const KINDS: usize = 19;

fn shard(counter: u64) -> Name {
    Name::Shard(SegmentId::first_with(counter))
}

fn call(kind: usize, expected: Expected, name: Name) -> Call {
    let id = if let Name::Shard(id) = name { id } else { SegmentId::first_with(7) };
    let all: [Call; KINDS] = [
        Call::Look,
        Call::Create,
        Call::MakeSubdirs(expected),
        Call::RemoveSubdirs(expected),
        Call::Read(expected, name, vec![0..9, 20..30]),
        Call::Project(expected, id, vec![vec![1, 2], vec![0, 3]], 32),
        Call::Prove(expected, id, Challenge { seed: [1; 32], rows: 2, row_len: 60, slice: 20 }),
        Call::Put(expected, name),
        Call::Put(expected.fenced(3), name),
        Call::Overwrite(expected, name, 0),
        Call::Overwrite(expected, name, 5),
        Call::Delete(expected, name),
        Call::Delete(expected.fenced(3), name),
        Call::Format1List(expected, 0, true),
        Call::List(expected, id.folder(), None, true),
        Call::Stage(expected, id),
        Call::Publish(expected, vec![id]),
        Call::Publish(expected, vec![id, SegmentId::first_with(8), id]),
        Call::ListParts(expected, 0),
    ];
    all.into_iter().nth(kind).unwrap()
}

fn files_below(top: &Path, below: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let of_entry = |entry: std::io::Result<std::fs::DirEntry>| {
        let path = below.join(entry.unwrap().file_name());
        std::fs::read(top.join(&path)).map_or_else(|_| files_below(top, &path), |bytes| [(path.clone(), bytes)].into())
    };
    top.join(below).read_dir().unwrap().flat_map(of_entry).collect()
}

fn step() -> impl Strategy<Value = (usize, usize, Vec<(usize, u8)>)> {
    (0..KINDS, 0..7usize, prop_oneof![Just(Vec::new()), prop::collection::vec((0..120usize, any::<u8>()), 1..4)])
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 600, rng_seed: RngSeed::Fixed(9), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_calls_make_the_far_end_panic_write_outside_or_lose_what_it_retains(retains: bool, steps in prop::collection::vec(step(), 1..40)) {
        println!("seed 9");
        // In memory, syncs cost nothing.
        let top = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let served = top.path().join("served");
        let (backing, far_end) = (Local::new(&served), FarEnd::new(Some(&served), Some(&served), retains.then_some(Duration::from_secs(600))).unwrap());
        let expected = || backing.probe(ShardDir::default()).unwrap().stamp.as_expected(ShardDir::default());
        backing.create().and_then(|()| backing.make_subdirs(expected())).unwrap();
        let names = [Name::Label(false), Name::Root(false), Name::Root(true), shard(7), shard(8), shard(9), Name::Format1Log];
        for (number, &name) in (0..).zip(&names[..5]) {
            let (reply, _) = far_end.answer(&Call::Put(expected(), name).encode(), &[number; 200]);
            protocol::parse_reply::<()>(&reply).unwrap().unwrap();
        }
        let (mut before, time) = (files_below(&served, "".as_ref()), SystemTime::now());
        for (kind, name, patch) in steps {
            let mut call = call(kind, expected(), names[name]).encode();
            let len = call.len();
            patch.iter().for_each(|&(at, byte)| call[at % len] = byte);
            prop_assert!(protocol::parse_reply::<()>(&far_end.answer(&call, b"junk").0).is_some());
            protocol::parse_reply::<Overview>(&call);
        }
        prop_assert_eq!(top.path().read_dir().unwrap().count(), 1);
        if retains {
            restore(&served, time, &top.path().join("restored")).unwrap();
            let mut restored = files_below(&top.path().join("restored"), "".as_ref());
            before.retain(|path, _| !path.starts_with(crate::backing::names::RETAINED));
            // Shards that were written soon after the time come along.
            restored.retain(|path, _| before.contains_key(path) || path.components().count() == 1);
            restored.remove(Path::new("label1"));
            prop_assert_eq!((before.len(), restored), (5, before));
        }
    }
}
