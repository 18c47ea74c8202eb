//! One redb table that outlives the errors of the volume beneath it.
//!
//! After any such error redb refuses all further work. So the instance that met it is fenced off,
//! and the next caller opens another, which finds the volume as it would after a crash. No
//! instance is ever closed: each commit saves what is needed to open quickly.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Mutex, RwLock};
use redb::{ReadableDatabase, TableDefinition};

use super::region::Region;
use super::{Error, Result};
use crate::array::Volume;

type Bytes = &'static [u8];
pub type Table = redb::ReadOnlyTable<Bytes, Bytes>;
pub type TableMut<'a> = redb::Table<'a, Bytes, Bytes>;

const RECORDS: TableDefinition<Bytes, Bytes> = TableDefinition::new("records");

/// How often a caller tries when what stops it is the error that another caller met.
const ATTEMPTS: usize = 8;

pub struct Database {
    volume: Arc<dyn Volume>,
    cache_bytes: u64,
    read_only: bool,
    latest: RwLock<Arc<Snapshot>>,
    /// Held to commit and to reopen.
    writer: Mutex<()>,
}

/// The table as of one commit.
struct Snapshot {
    table: Table,
    instance: Arc<Instance>,
}

struct Instance {
    redb: redb::Database,
    region: Region,
    retired: AtomicBool,
}

impl Instance {
    fn open(region: Region, cache_bytes: u64, verify: bool) -> Result<Arc<Self>> {
        let redb = redb::Builder::new()
            .set_cache_size(usize::try_from(cache_bytes).unwrap_or(usize::MAX))
            .set_check_integrity_on_open(verify)
            .create_with_backend(region.clone())
            .map_err(Error::from_database)?;
        Ok(Arc::new(Self {
            redb,
            region,
            retired: AtomicBool::new(false),
        }))
    }

    fn retire(&self) {
        self.region.fence();
        self.retired.store(true, Ordering::Release);
    }

    fn snapshot(self: &Arc<Self>) -> Result<Arc<Snapshot>> {
        let transaction = self.redb.begin_read().map_err(Error::from_database)?;
        let table = transaction
            .open_table(RECORDS)
            .map_err(Error::from_database)?;
        Ok(Arc::new(Snapshot {
            table,
            instance: self.clone(),
        }))
    }

    fn commit(
        self: &Arc<Self>,
        change: impl Fn(&mut TableMut) -> Result<()>,
    ) -> Result<Arc<Snapshot>> {
        let mut transaction = self.redb.begin_write().map_err(Error::from_database)?;
        transaction.set_quick_repair(true);
        change(
            &mut transaction
                .open_table(RECORDS)
                .map_err(Error::from_database)?,
        )?;
        transaction.commit().map_err(Error::from_database)?;
        self.snapshot()
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        self.retire();
    }
}

impl Database {
    pub fn create(volume: Arc<dyn Volume>, cache_bytes: u64) -> Result<Self> {
        let instance = Instance::open(Region::empty(volume.clone()), cache_bytes, false)?;
        Ok(Self::new(
            volume,
            cache_bytes,
            false,
            instance.commit(|_| Ok(()))?,
        ))
    }

    pub fn open(volume: Arc<dyn Volume>, cache_bytes: u64, read_only: bool) -> Result<Self> {
        let instance =
            Instance::open(Region::open(volume.clone(), read_only)?, cache_bytes, false)?;
        Ok(Self::new(
            volume,
            cache_bytes,
            read_only,
            instance.snapshot()?,
        ))
    }

    fn new(
        volume: Arc<dyn Volume>,
        cache_bytes: u64,
        read_only: bool,
        latest: Arc<Snapshot>,
    ) -> Self {
        let (latest, writer) = (RwLock::new(latest), Mutex::default());
        Self {
            volume,
            cache_bytes,
            read_only,
            latest,
            writer,
        }
    }

    /// Runs `query` on the last commit. It may be run more than once.
    pub fn read<T>(&self, query: impl Fn(&Table) -> Result<T>) -> Result<T> {
        with_retries(|| {
            let snapshot = self.snapshot()?;
            query(&snapshot.table).inspect_err(|_| snapshot.instance.retire())
        })
    }

    /// Commits `change`, which must do no harm if repeated: a commit that fails may have happened.
    /// It is durable after the volume's next flush.
    pub fn write(&self, change: impl Fn(&mut TableMut) -> Result<()>) -> Result<()> {
        let _writer = self.writer.lock();
        with_retries(|| {
            let instance = match self.usable() {
                Some(snapshot) if !snapshot.instance.region.is_shadowed() => {
                    snapshot.instance.clone()
                }
                stopgap => {
                    stopgap.inspect(|snapshot| snapshot.instance.retire());
                    self.reopen(self.read_only)?
                }
            };
            self.publish(
                instance
                    .commit(&change)
                    .inspect_err(|_| instance.retire())?,
            );
            Ok(())
        })
    }

    /// Runs `mend` with the database shut, if every page that it needs can be read from the volume.
    pub fn if_intact(&self, mend: impl FnOnce() -> Result<()>) -> Result<()> {
        let _writer = self.writer.lock();
        Instance::open(
            Region::open(self.volume.clone(), true)?,
            self.cache_bytes / 8,
            true,
        )?;
        self.latest.read().instance.retire();
        mend()
    }

    fn usable(&self) -> Option<Arc<Snapshot>> {
        let latest = self.latest.read().clone();
        (!latest.instance.retired.load(Ordering::Acquire)).then_some(latest)
    }

    fn snapshot(&self) -> Result<Arc<Snapshot>> {
        if let Some(snapshot) = self.usable() {
            return Ok(snapshot);
        }
        let _writer = self.writer.lock();
        if let Some(snapshot) = self.usable() {
            return Ok(snapshot);
        }
        // Opening writes, and a volume that takes no writes must still be readable.
        let instance = self.reopen(self.read_only).or_else(|_| self.reopen(true))?;
        let snapshot = instance.snapshot()?;
        self.publish(snapshot.clone());
        Ok(snapshot)
    }

    fn reopen(&self, read_only: bool) -> Result<Arc<Instance>> {
        let region = Region::open(self.volume.clone(), read_only)?;
        Instance::open(region, self.cache_bytes, false)
    }

    fn publish(&self, snapshot: Arc<Snapshot>) {
        // The old one is dropped after the lock, since it may take a whole cache with it.
        let _old = std::mem::replace(&mut *self.latest.write(), snapshot);
    }
}

fn with_retries<T>(attempt: impl Fn() -> Result<T>) -> Result<T> {
    for _ in 1..ATTEMPTS {
        match attempt() {
            Err(Error::Database(_)) => {}
            outcome => return outcome,
        }
    }
    attempt()
}
