//! The names on a backing: short, lower-case ASCII, so that exFAT and network shares take them.

use std::{fmt, io};

use borsh::{BorshDeserialize, BorshSerialize};

/// The shard directory has this many subdirectories, each named by a hexadecimal digit.
pub const SUBDIRS: u8 = 16;
/// A part holds the shards of 2¹² consecutive counters.
const PART_BITS: u32 = 12;
const RANDOM_BITS: u32 = 80;
pub const SHARD_HEADER: usize = 64;

/// The directory in which a far end keeps what was deleted or overwritten.
pub const RETAINED: &str = ".regenfs-retained";

/// What operating systems, and far ends, leave on a backing that is otherwise empty.
const LITTER: [&str; 10] = [
    RETAINED,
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

/// Ids of format 1 are random, and come first. The others follow in the order in which they were given out.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize)]
pub struct SegmentId {
    pub is_ordered: bool,
    pub bytes: [u8; 16],
}

impl SegmentId {
    /// No id is lower.
    pub const FIRST: SegmentId = SegmentId::unordered([0; 16]);
    /// No counter reaches this.
    pub const COUNTERS: u64 = 1 << 47;

    pub const fn unordered(bytes: [u8; 16]) -> SegmentId {
        SegmentId { is_ordered: false, bytes }
    }

    /// The random bytes keep keys from repeating when a counter does, after a crash or a rollback.
    pub fn ordered(counter: u64, random: [u8; 10]) -> SegmentId {
        let mut bytes = (u128::from(counter) << RANDOM_BITS).to_be_bytes();
        bytes[6..].copy_from_slice(&random);
        SegmentId { is_ordered: true, bytes }
    }

    pub fn first_with(counter: u64) -> SegmentId {
        SegmentId::ordered(counter, [0; 10])
    }

    pub fn counter(self) -> Option<u64> {
        self.is_ordered.then(|| (u128::from_be_bytes(self.bytes) >> RANDOM_BITS) as u64)
    }

    /// Of the other copy, if it is metadata.
    pub fn twin(mut self) -> SegmentId {
        self.bytes[15] ^= 1;
        self
    }

    /// The bytes of its shard files before their first row.
    pub fn header_len(self) -> usize {
        if self.is_ordered { SHARD_HEADER } else { 0 }
    }

    pub fn folder(self) -> Folder {
        self.counter().map_or(Folder::Subdir(self.bytes[0] >> 4), |counter| Folder::Part(counter >> PART_BITS))
    }

    pub fn next(self) -> Option<SegmentId> {
        match u128::from_be_bytes(self.bytes).checked_add(1) {
            Some(next) => Some(SegmentId { bytes: next.to_be_bytes(), ..self }),
            None => (!self.is_ordered).then(|| SegmentId::first_with(0)),
        }
    }
}

impl fmt::Debug for SegmentId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&hex::encode(self.bytes))
    }
}

/// A directory of shards. Folders are in the order of the ids in them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize)]
pub enum Folder {
    /// The shards of format 1 whose id starts with this digit. The first also holds the logs.
    Subdir(u8),
    /// It lies in a subdir, and exists only while it holds something.
    Part(u64),
}

impl Folder {
    pub const FIRST: Folder = Folder::Subdir(0);

    pub fn first_id(self) -> SegmentId {
        match self {
            Folder::Subdir(digit) => SegmentId::unordered((u128::from(digit) << 124).to_be_bytes()),
            Folder::Part(number) => SegmentId::first_with(number << PART_BITS),
        }
    }

    pub fn next(self) -> Folder {
        match self {
            Folder::Subdir(digit) if digit < SUBDIRS - 1 => Folder::Subdir(digit + 1),
            Folder::Subdir(_) => Folder::Part(0),
            Folder::Part(number) => Folder::Part(number.saturating_add(1)),
        }
    }

    /// The subdir that it is, or lies in.
    pub fn subdir(self) -> String {
        match self {
            Folder::Subdir(digit) => format!("{digit:x}"),
            Folder::Part(number) => format!("{:x}", number % u64::from(SUBDIRS)),
        }
    }

    /// Its name within the subdir. It sorts after all files there.
    pub fn part(self) -> Option<String> {
        match self {
            Folder::Subdir(_) => None,
            Folder::Part(number) => Some(format!("part-{number:09x}")),
        }
    }

    /// The part that has this name within its subdir.
    pub fn parse_part(name: &[u8]) -> Option<Folder> {
        let number = u64::from_str_radix(str::from_utf8(name.strip_prefix(b"part-")?).ok()?, 16).ok()?;
        let folder = Folder::Part(number);
        (folder.is_valid() && folder.part()?.as_bytes() == name).then_some(folder)
    }

    pub fn is_valid(self) -> bool {
        match self {
            Folder::Subdir(digit) => digit < SUBDIRS,
            Folder::Part(number) => number < SegmentId::COUNTERS >> PART_BITS,
        }
    }

