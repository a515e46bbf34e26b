//! The codes that a pool may have, and the flags that select each.

use regenerating_codes::internals::rows::{Family, Params};

/// All but plain Reed–Solomon, which the pool's format does not know.
pub const FAMILIES: [Family; 7] =
    [Family::Msr, Family::Mbr, Family::Mbcr, Family::WeakMbr, Family::AontMbr, Family::Clay, Family::Mirror];

/// With more rows in a shard, a small read would be scattered over too many of them.
const MAX_CLAY_ALPHA: usize = 256;

/// Names the first rule that `params` break, as the code of a pool.
pub fn check(params: Params) -> Result<Params, &'static str> {
    if !FAMILIES.contains(&params.family) {
        return Err("a pool takes only regenerating codes");
    }
    if params.check_shape()?.family == Family::Clay && params.alpha() > MAX_CLAY_ALPHA {
        return Err("clay needs (n - k)^ceil(n / (n - k)) <= 256");
    }
    Ok(params)
}

/// Every code with `n` shards that a pool may have.
pub fn all_allowed(n: usize) -> impl Iterator<Item = Params> {
    Params::all(n).filter(|&params| check(params).is_ok())
}

/// The flags that select a code on `backings` backings.
pub fn flags(params: Params, backings: usize) -> String {
    if params == Params::MIRROR {
        return "--code mirror".into();
    }
    let mut flags = format!("--code {} -k {}", params.family.name(), params.k);
    if params.family == Family::Mbcr {
        flags += &format!(" -t {}", params.t());
    } else if params.d != params.n - 1 {
        flags += &format!(" -d {}", params.d);
    }
    if params.l > 0 {
        flags += &format!(" --secrecy {}", params.secrecy());
    }
    if params.n() != backings {
        flags += &format!(" --width {}", params.n);
    }
    flags
}

/// Whether so many shards of a segment tell something to whoever has the key. `None` for a code that promises no secrecy.
pub fn breaks_secrecy(params: Params, shards: usize) -> Option<bool> {
    params.is_secret().then(|| if params.l > 0 { shards > params.l.into() } else { shards >= params.k() })
}
