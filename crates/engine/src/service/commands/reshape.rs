//! `reshape`: what a change of code would give and cost, and its start.

use serde::{Deserialize, Serialize};

use super::refusal::{check_may_rewrite, check_writable, refusal, unfinished};
use crate::backing::SegmentId;
use crate::base::error::{Error, Result};
use crate::base::text::{counted, size};
use crate::code::{Family, Params, Request};
use crate::pool::{Compression, can_lose_and_write};
use crate::service::context::Context;
use crate::service::flush::flush;
use crate::service::maintenance::Maintenance;
use crate::service::space::{fit, measure_space};
use crate::service::status::how_to_accept;

#[derive(Serialize, Deserialize)]
pub struct ReshapePlan {
    /// The code before and after, and the space that it needs.
    pub text: String,
    /// What the pool gives up.
    pub warnings: Vec<String>,
    /// There is no quorum, so it takes the owner's word that the absent backings are dead.
    pub needs_force: bool,
}

fn secrecy_of(params: Params) -> String {
    match (params.family, params.l) {
        (Family::WeakMbr, _) => "weak secrecy".into(),
        (Family::AontMbr, _) => "weak secrecy without random symbols".into(),
        (_, 0) => "no secrecy beyond the key".into(),
        (_, l) if params.m == 0 => format!("secrecy {l}"),
        (_, l) => format!("secrecy {l},{}", params.m),
    }
}

fn describe(params: Params) -> String {
    format!("{params}: any {} may be lost, {}", counted(params.can_lose(), "backing"), secrecy_of(params))
}

/// When a pool of so many backings turns read-only, as a sentence, if that is before it has lost all that it may.
pub fn when_read_only(params: Params, backings: usize) -> Option<String> {
    let first = can_lose_and_write(params, backings) + 1;
    (first <= params.can_lose()).then(|| {
        format!("With {} lost the pool is read-only, until one is back or replaced.", counted(first, "backing"))
    })
}

/// What `after` lacks of `before`.
fn losses(before: Params, after: Params, liars: usize) -> Vec<String> {
    let mut losses = Vec::new();
    if after.can_lose() < before.can_lose() {
        let (was, will_be) = (before.can_lose(), counted(after.can_lose(), "backing"));
        losses.push(format!("the pool will survive the loss of only {will_be}, not {was}; --tolerate sets that"));
    }
    // At minimum bandwidth, watching a repair tells nothing more.
    let watchers = |params: Params| if params.family == Family::Msr { params.m } else { params.l };
    let loses_weak = before.family.is_weakly_secret() && ![before.family, Family::WeakMbr].contains(&after.family);
    if after.l < before.l || (before.m > 0 && watchers(after) < before.m) || loses_weak {
        let flag = if loses_weak { format!("--code {}", before.family.name()) } else { "--secrecy".into() };
        losses.push(format!(
            "the pool has {}, and will have {}; {flag} keeps it",
            secrecy_of(before),
            secrecy_of(after)
        ));
    }
    if after == Params::MIRROR && before != after {
        losses.push("in a mirror, each backing alone holds everything, and the key".into());
    }
    if after.locatable(after.n()) < liars {
        losses.push(format!("the new code cannot be mounted with --liars {liars}"));
    }
    losses
}

fn resolve(cx: &Context, request: &Request) -> Result<Params> {
    request
        .resolve(cx.pool().members.roster().active().len())
        .map_err(|impossible| Error::Usage(impossible.to_string()))
}

