//! Making a new pool.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::geometry::Geometry;
use super::roster::Roster;
use super::survey::{self, Contents, Lens, Probe};
use super::task::unix_now;
use super::{Access, Array, Error, Format, Options, Result};
use crate::disk::label::{Member, PoolState, Standing};
use crate::disk::{CommitNo, Counters, Disk, Host, Identity, LocalHost, Workers, timed_out};

/// Refuses a directory that holds anything.
fn check_empty(probe: &Probe) -> Result<()> {
    let path = &probe.path;
    let is_empty = probe
        .listing
        .as_ref()
        .is_none_or(|it| it.files.is_empty() && !it.has_others);
    match &probe.contents {
        Contents::Unreadable(error) => Err(Error::Invalid(format!(
            "{path:?} cannot be a disk: {error}"
        ))),
        Contents::Blank if is_empty => Ok(()),
        Contents::Labelled { .. } => Err(Error::Invalid(format!(
            "{path:?} is not empty: it holds a zigzagfs disk"
        ))),
        _ => Err(Error::Invalid(format!("{path:?} is not empty"))),
    }
}

impl Array {
    pub fn create(disks: &[PathBuf], format: &Format, options: Options) -> Result<Arc<Self>> {
        Self::create_on(Arc::new(LocalHost), disks, format, options)
    }

    pub fn create_on(
        host: Arc<dyn Host>,
        disks: &[PathBuf],
        format: &Format,
        options: Options,
    ) -> Result<Arc<Self>> {
        let geometry = Geometry::from_format(format, &*host)?;
        if disks.len() != geometry.disks() {
            return Err(Error::Invalid(format!(
                "this shape needs {} disks, not {}",
                geometry.disks(),
                disks.len()
            )));
        }
        if options.access == Access::ReadOnly {
            return Err(Error::ReadOnly);
        }
        let lens = Lens {
            writable: false,
            lock: None,
            deadline: options.deadline,
        };
        let probes = survey::probe_all(&host, disks, lens, |_| ());
        probes.iter().try_for_each(check_empty)?;
        let member = |probe: &Probe| Member {
            disk_id: 0,
            standing: Standing::Active,
            filesystem_id: probe.filesystem_id.unwrap_or_default(),
            checksum_errors: 0,
            path: probe.path.clone(),
        };
        let mut state = PoolState {
            pool_id: u128::from(host.random()) << 64 | u128::from(host.random()),
            shape: geometry.shape.clone(),
            members: probes.iter().map(member).collect(),
            ..PoolState::default()
        };
        state.upkeep.created_unix = unix_now();
        let array = Self::assemble(host, disks, options, geometry, state);
        let mut roster = Roster::clone(&array.roster());
        if let Err(error) = array.format_all(&mut roster) {
            for (seat, probe) in roster.seats.iter().zip(&probes) {
                seat.disk.iter().for_each(|disk| disk.erase());
                if probe.listing.is_none() {
                    array.host.unmake(&probe.path);
                }
            }
            return Err(error);
        }
        Ok(Arc::new(array))
    }

    fn format_all(&self, roster: &mut Roster) -> Result<()> {
        for (slot, seat) in roster.seats.iter_mut().enumerate() {
            let disk = self.format_disk(slot, &seat.member.path, None, seat.counters.clone())?;
            (seat.member.disk_id, seat.disk) = (disk.identity.disk_id, Some(disk));
        }
        *self.roster.write() = Arc::new(roster.clone());
        let ledger = &mut *self.ledger.lock();
        let outcome = self
            .begin_history(ledger, CommitNo(1))
            .and_then(|()| self.tidy(ledger));
        let failed = roster
            .seats
            .iter()
            .flat_map(|seat| &seat.disk)
            .find_map(|it| Some((it, it.port.fault()?)));
        match failed {
            Some((disk, fault)) => Err(Error::Disk {
                path: disk.path(),
                cause: io::Error::other(fault.to_string()),
            }),
            None => outcome,
        }
    }

    /// Makes the directory, and in it an empty disk with a new id. It has no label yet, only the
    /// start of a map that marks it as this pool's.
    pub(super) fn format_disk(
        &self,
        slot: usize,
        path: &Path,
        sibling: Option<PathBuf>,
        counters: Arc<Counters>,
    ) -> Result<Arc<Disk>> {
        let (host, own_path, deadline) =
            (self.host.clone(), path.to_owned(), self.options.deadline);
        let opening = Workers::once(host.is_inline(), move || {
            host.make(&own_path, sibling.as_deref())?;
            host.open(&own_path, true)
        });
        let blame = |cause| Error::Disk {
            path: path.to_owned(),
            cause,
        };
        let drive = opening
            .wait(deadline, || true)
            .unwrap_or_else(|| Err(timed_out(deadline)))
            .map_err(blame)?;
        let identity = Identity {
            pool_id: self.pool_id,
            disk_id: self.host.random(),
            slot,
            path: path.to_owned().into(),
        };
        let disk = self.new_disk(identity, drive, 1, counters);
        disk.wipe()
            .wait()
            .and_then(|()| disk.write_map(0, CommitNo(0), &[])())
            .map_err(blame)?;
        disk.set_map_end(0);
        Ok(disk)
    }
}
