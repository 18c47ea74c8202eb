//! Sparse vectors over a field, and the one Gaussian elimination that everything else uses.

use super::field::{Field, Symbol};

/// Pairs of index and value, in order of index, with no zero value.
pub type Vector = Vec<(usize, Symbol)>;

/// Adds up terms that come in any order and may repeat an index.
pub fn collect(field: &Field, terms: impl IntoIterator<Item = (usize, Symbol)>) -> Vector {
    let mut terms: Vector = terms.into_iter().collect();
    terms.sort_unstable_by_key(|&(index, _)| index);
    terms.dedup_by(|next, kept| {
        let same = next.0 == kept.0;
        if same {
            kept.1 = field.add(kept.1, next.1);
        }
        same
    });
    terms.retain(|&(_, value)| value != 0);
    terms
}

/// The sum of `weight * vectors[index]` over `weights`.
pub fn combine(field: &Field, weights: &[(usize, Symbol)], vectors: &[Vector]) -> Vector {
    let used = weights.iter().map(|&(index, _)| &vectors[index]);
    let terms: usize = used.clone().map(Vec::len).sum();
    let last = used.filter_map(|vector| vector.last()).max();
    let width = last.map_or(0, |&(index, _)| index + 1);
    if terms * 16 < width {
        let scaled = weights.iter().flat_map(|&(index, weight)| {
            let terms = vectors[index].iter();
            terms.map(move |&(at, value)| (at, field.mul(weight, value)))
        });
        return collect(field, scaled);
    }
    let mut sum = vec![0; width];
    for &(index, weight) in weights {
        add_scaled(field, &mut sum, weight, &vectors[index]);
    }
    from_dense(&sum)
}

/// The columns of the matrix that has these rows and this width.
pub fn transpose(rows: &[Vector], width: usize) -> Vec<Vector> {
    let mut columns = vec![Vector::new(); width];
    for (i, row) in rows.iter().enumerate() {
        for &(j, value) in row {
            columns[j].push((i, value));
        }
    }
    columns
}

pub fn from_dense(values: &[Symbol]) -> Vector {
    // Most values are zero, so they are passed over many at a time.
    const RUN: usize = 16;
    let mut vector = Vector::new();
    for (i, run) in values.chunks(RUN).enumerate() {
        if run != [0; RUN] {
            let terms = (i * RUN..).zip(run.iter().copied());
            vector.extend(terms.filter(|&(_, value)| value != 0));
        }
    }
    vector
}

fn add_scaled(field: &Field, sum: &mut [Symbol], weight: Symbol, vector: &[(usize, Symbol)]) {
    for &(index, value) in vector {
        sum[index] = field.add(sum[index], field.mul(weight, value));
    }
}

/// The span of the vectors inserted so far, kept as a sparse LU factorisation.
///
/// Vectors that share no index never meet, so each connected component is solved apart.
pub struct Span<'a> {
    field: &'a Field,
    width: usize,
    inserted: usize,
    basis: Vec<Pivot>,
    /// Each pivot's first index, kept apart so that scanning for it is quick.
    leads: Vec<usize>,
}

/// An inserted vector, less the multiples of earlier pivots that clear their leading indices.
struct Pivot {
    reduced: Vector,
    multiples: Vector,
    /// Which call of `insert` brought it.
    origin: usize,
}

impl<'a> Span<'a> {
    /// An empty span of vectors whose indices are below `width`.
    pub fn new(field: &'a Field, width: usize) -> Self {
        Self {
            field,
            width,
            inserted: 0,
            basis: Vec::new(),
            leads: Vec::new(),
        }
    }

    /// Returns whether `vector` is independent of those before it.
    pub fn insert(&mut self, vector: &[(usize, Symbol)]) -> bool {
        let origin = self.inserted;
        self.inserted += 1;
        if self.basis.len() == self.width {
            return false;
        }
        let (reduced, multiples) = self.reduce(vector);
        let independent = !reduced.is_empty();
        if independent {
            self.leads.push(reduced[0].0);
            self.basis.push(Pivot {
                reduced,
                multiples,
                origin,
            });
        }
        independent
    }

    /// The weights that make `target` of the independent vectors, indexed by order of insertion.
    pub fn express(&self, target: &[(usize, Symbol)]) -> Option<Vector> {
        let (rest, multiples) = self.reduce(target);
        if !rest.is_empty() {
            return None;
        }
        let mut weights = vec![0; self.basis.len()];
        add_scaled(self.field, &mut weights, 1, &multiples);
        for (i, pivot) in self.basis.iter().enumerate().rev() {
            if weights[i] != 0 {
                let weight = self.field.neg(weights[i]);
                add_scaled(self.field, &mut weights, weight, &pivot.multiples);
            }
        }
        let weights = from_dense(&weights).into_iter();
        Some(weights.map(|(i, w)| (self.basis[i].origin, w)).collect())
    }

    /// What is left of `vector` outside the span, and how much of each pivot was taken off.
    fn reduce(&self, vector: &[(usize, Symbol)]) -> (Vector, Vector) {
        let mut rest = vec![0; self.width];
        add_scaled(self.field, &mut rest, 1, vector);
        let mut multiples = Vector::new();
        for (i, &lead) in self.leads.iter().enumerate() {
            if rest[lead] != 0 {
                let reduced = &self.basis[i].reduced;
                let multiple = self.field.div(rest[lead], reduced[0].1);
                add_scaled(self.field, &mut rest, self.field.neg(multiple), reduced);
                multiples.push((i, multiple));
            }
        }
        (from_dense(&rest), multiples)
    }
}
