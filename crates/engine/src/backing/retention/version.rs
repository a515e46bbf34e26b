//! The files of a backing, by their paths, and the names under which earlier versions of them are kept.

use std::time::{SystemTime, UNIX_EPOCH};

use crate::backing::{Folder, Name, SUBDIRS, ShardDir};

/// Nanoseconds since 1970, by this machine's clock.
pub type Time = u64;

pub const SECOND: Time = 1_000_000_000;
/// A restore allows for far ends whose clocks differ by less than this.
pub const SKEW: Time = 1800 * SECOND;

pub fn time_of(time: SystemTime) -> Time {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos().try_into().unwrap_or(Time::MAX))
}

pub fn now() -> Time {
    time_of(SystemTime::now())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BackingFile {
    pub name: Name,
    /// `None` for a label or a root.
    pub shard_dir: Option<ShardDir>,
}

impl BackingFile {
    pub fn new(shard_dir: ShardDir, name: Name) -> BackingFile {
        BackingFile { name, shard_dir: name.folder().map(|_| shard_dir) }
    }

    pub fn is_a_shard(self) -> bool {
        matches!(self.name, Name::Shard(_))
    }

    /// From the top of the backing.
    pub fn path(self) -> String {
        match self.shard_dir.zip(self.name.folder()) {
            Some((shard_dir, folder)) => format!("{}/{}/{}", shard_dir.name(), folder.path(), self.name.file()),
            None => self.name.file(),
        }
    }

    /// `None` for a path at which regenfs keeps nothing.
    pub fn parse(path: &str) -> Option<BackingFile> {
        let (shard_dir, folder, file) = match path.split('/').collect::<Vec<_>>()[..] {
            [file] => {
                let name = Name::LABELS.into_iter().chain(Name::ROOTS).find(|name| name.file() == file)?;
                return Some(BackingFile { name, shard_dir: None });
            }
            [shard_dir, subdir, file] => {
                (shard_dir, (0..SUBDIRS).map(Folder::Subdir).find(|folder| folder.path() == subdir)?, file)
            }
            [shard_dir, _, part, file] => (shard_dir, Folder::parse_part(part.as_bytes())?, file),
            _ => return None,
        };
        let file = BackingFile::new(ShardDir::parse(shard_dir.as_bytes())?, folder.parse(file.as_bytes())?);
        (file.path() == path).then_some(file)
    }
}

/// The beginning or the end of one version of a file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Dated {
    pub time: Time,
    pub file: BackingFile,
}

impl Dated {
    pub fn text(self) -> String {
        format!("{}+{}", self.time, self.file.path().replace('/', "+"))
    }

    pub fn parse(text: &str) -> Option<Dated> {
        let (time, path) = text.split_once('+')?;
        Some(Dated { time: time.parse().ok()?, file: BackingFile::parse(&path.replace('+', "/"))? })
    }
}

#[test]
fn every_kind_of_file_is_found_again_by_its_kept_name() {
    use crate::backing::SegmentId;
    let shards = [SegmentId::unordered([0xab; 16]), SegmentId::first_with(70_000)].map(Name::Shard);
    let others = [Name::Label(true), Name::Root(false), Name::Log { term: [3; 16], record: 9 }];
    for name in shards.into_iter().chain(others) {
        let dated = Dated { time: 17, file: BackingFile::new(ShardDir([1, 2, 3, 4]), name) };
        assert_eq!(Dated::parse(&dated.text()), Some(dated));
    }
    let kept = "17+shards-01020304+1+part-000000011+00000001117000000000000000000000";
    assert_eq!(Dated::parse(kept).map(|dated| dated.file.name), Some(shards[1]));
    assert_eq!([kept.replace("+1+", "+2+").as_str(), "17+..+root0", "root0"].map(Dated::parse), [None; 3]);
}
