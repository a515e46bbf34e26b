//! The one type that runs every code: it works out a plan for each question, once.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use lru::LruCache;

use super::clay::Clay;
use super::gabidulin::Gabidulin;
use super::hash_chain::{self, Direction};
use super::liars::{self, Points};
use super::linear::Linear;
use super::{Family, Params, Regeneration, Role, Roles, aont, mbcr, product_matrix, rows_of};
use crate::gf::{Gf256, Matrix, Plan, PlanBuilder, Var};
use crate::set::Small;

/// Above this many symbols, Clay's dense generator is too slow to solve from scattered rows.
const MAX_DENSE_SYMBOLS: usize = 512;
/// The plans kept for a code hold about this many coefficients.
const PLAN_BUDGET: usize = 4 << 20;

/// The rows that a plan may read.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Have {
    Roles(Roles),
    Rows(Vec<usize>),
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Want {
    Symbols(Range<usize>),
    Rows(Roles),
    /// The rows at hand that the others determine.
    Surplus,
}

/// A plan, and the symbol or row that each of its outputs is.
struct Answer {
    plan: Plan,
    outputs: Vec<usize>,
}

pub(super) enum Shape {
    Linear(Linear<Gf256>),
    Clay(Clay),
}

type Memo<K, V> = Mutex<LruCache<K, Option<Arc<V>>>>;

pub struct RowCode {
    pub(super) params: Params,
    pub(super) shape: Shape,
    pub(super) points: Points,
    psi: Matrix<Gf256>,
    gabidulin: Option<Gabidulin>,
    encoder: OnceLock<Plan>,
    dense_clay: OnceLock<Matrix<Gf256>>,
    answers: Memo<(Have, Want), Answer>,
    pub(super) regenerations: Memo<(Roles, Roles, usize), Regeneration>,
}

pub(super) fn remember<K: std::hash::Hash + Eq, V>(
    memo: &Memo<K, V>,
    key: K,
    work: impl FnOnce(&K) -> Option<V>,
) -> Option<Arc<V>> {
    let lock = || memo.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(known) = lock().get(&key) {
        return known.clone();
    }
    let value = work(&key).map(Arc::new);
    lock().put(key, value.clone());
    value
}

fn memo<K: std::hash::Hash + Eq, V>(size: usize) -> Memo<K, V> {
    Mutex::new(LruCache::new(NonZeroUsize::new(size).unwrap_or(NonZeroUsize::MIN)))
}

impl RowCode {
    /// The code for parameters that have passed [`Params::check`].
    pub fn new(params: Params) -> RowCode {
        let (n, k, d, alpha) = (params.n(), params.k(), params.d(), params.alpha());
        let secrecy = (usize::from(params.l), usize::from(params.m));
        let zeroed = if params.family == Family::Msr { d + 2 - 2 * k } else { 0 };
        let xs: Vec<u8> = (1..=(n + zeroed) as u8).collect();
        let psi = if params.family == Family::Msr {
            product_matrix::msr_psi(&xs, alpha)
        } else {
            Matrix::vandermonde(&xs, d)
        };
        let served = |role: usize| Self::served(params, role);
        let plain = |code: Linear<Gf256>| Shape::Linear(if params.l == 0 { code.systematic() } else { code });
        let shape = match params.family {
            Family::Msr => plain(product_matrix::msr(&psi, zeroed, secrecy).by_transfer(served)),
            Family::Mbr | Family::AontMbr | Family::Mirror => {
                plain(product_matrix::mbr(&psi, k, |row| row < secrecy.0).by_transfer(served))
            }
            Family::WeakMbr => Shape::Linear(product_matrix::mbr(&psi, k, |row| row == k - 1).by_transfer(served)),
            Family::Mbcr => Shape::Linear(mbcr::mbcr(n, k, d).systematic()),
            Family::Clay => Shape::Clay(Clay::new(params)),
            Family::ReedSolomon => {
                // A helper sends its one row as it is.
                let outgoing = vec![Matrix::from_fn(n, 1, |_, _| 1); n];
                plain(Linear { alpha, generator: psi.clone(), outgoing })
            }
        };
        let precoded = params.family == Family::Mbcr && params.l > 0;
        let plans = (PLAN_BUDGET / (params.symbols() * params.rows())).clamp(8, 1024);
        RowCode {
            params,
            shape,
            points: Points { xs, zeroed },
            psi,
            gabidulin: precoded.then(|| Gabidulin::new(params.symbols(), params.data_symbols())),
            encoder: OnceLock::new(),
            dense_clay: OnceLock::new(),
            answers: memo(plans),
            regenerations: memo((8 * PLAN_BUDGET / (n * alpha * alpha)).min(2 * n)),
        }
    }

    /// The roles that `role` of a product-matrix code can help by transfer.
    fn served(params: Params, role: usize) -> Vec<usize> {
        let first = if params.family == Family::Msr { 0 } else { role + 1 };
        (first..first + params.alpha()).map(|other| other % params.n()).collect()
    }

