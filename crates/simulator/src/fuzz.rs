//! One entry for every parser of backing bytes. Most of them lie behind a tag, so each target patches
//! a true record and seals it again with the key. Then the pool is used, and must not panic or hang.

use std::ops::Range;
use std::sync::{Arc, LazyLock};

use super::disk::Disk;
use super::model::{self, Op};
use super::rig;
use super::saved::{self, Saved};
use regenfs_engine::backing::{Name, SHARD_HEADER, SegmentId};
use regenfs_engine::base::error::Result;
use regenfs_engine::code::{Family, Params};
use regenfs_engine::crypto::{self, Entropy, HeaderKey, KeyEpoch, Keyring};
use regenfs_engine::fs::{Ino, Rename, Seek};
use regenfs_engine::meta::Page;
use regenfs_engine::pool::{Compression, Head, Label, Payload, Purpose, RootFile, Settings};
use regenfs_engine::service::Service;
use regenfs_engine::store::{Naming, Need, Urgency};

type Target = fn(&[Arc<Disk>], &Service, &[u8]) -> Result<()>;

const TARGETS: [Target; 10] =
    [raw_files, labels, roots, log_headers, log_records, head_segment, files_tree, pages, shard_headers, summaries];

fn open(disks: &[Arc<Disk>]) -> Result<Arc<Service>> {
    rig::open(disks, Settings::default(), &Arc::new(Entropy::System))
}

fn operations() -> [Op; 11] {
    let (file, other) = (|| "/d/file".to_owned(), || "/other".to_owned());
    [
        Op::Create("/d".into(), libc::S_IFDIR | 0o755),
        Op::Create(file(), libc::S_IFREG | 0o644),
        Op::Create(other(), libc::S_IFREG | 0o644),
        Op::Create("/link".into(), libc::S_IFLNK | 0o777),
        Op::Write(file(), 100, 20_000, 1),
        Op::Copy(file(), 5000, other(), 10, 9000),
        Op::Punch(file(), 1000, 3000),
        Op::Xattr(file(), Some(20)),
        Op::Rename("/link".into(), "/d/link".into(), Rename::Replace),
        Op::Chmod(file(), 0o600),
        Op::Write(other(), 0, 500, 2),
    ]
}

/// A small pool with a snapshot, a compacted segment, and a record in its log.
static SAMPLE: LazyLock<Vec<Arc<Disk>>> = LazyLock::new(|| {
    let (disks, entropy): (Vec<Arc<Disk>>, _) =
        ((0..4).map(|number| Disk::new(number, 64 << 20)).collect(), Arc::new(Entropy::seeded(1)));
    let make = || {
        rig::create(&disks, 0, Params { family: Family::Msr, n: 4, k: 2, d: 3, l: 0, m: 0 }, &entropy)?;
        let service = rig::open(&disks, Settings::default(), &entropy)?;
        service.fs().pool().members.set_compression(Compression::USUAL, None);
        operations().iter().try_for_each(|op| model::apply(service.fs(), op))?;
        service.fs().take_snapshot(Naming::As("s"))?;
        model::apply(service.fs(), &operations()[4])?;
        service.fs().store().commit()?;
        while service.fs().store().compactor.compact(Urgency::Tight)? {}
        model::apply(service.fs(), &operations()[10])?;
        service.fs().store().sync()
    };
    make().expect("the sample pool can be made");
    disks
});

/// Each three bytes of `patch` are a position and its new byte.
fn patched(mut bytes: Vec<u8>, patch: &[u8]) -> Vec<u8> {
    for &[low, high, byte] in patch.as_chunks().0 {
        let at = usize::from(u16::from_le_bytes([low, high])) % bytes.len().max(1);
        bytes.get_mut(at).into_iter().for_each(|old| *old = byte);
    }
    bytes
}

fn rewrite(
    disks: &[Arc<Disk>],
    wanted: impl Fn(Name) -> bool,
    change: impl Fn(&[u8]) -> Option<Vec<u8>>,
) -> Result<()> {
    for disk in disks {
        for (_, file) in disk.state.lock().image.files.iter_mut().filter(|(name, _)| wanted(**name)) {
            *file = change(file).map_or(file.clone(), Arc::new);
        }
    }
    Ok(())
}

/// `proved` finds the part of the record's text that has a proof, and where that lies.
fn reseal(
    keys: &Keyring,
    purpose: &str,
    file: &[u8],
    patch: &[u8],
    proved: fn(&[u8]) -> (Range<usize>, usize),
) -> Option<Vec<u8>> {
    let mut record = keys.open_record(purpose, file)?;
    let (part, at) = proved(&record.plain);
    let padding = record.plain.split_off(record.plain.iter().rposition(|&byte| byte != 0)? + 1);
    let mut plain = [patched(record.plain, patch), padding].concat();
    let proof = keys.prove(record.epoch, purpose, &plain[part]);
    plain[at..][..proof.len()].copy_from_slice(&proof);
    Some([&keys.seal_record(record.epoch, purpose, &plain, 1, &Entropy::System), &file[record.len..]].concat())
}

