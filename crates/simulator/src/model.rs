//! A plain model of a filesystem, random operations, and the way to do each to both.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{Rng, RngExt};
use rustix::io::Errno;

use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::fs::{Fs, Ino, Inode, Kind, NewNode, Rename, Update, Visit, XattrWrite};

pub const XATTR: &[u8] = b"user.sim";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Node {
    pub mode: u32,
    /// A file's bytes, or a link's target.
    pub data: Arc<Vec<u8>>,
    pub xattr: Option<Vec<u8>>,
}

/// Paths start with a slash; the root is the empty one, and is not listed.
#[derive(Clone, Default)]
pub struct Model {
    paths: BTreeMap<String, usize>,
    nodes: Vec<Node>,
    /// Paths that operations cannot model.
    untouched: Vec<String>,
    /// The directory that its operations stay within.
    home: String,
    /// It stands for any of the states that a restore passes through, which are not known.
    pub is_being_restored: bool,
}

/// Each path with its node and its link count.
pub type Listing = BTreeMap<String, (Node, u32)>;

#[derive(Clone, Debug)]
pub enum Op {
    Create(String, u32),
    Link(String, String),
    Remove(String, bool),
    Rename(String, String, Rename),
    /// Offset, length, and the seed of the bytes.
    Write(String, usize, usize, u64),
    Truncate(String, usize),
    Punch(String, usize, usize),
    Copy(String, usize, String, usize, usize),
    /// From the start of a file in a snapshot, whose bytes these are.
    CopyOut(String, Arc<Vec<u8>>, String, usize),
    Chmod(String, u32),
    Xattr(String, Option<usize>),
}

impl Op {
    /// The new bytes that it brings. `None` if it only takes away, or changes in place.
    pub fn growth(&self) -> Option<u64> {
        match self {
            Op::Write(_, _, len, _) | Op::Xattr(_, Some(len)) => Some(*len as u64),
            Op::Create(..) | Op::Link(..) | Op::Copy(..) | Op::CopyOut(..) => Some(0),
            _ => None,
        }
    }
}

fn bytes(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    <rand::rngs::SmallRng as rand::SeedableRng>::seed_from_u64(seed).fill_bytes(&mut bytes);
    // Half of them compress, some hardly and some to nothing.
    let mask = [0, 1, 0x0f, 0x3f, 0xff, 0xff, 0xff, 0xff][seed as usize % 8];
    bytes.iter_mut().for_each(|byte| *byte &= mask);
    bytes
}

/// Each byte stands for the character with its number, so that any name is text.
pub fn name_of(path: &Path) -> String {
    std::iter::once('/').chain(path.as_os_str().as_encoded_bytes().iter().map(|&byte| char::from(byte))).collect()
}

fn bytes_of(name: &str) -> Vec<u8> {
    name.chars().map(|character| character as u8).collect()
}

/// From the top, as the filesystem has it.
pub fn path_of(name: &str) -> PathBuf {
    OsString::from_vec(bytes_of(name.trim_start_matches('/'))).into()
}

fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or_default()
}

