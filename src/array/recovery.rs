//! Bringing back the commits that are in the journals and not yet in place.
//!
//! Every commit but the last was durable, so it is redone whatever its records have lost since.
//! The last may have been cut short, and then none of it is in place; or it may have been durable
//! and have lost records to rot, and then some may be. It is completed if the blocks that its
//! records lack can be decoded to their checksums, and dropped otherwise. Within r faults only a
//! commit that was cut short can fail that test.

use std::collections::{BTreeMap, BTreeSet};

use super::commit::Ledger;
use super::marks::mark;
use super::roster::Roster;
use super::stripe_map::StripeMap;
use super::work::Work;
use super::{Access, Array, Error, Result};
use crate::disk::journal::{Entry, Manifest, Record};
use crate::disk::map::Life;
use crate::disk::{Block, CommitNo, JournalHead, Place, Staged, Stripe, Sum, is_full};

/// What the journals have of one commit.
#[derive(Default)]
struct Found {
    manifest: Manifest,
    /// Payload by slot and place, not yet verified.
    blocks: BTreeMap<(usize, Place), Block>,
    /// The slots that have the manifest, and where in their journals.
    holders: BTreeMap<usize, u64>,
}

/// The array as of some commit.
#[derive(Clone)]
struct Replay {
    map: StripeMap,
    /// By slot.
    staged: Vec<BTreeMap<Place, Staged>>,
}

impl Found {
    fn add(
        &mut self,
        slot: usize,
        Record {
            offset,
            manifest,
            blocks,
        }: Record,
    ) {
        for (entry, block) in manifest.payload_of(slot).zip(blocks) {
            self.blocks.insert((slot, entry.place), block);
        }
        self.holders.insert(slot, offset);
        self.manifest = manifest;
    }
}

impl Array {
    /// Stages all that must be redone, and gives the highest commit number that it met.
    pub(super) fn recover(&self, ledger: &mut Ledger) -> Result<CommitNo> {
        let roster = self.roster();
        let key = ledger.recorded.journal_key;
        let mut commits: BTreeMap<CommitNo, Found> = BTreeMap::new();
        let mut buffer = Vec::new();
        for disk in roster.up() {
            for record in disk.read_journal(key, &mut buffer) {
                let found = commits.entry(record.manifest.number).or_default();
                found.add(disk.identity.slot, record);
            }
        }
        drop(buffer);
        self.check_readable(&roster)?;
        let Some((number, last)) = commits.pop_last() else {
            return Ok(CommitNo(0));
        };
        let map = self.cache.lock().map.clone();
        let mut before = Replay {
            map,
            staged: vec![BTreeMap::new(); roster.seats.len()],
        };
        for found in commits.values() {
            self.redo(&roster, &mut before, found);
        }
        let mut after = before.clone();
        let lacking = self.redo(&roster, &mut after, &last);
        self.install(&roster, &mut after);
        let is_complete = lacking.iter().all(|it| {
            after.staged[it.slot]
                .get(&it.place)
                .is_none_or(|it| it.block.is_some())
        });
        if !is_complete {
            mark("the last commit was dropped");
            self.install(&roster, &mut before);
        }
        self.check_readable(&roster)?;
        tracing::info!(
            commits = commits.len() + usize::from(is_complete),
            "recovered the journal"
        );
        if self.options.access != Access::ReadOnly {
            // Who was absent must be on record before anything is written in place without them.
            self.write_labels(ledger, |_| {})?;
            if is_complete {
                self.complete_records(&last, &lacking, &after, key)?;
            }
        }
        Ok(number)
    }