fn raw_files(disks: &[Arc<Disk>], _: &Service, patch: &[u8]) -> Result<()> {
    rewrite(&disks[..1 + patch.len() % 4], |_| true, |file| Some(patched(file.to_vec(), patch)))
}

fn labels(disks: &[Arc<Disk>], service: &Service, patch: &[u8]) -> Result<()> {
    let sign = |file: &[u8]| {
        let signed = patched(file[..file.len() - crypto::SIGNATURE].to_vec(), patch);
        let signature = service.fs().pool().keys().master(KeyEpoch::FIRST)?.sign(&signed);
        Some([&signed[..], &signature].concat()).inspect(|label| _ = Label::parse(label))
    };
    rewrite(&disks[..1 + patch.len() % 4], |name| matches!(name, Name::Label(_)), sign)
}

fn roots(disks: &[Arc<Disk>], service: &Service, patch: &[u8]) -> Result<()> {
    let proved = |text: &[u8]| {
        let end = 37 + text[33..].first_chunk().map_or(0, |len| u32::from_le_bytes(*len) as usize);
        (37..end, end)
    };
    let keys = service.fs().pool().keys();
    rewrite(disks, |name| matches!(name, Name::Root(_)), |file| reseal(keys, RootFile::PURPOSE, file, patch, proved))
}

fn log_headers(disks: &[Arc<Disk>], service: &Service, patch: &[u8]) -> Result<()> {
    rewrite(
        disks,
        |name| name.is_log(),
        |file| reseal(service.fs().pool().keys(), "log 2", file, patch, |text| (32..text.len(), 0)),
    )
}

fn log_records(_: &[Arc<Disk>], service: &Service, patch: &[u8]) -> Result<()> {
    let record = service.fs().pool().commits.replay_log()?.concat();
    service.fs().store().committer.after_commit(|| Ok(_ = service.fs().pool().commits.log(&patched(record, patch))))
}

/// The ledger's one page, and the checkpoint with that page's hash.
fn head_segment(_: &[Arc<Disk>], service: &Service, patch: &[u8]) -> Result<()> {
    let pool = service.fs().pool();
    service.fs().store().commit()?;
    let head = pool.segments.stripe(pool.commits.head().expect("the sample has been committed").copies.first);
    let mut old = vec![0; head.descriptor.len as usize];
    pool.segments.read(&head, 0, &mut old)?;
    let page_len = old.len() - 4 - old.last_chunk().map_or(0, |len| u32::from_le_bytes(*len) as usize);
    let (reservation, mut new) = (pool.segments.reserve(), patched(old.clone(), patch));
    for (from, to) in [
        (crypto::digest(&old[..page_len]), crypto::digest(&new[..page_len])),
        (head.descriptor.id.bytes, reservation.id.bytes),
    ] {
        old.windows(16).position(|window| window == from).inspect(|&at| new[at..at + 16].copy_from_slice(&to));
    }
    let end = new.len() - 4 - 32;
    let proof = pool.keys().prove(
        KeyEpoch::FIRST,
        "checkpoint",
        &[&reservation.id.bytes[..], &[Purpose::Head as u8], &new[page_len..end]].concat(),
    );
    new[end..][..32].copy_from_slice(&proof);
    let payload = Payload::raw(pool.members.params(), Purpose::Head, &new);
    pool.commits.commit(Head::of(&pool.write(&reservation, payload)?), Vec::new())
}

/// Inodes, entries, extents and attributes: keys and values alike.
fn files_tree(_: &[Arc<Disk>], service: &Service, patch: &[u8]) -> Result<()> {
    let store = service.fs().store();
    let _admission = store.admit(Need::Grow(0))?;
    store.transact(|txn| {
        let mut entries: Vec<(Vec<u8>, Vec<u8>)> = Vec::new();
        txn.scan(&[], &[0xff], |key, value| {
            entries.push((key.to_vec(), value.to_vec()));
            Ok(true)
        })?;
        let all = patched(entries.iter().flat_map(|(key, value)| [&key[..], value].concat()).collect(), patch);
        let mut rest = &all[..];
        entries.iter().try_for_each(|(key, value)| {
            let [key, value] = [key.len(), value.len()].map(|len| rest.split_off(..len).unwrap_or_default());
            txn.set(key.into(), Some(value.into()))
        })
    })?;
    store.commit()
}

