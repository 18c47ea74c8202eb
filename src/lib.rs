//! A FUSE filesystem that replaces RAID-6 with zigzag erasure codes.

mod array;
pub mod code;
mod disk;
mod fs;
mod gf;
mod lab;
mod mount;
pub mod pool;
#[cfg(test)]
mod sim;
mod text;

#[doc(hidden)]
pub mod cli;
