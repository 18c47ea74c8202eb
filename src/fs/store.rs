//! The namespace as one ordered map: recent changes in memory, over the database.
//!
//! Changes gather in the active layer. A commit freezes that layer, writes it while a new one
//! fills, and drops it only once readers of the database see it. A layer whose commit failed stays
//! frozen for the next try. No lock that a reader or [`Store::apply`] needs is held across I/O.
//!
//! A scan is consistent only while its records stand still, which the inode's lock ensures.

mod layer;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use redb::ReadableTable;
use rustix::io::Errno;

use super::batch::Batch;
use super::database::Database;
use super::record::{self, Key, Record, Totals};
use super::runs::Runs;
use super::{Error, Ino, Inode, Result};
use crate::array::{BlockAddr, Volume};
use layer::{Layer, overlay};

/// Records that a walk holds in memory at a time.
const WALK_RECORDS: usize = 1024;

/// Counts the commits since the store was opened.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
pub struct Commit(u64);

pub struct Store {
    pub database: Database,
    memory: RwLock<Memory>,
    committing: Mutex<()>,
}

#[derive(Default)]
struct Memory {
    active: Layer,
    frozen: Option<(Arc<Layer>, Totals)>,
    totals: Totals,
    committed: Commit,
    /// Whether the last attempt to commit failed.
    stalled: bool,
    /// What each commit freed, until it is known to be durable.
    unflushed: VecDeque<(Commit, Runs)>,
    /// Blocks freed by all of the above.
    freeing_blocks: u64,
}

impl Memory {
    fn layers(&self) -> impl Iterator<Item = &Layer> {
        std::iter::once(&self.active).chain(self.frozen.as_ref().map(|(layer, _)| &**layer))
    }
}

/// What has yet to become durable.
pub struct Backlog {
    /// The memory taken by changes that no commit has started on.
    pub bytes: u64,
    /// The age of the oldest of them.
    pub age: Option<Duration>,
    pub stalled: bool,
    pub unflushed: bool,
    pub freeing_blocks: u64,
}

impl Store {
    pub fn create(volume: Arc<dyn Volume>) -> Result<Self> {
        Database::create(volume, 1 << 20).map(Self::new)
    }

    pub fn open(volume: Arc<dyn Volume>, cache_bytes: u64, read_only: bool) -> Result<Self> {
        let store = Self::new(Database::open(volume, cache_bytes, read_only)?);
        let totals = store.get(Key::Totals)?.ok_or(Error::Unformatted)?;
        store.memory.write().totals = Totals::decode(&totals)?;
        Ok(store)
    }

    fn new(database: Database) -> Self {
        Self {
            database,
            memory: RwLock::default(),
            committing: Mutex::default(),
        }
    }

    pub fn totals(&self) -> Totals {
        self.memory.read().totals
    }

    pub fn next_ino(&self) -> Ino {
        let totals = &mut self.memory.write().totals;
        totals.last_ino.0 += 1;
        totals.last_ino
    }

