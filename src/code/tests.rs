//! Tests of the codes, and the stripe of random data that they share.
//!
//! A plan is only ever given the cells that it says it reads.

mod planning;
mod zigzag;

use super::*;

/// An encoded stripe.
struct Stripe<'a> {
    code: &'a Code,
    cells: Vec<Vec<u8>>,
}

impl<'a> Stripe<'a> {
    fn encode(code: &'a Code, cells: Vec<Vec<u8>>) -> Self {
        let mut stripe = Self { code, cells };
        let parity = stripe.run(&code.encode_plan());
        stripe.cells.extend(parity);
        stripe
    }

    fn random(code: &'a Code, len: usize) -> Self {
        let mut rng = fastrand::Rng::with_seed(7);
        let mut cells = vec![vec![0; len]; code.data() * code.rows()];
        cells.iter_mut().for_each(|cell| rng.fill(cell));
        Self::encode(code, cells)
    }

    fn cell(&self, cell: Cell) -> &[u8] {
        &self.cells[self.code.definition.shape.index(cell)]
    }

    fn run(&self, plan: &Plan) -> Vec<Vec<u8>> {
        let inputs: Vec<&[u8]> = plan.reads().iter().map(|&cell| self.cell(cell)).collect();
        let mut outputs = vec![vec![0xee; self.cells[0].len()]; plan.outputs().len()];
        let mut slices: Vec<&mut [u8]> = outputs.iter_mut().map(Vec::as_mut_slice).collect();
        plan.run(&inputs, &mut slices).unwrap();
        outputs
    }

    fn check(&self, plan: &Plan) {
        assert!(plan.reads().is_sorted());
        for (output, &cell) in self.run(plan).iter().zip(plan.outputs()) {
            assert_eq!(output, self.cell(cell), "{:?}, {cell:?}", self.code);
        }
    }

    /// Rebuilds the `wanted` columns, and returns how many cells that read.
    fn repair(&self, lost: &[usize], wanted: &[usize]) -> usize {
        let plan = self.code.repair_plan(lost, wanted);
        let plan = plan.unwrap_or_else(|e| panic!("{:?} without {lost:?}: {e}", self.code));
        assert!(plan.reads().iter().all(|cell| !lost.contains(&cell.column)));
        let rows = 0..self.code.rows();
        let cells = wanted
            .iter()
            .flat_map(|&c| rows.clone().map(move |row| cell(c, row)));
        assert!(cells.eq(plan.outputs().iter().copied()));
        self.check(&plan);
        plan.reads().len()
    }

    fn repair_every_pattern(&self) {
        let shape = self.code.definition.shape;
        for lost in (1..=shape.parity).flat_map(|count| subsets(shape.columns(), count)) {
            assert!(self.repair(&lost, &lost) <= shape.data_cells());
        }
    }
}

fn cell(column: usize, row: usize) -> Cell {
    Cell { column, row }
}

/// The sorted subsets of `0..n` with `size` members.
fn subsets(n: usize, size: usize) -> Vec<Vec<usize>> {
    if size == 0 {
        return vec![Vec::new()];
    }
    let ending_in = |last| {
        subsets(last, size - 1)
            .into_iter()
            .map(move |s| [s, vec![last]].concat())
    };
    (0..n).flat_map(ending_in).collect()
}