    /// From the shard directory.
    pub fn path(self) -> String {
        self.part().map_or(self.subdir(), |part| format!("{}/{part}", self.subdir()))
    }

    /// What a file in it is, if it is a shard that belongs there, or a log.
    pub fn parse(self, file: &[u8]) -> Option<Name> {
        let shard = |bytes| Name::Shard(SegmentId { is_ordered: matches!(self, Folder::Part(_)), bytes });
        let name = match file.strip_prefix(b"log") {
            Some([]) => Name::Format1Log,
            Some(rest) => {
                let (term, record) = rest.strip_prefix(b"-")?.split_at_checked(32)?;
                let record = u32::from_be_bytes(from_hex(record.strip_prefix(b"-")?)?);
                Name::Log { term: from_hex(term)?, record }
            }
            None => shard(from_hex(file)?),
        };
        (name.folder() == Some(self)).then_some(name)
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

    pub fn parse(name: &[u8]) -> Option<ShardDir> {
        name.strip_prefix(b"shards-").and_then(from_hex).map(ShardDir)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Name {
    Label(bool),
    Root(bool),
    Format1Log,
    /// A term's log. `record` is 0, except where each record is a file of its own.
    Log {
        term: [u8; 16],
        record: u32,
    },
    Shard(SegmentId),
}

/// A name as it travels to a far end. The first release knows the first four.
#[derive(BorshSerialize, BorshDeserialize)]
enum WireName {
    Label(bool),
    Root(bool),
    Format1Log,
    Format1Shard([u8; 16]),
    Log([u8; 16], u32),
    Shard([u8; 16]),
}

impl BorshSerialize for Name {
    fn serialize<W: io::Write>(&self, writer: &mut W) -> io::Result<()> {
        let name = match *self {
            Name::Label(slot) => WireName::Label(slot),
            Name::Root(slot) => WireName::Root(slot),
            Name::Format1Log => WireName::Format1Log,
            Name::Log { term, record } => WireName::Log(term, record),
            Name::Shard(SegmentId { is_ordered: false, bytes }) => WireName::Format1Shard(bytes),
            Name::Shard(SegmentId { is_ordered: true, bytes }) => WireName::Shard(bytes),
        };
        name.serialize(writer)
    }
}

impl BorshDeserialize for Name {
    fn deserialize_reader<R: io::Read>(reader: &mut R) -> io::Result<Name> {
        Ok(match WireName::deserialize_reader(reader)? {
            WireName::Label(slot) => Name::Label(slot),
            WireName::Root(slot) => Name::Root(slot),
            WireName::Format1Log => Name::Format1Log,
            WireName::Log(term, record) => Name::Log { term, record },
            WireName::Format1Shard(bytes) => Name::Shard(SegmentId::unordered(bytes)),
            WireName::Shard(bytes) => Name::Shard(SegmentId { is_ordered: true, bytes }),
        })
    }
}

impl Name {
    pub const LABELS: [Name; 2] = [Name::Label(false), Name::Label(true)];
    pub const ROOTS: [Name; 2] = [Name::Root(false), Name::Root(true)];

    /// `None` for the top of the backing.
    pub fn folder(self) -> Option<Folder> {
        match self {
            Name::Label(_) | Name::Root(_) => None,
            Name::Format1Log | Name::Log { .. } => Some(Folder::FIRST),
            Name::Shard(id) => Some(id.folder()),
        }
    }

    pub fn is_log(self) -> bool {
        matches!(self, Name::Format1Log | Name::Log { .. })
    }

    pub fn file(self) -> String {
        match self {
            Name::Label(slot) => format!("label{}", u8::from(slot)),
            Name::Root(slot) => format!("root{}", u8::from(slot)),
            Name::Format1Log => "log".to_owned(),
            Name::Log { term, record } => format!("log-{}-{record:08x}", hex::encode(term)),
            Name::Shard(id) => hex::encode(id.bytes),
        }
    }
}

/// What the top of a backing holds.
#[derive(Clone, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct TopListing {
    pub shard_dirs: Vec<ShardDir>,
    pub labels_or_roots: bool,
    /// Anything that is neither a pool's nor litter.
    pub other_files: bool,
}

impl TopListing {
    pub fn note(&mut self, name: &[u8]) {
        if let Some(shard_dir) = ShardDir::parse(name) {
            self.shard_dirs.truncate(15);
            self.shard_dirs.push(shard_dir);
        } else if Name::LABELS.iter().chain(&Name::ROOTS).any(|ours| ours.file().as_bytes() == name) {
            self.labels_or_roots = true;
        } else if !LITTER.iter().any(|litter| name.starts_with(litter.as_bytes())) {
            self.other_files = true;
        }
    }

    pub fn is_empty(&self) -> bool {
        *self == TopListing::default()
    }
}
