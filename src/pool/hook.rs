//! Logs the array's events, and runs the pool file's hook for each.
//!
//! Hooks run one at a time, in order, on a thread of their own, so a slow one never holds up the
//! pool. Details travel in the environment: no shell ever parses them.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::process::{Pid, Signal, geteuid, kill_process_group};
use tracing::{info, warn};

use super::file::PoolFile;
use super::{Rebuild, patience};
use crate::array::Event;
use crate::text;

const QUEUE_LENGTH: usize = 256;
const TIME_LIMIT: Duration = Duration::from_secs(60);
/// How long closing the pool waits for the hooks that are still due.
const LAST_CALL: Duration = Duration::from_secs(5);

/// An event as the hook sees it.
struct Alert {
    name: &'static str,
    message: String,
    disks: Vec<PathBuf>,
}

impl Alert {
    fn of(event: Event) -> Self {
        let (name, message, disks) = match event {
            Event::DiskLost { path, reason } => {
                let message = format!("disk {path:?} is lost: {reason}");
                ("disk_lost", message, vec![path])
            }
            Event::RebuildStarted { disks } => {
                ("rebuild_started", format!("rebuilding {disks:?}"), disks)
            }
            Event::RebuildFinished(report) => {
                let rebuild = Rebuild::of(report);
                ("rebuild_finished", rebuild.to_string(), rebuild.disks)
            }
            Event::ScrubFinished(report) => {
                let checked = text::size(report.checked_bytes);
                let repaired = text::count(report.repaired_blocks, "block");
                let message = format!("checked {checked} and repaired {repaired}");
                ("scrub_finished", message, vec![])
            }
            Event::DamageFound { blocks } => {
                let message = format!("{} cannot be restored", text::count(blocks, "block"));
                ("damage_found", message, vec![])
            }
            Event::PoolFailed { reason } => {
                let message = format!("the pool has failed: {reason}");
                ("pool_failed", message, vec![])
            }
            Event::PoolResumed => ("pool_resumed", "enough disks are back".to_owned(), vec![]),
        };
        Self {
            name,
            message: text::printable(&message),
            disks,
        }
    }
}

/// The thread that runs the hook.
pub struct Hook {
    /// `None` ends the thread.
    queue: SyncSender<Option<Alert>>,
    thread: JoinHandle<()>,
}

impl Hook {
    pub fn start(file: &PoolFile) -> io::Result<Self> {
        let (queue, alerts) = mpsc::sync_channel::<Option<Alert>>(QUEUE_LENGTH);
        let file = file.clone();
        let serve = move || {
            for alert in alerts.iter().map_while(|alert| alert) {
                if let [program, arguments @ ..] = &file.hook[..]
                    && let Err(error) = run(program, arguments, &file, &alert)
                {
                    warn!("the hook {program:?} failed on {}: {error}", alert.name);
                }
            }
        };
        let thread = thread::Builder::new().name("hook".into()).spawn(serve)?;
        Ok(Self { queue, thread })
    }

    /// What the array calls with each event.
    pub fn listener(&self) -> Box<dyn Fn(Event) + Send + Sync> {
        let queue = self.queue.clone();
        Box::new(move |event| {
            use Event::{DamageFound, DiskLost, PoolFailed};
            let is_bad = matches!(
                event,
                DiskLost { .. } | DamageFound { .. } | PoolFailed { .. }
            );
            let alert = Alert::of(event);
            let name = alert.name;
            if is_bad {
                warn!("{name}: {}", alert.message);
            } else {
                info!("{name}: {}", alert.message);
            }
            if queue.try_send(Some(alert)).is_err() {
                warn!("the hook is too far behind to be run on {name}");
            }
        })
    }

    pub fn finish(&self) {
        let _ = self.queue.try_send(None);
        if !patience::until(LAST_CALL, || self.thread.is_finished()) {
            warn!("closing the pool while its hook is still running");
        }
    }
}

fn run(
    program: &OsString,
    arguments: &[OsString],
    file: &PoolFile,
    alert: &Alert,
) -> io::Result<()> {
    let disks = alert
        .disks
        .iter()
        .map(|disk| text::printable(&text::of_path(disk)));
    let mut command = Command::new(program);
    // Whoever can write the pool file chooses the program, so root lends it no powers.
    if geteuid().is_root() && file.owner.0 != 0 {
        command.uid(file.owner.0).gid(file.owner.1);
    }
    let directory = Some(file.directory()).filter(|it| it.is_dir());
    let mut child = command
        .args(arguments)
        .env("ZIGZAGFS_EVENT", alert.name)
        .env("ZIGZAGFS_POOL", &file.path)
        .env("ZIGZAGFS_DISKS", disks.collect::<Vec<_>>().join("\n"))
        .env("ZIGZAGFS_MESSAGE", &alert.message)
        .current_dir(directory.unwrap_or(Path::new("/")))
        .stdin(Stdio::null())
        .stdout(io::stderr())
        .process_group(0)
        .spawn()?;
    let in_time = patience::until(TIME_LIMIT, || !matches!(child.try_wait(), Ok(None)));
    if !in_time {
        kill_process_group(Pid::from_child(&child), Signal::KILL)?;
    }
    match child.wait()? {
        status if status.success() => Ok(()),
        status if in_time => Err(io::Error::other(status.to_string())),
        _ => Err(io::Error::other(format!("killed after {TIME_LIMIT:?}"))),
    }
}
