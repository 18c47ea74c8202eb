//! Turns a command's TARGET, a mount point or a pool file, into something to talk to.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use serde::de::DeserializeOwned;

use crate::array::{Access, Report};
use crate::mount::control::client::{CLOSING_TIMEOUT, Daemon};
use crate::mount::control::message::{Job, Request};
use crate::mount::table::{self, Entry};
use crate::pool::file::PoolFile;
use crate::pool::{self, Opening, Pool, Upkeep, idle};
use crate::text;

#[derive(Args)]
pub struct Target {
    /// A mount point or a pool file
    #[arg(value_name = "TARGET")]
    pub path: PathBuf,
}

pub enum Found {
    Mounted(Daemon),
    /// With what its labels say.
    Idle(Box<(PoolFile, pool::Result<Report>)>),
    /// A mount whose daemon cannot be found.
    Orphan(Entry),
}

impl Target {
    /// `patience` is for a daemon that has been unmounted, but is still closing the pool.
    pub fn find(&self, patience: Duration) -> Result<Found> {
        if let Some(mount) = table::at(&self.path)? {
            return of_mount(mount);
        }
        if self.path.is_dir() {
            bail!(
                "no pool is mounted on {:?}; give a mount point or a pool file",
                self.path
            );
        }
        let file = PoolFile::load(&self.path)?;
        let staying = |daemon: Daemon| daemon.unless_leaving(patience);
        if let Some(daemon) = Daemon::of_file(&file)?.and_then(staying) {
            return Ok(Found::Mounted(daemon));
        }
        let labels = idle::glance(&file);
        if let Ok(labels) = &labels
            && let Some(daemon) = Daemon::of_disks(labels)?.and_then(staying)
        {
            return Ok(Found::Mounted(daemon));
        }
        Ok(Found::Idle(Box::new((file, labels))))
    }

    /// The daemon of a pool that has to be mounted.
    pub fn daemon(&self) -> Result<Daemon> {
        match self.find(CLOSING_TIMEOUT)? {
            Found::Mounted(daemon) => Ok(daemon),
            Found::Idle(_) => bail!("the pool {:?} is not mounted", self.path),
            Found::Orphan(mount) => bail!(explain_orphan(&mount)),
        }
    }

    /// The pool's daemon or, if it is not mounted, the pool itself.
    pub fn worker(&self, access: Access) -> Result<Worker> {
        let file = match self.find(CLOSING_TIMEOUT)? {
            Found::Mounted(daemon) => return Ok(Worker::Daemon(daemon)),
            Found::Idle(idle) => idle.0,
            Found::Orphan(mount) => bail!(explain_orphan(&mount)),
        };
        file.check_apart(&[])?;
        let opening = Opening {
            access,
            upkeep: Upkeep::Nothing,
            ..Opening::default()
        };
        Ok(Worker::Direct(Box::new(Pool::open_with(file, opening)?)))
    }
}

fn of_mount(mount: Entry) -> Result<Found> {
    let mut daemon = Daemon::of_mount(&mount)?;
    // A mount appears a moment before its control channel does, but answers only after.
    if daemon.is_none() && !mount.is_dead() {
        daemon = Daemon::of_mount(&mount)?;
    }
    Ok(daemon.map_or(Found::Orphan(mount), Found::Mounted))
}

/// Why a mount has no daemon to talk to.
pub fn explain_orphan(mount: &Entry) -> String {
    let word = |path: &Path| text::shell_word(&text::of_path(path));
    let (pool_file, place) = (word(&mount.pool_file), word(&mount.mount_point));
    if mount.is_dead() {
        format!("the daemon of {place} has died; run `zigzagfs mount {pool_file} {place}`")
    } else {
        // The kernel tells only a mount's own users that it is dead.
        format!("the daemon of {place} has died, or is in another network namespace")
    }
}

pub enum Worker {
    Daemon(Daemon),
    Direct(Box<Pool>),
}

impl Worker {
    pub fn ask<T: DeserializeOwned>(&self, job: Job) -> Result<T> {
        Ok(match self {
            Self::Daemon(daemon) => daemon.call(&Request::Job(job))?,
            Self::Direct(pool) => serde_json::from_value(job.perform(pool)?)?,
        })
    }

    pub fn finish(self) -> Result<()> {
        match self {
            Self::Daemon(_) => Ok(()),
            Self::Direct(pool) => Ok(pool.close()?),
        }
    }
}
