//! Makes files of a store's [ruins](crate::store::Ruins), and says of each how far it can be trusted.
//!
//! Only the newest metadata can call a file whole. The [walk](walk) follows names from the top, and then takes what
//! has lost its name. What the metadata does not account for is put together from the summaries, as
//! [unverified](unverified). All goes to a [`Sink`]: a directory, or [the pool itself](in_place).

mod in_place;
mod records;
mod report;
mod sink;
mod unverified;
mod walk;

pub use in_place::salvage_in_place;
pub use report::Counts;
pub use sink::Sink;
pub use walk::salvage;
