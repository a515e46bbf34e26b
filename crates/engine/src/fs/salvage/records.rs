//! One inode's records, as far as the ruins have them.

use std::ops::Range;

use super::report::Verdict;
use crate::fs::extents::Extent;
use crate::fs::inode::{Inode, Kind};
use crate::fs::item::Item;
use crate::fs::keys::{self, GLOBAL, Ino, Part, key};
use crate::store::{Ruins, SalvagedRange};

pub fn stretches_of<'r>(ruins: &'r Ruins, ino: Ino, part: Part) -> Box<dyn Iterator<Item = SalvagedRange> + 'r> {
    ruins.stretches(&key(ino, part, &[]), &keys::end(ino, part))
}

pub fn all_stretches<'r>(ruins: &'r Ruins) -> Box<dyn Iterator<Item = SalvagedRange> + 'r> {
    ruins.stretches(&[], &[u8::MAX; 9])
}

pub enum Inquiry {
    Found {
        inode: Inode,
        is_old: bool,
        is_from_first_commit: bool,
    },
    /// The first commit has no such inode, or has one that was deleted.
    Absent,
    Lost,
}

pub fn inode_of(ruins: &Ruins, ino: Ino) -> Inquiry {
    let Some(SalvagedRange { entries, age, .. }) = stretches_of(ruins, ino, Part::Inode).next() else {
        return Inquiry::Lost;
    };
    match entries.get(&key(ino, Part::Inode, &[])[..]).map(|(value, is_old)| (Inode::parse(value), *is_old)) {
        _ if ino == GLOBAL => Inquiry::Absent,
        Some((Ok(inode), _)) if inode.nlink == 0 => Inquiry::Absent,
        Some((Ok(inode), is_old)) => Inquiry::Found { inode, is_old, is_from_first_commit: age == Some(0) },
        None if age == Some(0) => Inquiry::Absent,
        _ => Inquiry::Lost,
    }
}

/// Notes in `verdict` what a stretch's age means for what is read from it.
pub fn weigh(stretch: &SalvagedRange, verdict: &mut Verdict) {
    verdict.is_old |= stretch.age.is_some_and(|age| age > 0);
    verdict.is_incomplete |= stretch.age.is_none();
}

/// With its attributes and its target.
pub fn item_of(ruins: &Ruins, ino: Ino, inode: Inode, verdict: &mut Verdict) -> Item {
    let mut item = Item::bare(ino, inode);
    for stretch in item.inode.has_xattrs.then(|| stretches_of(ruins, ino, Part::Xattr)).into_iter().flatten() {
        weigh(&stretch, verdict);
        item.xattrs.extend(stretch.entries.into_iter().map(|(key, (value, _))| (keys::rest(&key).to_vec(), value)));
    }
    if item.inode.kind() == Kind::Symlink {
        for stretch in stretches_of(ruins, ino, Part::Target) {
            weigh(&stretch, verdict);
            item.target.extend(stretch.entries.into_values().flat_map(|(value, _)| value));
        }
        verdict.is_lost |= item.target.is_empty();
    }
    item
}

pub enum FilePart {
    Extent {
        extent: Extent,
        is_old: bool,
    },
    /// It is not known what lies there.
    Gap(Range<u64>),
    /// An earlier commit had to say what lies in the next part of the file.
    OldPart,
}

/// Of a file of `size` bytes, in order. An extent may overlap an old one before it, and then counts.
pub fn contents_of<'r>(ruins: &'r Ruins, ino: Ino, size: u64) -> impl Iterator<Item = FilePart> + 'r {
    let (mut at, mut is_after_a_gap) = (0, false);
    let stretches = stretches_of(ruins, ino, Part::Extent).map(Some).chain([None]);
    stretches.flat_map(move |stretch| {
        let Some(SalvagedRange { entries, age, .. }) = stretch else {
            return Vec::from_iter(is_after_a_gap.then_some(FilePart::Gap(at..size)));
        };
        let mut found = Vec::from_iter(age.is_some_and(|age| age > 0).then_some(FilePart::OldPart));
        is_after_a_gap |= age.is_none();
        for (key, (value, is_old)) in entries {
            let Ok(extent) = Extent::parse(&key, &value) else {
                is_after_a_gap = true;
                continue;
            };
            found.extend(is_after_a_gap.then(|| FilePart::Gap(at..extent.offset.min(size))));
            let wanted = if is_old { at } else { 0 }..size;
            if extent.offset < wanted.end && wanted.start < extent.end() && !wanted.is_empty() {
                found.push(FilePart::Extent { extent: extent.within(wanted), is_old });
            }
            (at, is_after_a_gap) = (at.max(extent.end().min(size)), age.is_none());
        }
        found
    })
}
