//! A crash-safe sparse block device over n disks.

mod error;
mod options;
mod report;
mod volume;

pub use error::{Error, Result};
pub use options::{Access, Format, Layout, Options};
pub use report::*;
pub use volume::{BLOCK_BYTES, BlockAddr, Class, Space, Volume};
