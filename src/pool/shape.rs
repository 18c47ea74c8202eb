//! The shape that a user asks for, with whatever they left out still open.

use super::{Error, Result};
use crate::array::{Array, Format, Layout};

/// What is chosen when a pool is made, and cannot change afterwards. `None` takes the default.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Shape {
    /// The erasure code: `zigzag` by default.
    pub code: Option<String>,
    /// How many disks may be lost: 2 by default.
    pub parity: Option<usize>,
    /// Sub-symbols in each column of a stripe. The default depends on the code.
    pub rows: Option<usize>,
    /// The size of a sub-symbol: by default 64 KiB at 8 rows, and less the more rows there are.
    pub sub_symbol_bytes: Option<u64>,
    /// Which disk holds which column: fixed by default.
    pub layout: Option<Layout>,
}

impl Shape {
    /// The format of a pool of this shape on so many disks, if there can be one.
    pub(crate) fn format(&self, disks: usize) -> Result<Format> {
        let parity = self.parity.unwrap_or(2);
        let least = parity.saturating_add(2);
        if disks < least {
            return Err(Error::invalid(format!(
                "a pool with parity {parity} needs at least {least} disks, not {disks}"
            )));
        }
        Ok(Array::check_format(&Format {
            code: self.code.clone().unwrap_or_else(|| "zigzag".to_owned()),
            data: disks - parity,
            parity,
            rows: self.rows,
            sub_symbol_bytes: self.sub_symbol_bytes,
            layout: self.layout.unwrap_or_default(),
        })?)
    }

    /// This shape, with what it leaves open taken from `other`.
    pub(crate) fn or(&self, other: &Self) -> Self {
        Self {
            code: self.code.clone().or_else(|| other.code.clone()),
            parity: self.parity.or(other.parity),
            rows: self.rows.or(other.rows),
            sub_symbol_bytes: self.sub_symbol_bytes.or(other.sub_symbol_bytes),
            layout: self.layout.or(other.layout),
        }
    }

    /// The first pool file key in which this shape differs from `format`, with the format's value.
    pub(crate) fn contradiction(&self, format: &Format) -> Option<(&'static str, String)> {
        fn differs<T: PartialEq>(asked: Option<T>, actual: Option<T>) -> bool {
            asked.is_some() && asked != actual
        }
        let is_the_code = |name: &String| {
            let code = name.clone();
            let alias = Format {
                code,
                ..format.clone()
            };
            *name == format.code || Array::check_format(&alias).is_ok_and(|it| it == *format)
        };
        if differs(self.parity, Some(format.parity)) {
            Some(("parity", format.parity.to_string()))
        } else if !self.code.as_ref().is_none_or(is_the_code) {
            Some(("code", format!("{:?}", format.code)))
        } else if differs(self.rows, format.rows) {
            Some(("rows", format.rows?.to_string()))
        } else if differs(self.sub_symbol_bytes, format.sub_symbol_bytes) {
            Some(("sub_symbol_size", format.sub_symbol_bytes?.to_string()))
        } else if differs(self.layout, Some(format.layout)) {
            Some(("layout", format!("{:?}", layout_name(format.layout))))
        } else {
            None
        }
    }
}

/// The layout as the pool file and the command line spell it.
pub fn layout_name(layout: Layout) -> &'static str {
    match layout {
        Layout::Fixed => "fixed",
        Layout::Rotate => "rotate",
    }
}
