#![doc = include_str!("../README.md")]
#![cfg_attr(not(feature = "internals"), warn(missing_docs))]

// Each module imports only from those after it.

/// The inside of this crate, for regenfs. It is no part of the interface, and may change in any release.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub mod gf {
        pub use crate::gf::*;
    }
    pub mod rows {
        pub use crate::rows::*;
    }
    pub mod set {
        pub use crate::set::*;
    }
}

mod code;

mod repair;

mod arguments;

mod scheme;

mod error;

#[cfg_attr(not(feature = "internals"), allow(dead_code, unused_imports, reason = "regenfs uses the rest"))]
mod rows;

#[cfg_attr(not(feature = "internals"), allow(dead_code, unused_imports, reason = "regenfs uses the rest"))]
mod gf;

#[cfg_attr(not(feature = "internals"), allow(dead_code, reason = "regenfs uses the rest"))]
mod set;

pub use code::Code;
pub use error::Error;
pub use repair::{Repair, Transfer};
pub use scheme::Scheme;
