//! Fills a pool with many segments, far more quickly than writing them would.

use std::path::PathBuf;
use std::sync::Arc;

use super::drive::LargeDisk;
use super::phantoms::Phantoms;
use crate::real_pool;
use regenfs_engine::base::error::Result;
use regenfs_engine::fs::{Fs, Ino, NewNode};
use regenfs_engine::pool::{Payload, Purpose};
use regenfs_engine::store::Span;

pub const FILES_IN_A_DIRECTORY: u64 = 1000;
/// This many phantoms at the start can be checked, and so rebuilt and scrubbed. They reach into a second folder.
pub const TRUE_SEGMENTS: u64 = 5184;
const SEGMENTS_A_COMMIT: u64 = 4000;
const EXTENT: u64 = 64 << 20;

#[derive(Clone, Copy)]
pub struct Shape {
    pub segments: u64,
    pub files: u64,
    /// The segments of one more file, named `large`.
    pub large: u64,
}

pub fn create(fs: &Fs, parent: Ino, name: &str, kind: u32) -> Result<Ino> {
    let ino = fs.create(parent, Some(name.as_bytes()), NewNode { mode: kind | 0o755, ..NewNode::default() })?.ino;
    fs.forget(ino, 1);
    Ok(ino)
}

/// The directory and the name of a file.
pub fn path_of(file: u64) -> [String; 2] {
    [(file / FILES_IN_A_DIRECTORY).to_string(), format!("photo-{file:08}.raw")]
}

/// Returns the span of each of `count` equal parts of `len` bytes that the store is about to adopt.
fn parts(fs: &Fs, len: u64, count: u64) -> impl Iterator<Item = Span> {
    let (start, edge) = (fs.store().ingest.end(), move |part: u64| len * part / count);
    (0..count).map(move |part| Span { start: start + edge(part), len: (edge(part + 1) - edge(part)) as u32 })
}

/// Gives the files their share of the segments, in the order in which they were made.
pub fn fill(fs: &Fs, shape: Shape, phantoms: &Phantoms, disks: &[Arc<LargeDisk>]) -> Result<()> {
    let adopt = |segments: std::ops::Range<u64>| {
        for segment in segments {
            let reservation = fs.pool().segments.reserve();
            let counter = reservation.id.counter().expect("new ids are ordered");
            disks.iter().for_each(|disk| disk.add_phantom(counter));
            let describe = if segment < TRUE_SEGMENTS { Phantoms::describe_truly } else { Phantoms::describe };
            fs.store().transactions.adopt(describe(phantoms, counter), reservation);
        }
        fs.store().commit().map(|()| while fs.store().deleter.delete_dead() {})
    };
    let (ordinary, payload, mut directory) =
        (shape.segments - shape.large, u64::from(phantoms.contents_len()), Ino::ROOT);
    for first in (0..ordinary).step_by(SEGMENTS_A_COMMIT as usize) {
        let end = ordinary.min(first + SEGMENTS_A_COMMIT);
        let files = first * shape.files / ordinary..end * shape.files / ordinary;
        for (span, file) in parts(fs, (end - first) * payload, files.end - files.start).zip(files) {
            let [parent, name] = path_of(file);
            if file % FILES_IN_A_DIRECTORY == 0 {
                directory = create(fs, Ino::ROOT, &parent, libc::S_IFDIR)?;
            }
            fs.append_adopted(create(fs, directory, &name, libc::S_IFREG)?, span)?;
        }
        adopt(first..end)?;
    }
    let large = create(fs, Ino::ROOT, "large", libc::S_IFREG)?;
    for first in (ordinary..shape.segments).step_by(SEGMENTS_A_COMMIT as usize) {
        let end = shape.segments.min(first + SEGMENTS_A_COMMIT);
        let len = (end - first) * payload;
        parts(fs, len, len.div_ceil(EXTENT)).try_for_each(|span| fs.append_adopted(large, span))?;
        adopt(first..end)?;
    }
    Ok(())
}

/// Adds `count` files to a real pool that is not mounted. Each holds its number, in a segment of its own.
pub fn fill_with_segments(backings: &[PathBuf], count: u64) -> Result<()> {
    let fs = &real_pool::open(backings)?;
    let (pool, mut directory) = (fs.pool(), Ino::ROOT);
    for file in 0..count {
        let ([parent, name], bytes, reservation) = (path_of(file), format!("{file}\n"), pool.segments.reserve());
        if file % FILES_IN_A_DIRECTORY == 0 {
            fs.store().commit()?;
            directory = create(fs, Ino::ROOT, &parent, libc::S_IFDIR)?;
        }
        let span = Span { start: fs.store().ingest.end(), len: bytes.len() as u32 };
        let payload = Payload::raw(pool.members.params(), Purpose::Data, bytes.as_bytes());
        fs.store().transactions.adopt(pool.write(&reservation, payload)?.first, reservation);
        fs.append_adopted(create(fs, directory, &name, libc::S_IFREG)?, span)?;
    }
    fs.store().commit()
}

/// Gives a real pool that is not mounted so many `thousands` of tiny files, each thousand in a directory.
pub fn fill_with_files(backings: &[PathBuf], thousands: u64) -> Result<()> {
    let fs = real_pool::open(backings)?;
    let make = |parent: Ino, number: u64, mode: u32| {
        fs.create(parent, Some(number.to_string().as_bytes()), NewNode { mode, ..NewNode::default() })
            .map(|node| node.ino)
    };
    for thousand in 0..thousands {
        let directory = make(Ino::ROOT, thousand, libc::S_IFDIR | 0o755)?;
        for number in 0..1000 {
            fs.write(make(directory, number, libc::S_IFREG | 0o644)?, 0, b"a few bytes", false)?;
        }
        fs.forget_all();
        fs.store().committer.keep_commits_short()?;
        fs.store().deleter.delete_dead();
    }
    fs.store().commit()
}
