//! The papers' worked examples, in their own small fields.

use super::*;
use crate::code::definition::{digit_sums, whole_checks};
use crate::code::field::Field;
use crate::code::shape::Digit;

fn field(order: usize) -> Arc<Field> {
    Arc::new(Field::new(order).unwrap())
}

/// The second parity's matrix for each column, a word to a row and a digit to an entry.
fn matrices(code: &Code) -> Vec<String> {
    let Definition { shape, checks, .. } = &code.definition;
    let matrix = |column| {
        let row = |check: &sparse::Vector| -> String {
            let entry = |cell| {
                check
                    .iter()
                    .find(|t| t.0 == cell)
                    .map_or(0, |t| t.1)
                    .to_string()
            };
            shape.column(column).map(entry).collect()
        };
        checks[shape.column(1)]
            .iter()
            .map(row)
            .collect::<Vec<_>>()
            .join(" ")
    };
    (0..shape.data).map(matrix).collect()
}

/// Checks that the code is MDS and repairs each data column at the cut-set bound.
fn check_optimal(code: &Code) {
    let stripe = Stripe::random(code, 32);
    stripe.repair_every_pattern();
    for column in 0..code.data() {
        assert_eq!(stripe.transfer(column).1, cut_set_bound(code), "{code:?}");
    }
}

fn check_example(name: &str, order: usize, expected: &[&str]) {
    let code = Code::with_field(name, expected.len(), 2, None, order).unwrap();
    assert_eq!(matrices(&code), expected);
    check_optimal(&code);
}

#[test]
fn zigzag_figure_3_over_gf3() {
    let shape = Shape {
        data: 3,
        parity: 2,
        rows: 4,
    };
    let (vectors, prefixes) = ([0, 2, 1], [0, 2, 3]);
    let odd = |x: usize| x.count_ones() as usize % 2;
    let definition = Definition::from_feeds(&field(3), shape, |t, j, x| {
        [(x ^ (t * vectors[j]), 1 << (t * odd(x & prefixes[j])))]
    })
    .with_repair(3, move |j| match j {
        0 => whole_checks(shape, |t, row| odd(row) == t),
        _ => whole_checks(shape, |_, row| row & vectors[j] == 0),
    });
    let code = Code::from_definition("figure 3", definition);
    check_optimal(&code);
    let rows_0_and_1 = [0, 2, 3, 4].map(|column| [cell(column, 0), cell(column, 1)]);
    assert_eq!(
        code.repair_plan(&[1], &[1]).unwrap().reads(),
        rows_0_and_1.as_flattened()
    );
}

#[test]
fn zigzag_figure_5_and_example_3_over_gf7() {
    let shape = Shape {
        data: 3,
        parity: 3,
        rows: 9,
    };
    #[rustfmt::skip]
    let coefficients = [
        [[1; 9]; 3],
        [[1; 9], [3, 3, 3, 1, 1, 1, 1, 1, 1], [2, 1, 1, 2, 1, 1, 2, 1, 1]],
        [[1; 9], [3, 3, 3, 1, 1, 1, 3, 3, 3], [2, 1, 2, 2, 1, 2, 2, 1, 2]],
    ];
    let definition = Definition::from_feeds(&field(7), shape, |t, j, x| {
        let row = [x, (x + 3 * t) % 9, x / 3 * 3 + (x + t) % 3][j];
        [(row, coefficients[t][j][x])]
    });
    // The paper's rows are {0,1,3,4,6,7}, then {1,2,4,5,7,8}, then {0,2,3,5,6,8}.
    let example = move |_: &[usize]| vec![whole_checks(shape, |t, row| row % 3 != (2 + t) % 3)];
    let code = Code::from_definition("figure 5", definition.with_schemes(example));
    let stripe = Stripe::random(&code, 32);
    stripe.repair_every_pattern();
    assert_eq!(stripe.repair(&[0, 1], &[0, 1]), 24);
}

#[test]
fn long_figure_1_over_gf4() {
    let shape = Shape {
        data: 4,
        parity: 2,
        rows: 2,
    };
    let second = [
        [[2, 1], [0, 3]],
        [[2, 0], [1, 3]],
        [[3, 0], [0, 2]],
        [[1, 0], [0, 1]],
    ];
    let definition = Definition::from_feeds(&field(4), shape, |t, j, x| {
        [0, 1].map(|y| {
            (
                y,
                if t == 0 {
                    Symbol::from(x == y)
                } else {
                    second[j][y][x]
                },
            )
        })
    })
    .with_repair(4, move |j| match j {
        0 | 1 => digit_sums(shape, Digit::all(2, 2)[0], &[(j, 1)]),
        2 => digit_sums(shape, Digit::all(2, 2)[0], &[(0, 1), (1, 1)]),
        _ => vec![vec![(0, 1), (1, 2)], vec![(2, 1), (3, 3)]],
    });
    check_optimal(&Code::from_definition("figure 1", definition));
}

