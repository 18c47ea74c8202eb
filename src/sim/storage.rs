//! A simulated machine: directories in memory, behind the traits that real ones are behind.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash};
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};

use super::file::{PAGE, SECTOR, SimFile, pages_of};
use crate::disk::{Drive, FileId, Host, HostSpace, Listing, Presence};

pub const ROOMY_PAGES: u64 = 1 << 18;

/// How a disk misbehaves.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ailments {
    /// One call in this many fails with EIO; none if zero.
    pub read_errors: u32,
    pub write_errors: u32,
    pub sync_errors: u32,
    /// The write after this many more lands in the wrong place.
    pub misdirects_after: Option<u32>,
}

#[derive(Clone, Default)]
pub struct Directory {
    pub files: BTreeMap<FileId, SimFile>,
    /// Names that a power cut may forget, and files that it may bring back.
    unsynced_names: BTreeSet<FileId>,
    removed: BTreeMap<FileId, SimFile>,
    pub capacity_pages: u64,
    pub ailments: Ailments,
    pub is_deleted: bool,
}

/// Something that happens at a chosen call, in the middle of whatever the array is doing.
pub enum Mishap {
    Crash,
    Delete(PathBuf),
}

pub struct World {
    pub rng: Rng,
    /// Every directory there has been; open drives keep working on those that no path leads to.
    pub directories: Vec<Directory>,
    pub paths: BTreeMap<PathBuf, usize>,
    pub calls: u64,
    pub mishaps: BTreeMap<u64, Mishap>,
    /// Drives opened in an earlier boot stay dead.
    boot: u64,
    pub is_down: bool,
    pub elapsed: Duration,
    pub trace: DefaultHasher,
    pub ignores_journal_syncs: bool,
}

pub struct SimHost {
    world: Arc<Mutex<World>>,
    started_at: Instant,
    segment_bytes: u64,
    is_inline: bool,
}

struct SimDrive {
    world: Arc<Mutex<World>>,
    path: PathBuf,
    directory: usize,
    boot: u64,
    is_writable: bool,
}

fn one_in(rng: &mut Rng, odds: u32) -> bool {
    odds > 0 && rng.u32(..odds) == 0
}

fn eio() -> io::Error {
    io::Error::from_raw_os_error(libc::EIO)
}

impl Directory {
    pub fn used_pages(&self) -> u64 {
        self.files
            .values()
            .map(|file| file.pages.len() as u64)
            .sum()
    }

    /// The file, made if need be, once it is sure that these bytes of it fit.
    fn file_with_room(&mut self, id: FileId, bytes: &Range<u64>) -> io::Result<&mut SimFile> {
        let is_new = |page: &u64| {
            self.files
                .get(&id)
                .is_none_or(|file| !file.pages.contains(page))
        };
        let new_pages = pages_of(bytes).filter(is_new).count() as u64;
        if new_pages > 0 && self.used_pages() + new_pages > self.capacity_pages {
            return Err(io::Error::from_raw_os_error(libc::ENOSPC));
        }
        if !self.files.contains_key(&id) {
            self.unsynced_names.insert(id);
        }
        Ok(self.files.entry(id).or_default())
    }

    fn sync_names(&mut self) {
        self.unsynced_names.clear();
        self.removed.clear();
    }

    pub fn lose_power(&mut self, rng: &mut Rng) {
        for id in std::mem::take(&mut self.unsynced_names)
            .into_iter()
            .filter(|_| rng.bool())
        {
            self.files.remove(&id);
        }
        for (id, file) in std::mem::take(&mut self.removed)
            .into_iter()
            .filter(|_| rng.bool())
        {
            self.files.entry(id).or_insert(file);
        }
        self.files
            .values_mut()
            .for_each(|file| file.lose_unsynced(rng));
    }

    /// What `cp -a` would make of it.
    pub fn copy(&self) -> Self {
        let files = self
            .files
            .iter()
            .map(|(id, file)| (*id, file.copy()))
            .collect();
        Self {
            files,
            capacity_pages: ROOMY_PAGES,
            ..Self::default()
        }
    }
}

impl World {
    pub fn at(&mut self, path: &Path) -> Option<&mut Directory> {
        self.paths
            .get(path)
            .map(|&number| &mut self.directories[number])
    }

    pub fn delete(&mut self, path: &Path) {
        if let Some(number) = self.paths.remove(path) {
            self.directories[number].is_deleted = true;
        }
    }

