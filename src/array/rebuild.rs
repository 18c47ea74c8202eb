//! Giving new and stale disks the columns that they lack, from as few reads as the code allows.
//!
//! The sweep runs beside user I/O without holding commits up. Commits leave a rebuilding disk out
//! for stripes at or past its cursor, so a stripe that changed while it was being rebuilt is done
//! again, under the ledger, before the cursor moves past it.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::commit::Ledger;
use super::marks::mark;
use super::roster::{Roster, Seat};
use super::task::Pace;
use super::work::{Work, run_plan_on};
use super::{Access, Array, BLOCK_BYTES, Event, RebuildReport, Result, Task};
use crate::disk::label::{RebuildRecord, Standing};
use crate::disk::map::Life;
use crate::disk::{ColumnWrite, Disk, Stripe, load_sums, write_columns};

/// How often the cursor is saved.
pub const SAVE_INTERVAL: Duration = Duration::from_secs(1);
const END: Stripe = Stripe(1 << 60);

/// What was done for one stripe.
pub struct Rebuilt {
    pub stripe: Stripe,
    pub life: Life,
    pub columns: u64,
    pub blocks_read: u64,
}

fn lacks(seat: &Seat, stripe: Stripe, life: Life) -> bool {
    seat.rebuild_cursor().is_some() && !seat.holds(stripe, life)
}

/// The ids of the disks being rebuilt, which tell one made anew from the last in its slot.
fn rebuilding_disks(roster: &Roster) -> Vec<u64> {
    let seats = roster.seats.iter();
    let rebuilding = seats.filter(|seat| seat.rebuild_cursor().is_some());
    rebuilding.map(|seat| seat.member.disk_id).collect()
}

/// A bit for each slot that is being rebuilt.
fn rebuilding_slots(roster: &Roster) -> u64 {
    let seats = roster.seats.iter().enumerate();
    seats
        .filter(|(_, seat)| seat.rebuild_cursor().is_some())
        .fold(0, |slots, (slot, _)| slots | 1 << slot)
}

fn load_helper_sums(roster: &Roster, step: &[(Stripe, Life)]) {
    let helpers = roster.seats.iter().filter(|seat| seat.is_active());
    let helpers: Vec<&Disk> = helpers.filter_map(Seat::up).map(|disk| &**disk).collect();
    let stripes: Vec<Stripe> = step.iter().map(|(stripe, _)| *stripe).collect();
    load_sums(&helpers, &stripes);
}

impl Array {
    /// Checks the disks now, rebuilds what is missing or stale, and waits. `None` if nothing was.
    pub fn rebuild(&self) -> Result<Option<RebuildReport>> {
        let report = self.rebuild_disks()?;
        let mut cache = self.cache.lock();
        let unmended = std::mem::take(&mut cache.unmended);
        cache.suspects.extend(unmended);
        drop(cache);
        self.mend_suspects()?;
        Ok(report)
    }

    pub(super) fn rebuild_disks(&self) -> Result<Option<RebuildReport>> {
        if self.options.access == Access::ReadOnly {
            return Err(self.read_only_error());
        }
        let before = self.upkeep.lock().last_rebuild;
        self.check_disks(true);
        self.check_writable(&self.roster())?;
        self.sweep()?;
        let after = self.upkeep.lock().last_rebuild;
        Ok((after != before).then(|| self.rebuild_report(after)))
    }

    pub(super) fn paths_of(&self, slots: u64) -> Vec<PathBuf> {
        let sites = self.sites.lock();
        sites
            .iter()
            .enumerate()
            .filter(|(slot, _)| slots & 1 << slot != 0)
            .map(|(_, site)| site.path.clone())
            .collect()
    }

    pub(super) fn rebuild_report(&self, record: RebuildRecord) -> RebuildReport {
        RebuildReport {
            disks: self.paths_of(record.slots),
            rebuilt_bytes: record.rebuilt_bytes,
            read_bytes: record.read_bytes,
            rs_read_bytes: record.rs_read_bytes,
            seconds: record.micros as f64 / 1e6,
        }
    }

    pub(super) fn tally(&self, record: &mut RebuildRecord, done: &[Rebuilt]) -> u64 {
        let before = record.rebuilt_bytes;
        for stripe in done.iter().filter(|stripe| stripe.columns > 0) {
            record.rebuilt_bytes += stripe.columns * self.geometry.segments.column_bytes();
            record.read_bytes += stripe.blocks_read * BLOCK_BYTES as u64;
            record.rs_read_bytes += self.geometry.stripe_data_bytes();
        }
        record.rebuilt_bytes - before
    }

