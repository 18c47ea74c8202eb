//! The codes by name, and the shapes that each comes in. A new code is one file and one line here.

mod c1;
mod c2;
mod c3;
mod c4;
mod clay;
mod diagonal;
mod digitwise;
mod long;
mod long_update;
mod rs_trace;
mod transfer;
mod weight3;
mod zigzag;

use std::sync::Arc;

use super::definition::Definition;
use super::field::{BYTE_ORDER, Field};
use super::shape::Digit;
use super::{Error, Shape};

/// The most data columns of any code.
pub const MAX_DATA: usize = 32;
/// The most parity columns of any code.
pub const MAX_PARITY: usize = 4;
/// The most rows of any code. Plans stay quick to make up to here.
pub const MAX_ROWS: usize = 256;

/// The field of the codes that cannot hold bytes, unless another is asked for.
const PRIME_ORDER: usize = 257;

static FAMILIES: &[Family] = &[
    zigzag::ZIGZAG,
    zigzag::RS,
    weight3::WEIGHT3,
    long::LONG,
    long::LONG_ACCESS,
    long::LONG_LOW_ACCESS,
    long_update::LONG_UPDATE,
    c1::C1,
    c2::C2,
    c3::C3,
    c4::C4,
    diagonal::DIAGONAL,
    transfer::TRANSFER,
    rs_trace::RS_TRACE,
    clay::CLAY,
];

/// A construction, in all its shapes: an entry of the catalogue.
#[derive(Debug)]
pub struct Family {
    name: &'static str,
    aliases: &'static [&'static str],
    summary: &'static str,
    /// The row counts that it has with so many data and parity columns, the default first.
    rows: fn(usize, usize) -> Vec<usize>,
    /// Whether it is MDS and repairs as it should over this field.
    field: fn(&Field, Shape) -> bool,
    define: fn(&Arc<Field>, Shape) -> Definition,
}

fn bytes_only(field: &Field, _: Shape) -> bool {
    field.order() == BYTE_ORDER
}

/// The least s of which `parity` is a power.
fn least_base(parity: usize) -> usize {
    if parity == 4 { 2 } else { parity }
}

/// The rows of a code that gives `count` columns a window each on a row number in base s, where
/// r = s^m. A window is m digits wide and starts one digit after the last, so l = s^(m+count-1).
fn window_rows(parity: usize, count: usize) -> Vec<usize> {
    let rows = least_base(parity).saturating_pow(count as u32 - 1);
    Vec::from_iter((parity > 1).then(|| rows.saturating_mul(parity)))
}

/// One of those windows, counted from the least significant digit, as a digit in base r.
fn window(parity: usize, position: usize) -> Digit {
    Digit {
        weight: least_base(parity).pow(position as u32),
        base: parity,
    }
}

pub(super) fn names() -> String {
    let names: Vec<&str> = FAMILIES.iter().map(|family| family.name).collect();
    names.join(", ")
}

impl Family {
    /// The whole catalogue, `zigzag` first.
    pub fn all() -> &'static [Self] {
        FAMILIES
    }

    /// The family with this name or alias, in any case.
    ///
    /// # Errors
    /// If there is none.
    pub fn named(name: &str) -> Result<&'static Self, Error> {
        let matches = |known: &&str| known.eq_ignore_ascii_case(name);
        let mut families = FAMILIES.iter();
        let found = families.find(|f| matches(&f.name) || f.aliases.iter().any(matches));
        found.ok_or_else(|| Error::UnknownCode(name.to_owned()))
    }

    /// The name that [`Code::new`](super::Code::new) takes.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// What the code is good for, in a phrase.
    pub fn summary(&self) -> &'static str {
        self.summary
    }

    /// Whether it exists over GF(256), and so whether a pool can use it.
    pub fn holds_bytes(&self) -> bool {
        Field::new(BYTE_ORDER).is_some_and(|field| (self.field)(&field, self.small_shape()))
    }

    /// A field order that serves in every shape: 256 if the code holds bytes, else a prime.
    pub fn field_order(&self) -> usize {
        if self.holds_bytes() {
            BYTE_ORDER
        } else {
            PRIME_ORDER
        }
    }

    /// A shape to try it in: 4+2, or 3+2 where that has fewer rows and 4+2 has many.
    pub fn small_shape(&self) -> Shape {
        let shapes = [4, 3].map(|data| self.shape(data, 2, None)).into_iter();
        let shape = shapes.flatten().min_by_key(|shape| shape.rows.max(8));
        shape.expect("every code comes in 4+2 or 3+2")
    }

    /// The row counts that it has with these columns, the default first. Empty if it has none.
    pub fn row_counts(&self, data: usize, parity: usize) -> Vec<usize> {
        if !(2..=MAX_DATA).contains(&data) || !(1..=MAX_PARITY).contains(&parity) {
            return Vec::new();
        }
        let mut counts = (self.rows)(data, parity);
        counts.retain(|&rows| rows <= MAX_ROWS);
        counts
    }

    pub(super) fn define(&self, shape: Shape, order: usize) -> Result<Definition, Error> {
        let (name, Shape { data, parity, rows }) = (self.name, shape);
        let reason = match Field::new(order) {
            Some(field) if (self.field)(&field, shape) => {
                return Ok((self.define)(&Arc::new(field), shape));
            }
            Some(_) if order == BYTE_ORDER => format!(
                "{name} needs a field of odd characteristic, so it cannot hold bytes; \
                 it works over prime fields in the library only"
            ),
            Some(_) => format!(
                "{name} at {data}+{parity} with {rows} rows does not exist over GF({order}); \
                 GF({}) serves",
                self.field_order()
            ),
            None => format!(
                "a field's order must be a power of two up to 256 or a prime below 65536, \
                 not {order}"
            ),
        };
        Err(Error::Field(reason))
    }

    pub(super) fn shape(
        &self,
        data: usize,
        parity: usize,
        rows: Option<usize>,
    ) -> Result<Shape, Error> {
        let mut counts = self.row_counts(data, parity);
        if let Some(&rows) = counts.iter().find(|&&l| rows.is_none_or(|rows| rows == l)) {
            return Ok(Shape { data, parity, rows });
        }
        let name = self.name;
        Err(Error::Shape(match rows {
            Some(rows) if !counts.is_empty() => {
                counts.sort_unstable();
                let counts = alternatives(counts.iter().map(usize::to_string).collect());
                format!("{name} at {data}+{parity} cannot have {rows} rows; it can have {counts}")
            }
            _ => {
                let nearest = self.nearest(data, parity);
                format!("{name} has no shape {data}+{parity} (data+parity); try {nearest}")
            }
        }))
    }

    fn nearest(&self, data: usize, parity: usize) -> String {
        let all = (1..=MAX_PARITY).flat_map(|r| (2..=MAX_DATA).map(move |k| (k, r)));
        let mut shapes: Vec<_> = all
            .filter(|&(k, r)| !self.row_counts(k, r).is_empty())
            .collect();
        let (data, parity) = (data.min(MAX_DATA), parity.min(MAX_PARITY));
        shapes.sort_by_key(|&(k, r)| (k.abs_diff(data) + r.abs_diff(parity), r.abs_diff(parity)));
        let nearest = shapes.iter().take(3);
        alternatives(nearest.map(|(k, r)| format!("{k}+{r}")).collect())
    }
}

/// "a, b or c".
fn alternatives(mut items: Vec<String>) -> String {
    let last = items.pop().unwrap_or_default();
    if items.is_empty() {
        return last;
    }
    format!("{} or {last}", items.join(", "))
}
