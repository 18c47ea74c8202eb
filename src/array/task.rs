//! What rebuild and scrub share: taking turns, pausing, pacing, progress and working in parallel.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, UNIX_EPOCH};

use parking_lot::{Mutex, MutexGuard};

use super::{Array, BLOCK_BYTES, Error, Options, Progress, Result, Task};

const MAX_THREADS: usize = 4;
/// How much of each disk one step covers while nobody else wants the disks.
const STEP_BYTES: u64 = 32 << 20;
/// While users are at work, a step is one stripe, followed by a rest this many times as long.
const REST_FACTOR: u32 = 3;
/// Users count as at work for this long after their last read or write.
const QUIET: Duration = Duration::from_millis(50);
const NAP: Duration = Duration::from_millis(50);

#[derive(Default)]
struct Dials {
    is_paused: bool,
    rate: Option<u64>,
    /// Done, total and bytes per second, while the task runs.
    progress: Option<(u64, u64, f64)>,
}

#[derive(Default)]
pub struct Control {
    /// Held by whoever runs the task.
    pub turn: Mutex<()>,
    dials: Mutex<Dials>,
}

pub struct Tasks([Control; 2]);

impl Tasks {
    pub fn new(options: &Options) -> Self {
        let control = |rate| Control {
            dials: Mutex::new(Dials {
                rate,
                ..Dials::default()
            }),
            ..Control::default()
        };
        Self([control(options.rebuild_rate), control(options.scrub_rate)])
    }

    pub fn of(&self, task: Task) -> &Control {
        &self.0[usize::from(task == Task::Scrub)]
    }

    fn dials(&self, task: Task) -> MutexGuard<'_, Dials> {
        self.of(task).dials.lock()
    }

    pub fn progress(&self, task: Task) -> Option<Progress> {
        let dials = self.dials(task);
        let (done_bytes, total_bytes, speed) = dials.progress?;
        let bytes_per_second = if dials.is_paused { 0.0 } else { speed };
        Some(Progress {
            task,
            done_bytes,
            total_bytes,
            bytes_per_second,
            paused: dials.is_paused,
            rate_limit: dials.rate,
        })
    }
}

pub fn unix_now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// One run of a task. It shows as progress for as long as it lives.
pub struct Pace<'a> {
    array: &'a Array,
    task: Task,
    activity: u64,
    users_seen_at: Option<Instant>,
    step_started_at: Instant,
}

impl<'a> Pace<'a> {
    pub fn new(array: &'a Array, task: Task) -> Self {
        array.tasks.dials(task).progress = Some((0, 0, 0.0));
        let activity = array.activity.load(Relaxed);
        Self {
            array,
            task,
            activity,
            users_seen_at: None,
            step_started_at: Instant::now(),
        }
    }

    pub fn set_extent(&self, done_bytes: u64, total_bytes: u64) {
        if let Some(progress) = &mut self.array.tasks.dials(self.task).progress {
            (progress.0, progress.1) = (done_bytes, total_bytes);
        }
    }

    fn are_users_at_work(&mut self) -> bool {
        let activity = self.array.activity.load(Relaxed);
        if std::mem::replace(&mut self.activity, activity) != activity {
            self.users_seen_at = Some(Instant::now());
        }
        self.array.service.is_running() && self.users_seen_at.is_some_and(|at| at.elapsed() < QUIET)
    }

    /// Waits out a pause, and gives the number of stripes for the next step, given what each
    /// counts for towards the rate.
    pub fn next_step(&mut self, stripe_bytes: u64, is_wanted: impl Fn() -> bool) -> Result<usize> {
        let array = self.array;
        let gives_way = || {
            self.task == Task::Scrub
                && array
                    .tasks
                    .progress(Task::Rebuild)
                    .is_some_and(|it| !it.paused)
        };
        loop {
            if array.service.is_stopping() || !is_wanted() {
                return Err(Error::Stopped);
            }
            if !array.tasks.dials(self.task).is_paused && !gives_way() {
                break;
            }
            std::thread::sleep(NAP);
        }
        self.step_started_at = Instant::now();
        let for_rate = array
            .tasks
            .dials(self.task)
            .rate
            .map_or(u64::MAX, |rate| rate / 10 / stripe_bytes);
        let stripes = (STEP_BYTES / array.geometry.segments.column_bytes())
            .min(for_rate)
            .min(array.geometry.segments.segment_stripes)
            .clamp(1, 256);
        Ok(if self.are_users_at_work() {
            1
        } else {
            stripes as usize
        })
    }

