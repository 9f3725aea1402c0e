//! Lays the live view out, giving up the least telling parts as the window shrinks.

use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Paragraph, Row, Table, TableState, Wrap};

use super::board::Board;
use super::columns::{self, COLUMNS, Column, STATE_WIDTH, rate, share};
use super::plot;
use super::reading::{PERCENTILES, Reading, severity};
use crate::output::printable;
use crate::output::show::{count, optional, seconds};

const KEYS: &str = "q quit   up/down buffer   p percentile";
const SMALLEST_PLOT: (u16, u16) = (24, 6);
/// With this much room for plots, rates and depth join latency.
const ROOM_FOR_ALL_PLOTS: (u16, u16) = (70, 18);
const WIDEST_NAME: usize = 32;

pub fn draw(frame: &mut Frame<'_>, board: &Board) {
    let height = frame.area().height;
    let [top, body, bottom] =
        Layout::vertical([Length(u16::from(height > 2)), Fill(1), Length(u16::from(height >= 12))])
            .areas(frame.area());
    frame.render_widget(status(board), top);
    frame.render_widget(KEYS.dim(), bottom);
    let Some(chosen) = board.chosen() else {
        let reason = board.fault.as_deref().unwrap_or_default();
        return frame.render_widget(Paragraph::new(reason).wrap(Wrap { trim: true }), body);
    };

    let rows = board.readings.len().min(usize::from(body.height / 3).max(1)) as u16 + 1;
    let details = details(chosen, board.percentile);
    let stuck = chosen.stuck.as_deref().unwrap_or_default();
    // One row more for each, since a row ends early to keep a word whole.
    let wrapped = |line: &str| line.len().div_ceil(body.width.max(1).into()) + 1;
    let stuck_rows = stuck.lines().map(wrapped).sum::<usize>().min((body.height / 3).into()) as u16;
    let spare = body.height.saturating_sub(rows + stuck_rows);
    let has_plot = body.width >= SMALLEST_PLOT.0 && spare >= SMALLEST_PLOT.1;
    let spare = if has_plot { spare.saturating_sub(SMALLEST_PLOT.1 + 2) } else { spare };
    let detail_rows = spare.min(details.len() as u16);
    let [list, text, trouble, plots] =
        Layout::vertical([Length(rows), Length(detail_rows), Length(stuck_rows), Fill(1)])
            .areas(body);
    frame.render_widget(Paragraph::new(stuck).red().wrap(Wrap { trim: true }), trouble);
    draw_list(frame, list, board);
    frame.render_widget(Paragraph::new(details), text);
    if plots.width >= ROOM_FOR_ALL_PLOTS.0 && plots.height >= ROOM_FOR_ALL_PLOTS.1 {
        let [upper, lower] = Layout::vertical([Fill(3), Fill(2)]).areas(plots);
        let [left, right] = Layout::horizontal([Fill(3), Fill(2)]).spacing(2).areas(lower);
        plot::latency(frame, upper, board);
        plot::rates(frame, left, board);
        plot::depth(frame, right, board);
    } else if has_plot {
        plot::latency(frame, plots, board);
    }
}

fn status(board: &Board) -> Line<'_> {
    let since = |then: f64| seconds(board.now - then);
    let status = match (&board.fault, board.last_restart) {
        _ if board.readings.is_empty() => "waiting for".yellow(),
        (Some(fault), _) => format!("STALE for {}: {fault}", since(board.last_read)).red(),
        (None, Some(restart)) => format!("live, restarted {} ago", since(restart)).green(),
        (None, None) => "live".green(),
    };
    Line::from(vec![status.bold(), " ".into(), board.address.as_str().into()])
}

fn colour(state: &str) -> Color {
    match severity(state) {
        1 => Color::Reset,
        2 => Color::Green,
        3..=6 => Color::Yellow,
        _ => Color::Red,
    }
}

/// The most telling columns that fit, in their usual order.
fn fitting_columns(room: usize) -> Vec<&'static Column> {
    let up_to = |rank| COLUMNS.iter().filter(move |column| column.rank < rank);
    let fits = |rank: &u8| up_to(*rank).map(|column| column.width + 1).sum::<usize>() <= room;
    up_to((0..=COLUMNS.len() as u8).rev().find(fits).unwrap_or(0)).collect()
}

