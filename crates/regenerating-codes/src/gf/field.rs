//! Finite fields whose elements fit a byte. The codes use [`Gf256`]; tests run the same constructions
//! over small prime fields to reproduce the papers.

use std::fmt::Debug;

use super::product::PRODUCTS;
use super::simd::Simd;

pub trait Field: Copy + Debug + Eq + Send + Sync + 'static {
    const ORDER: usize;

    fn add(a: u8, b: u8) -> u8;
    fn neg(a: u8) -> u8;
    fn mul(a: u8, b: u8) -> u8;

    fn sub(a: u8, b: u8) -> u8 {
        Self::add(a, Self::neg(b))
    }

    fn pow(mut base: u8, mut exponent: usize) -> u8 {
        let mut power = 1;
        while exponent > 0 {
            if exponent & 1 == 1 {
                power = Self::mul(power, base);
            }
            base = Self::mul(base, base);
            exponent >>= 1;
        }
        power
    }

    fn inv(a: u8) -> u8 {
        assert_ne!(a, 0, "zero has no inverse");
        Self::pow(a, Self::ORDER - 2)
    }

    fn dot(a: &[u8], b: &[u8]) -> u8 {
        a.iter().zip(b).fold(0, |sum, (&x, &y)| Self::add(sum, Self::mul(x, y)))
    }

    /// `target += factor · source`
    fn add_scaled(target: &mut [u8], source: &[u8], factor: u8) {
        for (t, &s) in target.iter_mut().zip(source) {
            *t = Self::add(*t, Self::mul(factor, s));
        }
    }
}

/// GF(2)\[x\] modulo x⁸ + x⁴ + x³ + x² + 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gf256;

impl Field for Gf256 {
    const ORDER: usize = 256;

    fn add(a: u8, b: u8) -> u8 {
        a ^ b
    }

    fn neg(a: u8) -> u8 {
        a
    }

    fn mul(a: u8, b: u8) -> u8 {
        PRODUCTS[usize::from(a)][usize::from(b)]
    }

    fn add_scaled(target: &mut [u8], source: &[u8], factor: u8) {
        Simd::best().add_scaled(target, source, factor);
    }
}

#[cfg(test)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prime<const P: usize>;

#[cfg(test)]
impl<const P: usize> Field for Prime<P> {
    const ORDER: usize = P;

    fn add(a: u8, b: u8) -> u8 {
        ((usize::from(a) + usize::from(b)) % P) as u8
    }

    fn neg(a: u8) -> u8 {
        ((P - usize::from(a)) % P) as u8
    }

    fn mul(a: u8, b: u8) -> u8 {
        (usize::from(a) * usize::from(b) % P) as u8
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_generates_the_field_and_every_element_has_an_inverse() {
        let mut powers: Vec<u8> = (0..255).map(|e| Gf256::pow(2, e)).collect();
        assert_eq!(powers[8], 0x1d);
        powers.sort_unstable();
        assert_eq!(powers, (1..=255).collect::<Vec<u8>>());
        assert!((1..=255).all(|a| Gf256::mul(a, Gf256::inv(a)) == 1));
    }
}
