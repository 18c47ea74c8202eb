//! Turning blocks that are beyond repair into the paths of the files that they belong to.
//!
//! A damaged block whose contents nobody needs is healed, by writing zeros over it.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::extents::Extent;
use super::record::{FILE_BLOCKS, Key};
use super::region::data_start;
use super::runs::{Run, Runs};
use super::{Entry, Error, Fs, Ino, Result};
use crate::array::{self, BLOCK_BYTES, BlockAddr, Class};

/// Stands among the paths, which all start with a slash, when the namespace itself is damaged.
pub const NAMESPACE_MARKER: &str = "<namespace>";

/// Damage to the namespace's range that was found to hit pages in use.
pub type Confirmed = Vec<Run>;

impl Fs {
    /// Every name of every file that has a damaged block, in order. Unless nothing is damaged,
    /// this reads the whole namespace.
    pub fn damaged_files(&self) -> Result<Vec<PathBuf>> {
        if self.volume.damaged().is_empty() {
            return Ok(Vec::new());
        }
        if let Err(error) = self.fsync().and_then(|()| self.heal_free_blocks()) {
            tracing::debug!(%error, "cannot heal free blocks yet");
        }
        let mut paths = BTreeSet::new();
        let traced = self.trace_damage(&mut paths);
        let hit = matches!(traced, Err(Error::Volume(array::Error::Damaged(_))));
        if !hit {
            traced?;
        }
        if self.is_namespace_damaged()? || hit {
            paths.insert(NAMESPACE_MARKER.into());
        }
        Ok(paths.into_iter().collect())
    }

    pub(super) fn heal_free_blocks(&self) -> Result<()> {
        if self.read_only {
            return Ok(());
        }
        for damaged in self.volume.damaged() {
            let free = self.allocator.lock().take_free_parts(damaged);
            let outcome = free.iter().try_for_each(|run| self.write_zeros(run));
            free.into_iter()
                .for_each(|run| self.allocator.lock().give_back(run));
            outcome?;
        }
        Ok(())
    }

    fn write_zeros(&self, run: &Run) -> Result<()> {
        for at in run.start.0..run.end.0 {
            self.volume
                .write(BlockAddr(at), &[0; BLOCK_BYTES], Class::Data)?;
        }
        Ok(())
    }

    fn damaged_within(&self, bounds: Run) -> Runs {
        Runs::from_iter(self.volume.damaged())
            .within(bounds)
            .collect()
    }

    /// Heals the namespace's range if the database can do without all its damaged blocks.
    fn is_namespace_damaged(&self) -> Result<bool> {
        let mut confirmed = self.namespace_damage.lock();
        let region = BlockAddr(0)..data_start(self.volume.stripe_blocks());
        let damaged: Vec<_> = self.damaged_within(region.clone()).iter().collect();
        if damaged.is_empty() || damaged == *confirmed {
            return Ok(!damaged.is_empty());
        }
        // A commit may have written over some of them by now, so they are looked up again.
        let heal = || match self.read_only {
            true => Ok(()),
            false => self
                .damaged_within(region)
                .iter()
                .try_for_each(|run| self.write_zeros(&run)),
        };
        match self.store.database.if_intact(heal) {
            Ok(()) => Ok(false),
            Err(Error::Volume(array::Error::Damaged(_)) | Error::Database(_)) => {
                *confirmed = damaged;
                Ok(true)
            }
            Err(other) => Err(other),
        }
    }

    fn trace_damage(&self, paths: &mut BTreeSet<PathBuf>) -> Result<()> {
        let damaged =
            self.damaged_within(data_start(self.volume.stripe_blocks())..BlockAddr::LIMIT);
        if damaged.is_empty() {
            return Ok(());
        }
        let (mut owners, mut reservers) = (BTreeSet::new(), BTreeSet::new());
        self.store.walk(Key::all(), |key, value| {
            if let Key::Extent(ino, _) = Key::decode(key)? {
                let extent = Extent::decode(key, value)?;
                if damaged.within(extent.run()).next().is_some() {
                    if extent.written {
                        &mut owners
                    } else {
                        &mut reservers
                    }
                    .insert(ino);
                }
            }
            Ok(true)
        })?;
        for ino in reservers.into_iter().filter(|_| !self.read_only) {
            self.heal_reserved_blocks(ino, &damaged)?;
        }
        self.find_paths(&owners, paths)
    }

    fn heal_reserved_blocks(&self, ino: Ino, damaged: &Runs) -> Result<()> {
        let _lock = self.locks.shared(ino);
        let inode = match self.store.inode(ino) {
            Err(Error::Refused(_)) => return Ok(()),
            found => found?,
        };
        let mut reserved = Vec::new();
        self.store.walk_extents(&inode, 0..FILE_BLOCKS, |extent| {
            reserved.extend(damaged.within(extent.run()).filter(|_| !extent.written));
            true
        })?;
        reserved.iter().try_for_each(|run| self.write_zeros(run))
    }

    fn find_paths(&self, files: &BTreeSet<Ino>, paths: &mut BTreeSet<PathBuf>) -> Result<()> {
        let mut directories = BTreeMap::new();
        let mut found = Vec::new();
        self.store.walk(Key::all(), |key, value| {
            if let key @ Key::Name(directory, _) = Key::decode(key)? {
                let entry = Entry::decode(key, value)?;
                if entry.is_directory() {
                    directories.insert(entry.ino, (directory, entry.name));
                } else if files.contains(&entry.ino) {
                    found.push((directory, entry.name));
                }
            }
            Ok(!files.is_empty())
        })?;
        for place in &found {
            // The walk takes no lock, so renames meanwhile could make the chain a loop.
            let chain = std::iter::successors(Some(place), |(parent, _)| directories.get(parent));
            let names: Vec<_> = chain
                .take(directories.len() + 1)
                .map(|(_, name)| OsStr::from_bytes(name))
                .collect();
            paths.insert(
                std::iter::once(OsStr::new("/"))
                    .chain(names.into_iter().rev())
                    .collect(),
            );
        }
        Ok(())
    }
}
