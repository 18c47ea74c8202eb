//! Looking at the pool's paths, and judging what is there.
//!
//! Disks are known by their labels, never by path or order. Nothing here writes.

use std::cmp::Reverse;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::DiskState;
use super::checkpoint::complete_through;
use super::open::COMMIT_GAP;
use crate::disk::label::{FORMAT_VERSION, Found, Label, PoolState, Session, Standing};
use crate::disk::{CommitNo, Drive, FileId, Host, Listing, Workers, map, timed_out};

/// Where a slot's disk is or should be, and if it is not online, why.
#[derive(Clone, Debug, PartialEq)]
pub struct Site {
    pub path: PathBuf,
    pub trouble: Option<(DiskState, String)>,
}

pub enum Contents {
    /// No directory, or nothing in it that could be anyone's data.
    Blank,
    Labelled {
        label: Box<Label>,
        copy: usize,
        drive: Arc<dyn Drive>,
    },
    /// The label is lost, but the map says whose disk it was.
    Remnant {
        pool_id: u128,
    },
    UnknownFiles,
    UnknownVersion(u32),
    /// A disk of the pool that was asked for, locked by someone else.
    Locked,
    Unreadable(io::Error),
}

pub struct Probe {
    pub path: PathBuf,
    pub contents: Contents,
    /// `None` if the directory does not exist.
    pub listing: Option<Listing>,
    pub filesystem_id: Option<u64>,
}

/// How to look.
#[derive(Clone, Copy)]
pub struct Lens {
    pub writable: bool,
    /// Disks of this pool are locked before their labels are believed.
    pub lock: Option<u128>,
    pub deadline: Duration,
}

fn identify(drive: Arc<dyn Drive>, listing: &Listing, lock: Option<u128>) -> io::Result<Contents> {
    let mut found = Label::read(&*drive)?;
    if matches!(&found, Found::Label(label, _) if Some(label.pool.pool_id) == lock) {
        match drive.lock() {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(Contents::Locked),
            other => other?,
        }
        found = Label::read(&*drive)?;
    }
    let has_data = listing
        .files
        .iter()
        .any(|(file, _)| matches!(file, FileId::Segment(_)));
    let has_label = listing.files.iter().any(|(file, _)| *file == FileId::Label);
    Ok(match found {
        Found::Label(label, copy) => Contents::Labelled { label, copy, drive },
        Found::UnknownVersion(version) => Contents::UnknownVersion(version),
        Found::Nothing if listing.has_others => Contents::UnknownFiles,
        Found::Nothing => match map::read(&*drive)? {
            Some(log) => Contents::Remnant {
                pool_id: log.pool_id,
            },
            // Formatting starts with the label file, so what it leaves half done has one.
            None if !has_data && (has_label || listing.files.is_empty()) => Contents::Blank,
            None => Contents::UnknownFiles,
        },
    })
}

fn look(host: &dyn Host, path: PathBuf, lens: Lens) -> Probe {
    let filesystem_id = host.filesystem_id(&path).ok();
    let mut listing = None;
    let contents = host.open(&path, lens.writable).and_then(|drive| {
        let listing = listing.insert(drive.list()?);
        identify(drive, listing, lens.lock)
    });
    let contents = contents.unwrap_or_else(|error| match error.kind() {
        io::ErrorKind::NotFound if listing.is_none() => Contents::Blank,
        _ => Contents::Unreadable(error),
    });
    Probe {
        path,
        contents,
        listing,
        filesystem_id,
    }
}

/// Looks at all the paths side by side. `token` gives something for each look to hold until it
/// ends, which may be long after it was given up on.
pub fn probe_all<T: Send + 'static>(
    host: &Arc<dyn Host>,
    paths: &[PathBuf],
    lens: Lens,
    mut token: impl FnMut(&Path) -> T,
) -> Vec<Probe> {
    let start = |path: &PathBuf| {
        let (host, own_path, token) = (host.clone(), path.clone(), token(path));
        Workers::once(host.is_inline(), move || {
            (look(&*host, own_path, lens), drop(token)).0
        })
    };
    let tickets: Vec<_> = paths.iter().map(start).collect();
    let finish = |(ticket, path): (crate::disk::Ticket<Probe>, &PathBuf)| {
        ticket
            .wait(lens.deadline, || true)
            .unwrap_or_else(|| Probe::unanswered(path, lens.deadline))
    };
    tickets.into_iter().zip(paths).map(finish).collect()
}

