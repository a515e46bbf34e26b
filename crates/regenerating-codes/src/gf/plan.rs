//! A plan is a sparse matrix over GF(2^8), or a chain of them, made ready for the kernel: zero
//! coefficients and unneeded rows are gone, and rows with the same sources share a pass.

use std::collections::HashMap;

use super::kernel::{Job, MAX_TARGETS};
use super::simd::prefetch;
use super::{Gf256, Matrix, Simd};

/// A row in a plan under construction: an input, or a sum of earlier rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Var(usize);

type Terms = Vec<(Var, u8)>;

pub struct PlanBuilder {
    inputs: usize,
    sums: Vec<Terms>,
    known: HashMap<Terms, Var>,
}

impl PlanBuilder {
    pub fn new(inputs: usize) -> Self {
        Self { inputs, sums: Vec::new(), known: HashMap::new() }
    }

    pub fn input(&self, index: usize) -> Var {
        assert!(index < self.inputs);
        Var(index)
    }

    pub fn sum(&mut self, terms: impl IntoIterator<Item = (Var, u8)>) -> Var {
        let is_zero = |var: Var| var.0.checked_sub(self.inputs).is_some_and(|i| self.sums[i].is_empty());
        let mut terms: Terms = terms.into_iter().filter(|&(var, f)| f != 0 && !is_zero(var)).collect();
        terms.sort_unstable();
        if let [(var, 1)] = terms[..] {
            return var;
        }
        *self.known.entry(terms).or_insert_with_key(|terms| {
            self.sums.push(terms.clone());
            Var(self.inputs + self.sums.len() - 1)
        })
    }

    pub fn multiply(&mut self, matrix: &Matrix<Gf256>, vars: &[Var]) -> Vec<Var> {
        assert_eq!(matrix.width(), vars.len());
        matrix.rows().map(|row| self.sum(vars.iter().copied().zip(row.iter().copied()))).collect()
    }

    /// A plan that computes `outputs`, and nothing that they do not need.
    pub fn finish(self, outputs: &[Var]) -> Plan {
        let needed = self.needed_for(outputs);
        let reads: Vec<usize> = (0..self.inputs).filter(|&i| needed[i]).collect();
        let mut slots: Vec<Option<usize>> = vec![None; needed.len()];
        reads.iter().enumerate().for_each(|(slot, &input)| slots[input] = Some(slot));
        let mut copies = Vec::new();
        for (i, output) in outputs.iter().enumerate() {
            match slots[output.0] {
                Some(first) => copies.push((first, reads.len() + i)),
                None => slots[output.0] = Some(reads.len() + i),
            }
        }
        let mut temporaries = 0;
        let mut passes = Passes::default();
        for (var, terms) in (self.inputs..).zip(&self.sums).filter(|(var, _)| needed[*var]) {
            let target = *slots[var].get_or_insert_with(|| {
                temporaries += 1;
                reads.len() + outputs.len() + temporaries - 1
            });
            let slot_of = |var: Var| slots[var.0].expect("sums refer to earlier rows");
            passes.add(target, terms.iter().map(|&(var, factor)| (slot_of(var), factor)).unzip());
        }
        let temporaries = passes.reuse_temporaries(reads.len() + outputs.len(), temporaries);
        let in_order_of_use = passes.order_of_use(reads.len() + outputs.len());
        Plan { reads, outputs: outputs.len(), temporaries, passes: passes.list, copies, in_order_of_use }
    }

    fn needed_for(&self, outputs: &[Var]) -> Vec<bool> {
        let mut needed = vec![false; self.inputs + self.sums.len()];
        outputs.iter().for_each(|var| needed[var.0] = true);
        for (i, terms) in self.sums.iter().enumerate().rev() {
            if needed[self.inputs + i] {
                terms.iter().for_each(|(var, _)| needed[var.0] = true);
            }
        }
        needed
    }
}

struct Pass {
    sources: Vec<usize>,
    targets: Vec<usize>,
    factors: Vec<u8>,
    /// How many rows of [`Plan::in_order_of_use`] this pass and the earlier ones use.
    rows_used: usize,
}

#[derive(Default)]
struct Passes {
    list: Vec<Pass>,
    latest_with_sources: HashMap<Vec<usize>, usize>,
}

