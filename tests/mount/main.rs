//! The real binary on real mounts. A test that cannot mount fails, with the reason.

mod advice;
mod boot;
#[cfg(feature = "s3")]
mod buckets;
mod clocks;
mod codes;
mod commands;
mod compression;
mod costs;
mod crashes;
mod damage;
mod drives;
mod guards;
mod healing;
mod keys;
mod layers;
mod maintenance_key;
mod membership;
mod mirror;
mod names;
mod outside;
mod owners;
mod posix;
mod recipes;
mod recoveries;
mod released;
mod remote;
mod restores;
mod rig;
mod rivals;
mod rollback;
mod salvage;
#[cfg(feature = "s3")]
mod servers;
mod slips;
mod snapshots;
mod space;
mod strangers;
mod tools;
mod trees;
mod warnings;
