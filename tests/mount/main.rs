//! The real binary on real mounts. A test that cannot mount fails, with the reason.

mod codes;
mod commands;
mod crashes;
mod damage;
mod drives;
mod guards;
mod healing;
mod membership;
mod outside;
mod posix;
mod released;
mod remote;
mod rig;
#[cfg(feature = "s3")]
mod servers;
mod space;
mod tools;
mod trees;
