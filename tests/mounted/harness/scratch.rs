//! A test's own directory. When it goes, even in a panic, so do the daemons and mounts in it.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::UnmountFlags;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{TIMEOUT, holds_within};

pub struct Scratch(TempDir);

/// Not `/tmp`, which is often in memory: some tests count what the kernel reads from a drive.
pub(super) fn parent() -> PathBuf {
    let parent = std::env::var_os("TMPDIR").unwrap_or("/var/tmp".into());
    fs::canonicalize(parent).unwrap()
}

impl Scratch {
    pub fn new() -> Self {
        let mut builder = tempfile::Builder::new();
        builder.prefix("zigzagfs-test-");
        builder.permissions(Permissions::from_mode(0o755));
        Self(builder.tempdir_in(parent()).unwrap())
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.path().join(name)
    }

    /// Makes a directory in it.
    pub fn directory(&self, name: impl AsRef<Path>) -> PathBuf {
        let path = self.join(name);
        fs::create_dir_all(&path).unwrap();
        path
    }

    /// The daemons that the test started, known by the mount point or pool file that it gave them.
    fn daemons(&self) -> Vec<i32> {
        let is_ours = |pid: &i32| {
            let line = fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
            let line = String::from_utf8_lossy(&line);
            let mut words = line.split('\0').map(Path::new);
            words
                .next()
                .is_some_and(|program| program.ends_with("zigzagfs"))
                && words.any(|word| word.starts_with(self.path()))
        };
        let names = fs::read_dir("/proc").unwrap().flatten();
        let pids = names.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        pids.filter(is_ours).collect()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let daemons = self.daemons();
        for pid in daemons.iter().copied().filter_map(Pid::from_raw) {
            let _ = kill_process(pid, Signal::KILL);
        }
        for place in mount_points().iter().rev() {
            if place.starts_with(self.path()) {
                detach(place);
            }
        }
        holds_within(TIMEOUT / 18, || !daemons.iter().copied().any(is_running));
    }
}

pub(super) fn detach(place: &Path) {
    if rustix::mount::unmount(place, UnmountFlags::DETACH).is_err() {
        let _ = Command::new("fusermount3").arg("-uz").arg(place).output();
    }
}

/// In the order of mounting, as this thread sees them.
pub(super) fn mount_points() -> Vec<PathBuf> {
    let table = fs::read("/proc/thread-self/mounts").unwrap();
    let table = String::from_utf8_lossy(&table);
    let fields = table.lines().filter_map(|line| line.split(' ').nth(1));
    fields
        .map(|field| field.replace(r"\040", " ").into())
        .collect()
}

pub fn is_mounted(place: &Path) -> bool {
    mount_points().iter().any(|it| it == place)
}

/// Whether any thread of the process is left. Its first one may be a zombie before the others end.
pub fn is_running(pid: i32) -> bool {
    let status = fs::read_to_string(format!("/proc/{pid}/status"));
    status.is_ok_and(|it| !(it.contains("State:\tZ") && it.contains("Threads:\t1\n")))
}

#[track_caller]
pub fn signal(pid: i32, signal: Signal) {
    kill_process(Pid::from_raw(pid).unwrap(), signal).unwrap();
}
