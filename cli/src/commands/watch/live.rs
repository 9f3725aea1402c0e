//! The live view's loop: keys, signals and scrapes in, frames out.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use signal_hook::consts::TERM_SIGNALS;

use super::board::Board;
use super::scrapes::Scrapes;
use super::screen;

const KEY_WAIT: Duration = Duration::from_millis(50);

/// Gives the terminal back on every way out.
struct Restore;

impl Drop for Restore {
    fn drop(&mut self) {
        // With the terminal gone there is nothing to restore, and nowhere to say so.
        ratatui::try_restore().ok();
    }
}

pub fn run(mut scrapes: Scrapes, mut board: Board) -> Result<()> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in TERM_SIGNALS {
        signal_hook::flag::register(*signal, Arc::clone(&stop))?;
    }
    // On a thread of its own, so that a service that hangs does not hold up the keys.
    let (outbox, inbox) = mpsc::sync_channel(1);
    let opened = Instant::now();
    thread::spawn(move || {
        loop {
            let scrape = scrapes.take();
            if outbox.send((opened.elapsed().as_secs_f64(), scrape)).is_err() {
                return;
            }
        }
    });

    let _restore = Restore;
    let mut terminal = ratatui::try_init().context("cannot set up the terminal")?;
    let mut is_stale = true;
    while !stop.load(Ordering::Relaxed) {
        if std::mem::take(&mut is_stale) {
            terminal.draw(|frame| screen::draw(frame, &board)).context("cannot draw")?;
        }
        if event::poll(KEY_WAIT).context("cannot read the keyboard")? {
            if !obey(&event::read().context("cannot read the keyboard")?, &mut board) {
                break;
            }
            is_stale = true;
        }
        if let Ok((at, scrape)) = inbox.try_recv() {
            board.update(at, scrape);
            is_stale = true;
        }
    }
    Ok(())
}

/// Whether to go on.
fn obey(event: &Event, board: &mut Board) -> bool {
    let Some(key) = event.as_key_press_event() else { return true };
    match key.code {
        KeyCode::Char('c' | 'd') if key.modifiers == KeyModifiers::CONTROL => return false,
        KeyCode::Char('q') | KeyCode::Esc => return false,
        KeyCode::Char('j') | KeyCode::Down | KeyCode::Tab => board.select_by(1),
        KeyCode::Char('k') | KeyCode::Up | KeyCode::BackTab => board.select_by(-1),
        KeyCode::Char('p') => board.next_percentile(),
        _ => {}
    }
    true
}
