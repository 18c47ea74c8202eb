//! Disks that lose power all at once, and with it their unsynced writes, while the process lives.

use super::scenarios::{BLOCKS, Rig};
use super::storage::Mishap;
use crate::array::Volume;

/// Cuts the disks' power at each point of `work` in turn. The pool must then resume, and be whole.
fn unplug_throughout(prepare: impl Fn(&mut Rig), work: impl Fn(&Rig)) {
    for cut in (1..).step_by(2) {
        let mut rig = Rig::new(cut, 4, 2);
        prepare(&mut rig);
        let mut world = rig.host.world();
        let at = world.calls + cut;
        world.mishaps.insert(at, Mishap::Crash);
        drop(world);
        work(&rig);
        if !rig.host.world().is_down {
            return assert!(cut > 20);
        }
        rig.array.check_disks(false);
        rig.host.world().reboot(true);
        // The first resumes the pool, and the second brings in a disk that was not yet recorded.
        rig.array.rebuild().unwrap();
        rig.array.rebuild().unwrap();
        rig.verify_redundancy();
    }
}

#[test]
fn a_rebuild_makes_up_for_the_columns_that_were_not_synced() {
    unplug_throughout(
        |rig| rig.host.world().delete(&rig.paths[5]),
        |rig| drop(rig.array.rebuild()),
    );
}

#[test]
fn journalled_writes_reach_their_places() {
    let write = |rig: &mut Rig| {
        rig.write(BLOCKS, 40).unwrap();
        rig.array.flush().unwrap();
        rig.write(20, 50).unwrap();
    };
    unplug_throughout(write, |rig| drop(rig.array.checkpoint()));
}
