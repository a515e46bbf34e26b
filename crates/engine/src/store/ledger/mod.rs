//! How a commit changes the ledger, and what it refuses. A draft belongs to one commit, and is never shared.

mod draft;
mod edits;
mod held;
mod rewind;

pub use draft::{Books, Draft, Finished, corrected, set_holder};
pub use edits::{Correction, Edit, Fresh, NewSegment};
pub use held::{bytes_freed_by, each_unshared, snapshots_with_sizes};
pub use rewind::{check_rewind, open_view};
