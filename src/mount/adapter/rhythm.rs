//! Starting a sync before it is asked for, when a program syncs after every write.
//!
//! The sync then overlaps the program's own way from the one call to the other. It changes only
//! when things become durable: the program's call still syncs, and gets any error.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::disk::watch_until;
use crate::fs::{self, Fs, Ino};

/// How many times in a row a write must have had a sync to itself. A wrong guess costs one commit.
const PROOF_BEATS: u32 = 8;
/// How long the program's call stays awake for the early one.
const WATCH: Duration = Duration::from_micros(700);

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct FileSync {
    pub ino: Ino,
    pub data_only: bool,
}

impl FileSync {
    fn run(self, fs: &Fs) -> fs::Result<()> {
        if self.data_only {
            fs.fdatasync(self.ino)
        } else {
            fs.fsync()
        }
    }
}

#[derive(Default)]
struct Pattern {
    last: Option<FileSync>,
    has_written: bool,
    beats: u32,
}

impl Pattern {
    /// Gives the sync that will probably follow.
    fn note_write(&mut self, ino: Ino) -> Option<FileSync> {
        let is_second = std::mem::replace(&mut self.has_written, true);
        if is_second || self.last.is_none_or(|last| last.ino != ino) {
            self.beats = 0;
        }
        self.last.filter(|_| self.beats >= PROOF_BEATS)
    }

    fn note_sync(&mut self, sync: FileSync) {
        let is_alike = self.last.replace(sync) == Some(sync);
        self.beats = match std::mem::take(&mut self.has_written) && is_alike {
            true => self.beats.saturating_add(1),
            false => 0,
        };
    }
}

#[derive(Default)]
pub struct Rhythm {
    pattern: Mutex<Pattern>,
    early_syncs: AtomicUsize,
}

impl Rhythm {
    /// Sends the reply to a write, and then syncs if that is due.
    pub fn after_write(&self, fs: &Fs, ino: Ino, reply: impl FnOnce()) {
        let Some(sync) = self.pattern.lock().note_write(ino) else {
            return reply();
        };
        self.early_syncs.fetch_add(1, Relaxed);
        reply();
        let _ = sync.run(fs);
        self.early_syncs.fetch_sub(1, Relaxed);
    }

    pub fn sync(&self, fs: &Fs, sync: FileSync) -> fs::Result<()> {
        self.pattern.lock().note_sync(sync);
        watch_until(Instant::now() + WATCH, || {
            self.early_syncs.load(Relaxed) == 0
        });
        sync.run(fs)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `w` writes and `d` and `f` sync one file; `W` writes another.
    fn early_syncs(calls: &str) -> usize {
        let (mut pattern, ino, mut count) = (Pattern::default(), Ino(2), 0);
        for call in calls.chars() {
            match call {
                'w' => count += usize::from(pattern.note_write(ino).is_some()),
                'W' => count += usize::from(pattern.note_write(Ino(3)).is_some()),
                _ => pattern.note_sync(FileSync {
                    ino,
                    data_only: call == 'd',
                }),
            }
        }
        count
    }

    #[test]
    fn only_a_steady_rhythm_is_foreseen() {
        assert_eq!(early_syncs(&"wd".repeat(20)), 11);
        assert_eq!(early_syncs(&("wf".repeat(9) + &"w".repeat(20))), 1);
        for other in ["w", "wwd", "wdwf", "wdd", "Wd", "wdW"] {
            assert_eq!(early_syncs(&other.repeat(20)), 0, "{other}");
        }
    }
}
