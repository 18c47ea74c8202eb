//! The daemon's life: check, open the pool, mount it, serve until told to stop, and close.
//!
//! However it is told to stop, it takes the mount away first and closes the pool second, so that
//! whatever the kernel was told is written has been committed.

use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use fuser::Session;
use serde_json::Value;
use signal_hook::iterator::Signals;
use tracing::{error, info, warn};

use super::adapter::Adapter;
use super::control::message::{self, Identity, Job, Phase, Request};
use super::control::server::{self, Client};
use super::launch::{self, Side};
use super::options::Options;
use super::{log, preflight, signals, table};
use crate::array::Volume;
use crate::pool::file::PoolFile;
use crate::pool::{Error, ErrorKind, Health, Pool, Result, paths, patience};
use crate::text;

const READ_AHEAD_KIB: &str = "4096";
/// For a program that is just passing through the mount, such as `df`.
const BUSY_WAIT: Duration = Duration::from_millis(500);
/// For programs that still have files open on a mount that has been taken away.
const GRACE: Duration = Duration::from_secs(2);
/// For the kernel to hand over the dirty pages of such files.
const WRITE_BACK_LIMIT: Duration = Duration::from_secs(30);

/// Mounts a pool. In the background, returns the mount's warnings once it is live; in the
/// foreground, returns when it has ended. Must be called before any thread is started.
pub fn mount(
    pool_file: &Path,
    mount_point: &Path,
    options: &Options,
    foreground: bool,
) -> Result<Vec<String>> {
    let side = launch::start(foreground).map_err(|cause| Error::io("start the daemon", cause))?;
    let launch = match side {
        Side::Caller(outcome) => return outcome,
        Side::Daemon(launch) => launch,
    };
    // The log may take its place, but why a foreground mount ended belongs on the terminal.
    let terminal = foreground.then(|| io::stderr().as_fd().try_clone_to_owned());
    let started = Running::start(pool_file, mount_point, options, foreground);
    let warnings = |running: &Running| running.daemon.warnings();
    launch.report(&started.as_ref().map(warnings).map_err(Error::clone));
    let ended = match started {
        Ok(running) => running.serve(),
        Err(error) if foreground => Err(error),
        // The caller prints the reason.
        Err(_) => std::process::exit(1),
    };
    if let Some(Ok(terminal)) = terminal {
        let _ = rustix::stdio::dup2_stderr(terminal);
    }
    ended.map(|()| Vec::new())
}

enum Stop {
    /// The kernel has ended the session.
    Unmounted,
    Signal(i32),
    Asked(Client),
}

/// What the control channel's threads share.
struct Daemon {
    pool: Pool,
    mount_point: PathBuf,
    device: String,
    log: String,
    closing: AtomicBool,
    stop: Sender<Stop>,
}

struct Running {
    daemon: Arc<Daemon>,
    stops: Receiver<Stop>,
}

impl Running {
    fn start(
        pool_file: &Path,
        mount_point: &Path,
        options: &Options,
        foreground: bool,
    ) -> Result<Self> {
        let file = PoolFile::load(pool_file)?;
        let mount_point = preflight::check(&file, mount_point, options.opening().access)?;
        let log = log::start(&file, &mount_point, foreground)?;
        let _ = std::env::set_current_dir("/");
        let pool = Pool::open_with(file, options.opening())?;
        let no_thread = |cause| Error::io("start the daemon", cause);
        // Until now a signal could end the process as a crash would, with nothing to lose.
        let mut signals = Signals::new(signals::endings()).map_err(no_thread)?;
        let (session, device) = attach(&pool, &mount_point, options)?;
        let (stop, stops) = mpsc::channel();
        let pool_id = pool.array().report().pool_id;
        let daemon = Arc::new(Daemon {
            pool,
            mount_point,
            device,
            log,
            closing: AtomicBool::new(false),
            stop: stop.clone(),
        });
        let (shared, on_signal) = (daemon.clone(), stop.clone());
        let handler = move |request, client| shared.handle(request, client);
        server::serve(&daemon.device, pool_id, &daemon.pool.file().path, handler)
            .map_err(|cause| Error::io("open the control channel", cause))?;
        let forward = move || {
            signals
                .forever()
                .try_for_each(|it| on_signal.send(Stop::Signal(it)))
        };
        let serve = move || {
            if let Err(cause) = session.run() {
                error!("the FUSE session failed: {cause}");
            }
            stop.send(Stop::Unmounted)
        };
        let named = |name: &str| thread::Builder::new().name(name.to_owned());
        named("signals").spawn(forward).map_err(no_thread)?;
        named("session").spawn(serve).map_err(no_thread)?;
        Ok(Self { daemon, stops })
    }

