//! What the pool promises about its disks, shown by breaking them under real mounts.
//!
//! The evidence comes from outside the daemon wherever it can: from the backing files, from the
//! kernel's counters, and from reading the data back with disks taken away.

mod backing;
mod drive;
mod image;
mod probe;

mod codes;
mod crash;
mod full;
mod hang;
mod interrupted;
mod members;
mod rebuild;
mod rot;
mod storage;
mod upkeep;
mod writers;

const BLOCK: usize = 4096;
const MIB: usize = 1 << 20;