impl Probe {
    pub fn unanswered(path: &Path, deadline: Duration) -> Self {
        let contents = Contents::Unreadable(timed_out(deadline));
        Self {
            path: path.to_owned(),
            contents,
            listing: None,
            filesystem_id: None,
        }
    }

    pub fn label(&self) -> Option<&Label> {
        match &self.contents {
            Contents::Labelled { label, .. } => Some(label),
            _ => None,
        }
    }

    /// The label, if it is of a disk that this pool may take back.
    pub fn member_label(&self, state: &PoolState) -> Option<&Label> {
        let is_ours =
            |label: &&Label| label.pool.pool_id == state.pool_id && label.pool.shape == state.shape;
        self.label()
            .filter(is_ours)
            .filter(|label| !was_written_apart(label, state))
    }

    /// Whether the directory may be formatted as a disk of this pool.
    pub fn is_free_for(&self, state: &PoolState) -> bool {
        match self.contents {
            Contents::Blank => true,
            Contents::Remnant { pool_id } => pool_id == state.pool_id,
            _ => false,
        }
    }

    /// What is here, for a slot whose disk is not. `expected_filesystem` is where its disk was.
    pub fn trouble(
        &self,
        state: &PoolState,
        slot: usize,
        expected_filesystem: u64,
    ) -> (DiskState, String) {
        let foreign = |what: &str| {
            (
                DiskState::Foreign,
                format!("{what}, which is left untouched"),
            )
        };
        let is_empty = self
            .listing
            .as_ref()
            .is_none_or(|listing| listing.files.is_empty());
        match &self.contents {
            Contents::Blank if self.filesystem_id != Some(expected_filesystem) && is_empty => {
                let reason =
                    "the path is on another filesystem than the disk was: is its drive mounted?";
                (DiskState::Unmounted, reason.into())
            }
            Contents::Blank if self.listing.is_none() => {
                (DiskState::Missing, "the directory is gone".into())
            }
            Contents::Blank => (DiskState::Missing, "the directory is empty".into()),
            Contents::Remnant { .. } if self.is_free_for(state) => {
                (DiskState::Missing, "its label is lost".into())
            }
            Contents::Labelled { label, .. } if label.pool.pool_id == state.pool_id => {
                match self.member_label(state) {
                    None => foreign("it holds a disk that was written apart from this pool"),
                    Some(label) if label.slot == slot => {
                        (DiskState::Stale, "it has missed writes".into())
                    }
                    Some(label) => foreign(&format!("it holds a copy of disk {}", label.slot)),
                }
            }
            Contents::Labelled { .. } | Contents::Remnant { .. } => {
                foreign("it holds a disk of another pool")
            }
            Contents::UnknownFiles => foreign("it holds unknown files"),
            Contents::UnknownVersion(version) => {
                foreign(&format!("it holds {}", unknown_version(*version)))
            }
            Contents::Locked => foreign("it holds a disk that another process is using"),
            Contents::Unreadable(error) => (DiskState::Faulted, error.to_string()),
        }
    }
}

pub fn unknown_version(version: u32) -> String {
    format!("a disk of format version {version} (this zigzagfs reads version {FORMAT_VERSION})")
}

/// Whether all that the disk has been through is part of this pool's history. If the pool was
/// restored from a snapshot, the disk may have gone further in a session than the pool did.
fn shares_history(label: &Label, state: &PoolState) -> bool {
    let Some(own) = label.pool.sessions.last() else {
        return true;
    };
    let position = state.sessions.iter().position(|session| session == own);
    position.is_some_and(|at| {
        state
            .sessions
            .get(at + 1)
            .is_none_or(|next| label.complete.0 + COMMIT_GAP <= next.first.0)
    })
}

/// Whether the disk has been through an opening that this pool has not, as a disk of a copy of
/// the whole pool has. One that was cut short does not count: it may have reached no other label.
fn is_of_a_twin(label: &Label, state: &PoolState) -> bool {
    let remembered_from = state.sessions.first().map(|session| session.first);
    let is_foreign = |session: &&Session| {
        Some(session.first) >= remembered_from && !state.sessions.contains(session)
    };
    let PoolState {
        sessions,
        is_clean,
        checkpoint,
        ..
    } = &label.pool;
    let went_on = |session: &Session| *is_clean || *checkpoint > session.first;
    sessions.iter().filter(is_foreign).any(went_on)
}

