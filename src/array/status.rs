//! Putting the report together from what is in memory.

use std::sync::atomic::Ordering::Relaxed;

use super::roster::Roster;
use super::survey::Site;
use super::watch::trouble_of;
use super::{Access, Array, DiskReport, DiskState, Error, Format, Health, Report, Task};

pub const NO_QUORUM: &str = "the missing disks are enough to be a pool of their own, so these cannot be \
    written as well; if the missing ones are gone for good, force it";

pub const NO_ROOM: &str = "a disk's filesystem has no room even for the pool's own records; free \
    some space on it and mount again";

impl Array {
    pub(super) fn read_only_error(&self) -> Error {
        self.read_only_reason
            .map_or(Error::ReadOnly, |reason| Error::Invalid(reason.into()))
    }

    fn disk_reports(&self, roster: &Roster) -> Vec<DiskReport> {
        let sites = self.sites.lock().clone();
        let report = |(seat, Site { path, trouble }): (&super::roster::Seat, Site)| {
            let fault = seat.disk.as_ref().and_then(|disk| disk.port.fault());
            let (state, reason) = match seat.up() {
                Some(_) if seat.is_active() => (DiskState::Online, None),
                Some(_) => (DiskState::Rebuilding, None),
                None => match trouble.or(fault.as_ref().map(trouble_of)) {
                    Some((state, reason)) => (state, Some(reason)),
                    None => (DiskState::Missing, None),
                },
            };
            let counters = &seat.counters;
            DiskReport {
                path,
                state,
                reason,
                read_bytes: counters.read_bytes.load(Relaxed),
                written_bytes: counters.written_bytes.load(Relaxed),
                reads: counters.reads.load(Relaxed),
                writes: counters.writes.load(Relaxed),
                checksum_errors: counters.checksum_errors.load(Relaxed),
                io_errors: counters.io_errors.load(Relaxed),
            }
        };
        roster.seats.iter().zip(sites).map(report).collect()
    }

    pub(super) fn describe_losses(&self, roster: &Roster) -> String {
        let lost = self
            .disk_reports(roster)
            .into_iter()
            .filter(|disk| disk.state != DiskState::Online);
        let describe = |disk: DiskReport| {
            format!(
                "{:?} ({})",
                disk.path,
                disk.reason.as_deref().unwrap_or("it is not yet rebuilt")
            )
        };
        let lost: Vec<String> = lost.map(describe).collect();
        let (needed, all) = (self.geometry.data(), self.geometry.disks());
        format!(
            "it needs {needed} of its {all} disks and has {}, without {}",
            roster.active(),
            lost.join(", ")
        )
    }

    /// Never blocks on a disk.
    pub fn report(&self) -> Report {
        let (geometry, roster) = (&self.geometry, self.roster());
        let cache = self.cache.lock();
        let (has_suspects, has_damage) = (!cache.suspects.is_empty(), !cache.damaged.is_empty());
        let has_bad_blocks = has_suspects || !cache.unmended.is_empty();
        drop(cache);
        let is_writable = self.options.access != Access::ReadOnly;
        let rebuild = self.tasks.progress(Task::Rebuild);
        let will_rebuild = rebuild.is_some()
            || self.service.is_running() && self.options.auto_rebuild && is_writable;
        let needs_rebuild = has_suspects
            || roster
                .seats
                .iter()
                .any(|seat| seat.rebuild_cursor().is_some());
        let spare_disks = roster.active().checked_sub(geometry.data());
        let health = match spare_disks {
            None => Health::Failed,
            Some(_) if needs_rebuild && will_rebuild => Health::Rebuilding,
            Some(_)
                if needs_rebuild
                    || has_bad_blocks
                    || has_damage
                    || roster.active() < geometry.disks() =>
            {
                Health::Degraded
            }
            Some(_) => Health::Healthy,
        };
        let lacks_quorum = health != Health::Failed
            && self.options.access == Access::ReadWrite
            && !roster.has_quorum(geometry.data());
        let disks = self.disk_reports(&roster);
        let is_unused = |spare: &&std::path::PathBuf| disks.iter().all(|disk| disk.path != **spare);
        let (space, upkeep) = (self.space_left(), self.upkeep.lock().clone());
        Report {
            pool_id: self.pool_id,
            format: Format::from(&geometry.shape),
            health,
            has_damage,
            redundancy: spare_disks
                .unwrap_or(0)
                .saturating_sub(has_bad_blocks.into()),
            read_only_reason: self
                .read_only_reason
                .or(lacks_quorum.then_some(NO_QUORUM))
                .map(String::from),
            spares: self
                .options
                .spares
                .iter()
                .filter(is_unused)
                .cloned()
                .collect(),
            disks,
            used_bytes: space.used_stripes * geometry.stripe_data_bytes(),
            free_bytes: space.free_stripes * geometry.stripe_data_bytes(),
            writes: *self.writes.lock(),
            progress: rebuild.or_else(|| self.tasks.progress(Task::Scrub)),
            last_rebuild: (upkeep.last_rebuild.slots != 0)
                .then(|| self.rebuild_report(upkeep.last_rebuild)),
            last_scrub_unix: Some(upkeep.scrubbed_unix).filter(|&at| at > 0),
        }
    }
}