    /// The stripes before `end` that some disk lacks, at most `limit` of them.
    fn lacking(&self, roster: &Roster, end: Stripe, limit: usize) -> Vec<(Stripe, Life)> {
        let first = roster
            .seats
            .iter()
            .filter_map(Seat::rebuild_cursor)
            .min()
            .unwrap_or(END);
        let cache = self.cache.lock();
        let ahead = cache
            .map
            .from(first)
            .take_while(|(stripe, _)| *stripe < end);
        ahead
            .filter(|(stripe, life)| roster.seats.iter().any(|seat| lacks(seat, *stripe, *life)))
            .take(limit)
            .collect()
    }

    fn show_extent(&self, pace: &Pace, roster: &Roster, done_bytes: u64) {
        let cache = self.cache.lock();
        let lacked = |(stripe, life)| {
            roster
                .seats
                .iter()
                .filter(|seat| lacks(seat, stripe, life))
                .count() as u64
        };
        let columns: u64 = cache.map.from(Stripe(0)).map(lacked).sum();
        pace.set_extent(
            done_bytes,
            done_bytes + columns * self.geometry.segments.column_bytes(),
        );
    }

    /// Rebuilds the disks that are seated for it, and any that join them on the way.
    pub(super) fn sweep(&self) -> Result<()> {
        let _turn = self.tasks.of(Task::Rebuild).turn.lock();
        if rebuilding_slots(&self.roster()) == 0 {
            return Ok(());
        }
        let (mut pace, started_at) = (Pace::new(self, Task::Rebuild), Instant::now());
        let (mut record, mut known) = (RebuildRecord::default(), Vec::new());
        loop {
            let roster = self.roster();
            let slots = rebuilding_slots(&roster);
            if slots == 0 {
                return Ok(());
            }
            self.await_earlier_births(&roster)?;
            let earlier = std::mem::replace(&mut known, rebuilding_disks(&roster));
            if !known.iter().any(|id| earlier.contains(id)) {
                record = RebuildRecord::default();
            }
            if known.iter().any(|id| !earlier.contains(id)) {
                self.show_extent(&pace, &roster, record.rebuilt_bytes);
                self.emit(Event::RebuildStarted {
                    disks: self.paths_of(slots),
                });
            }
            let limit = pace.next_step(
                self.geometry.segments.column_bytes() * u64::from(slots.count_ones()),
                || true,
            )?;
            let step = self.lacking(&roster, END, limit);
            load_helper_sums(&roster, &step);
            let mut done =
                self.in_parallel(&step, |(stripe, _)| self.rebuild_stripe(&roster, *stripe))?;
            let end = step.last().map_or(END, |(stripe, _)| Stripe(stripe.0 + 1));
            let mut ledger = self.ledger.lock();
            let finished = self.advance(&roster, end, &mut done)?;
            let bytes = self.tally(&mut record, &done);
            if finished != 0 {
                // The columns must be durable before the disks count as whole.
                self.write_checkpoint(&mut ledger)?;
                self.finish_rebuild(
                    &mut ledger,
                    RebuildRecord {
                        slots: finished,
                        ..record
                    },
                    started_at,
                )?;
                known.clear();
            } else if self.host.now() - ledger.checkpointed_at >= SAVE_INTERVAL {
                self.write_checkpoint(&mut ledger)?;
            }
            drop(ledger);
            pace.step_done(bytes);
        }
    }

    /// Stripes begun before a disk joined may have been written without it, so they must be in
    /// the map before the sweep passes their place.
    fn await_earlier_births(&self, roster: &Roster) -> Result<()> {
        let joined = roster
            .seats
            .iter()
            .filter_map(|seat| match seat.member.standing {
                Standing::Rebuilding { joined, .. } => Some(joined),
                _ => None,
            });
        let target = joined.max().unwrap_or_default();
        if self.cache.lock().committed >= target {
            return Ok(());
        }
        self.commit_through(&mut self.ledger.lock(), target)
    }

    /// Moves the cursors of the disks in `roster` to `end`, and gives the slots that are thereby
    /// done. The caller holds the ledger.
    fn advance(&self, roster: &Roster, end: Stripe, done: &mut Vec<Rebuilt>) -> Result<u64> {
        let lives: BTreeMap<Stripe, Life> = done.iter().map(|it| (it.stripe, it.life)).collect();
        for (stripe, life) in self.lacking(roster, end, usize::MAX) {
            if lives.get(&stripe) != Some(&life) {
                mark("a stripe changed while it was rebuilt");
                done.push(self.rebuild_stripe(roster, stripe)?);
            }
        }
        // A disk that was away for part of the step has missed part of it.
        if self.roster().reconnections != roster.reconnections {
            return Ok(0);
        }
        let mut advanced = Roster::clone(&self.roster());
        let mut finished = 0;
        for (slot, (seat, swept)) in advanced.seats.iter_mut().zip(&roster.seats).enumerate() {
            let is_same = seat
                .up()
                .zip(swept.up())
                .is_some_and(|(now, then)| Arc::ptr_eq(now, then));
            if let (true, Standing::Rebuilding { cursor, .. }) =
                (is_same, &mut seat.member.standing)
            {
                *cursor = end.max(*cursor);
                finished |= u64::from(end == END) << slot;
            }
        }
        *self.roster.write() = Arc::new(advanced);
        Ok(finished)
    }