    pub fn put(&mut self, path: &Path, directory: Directory) {
        self.delete(path);
        self.paths.insert(path.to_owned(), self.directories.len());
        self.directories.push(directory);
    }

    /// Starts again after a crash. A process that was only killed leaves its writes in the cache.
    pub fn reboot(&mut self, lost_power: bool) {
        for directory in &mut self.directories {
            if directory.is_deleted {
                directory.files.clear();
            } else if lost_power {
                directory.lose_power(&mut self.rng);
            }
        }
        self.mishaps
            .retain(|_, mishap| !matches!(mishap, Mishap::Crash));
        (self.boot, self.is_down) = (self.boot + 1, false);
    }

    pub fn schedule(&mut self, within_calls: u64, mishap: Mishap) {
        let at = self.calls + 1 + self.rng.u64(..within_calls);
        self.mishaps.insert(at, mishap);
    }

    fn call(&mut self, boot: u64, what: impl Hash) -> io::Result<()> {
        if !self.is_down && boot == self.boot {
            what.hash(&mut self.trace);
            self.calls += 1;
            self.elapsed += Duration::from_millis(5);
            match self.mishaps.remove(&self.calls) {
                Some(Mishap::Crash) => self.is_down = true,
                Some(Mishap::Delete(path)) => self.delete(&path),
                None => {}
            }
        }
        if self.is_down || boot != self.boot {
            Err(io::Error::other("the machine is down"))
        } else {
            Ok(())
        }
    }
}

impl SimHost {
    pub fn new(seed: u64, segment_bytes: u64, is_inline: bool) -> Arc<Self> {
        let world = World {
            rng: Rng::with_seed(seed),
            directories: Vec::new(),
            paths: BTreeMap::new(),
            calls: 0,
            mishaps: BTreeMap::new(),
            boot: 0,
            is_down: false,
            elapsed: Duration::ZERO,
            trace: DefaultHasher::new(),
            ignores_journal_syncs: false,
        };
        Arc::new(Self {
            world: Arc::new(Mutex::new(world)),
            started_at: Instant::now(),
            segment_bytes,
            is_inline,
        })
    }

    pub fn world(&self) -> MutexGuard<'_, World> {
        self.world.lock()
    }
}

impl Host for SimHost {
    fn open(&self, path: &Path, is_writable: bool) -> io::Result<Arc<dyn Drive>> {
        let world = self.world();
        let directory = *world.paths.get(path).ok_or(io::ErrorKind::NotFound)?;
        let (world, boot) = (self.world.clone(), world.boot);
        Ok(Arc::new(SimDrive {
            world,
            path: path.to_owned(),
            directory,
            boot,
            is_writable,
        }))
    }

    fn make(&self, path: &Path, _sibling: Option<&Path>) -> io::Result<()> {
        let mut world = self.world();
        let boot = world.boot;
        world.call(boot, path)?;
        if world.at(path).is_none() {
            world.put(path, Directory::default().copy());
        }
        Ok(())
    }

    fn unmake(&self, path: &Path) {
        self.world().delete(path);
    }

    fn filesystem_id(&self, _path: &Path) -> io::Result<u64> {
        Ok(1)
    }

    fn is_inline(&self) -> bool {
        self.is_inline
    }

    fn segment_bytes(&self) -> u64 {
        self.segment_bytes
    }

    fn now(&self) -> Instant {
        self.started_at + self.world().elapsed
    }

    fn random(&self) -> u64 {
        self.world().rng.u64(..)
    }
}

impl SimDrive {
    fn look<T>(
        &self,
        what: impl Hash,
        call: impl FnOnce(&mut Directory, &mut Rng) -> io::Result<T>,
    ) -> io::Result<T> {
        let world = &mut *self.world.lock();
        world.call(self.boot, (self.directory, what))?;
        call(&mut world.directories[self.directory], &mut world.rng)
    }

    fn change<T>(
        &self,
        what: impl Hash,
        call: impl FnOnce(&mut Directory, &mut Rng) -> io::Result<T>,
    ) -> io::Result<T> {
        assert!(self.is_writable, "a disk opened read-only was written");
        self.look(what, call)
    }
}

impl Drive for SimDrive {
    fn read(&self, id: FileId, offset: u64, out: &mut [IoSliceMut]) -> io::Result<usize> {
        self.look(("read", id, offset), |directory, rng| {
            if one_in(rng, directory.ailments.read_errors) {
                return Err(eio());
            }
            let contents = directory
                .files
                .get(&id)
                .and_then(|file| file.visible.get(offset as usize..));
            io::Read::read_vectored(&mut contents.unwrap_or_default(), out)
        })
    }