/// Whether the disk went on as part of another set: a twin of this pool, or one with none of the
/// disks that this pool kept. It may then hold files that exist nowhere else.
fn was_written_apart(label: &Label, state: &PoolState) -> bool {
    let is_in = |standing| !matches!(standing, Standing::Out { .. });
    let mut pairs = label.pool.members.iter().zip(&state.members);
    let has_common_member = pairs.any(|(its, ours)| {
        its.disk_id == ours.disk_id && is_in(its.standing) && is_in(ours.standing)
    });
    !shares_history(label, state) && (!has_common_member || is_of_a_twin(label, state))
}

/// Whether the disk is the member that the pool's state counts on, and has missed nothing.
pub fn is_in_step(label: &Label, state: &PoolState) -> bool {
    let member = &state.members[label.slot];
    member.disk_id == label.disk_id
        && !matches!(member.standing, Standing::Out { .. })
        && label.pool.generation >= state.settled
        && shares_history(label, state)
}

/// The commit after which a returning disk must be given every change.
pub fn missed_since(label: &Label, state: &PoolState) -> CommitNo {
    let recorded = complete_through(state.members[label.slot].standing, state.checkpoint);
    if shares_history(label, state) {
        label.complete.min(recorded)
    } else {
        CommitNo(0)
    }
}

/// The newest state of the pool, or of the twin, that most of the labels belong to.
pub fn newest_state(probes: &[Probe]) -> Option<&PoolState> {
    let labels = || probes.iter().filter_map(Probe::label);
    let votes = |pool_id| labels().filter(|it| it.pool.pool_id == pool_id).count();
    let pool_id = labels()
        .map(|label| label.pool.pool_id)
        .min_by_key(|&id| Reverse(votes(id)))?;
    let ours = || labels().filter(|label| label.pool.pool_id == pool_id);
    ours().map(|label| &label.pool).max_by_key(|state| {
        let twins = ours().filter(|label| is_of_a_twin(label, state)).count();
        (Reverse(twins), state.settled, state.generation)
    })
}

/// How well a probe suits a slot.
type Judge<'a, T> = &'a dyn Fn(usize, &Probe) -> T;
/// Compared in order; the greatest wins.
type Rank = (bool, bool, CommitNo, bool, bool);

/// Gives each vacant slot the probe that concerns it: the best disk with its label, or else one of
/// the `listed` paths that is left over. Spares are given only to the slot that they hold.
pub fn assign(
    state: &PoolState,
    vacant: &[usize],
    listed: &[PathBuf],
    probes: &mut Vec<Probe>,
) -> Vec<Option<Probe>> {
    let mut assigned: Vec<Option<Probe>> = vacant.iter().map(|_| None).collect();
    let mut take_best = |rank: Judge<Option<Rank>>| {
        for (&slot, chosen) in vacant
            .iter()
            .zip(&mut assigned)
            .filter(|(_, chosen)| chosen.is_none())
        {
            let ranked = probes
                .iter()
                .enumerate()
                .filter_map(|(at, probe)| Some((rank(slot, probe)?, Reverse(at))));
            *chosen = ranked.max().map(|(_, Reverse(at))| probes.remove(at));
        }
    };
    let was_here = |slot: usize, probe: &Probe| state.members[slot].path == probe.path;
    let is_listed_here = |slot: usize, probe: &Probe| listed.get(slot) == Some(&probe.path);
    take_best(&|slot, probe| {
        let label = probe
            .member_label(state)
            .filter(|label| label.slot == slot)?;
        let is_member = label.disk_id == state.members[slot].disk_id;
        Some((
            is_in_step(label, state),
            is_member,
            label.complete,
            was_here(slot, probe),
            is_listed_here(slot, probe),
        ))
    });
    let on_its_filesystem =
        |slot: usize, probe: &Probe| probe.filesystem_id == Some(state.members[slot].filesystem_id);
    let preferences: [Judge<bool>; 4] =
        [&was_here, &is_listed_here, &on_its_filesystem, &|_, _| true];
    for suits in preferences {
        take_best(&|slot, probe| {
            (listed.contains(&probe.path) && suits(slot, probe)).then(Default::default)
        });
    }
    assigned
}
