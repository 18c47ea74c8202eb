//! The codes by name, and the shapes that each comes in. A new code is one file and one line here.

mod zigzag;

use std::sync::Arc;

use super::definition::Definition;
use super::field::Field;
use super::{Error, Shape};

/// The most data columns of any code.
pub const MAX_DATA: usize = 32;
/// The most parity columns of any code.
pub const MAX_PARITY: usize = 4;
/// The most rows of any code. Plans stay quick to make up to here.
pub const MAX_ROWS: usize = 256;

static FAMILIES: &[Family] = &[zigzag::ZIGZAG, zigzag::RS];

/// A construction, in all its shapes.
#[derive(Debug)]
pub struct Family {
    pub(super) name: &'static str,
    aliases: &'static [&'static str],
    /// The row counts that it has with so many data and parity columns, the default first.
    rows: fn(usize, usize) -> Vec<usize>,
    pub(super) define: fn(&Arc<Field>, Shape) -> Definition,
}

pub(super) fn names() -> String {
    let names: Vec<&str> = FAMILIES.iter().map(|family| family.name).collect();
    names.join(", ")
}

impl Family {
    /// The family with this name or alias, in any case.
    pub fn named(name: &str) -> Result<&'static Self, Error> {
        let matches = |known: &&str| known.eq_ignore_ascii_case(name);
        let mut families = FAMILIES.iter();
        let found = families.find(|f| matches(&f.name) || f.aliases.iter().any(matches));
        found.ok_or_else(|| Error::UnknownCode(name.to_owned()))
    }

    /// The row counts that it has with these columns, the default first.
    fn row_counts(&self, data: usize, parity: usize) -> Vec<usize> {
        if !(2..=MAX_DATA).contains(&data) || !(1..=MAX_PARITY).contains(&parity) {
            return Vec::new();
        }
        let mut counts = (self.rows)(data, parity);
        counts.retain(|&rows| rows <= MAX_ROWS);
        counts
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