#[test]
fn long_figures_3_and_7_over_gf5() {
    #[rustfmt::skip]
    check_example("long", 5, &[
        "4030 0403 0010 0001", "3100 0200 0031 0002", "4000 0400 2010 0201",
        "3000 4200 0030 0042", "1000 0100 0040 0004", "2000 0300 0020 0003",
    ]);
}

#[test]
fn long_low_access_has_the_access_ratio_of_theorem_11() {
    for (r, m) in [(2, 2), (2, 4), (3, 2), (4, 2)] {
        let (k, n) = ((r + 1) * m, (r + 1) * m + r);
        let code = build("long-low-access", k, r, None);
        let stripe = Stripe::random(&code, 4);
        let reads: usize = (0..k).map(|column| stripe.transfer(column).0).sum();
        assert_eq!(reads * (r + 1), k * code.rows() * (2 * (n - 1) - (r - 1)));
    }
}

/// With x = 2 and y = 1 in GF(5), and the second digit's matrices doubled.
#[test]
fn long_update_example_3_over_gf5() {
    #[rustfmt::skip]
    check_example("long-update", 5, &[
        "0040 0004 1000 0100", "0300 2000 0003 0020", "2000 0200 0030 0003", "4000 0100 0040 0001",
    ]);
}

#[test]
fn c1_to_c4_examples_1_to_4() {
    #[rustfmt::skip]
    let examples: [(&str, usize, &[&str]); 4] = [
        ("c1", 5, &[
            "0020 0002 2000 0200", "0400 4000 0004 0040", "2000 0200 1030 0103",
            "4000 2100 0040 0021", "3000 0300 1020 0102", "1000 2400 0010 0024",
        ]),
        ("c2", 4, &[
            "00002000 00000200 00000020 00000002 20000000 02000000 00200000 00020000",
            "00300000 00030000 30000000 03000000 00000030 00000003 00003000 00000300",
            "01000000 10000000 00010000 00100000 00000100 00001000 00000001 00000010",
            "20000000 02000000 00200000 00020000 10002000 01000200 00100020 00010002",
            "30000000 03000000 10300000 01030000 00003000 00000300 00001030 00000103",
            "10000000 11000000 00100000 00110000 00001000 00001100 00000010 00000011",
        ]),
        ("c3", 5, &[
            "0020 0002 2000 0200", "0400 4000 0004 0040", "2000 0200 0030 0003", "4000 0100 0040 0001",
        ]),
        ("c4", 4, &[
            "0010 0001 2000 0200", "0200 3000 0002 0030", "0030 0003 3000 0300", "0100 1000 0001 0010",
        ]),
    ];
    for (name, order, expected) in examples {
        check_example(name, order, expected);
    }
}

#[test]
fn c4_is_not_mds_over_gf2_although_theorem_16_allows_it() {
    let shape = Shape {
        data: 2,
        parity: 2,
        rows: 2,
    };
    // Every power of the primitive element is 1, so both columns merely swap their rows.
    let swaps = Definition::from_feeds(&field(2), shape, |t, _, x| [(x ^ t, 1)]);
    assert!(
        Code::from_definition("c4", swaps)
            .repair_plan(&[0, 1], &[0])
            .is_err()
    );
    assert!(Code::with_field("c4", 2, 2, None, 2).is_err());
    check_optimal(&Code::with_field("c4", 2, 2, None, 4).unwrap());
}

/// Node 1 takes rows 0 and 1 from most helpers, and rows 0 to 3 from nodes 2 and 4.
#[test]
fn transfer_table_5() {
    let plan = build("transfer", 8, 4, None)
        .repair_plan(&[0], &[0])
        .unwrap();
    let rows = |column| 0..if column == 1 || column == 3 { 4 } else { 2 };
    let expected = (1..12).flat_map(|column| rows(column).map(move |row| cell(column, row)));
    assert_eq!(plan.reads(), expected.collect::<Vec<_>>());
}

/// For every four rows, a helper sends two sums if its window overlaps the lost one's, else one.
#[test]
fn diagonal_theorem_9() {
    let code = Code::with_field("diagonal", 2, 4, None, 29).unwrap();
    for helper in code.transfer_plan(1).unwrap().helpers() {
        let sums = if helper.column().abs_diff(1) == 1 {
            2
        } else {
            1
        };
        assert_eq!(helper.sends(), sums * code.rows() / 4);
    }
    assert_eq!(Stripe::random(&code, 4).transfer(1), (640, 224));
}
