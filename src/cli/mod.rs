//! The command line. Each module imports only from those after it.

mod run;

mod commands;

mod daemon;

mod web;

mod access;

mod arguments;

mod system;

mod rendering;

pub use run::main;
