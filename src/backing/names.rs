//! The names on a backing: short, lower-case ASCII, so that exFAT and network shares take them.

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};

/// Shards are spread over this many directories, by their id's first hexadecimal digit.
pub const SUBDIRS: u8 = 16;

/// What operating systems leave on a drive that is otherwise empty.
const LITTER: [&str; 9] = [
    "lost+found",
    "System Volume Information",
    "$RECYCLE.BIN",
    ".Trash",
    ".fseventsd",
    ".Spotlight-V100",
    ".DS_Store",
    ".TemporaryItems",
    "._",
];

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize)]
pub struct SegmentId(pub [u8; 16]);

impl SegmentId {
    pub fn subdir(self) -> u8 {
        self.0[0] >> 4
    }

    pub fn first_in(subdir: u8) -> SegmentId {
        SegmentId((u128::from(subdir) << 124).to_be_bytes())
    }

    pub fn next(self) -> Option<SegmentId> {
        u128::from_be_bytes(self.0).checked_add(1).map(|next| SegmentId(next.to_be_bytes()))
    }

    pub fn parse(name: &[u8]) -> Option<SegmentId> {
        from_hex(name).map(SegmentId)
    }
}

impl fmt::Debug for SegmentId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

fn from_hex<const N: usize>(name: &[u8]) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    (hex::decode_to_slice(name, &mut bytes).is_ok() && !name.iter().any(u8::is_ascii_uppercase)).then_some(bytes)
}

/// The directory that holds the subdirs. It is named after the pool, so that a backing that has
/// lost its labels still shows whose it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct ShardDir(pub [u8; 4]);

impl ShardDir {
    pub fn name(self) -> String {
        format!("shards-{}", hex::encode(self.0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum Name {
    Label(bool),
    Root(bool),
    Log,
    Shard(SegmentId),
}

impl Name {
    pub const LABELS: [Name; 2] = [Name::Label(false), Name::Label(true)];
    pub const ROOTS: [Name; 2] = [Name::Root(false), Name::Root(true)];

    /// `None` for the top of the backing.
    pub fn subdir(self) -> Option<u8> {
        match self {
            Name::Label(_) | Name::Root(_) => None,
            Name::Log => Some(0),
            Name::Shard(id) => Some(id.subdir()),
        }
    }

    pub fn file(self) -> String {
        match self {
            Name::Label(slot) => format!("label{}", u8::from(slot)),
            Name::Root(slot) => format!("root{}", u8::from(slot)),
            Name::Log => "log".to_owned(),
            Name::Shard(id) => hex::encode(id.0),
        }
    }
}

/// What the top of a backing holds.
#[derive(Clone, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Contents {
    pub shard_dirs: Vec<ShardDir>,
    pub labels_or_roots: bool,
    /// Anything that is neither a pool's nor litter.
    pub other_files: bool,
}

impl Contents {
    pub fn note(&mut self, name: &[u8]) {
        if let Some(shard_dir) = name.strip_prefix(b"shards-").and_then(from_hex) {
            self.shard_dirs.truncate(15);
            self.shard_dirs.push(ShardDir(shard_dir));
        } else if Name::LABELS.iter().chain(&Name::ROOTS).any(|ours| ours.file().as_bytes() == name) {
            self.labels_or_roots = true;
        } else if !LITTER.iter().any(|litter| name.starts_with(litter.as_bytes())) {
            self.other_files = true;
        }
    }

    pub fn is_empty(&self) -> bool {
        *self == Contents::default()
    }
}
