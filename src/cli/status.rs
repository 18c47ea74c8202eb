//! `status`: for people, as JSON, or as Prometheus metrics.

pub mod advice;
mod metrics;
mod page;
pub mod words;

use std::io::{self, Write};
use std::process::ExitCode;
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;

use super::target::{self, Found, Target};
use super::{EXIT_DEGRADED, EXIT_LOSS, output};
use crate::mount::control::message::{Job, Request};
use crate::pool::file::value;
use crate::pool::patience::GLANCE;
use crate::pool::{Health, Status, idle};
use crate::text;

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(Args)]
#[command(after_help = "\
Exits with 0 if the pool is healthy, 1 if it is degraded or rebuilding,
3 if it has failed or files are damaged, and 4 if that cannot be told.")]
pub struct Arguments {
    #[command(flatten)]
    target: Target,
    /// Print JSON; with --watch, one object on each line
    #[arg(long)]
    json: bool,
    /// Print metrics in Prometheus's text format
    #[arg(long, conflicts_with_all = ["json", "watch"])]
    prometheus: bool,
    /// Refresh until interrupted, every second or as often as given
    #[arg(
        long,
        value_name = "SECONDS",
        num_args = 0..=1,
        require_equals = true,
        default_missing_value = "1",
        value_parser = |word: &str| value::duration_from(word, Duration::from_millis(100)),
    )]
    watch: Option<Duration>,
}

impl Arguments {
    pub fn run(self) -> Result<ExitCode> {
        let status = self.fetch()?;
        if let Some(interval) = self.watch {
            return self.watch(status, interval);
        } else if self.json {
            output::json(&status)?;
        } else if self.prometheus {
            output::line(metrics::render(&status))?;
        } else {
            output::line(page::render(&status, output::wants_colour()))?;
        }
        Ok(ExitCode::from(match status.state {
            _ if status.has_loss() => EXIT_LOSS,
            Health::Healthy => 0,
            _ => EXIT_DEGRADED,
        }))
    }

    fn fetch(&self) -> Result<Status> {
        match self.target.find(GLANCE)? {
            Found::Mounted(daemon) => Ok(daemon.call(&Request::Job(Job::Status))?),
            Found::Idle(found) => Ok(idle::status(&found.0, found.1?)?),
            Found::Orphan(mount) => bail!(target::explain_orphan(&mount)),
        }
    }

    /// Goes on through an unmount or a crash, which is when someone would be watching.
    fn watch(&self, first: Status, interval: Duration) -> Result<ExitCode> {
        let mut latest = Ok(first);
        loop {
            if output::is_terminal() && !self.json {
                write!(io::stdout(), "{CLEAR_SCREEN}")?;
            }
            match latest {
                Ok(status) if self.json => output::line(serde_json::to_string(&status)?)?,
                Ok(status) => output::line(page::render(&status, output::wants_colour()) + "\n")?,
                Err(error) if self.json => super::complain(&format!("{error:#}")),
                Err(error) => output::line(text::printable(&format!("{error:#}")))?,
            }
            thread::sleep(interval);
            latest = self.fetch();
        }
    }
}
