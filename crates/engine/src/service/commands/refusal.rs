//! Errors that the pool's state explains. Each ends with what `status` advises.

use crate::base::error::{Error, Result};
use crate::pool::{Wariness, check_liars};
use crate::service::context::Context;
use crate::service::status::{how_to_accept, status};

/// A refusal that the pool's state explains, with the way out of that state.
pub fn refusal(cx: &Context, error: Error) -> Error {
    Error::with_exit_code(error.exit_code(), format!("{error}\n{} Nothing was changed.", status(cx).summary))
}

/// For a command that changes the pool.
pub fn check_writable(cx: &Context) -> Result<()> {
    cx.pool().members.check_writable().map_err(|error| refusal(cx, error))
}

/// For a command that was given `--liars`.
pub fn allow_for_liars(cx: &Context, liars: usize) -> Result<Wariness<'_>> {
    let (pool, roster) = (cx.pool(), cx.pool().members.roster());
    check_liars(roster.params, liars)?;
    let (here, needed) = ((pool.members.worth_waiting_for() & roster.holders()).len(), roster.params.k() + liars);
    if liars > pool.settings().liars && here < needed {
        return Err(Error::TooFew(format!(
            "under --liars {liars} the pool needs {needed} backings, and {here} are here\nAttach the others, or leave that flag out. Nothing was changed."
        )));
    }
    Ok(pool.allow_for_liars(liars))
}

/// For work that has stopped short of its end.
pub fn unfinished(cx: &Context, what: &str) -> Error {
    Error::Failed(format!("{what}\n{}", status(cx).summary))
}

/// For a command that rewrites what is stored.
pub fn check_may_rewrite(cx: &Context) -> Result<()> {
    if cx.pool().members.doubts_the_books() {
        return Err(refusal(cx, Error::Failed("nothing can be rewritten while nothing is freed".into())));
    } else if cx.pool().members.kept_below().is_none() {
        return Ok(());
    }
    Err(Error::Failed(format!(
        "all that the pool held before its salvage is still kept, and so cannot be rewritten\n{} Nothing was changed.",
        how_to_accept(cx)
    )))
}

pub fn check_quorum_for_keys(cx: &Context) -> Result<()> {
    if !cx.pool().members.has_quorum() {
        return Err(Error::TooFew("too few backings take writes to change the pool's keys\nAttach the others and try again. Nothing was changed.".into()));
    }
    cx.pool().members.check_writable()
}
