//! The check that a mount makes unless it is given `--incomplete`. It lists folders, and changes nothing.

use super::comparison::{Comparison, compare};
use crate::backing::SegmentId;
use crate::base::error::{Error, Result};
use crate::store::Store;

/// Fails if data is out of reach that absent or outdated backings would bring back, or that a rewind would give up.
pub fn check_complete(store: &Store) -> Result<()> {
    let pool = store.pool();
    if any_folder_from(store, pool.members.incomplete_from(), |found| found.could_be_completed) {
        return Err(Error::Incomplete);
    }
    // What such a commit lacks may have moved to later segments. Writing on from it would delete those as leftovers.
    let may_delete_moved_data = !pool.settings().read_only && pool.members.has_rewound_past_the_kept_commits();
    if may_delete_moved_data && any_folder_from(store, Some(SegmentId::FIRST), |found| found.finding.has_loss) {
        return Err(Error::TooFew(
            "the earlier commit lacks part of its data, which a salvage may still find\nIf backings are missing or slow to answer, attach them and try again. Otherwise mount with --read-only --rewind to see\nwhat is left, or mend the pool with `regenfs repair --salvage`. --rewind --incomplete mounts the newest commit whose\ndirectories can be read, and gives up what that lacks. Nothing was changed."
                .into(),
        ));
    }
    Ok(())
}

fn any_folder_from(store: &Store, mut from: Option<SegmentId>, is_wanted: impl Fn(&Comparison) -> bool) -> bool {
    let view = store.commit_view();
    let end = SegmentId::first_with(store.pool().segments.open_counters().end);
    while let Some(start) = from.filter(|&from| from < end) {
        // Folders without a segment need no listing.
        let first = view.segments(start, None, 1).map_or(Some(start), |found| found.first().map(|first| first.id));
        let Some(first) = first else { break };
        if is_wanted(&compare(store, first)) {
            return true;
        }
        from = Some(first.folder().next().first_id());
    }
    false
}
