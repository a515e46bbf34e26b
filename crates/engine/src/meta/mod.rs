//! The metadata tree: an ordered map of byte strings in immutable pages, each authenticated by
//! the hash in its parent's pointer.
//!
//! Changes collect in memory, in [`Changes`] laid over the tree, so making one never waits for a
//! page. A commit merges them in, copying only the pages that they touch.

mod cache;
mod difference;
mod merge;
mod page;
#[cfg(test)]
mod tests;
mod view;

pub use cache::PageCache;
pub use difference::first_difference;
pub use merge::{PageStore, merge};
pub use page::{PAGE, Page, Pointer, pages_in};
pub use view::{Change, Changes, Key, Value, View};