pub fn is_within(path: &str, directory: &str) -> bool {
    path.strip_prefix(directory).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Model {
    /// Of a filesystem that the simulator has not made. It reads `limit` bytes of each file.
    pub fn of(fs: &Fs, limit: u32) -> Result<Model> {
        Model::below(fs, Ino::ROOT, limit)
    }

    /// Of one directory at the top, which its first operation makes.
    pub fn within(home: String) -> Model {
        Model { untouched: vec![home.clone()], home, ..Model::default() }
    }

    /// As [`Model::within`], with what this one has there. `None` if it has no such directory.
    pub fn only(mut self, home: &str) -> Option<Model> {
        self.paths.retain(|path, _| is_within(path, home));
        self.untouched.push(home.into());
        self.paths.contains_key(home).then(|| Model { home: home.into(), ..self })
    }

    pub fn of_a_restore() -> Model {
        Model { is_being_restored: true, ..Model::default() }
    }

    pub fn below(fs: &Fs, top: Ino, limit: u32) -> Result<Model> {
        let (mut model, mut nodes) = (Model::default(), BTreeMap::new());
        fs.walk(top, |path, visit| {
            if let Visit::Node(ino, inode) = visit
                && ino != top
            {
                model.nodes.push(read_node(fs, ino, inode, limit)?);
                let node = *nodes.entry(ino).or_insert(model.nodes.len() - 1);
                model.paths.insert(name_of(path), node);
                let is_odd = inode.size > limit.into() || inode.mode & libc::S_ISGID != 0 || !name_of(path).is_ascii();
                model.untouched.extend(is_odd.then(|| name_of(path)));
            }
            Ok(true)
        })?;
        Ok(model)
    }

    fn kind(&self, path: &str) -> Option<Kind> {
        self.paths
            .get(path)
            .map(|&node| Kind::from_raw_mode(self.nodes[node].mode))
            .or(path.is_empty().then_some(Kind::Directory))
    }

    pub fn is_a_file(&self, path: &str) -> bool {
        self.kind(path) == Some(Kind::RegularFile)
    }

    pub fn pick(&self, kind: Option<Kind>, rng: &mut StdRng) -> Option<String> {
        self.paths
            .keys()
            .filter(|path| !self.untouched.contains(path) && (kind.is_none() || self.kind(path) == kind))
            .choose(rng)
            .cloned()
    }

    pub fn random_op(&self, rng: &mut StdRng) -> Op {
        if self.kind(&self.home).is_none() {
            return Op::Create(self.home.clone(), libc::S_IFDIR | 0o755);
        }
        let directory = self.pick(Some(Kind::Directory), rng).filter(|_| rng.random()).unwrap_or(self.home.clone());
        let name = format!("{directory}/{}", ["a", "b", "c", "d", "e", &"long".repeat(60)][rng.random_range(0..6)]);
        let (Some(file), Some(any)) = (self.pick(Some(Kind::RegularFile), rng), self.pick(None, rng)) else {
            return Op::Create(name, libc::S_IFREG | 0o644);
        };
        let size = self.nodes[self.paths[&file]].data.len();
        let len = 1 + {
            let most = [10, 5000, 5000, 40_000, 250_000][rng.random_range(0..5)];
            rng.random_range(0..most)
        };
        let offset = if rng.random() { size } else { rng.random_range(0..size + 3000) }.min(400_000);
        match rng.random_range(0..24) {
            0..4 => Op::Create(
                name,
                [libc::S_IFREG, libc::S_IFREG, libc::S_IFDIR, libc::S_IFLNK][rng.random_range(0..4)] | 0o777,
            ),
            4 => Op::Link(any, name),
            5..7 => Op::Remove(any, rng.random_bool(0.3)),
            7..9 => {
                Op::Rename(any, name, [Rename::Replace, Rename::NoReplace, Rename::Exchange][rng.random_range(0..3)])
            }
            9 => Op::Truncate(file, rng.random_range(0..size + 3000)),
            10 => Op::Punch(file, offset / 2, len),
            11..13 => Op::Copy(
                self.pick(Some(Kind::RegularFile), rng).unwrap_or_default(),
                rng.random_range(0..3000),
                file,
                offset,
                len,
            ),
            13 => Op::Chmod(file, rng.random_range(0..0o7777)),
            14..16 => Op::Xattr(file, rng.random_bool(0.8).then_some(len.min(30_000))),
            _ => Op::Write(file, offset, len, rng.random()),
        }
    }

    fn node(&mut self, path: &str) -> &mut Node {
        &mut self.nodes[self.paths[path]]
    }

    pub fn data(&self, path: &str) -> Arc<Vec<u8>> {
        self.nodes[self.paths[path]].data.clone()
    }

    fn overwrite(&mut self, path: &str, offset: usize, new: &[u8]) {
        let data = Arc::make_mut(&mut self.node(path).data);
        if !new.is_empty() {
            data.resize(data.len().max(offset + new.len()), 0);
            data[offset..][..new.len()].copy_from_slice(new);
        }
    }

    fn take_tree(&mut self, top: &str) -> Vec<(String, usize)> {
        let taken: Vec<(String, usize)> = self
            .paths
            .iter()
            .filter(|(path, _)| is_within(path, top))
            .map(|(path, &node)| (path[top.len()..].into(), node))
            .collect();
        self.paths.retain(|path, _| !is_within(path, top));
        taken
    }

    fn can_remove(&self, path: &str, as_directory: bool) -> bool {
        (self.kind(path) == Some(Kind::Directory)) == as_directory
            && self.paths.keys().filter(|other| is_within(other, path)).count() == 1
    }

    /// `None` if the rules forbid it.
    pub fn after(&self, op: &Op) -> Option<Model> {
        let mut next = self.clone();
        match op {
            Op::Create(path, _) | Op::Link(_, path) if self.paths.contains_key(path) => return None,
            Op::Create(path, mode) => {
                let target =
                    if Kind::from_raw_mode(*mode) == Kind::Symlink { path.clone().into_bytes() } else { Vec::new() };
                next.nodes.push(Node { mode: *mode, data: Arc::new(target), xattr: None });
                next.paths.insert(path.clone(), self.nodes.len());
            }
            Op::Link(from, to) => {
                _ = next
                    .paths
                    .insert(to.clone(), Some(self.paths[from]).filter(|_| self.kind(from) != Some(Kind::Directory))?)
            }
            Op::Remove(path, directory) => _ = next.paths.remove(path).filter(|_| self.can_remove(path, *directory))?,
            Op::Rename(from, to, how) => next.rename(from, to, *how)?,
            Op::Write(path, offset, len, seed) => next.overwrite(path, *offset, &bytes(*len, *seed)),
            Op::Truncate(path, size) => Arc::make_mut(&mut next.node(path).data).resize(*size, 0),
            Op::Punch(path, offset, len) => {
                Arc::make_mut(&mut next.node(path).data).iter_mut().skip(*offset).take(*len).for_each(|byte| *byte = 0)
            }
            Op::Copy(source, _, target, ..) if self.paths[source] == self.paths[target] => {}
            Op::Copy(source, from, target, to, len) => {
                let copied: Vec<u8> = next.node(source).data.iter().skip(*from).take(*len).copied().collect();
                next.overwrite(target, *to, &copied);
            }
            Op::CopyOut(_, bytes, target, to) => next.overwrite(target, *to, bytes),
            Op::Chmod(path, mode) => next.node(path).mode = libc::S_IFREG | mode,
            Op::Xattr(path, len) => next.node(path).xattr = len.map(|len| bytes(len, 1)),
        }
        Some(next)
    }

    fn rename(&mut self, from: &str, to: &str, how: Rename) -> Option<()> {
        let is_allowed = match (self.paths.get(to), how) {
            (Some(_), Rename::NoReplace) | (None, Rename::Exchange) => false,
            (Some(other), _) if *other == self.paths[from] => return Some(()),
            (Some(_), Rename::Exchange) => !is_within(from, to),
            (Some(_), _) => self.can_remove(to, self.kind(from) == Some(Kind::Directory)),
            (None, _) => true,
        };
        (is_allowed && !is_within(to, from)).then_some(())?;
        let (moved, displaced) = (self.take_tree(from), self.take_tree(to));
        self.paths.extend(moved.into_iter().map(|(rest, node)| (format!("{to}{rest}"), node)));
        self.paths.extend(
            displaced
                .into_iter()
                .filter(|_| how == Rename::Exchange)
                .map(|(rest, node)| (format!("{from}{rest}"), node)),
        );
        Some(())
    }

    pub fn listing(&self) -> Listing {
        let links = |path: &str, node: usize| match self.kind(path) {
            Some(Kind::Directory) => {
                2 + self
                    .paths
                    .keys()
                    .filter(|other| split(other).0 == path && self.kind(other) == Some(Kind::Directory))
                    .count()
            }
            _ => self.paths.values().filter(|&&other| other == node).count(),
        };
        self.paths
            .iter()
            .map(|(path, &node)| (path.clone(), (self.nodes[node].clone(), links(path, node) as u32)))
            .collect()
    }

    /// At least as many as its files need, since it counts holes and shared bytes. An attribute is metadata, which is stored twice.
    pub fn bytes(&self) -> u64 {
        let linked: std::collections::BTreeSet<usize> = self.paths.values().copied().collect();
        let of = |node: &Node| node.data.len() + 2 * node.xattr.as_ref().map_or(0, Vec::len);
        linked.into_iter().map(|node| of(&self.nodes[node]) as u64).sum()
    }

    /// What empties it.
    pub fn removals(&self) -> Vec<Op> {
        self.paths.keys().rev().map(|path| Op::Remove(path.clone(), self.kind(path) == Some(Kind::Directory))).collect()
    }
}

pub fn find(fs: &Fs, path: &str) -> Result<Ino> {
    path.split('/')
        .skip(1)
        .try_fold(Ino::ROOT, |directory, name| Ok(fs.lookup(directory, &bytes_of(name))?.ok_or(Errno::NOENT)?.ino))
}

fn entry<'a>(fs: &Fs, path: &'a str) -> Result<(Ino, &'a [u8])> {
    Ok((find(fs, split(path).0)?, split(path).1.as_bytes()))
}

