//! Files that are put together from the segments' summaries. Those know of no deletion, no truncation and no name.

use std::collections::BTreeSet;
use std::ffi::OsString;

use super::records::{Inquiry, inode_of};
use super::report::Verdict;
use super::sink::Sink;
use crate::base::error::Result;
use crate::fs::inode::MAX_SIZE;
use crate::fs::keys::{self, Ino, Part, key};
use crate::store::{Ruins, Wanted};

pub const DIRECTORY: &str = "unverified";

/// What the metadata does not account for of what was written to `ino`.
fn unaccounted(ruins: &Ruins, ino: Ino, has_lost_files: bool) -> Wanted {
    // A file that is lost may have been a copy of it.
    if has_lost_files && matches!(inode_of(ruins, ino), Inquiry::Absent) && ruins.is_newest() {
        return Wanted::IfInUse;
    }
    let stretches = ruins.stretches(&key(ino, Part::Inode, &[]), &keys::end(ino, Part::Extent));
    let doubtful = stretches.filter(|stretch| stretch.age != Some(0) || !ruins.is_newest());
    Wanted::From(doubtful.map(|stretch| stretch.data_end).min().unwrap_or(u64::MAX))
}

/// Writes them into the sink's current directory, with all that is left of the `hurt` inodes. `note` gets each
/// file's name, and again for each part of it that is lost.
pub fn gather<S: Sink>(
    ruins: &Ruins,
    hurt: &BTreeSet<Ino>,
    has_met_a_gap: bool,
    sink: &mut S,
    mut note: impl FnMut(&mut S, &OsString, Verdict) -> Result<()>,
) -> Result<()> {
    let (mut last, mut open) = (None, OsString::new());
    let wanted = |ino: u64| {
        last.take_if(|(known, _)| *known != ino);
        last.get_or_insert_with(|| {
            (
                ino,
                if hurt.contains(&Ino(ino)) {
                    Wanted::From(0)
                } else {
                    unaccounted(ruins, Ino(ino), has_met_a_gap || !hurt.is_empty())
                },
            )
        })
        .1
    };
    ruins.each_written_part(wanted, |owner, part| {
        let name = OsString::from(format!("{}-{:08x}", owner.ino, owner.generation));
        let (end, mut verdict) =
            (owner.offset.saturating_add(part.span.len.into()), Verdict { is_unverified: true, ..Verdict::default() });
        if end > MAX_SIZE {
            return Ok(());
        }
        let mut is_new = false;
        let mut save = || {
            is_new = std::mem::take(&mut open) != name && sink.open_unverified(&name)?;
            open = name.clone();
            if part.bytes.is_some() { sink.put(owner.offset, &part) } else { Ok(()) }
        };
        verdict.failure = super::report::failure_of(save())?;
        verdict.add_hole(if part.bytes.is_none() { owner.offset..end } else { 0..0 });
        if is_new || verdict.failure.is_some() || !verdict.holes.is_empty() {
            note(sink, &name, verdict)
        } else {
            Ok(())
        }
    })
}
