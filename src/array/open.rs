//! Opening a pool: finding its disks, its newest state and its map.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::{Condvar, Mutex, RwLock};

use super::cache::{Cache, Limits};
use super::checkpoint::complete_through;
use super::commit::Ledger;
use super::geometry::Geometry;
use super::roster::{Roster, Seat};
use super::status::{NO_QUORUM, NO_ROOM};
use super::stripe_map::StripeMap;
use super::survey::{self, Contents, Lens, Probe, Site};
use super::task::Tasks;
use super::watch::Watch;
use super::{Access, Array, DiskState, Error, Options, Report, Result, STRIPE_LOCKS};
use crate::disk::label::{MAX_SESSIONS, Member, PoolState, Session, Standing};
use crate::disk::{CommitNo, Counters, Disk, Drive, Host, Identity, LocalHost, Port, Stripe, map};

/// Numbers skipped at each opening. The run before may have used a few that left no trace here,
/// and a number must never mean two things.
pub const COMMIT_GAP: u64 = 1024;

fn no_pool(probes: &[Probe]) -> Error {
    for Probe { path, contents, .. } in probes {
        match contents {
            Contents::UnknownVersion(version) => {
                return Error::Invalid(format!(
                    "{path:?} holds {}",
                    survey::unknown_version(*version)
                ));
            }
            Contents::Unreadable(error) => {
                return Error::Disk {
                    path: path.clone(),
                    cause: std::io::Error::new(error.kind(), error.to_string()),
                };
            }
            _ => {}
        }
    }
    Error::Failed("none of the directories holds a zigzagfs disk".into())
}

pub fn seat_without_disk(member: &Member) -> Seat {
    let counters = Counters {
        checksum_errors: member.checksum_errors.into(),
        ..Counters::default()
    };
    Seat {
        member: member.clone(),
        disk: None,
        counters: Arc::new(counters),
    }
}

impl Array {
    pub fn open(disks: &[PathBuf], options: Options) -> Result<Arc<Self>> {
        Self::open_on(Arc::new(LocalHost), disks, options)
    }

    pub fn open_on(host: Arc<dyn Host>, disks: &[PathBuf], options: Options) -> Result<Arc<Self>> {
        let mut array = Self::gather(host, disks, options, true)?;
        let roster = array.roster();
        array.check_readable(&roster)?;
        if array.options.access == Access::ReadWrite && !roster.has_quorum(array.geometry.data()) {
            array.fall_back_to_reading(NO_QUORUM);
        }
        match array.start_session() {
            Ok(()) => Ok(Arc::new(array)),
            Err(Error::NoSpace) => {
                array.fall_back_to_reading(NO_ROOM);
                Ok(Arc::new(array))
            }
            Err(error) => {
                array.close_disks();
                Err(error)
            }
        }
    }

    fn fall_back_to_reading(&mut self, reason: &'static str) {
        self.options.access = Access::ReadOnly;
        self.read_only_reason = Some(reason);
    }

    /// What the labels say, without a lock and without a write.
    pub fn inspect(disks: &[PathBuf], options: &Options) -> Result<Report> {
        let options = Options {
            access: Access::ReadOnly,
            ..options.clone()
        };
        let mut array = Self::gather(Arc::new(LocalHost), disks, options, false)?;
        let roster = array.roster();
        if array.check_readable(&roster).is_ok() && !roster.has_quorum(array.geometry.data()) {
            array.fall_back_to_reading(NO_QUORUM);
        }
        Ok(array.report())
    }

    /// An array with no map yet, in which the disks that are in step are seated.
    fn gather(
        host: Arc<dyn Host>,
        disks: &[PathBuf],
        options: Options,
        locks: bool,
    ) -> Result<Self> {
        let paths = [disks, &options.spares].concat();
        let mut lens = Lens {
            writable: false,
            lock: None,
            deadline: options.deadline,
        };
        let mut probes = survey::probe_all(&host, &paths, lens, |_| ());
        let pool_id = survey::newest_state(&probes)
            .ok_or_else(|| no_pool(&probes))?
            .pool_id;
        probes
            .iter_mut()
            .filter(|it| it.label().is_some_and(|it| it.pool.pool_id != pool_id))
            .for_each(|probe| {
                probe.contents = Contents::Remnant { pool_id: !pool_id };
            });
        if locks {
            (lens.writable, lens.lock) = (options.access != Access::ReadOnly, Some(pool_id));
            let ours: Vec<_> = probes
                .extract_if(.., |probe| probe.label().is_some())
                .map(|it| it.path)
                .collect();
            probes.extend(survey::probe_all(&host, &ours, lens, |_| ()));
        }
        if let Some(locked) = probes
            .iter()
            .find(|probe| matches!(probe.contents, Contents::Locked))
        {
            return Err(Error::Busy(locked.path.clone()));
        }
        let state = survey::newest_state(&probes)
            .ok_or_else(|| no_pool(&probes))?
            .clone();
        let ours = probes.iter().filter_map(|probe| probe.member_label(&state));
        let generation = ours
            .map(|label| label.pool.generation)
            .max()
            .unwrap_or(state.generation);
        let array = Self::assemble(
            host,
            disks,
            options,
            Geometry::from_shape(&state.shape)?,
            state.clone(),
        );
        array.ledger.lock().generation = generation;
        let slots: Vec<usize> = (0..state.members.len()).collect();
        array.seat_all(&state, survey::assign(&state, &slots, disks, &mut probes));
        Ok(array)
    }

