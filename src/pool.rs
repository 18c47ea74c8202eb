//! A whole pool, used without mounting it: make or open one, read and write files, check and mend.
//!
//! ```
//! use zigzagfs::pool::{Health, Pool, Shape};
//!
//! # let dir = tempfile::tempdir()?;
//! # let dir = dir.path();
//! let disks = ["d0", "d1", "d2", "d3", "d4", "d5"].map(|name| dir.join(name));
//! let pool = Pool::create(dir.join("pool.toml"), &disks, &Shape::default())?;
//! pool.write("/notes/today.txt", b"kept on any four of six disks")?;
//! pool.close()?;
//!
//! std::fs::remove_dir_all(&disks[1])?;
//!
//! let pool = Pool::open(dir.join("pool.toml"))?;
//! assert_eq!(pool.read("/notes/today.txt")?, b"kept on any four of six disks");
//! pool.rebuild()?;
//! assert_eq!(pool.status().state, Health::Healthy);
//! pool.close()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod contents;
pub(crate) mod create;
mod damage;
mod error;
pub(crate) mod file;
mod hook;
pub(crate) mod idle;
mod mend;
pub(crate) mod paths;
pub(crate) mod patience;
pub(crate) mod shape;
mod status;
#[cfg(test)]
mod tests;
mod ticker;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use self::damage::{Damage, DamageCache};
pub use self::error::{Error, ErrorKind, Result};
use self::file::PoolFile;
use self::hook::Hook;
pub use self::shape::Shape;
pub(crate) use self::shape::layout_name;
pub use self::status::{DiskStatus, Rebuild, Scrub, Status};
use self::ticker::Ticker;
use crate::array::{self, Access, Array, Volume};
pub use crate::array::{DiskState, Health, Layout};
use crate::fs::{self, Fs};

/// `umount` returns before the daemon has let go of the disks, so opening waits this long for them.
const LOCK_WAIT: Duration = Duration::from_secs(5);
/// How long `status` waits for a fresh list of damaged files.
const DAMAGE_WAIT: Duration = Duration::from_secs(1);

/// An open pool. One process at a time can have it open, from any number of threads.
///
/// Until it is closed it commits every few seconds, rebuilds lost disks, scrubs on schedule and
/// runs its hook, as a mounted pool does. Dropping it closes it, but cannot report an error.
pub struct Pool {
    file: PoolFile,
    array: Arc<Array>,
    /// The disks can be mended even when the namespace on them cannot be opened.
    fs: Result<Arc<Fs>>,
    upkeep: Upkeep,
    damage: Arc<DamageCache>,
    hook: Hook,
    /// `None` once the pool is closed.
    ticker: Mutex<Option<Ticker>>,
    replacing: Mutex<()>,
}

/// What the pool does unasked.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(crate) enum Upkeep {
    #[default]
    RebuildAndScrub,
    /// The user wants it to stay degraded until told otherwise.
    ScrubOnly,
    /// It is open for one command.
    Nothing,
}

/// How a pool is to be opened.
#[derive(Clone, Copy, Default)]
pub(crate) struct Opening {
    pub access: Access,
    pub upkeep: Upkeep,
    pub atime: fs::Atime,
}

impl Pool {
    /// Makes the disk directories, formats them, writes the pool file and opens the pool.
    ///
    /// The pool file must not exist, and the directories must be absent or empty. The last
    /// [`Shape::parity`] of them hold parity.
    pub fn create(
        pool_file: impl AsRef<Path>,
        disks: &[impl AsRef<Path>],
        shape: &Shape,
    ) -> Result<Self> {
        create::from_disks(pool_file.as_ref(), disks, shape)?;
        Self::open(pool_file)
    }

    /// Opens the pool that a pool file describes, recovering from a crash if there was one.
    pub fn open(pool_file: impl AsRef<Path>) -> Result<Self> {
        let file = PoolFile::load(pool_file.as_ref())?;
        file.check_apart(&[])?;
        let pool = Self::open_with(file, Opening::default())?;
        pool.fs()?;
        Ok(pool)
    }

