//! Runs the command on files in a folder of its own.

// Each test file uses its own part of this.
#![allow(dead_code)]

pub mod captures;
pub mod wrappings;

use std::collections::HashMap;
use std::process::{Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

pub const PORT: &str = "[[port]]\nname = \"link\"\nrate = \"8Mbit\"\n";

pub struct Folder(pub TempDir);

pub struct Run {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Folder {
    /// With `s.toml`, and `in` for the input.
    pub fn new(scenario: impl AsRef<[u8]>, input: impl AsRef<[u8]>) -> Self {
        let folder = Self(TempDir::new().unwrap());
        std::fs::write(folder.0.path().join("s.toml"), scenario).unwrap();
        std::fs::write(folder.0.path().join("in"), input).unwrap();
        folder
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.0.path().join(name)).unwrap()
    }

    pub fn qos(&self, arguments: &str) -> Run {
        self.execute(Command::new(env!("CARGO_BIN_EXE_qos")).args(arguments.split(' ')))
    }

    /// `in` is also the command's standard input.
    pub fn execute(&self, command: &mut Command) -> Run {
        let stdin = Stdio::from(std::fs::File::open(self.0.path().join("in")).unwrap());
        let output = command.current_dir(&self.0).stdin(stdin).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Run {
            status: output.status.code().unwrap(),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        }
    }

    /// The rows of `log.csv`, by column name. No cell may need quotes.
    pub fn log(&self) -> Vec<HashMap<String, String>> {
        let text = String::from_utf8(self.read("log.csv")).unwrap();
        let mut rows = text.lines().map(|line| line.split(',').map(String::from));
        let header: Vec<_> = rows.next().unwrap().collect();
        rows.map(|row| header.iter().cloned().zip(row).collect()).collect()
    }

    pub fn column(&self, name: &str) -> Vec<u64> {
        self.log().iter().map(|row| row[name].parse().unwrap()).collect()
    }
}

impl Run {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("{}", self.stderr))
    }

    pub fn flow(&self, name: &str) -> Value {
        let flows = self.json()["flows"].as_array().unwrap().clone();
        flows.into_iter().find(|flow| flow["name"] == name).unwrap_or_default()
    }

    /// A flow's figure; 0 if the flow is not listed.
    pub fn number(&self, flow: &str, key: &str) -> u64 {
        self.flow(flow)[key].as_u64().unwrap_or(0)
    }

    /// The same for a run that may have failed.
    pub fn number_if_any(&self, flow: &str, key: &str) -> u64 {
        if self.stdout.is_empty() { 0 } else { self.number(flow, key) }
    }

    #[track_caller]
    pub fn assert_unusable(&self, expected: &[&str]) {
        assert_eq!((self.status, self.stdout.as_str()), (2, ""), "{}", self.stderr);
        assert!(
            expected.iter().all(|part| self.stderr.contains(part)),
            "{expected:?} in {}",
            self.stderr
        );
    }
}

/// `qos run --json --log` on a scenario and an input.
pub fn run(scenario: impl AsRef<[u8]>, input: impl AsRef<[u8]>) -> (Run, Folder) {
    let folder = Folder::new(scenario, input);
    (folder.qos("run s.toml in --json --log log.csv"), folder)
}
