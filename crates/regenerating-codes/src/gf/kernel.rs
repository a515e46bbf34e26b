//! The one loop that does all bulk arithmetic: a few target rows, each a linear combination of
//! the same source rows. Every path runs this loop and differs only in its [`Lanes`].

use smallvec::SmallVec;

use super::product::PRODUCTS;

/// Targets that one pass over the sources fills. More would not fit AVX2's registers.
pub(super) const MAX_TARGETS: usize = 4;

pub(super) struct Job<'a> {
    pub sources: &'a [*const u8],
    pub targets: &'a [*mut u8],
    /// For each source, one factor a target.
    pub factors: &'a [u8],
    pub len: usize,
}

/// A vector of field elements. Callers make sure that the CPU has the implementation's
/// instructions, and that pointers are valid for `WIDTH` bytes.
pub(super) trait Lanes: Copy {
    const WIDTH: usize;
    type Operand: Copy;
    /// A factor as it lies in memory, and in registers.
    type Table: Copy;
    type Factor: Copy;

    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self::Operand;
    fn table(value: u8) -> Self::Table;
    unsafe fn factor(table: &Self::Table) -> Self::Factor;
    unsafe fn add_product(self, operand: Self::Operand, factor: Self::Factor) -> Self;
    unsafe fn store(self, to: *mut u8);
}

impl<const N: usize> Lanes for [u8; N] {
    const WIDTH: usize = N;
    type Operand = Self;
    type Table = &'static [u8; 256];
    type Factor = Self::Table;

    #[inline(always)]
    unsafe fn zero() -> Self {
        [0; N]
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller vouches for N bytes, and a byte array needs no alignment.
        unsafe { from.cast::<Self>().read() }
    }

    #[inline(always)]
    fn table(value: u8) -> Self::Table {
        &PRODUCTS[usize::from(value)]
    }

    #[inline(always)]
    unsafe fn factor(table: &Self::Table) -> Self::Factor {
        table
    }

    #[inline(always)]
    unsafe fn add_product(self, operand: Self, factor: Self::Factor) -> Self {
        std::array::from_fn(|i| self[i] ^ factor[usize::from(operand[i])])
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: as in `load`.
        unsafe { to.cast::<Self>().write(self) }
    }
}

/// Adds one source's `U` vectors to the sums of all targets.
#[inline(always)]
#[allow(clippy::needless_range_loop)]
unsafe fn accumulate<L: Lanes, const T: usize, const U: usize>(
    sums: &mut [[L; U]; T],
    source: *const u8,
    tables: &[L::Table; T],
) {
    // SAFETY: the caller vouches for `U` vectors at `source`.
    unsafe {
        // With AVX2 the registers cannot hold four factors beside the sums, so those are read late.
        if T == MAX_TARGETS {
            let mut operands = [L::load(source); U];
            for u in 1..U {
                operands[u] = L::load(source.add(u * L::WIDTH));
            }
            for t in 0..T {
                let factor = L::factor(&tables[t]);
                for u in 0..U {
                    sums[t][u] = sums[t][u].add_product(operands[u], factor);
                }
            }
            return;
        }
        let mut factors = [L::factor(&tables[0]); T];
        for t in 1..T {
            factors[t] = L::factor(&tables[t]);
        }
        for u in 0..U {
            let operand = L::load(source.add(u * L::WIDTH));
            for t in 0..T {
                sums[t][u] = sums[t][u].add_product(operand, factors[t]);
            }
        }
    }
}

/// Works from `at` in steps of `U` vectors, and returns where the remainder starts.
#[inline(always)]
unsafe fn sweep<L: Lanes, const T: usize, const U: usize>(job: &Job, mut at: usize) -> usize {
    let len = job.len;
    if at + U * L::WIDTH > len {
        return at;
    }
    let targets: [*mut u8; T] = std::array::from_fn(|t| job.targets[t]);
    // Laid out in the order of their use, they need no indexing in the loop.
    let tables: SmallVec<[[L::Table; T]; 16]> =
        job.factors.as_chunks::<T>().0.iter().map(|factors| factors.map(L::table)).collect();
    // The first source stands apart, so that nothing has to be added to zero.
    let (first, sources, (first_tables, tables)) =
        (job.sources[0], &job.sources[1..], (&tables[0], &tables[1..job.sources.len()]));
    while at + U * L::WIDTH <= len {
        // SAFETY: every access lies below `len`, so within the rows that `run` was promised.
        unsafe {
            let mut sums = [[L::zero(); U]; T];
            accumulate(&mut sums, first.add(at), first_tables);
            for (source, tables) in sources.iter().zip(tables) {
                accumulate(&mut sums, source.add(at), tables);
            }
            for (target, sums) in targets.iter().zip(sums) {
                for (u, sum) in sums.into_iter().enumerate() {
                    sum.store(target.add(at + u * L::WIDTH));
                }
            }
        }
        at += U * L::WIDTH;
    }
    at
}

#[inline(always)]
unsafe fn fill<L: Lanes, const T: usize, const U: usize>(job: &Job) {
    // SAFETY: the caller's promise is passed on.
    unsafe {
        let at = sweep::<L, T, U>(job, 0);
        let at = sweep::<L, T, 1>(job, at);
        sweep::<[u8; 1], T, 1>(job, at);
    }
}

/// # Safety
/// Every pointer is valid for `job.len` bytes, as `Simd::run` describes, and the CPU has `L`'s instructions.
#[inline(always)]
pub(super) unsafe fn run<L: Lanes>(job: &Job) {
    // SAFETY: the caller's promise is passed on.
    unsafe {
        match job.targets.len() {
            _ if job.sources.is_empty() => job.targets.iter().for_each(|target| target.write_bytes(0, job.len)),
            1 => fill::<L, 1, 4>(job),
            2 => fill::<L, 2, 4>(job),
            3 => fill::<L, 3, 2>(job),
            MAX_TARGETS => fill::<L, MAX_TARGETS, 2>(job),
            count => unreachable!("a job has {count} targets"),
        }
    }
}

/// [`run`] with one kind of lanes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Kernel {
    pub name: &'static str,
    pub entry: unsafe fn(&Job),
}
