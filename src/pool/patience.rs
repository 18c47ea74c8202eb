//! Bounded waits, for calls that a hung disk or another process may never let finish.

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

/// How long a look at the disks may take when a user is waiting for the answer.
pub const GLANCE: Duration = Duration::from_secs(3);

/// Runs the jobs at once, and gives `None` for each that takes longer than `limit`. Such a job is
/// left to finish on its own.
pub fn all_within<T, F>(limit: Duration, jobs: impl IntoIterator<Item = F>) -> Vec<Option<T>>
where
    T: Send + 'static,
    F: FnOnce() -> T + Send + 'static,
{
    let end = Instant::now() + limit;
    let start = |job: F| {
        let (sender, receiver) = mpsc::channel();
        // If no thread can be had, the sender is dropped and the job counts as late.
        let _ = thread::Builder::new().spawn(move || sender.send(job()).is_ok());
        receiver
    };
    let running: Vec<_> = jobs.into_iter().map(start).collect();
    let left = || end.saturating_duration_since(Instant::now());
    running
        .iter()
        .map(|job| job.recv_timeout(left()).ok())
        .collect()
}

/// [`all_within`] for one job.
pub fn within<T: Send + 'static>(
    limit: Duration,
    job: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    all_within(limit, [job]).pop().flatten()
}

/// Polls until `done` holds, and says whether it did within `limit`.
pub fn until(limit: Duration, mut done: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !done() {
        if start.elapsed() >= limit {
            return false;
        }
        let pause_ms = (start.elapsed().as_millis() / 4).clamp(2, 100);
        thread::sleep(Duration::from_millis(pause_ms as u64));
    }
    true
}
