//! Staying awake after a reply, for as long as requests follow each other closely.
//!
//! A program that makes one call at a time waits for two wake-ups on each: ours and its own. Waking
//! an idle processor can cost more than the call's work, above all in a virtual machine. So one
//! worker watches for the next request instead of sleeping, and yields to any thread that can run.
//! That pays for the short chains of calls that make small files, and not for those that wait on disks.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// Requests follow each other closely if each comes this soon after the last reply.
const WINDOW: Duration = Duration::from_micros(300);

/// The kernel wakes a sleeping worker for each request anyway. With two processors, one of them the
/// watcher's, that worker starts on the caller's, and then neither processor falls idle. So there
/// the watcher takes only a request that has waited this long.
const HEAD_START: Duration = Duration::from_micros(20);

pub struct Linger {
    device: OnceLock<OwnedFd>,
    processors: usize,
    replied_at: Mutex<Option<Instant>>,
    /// Held by the one worker that is watching.
    watching: Mutex<()>,
}

/// Lingers when it is dropped, which must be after the reply.
pub struct AfterReply<'a> {
    linger: &'a Linger,
    is_earned: bool,
}

impl Default for Linger {
    fn default() -> Self {
        Self {
            device: OnceLock::new(),
            processors: thread::available_parallelism().map_or(1, usize::from),
            replied_at: Mutex::default(),
            watching: Mutex::default(),
        }
    }
}

impl Linger {
    pub fn connect(&self, device: OwnedFd) {
        let _ = self.device.set(device);
    }

    pub(super) fn after_reply(&self) -> AfterReply<'_> {
        AfterReply {
            linger: self,
            is_earned: self.processors > 1 && self.has_just_replied(),
        }
    }

    fn has_just_replied(&self) -> bool {
        let replied_at = *self.replied_at.lock();
        replied_at.is_some_and(|at| at.elapsed() < WINDOW)
    }

    /// Returns when there is a request to take, or when they have stopped coming.
    fn watch(&self, device: &OwnedFd) {
        let mut requests = [PollFd::new(device, PollFlags::IN)];
        let mut seen_at = None;
        while self.has_just_replied() {
            if poll(&mut requests, Some(&Timespec::default())) == Ok(0) {
                seen_at = None;
            } else if self.processors > 2
                || seen_at.get_or_insert_with(Instant::now).elapsed() >= HEAD_START
            {
                return;
            }
            thread::yield_now();
        }
    }
}

impl Drop for AfterReply<'_> {
    fn drop(&mut self) {
        let linger = self.linger;
        *linger.replied_at.lock() = Some(Instant::now());
        if self.is_earned
            && let Some(_watching) = linger.watching.try_lock()
            && let Some(device) = linger.device.get()
        {
            linger.watch(device);
        }
    }
}
