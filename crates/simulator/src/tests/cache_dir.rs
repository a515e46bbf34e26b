//! `--cache-dir`, on a real directory before simulated drives.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::fixtures::*;
use crate::costs::take_usage;
use crate::disk::Disk;
use crate::rig;
use regenfs_engine::fs::Ino;
use regenfs_engine::pool::{CacheDir, Compression};
use regenfs_engine::service::Service;

fn mount(disks: &[Arc<Disk>], path: &Path, bound: usize) -> Arc<Service> {
    let service = reopen(disks);
    service.fs().pool().segments.use_cache_dir(CacheDir::new(path.into(), bound as u64).unwrap());
    take_usage(disks);
    service
}

fn files_in(path: &Path) -> Vec<PathBuf> {
    path.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn it_outlasts_a_remount_holds_no_plain_byte_and_may_be_spoilt_in_any_way() {
    let (top, (disks, service)) = (tempfile::tempdir().unwrap(), pool(plain(4), 256));
    let (path, bytes) = (top.path().join("cache"), b"a secret ".repeat(MIB / 2));
    let file = make(service.fs(), "file", &bytes).unwrap();
    service.flush().unwrap();
    let read = |service: &Service| {
        assert!(read_all(service.fs(), file) == bytes);
        take_usage(&disks).requests
    };
    assert!(read(&mount(&disks, &path, 64 * MIB)) > 0 && read(&mount(&disks, &path, 64 * MIB)) == 0);
    assert!(
        files_in(&path).iter().all(|file| !std::fs::read(file).unwrap().windows(8).any(|word| word == b"a secret"))
    );
    let outside = top.path().join("outside");
    std::fs::write(&outside, "mine").unwrap();
    type Spoiler<'a> = &'a dyn Fn(&Path) -> std::io::Result<()>;
    let spoilers: [Spoiler; 4] = [
        &|file| std::fs::write(file, noise(file.metadata()?.len() as usize, 1)),
        &|file| std::fs::File::options().write(true).open(file)?.set_len(9000),
        &|file| std::fs::remove_file(file).and_then(|()| std::os::unix::fs::symlink(&outside, file)),
        &|_| std::fs::remove_dir_all(&path).or(Ok(())),
    ];
    for spoil in spoilers {
        let service = mount(&disks, &path, 64 * MIB);
        files_in(&path).iter().for_each(|file| spoil(file).unwrap());
        assert!(read(&service) > 0 && service.status().backings.iter().all(|backing| backing.corrupt_found == 0));
        read(&mount(&disks, &path, 64 * MIB));
        assert_eq!(read(&mount(&disks, &path, 64 * MIB)), 0);
    }
    assert_eq!(std::fs::read(outside).unwrap(), b"mine");
}

#[test]
fn it_keeps_its_bound_and_its_metadata_however_much_data_is_read() {
    let (top, (disks, _)) = (tempfile::tempdir().unwrap(), pool(plain(4), 256));
    let service = mount(&disks, top.path(), 5 * MIB);
    let file = make(service.fs(), "large", &noise(20 * MIB, 1)).unwrap();
    (0..1000).for_each(|number| _ = make(service.fs(), &number.to_string(), b"").unwrap());
    service.flush().unwrap();
    read_all(service.fs(), file);
    let taken: u64 = files_in(top.path()).iter().map(|file| file.metadata().unwrap().blocks() * 512).sum();
    assert!((2 << 20..=5 << 20).contains(&taken), "{taken}");
    mount(&disks, top.path(), 5 * MIB).fs().walk(Ino::ROOT, |_, _| Ok(true)).unwrap();
    assert_eq!(take_usage(&disks).requests, 0);
}

#[test]
fn a_pass_over_the_pool_puts_no_data_into_it() {
    let (top, (disks, service)) = (tempfile::tempdir().unwrap(), pool(plain(4), 256));
    let file = make(service.fs(), "file", &text(4 * MIB, 1)).unwrap();
    service.flush().unwrap();
    let (before, service) = (segment_of(service.fs(), file), mount(&disks, top.path(), 64 * MIB));
    service.compress(Compression::USUAL, true).unwrap();
    assert!(rig::settle(&service) && segment_of(service.fs(), file) != before);
    make(service.fs(), "noise", &noise(4 * MIB, 1)).and_then(|_| service.compress(Compression::USUAL, true)).unwrap();
    assert!(rig::settle(&service));
    assert!(files_in(top.path()).iter().all(|file| file.extension().unwrap() == "meta"));
}
