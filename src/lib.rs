#![allow(dead_code, unused_imports)]
mod code;
mod gf;
mod set;
