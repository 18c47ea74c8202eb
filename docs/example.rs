// Encodes a stripe, loses a data column, and rebuilds it from half of each survivor.

use std::collections::HashMap;

use zigzagfs::code::{Cell, Code, Error, Plan};

const SUB_SYMBOL_BYTES: usize = 4096;

/// Runs a plan on the cells that it reads, and adds those that it gives.
fn apply(plan: &Plan, stripe: &mut HashMap<Cell, Vec<u8>>) -> Result<(), Error> {
    let inputs: Vec<&[u8]> = plan.reads().iter().map(|cell| &stripe[cell][..]).collect();
    let mut made = vec![vec![0; SUB_SYMBOL_BYTES]; plan.outputs().len()];
    let mut outputs: Vec<&mut [u8]> = made.iter_mut().map(|cell| &mut cell[..]).collect();
    plan.run(&inputs, &mut outputs)?;
    stripe.extend(plan.outputs().iter().copied().zip(made));
    Ok(())
}

fn main() -> Result<(), Error> {
    let code = Code::new("zigzag", 4, 2, None)?;
    let encode = code.encode_plan();
    let mut stripe = HashMap::new();
    for (byte, &cell) in (1..).zip(encode.reads()) {
        stripe.insert(cell, vec![byte; SUB_SYMBOL_BYTES]);
    }
    apply(&encode, &mut stripe)?;
    let whole = stripe.clone();

    stripe.retain(|cell, _| cell.column != 1);
    let repair = code.repair_plan(&[1], &[1])?;
    let (read, surviving) = (repair.reads().len(), stripe.len());
    apply(&repair, &mut stripe)?;

    assert_eq!(stripe, whole);
    println!("rebuilt column 1 from {read} of the {surviving} surviving sub-symbols");
    Ok(())
}
