//! A code's parameters, the rules that they obey, and the figures that follow from them.

use std::fmt;

use super::gabidulin;

/// regenfs stores a family as its position here, so a new one goes at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "internals", derive(borsh::BorshSerialize, borsh::BorshDeserialize))]
#[cfg_attr(feature = "internals", derive(serde::Serialize, serde::Deserialize), serde(rename_all = "kebab-case"))]
pub enum Family {
    Msr,
    Mbr,
    Mbcr,
    WeakMbr,
    Clay,
    AontMbr,
    /// Two copies.
    Mirror,
    ReedSolomon,
}

impl Family {
    pub const ALL: [Family; 8] =
        [Self::Msr, Self::Mbr, Self::Mbcr, Self::WeakMbr, Self::AontMbr, Self::Clay, Self::Mirror, Self::ReedSolomon];

    pub fn name(self) -> &'static str {
        match self {
            Self::Msr => "msr",
            Self::Mbr => "mbr",
            Self::Mbcr => "mbcr",
            Self::WeakMbr => "weak-mbr",
            Self::Clay => "clay",
            Self::AontMbr => "aont-mbr",
            Self::Mirror => "mirror",
            Self::ReedSolomon => "reed-solomon",
        }
    }

    /// Whether fewer than k shards hide the data by a hash.
    pub fn is_weakly_secret(self) -> bool {
        matches!(self, Self::WeakMbr | Self::AontMbr)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "internals", derive(borsh::BorshSerialize, borsh::BorshDeserialize))]
pub struct Params {
    pub family: Family,
    pub n: u8,
    pub k: u8,
    pub d: u8,
    /// ℓ: this many shards tell nothing about the data.
    pub l: u8,
    /// Of the ℓ shards, this many may also watch their own repair. Zero except in `msr`.
    pub m: u8,
}

const MAX_CLAY_ALPHA: usize = 1024;
/// Where liars can only be found by trying subsets, at most this many of one size are tried.
const MAX_SUBSETS: usize = 500;

impl Params {
    pub const MIRROR: Params = Params { family: Family::Mirror, n: 2, k: 1, d: 1, l: 0, m: 0 };
    /// Of all codes but the mirror.
    pub const MIN_N: usize = 3;
    pub const MAX_N: usize = 32;

    pub fn n(self) -> usize {
        self.n.into()
    }

    pub fn k(self) -> usize {
        self.k.into()
    }

    pub fn d(self) -> usize {
        self.d.into()
    }

    /// How many lost shards are rebuilt together.
    pub fn t(self) -> usize {
        if self.family == Family::Mbcr { self.n() - self.d() } else { 1 }
    }

    pub fn can_lose(self) -> usize {
        self.n() - self.k()
    }

    /// Whether the code itself hides the data, without a key.
    pub fn is_secret(self) -> bool {
        self.l > 0 || self.family.is_weakly_secret()
    }