    /// Counts a step, and rests for as long as the rate limit or the users ask.
    pub fn step_done(&mut self, bytes: u64) {
        let (array, task) = (self.array, self.task);
        let worked = self.step_started_at.elapsed();
        let for_users = if self.are_users_at_work() {
            worked * (1 + REST_FACTOR)
        } else {
            worked
        };
        while !array.service.is_stopping() {
            let rate = array.tasks.dials(task).rate.filter(|&rate| rate > 0);
            let for_rate = rate.map_or(Duration::ZERO, |rate| {
                Duration::from_secs_f64(bytes as f64 / rate as f64)
            });
            match for_users
                .max(for_rate)
                .checked_sub(self.step_started_at.elapsed())
            {
                Some(left) => std::thread::sleep(left.min(NAP)),
                None => break,
            }
        }
        let seconds = self.step_started_at.elapsed().as_secs_f64().max(1e-6);
        if let Some((done, total, speed)) = &mut array.tasks.dials(task).progress {
            // The speed is an average over about the last two seconds.
            let weight = if *speed == 0.0 {
                1.0
            } else {
                (seconds / 2.0).min(1.0)
            };
            *speed += (bytes as f64 / seconds - *speed) * weight;
            *done += bytes;
            *total = (*total).max(*done);
        }
    }
}

impl Drop for Pace<'_> {
    fn drop(&mut self) {
        self.array.tasks.dials(self.task).progress = None;
    }
}

impl Array {
    pub fn set_paused(&self, task: Task, is_paused: bool) {
        self.tasks.dials(task).is_paused = is_paused;
    }

    /// In bytes per second: rebuilt for a rebuild, read for a scrub.
    pub fn set_rate(&self, task: Task, rate: Option<u64>) {
        self.tasks.dials(task).rate = rate;
    }

    /// Runs a job on each item, on enough threads to overlap reading, computing and writing.
    pub(super) fn in_parallel<I: Sync, T: Send>(
        &self,
        items: &[I],
        job: impl Fn(&I) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let affordable = (self.options.cache_bytes / 3 / BLOCK_BYTES as u64) as usize
            / self.geometry.all_blocks() as usize;
        let threads = affordable.min(MAX_THREADS).min(items.len());
        if threads < 2 || self.host.is_inline() {
            return items.iter().map(job).collect();
        }
        let queue = Mutex::new(items.iter());
        let next = || queue.lock().next();
        let work = || std::iter::from_fn(next).map(&job).collect::<Vec<_>>();
        std::thread::scope(|scope| {
            let helpers: Vec<_> = (1..threads)
                .filter_map(|_| std::thread::Builder::new().spawn_scoped(scope, work).ok())
                .collect();
            let own = work();
            let theirs = helpers.into_iter().flat_map(|it| {
                it.join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            });
            own.into_iter().chain(theirs).collect()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::array::{BlockAddr, Format, Layout, Volume};

    #[test]
    fn a_task_takes_small_steps_and_rests_once_users_are_at_work() {
        let scratch = tempfile::tempdir().unwrap();
        let disks = ["a", "b", "c"].map(|name| scratch.path().join(name));
        let format = Format {
            code: "zigzag".into(),
            data: 2,
            parity: 1,
            rows: None,
            sub_symbol_bytes: None,
            layout: Layout::Fixed,
        };
        let options = Options {
            scrub_interval: None,
            ..Options::default()
        };
        let array = Array::create(&disks, &format, options).unwrap();
        array.start(Box::new(drop));
        let use_it = || array.read(BlockAddr(0), &mut [0; BLOCK_BYTES]).unwrap();
        for task in [Task::Scrub, Task::Rebuild] {
            let mut pace = Pace::new(&array, task);
            assert!(pace.next_step(1, || true).unwrap() > 1);
            use_it();
            let (started_at, work) = (Instant::now(), Duration::from_millis(10));
            assert_eq!(pace.next_step(1, || true).unwrap(), 1);
            std::thread::sleep(work);
            use_it();
            pace.step_done(1);
            assert!(started_at.elapsed() >= 4 * work);
            std::thread::sleep(QUIET);
            assert!(pace.next_step(1, || true).unwrap() > 1);
        }
        array.close().unwrap();
    }
}
