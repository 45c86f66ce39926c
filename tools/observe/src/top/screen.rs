//! The view on a terminal, which is left as it was found.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossterm::style::{Print, Stylize};
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{cursor, execute, queue};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use super::{Process, Survey, lines};

/// How long a signal or a new size may go unnoticed.
const POLLING: Duration = Duration::from_millis(100);
/// The first view has no rates yet, so it stays no longer than this.
const FIRST_INTERVAL: Duration = Duration::from_millis(500);
/// The lines above the processes, and those of a process beside its sets.
const HEADING_LINES: usize = 2;
const PROCESS_LINES: usize = 3;

/// `q`, and what a raw terminal gives for Ctrl-C and Ctrl-D.
const QUITTING_KEYS: [u8; 4] = [b'q', b'Q', 3, 4];

/// Waits up to `time` for keys. Returns whether one says to quit, or the terminal is gone.
fn is_told_to_quit(time: Duration) -> bool {
    let (input, mut keys) = (io::stdin(), [0; 64]);
    poll(&mut [PollFd::new(&input, PollFlags::IN)], Timespec::try_from(time).ok().as_ref()) == Ok(1)
        && rustix::io::read(&input, &mut keys).ok().is_none_or(|count| {
            count == 0 || keys[..count].iter().any(|key| QUITTING_KEYS.contains(key))
        })
}

/// The start of `line` that has up to so many `columns`. A figure is left out rather than cut.
fn fit(line: &str, columns: usize) -> String {
    let Some((end, _)) = line.char_indices().nth(columns) else { return line.to_owned() };
    let whole_cells = line[..end].rfind("  ").filter(|_| line.starts_with(' '));
    line[..whole_cells.unwrap_or(end)].to_owned()
}

struct Screen;

impl Screen {
    fn enter() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let screen = Self;
        execute!(
            io::stdout(),
            terminal::EnterAlternateScreen,
            terminal::DisableLineWrap,
            cursor::Hide
        )?;
        Ok(screen)
    }

    fn draw(&self, processes: &[Process], (columns, rows): (u16, u16)) -> io::Result<()> {
        let mut frame = Vec::new();
        let last = rows.saturating_sub(1);
        let each = usize::from(last).saturating_sub(HEADING_LINES) / processes.len().max(1);
        let mut lines = lines(processes, each.saturating_sub(PROCESS_LINES)).into_iter();
        for row in 0..last {
            let line = fit(&lines.next().unwrap_or_default(), columns.into());
            let line = if line.starts_with(' ') && row > 0 { line.stylize() } else { line.bold() };
            queue!(frame, cursor::MoveTo(0, row), Clear(ClearType::CurrentLine), Print(line))?;
        }
        queue!(
            frame,
            cursor::MoveTo(0, last),
            Clear(ClearType::CurrentLine),
            Print(
                if lines.len() > 0 { "q quits; more needs a taller window" } else { "q quits" }
                    .dim()
            )
        )?;
        io::stdout().write_all(&frame).and_then(|()| io::stdout().flush())
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(
            io::stdout(),
            cursor::Show,
            terminal::EnableLineWrap,
            terminal::LeaveAlternateScreen
        );
        let _ = terminal::disable_raw_mode();
    }
}

/// Shows `survey` anew after each `interval`, until the user quits or its root has ended.
pub fn show(mut survey: Survey, interval: Duration) -> io::Result<()> {
    let is_stopped = Arc::new(AtomicBool::new(false));
    for signal in [SIGHUP, SIGINT, SIGQUIT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&is_stopped))?;
    }
    let screen = Screen::enter()?;
    let mut pause = interval.min(FIRST_INTERVAL);
    while survey.has_root() {
        let (processes, deadline) =
            (survey.look(), Instant::now() + std::mem::replace(&mut pause, interval));
        let mut drawn_size = None;
        while let Some(left) = deadline.checked_duration_since(Instant::now()) {
            let size = terminal::size()?;
            if drawn_size.replace(size) != Some(size) {
                screen.draw(&processes, size)?;
            }
            if is_told_to_quit(left.min(POLLING)) || is_stopped.load(Relaxed) {
                return Ok(());
            }
        }
    }
    Ok(())
}