    pub(crate) fn open_with(file: PoolFile, opening: Opening) -> Result<Self> {
        let (options, fs_options) = opening.options(&file);
        // A disk left out of the file would be taken for lost, so look before opening.
        if let Ok(labels) = idle::glance(&file) {
            file.check_against(&labels.format)?;
        }
        let array = open_array(&file, &options)?;
        let started = file.check_against(&array.report().format).and_then(|()| {
            let fs = Fs::open(array.clone(), fs_options)
                .map_err(|error| Error::from(error).context("cannot open the namespace"));
            let no_thread = |cause| Error::io("start a thread", cause);
            let hook = Hook::start(&file).map_err(no_thread)?;
            let ticker = Ticker::start(fs.clone().ok()).map_err(no_thread)?;
            Ok((fs, hook, ticker))
        });
        let (fs, hook, ticker) = started.inspect_err(|_| drop(array.close()))?;
        array.start(hook.listener());
        Ok(Self {
            file,
            array,
            fs,
            upkeep: opening.upkeep,
            damage: Arc::default(),
            hook,
            ticker: Mutex::new(Some(ticker)),
            replacing: Mutex::default(),
        })
    }

    pub(crate) fn file(&self) -> &PoolFile {
        &self.file
    }

    pub(crate) fn array(&self) -> &Array {
        &self.array
    }

    pub(crate) fn fs(&self) -> Result<&Arc<Fs>> {
        self.fs.as_ref().map_err(Error::clone)
    }

    /// The state of the pool. Answers within about a second, whatever the disks do.
    pub fn status(&self) -> Status {
        let damage = if self.fs.is_ok() && self.array.damaged().is_empty() {
            self.damage.forget();
            Damage::default()
        } else {
            self.damage.get(&self.fs, DAMAGE_WAIT)
        };
        let mut status = Status::of(&self.file, self.array.report(), damage);
        status.read_only = self.array.is_read_only();
        if let Ok(fs) = &self.fs {
            status.show_space(&fs.statfs());
        }
        status
    }

    /// Makes everything written so far durable.
    pub fn sync(&self) -> Result<()> {
        if !self.array.is_read_only() {
            self.fs()?.sync()?;
            self.array.checkpoint()?;
        }
        Ok(())
    }

    /// Makes everything durable, and lets go of the disks.
    pub fn close(self) -> Result<()> {
        self.shut()
    }

    /// [`Self::close`] for a pool that other threads still refer to. Their calls fail from now on.
    pub(crate) fn shut(&self) -> Result<()> {
        let Some(ticker) = self.ticker.lock().take() else {
            return Ok(());
        };
        ticker.stop();
        let namespace = self.fs.as_ref().map_or(Ok(()), |fs| fs.close());
        let blocks = self.array.close();
        self.hook.finish();
        blocks?;
        Ok(namespace?)
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if let Err(error) = self.shut() {
            tracing::error!("closing the pool: {error}");
        }
    }
}

impl Opening {
    fn options(self, file: &PoolFile) -> (array::Options, fs::Options) {
        let mut array = file.options.clone();
        let mut fs = fs::Options {
            atime: self.atime,
            ..fs::Options::default()
        };
        array.access = self.access;
        array.auto_rebuild = self.upkeep == Upkeep::RebuildAndScrub;
        if self.upkeep == Upkeep::Nothing {
            array.scrub_interval = None;
        }
        if let Some(bytes) = file.cache_bytes {
            (array.cache_bytes, fs.cache_bytes) = (bytes / 2, bytes / 2);
        }
        (array, fs)
    }
}

fn open_array(file: &PoolFile, options: &array::Options) -> Result<Arc<Array>> {
    let mut outcome = Err(array::Error::Stopped);
    patience::until(LOCK_WAIT, || {
        outcome = Array::open(&file.disks, options.clone());
        !matches!(outcome, Err(array::Error::Busy(_)))
    });
    Ok(outcome?)
}
