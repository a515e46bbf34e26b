//! Picks the kernel that this CPU runs best.

use std::sync::LazyLock;

use super::kernel::{Job, Kernel, run};
use super::product::multiply;

unsafe fn portable(job: &Job) {
    // SAFETY: byte arrays need no special instructions.
    unsafe { run::<[u8; 8]>(job) }
}

/// Tells the CPU that `len` bytes at `row` will be needed soon, where it can be told.
#[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
pub(super) fn prefetch(row: *const u8, len: usize) {
    #[cfg(target_arch = "x86_64")]
    for line in (0..len).step_by(64) {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        // SAFETY: every x86-64 CPU has the instruction, and it accesses nothing.
        unsafe { _mm_prefetch::<_MM_HINT_T1>(row.wrapping_add(line).cast()) };
    }
}

/// A kernel path that this CPU can run.
#[derive(Clone, Copy, Debug)]
pub struct Simd(Kernel);

impl Simd {
    /// The paths that this CPU has, fastest first.
    pub fn available() -> Vec<Simd> {
        let mut paths = Vec::new();
        #[cfg(target_arch = "x86_64")]
        paths.extend(super::x86::detect().map(Simd));
        #[cfg(target_arch = "aarch64")]
        paths.extend(super::neon::detect().map(Simd));
        paths.push(Simd(Kernel { name: "portable", entry: portable }));
        paths
    }

    /// The fastest path that also multiplies correctly, since emulators and hypervisors have been
    /// known to announce instructions that they get wrong.
    pub fn best() -> Simd {
        static BEST: LazyLock<Simd> = LazyLock::new(|| {
            let mut paths = Simd::available().into_iter();
            paths.find(|path| path.multiplies_correctly()).expect("the portable path works")
        });
        *BEST
    }

    pub fn name(self) -> &'static str {
        self.0.name
    }

    fn multiplies_correctly(self) -> bool {
        let source: [u8; 256] = std::array::from_fn(|i| i as u8);
        (0..=255).all(|factor| {
            let mut target = [0x5a; 256];
            self.add_scaled(&mut target, &source, factor);
            source.iter().zip(target).all(|(&s, t)| t == 0x5a ^ multiply(factor, s))
        })
    }

    pub(super) fn add_scaled(self, target: &mut [u8], source: &[u8], factor: u8) {
        let len = target.len().min(source.len());
        let target = target.as_mut_ptr();
        let sources = [target.cast_const(), source.as_ptr()];
        // SAFETY: both rows hold `len` bytes, and the target coincides exactly with a source.
        unsafe { self.run(&Job { sources: &sources, targets: &[target], factors: &[1, factor], len }) }
    }

    /// # Safety
    /// Every pointer is valid for `job.len` bytes. A target overlaps no other row, unless it is the
    /// very same row as a source.
    pub(super) unsafe fn run(self, job: &Job) {
        // SAFETY: only `available` makes a `Simd`, after it has seen the CPU's features.
        unsafe { (self.0.entry)(job) }
    }
}
