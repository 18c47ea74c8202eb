//! Checking the disks by path, and deciding what to do about those that are not there.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::roster::{Roster, Seat};
use super::survey::{self, Contents, Lens, Probe, Site};
use super::{Access, Array, DiskState, Event};
use crate::disk::label::PoolState;
use crate::disk::{Disk, Fault, FileId, Listing, Stripe};

/// A path must look the same for this long before it is written to: an `rm -rf` or a `cp` must be
/// able to finish, and disks lost together should be rebuilt together.
const SETTLE: Duration = Duration::from_secs(2);
/// A disk that was moved rather than deleted may be on its way back, and catching up is cheaper.
const SETTLE_AFTER_MOVE: Duration = Duration::from_secs(10);
/// A disk that failed with an error is tried again after this long, and twice as long each time.
const FIRST_RETRY: Duration = Duration::from_secs(2);
const MAX_RETRY_DOUBLINGS: u32 = 9;

#[derive(Clone, Default)]
struct SlotWatch {
    /// The disk whose loss has been announced.
    mourned: Weak<Disk>,
    lost_at: Option<Instant>,
    errors: u32,
    retry_at: Option<Instant>,
    /// Since when some of the disk's files have been missing.
    files_lost_at: Option<Instant>,
}

struct PathWatch {
    /// Whether the directory exists, its files and their total length.
    looks: (bool, usize, u64),
    unchanged_since: Instant,
}

pub struct Watch {
    /// The pool's paths, spares aside.
    pub listed: Vec<PathBuf>,
    slots: Vec<SlotWatch>,
    paths: BTreeMap<PathBuf, PathWatch>,
    /// Alive for as long as a look at the path is, so that a hung path gets no second one.
    looking: BTreeMap<PathBuf, Weak<()>>,
    is_failed: bool,
}

impl Watch {
    pub fn new(listed: &[PathBuf], slots: usize) -> Self {
        let slots = vec![SlotWatch::default(); slots];
        Self {
            listed: listed.to_vec(),
            slots,
            paths: BTreeMap::new(),
            looking: BTreeMap::new(),
            is_failed: false,
        }
    }

    pub fn relist(&mut self, old: &Path, new: &Path) {
        self.listed.retain(|path| path != new || old == new);
        match self.listed.iter_mut().find(|path| *path == old) {
            Some(path) => *path = new.to_owned(),
            None => self.listed.push(new.to_owned()),
        }
    }

    /// How long the path has looked as it does now.
    fn unchanged_for(&mut self, probe: &Probe, now: Instant) -> Duration {
        let files = probe.listing.iter().flat_map(|listing| &listing.files);
        let looks = (
            probe.listing.is_some(),
            files.clone().count(),
            files.map(|(_, bytes)| bytes).sum(),
        );
        let seen = self.paths.entry(probe.path.clone()).or_insert(PathWatch {
            looks,
            unchanged_since: now,
        });
        if seen.looks != looks {
            *seen = PathWatch {
                looks,
                unchanged_since: now,
            };
        }
        now - seen.unchanged_since
    }

    fn back_off(&mut self, slot: usize, now: Instant) {
        let slot = &mut self.slots[slot];
        slot.retry_at = Some(now + FIRST_RETRY * 2u32.pow(slot.errors.min(MAX_RETRY_DOUBLINGS)));
        slot.errors += 1;
    }
}

pub fn trouble_of(fault: &Fault) -> (DiskState, String) {
    let state = if matches!(fault, Fault::Error(_)) {
        DiskState::Faulted
    } else {
        DiskState::Missing
    };
    (state, fault.to_string())
}

impl Array {
    /// One round of the watch. `is_asked` means that a user wants things put right now.
    pub fn check_disks(&self, is_asked: bool) {
        let watch = &mut *self.watch.lock();
        if self.service.is_stopping() {
            return;
        }
        self.check_seated(watch, is_asked);
        self.announce(watch);
        if self.roster().seats.iter().any(|seat| seat.up().is_none()) {
            self.fill_vacancies(watch, is_asked);
            self.announce(watch);
        }
        self.measure_space();
    }

    fn check_seated(&self, watch: &mut Watch, is_asked: bool) {
        let (roster, now) = (self.roster(), self.host.now());
        let mut checks = Vec::new();
        for disk in roster.up() {
            let check_label = disk.label_check();
            let checking = disk.port.submit(|drive| {
                check_label(drive)?;
                Ok((drive.presence()?, drive.has_lost_files()?))
            });
            checks.push((disk, checking));
        }
        for (disk, checking) in checks {
            let slot = disk.identity.slot;
            let lost_at = &mut watch.slots[slot].files_lost_at;
            match checking.wait() {
                Ok((presence, true)) if disk.port.accept(presence) => {
                    if is_asked || now - *lost_at.get_or_insert(now) >= SETTLE {
                        self.replace_lost_files(&roster.seats[slot], disk);
                    }
                }
                Ok((presence, _)) => {
                    disk.port.accept(presence);
                    *lost_at = None;
                }
                Err(_) => *lost_at = None,
            }
        }
    }

