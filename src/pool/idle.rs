//! Looks at a pool that nobody has open. Writes nothing, and waits only briefly for a disk.

use super::damage::Damage;
use super::file::PoolFile;
use super::patience::{self, GLANCE};
use super::{Error, ErrorKind, Health, Opening, Result, Status};
use crate::array::{self, Access, Array, Report};
use crate::fs::Fs;

/// What the labels say.
pub fn glance(file: &PoolFile) -> Result<Report> {
    let mut options = file.options.clone();
    options.deadline = options.deadline.min(GLANCE);
    Array::inspect(&file.disks, &options).map_err(|error| match error {
        array::Error::Failed(why) => Error::new(
            ErrorKind::Lost,
            format!(
                "{:?}: {why}; mount its drives or, for a new pool, run `zigzagfs init`",
                file.path
            ),
        ),
        error => error.into(),
    })
}

/// What the labels say and, if the pool can be opened quickly, its space and damaged files.
pub fn status(file: &PoolFile, labels: Report) -> Result<Status> {
    file.check_against(&labels.format)?;
    let (own_file, is_readable) = (file.clone(), labels.health != Health::Failed);
    let look = move || is_readable.then(|| look_inside(&own_file).ok())?;
    let inside = patience::within(GLANCE, look).flatten();
    let damage = match labels.has_damage {
        true => Damage::unknown("the pool is in use, or too slow to search; scrub it".into()),
        false => Damage::default(),
    };
    let mut status = inside.unwrap_or_else(|| Status {
        used_bytes: None,
        free_bytes: None,
        ..Status::of(file, labels, damage)
    });
    // The only traffic has been this look.
    for disk in &mut status.disks {
        (disk.read_bytes, disk.reads) = (0, 0);
    }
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