impl Passes {
    fn add(&mut self, target: usize, (sources, factors): (Vec<usize>, Vec<u8>)) {
        let has_room = |&i: &usize| self.list[i].targets.len() < MAX_TARGETS;
        let twin = self.latest_with_sources.get(&sources).copied().filter(has_room);
        // A dense matrix has stray zeros, which are cheaper to multiply than to skip.
        let near_twin = || {
            let last = self.list.len().checked_sub(1).filter(has_room)?;
            let theirs = &self.list[last].sources;
            let mut rest = theirs.iter();
            let within = sources.iter().all(|source| rest.any(|other| other == source));
            (within && sources.len() * 8 >= theirs.len() * 7).then_some(last)
        };
        let Some(index) = twin.or_else(near_twin) else {
            self.latest_with_sources.insert(sources.clone(), self.list.len());
            return self.list.push(Pass { sources, targets: vec![target], factors, rows_used: 0 });
        };
        let pass = &mut self.list[index];
        let mut terms = sources.into_iter().zip(factors).peekable();
        let mut widened = Vec::with_capacity(pass.factors.len() + pass.sources.len());
        for (source, old) in pass.sources.iter().zip(pass.factors.chunks(pass.targets.len())) {
            widened.extend_from_slice(old);
            widened.push(terms.next_if(|term| term.0 == *source).map_or(0, |term| term.1));
        }
        pass.factors = widened;
        pass.targets.push(target);
    }

    /// Renumbers the `count` temporaries, which start at slot `first`, so that one takes the place of another that
    /// is needed no more. Returns how many places that takes.
    fn reuse_temporaries(&mut self, first: usize, count: usize) -> usize {
        let mut last_reader = vec![0; first + count];
        for (index, pass) in self.list.iter().enumerate() {
            pass.sources.iter().for_each(|&source| last_reader[source] = index);
        }
        let (mut place_of, mut free, mut places) = ((0..first + count).collect::<Vec<usize>>(), Vec::new(), 0);
        for (index, pass) in self.list.iter_mut().enumerate() {
            for target in pass.targets.iter_mut().filter(|target| **target >= first) {
                place_of[*target] = free.pop().unwrap_or_else(|| {
                    places += 1;
                    first + places - 1
                });
                *target = place_of[*target];
            }
            for source in &mut pass.sources {
                free.extend((*source >= first && last_reader[*source] == index).then_some(place_of[*source]));
                *source = place_of[*source];
            }
        }
        places
    }

    /// The slots below `end`, in the order in which the passes first use them.
    fn order_of_use(&mut self, end: usize) -> Vec<usize> {
        let (mut order, mut is_used) = (Vec::new(), vec![false; end]);
        for pass in &mut self.list {
            let slots = pass.sources.iter().chain(&pass.targets);
            order.extend(slots.filter(|&&slot| slot < end && !std::mem::replace(&mut is_used[slot], true)));
            pass.rows_used = order.len();
        }
        order
    }
}

/// Slots number the inputs that are read, then the outputs, then the temporaries.
pub struct Plan {
    reads: Vec<usize>,
    outputs: usize,
    temporaries: usize,
    passes: Vec<Pass>,
    copies: Vec<(usize, usize)>,
    /// The slots of inputs and outputs.
    in_order_of_use: Vec<usize>,
}

/// Rows are worked through in tiles that together fit the second-level cache.
const TILE_BUDGET: usize = 256 << 10;
/// With many rows, it is better to miss that cache than to read each in pieces too short to be prefetched.
const MIN_TILE: usize = 4 << 10;
const MAX_TILE: usize = 16 << 10;
/// The CPU cannot foresee rows that are shorter than a tile. If they outgrow this, it is told of so many in advance.
const CACHED_BYTES: usize = 4 << 20;
const ROWS_AHEAD: usize = 32;

impl Plan {
    pub fn from_matrix(matrix: &Matrix<Gf256>) -> Plan {
        let mut builder = PlanBuilder::new(matrix.width());
        let inputs: Vec<Var> = (0..matrix.width()).map(Var).collect();
        let outputs = builder.multiply(matrix, &inputs);
        builder.finish(&outputs)
    }

    /// The inputs that the outputs depend on, in ascending order.
    pub fn reads(&self) -> &[usize] {
        &self.reads
    }

    /// The input that an output is a mere copy of, if the plan does nothing but copy.
    pub fn original_of(&self, output: usize) -> Option<usize> {
        let &(from, _) = self.copies.get(output).filter(|_| self.copies.len() == self.outputs)?;
        self.reads.get(from).copied()
    }

    #[cfg(test)]
    pub fn multiplications(&self) -> usize {
        self.passes.iter().map(|pass| pass.factors.len()).sum()
    }

