//! Looks at a pool that nobody has open. Writes nothing, and waits only briefly for a disk.

use super::damage::Damage;
use super::file::PoolFile;
use super::patience::{self, GLANCE};
use super::{Health, Opening, Result, Status};
use crate::array::{Access, Array, Report};
use crate::fs::Fs;

/// What the labels say.
pub fn glance(file: &PoolFile) -> Result<Report> {
    let mut options = file.options.clone();
    options.deadline = options.deadline.min(GLANCE);
    Ok(Array::inspect(&file.disks, &options)?)
}

/// What the labels say and, if the pool can be opened quickly, its space and damaged files.
pub fn status(file: &PoolFile, labels: Report) -> Result<Status> {
    file.check_against(&labels.format)?;
    if labels.health != Health::Failed {
        let file = file.clone();
        if let Some(Ok(status)) = patience::within(GLANCE, move || look_inside(&file)) {
            return Ok(status);
        }
    }
    let mut status = Status::of(file, labels, Damage::default());
    (status.used_bytes, status.free_bytes) = (None, None);
    Ok(status)
}

fn look_inside(file: &PoolFile) -> Result<Status> {
    let opening = Opening {
        access: Access::ReadOnly,
        ..Opening::default()
    };
    let (options, fs_options) = opening.options(file);
    let array = Array::open(&file.disks, options)?;
    let fs = Fs::open(array.clone(), fs_options).map_err(Into::into);
    let damage = Damage::search(&fs);
    let mut status = Status::of(file, array.report(), damage);
    if let Ok(fs) = fs {
        status.show_space(&fs.statfs());
    }
    array.close()?;
    Ok(status)
}