    /// Applies a commit, and gives the entries whose blocks the journals have lost.
    fn redo(&self, roster: &Roster, replay: &mut Replay, found: &Found) -> Vec<Entry> {
        let Manifest {
            number,
            born,
            entries,
            freed,
        } = &found.manifest;
        for &stripe in born {
            replay.map.commit(
                stripe,
                Life {
                    birth: *number,
                    changed: *number,
                },
            );
        }
        if roster
            .up()
            .iter()
            .any(|disk| !found.holders.contains_key(&disk.identity.slot))
        {
            // A disk without the record may be an old copy, and so be without the stripes too.
            self.cache.lock().suspects.extend(born);
        }
        let mut lacking = Vec::new();
        for entry @ &Entry { slot, place, sum } in entries {
            replay.map.touch(place.stripe, *number);
            let (Some(life), Some(seat)) = (replay.map.get(place.stripe), roster.seats.get(slot))
            else {
                continue;
            };
            let follows =
                seat.follows(place.stripe, life) && place.index < self.geometry.column_blocks();
            let Some(disk) = seat.up().filter(|_| follows) else {
                continue;
            };
            let block = found
                .blocks
                .get(&(slot, place))
                .filter(|block| disk.sum_of(block, life.birth, place) == sum)
                .cloned();
            if block.is_none() && sum != Sum::NONE {
                lacking.push(*entry);
            }
            replay.staged[slot].insert(place, Staged { sum, block });
        }
        for &stripe in freed {
            replay.map.commit(stripe, Life::default());
        }
        if !freed.is_empty() {
            let freed: BTreeSet<&Stripe> = freed.iter().collect();
            replay
                .staged
                .iter_mut()
                .for_each(|staged| staged.retain(|place, _| !freed.contains(&place.stripe)));
        }
        lacking
    }

    /// Makes a replay the array's state, and fills its gaps from what is in place or by decoding.
    fn install(&self, roster: &Roster, replay: &mut Replay) {
        let geometry = &self.geometry;
        self.cache.lock().map = replay.map.clone();
        roster
            .up()
            .iter()
            .for_each(|disk| disk.restage(replay.staged[disk.identity.slot].clone()));
        let mut gaps: BTreeMap<Stripe, Vec<(u32, usize, Place, Sum)>> = BTreeMap::new();
        for (slot, staged) in replay.staged.iter().enumerate() {
            for (&place, staged) in staged
                .iter()
                .filter(|(_, it)| it.block.is_none() && it.sum != Sum::NONE)
            {
                let position = geometry
                    .positions_of(geometry.column_on(place.stripe, slot))
                    .start
                    + place.index;
                gaps.entry(place.stripe)
                    .or_default()
                    .push((position, slot, place, staged.sum));
            }
        }
        for (stripe, gaps) in gaps {
            let life = replay
                .map
                .get(stripe)
                .expect("only live stripes have staged blocks");
            let mut work = Work::new(geometry, roster, stripe, life);
            work.fetch(gaps.iter().map(|(position, ..)| *position));
            for (position, slot, place, sum) in gaps {
                let disk = roster.seats[slot]
                    .disk
                    .as_ref()
                    .expect("only seated disks have staged blocks");
                let block = work
                    .good
                    .get(&position)
                    .filter(|block| disk.sum_of(block, life.birth, place) == sum);
                if block.is_some() {
                    mark("a block that the journal lacked was recovered");
                    let staged = Staged {
                        sum,
                        block: block.cloned(),
                    };
                    disk.stage(place, staged.clone());
                    replay.staged[slot].insert(place, staged);
                } else {
                    self.cache.lock().suspects.insert(stripe);
                }
            }
        }
    }

    /// Gives every disk a whole record of the last commit, so that no later recovery can drop it
    /// after this one has begun to write it in place.
    fn complete_records(
        &self,
        last: &Found,
        lacking: &[Entry],
        replay: &Replay,
        key: u64,
    ) -> Result<()> {
        let (roster, manifest) = (self.roster(), &last.manifest);
        let head = JournalHead::new(manifest, key);
        let mut waits = Vec::new();
        for disk in roster.up() {
            let slot = disk.identity.slot;
            if manifest.concerns(slot) && !last.holders.contains_key(&slot)
                || lacking.iter().any(|entry| entry.slot == slot)
            {
                mark("the last commit was completed");
                let block = |entry: &Entry| {
                    replay.staged[slot]
                        .get(&entry.place)
                        .and_then(|it| it.block.clone())
                };
                let payload = manifest
                    .payload_of(slot)
                    .map(|entry| block(entry).unwrap_or_else(|| Block::zeros().clone()));
                if let Some(&offset) = last.holders.get(&slot) {
                    disk.seek_journal(offset);
                }
                waits.push(disk.commit(Some((head.clone(), payload.collect()))));
            }
        }
        match waits
            .into_iter()
            .filter_map(|wait| wait().err())
            .filter(is_full)
            .count()
        {
            0 => Ok(()),
            _ => Err(Error::NoSpace),
        }
    }
}
