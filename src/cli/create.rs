//! `init` and `import`: the commands that write a pool file.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::{Args, ValueHint};

use super::output;
use crate::array::{DiskState, Format, Layout};
use crate::pool::file::value;
use crate::pool::{Shape, create};
use crate::text;

#[derive(Args)]
pub struct Init {
    /// The pool file to write or, when no disks are given, to read
    #[arg(value_name = "POOL.toml")]
    pool_file: PathBuf,
    /// Directories that are empty or absent, one on each drive; the last R hold parity
    #[arg(value_name = "DISK", value_hint = ValueHint::DirPath)]
    disks: Vec<PathBuf>,
    /// How many disks may be lost [default: 2]
    #[arg(long, value_name = "R")]
    parity: Option<usize>,
    /// The erasure code; `zigzagfs codes` lists them [default: zigzag]
    #[arg(long, value_name = "NAME")]
    code: Option<String>,
    /// Sub-symbols in each column of a stripe [default: depends on the code]
    #[arg(long, value_name = "L")]
    rows: Option<usize>,
    /// Keep parity on the last disks, or spread it over all of them [default: fixed]
    #[arg(long, value_name = "fixed|rotate", value_parser = value::layout)]
    layout: Option<Layout>,
}

impl Init {
    pub fn run(self) -> Result<()> {
        let shape = Shape {
            code: self.code,
            parity: self.parity,
            rows: self.rows,
            sub_symbol_bytes: None,
            layout: self.layout,
        };
        let format = match self.disks[..] {
            [] => create::from_file(&self.pool_file, &shape)?,
            _ => create::from_disks(&self.pool_file, &self.disks, &shape)?,
        };
        output::line(format!("Made {}.", describe(&format)))?;
        say_how_to_mount(&self.pool_file)
    }
}

#[derive(Args)]
pub struct Import {
    /// The pool file to write
    #[arg(value_name = "POOL.toml")]
    pool_file: PathBuf,
    /// The pool's disks in any order: all of them, or at least as many as hold data
    #[arg(value_name = "DISK", required = true, value_hint = ValueHint::DirPath)]
    disks: Vec<PathBuf>,
}

impl Import {
    pub fn run(self) -> Result<()> {
        let labels = create::import(&self.pool_file, &self.disks)?;
        output::line(format!("Found {}.", describe(&labels.format)))?;
        for disk in labels
            .disks
            .iter()
            .filter(|it| it.state != DiskState::Online)
        {
            let reason = text::printable(disk.reason.as_deref().unwrap_or("not up to date"));
            output::line(format!("Still to be rebuilt: {:?} ({reason}).", disk.path))?;
        }
        say_how_to_mount(&self.pool_file)
    }
}

fn describe(format: &Format) -> String {
    let (code, data, parity) = (&format.code, format.data, format.parity);
    let disks = data + parity;
    format!(
        "a {data}+{parity} {code} pool, which survives losing any {parity} of its {disks} disks"
    )
}

fn say_how_to_mount(pool_file: &Path) -> Result<()> {
    let word = text::printable(&text::shell_word(&text::of_path(pool_file)));
    Ok(output::line(format!(
        "Mount it with: zigzagfs mount {word} DIR"
    ))?)
}
