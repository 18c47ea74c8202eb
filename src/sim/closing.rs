//! Closing a pool that is still in use.

use std::sync::Barrier;

use super::scenarios::Rig;
use crate::array::{Access, BLOCK_BYTES, BlockAddr, Class, Volume};

#[test]
fn a_closed_pool_does_not_take_its_disks_back() {
    let mut rig = Rig::new(1, 4, 2);
    rig.array.close().unwrap();
    assert!(rig.array.rebuild().is_err());
    assert!(rig.write(0, 1).is_err());
}

#[test]
fn a_flush_that_races_with_the_close_fails_or_is_kept() {
    for seed in 0..20 {
        let (mut rig, started) = (Rig::new(seed, 4, 2), Barrier::new(2));
        let write = |count: &u32| {
            let block = count.to_le_bytes().repeat(BLOCK_BYTES / 4);
            let written = rig.array.write(BlockAddr(0), &block, Class::Data);
            written.and_then(|()| rig.array.flush()).is_ok()
        };
        assert!(write(&0));
        let acknowledged = std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                started.wait();
                (1..=u32::MAX).take_while(write).last().unwrap_or(0)
            });
            started.wait();
            rig.array.close().unwrap();
            writer.join().unwrap()
        });
        rig.open(Access::ReadOnly).unwrap();
        let mut found = [0; BLOCK_BYTES];
        rig.array.read(BlockAddr(0), &mut found).unwrap();
        assert!(u32::from_le_bytes(*found.first_chunk().unwrap()) >= acknowledged);
    }
}
