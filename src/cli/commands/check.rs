//! `check`: the audit of a pool's own records.

use indicatif::ProgressBar;
use regenfs_engine::base::error::Result;
use regenfs_engine::service::{Reply, Request};

use crate::cli::access::open::How;
use crate::cli::access::target::{REFRESH, Target};
use crate::cli::arguments::shared_args::Pool;
use crate::cli::rendering::output::{say, say_json};
use crate::cli::system::control::unexpected;

pub fn check(pool: &Pool, json: bool) -> Result<u8> {
    let target = Target::at_rest(&pool.paths, (&pool.key).into(), How::offline(true))?;
    let spinner = ProgressBar::new_spinner().with_message("reading the pool's records");
    spinner.enable_steady_tick(REFRESH);
    let reply = target.call(&Request::Check);
    spinner.finish_and_clear();
    let Reply::Check(report) = reply? else { return Err(unexpected()) };
    if json {
        say_json(&report)?;
    } else {
        if !report.ok {
            say("The pool's own records do not add up:")?;
        }
        report.problems.iter().try_for_each(|problem| say(format_args!("  {problem}")))?;
        if let more @ 1.. = report.problem_count - report.problems.len() as u64 {
            say(format_args!("  and at least {more} more"))?;
        }
        say(&report.advice)?;
    }
    Ok(if report.ok { 0 } else { 3 })
}