    fn serve(self) -> Result<()> {
        let daemon = &self.daemon;
        let (version, pool_file) = (env!("CARGO_PKG_VERSION"), &daemon.pool.file().path);
        info!(
            "zigzagfs {version} mounted {pool_file:?} on {:?}",
            daemon.mount_point
        );
        for warning in daemon.warnings() {
            warn!("{}", text::printable(&warning));
        }
        let mut waiting = self.wait_until_unmounted();
        daemon.closing.store(true, Ordering::Relaxed);
        let closed = daemon.pool.shut();
        let closed = closed.map_err(|e| e.context("unmounted, but the last writes may be lost"));
        if closed.is_ok() {
            info!("unmounted");
        }
        waiting.extend(self.stops.try_iter().filter_map(|stop| match stop {
            Stop::Asked(client) => Some(client),
            _ => None,
        }));
        let reply = closed.clone().map(|()| Value::Null);
        waiting.into_iter().for_each(|client| client.reply(&reply));
        closed
    }

    /// Gives the clients that asked for the unmount.
    fn wait_until_unmounted(&self) -> Vec<Client> {
        let mut waiting = Vec::new();
        // The session outlives the mount while files are open, or another namespace has a copy.
        let mut end: Option<Instant> = None;
        loop {
            let left = end.map_or(Duration::MAX, |end| end - Instant::now());
            match self.stops.recv_timeout(left) {
                Ok(Stop::Unmounted) | Err(_) => return waiting,
                Ok(Stop::Signal(signal)) => {
                    info!("stopping on signal {signal}");
                    self.daemon.unmount_regardless();
                }
                Ok(Stop::Asked(client)) => match self.daemon.unmount() {
                    Ok(()) => waiting.push(client),
                    Err(refusal) => {
                        client.reply(&Err(refusal));
                        continue;
                    }
                },
            }
            end.get_or_insert_with(|| Instant::now() + GRACE);
        }
    }
}

/// Mounts the pool, and gives the session and the mount's device.
fn attach(pool: &Pool, place: &Path, options: &Options) -> Result<(Session<Adapter>, String)> {
    let source = paths::utf8(&pool.file().path)?;
    let config = options.fuse_config(source, pool.array().is_read_only());
    let adapter = Adapter::new(pool.fs()?.clone());
    let connect = adapter.connector();
    let session = Session::new(adapter, place, &config)
        .and_then(|session| connect(&session).map(|()| session))
        .map_err(|e| {
            Error::other(format!(
                "cannot mount on {place:?}: {}",
                e.to_string().trim()
            ))
        })?;
    let mounts = table::entries()?;
    let ours = mounts.into_iter().rfind(|it| it.mount_point == place);
    let vanished = || Error::other(format!("{place:?} was unmounted at once"));
    let device = ours.ok_or_else(vanished)?.device;
    // Only root may raise it. Other users rely on the array's own read-ahead.
    let _ = fs::write(
        format!("/sys/class/bdi/{device}/read_ahead_kb"),
        READ_AHEAD_KIB,
    );
    Ok((session, device))
}