    pub(super) fn finish_rebuild(
        &self,
        ledger: &mut Ledger,
        mut record: RebuildRecord,
        started_at: Instant,
    ) -> Result<()> {
        let mut roster = Roster::clone(&self.roster());
        record.slots &= roster
            .up()
            .iter()
            .fold(0, |slots, disk| slots | 1 << disk.identity.slot);
        if record.slots == 0 {
            return Ok(());
        }
        for (_, seat) in roster
            .seats
            .iter_mut()
            .enumerate()
            .filter(|(slot, _)| record.slots & 1 << slot != 0)
        {
            seat.member.standing = Standing::Active;
        }
        record.micros = started_at.elapsed().as_micros() as u64;
        self.upkeep.lock().last_rebuild = record;
        *self.roster.write() = Arc::new(roster);
        self.write_checkpoint(ledger)?;
        self.emit(Event::RebuildFinished(self.rebuild_report(record)));
        Ok(())
    }

    fn rebuild_stripe(&self, roster: &Roster, stripe: Stripe) -> Result<Rebuilt> {
        self.write_columns_to(roster, stripe, |life| {
            let seats = roster.seats.iter().filter(|seat| lacks(seat, stripe, life));
            seats.filter_map(|seat| seat.disk.as_deref()).collect()
        })
    }

    /// Writes their columns of a stripe to some disks. What cannot be recovered is marked as bad
    /// on them, and listed.
    pub(super) fn write_columns_to<'a>(
        &self,
        roster: &Roster,
        stripe: Stripe,
        targets: impl Fn(Life) -> Vec<&'a Disk>,
    ) -> Result<Rebuilt> {
        let (rebuilt, full) = self.try_write_columns(roster, stripe, &targets)?;
        if full.is_empty() {
            return Ok(rebuilt);
        }
        self.make_room_on(&full);
        let (rebuilt, full) = self.try_write_columns(roster, stripe, &targets)?;
        full.into_iter().for_each(Disk::fail_as_full);
        Ok(rebuilt)
    }

    /// Also gives the disks that were too full.
    fn try_write_columns<'a>(
        &self,
        roster: &Roster,
        stripe: Stripe,
        targets: impl Fn(Life) -> Vec<&'a Disk>,
    ) -> Result<(Rebuilt, Vec<&'a Disk>)> {
        let geometry = &self.geometry;
        let _reading = self.stripe_lock(stripe).read();
        let life = self.cache.lock().map.get(stripe);
        let targets = life.map(targets).unwrap_or_default();
        let life = life.unwrap_or_default();
        let mut work = Work::new(geometry, roster, stripe, life);
        let column_of = |disk: &Disk| geometry.column_on(stripe, disk.identity.slot);
        let mut columns: Vec<usize> = targets.iter().map(|disk| column_of(disk)).collect();
        columns.sort_unstable();
        work.repair(&columns);
        self.check_writable(roster)?;
        self.mend(&work);
        let positions = columns
            .iter()
            .flat_map(|&column| geometry.positions_of(column));
        self.note_damage(
            stripe,
            positions
                .chain(work.bad.keys().copied())
                .filter(|it| !work.good.contains_key(it)),
        );
        let write = |disk: &&'a Disk| {
            let blocks = geometry
                .positions_of(column_of(disk))
                .map(|it| work.good.get(&it).cloned())
                .collect();
            ColumnWrite {
                disk,
                stripe,
                birth: life.birth,
                blocks,
            }
        };
        let full = write_columns(targets.iter().map(write).collect());
        let rebuilt = Rebuilt {
            stripe,
            life,
            columns: columns.len() as u64,
            blocks_read: work.blocks_read,
        };
        Ok((rebuilt, full))
    }
}

impl Work<'_> {
    /// Gets whole columns by the code's least-read plan, which widens where a helper is bad.
    fn repair(&mut self, columns: &[usize]) {
        let geometry = self.geometry;
        let is_repair = !columns.is_empty() && columns.iter().all(|&column| self.is_lost(column));
        if let Some(Ok(plan)) =
            is_repair.then(|| geometry.code.repair_plan(&self.lost_columns(), columns))
        {
            self.load(plan.reads().iter().flat_map(|&cell| {
                geometry
                    .lanes()
                    .map(move |lane| geometry.position(cell, lane))
            }));
            let blocks = run_plan_on(geometry, &plan, geometry.lanes(), |at| self.good.get(&at));
            if blocks.len() < plan.outputs().len() * geometry.lanes().len() {
                mark("a rebuild widened its plan");
            }
            self.good.extend(blocks);
        }
        self.fetch(
            columns
                .iter()
                .flat_map(|&column| geometry.positions_of(column)),
        );
        self.fetch(self.bad.keys().copied().collect::<Vec<_>>().into_iter());
    }
}
