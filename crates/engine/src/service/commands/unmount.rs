//! `unmount`: refuses while some data is not durable.

use std::time::Duration;

use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::service::context::Context;
use crate::service::flush::flush;
use crate::service::maintenance::Maintenance;
use crate::service::status::command;
use crate::service::status::describe_loss;

/// A slow far member gets this long to catch up. It gets the rest at the next mount.
const CATCHING_UP: Duration = Duration::from_secs(10);

fn await_a_straggler(cx: &Context, maintenance: &Maintenance) -> Result<()> {
    let members = &cx.pool().members;
    if !members.is_a_straggler_behind() {
        return Ok(());
    }
    clock::poll(CATCHING_UP, Duration::from_millis(50), || Ok::<_, Error>(!members.is_a_straggler_behind()))?;
    members.wait_for_stragglers_again();
    cx.pool().watch();
    flush(cx, maintenance)
}

pub fn flush_for_unmount(cx: &Context, maintenance: &Maintenance) -> Result<()> {
    let Err(error) = flush(cx, maintenance).and_then(|()| await_a_straggler(cx, maintenance)) else { return Ok(()) };
    let step = match &error {
        _ if cx.pool().members.is_outdated() => {
            "Another mount has taken the pool over, so copy what you need out of this one"
        }
        Error::WrongBooks(_) => "Run `regenfs repair` on this mount, and try again",
        Error::Full => "Make room on the backings and try again",
        _ => "Attach the missing backings and try again",
    };
    let text = format!(
        "some data is not durable yet: {error}\n{step}. The pool stays mounted.\nAs a last resort, {} gives up {}.",
        command(cx, "unmount --force", ""),
        cx.store().transactions.at_risk().map_or("nothing".into(), describe_loss),
    );
    Err(if matches!(error, Error::Full | Error::WrongBooks(_)) { Error::Failed(text) } else { Error::TooFew(text) })
}
