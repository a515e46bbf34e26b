//! One page that shows a mounted pool, and changes nothing. It is a process of its own, which asks the mount at a fixed pace
//! and answers all clients from what it has heard.

mod guard;
mod poller;
mod server;

pub use guard::{Guard, Token};
pub use server::serve;
