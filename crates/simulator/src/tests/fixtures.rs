//! What the tests of single situations on simulated disks share.

use std::sync::Arc;

use crate::disk::{Disk, Files};
use crate::rig;
pub use crate::rig::on_keys;
use regenfs_engine::backing::{Name, SegmentId};
use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::code::Request;
use regenfs_engine::crypto::Entropy;
use regenfs_engine::fs::{Fs, Ino, NewNode};
use regenfs_engine::pool::{Descriptor, Discovery};
use regenfs_engine::service::{KeyAction, Service};

pub const MIB: usize = 1 << 20;

pub fn pool(disks: Vec<Arc<Disk>>, mebibytes: u64) -> (Vec<Arc<Disk>>, Arc<Service>) {
    pool_of(disks, mebibytes, 0, Request::default())
}

pub fn pool_of(disks: Vec<Arc<Disk>>, mebibytes: u64, spares: usize, code: Request) -> (Vec<Arc<Disk>>, Arc<Service>) {
    disks.iter().for_each(|disk| disk.state.lock().size = mebibytes << 20);
    rig::create(&disks, spares, code.resolve(disks.len() - spares).unwrap(), &Entropy::System).unwrap();
    let service = rig::open_by_default(&disks).unwrap();
    (disks, service)
}

pub fn plain(count: usize) -> Vec<Arc<Disk>> {
    (0..count).map(|number| Disk::new(number, 0)).collect()
}

pub fn make(fs: &Fs, name: &str, bytes: &[u8]) -> Result<Ino> {
    let ino = fs.create(Ino::ROOT, Some(name.as_bytes()), NewNode { mode: libc::S_IFREG, ..NewNode::default() })?.ino;
    fs.forget_all();
    fs.write(ino, 0, bytes, false).map(|()| ino)
}

pub fn delete(fs: &Fs, name: &str) -> Result<()> {
    fs.remove(Ino::ROOT, name.as_bytes(), false)?;
    while fs.reap_some()? {}
    Ok(())
}

pub fn fill(fs: &Fs, ino: Ino) {
    let block = vec![7; MIB];
    let error = (0..).find_map(|i| fs.write(ino, i * MIB as u64, &block, false).err());
    assert!(matches!(error, Some(Error::Full)), "{error:?}");
}

pub fn segment_of(fs: &Fs, ino: Ino) -> SegmentId {
    fs.places(ino, 0).unwrap().found[0].descriptor.id
}

pub fn shards(disk: &Disk) -> Vec<Name> {
    disk.state.lock().image.files.keys().copied().filter(|name| matches!(name, Name::Shard(_))).collect()
}

pub fn lose(disks: &[Arc<Disk>], id: SegmentId) -> Vec<Files> {
    let take = |disk: &Arc<Disk>| [disk.state.lock().image.files.remove_entry(&Name::Shard(id)).unwrap()].into();
    disks.iter().map(take).collect()
}

/// Those of the latest commit.
pub fn segments(service: &Service) -> Vec<Descriptor> {
    service.fs().store().commit_view().segments(SegmentId::FIRST, None, usize::MAX).unwrap()
}

pub fn copy_of(disks: &[Arc<Disk>]) -> Vec<Arc<Disk>> {
    disks.iter().map(|disk| disk.duplicate()).collect()
}

pub fn contents(number: usize) -> Vec<u8> {
    format!("file {number} ").repeat(1 + number % 50).into_bytes()
}

/// So many files, in several commits, that both trees have more than one page. Every third is deleted.
pub fn many_files(disks: Vec<Arc<Disk>>, code: Request) -> (Vec<Arc<Disk>>, Arc<Service>) {
    let (disks, service) = pool_of(disks, 256, 0, code);
    for number in 0..1800 {
        make(service.fs(), &number.to_string(), &contents(number)).unwrap();
        if number % 450 == 449 {
            (number - 449..number).step_by(3).try_for_each(|number| delete(service.fs(), &number.to_string())).unwrap();
            service.flush().unwrap();
        }
    }
    (disks, service)
}

pub fn noise(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Entropy::seeded(seed).fill(&mut bytes);
    bytes
}

/// It shrinks to about a third.
pub fn text(len: usize, seed: u64) -> Vec<u8> {
    noise(len, seed).into_iter().map(|byte| b"acgt"[usize::from(byte % 4)]).collect()
}

/// With the cache that a mount has.
pub fn reopen(disks: &[Arc<Disk>]) -> Arc<Service> {
    rig::open_with_cache(disks, Default::default(), &Arc::new(Entropy::System), regenfs_engine::fs::DEFAULT_CACHE)
        .unwrap()
}

/// In requests as the kernel makes them.
pub fn read_all(fs: &Fs, ino: Ino) -> Vec<u8> {
    let offsets = (0..fs.inode(ino).unwrap().size).step_by(128 << 10);
    offsets.map(|offset| fs.read(ino, offset, 128 << 10).unwrap().to_vec()).collect::<Vec<_>>().concat()
}

pub fn add_key(service: &Service, name: &str, passphrase: &[u8]) {
    on_keys(
        service,
        KeyAction::Add { name: name.into(), passphrase: passphrase.to_vec().into(), is_recovery: true, memory: None },
    )
    .unwrap();
}

/// With the passphrase that [`rig::open`] gives, one file, and a snapshot of it.
pub fn locked_pool(count: usize) -> (Vec<Arc<Disk>>, Arc<Service>, Ino) {
    let (disks, service) = pool(plain(count), 256);
    add_key(&service, "own", rig::PASSPHRASE);
    let file = make(service.fs(), "file", &noise(MIB, 1)).unwrap();
    service.fs().take_snapshot(regenfs_engine::store::Naming::As("a secret name")).unwrap();
    assert!(rig::settle(&service));
    (disks, service, file)
}

pub fn discover(disks: &[Arc<Disk>]) -> Result<Discovery> {
    Discovery::of(disks.iter().map(rig::given).collect(), true)
}

pub fn put_file(disk: &Disk, name: Name, bytes: Vec<u8>) {
    disk.state.lock().image.files.insert(name, Arc::new(bytes));
}
