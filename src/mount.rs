//! A pool served to the kernel: the FUSE adapter, the daemon's life, and its control channel.

mod adapter;
pub mod control;
pub mod daemon;
mod launch;
mod log;
pub mod options;
mod preflight;
pub mod signals;
pub mod table;