    pub fn get(&self, key: Key) -> Result<Option<Vec<u8>>> {
        let key = key.encode();
        if let Some(recent) = self
            .memory
            .read()
            .layers()
            .find_map(|layer| layer.get(&key))
        {
            return Ok(recent.map(<[u8]>::to_vec));
        }
        self.database.read(|table| {
            let found = table.get(&key[..]).map_err(Error::from_database)?;
            Ok(found.map(|value| value.value().to_vec()))
        })
    }

    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        let found = if ino >= Ino::ROOT {
            self.get(Key::Inode(ino))?
        } else {
            None
        };
        Inode::decode(ino, &found.ok_or(Errno::NOENT)?)
    }

    /// The first `limit` records in `keys`.
    pub fn scan(&self, keys: &Range<Vec<u8>>, limit: usize) -> Result<Vec<Record>> {
        let keys = &keys.start[..]..&keys.end[..];
        let recent = {
            let memory = self.memory.read();
            let frozen = memory
                .frozen
                .iter()
                .flat_map(|(layer, _)| layer.range(keys.clone()));
            overlay(memory.active.range(keys.clone()), frozen.map(Ok), limit)?
        };
        let merged = self.database.read(|table| {
            let stored = table.range(keys.clone()).map_err(Error::from_database)?;
            let stored = stored.map(|found| {
                let (key, value) = found.map_err(Error::from_database)?;
                Ok((key.value().to_vec(), Some(value.value().to_vec())))
            });
            overlay(recent.iter().cloned(), stored, limit)
        })?;
        Ok(merged
            .into_iter()
            .filter_map(|(key, value)| Some((key, value?)))
            .collect())
    }

    /// Visits the records in `keys` until `visit` answers false. Starts with a short scan, since
    /// most walks end at once.
    pub fn walk(
        &self,
        mut keys: Range<Vec<u8>>,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        let mut limit = 2;
        loop {
            let mut records = self.scan(&keys, limit)?;
            for (key, value) in &records {
                if !visit(key, value)? {
                    return Ok(());
                }
            }
            if records.len() < limit {
                return Ok(());
            }
            keys.start = records.swap_remove(limit - 1).0;
            keys.start.push(0);
            limit = WALK_RECORDS.min(limit * 4);
        }
    }

    /// The blocks that files owned at the last commit.
    pub fn owned(&self) -> Result<Runs> {
        let mut owned = Runs::default();
        self.walk(Key::Owned(BlockAddr(0)).onwards(), |key, value| {
            owned.insert(record::decode_owned(key, value)?);
            Ok(true)
        })?;
        Ok(owned)
    }

    pub fn apply(&self, batch: Batch) {
        let mut memory = self.memory.write();
        memory.totals.inodes = memory
            .totals
            .inodes
            .saturating_add_signed(batch.inodes_added);
        memory.freeing_blocks += batch
            .freed
            .iter()
            .map(|run| run.end - run.start)
            .sum::<u64>();
        memory.active.absorb(batch);
    }

    pub fn backlog(&self) -> Backlog {
        let memory = self.memory.read();
        Backlog {
            bytes: memory.active.bytes,
            age: memory.active.since.map(|since| since.elapsed()),
            stalled: memory.stalled,
            unflushed: !memory.unflushed.is_empty(),
            freeing_blocks: memory.freeing_blocks,
        }
    }

    pub fn is_committing(&self) -> bool {
        self.committing.is_locked()
    }

    /// Whether finding the file's data depends on a change that is not yet committed.
    pub fn is_reshaped(&self, ino: Ino) -> bool {
        self.memory
            .read()
            .layers()
            .any(|layer| layer.reshaped.contains(&ino))
    }

    /// Writes all changes so far to the volume, unless a concurrent call does. Does not flush.
    pub fn commit(&self) -> Result<Commit> {
        let wanted = {
            let memory = self.memory.read();
            let waiting = memory
                .layers()
                .filter(|layer| layer.since.is_some())
                .count();
            if waiting == 0 {
                return Ok(memory.committed);
            }
            Commit(memory.committed.0 + waiting as u64)
        };
        let _committing = self.committing.lock();
        while self.memory.read().committed < wanted {
            self.commit_oldest_layer()?;
        }
        Ok(wanted)
    }

    fn commit_oldest_layer(&self) -> Result<()> {
        let (layer, totals) = {
            let Memory {
                active,
                frozen,
                totals,
                ..
            } = &mut *self.memory.write();
            frozen
                .get_or_insert_with(|| (Arc::new(std::mem::take(active)), *totals))
                .clone()
        };
        let outcome = self.database.write(|table| layer.write_to(table, totals));
        let freed = layer.freed.clone();
        let mut memory = self.memory.write();
        memory.stalled = outcome.is_err();
        outcome?;
        memory.frozen = None;
        memory.committed.0 += 1;
        let committed = memory.committed;
        memory.unflushed.push_back((committed, freed));
        Ok(())
    }

    /// Hands over the blocks freed by the commits up to `durable`.
    pub fn take_freed(&self, durable: Commit) -> Vec<Runs> {
        let mut memory = self.memory.write();
        let count = memory
            .unflushed
            .partition_point(|(commit, _)| *commit <= durable);
        let freed: Vec<_> = memory
            .unflushed
            .drain(..count)
            .map(|(_, runs)| runs)
            .collect();
        memory.freeing_blocks -= freed.iter().map(Runs::blocks).sum::<u64>();
        freed
    }

    /// The blocks that are freed and not yet handed over, and those that files own.
    #[cfg(test)]
    pub fn freeing_and_owned(&self) -> Result<(Runs, Runs)> {
        let mut owned = self.owned()?;
        let memory = self.memory.read();
        let mut freeing: Runs = memory
            .unflushed
            .iter()
            .flat_map(|(_, runs)| runs.iter())
            .collect();
        owned.extend(memory.layers().flat_map(|layer| layer.gained.iter()));
        for run in memory.layers().flat_map(|layer| layer.freed.iter()) {
            owned.remove(run.clone());
            freeing.insert(run);
        }
        Ok((freeing, owned))
    }
}
