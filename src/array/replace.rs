//! Moving a slot to a new directory.
//!
//! A live disk stays a full member while its columns are copied, so redundancy never drops. Each
//! pass copies what changed during the one before, and the last holds commits up.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use super::rebuild::Rebuilt;
use super::survey::{self, Probe};
use super::task::Pace;
use super::{Access, Array, Error, Event, RebuildReport, Result, Task};
use crate::disk::label::{RebuildRecord, Standing};
use crate::disk::{CommitNo, Disk, Stripe, sync_all};

const MAX_OPEN_PASSES: usize = 8;
/// So few stripes are left to the last pass.
const FEW_STRIPES: usize = 32;

impl Array {
    /// Moves the slot at `old`, live or lost, to `new`, and waits. The old directory is left as it
    /// is. A lost slot may be given its own path, whatever filesystem that now lies on.
    pub fn replace(&self, old: &Path, new: &Path) -> Result<RebuildReport> {
        if self.options.access == Access::ReadOnly {
            return Err(self.read_only_error());
        }
        let slot = self.sites.lock().iter().position(|site| site.path == old);
        let slot =
            slot.ok_or_else(|| Error::Invalid(format!("{old:?} is not a disk of this pool")))?;
        let roster = self.roster();
        self.check_writable(&roster)?;
        let probe = self.probe_replacement(slot, new)?;
        if roster.seats[slot].up().is_some() {
            drop(probe);
            self.copy_slot(slot, new)?;
        } else {
            let mut watch = self.watch.lock();
            if self.roster().seats[slot].up().is_some() {
                return Err(Error::Invalid(format!(
                    "{old:?} has just come back; try again to replace it"
                )));
            }
            self.seat(slot, probe)?;
            watch.relist(old, new);
            drop(watch);
            self.record_seats();
            self.sweep()?;
        }
        let seat = &self.roster().seats[slot];
        if !seat.is_active() {
            let reason = self.sites.lock()[slot]
                .trouble
                .clone()
                .map(|(_, reason)| reason);
            return Err(Error::Disk {
                path: new.to_owned(),
                cause: std::io::Error::other(reason.unwrap_or_else(|| "it failed".into())),
            });
        }
        let record = self.upkeep.lock().last_rebuild;
        Ok(self.rebuild_report(record))
    }

    fn probe_replacement(&self, slot: usize, new: &Path) -> Result<Probe> {
        let roster = self.roster();
        if roster.up().iter().any(|disk| disk.path() == new) {
            return Err(Error::Invalid(format!(
                "{new:?} is already a disk of this pool"
            )));
        }
        let state = self.current_state();
        let probe = survey::probe_all(&self.host, &[new.to_owned()], self.lens(), |_| ()).remove(0);
        if probe.is_free_for(&state)
            || probe
                .member_label(&state)
                .is_some_and(|label| label.slot == slot)
        {
            return Ok(probe);
        }
        let (_, reason) = probe.trouble(&state, slot, 0);
        Err(Error::Invalid(format!(
            "{new:?} cannot take the disk's place: {reason}"
        )))
    }

    fn changed_since(&self, since: CommitNo) -> (Vec<Stripe>, CommitNo) {
        let cache = self.cache.lock();
        let changed = cache
            .map
            .from(Stripe(0))
            .filter(|(_, life)| life.changed > since);
        (changed.map(|(stripe, _)| stripe).collect(), cache.committed)
    }

    fn copy_stripes(&self, disk: &Disk, stripes: &[Stripe]) -> Result<Vec<Rebuilt>> {
        let roster = self.roster();
        let done = self.in_parallel(stripes, |&stripe| {
            self.write_columns_to(&roster, stripe, |_| vec![disk])
        })?;
        if sync_all(&[disk]).is_err() {
            disk.fail_as_full();
        }
        match disk.port.fault() {
            Some(fault) => Err(Error::Disk {
                path: disk.path(),
                cause: std::io::Error::other(fault.to_string()),
            }),
            None => Ok(done),
        }
    }

    fn copy_slot(&self, slot: usize, new: &Path) -> Result<()> {
        let _turn = self.tasks.of(Task::Rebuild).turn.lock();
        let (mut pace, started_at) = (Pace::new(self, Task::Rebuild), Instant::now());
        let old = self.sites.lock()[slot].path.clone();
        // The wait for the turn can take hours, and the directory may have been taken since.
        let Probe {
            path,
            filesystem_id,
            contents,
            ..
        } = self.probe_replacement(slot, new)?;
        drop(contents);
        let disk = self.format_disk(slot, &path, Some(old.clone()), Arc::default())?;
        self.emit(Event::RebuildStarted {
            disks: vec![path.clone()],
        });
        let column_bytes = self.geometry.segments.column_bytes();
        let (mut record, mut since) = (
            RebuildRecord {
                slots: 1 << slot,
                ..RebuildRecord::default()
            },
            CommitNo(0),
        );
        for pass in 0..MAX_OPEN_PASSES {
            let (stripes, committed) = self.changed_since(since);
            if pass > 0 && stripes.len() <= FEW_STRIPES {
                break;
            }
            pace.set_extent(
                record.rebuilt_bytes,
                record.rebuilt_bytes + stripes.len() as u64 * column_bytes,
            );
            let mut left = &stripes[..];
            while !left.is_empty() {
                let (step, rest) =
                    left.split_at(pace.next_step(column_bytes, || true)?.min(left.len()));
                pace.step_done(self.tally(&mut record, &self.copy_stripes(&disk, step)?));
                left = rest;
            }
            since = committed;
        }
        let mut watch = self.watch.lock();
        let ledger = &mut *self.ledger.lock();
        // Stripes on their way to the old disk must land, and no more start, until the swap.
        self.cache.lock().is_straight_paused = true;
        while self.await_straight() {}
        let outcome = self
            .copy_stripes(&disk, &self.changed_since(since).0)
            .map(|done| {
                self.tally(&mut record, &done);
                let replaced = self.roster().seats[slot].disk.clone();
                self.install_disk(ledger, &disk, Standing::Active, filesystem_id);
                // Reads that began before the swap still count on the old disk.
                self.stripe_locks.iter().for_each(|it| drop(it.write()));
                replaced.iter().for_each(|disk| disk.port.close());
                watch.relist(&old, &path);
            });
        self.cache.lock().is_straight_paused = false;
        outcome.and_then(|()| self.finish_rebuild(ledger, record, started_at))
    }
}
