//! The pools that the first release wrote, on simulated disks.

use std::path::Path;
use std::process::Command;
use std::sync::{Arc, LazyLock};

use super::disk::{Disk, Image};
use regenfs_engine::backing::{Folder, Name, SUBDIRS, TopListing};

/// Those without a passphrase, and with shards that the simulator's smallest disks hold.
const POOLS: [&str; 8] = ["msr", "shortened-msr", "mbr", "weak-mbr", "mbcr", "clay", "wide", "logged"];

/// Each pool's backings.
pub static FORMAT_1: LazyLock<Vec<Vec<Image>>> = LazyLock::new(|| POOLS.map(unpack).into());

pub fn unpack(pool: &str) -> Vec<Image> {
    let archive = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../../tests/pools/format-1/{pool}.tar.gz"));
    let top = std::env::temp_dir().join(format!("regenfs-{:016x}", rand::random::<u64>()));
    std::fs::create_dir(&top).expect("a directory can be made");
    let unpacked = Command::new("tar").arg("-xzf").arg(archive).arg("-C").arg(&top).status();
    assert!(unpacked.is_ok_and(|status| status.success()), "cannot unpack {pool}");
    let backings = (1..).map(|number| top.join(format!("d{number}"))).take_while(|backing| backing.exists());
    let images = backings.map(|backing| image_of(&backing)).collect();
    std::fs::remove_dir_all(&top).expect("it was just made");
    images
}

fn image_of(backing: &Path) -> Image {
    let files_in = |directory: &Path| {
        let entries = directory.read_dir().expect("it was just unpacked").flatten();
        entries.map(|entry| entry.file_name().into_encoded_bytes()).collect::<Vec<_>>()
    };
    let mut contents = TopListing::default();
    files_in(backing).iter().for_each(|name| contents.note(name));
    let shard_dir = contents.shard_dirs[0];
    let mut paths: Vec<_> =
        Name::LABELS.into_iter().chain(Name::ROOTS).map(|name| (name, backing.to_owned())).collect();
    for folder in (0..SUBDIRS).map(Folder::Subdir) {
        let directory = backing.join(shard_dir.name()).join(folder.path());
        paths.extend(files_in(&directory).iter().filter_map(|file| Some((folder.parse(file)?, directory.clone()))));
    }
    let read = |name: Name, directory: &Path| std::fs::read(directory.join(name.file())).expect("it was just unpacked");
    let files = paths.into_iter().map(|(name, directory)| (name, Arc::new(read(name, &directory)))).collect();
    Image { files, shard_dir: Some(shard_dir) }
}

pub fn disks_of(images: &[Image], size: u64) -> Vec<Arc<Disk>> {
    let disk = |(number, image): (usize, &Image)| {
        let disk = Disk::new(number, size);
        disk.state.lock().image = image.clone();
        disk
    };
    images.iter().enumerate().map(disk).collect()
}
