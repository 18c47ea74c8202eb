//! Pools written by released versions, which every later version must open whole.

use std::fs;

use crate::harness::{Pool, Run, Scratch};

const DATA: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data");
const SAMPLES: [&str; 1] = ["pool-v1"];

fn unpack(sample: &str) -> Pool {
    let scratch = Scratch::new();
    let pool = Pool {
        file: scratch.join("pool.toml"),
        mnt: scratch.directory("mnt"),
        disks: (0..6)
            .map(|slot| scratch.join(format!("d{slot}")))
            .collect(),
        scratch,
    };
    pool.shell(r#"tar --extract --no-same-owner --file "$0""#)
        .arg(format!("{DATA}/{sample}.tar.gz"))
        .run()
        .ok();
    pool
}

fn is_whole(pool: &Pool, sample: &str) -> bool {
    let mut describe = pool.shell(r#"cd mnt; sh "$0/describe.sh" | diff - "$0/$1.txt" >&2"#);
    describe.args([DATA, sample]).status().unwrap().success()
}

#[test]
fn a_sample_pool_opens_whole_with_or_without_two_disks() {
    for sample in SAMPLES {
        for lost in [&[][..], &[0, 1], &[2, 5]] {
            let pool = unpack(sample);
            pool.delete_disks(lost);
            for options in ["ro", "rw"] {
                pool.mount_with(options);
                assert!(
                    is_whole(&pool, sample),
                    "{sample} without {lost:?}, {options}"
                );
                pool.unmount();
            }
            assert_eq!(
                pool.run("scrub", &["--json"]).exits(0).json()["repaired_blocks"],
                0
            );
        }
    }
}

#[test]
fn a_sample_pool_needs_its_journals() {
    for sample in SAMPLES {
        let pool = unpack(sample);
        pool.disks
            .iter()
            .for_each(|disk| fs::write(disk.join("journal"), "").unwrap());
        pool.mount_with("ro");
        assert!(!pool.mnt.join("late").exists());
    }
}
