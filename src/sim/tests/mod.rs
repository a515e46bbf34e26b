//! Tests on simulated disks: the simulator itself, and single situations that its faults seldom reach.

mod counters;
mod fixtures;
mod limits;
mod repairs;
mod simulation;
mod takeovers;
mod timing;
mod writers;
