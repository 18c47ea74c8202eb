//! Why a code or a plan was refused, in words for the user.

use super::Cell;

/// Why a code or a plan was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No code has this name.
    #[error("there is no code named {0:?}; the codes are {names}", names = super::catalogue::names())]
    UnknownCode(String),
    /// The code does not come in this shape. The text names the nearest shapes that it has.
    #[error("{0}")]
    Shape(String),
    /// The code does not exist over this field, or the buffers hold something else than its
    /// elements. The text says which.
    #[error("{0}")]
    Field(String),
    /// A column number is not below `data + parity`.
    #[error("the stripe has no column {0}")]
    NoSuchColumn(usize),
    /// A parity column was given where only a data column will do.
    #[error("column {0} holds parity, not data")]
    NotData(usize),
    /// A cell lies outside the stripe.
    #[error("the stripe has no row {} in column {}", .0.row, .0.column)]
    NoSuchCell(Cell),
    /// What survives does not determine the wanted cells.
    #[error("too much of the stripe is lost to recover what is wanted")]
    Unrecoverable,
    /// The buffers do not fit the plan.
    #[error("the plan takes {inputs} inputs and {outputs} outputs, all of one length")]
    #[non_exhaustive]
    Buffers {
        /// How many inputs the plan takes.
        inputs: usize,
        /// How many outputs it gives.
        outputs: usize,
    },
}
