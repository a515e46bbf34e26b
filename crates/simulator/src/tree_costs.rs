//! What reading a tree of small files costs on simulated spinning drives.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::costs::take_usage;
use super::disk::Disk;
use super::mechanics::SEEK;
use super::rig;
use crate::scheduler;
use regenfs_engine::base::clock;
use regenfs_engine::base::error::{Context, Result};
use regenfs_engine::code::Request;
use regenfs_engine::crypto::Entropy;
use regenfs_engine::fs::{DEFAULT_CACHE, Fs, Ino, Kind, NewNode, Visit};
use regenfs_engine::pool::{Compression, Settings};

fn copy(from: &Path, fs: &Fs, to: Ino) -> Result<()> {
    for entry in from.read_dir().cannot("list the tree")?.flatten() {
        let kind = entry.file_type().cannot("look at a file")?;
        let create =
            |mode: u32| fs.create(to, Some(entry.file_name().as_bytes()), NewNode { mode, ..NewNode::default() });
        if kind.is_dir() {
            copy(&entry.path(), fs, create(libc::S_IFDIR)?.ino)?;
        } else if kind.is_file() {
            fs.write(create(libc::S_IFREG)?.ino, 0, &std::fs::read(entry.path()).cannot("read a file")?, false)?;
        }
    }
    Ok(())
}

fn measure(top: &Path, compression: Compression) -> Result<String> {
    scheduler::start();
    let (disks, entropy): (Vec<Arc<Disk>>, _) =
        ((0..6).map(|number| Disk::new(number, 1 << 40)).collect(), Arc::new(Entropy::seeded(1)));
    rig::create(&disks, 0, Request::default().resolve(disks.len()).expect("the default"), &entropy)?;
    let open = || rig::open_with_cache(&disks, Settings::default(), &entropy, DEFAULT_CACHE);
    let writer = open()?;
    writer
        .compress(compression, false)
        .and_then(|()| copy(top, writer.fs(), Ino::ROOT))
        .and_then(|()| writer.flush())?;
    let (reader, mut files) = (open()?, 0);
    let (fs, started, _) = (reader.fs(), clock::now(), take_usage(&disks));
    fs.walk(Ino::ROOT, |_, visit| {
        if let Visit::Node(ino, inode) = visit
            && inode.kind() == Kind::RegularFile
        {
            files += 1;
            (0..inode.size).step_by(128 << 10).try_for_each(|offset| fs.read(ino, offset, 128 << 10).map(|_| ()))?;
        }
        Ok(true)
    })?;
    let (time, requests) = (clock::since(started).as_secs_f64(), take_usage(&disks).requests);
    let gain = (SEEK * files).as_secs_f64() / time;
    Ok(format!(
        "reading {files} files, compression {compression}: {requests} requests, {time:.2} s, {gain:.0} times as fast as a seek for each"
    ))
}

/// A line for a copy of `top` with compression, and one without.
pub fn tree_costs(top: &Path) -> [String; 2] {
    let run = |compression| std::thread::scope(|scope| scope.spawn(|| measure(top, compression)).join());
    [Compression::USUAL, Compression::Off]
        .map(|compression| run(compression).expect("the simulation panicked").expect("nothing fails here"))
}
