//! What stands in the way of paging a command.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use pagewell_inspect::{Obstacle, StackPath, examine, interpreter_of};
use pagewell_pager::warn;

use crate::Result;

fn find(command: &OsStr) -> Option<StackPath> {
    let folders = std::env::var_os("PATH");
    pagewell_inspect::find(command.as_bytes(), folders.as_deref().map(OsStr::as_bytes))
}

/// Refuses a command of which nothing can be paged, and warns of one of which little can.
pub fn check(command: &OsStr) -> Result<()> {
    let Some((path, obstacle)) = find(command).and_then(examine) else { return Ok(()) };
    let path = path.as_path();
    if obstacle != Obstacle::Go {
        return Err(format!("{path:?} cannot be given a budget, since {obstacle}").into());
    }
    warn(format_args!("{path:?} may not hold the budget, since {obstacle}"));
    Ok(())
}

/// The interpreter that a script names, if there is no such file.
pub fn missing_interpreter(command: &OsStr) -> Option<PathBuf> {
    Some(interpreter_of(&find(command)?)?.as_path().to_owned()).filter(|path| !path.exists())
}
