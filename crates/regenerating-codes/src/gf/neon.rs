//! The AArch64 lanes, which look up each nibble's product with `tbl`.

use std::arch::aarch64::*;

use super::kernel::{Job, Kernel, Lanes, run};
use super::product::nibble_products;

static NIBBLES: [[[u8; 16]; 2]; 256] = nibble_products();

#[derive(Clone, Copy)]
struct Neon(uint8x16_t);

impl Lanes for Neon {
    const WIDTH: usize = 16;
    /// The low nibbles, and the high ones.
    type Operand = (uint8x16_t, uint8x16_t);
    type Table = [[u8; 16]; 2];
    type Factor = (uint8x16_t, uint8x16_t);

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: by the contract of `Lanes`.
        unsafe { Self(vdupq_n_u8(0)) }
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self::Operand {
        // SAFETY: by the contract of `Lanes`; the load needs no alignment.
        unsafe {
            let bytes = vld1q_u8(from);
            (vandq_u8(bytes, vdupq_n_u8(0x0f)), vshrq_n_u8::<4>(bytes))
        }
    }

    #[inline(always)]
    fn table(value: u8) -> Self::Table {
        NIBBLES[usize::from(value)]
    }

    #[inline(always)]
    unsafe fn factor([low, high]: &Self::Table) -> Self::Factor {
        // SAFETY: by the contract of `Lanes`; each half has 16 bytes.
        unsafe { (vld1q_u8(low.as_ptr()), vld1q_u8(high.as_ptr())) }
    }

    #[inline(always)]
    unsafe fn add_product(self, operand: Self::Operand, factor: Self::Factor) -> Self {
        // SAFETY: by the contract of `Lanes`.
        unsafe { Self(veorq_u8(self.0, veorq_u8(vqtbl1q_u8(factor.0, operand.0), vqtbl1q_u8(factor.1, operand.1)))) }
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: by the contract of `Lanes`; the store needs no alignment.
        unsafe { vst1q_u8(to, self.0) }
    }
}

#[target_feature(enable = "neon")]
unsafe fn neon(job: &Job) {
    // SAFETY: `detect` hands this function out only where the CPU has NEON.
    unsafe { run::<Neon>(job) }
}

pub(super) fn detect() -> Option<Kernel> {
    std::arch::is_aarch64_feature_detected!("neon").then_some(Kernel { name: "NEON", entry: neon })
}

#[cfg(test)]
mod tests {
    use crate::gf::Simd;

    #[test]
    fn neon_is_the_path_that_is_picked() {
        assert_eq!(Simd::best().name(), "NEON");
    }
}