    fn replace_lost_files(&self, seat: &Seat, disk: &Disk) {
        tracing::warn!(path = ?disk.path(), "files were deleted from a disk");
        let mut ledger = self.ledger.lock();
        let listing = disk
            .port
            .submit(|drive| drive.forget_lost_files().and_then(|()| drive.list()));
        if let Ok(listing) = listing.wait() {
            self.suspect_missing_files(seat, &listing);
            disk.set_map_end(0);
            self.furnish(&[disk]);
            ledger.needs_checkpoint = true;
        }
    }

    /// Lists for mending the stripes that a disk should hold, and has no file long enough for.
    pub(super) fn suspect_missing_files(&self, seat: &Seat, listing: &Listing) {
        let lengths: BTreeMap<FileId, u64> = listing.files.iter().copied().collect();
        let length = |file| lengths.get(&file).copied().unwrap_or(0);
        let cache = &mut *self.cache.lock();
        let held = cache
            .map
            .from(Stripe(0))
            .filter(|(stripe, life)| seat.holds(*stripe, *life));
        cache.suspects.extend(
            held.map(|(stripe, _)| stripe)
                .filter(|&it| !self.geometry.segments.holds(it, length)),
        );
    }

    /// Keeps the disks that have just been recorded as out, until their last calls have ended.
    pub(super) fn note_retired(&self, before: &Roster, after: &Roster) {
        for (slot, (old, new)) in before.seats.iter().zip(&after.seats).enumerate() {
            if let (Some(disk), None) = (&old.disk, &new.disk) {
                disk.restage(BTreeMap::new());
                self.sites.lock()[slot].trouble = disk.port.fault().as_ref().map(trouble_of);
                self.retired.lock()[slot] = Some(disk.clone());
            }
        }
    }

    /// The disk that last held the slot, if it has failed.
    fn failed_disk(&self, roster: &Roster, slot: usize) -> Option<(Arc<Disk>, Fault)> {
        let disk = roster.seats[slot]
            .disk
            .clone()
            .or_else(|| self.retired.lock()[slot].clone())?;
        disk.port.fault().map(|fault| (disk, fault))
    }

    fn announce(&self, watch: &mut Watch) {
        let (roster, now) = (self.roster(), self.host.now());
        for (slot, seat) in roster.seats.iter().enumerate() {
            if seat.up().is_some() {
                (watch.slots[slot].lost_at, watch.slots[slot].mourned) = (None, Weak::new());
                continue;
            }
            let failed = self.failed_disk(&roster, slot);
            let disk = failed
                .as_ref()
                .map_or_else(Weak::new, |(disk, _)| Arc::downgrade(disk));
            if watch.slots[slot].lost_at.is_some() && watch.slots[slot].mourned.ptr_eq(&disk) {
                continue;
            }
            (watch.slots[slot].lost_at, watch.slots[slot].mourned) = (Some(now), disk);
            if let Some((_, fault)) = &failed {
                self.sites.lock()[slot].trouble = Some(trouble_of(fault));
                if matches!(fault, Fault::Error(_)) {
                    watch.back_off(slot, now);
                }
            }
            let Site { path, trouble } = self.sites.lock()[slot].clone();
            watch.paths.remove(&path);
            self.emit(Event::DiskLost {
                path,
                reason: trouble.map(|(_, reason)| reason).unwrap_or_default(),
            });
        }
        let is_failed = self.check_readable(&roster).is_err();
        match (
            std::mem::replace(&mut watch.is_failed, is_failed),
            is_failed,
        ) {
            (false, true) => self.emit(Event::PoolFailed {
                reason: self.describe_losses(&roster),
            }),
            (true, false) => self.emit(Event::PoolResumed),
            _ => {}
        }
    }

    /// Looks at the paths that no working disk is at.
    fn look_around(&self, watch: &mut Watch, roster: &Roster) -> Vec<Probe> {
        let is_taken = |path: &PathBuf| roster.up().iter().any(|disk| disk.path() == *path);
        let is_hung = |path: &PathBuf| {
            let is_busy = |slot| {
                self.failed_disk(roster, slot)
                    .is_some_and(|(it, _)| it.path() == *path && !it.port.is_drained())
            };
            watch
                .looking
                .get(path)
                .is_some_and(|look| look.strong_count() > 0)
                || (0..roster.seats.len()).any(is_busy)
        };
        let spares = self
            .options
            .spares
            .iter()
            .filter(|path| !watch.listed.contains(path));
        let free = watch
            .listed
            .iter()
            .chain(spares)
            .filter(|path| !is_taken(path));
        let (hung, paths): (Vec<_>, Vec<_>) = free.cloned().partition(is_hung);
        let mut probes = survey::probe_all(&self.host, &paths, self.lens(), |path: &Path| {
            let token = Arc::new(());
            watch
                .looking
                .insert(path.to_owned(), Arc::downgrade(&token));
            token
        });
        probes.extend(
            hung.iter()
                .map(|path| Probe::unanswered(path, self.options.deadline)),
        );
        probes
    }

