//! Describes a files tree as `tests/pools/describe.sh` describes a directory.

use crate::pool::{Pool, Tree};
use crate::records::{Inode, Span, whole};
use ring::digest::{SHA256, digest};
use std::collections::BTreeSet;

const DIRECTORY: u8 = 0o4;
const REGULAR: u8 = 0o10;

pub fn escape(bytes: &[u8]) -> String {
    bytes.escape_ascii().to_string()
}

pub fn sum_line(contents: &[u8], path: &str) -> String {
    format!("{}  {path}", hex::encode(digest(&SHA256, contents)))
}

/// The manifest's lines for all that is below directory `number`.
pub fn describe(pool: &Pool, tree: &Tree, number: u64, path: &str) -> BTreeSet<String> {
    let mut lines = BTreeSet::new();
    for (position, entry) in numbered(tree, number, 1) {
        let (child, kind, name): (u64, u8, Vec<u8>) = whole(entry);
        let hash: u64 = whole(&blake3::keyed_hash(&pool.backings.name_key, &name).as_bytes()[..8]);
        assert_eq!(position / 256, (hash >> 10).max(1));
        let Inode { mode, uid, gid, links, size, mtime: (seconds, nanoseconds), .. } = whole(&tree[&key(child, 0)]);
        assert_eq!(mode >> 12, kind.into());
        let path = format!("{path}/{}", escape(&name));
        let line = format!("{path} {} {uid}:{gid} {seconds}.{nanoseconds:09}0", mode_text(mode));
        if kind == DIRECTORY {
            assert_eq!(numbered(tree, child, 1).count() as u64, size);
            lines.insert(line);
            lines.extend(describe(pool, tree, child, &path));
            continue;
        }
        let target = tree.get(&key(child, 4)).map_or(String::new(), |target| escape(target));
        lines.insert(format!("{line} {links} {size} {target}"));
        if kind == REGULAR {
            lines.insert(sum_line(&contents(pool, tree, child, size as usize), &path));
        }
    }
    lines
}

fn key(inode: u64, byte: u8) -> Vec<u8> {
    [&inode.to_be_bytes()[..], &[byte]].concat()
}

/// The entries whose keys go on with a number after this inode and byte.
fn numbered(tree: &Tree, inode: u64, byte: u8) -> impl Iterator<Item = (u64, &Vec<u8>)> {
    tree.range(key(inode, byte)..key(inode, byte + 1)).map(|(key, value)| (u64::from_be_bytes(whole(&key[9..])), value))
}

fn contents(pool: &Pool, tree: &Tree, inode: u64, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    for (end, span) in numbered(tree, inode, 2) {
        let (extent, end) = (pool.ranges.read(whole::<Span>(span)), end as usize);
        bytes.resize(end.max(bytes.len()), 0);
        bytes[end - extent.len()..end].copy_from_slice(&extent);
    }
    bytes.truncate(size);
    bytes
}

fn mode_text(mode: u32) -> String {
    let mut text = vec![b"?pc?d?b?-?l?s???"[mode as usize >> 12]];
    text.extend((0..9).map(|at| if mode & (0o400 >> at) == 0 { b'-' } else { b"rwx"[at % 3] }));
    for (bit, at, letters) in [(0o4000, 3, b"Ss"), (0o2000, 6, b"Ss"), (0o1000, 9, b"Tt")] {
        if mode & bit != 0 {
            text[at] = letters[usize::from(text[at] == b'x')];
        }
    }
    escape(&text)
}
