//! What each command does. One on a pool sends it a request, and prints the reply.

pub mod bench;
pub mod check;
pub mod diff;
pub mod event;
pub mod export;
pub mod far_end;
pub mod generator;
pub mod history;
pub mod init;
pub mod key;
pub mod maintain;
pub mod plan;
pub mod salvage;
pub mod setup;
pub mod snapshot;
pub mod status;
pub mod unmount;
pub mod versions;
pub mod watchers;
pub mod web;
