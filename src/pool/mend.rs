//! Rebuilding, scrubbing and replacing disks.

use std::path::{Path, PathBuf};

use super::damage::Damage;
use super::file::PoolFile;
use super::{DiskState, Error, ErrorKind, Pool, Rebuild, Result, Scrub, Upkeep, create, paths};
use crate::array::Volume;

impl Pool {
    /// Checks the disks now, rebuilds those that are missing or out of date, and waits.
    ///
    /// Gives `None` if nothing was rebuilt. A disk that has nowhere to go stays lost, which
    /// [`Self::status`] shows.
    pub fn rebuild(&self) -> Result<Option<Rebuild>> {
        self.check_writable()?;
        Ok(self.array.rebuild()?.map(Rebuild::of))
    }

    /// Verifies every block and its parity, mends what it can, and waits.
    pub fn scrub(&self) -> Result<Scrub> {
        self.check_writable()?;
        // A scrub includes the rebuilding that the array would do unasked, and a command asks.
        if self.upkeep == Upkeep::Nothing {
            self.array.rebuild()?;
        }
        if let Ok(fs) = &self.fs {
            // So that the latest writes are checked too. A pool too damaged to commit needs its
            // scrub all the more.
            let _ = fs.sync();
        }
        let report = self.array.scrub()?;
        let damage = Damage::search(&self.fs);
        self.damage.keep(damage.clone());
        Ok(Scrub {
            checked_bytes: report.checked_bytes,
            repaired_blocks: report.repaired_blocks,
            damaged_files: damage.files,
        })
    }

    /// Moves the slot at `old` to `new`, and updates the pool file. Both paths are absolute.
    pub(crate) fn replace(&self, old: &Path, new: &Path) -> Result<Rebuild> {
        self.check_writable()?;
        let busy = || Error::new(ErrorKind::Busy, "another disk is being replaced");
        let _turn = self.replacing.try_lock().ok_or_else(busy)?;
        let members = self.members();
        let old = spelled_as(old, &members).ok_or_else(|| {
            Error::invalid(format!(
                "{old:?} is not a disk of this pool, whose disks are {members:?}"
            ))
        })?;
        let mut file = PoolFile::load(&self.file.path)?;
        let listed = [&file.disks[..], &file.options.spares].concat();
        if !members.iter().any(|disk| listed.contains(disk)) {
            let why = format!("{:?} no longer names this pool's disks", file.path);
            return Err(Error::invalid(why));
        }
        let new = match spelled_as(new, &listed) {
            Some(new) if new != old && members.contains(&new) => {
                let why = format!("{new:?} is already a disk of this pool");
                return Err(Error::invalid(why));
            }
            Some(new) => new,
            None => new.to_owned(),
        };
        let mut spares = file.options.spares.clone();
        if !listed.contains(&new) {
            // A disk is found among the spares too, so after a crash the file names it either way.
            file.options.spares.push(new.clone());
            file.check_apart(&[])?;
        }
        file.relist(&file.disks, &file.options.spares)?;
        // A disk that was deleted a moment ago must be rebuilt, not copied.
        self.array.check_disks(false);
        let disks = self.array.report().disks;
        let was_live = disks
            .iter()
            .any(|it| it.path == old && it.state == DiskState::Online);
        let outcome = self.array.replace(&old, &new);
        let members = self.members();
        if members.contains(&new) {
            let stands_in = |disk: &PathBuf| *disk != new && spares.contains(disk);
            let disks = as_listed(&members, &file.disks, &old, stands_in);
            spares.retain(|spare| !disks.contains(spare));
            file.relist(&disks, &spares)?;
        } else {
            file.relist(&file.disks, &spares)?;
        }
        let rebuild = Rebuild::of(outcome?);
        if was_live && spares.contains(&old) {
            // It stood in, and must be empty to stand in again.
            create::unformat(&old);
        }
        Ok(rebuild)
    }

    /// The path of each slot.
    pub(crate) fn members(&self) -> Vec<PathBuf> {
        let disks = self.array.report().disks;
        disks.into_iter().map(|disk| disk.path).collect()
    }

    fn check_writable(&self) -> Result<()> {
        if !self.array.is_read_only() {
            return Ok(());
        }
        Err(Error::invalid(match self.array.report().read_only_reason {
            Some(reason) => {
                format!("the pool is read-only: {reason} (`rebuild --force` while unmounted)")
            }
            None => "the pool is mounted read-only; unmount it first".to_owned(),
        }))
    }
}

/// The members, with each stand-in exchanged for a disk that is `listed` and not in use, other than
/// the one that was `replaced`.
fn as_listed(
    members: &[PathBuf],
    listed: &[PathBuf],
    replaced: &Path,
    stands_in: impl Fn(&PathBuf) -> bool,
) -> Vec<PathBuf> {
    let mut disks = members.to_vec();
    // The file's order need not be that of the slots, so it is only the first choice.
    for slot in (0..members.len()).filter(|&slot| stands_in(&members[slot])) {
        let mut choices = listed.get(slot).into_iter().chain(listed);
        if let Some(absent) = choices.find(|it| !disks.contains(it) && *it != replaced) {
            disks[slot].clone_from(absent);
        }
    }
    disks
}

/// The one among `known` that names the same directory as `path`.
fn spelled_as(path: &Path, known: &[PathBuf]) -> Option<PathBuf> {
    if known.iter().any(|it| it == path) {
        return Some(path.to_owned());
    }
    let real = paths::resolve_all([path]).pop()?;
    let index = paths::resolve_all(known)
        .iter()
        .position(|it| *it == real)?;
    Some(known[index].clone())
}
