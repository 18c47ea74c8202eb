//! Seating a disk: a new or stale one to be rebuilt, or one that returns to a failed pool.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::commit::Ledger;
use super::marks::mark;
use super::roster::Roster;
use super::survey::{self, Contents, Probe, Site};
use super::{Array, Error, Result};
use crate::disk::label::{PoolState, Standing};
use crate::disk::{CommitNo, Disk, Identity, Stripe};

impl Array {
    /// Gives a vacant slot to the directory, which is free or holds a stale disk for that slot.
    /// From here on it takes new stripes, and a rebuild brings the rest. Its own journal is never
    /// replayed: the checkpoint that records it changes the key.
    pub(super) fn seat(&self, slot: usize, probe: Probe) -> Result<()> {
        let ledger = &mut *self.ledger.lock();
        if self.roster().has_unrecorded_loss() {
            self.write_checkpoint(ledger)?;
        }
        let roster = self.roster();
        self.check_writable(&roster)?;
        let counters = roster.seats[slot].counters.clone();
        let (disk, since) = match probe.contents {
            Contents::Labelled { label, copy, drive } => {
                mark("a stale disk was taken back");
                let identity = Identity {
                    pool_id: self.pool_id,
                    disk_id: label.disk_id,
                    slot,
                    path: probe.path.into(),
                };
                (
                    self.new_disk(identity, drive, copy, counters),
                    survey::missed_since(&label, &ledger.recorded),
                )
            }
            _ => {
                self.check_still_free(&probe, &ledger.recorded)?;
                let sibling = roster.up().first().map(|disk| disk.path());
                let disk = self.format_disk(slot, &probe.path, sibling, counters.clone())?;
                counters.checksum_errors.store(0, Relaxed);
                (disk, CommitNo(0))
            }
        };
        let joined = self.cache.lock().open_number();
        let standing = Standing::Rebuilding {
            since,
            joined,
            cursor: Stripe(0),
        };
        let listing = probe.listing.filter(|_| since > CommitNo(0));
        self.install_disk(ledger, &disk, standing, probe.filesystem_id);
        if let Some(listing) = listing {
            self.suspect_missing_files(&self.roster().seats[slot], &listing);
        }
        Ok(())
    }

    /// The wait for the ledger can be long, and a drive may be mounted or unmounted during it.
    fn check_still_free(&self, before: &Probe, state: &PoolState) -> Result<()> {
        let path = &before.path;
        let now = survey::probe_all(&self.host, std::slice::from_ref(path), self.lens(), |_| ())
            .remove(0);
        if now.is_free_for(state) && now.filesystem_id == before.filesystem_id {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "{path:?} changed just before it was to be used"
        )))
    }

    /// Puts a disk in its slot, for the next checkpoint to record.
    pub(super) fn install_disk(
        &self,
        ledger: &mut Ledger,
        disk: &Arc<Disk>,
        standing: Standing,
        filesystem_id: Option<u64>,
    ) {
        let (Identity { slot, disk_id, .. }, path) = (&disk.identity, disk.path());
        if let Ok(listing) = disk.list().wait() {
            self.trim(disk, &listing);
        }
        self.furnish(&[disk]);
        let mut roster = Roster::clone(&self.roster());
        let seat = &mut roster.seats[*slot];
        (seat.member.disk_id, seat.member.standing, seat.member.path) =
            (*disk_id, standing, path.clone());
        seat.member.filesystem_id = filesystem_id.unwrap_or_default();
        (seat.disk, seat.counters) = (Some(disk.clone()), disk.port.counters.clone());
        *self.roster.write() = Arc::new(roster);
        self.sites.lock()[*slot] = Site {
            path,
            trouble: None,
        };
        ledger.needs_checkpoint = true;
    }

    /// Records the disks that were just seated, and has them rebuilt.
    pub(super) fn record_seats(&self) {
        let ledger = &mut *self.ledger.lock();
        if ledger.needs_checkpoint
            && let Err(error) = self.write_checkpoint(ledger)
        {
            tracing::warn!(%error, "the pool's members could not be recorded");
        }
        self.service.has_upkeep.ring();
    }

    /// Takes back disks that left a pool which then could not go on. No commit has gone ahead
    /// without them, and what they had not synced is still in memory or is checked by `resume`.
    pub(super) fn reconnect(
        &self,
        state: &PoolState,
        returned: impl Iterator<Item = (usize, Probe)>,
    ) {
        let ledger = &mut *self.ledger.lock();
        let roster = self.roster();
        for (slot, probe) in returned {
            let (Some(disk), Contents::Labelled { label, copy, drive }) =
                (&roster.seats[slot].disk, probe.contents)
            else {
                continue;
            };
            // Another process may have opened the pool while nothing here held its locks.
            let is_unchanged = label.disk_id == disk.identity.disk_id
                && label.pool.sessions.last() == state.sessions.last()
                && (state.settled..=ledger.generation).contains(&label.pool.generation);
            if is_unchanged && disk.port.is_drained() {
                disk.found_label_in(copy);
                let mut current = self.roster.write();
                let changed = Arc::make_mut(&mut current);
                changed.reconnections += 1;
                let member = &mut changed.seats[slot].member;
                member.filesystem_id = probe.filesystem_id.unwrap_or(member.filesystem_id);
                member.path.clone_from(&probe.path);
                *disk.identity.path.lock() = probe.path;
                disk.port.reconnect(drive);
                drop(current);
                if let Some(listing) = &probe.listing {
                    self.suspect_missing_files(&roster.seats[slot], listing);
                }
                self.sites.lock()[slot].trouble = None;
                (ledger.needs_resume, ledger.needs_checkpoint) = (true, true);
            }
        }
        if ledger.needs_resume
            && self.check_writable(&roster).is_ok()
            && let Err(error) = self.write_checkpoint(ledger)
        {
            tracing::error!(%error, "the pool could not resume");
        }
    }

    /// Mends the stripes that were born, rebuilt or mended, and perhaps not synced when disks left.
    /// If one that is not yet committed is beyond repair, the cache cannot be made durable in
    /// order, and only a new opening, which drops it, can go on.
    pub(super) fn resume(&self, ledger: &mut Ledger) -> Result<()> {
        mark("a failed pool resumed");
        let roster = self.roster();
        let disks = roster.up().into_iter();
        let unsynced: BTreeSet<Stripe> = disks.flat_map(Disk::unsynced_stripes).collect();
        let cache = self.cache.lock();
        let committed = cache.committed;
        let recent: Vec<_> = cache
            .map
            .from(Stripe(0))
            .filter(|(stripe, life)| {
                life.birth > ledger.recorded.checkpoint || unsynced.contains(stripe)
            })
            .collect();
        drop(cache);
        for (stripe, life) in recent {
            if !self.verify_stripe(stripe)?.is_whole && life.birth > committed {
                let reason = "writes that were not yet synced were lost with the disks: mount the pool again";
                for disk in self.roster().up() {
                    disk.port.fail(crate::disk::Fault::Error(reason.into()));
                }
                return Err(Error::Failed(reason.into()));
            }
        }
        ledger.needs_resume = false;
        Ok(())
    }
}
