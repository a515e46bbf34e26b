//! Where the files go that salvage or an export has read.

use std::ffi::OsStr;
use std::path::Path;

use crate::base::error::Result;
use crate::fs::item::Item;
use crate::store::Part;

/// A sink has a current directory, and at most one open file. After `Error::Failed` or `Error::Posix` salvage goes on with
/// the next file; any other error ends it.
pub trait Sink {
    /// Whether a file that would read as zeros where its bytes are unknown has to go to `lost+found`.
    fn sets_gaps_apart(&self) -> bool;

    /// Makes the root directory, `top`, the current directory, and starts the report, which lies in `lost_found` there.
    fn start(&mut self, top: &Item, lost_found: &OsStr, report: &OsStr) -> Result<()>;

    /// A directory with inode 0 is one of salvage's own, and may be there already.
    fn enter(&mut self, name: &OsStr, directory: &Item) -> Result<()>;

    /// Goes back up from the current directory. The root directory has no `name`.
    fn leave(&mut self, name: Option<&OsStr>, directory: &Item) -> Result<()>;

    /// Makes `name` in the current directory; `path` leads there from the root. Says whether it is a new file, which has to be filled and closed, and not another name for one.
    fn create(&mut self, path: &Path, name: &OsStr, item: &Item) -> Result<bool>;

    /// Opens a private file of salvage's own, which needs no closing. Says whether it is new.
    fn open_unverified(&mut self, name: &OsStr) -> Result<bool>;

    /// Adds bytes, or a stretch of lost ones, to the open file.
    fn put(&mut self, offset: u64, part: &Part) -> Result<()>;

    /// Gives the open file the size and attributes of `item`.
    fn close(&mut self, name: &OsStr, item: &Item) -> Result<()>;

    /// Appends to the report.
    fn report(&mut self, text: &str) -> Result<()>;
}
