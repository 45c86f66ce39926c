//! What the workers that link the library share: how they get their settings, and their size.

use std::io;
use std::process::Command;

use pagewell_pager::config::{Config, ConfigError, Setting};
use pagewell_pager::named_bytes;

/// Gives `command` the variables of `config`, and none of the user's.
pub fn configure(command: &mut Command, config: &Config) -> Result<(), ConfigError> {
    for setting in Setting::ALL {
        let name = setting.variable();
        command.env_remove(name).envs(config.spell(setting)?.map(|value| (name, value)));
    }
    Ok(())
}

/// The most that this process has held.
pub fn peak_resident_bytes() -> io::Result<Option<u64>> {
    Ok(named_bytes(&std::fs::read_to_string("/proc/self/status")?, "VmHWM:"))
}
