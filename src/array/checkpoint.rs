//! Writing journalled blocks in place, and recording the pool's state in the labels.
//!
//! Labels are written twice. The first round repeats the old state under a new generation; the
//! second has the new state, and names that generation as settled. So a disk that a crash caught
//! between labels is never behind what is settled, and an old copy of a disk always is.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::commit::Ledger;
use super::marks::mark;
use super::roster::{Roster, Seat};
use super::{Array, Error, Result};
use crate::disk::label::{MAX_DAMAGED_RUNS, PoolState, Standing};
use crate::disk::{CommitNo, is_full, write_staged};

/// A map log is replaced by a snapshot once it is this much longer than one could be.
const MAP_SLACK_BYTES: u64 = 32 << 10;
const MAP_BYTES_PER_STRIPE: u64 = 32;

/// Other errors have failed their disks, which the roster shows.
fn unless_full(results: impl IntoIterator<Item = io::Result<()>>) -> Result<()> {
    let full = results
        .into_iter()
        .filter(|result| result.as_ref().is_err_and(is_full))
        .count();
    if full > 0 {
        Err(Error::NoSpace)
    } else {
        Ok(())
    }
}

/// The commit up to which a disk in this standing has every change.
pub fn complete_through(standing: Standing, checkpoint: CommitNo) -> CommitNo {
    match standing {
        Standing::Active => checkpoint,
        Standing::Out { since, .. } | Standing::Rebuilding { since, .. } => since,
    }
}

impl Array {
    /// Commits all that has been accepted, and writes it in place.
    pub fn checkpoint(&self) -> Result<()> {
        self.commit()?;
        match self.check_writable(&self.roster()) {
            Err(Error::ReadOnly) => Ok(()),
            _ => self.write_checkpoint(&mut self.ledger.lock()),
        }
    }

    pub(super) fn write_checkpoint(&self, ledger: &mut Ledger) -> Result<()> {
        self.write_checkpoint_with(ledger, |_| {})
    }

    /// `amend` makes further changes to the state that is recorded.
    pub(super) fn write_checkpoint_with(
        &self,
        ledger: &mut Ledger,
        amend: impl Fn(&mut PoolState),
    ) -> Result<()> {
        ledger.needs_checkpoint = true;
        if ledger.needs_resume {
            self.resume(ledger)?;
        }
        let committed = self.cache.lock().committed;
        // Taken first, so that whatever has been mended is synced before it is forgotten.
        let suspects = self.cache.lock().suspect_runs();
        self.write_in_place(ledger, committed).or_else(|error| {
            if !matches!(error, Error::NoSpace) {
                return Err(error);
            }
            self.give_up_reserve();
            self.write_in_place(ledger, committed)
        })?;
        self.upkeep.lock().suspects = suspects;
        let journal_key = self.host.random();
        self.write_labels(ledger, |state| {
            (state.checkpoint, state.journal_key, state.is_clean) = (committed, journal_key, false);
            amend(state);
        })?;
        self.roster()
            .up()
            .iter()
            .for_each(|disk| disk.seek_journal(0));
        self.cache.lock().map.unlogged.clear();
        (ledger.needs_checkpoint, ledger.commits_since_checkpoint) = (false, 0);
        ledger.checkpointed_at = self.host.now();
        Ok(())
    }

    fn write_in_place(&self, ledger: &Ledger, committed: CommitNo) -> Result<()> {
        let roster = self.roster();
        self.check_writable(&roster)?;
        unless_full([write_staged(&roster.up())])?;
        self.check_writable(&roster)?;
        let cache = self.cache.lock();
        let (changes, longest) = (
            cache.map.changes(committed),
            MAP_SLACK_BYTES + cache.map.len() * MAP_BYTES_PER_STRIPE,
        );
        drop(cache);
        let (mut waits, mut snapshot) = (Vec::new(), None);
        for disk in roster.up() {
            let end = disk.map_end();
            if end == 0 || end > longest {
                let runs =
                    snapshot.get_or_insert_with(|| self.cache.lock().map.snapshot(committed));
                waits.push((disk, end, disk.write_map(0, committed, runs)));
            } else if committed != ledger.recorded.checkpoint {
                waits.push((disk, 0, disk.write_map(end, committed, &changes)));
            }
        }
        // Without room for a snapshot, a log that is merely long can go on growing.
        unless_full(
            waits
                .into_iter()
                .map(|(disk, fallback, wait)| match wait() {
                    Err(error) if is_full(&error) && fallback > 0 => {
                        disk.write_map(fallback, committed, &changes)()
                    }
                    other => other,
                }),
        )
    }

    /// Records the members, and whatever `amend` changes, on every disk that is up.
    pub(super) fn write_labels(
        &self,
        ledger: &mut Ledger,
        amend: impl Fn(&mut PoolState),
    ) -> Result<()> {
        loop {
            let before = self.roster();
            self.write_label_round(ledger, &before, ledger.recorded.clone())?;
            let after = self.without_losses(&before, ledger.recorded.checkpoint);
            let mut state = self.state_to_record(ledger, &after);
            amend(&mut state);
            self.write_label_round(ledger, &after, state.clone())?;
            ledger.recorded = state;
            self.note_retired(&before, &after);
            let is_done = !after.has_unrecorded_loss();
            *self.roster.write() = Arc::new(after);
            if is_done {
                return Ok(());
            }
            mark("a disk was lost between labels");
        }
    }

    fn write_label_round(
        &self,
        ledger: &mut Ledger,
        roster: &Roster,
        mut state: PoolState,
    ) -> Result<()> {
        self.check_writable(roster)?;
        ledger.generation += 1;
        state.generation = ledger.generation;
        let start = |seat: &'_ Seat| {
            Some((
                seat.up()?.clone(),
                complete_through(seat.member.standing, state.checkpoint),
            ))
        };
        let disks: Vec<_> = roster.seats.iter().filter_map(start).collect();
        let waits: Vec<_> = disks
            .iter()
            .map(|(disk, complete)| disk.write_label(&state, *complete))
            .collect();
        unless_full(waits.into_iter().map(|wait| wait()))?;
        self.check_writable(roster)
    }

    fn without_losses(&self, roster: &Roster, checkpoint: CommitNo) -> Roster {
        let mut roster = roster.clone();
        for seat in roster
            .seats
            .iter_mut()
            .filter(|seat| seat.disk.is_some() && seat.up().is_none())
        {
            let since = complete_through(seat.member.standing, checkpoint);
            seat.member.standing = Standing::Out {
                since,
                destroyed: seat.is_destroyed(),
            };
            seat.disk = None;
        }
        roster
    }

    fn state_to_record(&self, ledger: &Ledger, roster: &Roster) -> PoolState {
        let mut state = ledger.recorded.clone();
        state.settled = ledger.generation;
        for (member, seat) in state.members.iter_mut().zip(&roster.seats) {
            member.clone_from(&seat.member);
            member.checksum_errors = seat.counters.checksum_errors.load(Relaxed);
        }
        state.upkeep = self.upkeep.lock().clone();
        state.upkeep.damaged = self
            .cache
            .lock()
            .damaged
            .iter()
            .take(MAX_DAMAGED_RUNS)
            .cloned()
            .collect();
        state
    }
}
