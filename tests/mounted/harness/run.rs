//! Runs programs, with a time limit, and checks how they ended.

use std::io::{Read, Seek};
use std::process::{Command, Stdio};

use serde_json::Value;

use super::{TIMEOUT, holds_within};

pub const BINARY: &str = env!("CARGO_BIN_EXE_zigzagfs");

/// The binary with its first arguments.
pub fn zigzagfs(arguments: &[&str]) -> Command {
    let mut command = Command::new(BINARY);
    command.args(arguments).env_remove("NOTIFY_SOCKET");
    command
}

pub trait Run {
    /// Runs the program to its end.
    fn run(&mut self) -> Outcome;
}

#[derive(Debug)]
#[must_use]
pub struct Outcome {
    command: String,
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Run for Command {
    #[track_caller]
    fn run(&mut self) -> Outcome {
        let command = format!("{self:?}");
        let files = [(); 2].map(|()| tempfile::tempfile().unwrap());
        let [stdout, stderr] = files.each_ref().map(|file| file.try_clone().unwrap());
        let started = self
            .stdin(Stdio::null())
            .stdout(stdout)
            .stderr(stderr)
            .spawn();
        let mut child = match started {
            Ok(child) => child,
            Err(cause) => panic!("cannot run {command}: {cause}; scripts/test.sh installs tools"),
        };
        let ended = holds_within(TIMEOUT, || child.try_wait().unwrap().is_some());
        if !ended {
            child.kill().unwrap();
        }
        let [stdout, stderr] = files.map(|mut file| {
            let mut bytes = Vec::new();
            file.rewind()
                .and_then(|()| file.read_to_end(&mut bytes))
                .unwrap();
            String::from_utf8_lossy(&bytes).into_owned()
        });
        assert!(ended, "{command} hung, after printing:\n{stdout}{stderr}");
        let code = child.wait().unwrap().code();
        Outcome {
            command,
            code,
            stdout,
            stderr,
        }
    }
}

impl Outcome {
    /// Asserts success, and gives the standard output.
    #[track_caller]
    pub fn ok(self) -> String {
        self.exits(0).stdout
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        let (command, stdout, stderr) = (&self.command, &self.stdout, &self.stderr);
        assert_eq!(self.code, Some(code), "{command}\n{stdout}{stderr}");
        self
    }

    /// Asserts a failure with one line of explanation, which holds `cause`.
    #[track_caller]
    pub fn refused(self, cause: &str) {
        assert!(self.code.is_some_and(|code| code != 0), "{self:#?}");
        assert_eq!(self.stderr.lines().count(), 1, "{self:#?}");
        assert!(self.stderr.contains(cause), "no {cause:?} in {self:#?}");
    }

    /// The standard output as JSON, whatever the exit code.
    #[track_caller]
    pub fn json(self) -> Value {
        match serde_json::from_str(&self.stdout) {
            Ok(value) => value,
            Err(cause) => panic!("{cause} in {self:#?}"),
        }
    }
}