fn pages(_: &[Arc<Disk>], _: &Service, bytes: &[u8]) -> Result<()> {
    let page = Page::parse(bytes.to_vec(), crypto::digest(bytes))?;
    (0..page.count()).try_for_each(|i| page.child(page.child_for(page.entry(i).0)).map(|_| ()))
}

/// With the roots gone, only the headers say what a segment is.
fn shard_headers(disks: &[Arc<Disk>], service: &Service, patch: &[u8]) -> Result<()> {
    for disk in disks {
        let files = &mut disk.state.lock().image.files;
        files.retain(|name, _| !matches!(name, Name::Root(_)));
        for (name, file) in files {
            let (Name::Shard(id), file) = (name, Arc::make_mut(file)) else { continue };
            let (keys, role) =
                (HeaderKey::new(service.fs().pool().keys(), KeyEpoch::FIRST, &id.bytes), file[16].into());
            let (sealed, mut text) = (&mut file[21..SHARD_HEADER], vec![0; SHARD_HEADER - 21 - crypto::TAG]);
            assert!(keys.open(role, sealed, &mut text));
            keys.seal(role, &patched(text, patch), sealed);
        }
    }
    Ok(())
}

/// A copy of each segment of data or pages, with another summary, table or frame. The ledger names it, or is gone.
fn summaries(disks: &[Arc<Disk>], service: &Service, patch: &[u8]) -> Result<()> {
    let (store, pool) = (service.fs().store(), service.fs().pool());
    store.commit()?;
    for descriptor in store.commit_view().segments(SegmentId::FIRST, None, usize::MAX)? {
        let (stripe, mut payload) = (pool.segments.stripe(descriptor.clone()), vec![0; descriptor.len as usize]);
        pool.segments.read_payload(&stripe, 0, &mut payload)?;
        let start = payload.len() - 4 - payload.last_chunk().map_or(0, |len| u32::from_le_bytes(*len) as usize);
        let summary = patched(
            payload.split_off(if descriptor.is_packed && patch.len().is_multiple_of(3) { 0 } else { start }),
            patch,
        );
        let shards = stripe.encode(&[payload, summary].concat(), &Entropy::System);
        if matches!(descriptor.purpose, Purpose::Data | Purpose::Pages) {
            pool.segments.put(descriptor.id, descriptor.placement.iter().copied().zip(shards).collect());
        } else if patch.len().is_multiple_of(2) {
            disks.iter().for_each(|disk| _ = disk.state.lock().image.files.remove(&Name::Shard(descriptor.id)));
        }
    }
    Ok(())
}

fn salvage(disks: &[Arc<Disk>]) {
    let (copies, entropy) = (Vec::from_iter(disks.iter().map(|disk| disk.duplicate())), Arc::new(Entropy::System));
    let _ = Saved::of(&copies, Settings::default(), &entropy);
    let _ = saved::ruins_of(&copies, Settings::default(), &entropy)
        .and_then(|ruins| regenfs_engine::fs::salvage_in_place(&ruins, || Ok(())));
}

/// The first byte picks the target, and the rest is its input. Errors are the expected outcome.
pub fn fuzz(input: &[u8]) {
    let Some((&target, patch)) = input.split_first() else { return };
    let disks: Vec<Arc<Disk>> = SAMPLE.iter().map(|disk| disk.duplicate()).collect();
    let _ = TARGETS[usize::from(target) % TARGETS.len()](&disks, &open(&disks).expect("the sample pool opens"), patch);
    salvage(&disks);
    let Ok(service) = open(&disks) else { return };
    let fs = service.fs();
    let _ = model::readable(fs, 1 << 16);
    for ino in (0..8).map(Ino) {
        let _ = (
            fs.seek(ino, 0, Seek::Hole),
            fs.read(ino, 0, 1 << 16).map(|_| ()),
            fs.entries(ino, 0, 9),
            fs.places(ino, 0),
            fs.usage().is_ok(),
        );
    }
    let removals =
        [Op::Truncate("/d/file".into(), 7), Op::Remove("/other".into(), false), Op::Remove("/d".into(), true)];
    operations().iter().chain(&removals).for_each(|op| _ = model::apply(fs, op));
    let _ = (fs.store().commit(), fs.store().compactor.compact(Urgency::Tight), fs.store().snapshots.list_with_sizes());
    for snapshot in fs.store().snapshots.list().unwrap_or_default().iter() {
        let _ = (
            rig::changes_since(fs, snapshot),
            fs.restore(snapshot, &["".into()], None),
            fs.delete_snapshots(vec![snapshot.id]),
        );
    }
    for _ in 0..6 {
        fs.pool().watch();
        let _ = (service.maintain(true), service.tidy(true), service.status());
    }
}
