//! The parsers of labels, maps and journals: they read back what was written, and survive anything.

use fastrand::Rng;

use super::journal::{self, Entry, Manifest};
use super::label::{Found, Label, Member, PoolState, Session, Shape, Standing, Upkeep};
use super::map::{self, Life, Run};
use super::{BLOCK_BYTES, CommitNo, FileId, Place, Stripe, Sum};

const KEY: u64 = 7;

fn label() -> Label {
    let member = |standing| Member {
        disk_id: 5,
        standing,
        filesystem_id: 6,
        checksum_errors: 7,
        path: "/a b/é".into(),
    };
    let (since, joined) = (CommitNo(3), CommitNo(4));
    let standings = [
        Standing::Active,
        Standing::Out {
            since,
            destroyed: true,
        },
        Standing::Rebuilding {
            since,
            joined,
            cursor: Stripe(9),
        },
    ];
    let pool = PoolState {
        pool_id: u128::MAX - 1,
        shape: Shape {
            code: "zigzag".into(),
            data: 2,
            parity: 1,
            rotate: true,
            ..Shape::default()
        },
        generation: 11,
        settled: 10,
        checkpoint: CommitNo(12),
        journal_key: KEY,
        is_clean: true,
        sessions: vec![Session {
            id: 1,
            first: since,
        }],
        members: standings.map(member).into(),
        upkeep: Upkeep {
            damaged: vec![1..2, 5..9],
            ..Upkeep::default()
        },
    };
    Label {
        slot: 2,
        disk_id: 5,
        complete: since,
        pool,
    }
}

fn manifest() -> Manifest {
    let entry = |slot| Entry {
        slot,
        place: Place {
            stripe: Stripe(4),
            index: 3,
        },
        sum: Sum(9),
    };
    let born = [1, 2, 3, 8].map(Stripe).into();
    Manifest {
        number: CommitNo(5),
        born,
        entries: vec![entry(0), entry(4)],
        freed: vec![Stripe(6)],
    }
}

fn runs() -> Vec<Run> {
    let life = Life {
        birth: CommitNo(2),
        changed: CommitNo(3),
    };
    vec![
        Run {
            first: Stripe(1),
            stripes: 4,
            life
        };
        2
    ]
}

/// Makes the checksum right again, so that the damage reaches the parser behind it.
fn reseal(frame: &mut [u8]) {
    let body_bytes = u32::from_le_bytes(frame[12..16].try_into().unwrap()) as usize;
    if let Some(covered) = frame.get(12..16 + body_bytes) {
        let crc = crc_fast::crc32_iscsi(covered);
        frame[8..12].copy_from_slice(&crc.to_le_bytes());
    }
}

#[test]
fn what_is_written_reads_back() {
    assert_eq!(
        Label::decode(&label().encode(), 1),
        Found::Label(Box::new(label()), 1)
    );

    let mut log = map::encode(1, 0, CommitNo(3), &runs());
    log.extend(map::encode(1, 512, CommitNo(4), &runs()[..1]));
    log.extend(map::encode(1, 512, CommitNo(5), &runs()));
    let log = map::decode(&log).unwrap();
    assert_eq!(
        (log.checkpoint, log.end, &log.runs[..2], log.runs.len()),
        (CommitNo(4), 1024, &runs()[..], 3)
    );

    let file = [
        vec![1; 1024],
        manifest().encode(KEY + 1),
        manifest().encode(KEY),
        vec![2; BLOCK_BYTES],
    ]
    .concat();
    let (records, end) = journal::scan(&file, KEY, 4);
    assert_eq!((records.len(), end), (1, file.len() as u64));
    assert_eq!(
        (&records[0].manifest, &records[0].blocks[0][..]),
        (&manifest(), &[2; BLOCK_BYTES][..])
    );
}

#[test]
fn another_version_is_told_from_rot() {
    let mut bytes = label().encode();
    bytes[16] = 9;
    assert_eq!(Label::decode(&bytes, 0), Found::Nothing);
    reseal(&mut bytes);
    assert_eq!(Label::decode(&bytes, 0), Found::UnknownVersion(9));
}

#[test]
fn mangled_frames_cause_no_panic_and_no_large_allocation() {
    let samples = [
        label().encode(),
        manifest().encode(KEY),
        map::encode(1, 0, CommitNo(3), &runs()),
    ];
    let mut rng = Rng::with_seed(1);
    let mut parsed = [0; 3];
    for round in 0..60_000 {
        let mut bytes = samples[round % 3].clone();
        let used = bytes.iter().rposition(|&byte| byte != 0).unwrap();
        for _ in 0..rng.usize(1..4) {
            let (at, value) = (rng.usize(12..used), [0, 0xff, rng.u8(..)][rng.usize(..3)]);
            bytes[at..at + rng.usize(1..9)].fill(value);
        }
        reseal(&mut bytes);
        if rng.u8(..8) == 0 {
            bytes.truncate(rng.usize(..bytes.len()));
        }
        if let Found::Label(label, _) = Label::decode(&bytes, 0) {
            assert!(label.slot < label.pool.members.len() && label.encode().len() <= 512);
            parsed[0] += 1;
        }
        for record in journal::scan(&bytes, KEY, 0).0 {
            assert!(record.manifest.born.len() + record.manifest.freed.len() <= 100 * bytes.len());
            parsed[1] += 1;
        }
        if let Some(log) = map::decode(&bytes) {
            assert!(
                log.runs
                    .iter()
                    .map(|run| run.stripes as usize)
                    .sum::<usize>()
                    <= 100 * bytes.len()
            );
            parsed[2] += 1;
        }
    }
    assert!(
        parsed.iter().all(|count| (1000..19_000).contains(count)),
        "{parsed:?}"
    );
}

#[test]
fn a_checksum_covers_the_address_and_is_never_none() {
    let (block, place) = (
        [0; BLOCK_BYTES],
        Place {
            stripe: Stripe(1),
            index: 2,
        },
    );
    let sums = [
        Sum::NONE,
        Sum::of(&block, 1, 1, CommitNo(1), place),
        Sum::of(&block, 2, 1, CommitNo(1), place),
        Sum::of(&block, 1, 2, CommitNo(1), place),
        Sum::of(&block, 1, 1, CommitNo(2), place),
        Sum::of(&block, 1, 1, CommitNo(1), Place { index: 3, ..place }),
        Sum::of(
            &block,
            1,
            1,
            CommitNo(1),
            Place {
                stripe: Stripe(2),
                ..place
            },
        ),
    ];
    assert_eq!(
        sums.iter()
            .map(|sum| sum.0)
            .collect::<std::collections::BTreeSet<_>>()
            .len(),
        sums.len()
    );
}

#[test]
fn only_exact_names_are_ours() {
    assert_eq!(
        FileId::from_name("segment-00000012"),
        Some(FileId::Segment(12))
    );
    assert_eq!(FileId::from_name("map.new"), Some(FileId::NewMap));
    for name in [
        "segment-12",
        "segment-",
        "label.bak",
        "sums-99999999999999999999",
    ] {
        assert_eq!(FileId::from_name(name), None);
    }
}
