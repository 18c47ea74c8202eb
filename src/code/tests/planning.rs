//! The planner on scattered losses, and what the API does with bad arguments.

use super::*;
use crate::code::sparse::Span;

/// Whether the surviving cells determine `wanted`, by elimination on the whole generator.
fn determined(code: &Definition, lost: impl Fn(Cell) -> bool, wanted: Cell) -> bool {
    let shape = code.shape;
    let row = |index: usize| match index.checked_sub(shape.data_cells()) {
        Some(check) => code.sources(check).to_vec(),
        None => vec![(index, 1)],
    };
    let mut span = Span::new(&code.field, shape.data_cells());
    for index in (0..shape.cells()).filter(|&index| !lost(shape.cell(index))) {
        span.insert(&row(index));
    }
    span.express(&row(shape.index(wanted))).is_some()
}

#[test]
fn scattered_losses_are_recovered_exactly_when_they_are_determined() {
    let mut rng = fastrand::Rng::with_seed(3);
    let mut outcomes = [0, 0];
    let others = ["long-low-access", "c1", "clay", "transfer"].map(|name| (name, 5, 2));
    for (name, k, r) in [("zigzag", 4, 2), ("zigzag", 3, 3), ("rs", 5, 3)]
        .into_iter()
        .chain(others)
    {
        let code = build(name, k, r, None);
        let stripe = Stripe::random(&code, 70);
        for _ in 0..300 {
            let columns: Vec<usize> = (0..rng.usize(..=r)).map(|_| rng.usize(..k + r)).collect();
            let count = rng.usize(..2 * r * code.rows());
            let mut any = |_| cell(rng.usize(..k + r), rng.usize(..code.rows()));
            let cells: Vec<Cell> = (0..count).map(&mut any).collect();
            let wanted: Vec<Cell> = (0..count % 4).map(&mut any).collect();
            let lost = |cell: Cell| columns.contains(&cell.column) || cells.contains(&cell);
            let possible = wanted
                .iter()
                .all(|&w| determined(&code.definition, lost, w));
            outcomes[usize::from(possible)] += 1;
            match code.recover_plan(&columns, &cells, &wanted) {
                Ok(plan) => {
                    assert_eq!(plan.outputs(), wanted);
                    assert!(!plan.reads().iter().any(|&cell| lost(cell)));
                    stripe.check(&plan);
                }
                Err(error) => assert_eq!((error, possible), (Error::Unrecoverable, false)),
            }
        }
    }
    assert!(outcomes.iter().all(|&count| count > 100), "{outcomes:?}");
}

#[test]
fn feeds_and_sources_agree_with_the_encoder() {
    let code = Code::new("zigzag", 4, 3, None).unwrap();
    let stripe = Stripe::random(&code, 9000);
    let bytes: Vec<Vec<u8>> = (stripe.cells.iter())
        .map(|cell| cell.iter().map(|&x| x as u8).collect())
        .collect();
    let bytes = |cell| &bytes[code.definition.shape.index(cell)][..];
    for &parity in code.encode_plan().outputs() {
        let sources = code.sources(parity).iter();
        let terms: Vec<_> = sources.clone().map(|&(d, c)| (c, bytes(d))).collect();
        let mut sum = vec![0; 9000];
        crate::gf::dot(&mut sum, &terms);
        assert_eq!(sum, bytes(parity));
        for &(data, c) in sources {
            assert_eq!(code.feeds(data).len(), 3);
            assert!(code.feeds(data).contains(&(parity, c)));
        }
    }
    stripe.repair(&[0, 2, 3], &[0, 2, 3]);
}

#[test]
fn bad_arguments_are_errors() {
    let code = Code::new("ZigZag", 2, 2, None).unwrap();
    assert_eq!(
        code.repair_plan(&[4], &[]).unwrap_err(),
        Error::NoSuchColumn(4)
    );
    assert_eq!(
        code.repair_plan(&[0, 1], &[2]).unwrap_err(),
        Error::Unrecoverable
    );
    for outside in [cell(0, 2), cell(usize::MAX, 0)] {
        let error = code.recover_plan(&[], &[], &[outside]).unwrap_err();
        assert_eq!(error, Error::NoSuchCell(outside));
    }
    let plan = code.recover_plan(&[0], &[], &[cell(0, 0)]).unwrap();
    assert!(plan.run::<u8>(&[&[1], &[2]], &mut [&mut [0]]).is_ok());
    assert!(plan.run::<u8>(&[&[1]], &mut [&mut [0]]).is_err());
    assert!(plan.run::<u8>(&[&[1], &[2]], &mut []).is_err());
    assert!(plan.run::<u8>(&[&[1], &[2, 3]], &mut [&mut [0]]).is_err());
    assert!(plan.run::<u8>(&[&[1], &[2]], &mut [&mut [0, 0]]).is_err());
}

#[test]
fn a_missing_shape_names_the_nearest() {
    let refusal = |name, k, r, rows| Code::new(name, k, r, rows).unwrap_err().to_string();
    assert!(refusal("zigzag", 4, 2, Some(6)).ends_with("it can have 1, 2, 4 or 8"));
    assert!(refusal("zigzag", 4, 5, None).ends_with("try 4+4, 3+4 or 5+4"));
    assert!(refusal("c3", 4, 3, None).ends_with("try 4+2, 3+2 or 5+2"));
    assert!(refusal("clay", 15, 2, None).ends_with("try 14+2, 13+2 or 12+2"));
    assert!(refusal("RAID6", usize::MAX, 0, None).contains("try 32+1"));
    assert!(refusal("zig\nzag", 4, 2, None).contains(r#""zig\nzag"; the codes are zigzag, rs"#));
}

#[test]
fn odd_characteristic_codes_do_not_hold_bytes() {
    for family in Family::all() {
        let Shape { data, parity, rows } = family.small_shape();
        let odd = ["c1", "long-update"].contains(&family.name());
        assert_eq!(family.holds_bytes(), !odd);
        match Code::new(family.name(), data, parity, Some(rows)) {
            Ok(code) => assert!(!odd && code.name() == family.name()),
            Err(error) => assert!(odd && error.to_string().contains("odd characteristic")),
        }
    }
}

#[test]
fn elements_must_be_of_the_codes_field() {
    for order in [0, 1, 3, 4, 9, 512, 65_537, usize::MAX] {
        let refusal = Code::with_field("c1", 6, 2, None, order);
        assert!(matches!(refusal, Err(Error::Field(_))), "{order}");
    }
    let plan = |name| {
        build(name, 2, 2, None)
            .recover_plan(&[0], &[], &[cell(0, 0)])
            .unwrap()
    };
    assert!(plan("c1").run(&[&[1u16], &[256]], &mut [&mut [0]]).is_ok());
    assert!(plan("c1").run(&[&[1u16], &[257]], &mut [&mut [0]]).is_err());
    assert!(plan("c1").run(&[&[1u16], &[]], &mut [&mut [0]]).is_err());
    assert!(plan("c1").run(&[&[1u8], &[2]], &mut [&mut [0]]).is_err());
    assert!(plan("rs").run(&[&[1u16], &[2]], &mut [&mut [0]]).is_err());
}