    pub(super) fn assemble(
        host: Arc<dyn Host>,
        disks: &[PathBuf],
        options: Options,
        geometry: Geometry,
        state: PoolState,
    ) -> Self {
        let mut cache = Cache {
            committed: state.checkpoint,
            ..Cache::default()
        };
        cache.damaged.extend(
            state
                .upkeep
                .damaged
                .iter()
                .filter(|run| !run.is_empty())
                .cloned(),
        );
        // Until the map is loaded these stand for their runs, so that a report is not too kind.
        let firsts = state.upkeep.suspects.iter().map(|run| Stripe(run.start));
        cache.suspects.extend(firsts);
        let site = |member: &Member| Site {
            path: member.path.clone(),
            trouble: None,
        };
        let now = host.now();
        Self {
            limits: Limits::new(&options, &geometry),
            geometry,
            pool_id: state.pool_id,
            roster: RwLock::new(Arc::new(Roster {
                seats: state.members.iter().map(seat_without_disk).collect(),
                reconnections: 0,
            })),
            cache: Mutex::new(cache),
            written: Condvar::new(),
            allocating: Mutex::default(),
            stripe_locks: (0..STRIPE_LOCKS).map(|_| RwLock::new(())).collect(),
            read_ahead: Default::default(),
            watch: Mutex::new(Watch::new(disks, state.members.len())),
            sites: Mutex::new(state.members.iter().map(site).collect()),
            retired: Mutex::new(vec![None; state.members.len()]),
            upkeep: Mutex::new(state.upkeep.clone()),
            writes: Mutex::default(),
            read_only_reason: None,
            activity: AtomicU64::new(0),
            tasks: Tasks::new(&options),
            service: Default::default(),
            ledger: Mutex::new(Ledger {
                generation: state.generation,
                recorded: state,
                needs_checkpoint: true,
                needs_resume: false,
                commits_since_checkpoint: 0,
                checkpointed_at: now,
                committed_at: now,
                checked_at: now,
            }),
            host,
            options,
        }
    }

    pub(super) fn new_disk(
        &self,
        identity: Identity,
        drive: Arc<dyn Drive>,
        label_copy: usize,
        counters: Arc<Counters>,
    ) -> Arc<Disk> {
        let port = Port::new(
            drive,
            self.host.is_inline(),
            self.options.deadline,
            counters,
        );
        Arc::new(Disk::new(
            identity,
            port,
            self.geometry.segments,
            label_copy,
        ))
    }

    fn seat_all(&self, state: &PoolState, probes: Vec<Option<Probe>>) {
        let mut roster = Roster::clone(&self.roster());
        // A pool that was moved to another filesystem took its missing disks' places along.
        let moved_with = |old: u64| {
            let moved = probes
                .iter()
                .zip(&state.members)
                .filter(|(_, member)| member.filesystem_id == old);
            let found = moved.filter_map(|(probe, _)| {
                probe.as_ref().filter(|it| it.member_label(state).is_some())
            });
            let now: Vec<u64> = found.filter_map(|probe| probe.filesystem_id).collect();
            if now.contains(&old) {
                old
            } else {
                now.first().copied().unwrap_or(old)
            }
        };
        let filesystems: Vec<u64> = state
            .members
            .iter()
            .map(|it| moved_with(it.filesystem_id))
            .collect();
        for (slot, (seat, probe)) in roster.seats.iter_mut().zip(probes).enumerate() {
            let member = &mut seat.member;
            member.filesystem_id = filesystems[slot];
            let mut trouble = Some((
                DiskState::Missing,
                "it is not among the directories given".into(),
            ));
            if let Some(probe) = probe {
                trouble = Some(probe.trouble(state, slot, member.filesystem_id));
                member.path.clone_from(&probe.path);
                let is_in_step = probe
                    .member_label(state)
                    .is_some_and(|it| it.slot == slot && survey::is_in_step(it, state));
                if let (true, Contents::Labelled { copy, drive, .. }) = (is_in_step, probe.contents)
                {
                    member.filesystem_id = probe.filesystem_id.unwrap_or(member.filesystem_id);
                    let identity = Identity {
                        pool_id: self.pool_id,
                        disk_id: member.disk_id,
                        slot,
                        path: probe.path.into(),
                    };
                    (seat.disk, trouble) = (
                        Some(self.new_disk(identity, drive, copy, seat.counters.clone())),
                        None,
                    );
                }
            }
            if seat.disk.is_none() && !matches!(member.standing, Standing::Out { .. }) {
                let since = complete_through(member.standing, state.checkpoint);
                member.standing = Standing::Out {
                    since,
                    destroyed: false,
                };
            }
            self.sites.lock()[slot] = Site {
                path: member.path.clone(),
                trouble,
            };
        }
        *self.roster.write() = Arc::new(roster);
    }