pub fn apply(fs: &Fs, op: &Op) -> Result<()> {
    match op {
        Op::Create(path, mode) => {
            let (parent, name) = entry(fs, path)?;
            fs.create(parent, Some(name), NewNode { mode: *mode, target: path.as_bytes(), ..NewNode::default() })
                .map(|node| fs.forget(node.ino, 1))
        }
        Op::Link(from, to) => {
            entry(fs, to).and_then(|(parent, name)| fs.link(find(fs, from)?, parent, name)).map(|_| ())
        }
        Op::Remove(path, directory) => fs.remove(find(fs, split(path).0)?, &bytes_of(split(path).1), *directory),
        Op::Rename(from, to, how) => fs.rename(entry(fs, from)?, entry(fs, to)?, *how, None),
        Op::Write(path, offset, len, seed) => fs.write(find(fs, path)?, *offset as u64, &bytes(*len, *seed), false),
        Op::Truncate(path, size) => {
            fs.update(find(fs, path)?, Update { size: Some(*size as u64), ..Update::default() }).map(|_| ())
        }
        Op::Punch(path, offset, len) => fs.punch_hole(find(fs, path)?, *offset as u64, *len as u64),
        Op::Copy(source, from, target, to, len) => match (find(fs, source)?, find(fs, target)?) {
            (source, target) if source == target => Ok(()),
            (source, target) => fs.copy_range((source, *from as u64), (target, *to as u64), *len as u64).map(|_| ()),
        },
        Op::CopyOut(source, bytes, target, to) => {
            fs.copy_range((find(fs, source)?, 0), (find(fs, target)?, *to as u64), bytes.len() as u64).map(|_| ())
        }
        Op::Chmod(path, mode) => {
            fs.update(find(fs, path)?, Update { mode: Some(*mode), ..Update::default() }).map(|_| ())
        }
        Op::Xattr(path, len) => {
            fs.set_xattr(find(fs, path)?, XATTR, len.map(|len| bytes(len, 1)).as_deref(), XattrWrite::Any, |_| true)
        }
    }
}