impl Daemon {
    fn handle(&self, request: Request, client: Client) {
        let reply = match request {
            Request::Unmount => return drop(self.stop.send(Stop::Asked(client))),
            Request::Identify => self.identity().and_then(message::encode),
            Request::Job(Job::Status) => {
                let mut status = self.pool.status();
                status.pid = Some(std::process::id());
                status.mount_point = Some(text::of_path(&self.mount_point));
                status.log = Some(self.log.clone());
                message::encode(status)
            }
            Request::Job(job) => self.check(&job).and_then(|()| job.perform(&self.pool)),
        };
        client.reply(&reply);
    }

    fn check(&self, job: &Job) -> Result<()> {
        match job {
            Job::Replace { new, .. } => {
                paths::check_apart(&[("disk", new), ("the mount point", &self.mount_point)])
            }
            _ => Ok(()),
        }
    }

    fn identity(&self) -> Result<Identity> {
        let phase = if self.closing.load(Ordering::Relaxed) {
            Phase::Closing
        } else if self.mounts()?.is_empty() {
            Phase::Detached
        } else {
            Phase::Mounted
        };
        let file = self.pool.file();
        let mut disks = self.pool.members();
        disks.extend_from_slice(&file.disks);
        Ok(Identity {
            pool_file: file.path.clone(),
            disks,
            mount_point: text::of_path(&self.mount_point),
            phase,
        })
    }

    /// Where the pool is mounted now, bind mounts included, newest first.
    fn mounts(&self) -> Result<Vec<table::Entry>> {
        // The device number may already have gone to another pool.
        let ours =
            |it: &table::Entry| it.device == self.device && it.pool_file == self.pool.file().path;
        Ok(table::entries()?.into_iter().rev().filter(ours).collect())
    }

    fn unmount(&self) -> Result<()> {
        let mut outcome = Ok(());
        patience::until(BUSY_WAIT, || {
            outcome = self
                .mounts()
                .and_then(|all| all.iter().try_for_each(table::Entry::unmount));
            !matches!(&outcome, Err(error) if error.kind() == ErrorKind::Busy)
        });
        outcome
    }

    fn unmount_regardless(&self) {
        for mount in self.mounts().unwrap_or_default() {
            if mount.unmount().is_err() {
                write_back(&mount);
                if let Err(error) = mount.detach() {
                    error!("{error}");
                }
            }
        }
    }

    /// What someone who has just mounted the pool should know.
    fn warnings(&self) -> Vec<String> {
        let report = self.pool.array().report();
        let read_only = report.read_only_reason.as_ref();
        let read_only = read_only.map(|reason| format!("mounted read-only: {reason}"));
        let degraded = (report.health != Health::Healthy).then(|| {
            let place = text::shell_word(&text::of_path(&self.mount_point));
            format!("the pool is degraded; see `zigzagfs status {place}`")
        });
        let hook = self.pool.file().hook.first().map(Path::new);
        let hook = hook.filter(|hook| !is_runnable(hook));
        let hook = hook.map(|hook| format!("the hook {hook:?} is missing or not executable"));
        [degraded, read_only, hook].into_iter().flatten().collect()
    }
}

fn is_runnable(program: &Path) -> bool {
    let search = std::env::var_os("PATH").unwrap_or("/bin:/usr/bin".into());
    let may_run = |path: PathBuf| rustix::fs::access(path, rustix::fs::Access::EXEC_OK).is_ok();
    // Joining leaves an absolute path as it is.
    std::env::split_paths(&search).any(|directory| may_run(directory.join(program)))
}

/// Has the kernel write out pages that were changed through `mmap`. Another process does it: a
/// daemon that is killed while it waits on its own mount can never finish dying.
fn write_back(mount: &table::Entry) {
    let mut sync = Command::new("sync");
    if !mount.is_covered() {
        sync.args(["-f", "--"]).arg(&mount.mount_point);
    }
    if let Ok(mut child) = sync.stdin(Stdio::null()).spawn() {
        patience::until(WRITE_BACK_LIMIT, || !matches!(child.try_wait(), Ok(None)));
    }
}
