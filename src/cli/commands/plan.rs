//! `plan`: what some number of backings would give.

use serde::Serialize;

use regenfs_engine::base::error::{Error, Result};
use regenfs_engine::base::text::size;
use regenfs_engine::code::{self, Family, Params, Request};
use regenfs_engine::pool::{Spread, can_lose_and_write, usable_bytes};

use crate::cli::arguments::args;
use crate::cli::rendering::output::{say, say_json};
use crate::cli::rendering::table::columns;

#[derive(Serialize)]
struct Figures {
    name: &'static str,
    n: usize,
    k: usize,
    d: usize,
    t: usize,
    alpha: usize,
    symbols: usize,
    data_symbols: usize,
    overhead: f64,
    can_lose: usize,
    can_lose_and_write: usize,
    can_lie: usize,
    secrecy: [u8; 2],
    repair_symbols: usize,
    /// With `--sizes`.
    #[serde(skip_serializing_if = "Option::is_none")]
    usable_bytes: Option<u64>,
    /// These three with `--sites`.
    can_lose_sites: Option<usize>,
    a_site_can_read: Option<bool>,
    a_site_breaks_secrecy: Option<bool>,
}

fn figures(params: Params, backings: usize, sizes: &[u64], sites: &[u8]) -> Figures {
    let spread =
        (!sites.is_empty()).then(|| sites.iter().copied().map(usize::from).collect::<Spread>().evenest(params.n()));
    Figures {
        name: params.family.name(),
        n: params.n(),
        k: params.k(),
        d: params.d(),
        t: params.t(),
        alpha: params.alpha(),
        symbols: params.symbols(),
        data_symbols: params.data_symbols(),
        overhead: params.overhead(),
        can_lose: params.can_lose(),
        can_lose_and_write: can_lose_and_write(params, backings),
        can_lie: params.locatable(params.n()),
        secrecy: [params.l, params.m],
        repair_symbols: params.repair_symbols(),
        usable_bytes: (!sizes.is_empty()).then(|| usable_bytes(sizes, params)),
        can_lose_sites: spread.as_ref().map(|spread| spread.can_lose(params.can_lose())),
        a_site_can_read: spread.as_ref().map(|spread| spread.largest() >= params.k()),
        a_site_breaks_secrecy: spread.and_then(|spread| code::breaks_secrecy(params, spread.largest())),
    }
}

/// A few tolerances, then each other code and secrecy at the default k.
fn sensible(backings: usize) -> Vec<Params> {
    let tolerances = (1..=4).chain([backings / 2]).map(|lost| Request { tolerate: Some(lost), ..Request::default() });
    let code = |family: Family, l: usize| Request { code: Some(family), secrecy: Some((l, 0)), ..Request::default() };
    let others = [
        (Family::Mbr, 0),
        (Family::WeakMbr, 0),
        (Family::AontMbr, 0),
        (Family::Mbcr, 0),
        (Family::Msr, 1),
        (Family::Mbr, 1),
        (Family::Mbcr, 1),
    ];
    let mut choices = Vec::new();
    for params in
        tolerances.chain(others.map(|(family, l)| code(family, l))).filter_map(|request| request.resolve(backings).ok())
    {
        choices.extend(Some(params).filter(|params| !choices.contains(params)));
    }
    choices
}

pub fn plan(args: &args::Plan) -> Result<u8> {
    let on_sites = Some(args.sites.iter().copied().map(usize::from).sum()).filter(|&count| count > 0);
    let (backings, request) = (args.n.or(on_sites).unwrap_or(args.sizes.len()), args.code.request());
    if on_sites.is_some_and(|count| count != backings) {
        return Err(Error::Usage(format!("the counts of --sites have to add up to the {backings} backings")));
    }
    let sizes = match args.sizes[..] {
        [each] => vec![each; backings.min(256)],
        _ if args.sizes.is_empty() || args.sizes.len() == backings => args.sizes.clone(),
        _ => return Err(Error::Usage(format!("--sizes needs one size for all {backings} backings, or one for each"))),
    };
    let chosen = request.resolve(backings).map_err(|impossible| Error::Usage(impossible.to_string()))?;
    if args.json {
        return say_json(&figures(chosen, backings, &sizes, &args.sites)).map(|()| 0);
    }
    let is_open = request == Request::default();
    let row = |params: Params| {
        let figures = figures(params, backings, &sizes, &args.sites);
        let usable = figures.usable_bytes.map_or(format!("{:.0}%", 100.0 / figures.overhead), size);
        let repair = figures.repair_symbols as f64 / (figures.k * figures.alpha) as f64;
        let flags = code::flags(params, backings) + if is_open && params == chosen { " (default)" } else { "" };
        let mut cells = vec![
            flags,
            usable,
            figures.can_lose.to_string(),
            figures.can_lose_and_write.to_string(),
            figures.can_lie.to_string(),
            params.l.to_string(),
            format!("{repair:.2}"),
        ];
        if let Some(sites) = figures.can_lose_sites {
            let gets = match (figures.a_site_can_read, figures.a_site_breaks_secrecy) {
                (Some(true), _) => "all",
                (_, Some(false)) => "nothing",
                _ => "some",
            };
            cells.extend([sites.to_string(), gets.into()]);
        }
        cells
    };
    let mut heading = ["CODE", "USABLE", "MAY BE LOST", "STAYS WRITABLE", "MAY LIE", "LEARN NOTHING", "REPAIR"]
        .map(str::to_owned)
        .to_vec();
    heading.extend(on_sites.iter().flat_map(|_| ["SITES LOST", "ONE SITE READS"]).map(str::to_owned));
    let rows: Vec<Vec<String>> = [heading]
        .into_iter()
        .chain(if is_open { sensible(backings) } else { vec![chosen] }.into_iter().map(row))
        .collect();
    say(columns(&rows, 1).join("\n"))?;
    say("\nSTAYS WRITABLE: with so many lost. With more the pool is read-only, until one is back or replaced.
MAY LIE: backings that have the key and forge tags; without the key, all that may be lost.
LEARN NOTHING: even with the key and unlimited computing power.
REPAIR: what helpers send for each byte rebuilt, where Reed-Solomon is 1.")?;
    if on_sites.is_some() {
        say(
            "SITES LOST: how many whole sites may be lost, whichever they are.\nONE SITE READS: what the shards of the largest site give to whoever has the key.",
        )?;
    }
    if request.width.is_none() && backings > Params::MIN_N {
        say(format_args!(
            "\nThese put a shard on each backing, so the smallest drive sets the size. With a lower --width, drives of\ndifferent sizes fill up together, and their free space can take a dead one's shards: try --width {}.",
            backings - 1
        ))?;
    }
    Ok(0)
}