fn read_node(fs: &Fs, ino: Ino, inode: &Inode, limit: u32) -> Result<Node> {
    let data = match inode.kind() {
        Kind::RegularFile => fs.read(ino, 0, limit)?.to_vec(),
        Kind::Symlink => fs.read_link(ino)?,
        _ => Vec::new(),
    };
    Ok(Node { mode: inode.mode, data: Arc::new(data), xattr: fs.xattr(ino, XATTR)? })
}

pub struct Readable {
    pub listing: Listing,
    /// For each file or directory that is left out.
    pub errors: Vec<Error>,
}

/// Reads all that can be read, up to `limit` bytes of each file.
pub fn readable(fs: &Fs, limit: u32) -> Readable {
    readable_below(fs, Ino::ROOT, limit)
}

pub fn readable_below(fs: &Fs, top: Ino, limit: u32) -> Readable {
    let mut found = Readable { listing: Listing::new(), errors: Vec::new() };
    let walked = fs.walk(top, |path, visit| {
        match visit {
            Visit::Node(ino, _) if ino == top => {}
            Visit::Leave(..) => {}
            Visit::Unreadable => found.errors.push(Error::Unreadable("a directory")),
            Visit::Node(ino, inode) => match read_node(fs, ino, inode, limit) {
                Ok(node) => _ = found.listing.insert(name_of(path), (node, inode.nlink)),
                Err(error) => found.errors.push(error),
            },
        }
        Ok(true)
    });
    found.errors.extend(walked.err());
    found
}
