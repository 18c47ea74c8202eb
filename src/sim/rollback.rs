//! Disks that are put back in time, alone or together.

use super::scenarios::Rig;
use crate::array::{Access, DiskState};

#[test]
fn a_disk_that_went_on_after_a_live_snapshot_is_not_trusted_by_that_snapshot() {
    let mut rig = Rig::new(1, 4, 2);
    let copy = |path: &std::path::PathBuf| rig.host.world().at(path).unwrap().copy();
    let snapshot: Vec<_> = rig.paths.iter().map(copy).collect();
    let expected = rig.expected.clone();
    rig.write(0, 1).unwrap();
    rig.array.close().unwrap();

    let ahead = rig.take_away(&[0]);
    for (path, disk) in rig.paths.iter().zip(snapshot).skip(1) {
        rig.host.world().put(path, disk);
    }
    rig.expected = expected;
    rig.open(Access::ReadWrite).unwrap();
    rig.bring_back(ahead);
    rig.array.rebuild().unwrap();
    rig.verify();
    rig.verify_redundancy();
}

/// As `cp -a old/. disk` does, which keeps every inode.
#[test]
fn an_old_copy_written_over_a_live_disk_is_caught_up() {
    for is_watched in [true, false] {
        let mut rig = Rig::new(2, 4, 2);
        let old = rig.host.world().at(&rig.paths[0]).unwrap().copy();
        rig.write(0, 1).unwrap();
        rig.array.checkpoint().unwrap();
        rig.host.world().at(&rig.paths[0]).unwrap().files = old.files;
        if is_watched {
            rig.array.check_disks(false);
            assert_ne!(rig.array.report().disks[0].state, DiskState::Online);
        }
        rig.array.close().unwrap();
        rig.open(Access::ReadWrite).unwrap();
        rig.verify();
        rig.array.rebuild().unwrap();
        rig.verify_redundancy();
    }
}
