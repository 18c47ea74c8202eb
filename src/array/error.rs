//! Why the array refused or failed, in words for the user and as an errno.

use std::io;
use std::path::PathBuf;

use super::BlockAddr;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The request cannot be met as it stands; nothing was changed.
    #[error("{0}")]
    Invalid(String),
    #[error("the pool is in use: another process holds {0:?}")]
    Busy(PathBuf),
    /// Too few disks are left. The text says which are missing and why.
    #[error("the pool has failed: {0}")]
    Failed(String),
    #[error("block {} is damaged on more disks than parity can cover", .0.0)]
    Damaged(BlockAddr),
    #[error("no space is left on the pool's disks")]
    NoSpace,
    #[error("the pool is read-only")]
    ReadOnly,
    #[error("stopped before the work was done")]
    Stopped,
    #[error("disk {path:?}: {cause}")]
    Disk { path: PathBuf, cause: io::Error },
}

impl Error {
    pub fn errno(&self) -> i32 {
        match self {
            Self::Invalid(_) => libc::EINVAL,
            Self::Busy(_) => libc::EBUSY,
            Self::NoSpace => libc::ENOSPC,
            Self::ReadOnly => libc::EROFS,
            Self::Failed(_) | Self::Damaged(_) | Self::Stopped | Self::Disk { .. } => libc::EIO,
        }
    }
}
