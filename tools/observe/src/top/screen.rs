//! The view on a terminal, which is left as it was found.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::style::{Print, Stylize};
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{cursor, execute, queue};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use super::{Process, Survey, lines};

/// How long a signal may go unnoticed.
const POLLING: Duration = Duration::from_millis(100);
/// The lines above the processes, and those of a process beside its sets.
const HEADING_LINES: usize = 2;
const PROCESS_LINES: usize = 3;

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

    fn draw(&self, processes: &[Process]) -> io::Result<()> {
        let ((columns, rows), mut frame) = (terminal::size()?, Vec::new());
        let last = rows.saturating_sub(1);
        let each = usize::from(last).saturating_sub(HEADING_LINES) / processes.len().max(1);
        let mut lines = lines(processes, each.saturating_sub(PROCESS_LINES)).into_iter();
        for row in 0..last {
            let line: String =
                lines.next().unwrap_or_default().chars().take(columns.into()).collect();
            let line = if line.starts_with(' ') && row > 0 { line.stylize() } else { line.bold() };
            queue!(frame, cursor::MoveTo(0, row), Clear(ClearType::CurrentLine), Print(line))?;
        }
        queue!(
            frame,
            cursor::MoveTo(0, last),
            Clear(ClearType::CurrentLine),
            Print("q quits".dim())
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
    while survey.has_root() {
        let (processes, deadline) = (survey.look(), Instant::now() + interval);
        screen.draw(&processes)?;
        while let Some(left) = deadline.checked_duration_since(Instant::now()) {
            let event = event::poll(left.min(POLLING))?.then(event::read).transpose()?;
            match event {
                _ if is_stopped.load(Relaxed) => return Ok(()),
                Some(Event::Key(key)) => match (key.code, key.modifiers) {
                    (KeyCode::Char('q') | KeyCode::Esc, _)
                    | (KeyCode::Char('c'), KeyModifiers::CONTROL) => return Ok(()),
                    _ => {}
                },
                Some(Event::Resize(..)) => screen.draw(&processes)?,
                _ => {}
            }
        }
    }
    Ok(())
}