    /// Overwrites `outputs`, asking `input` for each row in [`Self::reads`]. All rows are equally long.
    pub fn apply<'a>(&self, input: impl Fn(usize) -> &'a [u8], outputs: &mut [&mut [u8]]) {
        self.apply_with(Simd::best(), input, outputs);
    }

    pub fn apply_with<'a>(&self, simd: Simd, input: impl Fn(usize) -> &'a [u8], outputs: &mut [&mut [u8]]) {
        assert_eq!(outputs.len(), self.outputs);
        let len = outputs.first().map_or(0, |row| row.len());
        let fixed = self.reads.len() + self.outputs;
        let mut rows: Vec<*mut u8> = Vec::with_capacity(fixed + self.temporaries);
        for row in self.reads.iter().map(|&i| input(i)) {
            assert_eq!(row.len(), len);
            rows.push(row.as_ptr().cast_mut());
        }
        for row in outputs {
            assert_eq!(row.len(), len);
            rows.push(row.as_mut_ptr());
        }
        let tile = (TILE_BUDGET / (fixed + self.temporaries).max(1)).clamp(MIN_TILE, MAX_TILE) / 256 * 256;
        // The extra line keeps temporaries out of each other's cache sets.
        let stride = tile.min(len.next_multiple_of(64)) + 64;
        // Left uninitialized: a pass writes each temporary before another reads it.
        let mut scratch = Vec::<u8>::with_capacity(self.temporaries * (stride + 64));
        let first = scratch.as_mut_ptr();
        let first = first.wrapping_add(first.addr().wrapping_neg() % 64);
        rows.extend((0..self.temporaries).map(|i| first.wrapping_add(i * stride)));
        let (mut sources, mut targets) = (Vec::new(), Vec::new());
        let (prefetches, mut fetched) = (len < MIN_TILE && fixed * len > CACHED_BYTES, 0);
        for at in (0..len).step_by(tile) {
            let len = tile.min(len - at);
            for pass in &self.passes {
                if prefetches {
                    let until = self.in_order_of_use.len().min(pass.rows_used + ROWS_AHEAD);
                    self.in_order_of_use[fetched..until].iter().for_each(|&slot| prefetch(rows[slot], len));
                    fetched = until;
                }
                sources.clear();
                sources.extend(pass.sources.iter().map(|&slot| rows[slot].cast_const()));
                targets.clear();
                targets.extend(pass.targets.iter().map(|&slot| rows[slot]));
                // SAFETY: every row has `len` bytes left. Targets are outputs or temporaries,
                // which are distinct and exclusively borrowed.
                unsafe { simd.run(&Job { sources: &sources, targets: &targets, factors: &pass.factors, len }) };
            }
            for &(from, to) in &self.copies {
                // SAFETY: as above; `to` is an output and `from` another row.
                unsafe { rows[to].copy_from_nonoverlapping(rows[from], len) };
            }
            rows[..fixed].iter_mut().for_each(|row| *row = row.wrapping_add(len));
        }
    }

    /// [`Self::apply`] into new rows of `len` bytes.
    pub fn compute<'a>(&self, len: usize, input: impl Fn(usize) -> &'a [u8]) -> Vec<Vec<u8>> {
        let mut rows = vec![vec![0; len]; self.outputs];
        self.apply(input, &mut rows.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>());
        rows
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::gf::product::multiply;

    fn reference(matrix: &Matrix<Gf256>, rows: &[Vec<u8>]) -> Vec<Vec<u8>> {
        let byte =
            |factors: &[u8], at: usize| factors.iter().zip(rows).fold(0, |sum, (&f, row)| sum ^ multiply(f, row[at]));
        matrix.rows().map(|factors| (0..rows[0].len()).map(|at| byte(factors, at)).collect()).collect()
    }

    #[test]
    fn every_path_of_this_cpu_agrees_with_the_plain_reference() {
        for seed in 0..150 {
            let mut rng = StdRng::seed_from_u64(seed);
            let density = [0.1, 0.5, 0.95, 1.0][seed as usize % 4];
            let sizes: [usize; 3] = std::array::from_fn(|_| rng.random_range(1..20));
            let [first, second] = [0, 1].map(|i| {
                let top = if seed % 5 == 0 { 1 } else { 255 };
                Matrix::<Gf256>::from_fn(sizes[i + 1], sizes[i], |_, _| {
                    u8::from(rng.random_bool(density)) * rng.random_range(1..=top)
                })
            });
            let len = [0, 1, 31, 64, 257, 1000, 4096, 9001][rng.random_range(0..8)];
            let inputs: Vec<Vec<u8>> = (0..sizes[0]).map(|_| (0..len).map(|_| rng.random()).collect()).collect();
            let expected = reference(&second, &reference(&first, &inputs));

            let mut builder = PlanBuilder::new(sizes[0]);
            let middle = builder.multiply(&first, &(0..sizes[0]).map(Var).collect::<Vec<_>>());
            let last = builder.multiply(&second, &middle);
            let plan = builder.finish(&last);
            for simd in Simd::available() {
                let mut outputs = vec![vec![0xee; len]; sizes[2]];
                plan.apply_with(
                    simd,
                    |i| &inputs[i],
                    &mut outputs.iter_mut().map(|row| &mut row[..]).collect::<Vec<_>>(),
                );
                assert!(outputs == expected, "{} differs at seed {seed}", simd.name());
            }
        }
    }

    #[test]
    fn the_fastest_path_passes_its_self_test() {
        assert_eq!(Simd::best().name(), Simd::available()[0].name());
    }

    #[test]
    fn zero_coefficients_cost_nothing() {
        let plan = Plan::from_matrix(&Matrix::from_rows(4, [[3, 0, 0, 9], [0, 0, 1, 0]]));
        assert_eq!((plan.reads(), plan.multiplications()), (&[0, 2, 3][..], 2));
    }
}