    /// Loads the map from a disk whose log reaches the checkpoint. A crash may have left logs that
    /// reach further; replaying the journal over one of those gives the same result.
    fn load_map(&self, checkpoint: CommitNo) -> Result<CommitNo> {
        let roster = self.roster();
        let pending: Vec<_> = roster
            .up()
            .into_iter()
            .map(|disk| (disk, disk.port.submit(map::read)))
            .collect();
        let (mut best, mut highest): (Option<map::Log>, _) = (None, checkpoint);

        for (disk, pending) in pending {
            let log = pending.wait_unblamed().ok().flatten();
            let Some(log) =
                log.filter(|log| log.pool_id == self.pool_id && log.checkpoint >= checkpoint)
            else {
                continue;
            };
            highest = highest.max(log.checkpoint);
            disk.set_map_end(log.end);
            if best
                .as_ref()
                .is_none_or(|best| log.checkpoint < best.checkpoint)
            {
                best = Some(log);
            }
        }
        let log =
            best.ok_or_else(|| Error::Failed("no disk has an intact map of the stripes".into()))?;

        self.cache.lock().map = StripeMap::from_runs(&log.runs);
        Ok(highest)
    }

    fn start_session(&self) -> Result<()> {
        let ledger = &mut *self.ledger.lock();
        let is_writable = self.options.access != Access::ReadOnly;
        let (was_clean, roster) = (ledger.recorded.is_clean, self.roster());
        if is_writable {
            let pending: Vec<_> = roster.up().into_iter().map(Disk::sync_books).collect();
            pending.into_iter().for_each(|it| drop(it.wait()));
        }
        let mut highest = self.load_map(ledger.recorded.checkpoint)?;
        if !was_clean {
            highest = highest.max(self.recover(ledger)?);
        }
        self.cache.lock().suspect(&ledger.recorded.upkeep.suspects);
        // Before the first checkpoint, whose writes may make a missing file anew.
        let pending: Vec<_> = roster
            .up()
            .into_iter()
            .map(|disk| (disk, disk.list()))
            .collect();
        let mut listings = Vec::new();
        for (disk, pending) in pending {
            if let Ok(listing) = pending.wait() {
                self.suspect_missing_files(&roster.seats[disk.identity.slot], &listing);
                listings.push((disk, listing));
            }
        }
        if is_writable {
            self.begin_history(ledger, CommitNo(highest.0 + COMMIT_GAP))?;
            for (disk, listing) in listings.iter().filter(|_| !was_clean) {
                self.trim(disk, listing);
            }
            self.tidy(ledger)?;
        } else {
            self.measure_space();
        }
        self.check_readable(&self.roster())
    }

    /// Opens a new session in the labels, whose commits are numbered from after `first`.
    pub(super) fn begin_history(&self, ledger: &mut Ledger, first: CommitNo) -> Result<()> {
        self.cache.lock().committed = first;
        self.furnish(&self.roster().up());
        let session = Session {
            id: self.host.random(),
            first,
        };
        self.write_checkpoint_with(ledger, |state| {
            if state.sessions.last() != Some(&session) {
                state.sessions.push(session);
            }
            state
                .sessions
                .drain(..state.sessions.len().saturating_sub(MAX_SESSIONS));
        })
    }

    pub(super) fn close_disks(&self) {
        self.roster()
            .up()
            .into_iter()
            .for_each(|disk| disk.port.close());
    }
}
