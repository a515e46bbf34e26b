//! A salvage in place deletes nothing until the owner has accepted it. What cannot work without deleting waits for that.

use super::Service;
use crate::backing::SegmentId;
use crate::base::error::{Error, Result};

impl Service {
    /// What the owner has to do, as a sentence.
    pub(super) fn how_to_accept(&self) -> String {
        format!(
            "Read report.txt in the pool's lost+found, and if you have all that you can get back, run {}.",
            self.command("repair --accept-salvage", "")
        )
    }

    /// For a command that rewrites what is stored.
    pub(super) fn check_no_salvage_waits(&self) -> Result<()> {
        if self.pool().members.kept_below().is_none() {
            return Ok(());
        }
        Err(Error::Failed(format!(
            "all that the pool held before its salvage is still kept, and so cannot be rewritten\n{} Nothing was changed.",
            self.how_to_accept()
        )))
    }

    /// Without a salvage that waits, it does nothing.
    pub fn accept_salvage(&self) -> Result<()> {
        let members = &self.pool().members;
        if members.kept_below().is_none() {
            return Ok(());
        }
        members.check_writable().map_err(|error| self.refusal(error))?;
        members.update_chores(|chores, _| (chores.kept_below, chores.compare_from) = (None, SegmentId::FIRST));
        members.doubt_from(SegmentId::FIRST);
        self.fs.store().commit()
    }
}
