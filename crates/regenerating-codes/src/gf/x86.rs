//! The x86-64 lanes. The shuffle paths look up each nibble's product; the GFNI paths multiply by
//! an 8 × 8 bit matrix.

use std::arch::x86_64::*;

use super::kernel::{Job, Kernel, Lanes, run};
use super::product::{multiply, nibble_products};

// SAFETY: any 16 bytes are a vector.
static NIBBLES: [[__m128i; 2]; 256] = unsafe { std::mem::transmute(nibble_products()) };

/// `gf2p8affine` takes result bit i from byte 7 − i of its matrix.
static BIT_MATRICES: [u64; 256] = {
    let mut table = [0; 256];
    let mut i = 0;
    while i < 256 * 64 {
        let (factor, to, from) = (i / 64, i / 8 % 8, i % 8);
        let bit = (multiply(factor as u8, 1 << from) >> to) & 1;
        table[factor] |= (bit as u64) << (8 * (7 - to) + from);
        i += 1;
    }
    table
};

macro_rules! lanes {
    (
        $name:ident($vector:ty), $entry:ident, $features:literal,
        $zero:ident, $load:ident, $store:ident,
        operand: $operand:ty = |$loaded:ident| $prepare:expr,
        table: $table:ty = $tables:expr,
        factor: $factor:ty = |$value:ident| $lookup:expr,
        |$sum:ident, $x:ident, $f:ident| $add_product:expr
    ) => {
        #[derive(Clone, Copy)]
        struct $name($vector);

        impl Lanes for $name {
            const WIDTH: usize = size_of::<$vector>();
            type Operand = $operand;
            type Table = $table;
            type Factor = $factor;

            #[inline(always)]
            unsafe fn zero() -> Self {
                // SAFETY: by the contract of `Lanes`.
                unsafe { Self($zero()) }
            }

            #[inline(always)]
            unsafe fn load(from: *const u8) -> $operand {
                // SAFETY: by the contract of `Lanes`; the load is unaligned.
                unsafe {
                    let $loaded = $load(from.cast());
                    $prepare
                }
            }

            #[inline(always)]
            fn table(value: u8) -> $table {
                $tables[usize::from(value)]
            }

            #[inline(always)]
            unsafe fn factor($value: &$table) -> $factor {
                // SAFETY: by the contract of `Lanes`.
                unsafe { $lookup }
            }

            #[inline(always)]
            unsafe fn add_product(self, $x: $operand, $f: $factor) -> Self {
                let $sum = self.0;
                // SAFETY: by the contract of `Lanes`.
                unsafe { Self($add_product) }
            }

            #[inline(always)]
            unsafe fn store(self, to: *mut u8) {
                // SAFETY: by the contract of `Lanes`; the store is unaligned.
                unsafe { $store(to.cast(), self.0) }
            }
        }

        #[target_feature(enable = $features)]
        unsafe fn $entry(job: &Job) {
            // SAFETY: `detect` hands this function out only where the CPU has the features.
            unsafe { run::<$name>(job) }
        }
    };
}

lanes! {
    Avx2(__m256i), avx2, "avx2", _mm256_setzero_si256, _mm256_loadu_si256, _mm256_storeu_si256,
    operand: (__m256i, __m256i) = |x| {
        let low = _mm256_set1_epi8(0x0f);
        (_mm256_and_si256(x, low), _mm256_and_si256(_mm256_srli_epi64::<4>(x), low))
    },
    table: [__m128i; 2] = NIBBLES,
    factor: (__m256i, __m256i) = |c| (
        _mm256_broadcastsi128_si256(c[0]),
        _mm256_broadcastsi128_si256(c[1]),
    ),
    |sum, x, f| _mm256_xor_si256(
        sum,
        _mm256_xor_si256(_mm256_shuffle_epi8(f.0, x.0), _mm256_shuffle_epi8(f.1, x.1)),
    )
}

lanes! {
    Avx512(__m512i), avx512, "avx512f,avx512bw",
    _mm512_setzero_si512, _mm512_loadu_si512, _mm512_storeu_si512,
    operand: (__m512i, __m512i) = |x| {
        let low = _mm512_set1_epi8(0x0f);
        (_mm512_and_si512(x, low), _mm512_and_si512(_mm512_srli_epi64::<4>(x), low))
    },
    table: [__m128i; 2] = NIBBLES,
    factor: (__m512i, __m512i) = |c| (
        _mm512_broadcast_i32x4(c[0]),
        _mm512_broadcast_i32x4(c[1]),
    ),
    |sum, x, f| _mm512_xor_si512(
        sum,
        _mm512_xor_si512(_mm512_shuffle_epi8(f.0, x.0), _mm512_shuffle_epi8(f.1, x.1)),
    )
}

lanes! {
    Gfni256(__m256i), gfni_avx2, "gfni,avx2",
    _mm256_setzero_si256, _mm256_loadu_si256, _mm256_storeu_si256,
    operand: __m256i = |x| x,
    table: u64 = BIT_MATRICES,
    factor: __m256i = |c| _mm256_set1_epi64x(*c as i64),
    |sum, x, f| _mm256_xor_si256(sum, _mm256_gf2p8affine_epi64_epi8::<0>(x, f))
}

lanes! {
    Gfni512(__m512i), gfni_avx512, "gfni,avx512f,avx512bw",
    _mm512_setzero_si512, _mm512_loadu_si512, _mm512_storeu_si512,
    operand: __m512i = |x| x,
    table: u64 = BIT_MATRICES,
    factor: __m512i = |c| _mm512_set1_epi64(*c as i64),
    |sum, x, f| _mm512_xor_si512(sum, _mm512_gf2p8affine_epi64_epi8::<0>(x, f))
}

pub(super) fn detect() -> impl Iterator<Item = Kernel> {
    let gfni = is_x86_feature_detected!("gfni");
    let wide = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
    let narrow = is_x86_feature_detected!("avx2");
    [
        (gfni && wide).then_some(Kernel { name: "GFNI with AVX-512", entry: gfni_avx512 }),
        (gfni && narrow).then_some(Kernel { name: "GFNI with AVX2", entry: gfni_avx2 }),
        wide.then_some(Kernel { name: "AVX-512", entry: avx512 }),
        narrow.then_some(Kernel { name: "AVX2", entry: avx2 }),
    ]
    .into_iter()
    .flatten()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Checks the table on CPUs that lack the instruction, too.
    #[test]
    fn the_bit_matrices_multiply_under_a_model_of_gf2p8affine() {
        for factor in 0..=255u8 {
            let matrix = BIT_MATRICES[usize::from(factor)].to_le_bytes();
            for x in 0..=255u8 {
                let bit = |i: usize| ((matrix[7 - i] & x).count_ones() as u8 & 1) << i;
                assert_eq!((0..8).map(bit).sum::<u8>(), multiply(factor, x));
            }
        }
    }
}