    fn write(&self, id: FileId, mut offset: u64, data: &[IoSlice]) -> io::Result<()> {
        let data = data
            .iter()
            .map(|slice| &slice[..])
            .collect::<Vec<_>>()
            .concat();
        self.change(("write", id, offset, data.len()), |directory, rng| {
            let ailments = &mut directory.ailments;
            if one_in(rng, ailments.write_errors) {
                return Err(eio());
            }
            let is_misdirected = ailments.misdirects_after == Some(0);
            ailments.misdirects_after = ailments
                .misdirects_after
                .and_then(|count| count.checked_sub(1));
            let file = directory.file_with_room(id, &(offset..offset + data.len() as u64))?;
            if is_misdirected {
                let pages = file.pages.clone();
                let unit = if matches!(id, FileId::Segment(_)) {
                    PAGE
                } else {
                    SECTOR as u64
                };
                offset = rng.u64(..=file.visible.len() as u64 / unit) * unit;
                file.write(offset, data);
                file.pages = pages;
            } else {
                file.write(offset, data);
            }
            Ok(())
        })
    }

    fn sync(&self, id: FileId) -> io::Result<()> {
        if id == FileId::Journal && self.world.lock().ignores_journal_syncs {
            return Ok(());
        }
        self.change(("sync", id), |directory, rng| {
            let file = directory.files.get_mut(&id);
            if one_in(rng, directory.ailments.sync_errors) {
                file.into_iter().for_each(|file| file.lose_unsynced(rng));
                return Err(eio());
            }
            file.into_iter().for_each(SimFile::sync);
            directory.sync_names();
            Ok(())
        })
    }

    fn allocate(&self, id: FileId, bytes: Range<u64>) -> io::Result<bool> {
        self.change(("allocate", id, bytes.start), |directory, _| {
            directory.file_with_room(id, &bytes)?.allocate(bytes);
            Ok(true)
        })
    }

    fn punch(&self, id: FileId, bytes: Range<u64>) -> io::Result<()> {
        self.change(("punch", id, bytes.start), |directory, _| {
            directory
                .files
                .get_mut(&id)
                .into_iter()
                .for_each(|file| file.punch(bytes.clone()));
            Ok(())
        })
    }

    fn truncate(&self, id: FileId, bytes: u64) -> io::Result<()> {
        self.change(("truncate", id), |directory, _| {
            directory.file_with_room(id, &(0..0))?.resize(bytes);
            Ok(())
        })
    }

    fn remove(&self, id: FileId) -> io::Result<()> {
        self.change(("remove", id), |directory, _| {
            let file = directory.files.remove(&id);
            directory.removed.extend(file.map(|file| (id, file)));
            Ok(())
        })
    }

    fn rename(&self, from: FileId, to: FileId) -> io::Result<()> {
        self.change(("rename", from), |directory, _| {
            let file = directory
                .files
                .remove(&from)
                .ok_or(io::ErrorKind::NotFound)?;
            directory.files.insert(to, file);
            directory.sync_names();
            Ok(())
        })
    }

    fn list(&self) -> io::Result<Listing> {
        self.look("list", |directory, _| {
            let files = directory
                .files
                .iter()
                .map(|(id, file)| (*id, file.visible.len() as u64));
            Ok(Listing {
                files: files.collect(),
                has_others: false,
            })
        })
    }

    fn lock(&self) -> io::Result<()> {
        self.look("lock", |_, _| Ok(()))
    }

    fn presence(&self) -> io::Result<Presence> {
        if self.look("presence", |directory, _| Ok(directory.is_deleted))? {
            return Ok(Presence::Deleted);
        }
        let is_here = self.world.lock().paths.get(&self.path) == Some(&self.directory);
        Ok(if is_here {
            Presence::Here
        } else {
            Presence::Moved
        })
    }

    /// A simulated file that is deleted is gone at once.
    fn has_lost_files(&self) -> io::Result<bool> {
        Ok(false)
    }

    fn forget_lost_files(&self) -> io::Result<()> {
        Ok(())
    }

    fn space(&self) -> io::Result<HostSpace> {
        self.look("space", |directory, _| {
            Ok(HostSpace {
                device: self.directory as u64,
                available_bytes: directory
                    .capacity_pages
                    .saturating_sub(directory.used_pages())
                    * PAGE,
                total_bytes: directory.capacity_pages * PAGE,
            })
        })
    }
}
