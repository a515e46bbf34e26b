//! Where salvaged files go.

use std::ffi::OsStr;
use std::path::Path;

use crate::base::error::Result;
use crate::fs::item::Item;
use crate::store::Part;

/// It has a current directory, and at most one open file. After `Error::Failed` or `Error::Posix` salvage goes on with
/// the next file; any other error ends it.
pub trait Sink {
    /// Whether a file that would read as zeros where its bytes are unknown has to go to `lost+found`.
    fn sets_gaps_apart(&self) -> bool;

    /// Makes the top the current directory, and starts the report, which lies in `lost_found` there.
    fn start(&mut self, top: &Item, lost_found: &OsStr, report: &OsStr) -> Result<()>;

    /// A directory with inode 0 is one of salvage's own, and may be there already.
    fn enter(&mut self, name: &OsStr, directory: &Item) -> Result<()>;

    /// The top has no name.
    fn leave(&mut self, name: Option<&OsStr>, directory: &Item) -> Result<()>;

    /// Says whether it is a new file, which has to be filled and closed, and not another name for one.
    fn create(&mut self, path: &Path, name: &OsStr, item: &Item) -> Result<bool>;

    /// Opens a private file of salvage's own, which needs no closing. Says whether it is new.
    fn open_unverified(&mut self, name: &OsStr) -> Result<bool>;

    fn put(&mut self, offset: u64, part: &Part) -> Result<()>;

    fn close(&mut self, name: &OsStr, item: &Item) -> Result<()>;

    fn report(&mut self, text: &str) -> Result<()>;
}
