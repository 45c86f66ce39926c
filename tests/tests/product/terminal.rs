//! A real terminal to type into and to read from: tmux, with a server of its own.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::harness::folder;

pub struct Terminal(TempDir);

impl Terminal {
    pub fn new() -> Self {
        Self(folder())
    }

    /// A file that goes with the terminal.
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn tmux(&self, arguments: &[&str]) -> String {
        let mut command = Command::new("tmux");
        command.args(["-f", "/dev/null", "-S"]).arg(self.path("socket"));
        String::from_utf8(command.args(arguments).output().unwrap().stdout).unwrap()
    }

    pub fn screen(&self) -> String {
        self.tmux(&["capture-pane", "-p"])
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.tmux(&["kill-server"]);
    }
}
