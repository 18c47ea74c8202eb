//! The array's background threads, and closing it.
//!
//! The threads only call what a caller could call, and earlier. Without them the array is slower
//! and does nothing unasked, but is as safe, which is how the simulator runs it.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::commit::Ledger;
use super::{Access, Array, Error, Event, Result, Task};

const TRANSFER_THREADS: usize = 4;
const TICK: Duration = Duration::from_millis(500);
const COMMIT_INTERVAL: Duration = Duration::from_secs(5);
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(5);
/// With no commit for this long, the journals are emptied.
const IDLE: Duration = Duration::from_secs(1);
/// With none for this long, space held in readiness is given back.
const LONG_IDLE: Duration = Duration::from_secs(3);

/// Wakes a thread. A ring that nobody heard is kept for the next to wait.
#[derive(Default)]
pub struct Bell {
    rings: Mutex<usize>,
    rung: Condvar,
}

impl Bell {
    pub fn ring(&self) {
        let mut rings = self.rings.lock();
        *rings = (*rings + 1).min(TRANSFER_THREADS);
        self.rung.notify_one();
    }

    fn wait(&self) {
        let mut rings = self.rings.lock();
        if *rings == 0 {
            self.rung.wait_for(&mut rings, TICK);
        }
        *rings = rings.saturating_sub(1);
    }
}

type Listener = Box<dyn Fn(Event) + Send + Sync>;

#[derive(Default)]
pub struct Service {
    pub has_transfers: Bell,
    pub has_commit: Bell,
    pub has_upkeep: Bell,
    has_watch: Bell,
    has_scrub: Bell,
    /// Callers waiting for a scheduled scrub to step aside.
    pub scrubs_asked: AtomicUsize,

    listener: OnceLock<Listener>,
    is_stopping: AtomicBool,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Service {
    pub fn is_running(&self) -> bool {
        self.listener.get().is_some()
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }
}

/// A thread's name, what wakes it, and one round of its work.
type Duty = (
    &'static str,
    fn(&Service) -> &Bell,
    fn(&Array) -> Result<()>,
);

impl Array {
    /// Starts the threads, which run until `close`. The listener must not block or call back.
    pub fn start(self: &Arc<Self>, listener: Listener) {
        if self.service.listener.set(listener).is_err() {
            return;
        }
        let mut duties: Vec<Duty> =
            vec![("transfer", |it| &it.has_transfers, Self::transfer_round); TRANSFER_THREADS];
        duties.push(("watch", |it| &it.has_watch, Self::watch_round));
        if self.options.access != Access::ReadOnly {
            duties.push(("commit", |it| &it.has_commit, Self::commit_round));
            duties.push(("rebuild", |it| &it.has_upkeep, Self::rebuild_round));
            duties.push(("scrub", |it| &it.has_scrub, Self::scrub_if_due));
        }
        for duty @ (name, ..) in duties {
            let array = self.clone();
            match std::thread::Builder::new()
                .name(format!("zigzagfs-{name}"))
                .spawn(move || array.serve(duty))
            {
                Ok(thread) => self.service.threads.lock().push(thread),
                Err(error) => tracing::error!(%error, name, "a background thread could not start"),
            }
        }
    }

    fn serve(&self, (name, bell, round): Duty) {
        let mut last_complaint = String::new();
        while !self.service.is_stopping() {
            match round(self) {
                Ok(()) | Err(Error::Stopped) => last_complaint.clear(),
                Err(error) if error.to_string() == last_complaint => {}
                Err(error) => {
                    tracing::warn!(%error, "{name} work is held up");
                    last_complaint = error.to_string();
                }
            }
            bell(&self.service).wait();
        }
    }

    fn transfer_round(&self) -> Result<()> {
        while self.read_one_ahead() | self.write_one_straight()? {}
        Ok(())
    }

    fn watch_round(&self) -> Result<()> {
        self.check_disks(false);
        self.read_ahead.expire(self.host.now());
        Ok(())
    }

    fn rebuild_round(&self) -> Result<()> {
        if self.options.auto_rebuild && self.check_writable(&self.roster()).is_ok() {
            self.sweep()?;
            self.mend_suspects()?;
        }
        Ok(())
    }

    fn commit_round(&self) -> Result<()> {
        let now = self.host.now();
        let cache = self.cache.lock();
        let is_old = cache
            .opened_at
            .is_some_and(|at| now - at >= COMMIT_INTERVAL);
        let is_due =
            is_old || cache.sealed.is_some() || cache.open.update_blocks >= self.limits.updates / 2;
        let is_quiet = cache.opened_at.is_none();
        let damaged: Vec<_> = cache
            .damaged
            .iter()
            .take(crate::disk::label::MAX_DAMAGED_RUNS)
            .cloned()
            .collect();
        drop(cache);
        if is_due {
            return self.commit();
        }
        let ledger = &mut *self.ledger.lock();
        let idle = if is_quiet {
            now.saturating_duration_since(ledger.committed_at)
        } else {
            Duration::ZERO
        };
        let has_work = ledger.needs_checkpoint
            || ledger.commits_since_checkpoint > 0
            || ledger.recorded.upkeep.damaged != damaged
            || is_quiet && self.roster().up().iter().any(|disk| disk.has_unsynced());
        let age = now.saturating_duration_since(ledger.checkpointed_at);
        if has_work && (idle >= IDLE && age >= IDLE || age >= CHECKPOINT_INTERVAL) {
            self.write_checkpoint(ledger)?;
        } else if idle >= LONG_IDLE && self.is_untidy() {
            self.tidy(ledger)?;
        }
        Ok(())
    }

    pub(super) fn emit(&self, event: Event) {
        if let Some(listener) = self.service.listener.get() {
            listener(event);
        }
    }

    /// Stops the threads and tasks, makes everything durable in place, and lets go of the disks.
    pub fn close(&self) -> Result<()> {
        let service = &self.service;
        if service.is_stopping.swap(true, SeqCst) {
            return Ok(());
        }
        for bell in [
            &service.has_transfers,
            &service.has_commit,
            &service.has_upkeep,
            &service.has_watch,
            &service.has_scrub,
        ] {
            (0..TRANSFER_THREADS).for_each(|_| bell.ring());
        }
        std::mem::take(&mut *service.threads.lock())
            .into_iter()
            .for_each(|thread| drop(thread.join()));
        [Task::Rebuild, Task::Scrub]
            .into_iter()
            .for_each(|task| drop(self.tasks.of(task).turn.lock()));
        // Held until the disks are closed: no recovery would look for a commit that followed the
        // clean labels.
        let _watch = self.watch.lock();
        let ledger = &mut *self.ledger.lock();
        let outcome = if self.options.access == Access::ReadOnly {
            Ok(())
        } else {
            self.leave_clean(ledger)
        };
        self.close_disks();
        outcome
    }

    fn leave_clean(&self, ledger: &mut Ledger) -> Result<()> {
        let target = self.cache.lock().covering_number();
        self.commit_through(ledger, target)?;
        self.tidy(ledger)?;
        self.write_checkpoint_with(ledger, |state| state.is_clean = true)
    }
}
