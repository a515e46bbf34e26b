//! Making, comparing and damaging trees of files.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

pub const MIB: usize = 1 << 20;

pub fn random(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// Small files of many sizes, links, and one file of `large` bytes.
pub fn populate(top: &Path, large: usize, seed: u64) {
    fs::create_dir_all(top.join("nested/deeper")).unwrap();
    for (i, len) in [0, 1, 100, 4096, 8176, 8177, 73_584, 200_001].into_iter().enumerate() {
        fs::write(
            top.join(["", "nested", "nested/deeper"][i % 3]).join(format!("file {i}")),
            random(len, seed + i as u64),
        )
        .unwrap();
    }
    fs::write(top.join("large"), random(large, seed)).unwrap();
    fs::hard_link(top.join("file 3"), top.join("nested/hard")).unwrap();
    std::os::unix::fs::symlink("nested/file 1", top.join("soft")).unwrap();
}

/// Everything below `top`, links not followed.
pub fn paths(top: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(top).unwrap_or_else(|error| panic!("{}: {error}", top.display())).flatten() {
        found.push(entry.path());
        if entry.file_type().unwrap().is_dir() {
            found.extend(paths(&entry.path()));
        }
    }
    found.sort();
    found
}

pub type Manifest = BTreeMap<PathBuf, String>;

/// Contents, modes, owners, link counts and times.
pub fn manifest(top: &Path) -> Manifest {
    let describe = |path: PathBuf| {
        let meta = path.symlink_metadata().unwrap();
        let contents = match meta.file_type() {
            kind if kind.is_file() => {
                blake3::hash(&fs::read(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))).to_string()
            }
            kind if kind.is_symlink() => path.read_link().unwrap().display().to_string(),
            _ => String::new(),
        };
        let line = format!(
            "{:o} {}:{} {} {}.{} {contents}",
            meta.mode(),
            meta.uid(),
            meta.gid(),
            meta.nlink(),
            meta.mtime(),
            meta.mtime_nsec()
        );
        (path.strip_prefix(top).unwrap().to_owned(), line)
    };
    paths(top).into_iter().map(describe).collect()
}

pub fn files(top: &Path) -> Vec<PathBuf> {
    paths(top).into_iter().filter(|path| path.is_file()).collect()
}

pub fn shards(backing: &Path) -> Vec<PathBuf> {
    files(backing).into_iter().filter(|path| path.file_name().unwrap().len() == 32).collect()
}

pub fn logs(backing: &Path) -> Vec<PathBuf> {
    files(backing).into_iter().filter(|path| path.file_name().unwrap().as_encoded_bytes().starts_with(b"log")).collect()
}

pub fn size_of(path: &Path) -> u64 {
    path.metadata().map_or(0, |meta| meta.len())
}

pub fn bytes_in(top: &Path) -> u64 {
    files(top).iter().map(|path| size_of(path)).sum()
}

/// `at` is a fraction of the file's length.
pub fn flip(path: &Path, at: f64) {
    let (file, offset, mut byte) =
        (fs::File::options().read(true).write(true).open(path).unwrap(), (size_of(path) as f64 * at) as u64, [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

pub fn empty(directory: &Path) {
    for entry in fs::read_dir(directory).unwrap().flatten() {
        fs::remove_dir_all(entry.path()).or_else(|_| fs::remove_file(entry.path())).unwrap();
    }
}

pub fn write_synced(path: &Path, bytes: &[u8]) -> std::io::Result<()> {
    fs::write(path, bytes).and_then(|()| fs::File::open(path)?.sync_all())
}
