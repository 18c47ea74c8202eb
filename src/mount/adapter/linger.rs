//! Staying awake for a moment after a reply, while requests follow each other closely.
//!
//! A program that makes one call at a time waits for two wake-ups on each: ours and its own. Waking
//! an idle processor can cost more than the call's work, above all in a virtual machine. So one
//! worker watches for the next request before it sleeps, and yields to any thread that can run.
//! That pays for the short chains of calls that make small files, and not for those that wait on disks.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// How long a worker watches, and how soon a request must have followed the last reply to earn it.
const WINDOW: Duration = Duration::from_micros(300);

#[derive(Default)]
pub struct Linger {
    device: OnceLock<OwnedFd>,
    replied_at: Mutex<Option<Instant>>,
    /// Held by the one worker that is watching.
    watching: Mutex<()>,
}

/// Lingers when it is dropped, which must be after the reply.
pub struct AfterReply<'a> {
    linger: &'a Linger,
    is_earned: bool,
}

impl Linger {
    pub fn connect(&self, device: OwnedFd) {
        let _ = self.device.set(device);
    }

    pub(super) fn after_reply(&self) -> AfterReply<'_> {
        let replied_at = self.replied_at.lock().take();
        let is_earned = replied_at.is_some_and(|at| at.elapsed() < WINDOW);
        AfterReply {
            linger: self,
            is_earned,
        }
    }
}

impl Drop for AfterReply<'_> {
    fn drop(&mut self) {
        let (linger, now) = (self.linger, Instant::now());
        *linger.replied_at.lock() = Some(now);
        let watching = self.is_earned.then(|| linger.watching.try_lock()).flatten();
        let Some((_watching, device)) = watching.zip(linger.device.get()) else {
            return;
        };
        let mut requests = [PollFd::new(device, PollFlags::IN)];
        // The time changes if another worker has taken a request.
        while now.elapsed() < WINDOW
            && *linger.replied_at.lock() == Some(now)
            && poll(&mut requests, Some(&Timespec::default())) == Ok(0)
        {
            std::thread::yield_now();
        }
    }
}
