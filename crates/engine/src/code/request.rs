//! From what a user asked for to a full set of parameters, or to the nearest set that works.

use serde::{Deserialize, Serialize};

use super::allowed::{all_allowed, check, flags};
use regenerating_codes::internals::rows::{Family, Params};

const BACKINGS: std::ops::RangeInclusive<usize> = 2..=Params::MAX_N;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Request {
    pub code: Option<Family>,
    pub tolerate: Option<usize>,
    pub k: Option<usize>,
    pub d: Option<usize>,
    pub t: Option<usize>,
    pub secrecy: Option<(usize, usize)>,
    pub width: Option<usize>,
}

#[derive(Debug, thiserror::Error)]
#[error("impossible parameters: {rule}\n{advice}")]
pub struct Impossible {
    rule: String,
    advice: String,
}

impl Request {
    pub fn resolve(&self, backings: usize) -> Result<Params, Impossible> {
        let is_a_mirror = self.code.map_or(backings == Params::MIRROR.n(), |family| family == Family::Mirror);
        let widest = self.width.unwrap_or(if is_a_mirror { Params::MIRROR.n() } else { backings.min(Params::MAX_N) });
        let wish = self.fill_in(widest);
        let wish = if is_a_mirror { Params { family: Family::Mirror, ..wish } } else { wish };
        let refuse = |rule: &str| Impossible { rule: rule.to_owned(), advice: self.advise(wish, backings) };
        self.check_consistency(wish, backings).map_err(refuse)?;
        check(wish).or_else(|rule| {
            // Clay's α grows fast with n, so a large pool takes stripes narrower than itself.
            let may_narrow = wish.family == Family::Clay && self.tolerate.is_some();
            let pinned = self.width.or(self.k).or(self.d).is_some();
            let mut narrower = (Params::MIN_N..widest).rev().filter(|_| may_narrow && !pinned);
            narrower.find_map(|n| check(self.fill_in(n)).ok()).ok_or_else(|| refuse(rule))
        })
    }

    fn fill_in(&self, n: usize) -> Params {
        let k = self.k.or(self.tolerate.map(|lost| n.saturating_sub(lost))).unwrap_or(n.div_ceil(2));
        let high_rate = self.tolerate.is_some() && k > n.div_ceil(2) && self.secrecy.is_none_or(|(l, _)| l == 0);
        let family = self.code.unwrap_or(if high_rate { Family::Clay } else { Family::Msr });
        let t = if family == Family::Mbcr { self.t.unwrap_or(n.saturating_sub(k).clamp(1, 2)) } else { 1 };
        let d = self.d.unwrap_or(n.saturating_sub(t));
        let (l, m) = self.secrecy.unwrap_or_default();
        // At minimum bandwidth a newcomer stores all that it receives, so watching adds nothing.
        let m = if family == Family::Msr || m > l { m } else { 0 };
        let [n, k, d, l, m] = [n, k, d, l, m].map(|value| value.min(255) as u8);
        Params { family, n, k, d, l, m }
    }

    fn check_consistency(&self, wish: Params, backings: usize) -> Result<(), &'static str> {
        if !BACKINGS.contains(&backings) {
            return Err("a pool has 2 to 32 backings");
        }
        if wish.n() > backings {
            return Err("--width must be at most the number of backings");
        }
        if wish.family != Family::Mirror && self.tolerate.is_some_and(|lost| lost.saturating_add(2) > wish.n()) {
            return Err("--tolerate must leave at least 2 backings, or one alone would hold everything");
        }
        if self.k.zip(self.tolerate).is_some_and(|(k, lost)| k.saturating_add(lost) != wish.n()) {
            return Err("--tolerate F and -k K need K = n - F");
        }
        match self.t {
            Some(t) if wish.family != Family::Mbcr && t != 1 => Err("only mbcr takes -t"),
            Some(t) if wish.family == Family::Mbcr && wish.d().saturating_add(t) != wish.n() => {
                Err("mbcr needs n = d + t")
            }
            _ => Ok(()),
        }
    }

    fn advise(&self, wish: Params, backings: usize) -> String {
        if !BACKINGS.contains(&backings) {
            let nearest = backings.clamp(*BACKINGS.start(), *BACKINGS.end());
            return format!("The nearest that works is {nearest} backings.");
        }
        let distance = |other: &Params| {
            let gap = |a: u8, b: u8, weight: usize| usize::from(a.abs_diff(b)) * weight;
            gap(other.can_lose() as u8, wish.n.saturating_sub(wish.k), 6)
                + gap(other.l, wish.l, 6)
                + gap(other.m, wish.m, 3)
                + gap(other.n, wish.n, 2)
                + gap(other.n - other.d, wish.n.saturating_sub(wish.d), if self.d.or(self.t).is_some() { 2 } else { 1 })
        };
        let widths =
            if self.width.is_some() || wish.family == Family::Clay { Params::MIN_N.min(backings) } else { backings };
        let mut options: Vec<Params> = (widths..=backings).flat_map(all_allowed).collect();
        options.sort_by_key(|other| (distance(other), (other.overhead() * 100.0) as u64));
        let same = options.iter().find(|other| other.family == wish.family);
        let other = options.first().filter(|best| same.is_none_or(|same| distance(best) < distance(same)));
        let offers: Vec<String> = same.into_iter().chain(other).map(|&params| flags(params, backings)).collect();
        format!("The nearest that work on {backings} backings: {}", offers.join(", or "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn impossible_requests_name_the_rule_and_offer_flags_that_work() {
        let message = Request { k: Some(4), ..Request::default() }.resolve(6).unwrap_err().to_string();
        assert!(
            message.contains("2k - 2 <= d") && message.contains("--code msr -k 3, or --code clay -k 4"),
            "{message}"
        );
        let tolerate = |lost, backings| {
            Request { tolerate: Some(lost), ..Request::default() }.resolve(backings).unwrap().to_string()
        };
        assert_eq!(tolerate(3, 6), "msr n=6 k=3 d=5");
        assert_eq!(tolerate(2, 6), "clay n=6 k=4 d=5");
        assert_eq!(tolerate(2, 32), "clay n=16 k=14 d=15");
    }

    #[test]
    fn a_pool_takes_neither_reed_solomon_nor_the_widest_clay() {
        let ask = |family, k| {
            Request { code: Some(family), k: Some(k), d: Some(k.max(19)), ..Request::default() }.resolve(20)
        };
        assert!(ask(Family::ReedSolomon, 19).is_err());
        assert!(ask(Family::Clay, 16).unwrap_err().to_string().contains("<= 256"));
    }
}