fn draw_list(frame: &mut Frame<'_>, area: Rect, board: &Board) {
    let titles = columns::titles(&board.readings);
    let longest = titles.iter().map(|title| Span::raw(title).width()).max().unwrap_or(0);
    let name_width = longest.min(WIDEST_NAME).min(usize::from(area.width / 4)).max("buffer".len());
    let cursor = if titles.len() > 1 { "> " } else { "" };
    let taken = cursor.len() + name_width + 1 + STATE_WIDTH;
    let shown = fitting_columns(usize::from(area.width).saturating_sub(taken));

    let row = |name: String, state: Span<'static>, cell: &dyn Fn(&Column) -> String| {
        let figures = shown.iter().map(|column| Line::from(cell(column)).right_aligned());
        Row::new([Line::from(name), Line::from(state)].into_iter().chain(figures))
    };
    let header = row("buffer".into(), "state".into(), &|column| column.heading.to_owned());
    let rows = board.readings.iter().zip(titles).map(|(reading, title)| {
        let state = columns::state(reading).fg(colour(&reading.state));
        row(title, state, &|column| (column.cell)(reading))
    });
    let widths = [name_width, STATE_WIDTH].into_iter().chain(shown.iter().map(|c| c.width));
    let mut table = Table::new(rows, widths.map(|width| width as u16))
        .highlight_symbol(cursor)
        .row_highlight_style(Style::new().bold());
    if area.height > 1 {
        table = table.header(header.underlined());
    }
    if board.fault.is_some() {
        table = table.dim();
    }
    let mut state = TableState::new().with_selected(Some(board.selected));
    frame.render_stateful_widget(table, area, &mut state);
}

fn details(reading: &Reading, percentile: usize) -> Vec<Line<'static>> {
    let time = |value| optional(value, seconds);
    let items = |value| optional(value, count);
    let full = match reading.time_until_full_s {
        None => String::new(),
        Some(0.0) => ", full".to_owned(),
        Some(time) => format!(", full in {}", seconds(time)),
    };
    let outlook = format!(
        "demand {}{}/s, headroom {}, workers {}, needed {}{full}",
        if reading.demand_censored { ">=" } else { "" },
        optional(reading.demand_per_s, rate),
        columns::headroom(reading),
        items(reading.workers),
        columns::workers_needed(reading),
    );
    let (other_clock, other) = match reading.predicted_end_to_end_s.all()[2] {
        Some(_) => ("from publishing; in the buffer", reading.observed_s),
        None => ("end to end", reading.end_to_end_s),
    };
    let latency = format!(
        "predicted {}, observed {}, covered {}, {other_clock} {}",
        time(reading.latencies(percentile)[0]),
        time(reading.latencies(percentile)[1]),
        share(reading.coverage.all()[percentile]),
        time(other.all()[percentile]),
    );
    let inside = format!(
        "{} upstream, {} of {} waiting, {} running, {} discarded, {} returned",
        items(reading.upstream),
        items(reading.waiting),
        items(reading.capacity),
        items(reading.running),
        items(reading.discarded),
        items(reading.returned),
    );
    let control = format!(
        "{}, target {}, delay {}, utilisation {}, drift {}",
        optional(reading.policy.as_deref(), printable),
        time(reading.target_s),
        time(reading.delay_s),
        share(reading.utilisation),
        optional(reading.drift, |drift| format!("{:+.0}%", drift * 100.0)),
    );
    let lines = [
        ("load", outlook),
        (PERCENTILES[percentile], latency),
        ("items", inside),
        ("policy", control),
    ];
    let source = reading.source_errors.map(|errors| {
        let text = format!(
            "backlog {}, lag {}, catch up {}, {} failed, {} dead-lettered, {} errors",
            items(reading.backlog),
            time(reading.lag_s),
            columns::catch_up(reading),
            items(reading.failed),
            items(reading.dead_lettered),
            count(errors),
        );
        ("source", text)
    });
    let counted = |number: Option<u64>, what| {
        number.filter(|&it| it > 0).map(|it| format!("{} {what}", count(it)))
    };
    let calls = [
        reading.rate_limit_per_s.map(|it| format!("limit {}/s", rate(it))),
        reading.learnt_rate_per_s.map(|it| format!("learnt {}/s", rate(it))),
        counted(reading.held_back_tenants, "tenants held back"),
        counted(reading.retried, "retried"),
        counted(reading.given_up, "given up"),
    ];
    let calls: Vec<_> = calls.into_iter().flatten().collect();
    let calls = (!calls.is_empty()).then(|| ("calls", calls.join(", ")));
    let line =
        |(name, text): (&str, String)| Line::from(vec![format!("{name:7}").dim(), text.into()]);
    lines.into_iter().chain(calls).chain(source).map(line).collect()
}
