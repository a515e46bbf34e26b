//! GF(2^8), matrices, and the SIMD kernel that applies them to rows of bytes.

mod field;
mod kernel;
mod matrix;
#[cfg(target_arch = "aarch64")]
mod neon;
mod plan;
mod product;
pub mod reed_solomon;
mod simd;
#[cfg(target_arch = "x86_64")]
mod x86;

#[cfg(test)]
pub use field::Prime;
pub use field::{Field, Gf256};
pub use matrix::Matrix;
pub use plan::{Plan, PlanBuilder, Var};
pub use simd::Simd;
