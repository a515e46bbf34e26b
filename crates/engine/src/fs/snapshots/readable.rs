//! Whether a snapshot's file is known to be lost. No data is read to find that out.

use crate::base::error::{Error, Result};
use crate::base::sabotage::{self, Bug};
use crate::fs::filesystem::Fs;
use crate::fs::inode::{Kind, Node};
use crate::fs::keys::Ino;
use crate::store::Snapshot;

/// Where there are losses that the ledger does not record, such as absent backings: says whether they hit a file.
pub type OtherLosses<'a> = Option<&'a dyn Fn(Ino) -> bool>;

pub struct Readable<'a> {
    fs: &'a Fs,
    other_losses: OtherLosses<'a>,
    is_in_doubt: bool,
}

impl<'a> Readable<'a> {
    pub fn new(fs: &'a Fs, snapshot: &Snapshot, other_losses: OtherLosses<'a>) -> Readable<'a> {
        let is_in_doubt = snapshot.is_damaged || other_losses.is_some() || fs.store().commit_view().has_loss();
        Readable { fs, other_losses, is_in_doubt }
    }

    /// Whether any file of the snapshot may be lost.
    pub fn is_in_doubt(&self) -> bool {
        self.is_in_doubt
    }

    /// Fails if some of the file's bytes are known to be lost.
    pub fn check(&self, file: &Node) -> Result<()> {
        let (view, lost) = (self.fs.store().commit_view(), Err(Error::Unreadable("the snapshot's version")));
        if file.inode.kind() != Kind::RegularFile
            || sabotage::is_on(Bug::RestoresWhatIsLost)
            || !(self.is_in_doubt || view.has_loss())
        {
            return Ok(());
        }
        let mut next = Some(0);
        while let Some(offset) = next {
            let places = self.fs.places(file.ino, offset)?;
            if places.found.iter().try_fold(false, |is_hit, place| view.is_hit(place).map(|also| is_hit || also))? {
                return lost;
            }
            next = places.next;
        }
        if self.other_losses.is_some_and(|is_hit| is_hit(file.ino)) { lost } else { Ok(()) }
    }
}
