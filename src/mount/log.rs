//! Where the daemon's log goes.
//!
//! The log is always standard error, which is pointed at a file where there is one. So a panic's
//! message and the hook's output land there too.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use crate::pool::file::PoolFile;
use crate::pool::{Error, Result};
use crate::text;

/// A log this large is set aside at the next mount, in place of the one set aside before.
const ROTATE_BYTES: u64 = 8 << 20;

/// Starts logging, and says where to.
pub fn start(pool: &PoolFile, mount_point: &Path, foreground: bool) -> Result<String> {
    let place = match &pool.log {
        Some(path) => {
            redirect(path).map_err(|cause| Error::io(format!("open the log {path:?}"), cause))?;
            text::of_path(path)
        }
        None if foreground && std::env::var_os("JOURNAL_STREAM").is_some() => {
            format!("journalctl _PID={}", std::process::id())
        }
        None if foreground => "the daemon's standard error".to_owned(),
        None => {
            let mut places = usual_places(&pool.path);
            match places.find(|path| !path.starts_with(mount_point) && redirect(path).is_ok()) {
                Some(path) => text::of_path(&path),
                None => {
                    let null = Path::new("/dev/null");
                    redirect(null).map_err(|cause| Error::io("open /dev/null", cause))?;
                    "nowhere; set `log` in the pool file".to_owned()
                }
            }
        }
    };
    let level = std::env::var("ZIGZAGFS_LOG").ok();
    let level = level.and_then(|it| it.parse().ok()).unwrap_or(Level::INFO);
    let others = match level {
        Level::TRACE => LevelFilter::TRACE,
        _ => LevelFilter::ERROR,
    };
    let filter = Targets::new()
        .with_target("zigzagfs", level)
        .with_default(others);
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    tracing_subscriber::registry()
        .with(lines)
        .with(filter)
        .init();
    Ok(place)
}

/// Beside the pool file, unless that is in `/etc` or cannot be written to.
fn usual_places(pool_file: &Path) -> impl Iterator<Item = PathBuf> {
    let beside = match pool_file.extension() {
        Some(extension) if extension.eq_ignore_ascii_case("toml") => {
            pool_file.with_extension("log")
        }
        _ => PathBuf::from(format!("{}.log", pool_file.display())),
    };
    let name = beside.file_name().unwrap_or_default().to_owned();
    let system = Path::new("/var/log/zigzagfs").join(&name);
    let own = std::env::home_dir().map(|home| home.join(".local/state/zigzagfs").join(&name));
    let beside = (!beside.starts_with("/etc")).then_some(beside);
    [beside, Some(system), own].into_iter().flatten()
}

fn redirect(path: &Path) -> io::Result<()> {
    fs::create_dir_all(path.parent().unwrap_or(path))?;
    if fs::symlink_metadata(path).is_ok_and(|log| log.len() > ROTATE_BYTES) {
        let mut old = path.as_os_str().to_owned();
        old.push(".old");
        let _ = fs::rename(path, old);
    }
    // The directory may be another user's, so root follows no link there and waits on no pipe.
    let file = File::options()
        .append(true)
        .create(true)
        .mode(0o600)
        .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
        .open(path)?;
    Ok(rustix::stdio::dup2_stderr(file)?)
}
