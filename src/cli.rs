//! The command line: what each command is called, and how its outcome becomes an exit code.

mod manual;
mod output;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::text;

/// As a shell reports death by SIGPIPE.
const EXIT_READER_GONE: u8 = 141;

/// A FUSE filesystem that replaces RAID-6 with zigzag erasure codes
#[derive(Parser)]
#[command(name = "zigzagfs", version, after_help = GETTING_STARTED)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

const GETTING_STARTED: &str = "\
Make a pool that survives the loss of any two of six disks, and mount it:
  zigzagfs init pool.toml d0 d1 d2 d3 d4 d5
  mkdir mnt
  zigzagfs mount pool.toml mnt";

#[derive(Subcommand)]
enum Command {
    /// Print a completion script for a shell
    Completions(manual::Completions),
    /// Print the manual page, as roff
    Man,
}

impl Command {
    fn run(self) -> anyhow::Result<ExitCode> {
        match self {
            Self::Completions(command) => command.run(Arguments::command())?,
            Self::Man => manual::print_page(Arguments::command())?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// The binary's entry point. The process must have one thread.
pub fn main() -> ExitCode {
    let command = Arguments::parse().command;
    command.run().unwrap_or_else(|error| {
        let cause = error.downcast_ref::<io::Error>().map(io::Error::kind);
        if cause == Some(io::ErrorKind::BrokenPipe) {
            return ExitCode::from(EXIT_READER_GONE);
        }
        complain(&format!("{error:#}"));
        ExitCode::FAILURE
    })
}

/// Writes one line to standard error.
fn complain(message: &str) {
    let _ = writeln!(io::stderr(), "zigzagfs: {}", text::printable(message));
}
