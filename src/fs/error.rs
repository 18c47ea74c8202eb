//! Why an operation on the filesystem failed, in words and as an errno.

use rustix::io::Errno;

use crate::array;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The answer that POSIX prescribes; nothing is wrong with the pool.
    #[error(transparent)]
    Refused(#[from] Errno),
    #[error(transparent)]
    Volume(#[from] array::Error),
    #[error("the pool holds no filesystem: `init` did not finish")]
    Unformatted,
    #[error("the namespace has format version {0}, which this release cannot read")]
    Version(u32),
    #[error("the namespace holds a malformed or missing record")]
    Malformed,
    #[error("the namespace database failed: {0}")]
    Database(String),
}

impl Error {
    pub fn errno(&self) -> i32 {
        match self {
            Self::Refused(errno) => errno.raw_os_error(),
            Self::Volume(cause) => cause.errno(),
            Self::Unformatted | Self::Version(_) | Self::Malformed | Self::Database(_) => libc::EIO,
        }
    }

    pub(super) fn is_no_space(&self) -> bool {
        self.errno() == libc::ENOSPC
    }

    /// Recovers the error of ours that the database is passing on, if that is what this is.
    pub(super) fn from_database(error: impl Into<redb::Error>) -> Self {
        match error.into() {
            redb::Error::Backend(cause) => match cause.downcast() {
                Ok(ours) => *ours,
                Err(other) => Self::Database(other.to_string()),
            },
            other => Self::Database(other.to_string()),
        }
    }
}

/// Refuses with `errno` unless `allowed`.
pub fn require(allowed: bool, errno: Errno) -> Result<()> {
    if allowed { Ok(()) } else { Err(errno.into()) }
}
