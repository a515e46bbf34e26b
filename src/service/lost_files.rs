//! Names the files that have bytes in the lost parts of segments.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::backing::SegmentId;
use crate::base::error::{Error, Result};
use crate::base::text::unicode;
use crate::fs::{Fs, Ino, Kind, Visit};
use crate::store::Located;

/// A report names at most this many files.
const MAX_LOST_FILES: usize = 100_000;

pub fn files_hit(fs: &Fs, lost: &BTreeMap<SegmentId, Vec<Range<u64>>>) -> Result<Vec<String>> {
    let is_lost = |place: &Located| {
        let overlaps =
            |range: &Range<u64>| range.start < place.offset + u64::from(place.span.len) && place.offset < range.end;
        lost.get(&place.descriptor.id).is_some_and(|ranges| ranges.iter().any(overlaps))
    };
    let is_hit = |ino: Ino| {
        let mut next = Some(0);
        while let Some(offset) = next {
            let places = fs.places(ino, offset)?;
            if places.found.iter().any(is_lost) {
                return Ok(true);
            }
            next = places.next;
        }
        Ok::<bool, Error>(false)
    };
    let mut files = Vec::new();
    fs.walk(Ino::ROOT, |path, visit| {
        let hit = match visit {
            Visit::Node(ino, inode) if inode.kind() == Kind::RegularFile => {
                is_hit(ino).unwrap_or_else(|error| !matches!(error, Error::Posix(_)))
            }
            Visit::Unreadable => true,
            _ => false,
        };
        files.extend(
            (hit && files.len() < MAX_LOST_FILES)
                .then(|| if path.as_os_str().is_empty() { ".".to_owned() } else { unicode(path) }),
        );
        Ok(true)
    })?;
    files.sort();
    Ok(files)
}
