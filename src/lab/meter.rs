//! Counting requests and adding up their modelled time, one round at a time.
//!
//! Within a *round* the disks and the link work side by side, so it lasts as long as the busiest
//! of them needs. A rebuild is one round; so is each small write, since the next waits for it.

use super::model::{Model, Position};
use super::outcome::{Measured, Modelled, Phase};
use crate::disk::FileId;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Direction {
    Read,
    Write,
}

pub struct Meter {
    models: Vec<Model>,
    /// Where each disk's last request ended.
    heads: Vec<Option<Position>>,
    counts: Measured,
    /// By model and disk.
    idle_seconds: Vec<Vec<f64>>,
    read_bytes: u64,
    written_bytes: u64,
}

/// Labels and maps are written a few times in any phase, however large the pool. Their seeks would
/// swamp the figures of a small one, so they are counted and not priced.
fn is_priced(file: FileId) -> bool {
    matches!(file, FileId::Segment(_) | FileId::Sums(_) | FileId::Journal)
}

impl Meter {
    pub fn new(models: &[Model], disks: usize) -> Self {
        Self {
            models: models.to_vec(),
            heads: vec![None; disks],
            counts: Measured::default(),
            idle_seconds: vec![vec![0.0; disks]; models.len()],
            read_bytes: 0,
            written_bytes: 0,
        }
    }

    pub fn request(&mut self, disk: usize, direction: Direction, at: Position, bytes: u64) {
        let ((file, offset), it) = (at, &mut self.counts);
        let (requests, total) = match (file, direction) {
            (FileId::Segment(_), Direction::Read) => (&mut it.reads, &mut it.read_bytes),
            (FileId::Segment(_), Direction::Write) => (&mut it.writes, &mut it.written_bytes),
            (FileId::Journal, Direction::Write) => (&mut it.journal_writes, &mut it.journal_bytes),
            _ => (&mut it.other_requests, &mut it.other_bytes),
        };
        *requests += 1;
        *total += bytes;
        if !is_priced(file) {
            return;
        }
        match direction {
            Direction::Read => self.read_bytes += bytes,
            Direction::Write => self.written_bytes += bytes,
        }
        let head = self.heads[disk].replace((file, offset + bytes));
        for (model, seconds) in self.models.iter().zip(&mut self.idle_seconds) {
            seconds[disk] += model.request_seconds(disk, head, at, bytes);
        }
    }

    /// The platter turns on while a sync is answered, so whatever comes next pays for a seek.
    pub fn sync(&mut self, disk: usize) {
        self.counts.syncs += 1;
        self.heads[disk] = None;
    }

    /// Gives what was done since the last call. `new_disk` is being rebuilt, and has no users.
    pub fn end_round(&mut self, new_disk: Option<usize>) -> Phase {
        let price = |(model, idle): (&Model, &Vec<f64>)| {
            let loaded = |(disk, &seconds): (usize, &f64)| match new_disk == Some(disk) {
                true => seconds,
                false => model.under_load(seconds),
            };
            let disk_seconds: Vec<f64> = idle.iter().enumerate().map(loaded).collect();
            let shared = model.shared_seconds(self.read_bytes, self.written_bytes);
            let shared_seconds = model.under_load(shared);
            Modelled {
                model: model.name.clone(),
                seconds: disk_seconds.iter().copied().fold(shared_seconds, f64::max),
                disk_seconds,
                shared_seconds,
            }
        };
        let models = self.models.iter().zip(&self.idle_seconds);
        let modelled = models.map(price).collect();
        self.idle_seconds.iter_mut().for_each(|it| it.fill(0.0));
        (self.read_bytes, self.written_bytes) = (0, 0);
        Phase {
            bytes: 0,
            measured: std::mem::take(&mut self.counts),
            modelled,
        }
    }
}