    pub fn params(&self) -> Params {
        self.params
    }

    pub fn all_roles(&self) -> Roles {
        Roles::below(self.params.n())
    }

    pub fn rows_of(&self, roles: Roles) -> impl Iterator<Item = usize> + use<> {
        rows_of(roles, self.params.alpha())
    }

    pub fn role_of(&self, row: usize) -> Role {
        Role::new(row / self.params.alpha())
    }

    /// From the B message symbols to all rows.
    pub fn encoder(&self) -> &Plan {
        self.encoder.get_or_init(|| match &self.shape {
            Shape::Linear(code) => Plan::from_matrix(&code.generator),
            Shape::Clay(clay) => {
                let mut builder = PlanBuilder::new(self.params.symbols());
                let wanted: Vec<usize> = (0..self.params.rows()).collect();
                let rows = clay.decode(&mut builder, Roles::below(self.params.k()), &wanted);
                builder.finish(&rows)
            }
        })
    }

    /// Fills `rows` from `message`: B slices, the data and then fresh random ones. It is used up.
    pub fn encode(&self, message: &mut [u8], rows: &mut [&mut [u8]]) {
        let slice = message.len() / self.params.symbols();
        if self.params.family == Family::WeakMbr {
            let (data, keys) = message.split_at_mut(self.params.data_symbols() * slice);
            hash_chain::apply(Direction::Mask, data, keys, slice);
        } else if self.params.family == Family::AontMbr {
            aont::apply(message);
        } else if let Some(gabidulin) = &self.gabidulin {
            gabidulin.apply(message);
        }
        self.encoder().apply(|i| &message[i * slice..][..slice], rows);
    }

    /// Whether the message is transformed as a whole before [`Self::encoder`] gets it.
    pub fn is_precoded(&self) -> bool {
        self.params.family.is_weakly_secret() || self.gabidulin.is_some()
    }

