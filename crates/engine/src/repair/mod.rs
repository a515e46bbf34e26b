//! Makes shards of one segment again. A shard leaves this module only after it has been verified,
//! so repair never spreads a lie. `service` decides which segments, and when.

mod examine;
mod inquiry;
mod outcome;
mod rebuild;

pub use examine::{Examination, begin_reading, examine};
pub use inquiry::Inquiry;
pub use rebuild::rebuild;

pub use outcome::{Shards, Traffic};
