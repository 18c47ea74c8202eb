//! The only way to a drive: every call gets a deadline, and a failed drive gets no more calls.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::RwLock;

use super::worker::{Ticket, Workers, timed_out, watch_until};
use super::{Drive, Presence};

/// Why a port was cut off.
#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Fault {
    Deleted,
    Moved,
    Error(String),
    Closed,
}

impl std::fmt::Display for Fault {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(match self {
            Self::Deleted => "its directory was deleted or emptied",
            Self::Moved => "its directory is no longer at this path",
            Self::Error(cause) => cause,
            Self::Closed => "it was closed",
        })
    }
}

/// What a slot's disks have done since the pool was opened.
#[derive(Debug, Default)]
pub struct Counters {
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
    pub reads: AtomicU64,
    pub writes: AtomicU64,
    pub checksum_errors: AtomicU64,
    pub io_errors: AtomicU64,
}

impl Counters {
    pub(super) fn count_read(&self, bytes: usize) {
        self.reads.fetch_add(1, Relaxed);
        self.read_bytes.fetch_add(bytes as u64, Relaxed);
    }

    pub(super) fn count_write(&self, bytes: usize) {
        self.writes.fetch_add(1, Relaxed);
        self.written_bytes.fetch_add(bytes as u64, Relaxed);
    }
}

enum Link {
    Up(Arc<dyn Drive>),
    /// The drive lives on for as long as a call to it does.
    Down(Fault, Weak<dyn Drive>),
}

pub struct Port {
    link: RwLock<Link>,
    workers: Workers,
    pub(super) deadline: Duration,
    pub counters: Arc<Counters>,
}

/// A call on its way. Submit to every disk first and then wait, so that they work side by side.
#[must_use]
pub struct Pending<'a, T> {
    port: &'a Port,
    ticket: Ticket<io::Result<T>>,
}

/// A full disk is not a failed disk.
pub fn is_full(error: &io::Error) -> bool {
    use io::ErrorKind::{QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded)
}

impl Port {
    pub fn new(
        drive: Arc<dyn Drive>,
        inline: bool,
        deadline: Duration,
        counters: Arc<Counters>,
    ) -> Self {
        Self {
            link: RwLock::new(Link::Up(drive)),
            workers: Workers::new(inline),
            deadline,
            counters,
        }
    }

    pub(super) fn drive(&self) -> io::Result<Arc<dyn Drive>> {
        match &*self.link.read() {
            Link::Up(drive) => Ok(drive.clone()),
            Link::Down(fault, _) => Err(io::Error::other(fault.to_string())),
        }
    }

    pub fn is_up(&self) -> bool {
        matches!(*self.link.read(), Link::Up(_))
    }

    pub fn fault(&self) -> Option<Fault> {
        match &*self.link.read() {
            Link::Up(_) => None,
            Link::Down(fault, _) => Some(fault.clone()),
        }
    }

    /// Whether the drive is closed, so that no call that was given up on can still take effect.
    pub fn is_drained(&self) -> bool {
        matches!(&*self.link.read(), Link::Down(_, drive) if drive.strong_count() == 0)
    }

    /// Gives a drive that has just failed a moment to close.
    pub fn await_drained(&self) {
        for _ in (0..200).take_while(|_| !self.is_drained()) {
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Cuts the drive off. It is closed on a worker, since that can hang too.
    fn cut_off(&self, fault: Fault) -> Ticket<()> {
        let mut link = self.link.write();
        let Link::Up(drive) = &*link else {
            return Ticket::done(());
        };
        let drive = drive.clone();
        *link = Link::Down(fault, Arc::downgrade(&drive));
        drop(link);
        self.workers.submit(move || drop(drive))
    }

    pub fn fail(&self, fault: Fault) {
        self.cut_off(fault);
    }

    /// Lets go of the drive and its lock.
    pub fn close(&self) {
        self.cut_off(Fault::Closed).wait(self.deadline, || true);
    }

    pub fn reconnect(&self, drive: Arc<dyn Drive>) {
        *self.link.write() = Link::Up(drive);
    }

    pub fn submit<T: Send + 'static>(
        &self,
        call: impl FnOnce(&dyn Drive) -> io::Result<T> + Send + 'static,
    ) -> Pending<'_, T> {
        let ticket = match self.drive() {
            Ok(drive) => self.workers.submit(move || call(&*drive)),
            Err(error) => Ticket::done(Err(error)),
        };
        Pending { port: self, ticket }
    }

    /// Fails the disk for an error in a call that changes it, unless it is merely full.
    pub(super) fn blame(&self, error: &io::Error) {
        if is_full(error) || !self.is_up() {
            return;
        }
        // Deleting a directory causes errors too, and is the better explanation.
        let presence = self.submit(|drive| drive.presence()).wait_unblamed();
        if presence.is_ok_and(|presence| !self.accept(presence)) {
            return;
        }
        self.counters.io_errors.fetch_add(1, Relaxed);
        self.fail(Fault::Error(error.to_string()));
    }

    pub(super) fn give_up(&self) -> io::Error {
        let error = timed_out(self.deadline);
        if self.is_up() {
            self.counters.io_errors.fetch_add(1, Relaxed);
            self.fail(Fault::Error(error.to_string()));
        }
        error
    }

    /// Fails the disk if it is not where it should be, and says whether it is.
    pub fn accept(&self, presence: Presence) -> bool {
        match presence {
            Presence::Here => {}
            Presence::Moved => self.fail(Fault::Moved),
            Presence::Deleted => self.fail(Fault::Deleted),
        }
        presence == Presence::Here
    }
}

impl<T> Pending<'_, T> {
    /// For calls that only read: an error is the caller's to judge, but a hang fails the disk.
    pub fn wait_unblamed(self) -> io::Result<T> {
        let port = self.port;
        let result = self.ticket.wait(port.deadline, || port.is_up());
        result.unwrap_or_else(|| Err(port.give_up()))
    }

    /// As `wait`, but without sleeping before `end`.
    pub(super) fn wait_awake_until(self, end: Instant) -> io::Result<T> {
        watch_until(end, || self.ticket.is_done());
        self.wait()
    }

    /// Any error but a lack of space fails the disk.
    pub fn wait(self) -> io::Result<T> {
        let port = self.port;
        self.wait_unblamed().inspect_err(|error| port.blame(error))
    }
}

/// Syncs a file. After a failed sync the kernel may have dropped the data, so it always fails the
/// disk, even where the cause is a lack of space.
pub(super) fn sync(drive: &dyn Drive, file: super::FileId) -> io::Result<()> {
    let describe = |error| io::Error::other(format!("fsync of {} failed: {error}", file.name()));
    drive.sync(file).map_err(describe)
}