    /// A way to get at least the data symbols in `wanted`, if `have` determines them.
    pub fn decoder(&self, have: Have, wanted: Range<usize>) -> Option<Decoder<'_>> {
        let (message, symbols) = match self.is_precoded() {
            true => (0..self.params.symbols(), 0..self.params.data_symbols()),
            false => (wanted.clone(), wanted),
        };
        Some(Decoder { code: self, answer: self.answer(have, Want::Symbols(message))?, symbols })
    }

    /// Overwrites `rows` with those of the `wanted` roles, if `have` determines them.
    pub fn rebuild<'a>(
        &self,
        have: Have,
        wanted: Roles,
        row: impl Fn(usize) -> &'a [u8],
        rows: &mut [&mut [u8]],
    ) -> bool {
        self.answer(have, Want::Rows(wanted)).map(|answer| answer.plan.apply(row, rows)).is_some()
    }

    /// The rows that [`Self::rebuild`] reads.
    pub fn rebuild_reads(&self, have: Have, wanted: Roles) -> Option<Vec<usize>> {
        self.answer(have, Want::Rows(wanted)).map(|answer| answer.plan.reads().to_vec())
    }

    /// Detection mode: a byte position at which the rows at hand contradict each other.
    pub fn contradiction<'a>(&self, have: Have, row: impl Fn(usize) -> &'a [u8]) -> Option<usize> {
        let answer = self.answer(have, Want::Surplus)?;
        let expected = answer.plan.compute(row(*answer.outputs.first()?).len(), &row);
        let (expected, &wrong) = expected.iter().zip(&answer.outputs).find(|(expected, r)| *expected != row(**r))?;
        expected.iter().zip(row(wrong)).position(|(a, b)| a != b)
    }

    /// Recovery mode: the roles to leave out so that the rest agree. `None` if more lie than the
    /// `present` shards can prove.
    pub fn find_liars<'a>(&self, present: Roles, row: impl Fn(usize) -> &'a [u8]) -> Option<Roles> {
        let mut liars = Roles::EMPTY;
        while let Some(at) = self.contradiction(Have::Roles(present - liars), &row) {
            let spare = self.params.locatable(present.len()) - liars.len();
            let found = self.locate(present - liars, spare, &|r| &row(r)[at..=at])?;
            if found.is_empty() || found.len() > spare {
                return None;
            }
            liars = liars | found;
        }
        Some(liars)
    }

    /// At least one liar, from one byte of each row.
    fn locate<'a>(&self, present: Roles, at_most: usize, byte: &dyn Fn(usize) -> &'a [u8]) -> Option<Roles> {
        if matches!(self.params.family, Family::Mbcr | Family::Clay) {
            let mut suspects = (1..=at_most).flat_map(|size| present.subsets(size));
            return suspects.find(|&suspects| self.contradiction(Have::Roles(present - suspects), byte).is_none());
        }
        if self.params.family == Family::ReedSolomon {
            let word: Vec<(Role, u8)> = present.iter().map(|role| (role, byte(role.index())[0])).collect();
            return liars::among_helpers::<Gf256>(&self.points, self.params.k(), &word);
        }
        let unproject = |role: Role| {
            let served = Self::served(self.params, role.index()).into_iter().map(|other| self.points.zeroed + other);
            let basis = self.psi.pick_rows(served).pick_columns(0..self.params.alpha());
            let stored: Vec<u8> = self.rows_of(Roles::of(role)).map(|r| byte(r)[0]).collect();
            Some((role, basis.inverse()?.times_vector(&stored)))
        };
        let shards: Vec<(Role, Vec<u8>)> = present.iter().map(unproject).collect::<Option<_>>()?;
        match self.params.family {
            Family::Msr => liars::in_msr(&self.points, &self.psi, self.params.k(), &shards),
            _ => liars::in_mbr::<Gf256>(&self.points, self.params.k(), &shards),
        }
    }

    fn answer(&self, have: Have, want: Want) -> Option<Arc<Answer>> {
        remember(&self.answers, (have, want), |(have, want)| {
            let at_hand: Vec<usize> = match have {
                Have::Roles(roles) => self.rows_of(*roles).collect(),
                Have::Rows(rows) => rows.clone(),
            };
            let wanted: Vec<usize> = match want {
                Want::Symbols(symbols) => symbols.clone().collect(),
                Want::Rows(roles) => self.rows_of(*roles).collect(),
                Want::Surplus => at_hand.clone(),
            };
            let mut builder = PlanBuilder::new(self.params.rows());
            let vars = match (&self.shape, have) {
                // Clay is systematic: symbol i is row i.
                (Shape::Clay(clay), Have::Roles(roles)) if roles.len() >= self.params.k() => {
                    clay.decode(&mut builder, roles.first(self.params.k()), &wanted)
                }
                _ => self.solve(&mut builder, &at_hand, &wanted, matches!(want, Want::Symbols(_)))?,
            };
            let telling = |&(var, output): &(Var, usize)| *want != Want::Surplus || var != builder.input(output);
            let (vars, outputs): (Vec<Var>, Vec<usize>) = vars.into_iter().zip(wanted).filter(telling).unzip();
            Some(Answer { plan: builder.finish(&vars), outputs })
        })
    }

    fn solve(&self, builder: &mut PlanBuilder, at_hand: &[usize], wanted: &[usize], symbols: bool) -> Option<Vec<Var>> {
        let generator = self.generator()?;
        let targets = match symbols {
            true => Matrix::from_fn(wanted.len(), generator.width(), |r, c| u8::from(wanted[r] == c)),
            false => generator.pick_rows(wanted.iter().copied()),
        };
        let recipe = generator.pick_rows(at_hand.iter().copied()).express(&targets)?;
        let inputs: Vec<Var> = at_hand.iter().map(|&row| builder.input(row)).collect();
        Some(builder.multiply(&recipe, &inputs))
    }

    pub(super) fn generator(&self) -> Option<&Matrix<Gf256>> {
        let symbols = self.params.symbols();
        match &self.shape {
            Shape::Linear(code) => Some(&code.generator),
            Shape::Clay(_) => (symbols <= MAX_DENSE_SYMBOLS).then(|| {
                self.dense_clay.get_or_init(|| {
                    let identity = Matrix::<Gf256>::identity(symbols);
                    Matrix::from_rows(symbols, self.encoder().compute(symbols, |i| identity.row(i)))
                })
            }),
        }
    }
}

pub struct Decoder<'a> {
    code: &'a RowCode,
    answer: Arc<Answer>,
    symbols: Range<usize>,
}

impl Decoder<'_> {
    pub fn reads(&self) -> &[usize] {
        self.answer.plan.reads()
    }

    /// The row that holds a wanted symbol as it is, if there is nothing to decode.
    pub fn verbatim(&self, symbol: usize) -> Option<usize> {
        self.answer.plan.original_of(symbol.checked_sub(self.symbols.start)?).filter(|_| !self.code.is_precoded())
    }

    /// Fills the wanted symbols of `column`, which has room for all data symbols.
    pub fn run<'a>(&self, row: impl Fn(usize) -> &'a [u8], column: &mut [u8]) {
        let slice = column.len() / self.code.params.data_symbols();
        let data = &mut column[self.symbols.start * slice..self.symbols.end * slice];
        if let Some(gabidulin) = &self.code.gabidulin {
            return gabidulin.undo(&self.answer.plan.compute(slice, row), data);
        }
        let Params { family, .. } = self.code.params;
        let key_symbols = if family == Family::WeakMbr { self.code.params.symbols() - self.symbols.end } else { 0 };
        let mut keys = vec![0; key_symbols * slice];
        self.answer.plan.apply(row, &mut data.chunks_mut(slice).chain(keys.chunks_mut(slice)).collect::<Vec<_>>());
        match family {
            Family::WeakMbr => hash_chain::apply(Direction::Unmask, data, &keys, slice),
            Family::AontMbr => aont::undo(data),
            _ => {}
        }
    }
}