    pub(super) fn lens(&self) -> Lens {
        let writable = self.options.access != Access::ReadOnly;
        Lens {
            writable,
            lock: Some(self.pool_id),
            deadline: self.options.deadline,
        }
    }

    /// What the labels say, with the members as they are now.
    pub(super) fn current_state(&self) -> PoolState {
        let ledger = self.ledger.lock();
        let members = self
            .roster()
            .seats
            .iter()
            .map(|seat| seat.member.clone())
            .collect();
        PoolState {
            members,
            ..ledger.recorded.clone()
        }
    }

    fn fill_vacancies(&self, watch: &mut Watch, is_asked: bool) {
        let (state, roster) = (self.current_state(), self.roster());
        let vacant: Vec<usize> = (0..roster.seats.len())
            .filter(|&slot| roster.seats[slot].up().is_none())
            .collect();
        if is_asked {
            vacant
                .iter()
                .filter_map(|&slot| self.failed_disk(&roster, slot))
                .for_each(|(disk, _)| disk.port.await_drained());
        }
        let mut others = self.look_around(watch, &roster);
        let assigned = survey::assign(&state, &vacant, &watch.listed, &mut others);
        let now = self.host.now();
        let (mut ready, mut is_settling) = (Vec::new(), false);
        for (slot, probe) in vacant.into_iter().zip(assigned) {
            let fault = self.failed_disk(&roster, slot).map(|(_, fault)| fault);
            let is_usable = probe
                .as_ref()
                .is_some_and(|it| self.describe_site(&state, slot, it, fault.as_ref()));
            let is_back = probe.as_ref().is_some_and(|probe| probe.label().is_some());
            let wait = if fault == Some(Fault::Moved) && !is_back {
                SETTLE_AFTER_MOVE
            } else {
                SETTLE
            };
            let waited = match &probe {
                Some(probe) if is_usable => watch.unchanged_for(probe, now),
                _ => now - watch.slots[slot].lost_at.unwrap_or(now),
            };
            is_settling |= waited < SETTLE && is_usable && !is_asked;
            let may_retry = watch.slots[slot].retry_at.is_none_or(|at| at <= now);
            // A disk that keeps failing gives way to a spare, if there is one.
            let is_tired = watch.slots[slot].errors > 1 && is_back;
            if is_asked || waited >= wait {
                ready.push((
                    slot,
                    probe.filter(|_| is_usable && (is_asked || may_retry)),
                    is_tired,
                ));
            }
        }
        if self.check_writable(&roster).is_err() {
            self.reconnect(
                &state,
                ready
                    .into_iter()
                    .filter_map(|(slot, probe, _)| Some((slot, probe?))),
            );
        } else if (is_asked || self.options.auto_rebuild) && !is_settling {
            others.retain(|probe| {
                self.options.spares.contains(&probe.path) && probe.is_free_for(&state)
            });
            let mut spares = others.into_iter();
            for (slot, probe, is_tired) in ready {
                let probe = if is_tired {
                    spares.next().or(probe)
                } else {
                    probe.or_else(|| spares.next())
                };
                if let Some(Err(error)) = probe.map(|probe| self.seat(slot, probe)) {
                    tracing::warn!(%error, "a disk could not be brought in");
                    self.sites.lock()[slot].trouble = Some((DiskState::Faulted, error.to_string()));
                    watch.back_off(slot, now);
                }
            }
            self.record_seats();
        }
    }

    /// Notes what is at a vacant slot's path, and says whether the slot can be filled from there.
    fn describe_site(
        &self,
        state: &PoolState,
        slot: usize,
        probe: &Probe,
        fault: Option<&Fault>,
    ) -> bool {
        let trouble = probe.trouble(state, slot, state.members[slot].filesystem_id);
        let is_usable = matches!(trouble.0, DiskState::Missing | DiskState::Stale);
        // The error that failed the disk says more than that it is stale, or still not answering.
        let is_same_disk =
            trouble.0 == DiskState::Stale || matches!(probe.contents, Contents::Unreadable(_));
        let trouble = fault
            .filter(|it| is_same_disk && (matches!(it, Fault::Error(_)) || !is_usable))
            .map_or(trouble, trouble_of);
        self.sites.lock()[slot] = Site {
            path: probe.path.clone(),
            trouble: Some(trouble),
        };
        is_usable
    }
}