pub fn plan_reshape(cx: &Context, request: &Request) -> Result<ReshapePlan> {
    let (pool, roster, params) = (cx.pool(), cx.pool().members.roster(), resolve(cx, request)?);
    let present = roster.active() & pool.members.writable();
    let needs_force = !pool.members.has_quorum();
    // Accepting a salvage takes a quorum, and a forced reshape may be the only way to one.
    if !needs_force {
        check_may_rewrite(cx)?;
    }
    if present.len() < roster.params.k() || (needs_force && cx.findings().has_loss()) {
        check_writable(cx)?;
    }
    if present.len() < params.n() {
        let (n, here) = (params.n(), present.len());
        return Err(refusal(cx, Error::Failed(format!("this reshape needs {n} backings, and only {here} work"))));
    }
    if params.k() + pool.settings().liars > params.n() {
        return Err(Error::Usage(format!(
            "under this mount's --liars, {params} could not be read\nGive a higher --tolerate. Nothing was changed."
        )));
    }
    if !needs_force {
        measure_space(cx)?;
    }
    let (after, now) = (fit(cx, params, present), fit(cx, roster.params, present));
    let mut text = if params == roster.params && cx.store().commit_view().has_unordered_segments() {
        format!("The pool stays in {}.\nWhat was written in format 1 is rewritten in format 2.", describe(params))
    } else if params == roster.params && !roster.is_reshaping() {
        format!("The pool is already in {}.", describe(params))
    } else {
        format!(
            "Before: {}.\nAfter:  {}.\nThe data then needs {} on the backings; it takes {} now, and they can hold {}.",
            describe(roster.params),
            describe(params),
            size(after.needed),
            size(now.needed),
            size(after.available)
        )
    };
    text.extend(
        when_read_only(params, present.len())
            .filter(|_| params != roster.params)
            .map(|sentence| format!("\n{sentence}")),
    );
    if roster.gives_up_compression_for(params)
        && (roster.compression != Compression::Off || cx.store().commit_view().saved_bytes() > 0)
    {
        text += "\nCompression is turned off and undone, since sizes say something about contents.";
    }
    if after.needed > after.available.max(now.needed) {
        return Err(Error::Failed(format!("{text}\nAdd a backing or delete files first. Nothing was changed.")));
    }
    let mut warnings = losses(roster.params, params, pool.settings().liars);
    if needs_force {
        warnings.push("the pool will go on without the missing backings, which must not be in use elsewhere".into());
    }
    Ok(ReshapePlan { text, warnings, needs_force })
}

/// Starts it.
pub fn reshape(cx: &Context, request: &Request) -> Result<()> {
    plan_reshape(cx, request)?;
    let (pool, params) = (cx.pool(), resolve(cx, request)?);
    check_writable(cx)?;
    let is_done_or_begun = !cx.store().commit_view().has_unordered_segments() || pool.members.roster().is_reshaping();
    if params == pool.members.params() && is_done_or_begun {
        Ok(())
    } else {
        cx.store().committer.after_commit(|| pool.set_params(params))
    }
}

/// Starts it, also where only the backings that are left can agree to it.
pub fn reshape_by_force(cx: &Context, request: &Request) -> Result<()> {
    if !plan_reshape(cx, request)?.needs_force {
        return reshape(cx, request);
    }
    cx.pool().members.shrink_by_force(resolve(cx, request)?)?;
    cx.store().commit()
}

/// With `existing`, starts to rewrite what is stored.
pub fn compress(cx: &Context, compression: Compression, existing: bool) -> Result<()> {
    let (pool, store) = (cx.pool(), cx.store());
    check_writable(cx)?;
    if existing {
        check_may_rewrite(cx)?;
    }
    store.commit()?;
    let (saved, free) = (store.commit_view().saved_bytes(), cx.fs().free_bytes());
    if existing && compression == Compression::Off && saved > free {
        return Err(Error::Failed(format!(
            "without compression the data takes {} more, and only {} are free\nAdd a backing or delete files first. Nothing was changed.",
            size(saved),
            size(free)
        )));
    }
    let end = SegmentId::first_with(if compression == Compression::Off {
        SegmentId::COUNTERS - 1
    } else {
        pool.segments.open_counters().end
    });
    pool.members.set_compression(compression, existing.then_some(end));
    store.commit()
}

pub fn wait_for_reshape(cx: &Context, maintenance: &Maintenance) -> Result<()> {
    cx.wait_for_maintenance();
    flush(cx, maintenance)?;
    if cx.pool().members.roster().is_reshaping() && cx.pool().members.kept_below().is_some() {
        return Err(Error::Failed(format!(
            "the pool takes writes again, but its data is rewritten only once its salvage is accepted\n{}",
            how_to_accept(cx)
        )));
    } else if cx.pool().members.roster().is_reshaping() {
        return Err(unfinished(cx, "some data has not been rewritten yet"));
    }
    Ok(())
}
