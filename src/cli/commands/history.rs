//! `history`: what has happened to a pool.

use regenfs_engine::base::clock::local_time;
use regenfs_engine::base::error::Result;
use regenfs_engine::base::names::printable;
use regenfs_engine::service::{HistoryEntry, Reply, Request};

use crate::cli::access::open::How;
use crate::cli::access::target::Target;
use crate::cli::arguments::args::Pool;
use crate::cli::rendering::output::{say, say_json};
use crate::cli::system::control::unexpected;

pub fn history(pool: &Pool, json: bool) -> Result<u8> {
    let target = Target::at_rest(&pool.paths, (&pool.key).into(), How::offline(true))?;
    let Reply::History(all) = target.call(&Request::History)? else { return Err(unexpected()) };
    let width = all.iter().map(|entry| entry.kind.len()).max().unwrap_or(0);
    let line = |HistoryEntry { time, kind, message, .. }: &HistoryEntry| {
        printable(format!("{}  {kind:width$}  {message}", local_time(*time)))
    };
    match json {
        true => say_json(&all),
        false if all.is_empty() => say("The pool has no history yet."),
        false => say(all.iter().map(line).collect::<Vec<_>>().join("\n")),
    }
    .map(|()| 0)
}