    /// Names the first rule that is broken. The other methods assume that none is.
    pub fn check(self) -> Result<Self, &'static str> {
        if self.check_shape()?.family == Family::Clay && self.alpha() > MAX_CLAY_ALPHA {
            return Err("clay needs (n - k)^ceil(n / (n - k)) <= 1024");
        }
        Ok(self)
    }

    /// [`Self::check`], without the limit on Clay's α.
    pub fn check_shape(self) -> Result<Self, &'static str> {
        let rule = |holds: bool, text: &'static str| if holds { Ok(()) } else { Err(text) };
        if self.family == Family::Mirror {
            return rule(self == Self::MIRROR, "a mirror has two shards, each of which holds everything")
                .map(|()| self);
        }
        let (n, k, d) = (self.n(), self.k(), self.d());
        rule((Self::MIN_N..=Self::MAX_N).contains(&n), "a stripe has 3 to 32 shards, except in a mirror")?;
        rule(k >= 2, "k must be at least 2, or one shard alone would hold everything")?;
        rule(k < n, "k must be less than n, or no shard could be lost")?;
        rule(k <= d && d < n, "d must lie between k and n - 1")?;
        rule(self.l < self.k, "the secrecy L must be less than k")?;
        rule(self.m <= self.l, "in the secrecy L,M, M must be at most L")?;
        rule(self.m == 0 || self.family == Family::Msr, "only msr takes the M of the secrecy L,M")?;
        match self.family {
            Family::Msr => {
                rule(d + 2 >= 2 * k, "msr needs 2k - 2 <= d <= n - 1")?;
                rule(usize::from(self.m) < self.alpha(), "msr needs the secrecy M to be less than d - k + 1")?;
            }
            Family::Mbr | Family::Mirror => {}
            Family::Mbcr => {
                rule(self.l == 0 || self.symbols() <= gabidulin::MAX_SYMBOLS, "secret mbcr needs k(2d - k + t) <= 255")?
            }
            Family::WeakMbr | Family::AontMbr => rule(self.l == 0, "only msr, mbr and mbcr take a secrecy L")?,
            Family::Clay => {
                rule(self.l == 0, "only msr, mbr and mbcr take a secrecy L")?;
                rule(d == n - 1, "clay needs d = n - 1")?;
            }
            Family::ReedSolomon => rule(self.l == 0 && d == k, "reed-solomon has d = k, and no secrecy")?,
        }
        Ok(self)
    }

    /// Rows in a shard.
    pub fn alpha(self) -> usize {
        match self.family {
            Family::Msr | Family::ReedSolomon => self.d() - self.k() + 1,
            Family::Mbr | Family::WeakMbr | Family::AontMbr | Family::Mirror => self.d(),
            Family::Mbcr => 2 * self.d() + self.t() - 1,
            Family::Clay => self.can_lose().pow(self.n().div_ceil(self.can_lose()) as u32),
        }
    }

    pub fn rows(self) -> usize {
        self.n() * self.alpha()
    }

    /// The symbols that `count` shards determine.
    fn symbols_in(self, count: usize) -> usize {
        match self.family {
            Family::Msr | Family::Clay | Family::ReedSolomon => count * self.alpha(),
            Family::Mbr | Family::WeakMbr | Family::AontMbr | Family::Mirror => {
                count * self.d() - count * count.saturating_sub(1) / 2
            }
            Family::Mbcr => count * (2 * self.d() - count + self.t()),
        }
    }

    /// B, or M for `mbcr`.
    pub fn symbols(self) -> usize {
        self.symbols_in(self.k())
    }

    pub fn data_symbols(self) -> usize {
        let (l, m) = (usize::from(self.l), usize::from(self.m));
        match self.family {
            Family::Msr => (self.k() - l) * (self.alpha() - m),
            Family::WeakMbr => self.symbols() - (self.d() - self.k() + 1),
            _ => self.symbols() - self.symbols_in(l),
        }
    }

    /// Stored bytes for each byte of data.
    pub fn overhead(self) -> f64 {
        self.rows() as f64 / self.data_symbols() as f64
    }

    /// Rows that one newcomer receives.
    pub fn repair_symbols(self) -> usize {
        match self.family {
            Family::Msr | Family::Mbr | Family::WeakMbr | Family::AontMbr | Family::Mirror | Family::ReedSolomon => {
                self.d()
            }
            Family::Mbcr => self.alpha(),
            Family::Clay => self.d() * self.alpha() / self.can_lose(),
        }
    }

    /// How many liars among `present` shards can be located.
    pub fn locatable(self, present: usize) -> usize {
        let bound = present.saturating_sub(self.k()) / 2;
        if !matches!(self.family, Family::Mbcr | Family::Clay) {
            return bound;
        }
        let subsets = |size: usize| (0..size).fold(1, |count, i| count * (present - i) / (i + 1));
        (1..=bound).take_while(|&size| subsets(size) <= MAX_SUBSETS).count()
    }

    /// The length of every slice is a multiple of this.
    pub fn quantum(self) -> usize {
        if self.family == Family::Mbcr && self.l > 0 { gabidulin::degree(self.symbols()) } else { 64 }
    }

    /// Every valid set of parameters with `n` shards.
    pub fn all(n: usize) -> impl Iterator<Item = Params> {
        let n = n.min(255) as u8;
        let shapes = (1..n).flat_map(move |k| (k..n).map(move |d| (k, d)));
        let levels = shapes.flat_map(|(k, d)| (0..k).flat_map(move |l| (0..=l).map(move |m| (k, d, l, m))));
        levels.flat_map(move |(k, d, l, m)| {
            Family::ALL.into_iter().filter_map(move |family| Params { family, n, k, d, l, m }.check().ok())
        })
    }

    /// ℓ, or "ℓ,m".
    pub fn secrecy(self) -> String {
        if self.m > 0 { format!("{},{}", self.l, self.m) } else { self.l.to_string() }
    }
}

impl fmt::Display for Params {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} n={} k={} d={}", self.family.name(), self.n, self.k, self.d)?;
        if self.family == Family::Mbcr {
            write!(f, " t={}", self.t())?;
        }
        if self.l > 0 {
            write!(f, " secrecy={}", self.secrecy())?;
        }
        Ok(())
    }
}
