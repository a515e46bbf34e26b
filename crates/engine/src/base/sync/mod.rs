//! Threads, locks and condition variables. Everything above the `Backing` trait takes them from here, and its time from
//! [`clock`](super::clock).
//!
//! They are the system's, unless the thread has a [`Scheduler`]. The simulator installs one, and so runs the code that ships in
//! an order that a seed picks. A lock that the whole process shares cannot come from here, since a scheduler knows only its own threads.

mod condvar;
mod mutex;
pub mod rank;
pub mod scheduler;
pub mod thread;

pub use condvar::Condvar;
pub use mutex::{Mutex, MutexGuard};
pub use rank::Rank;
pub use scheduler::Scheduler;
