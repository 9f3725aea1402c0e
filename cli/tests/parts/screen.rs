use std::time::Duration;

use anyhow::anyhow;
use pushpace_cli::commands::watch::reading::{Reading, readings};
use pushpace_cli::commands::watch::{board::Board, exposition, screen::draw};
use ratatui::Terminal;
use ratatui::backend::TestBackend;

fn scrape(names: &[&str], seconds: f64) -> Vec<Reading> {
    let one = |name| {
        format!(
            "pushpace_state{{buffer=\"{name}\",state=\"saturated\"}} 1
             pushpace_observed_system_time_seconds{{buffer=\"{name}\",percentile=\"p99\"}} {seconds}
             pushpace_predicted_system_time_seconds{{buffer=\"{name}\",model=\"next_item\",percentile=\"p99\"}} 0.5\n"
        )
    };
    readings(&exposition::parse(&names.iter().map(one).collect::<String>()).unwrap(), "")
}

fn board(names: &[&str], latencies: &[f64]) -> Board {
    let mut board = Board::new("here".into(), Duration::from_secs(1));
    for (at, latency) in (0..).zip(latencies) {
        board.update(f64::from(at), Ok(scrape(names, *latency)));
    }
    board
}

fn text(board: &Board, width: u16, height: u16) -> String {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal.draw(|frame| draw(frame, board)).unwrap();
    terminal.backend().buffer().content().iter().map(|cell| cell.symbol()).collect()
}

#[test]
fn both_latencies_are_plotted_and_a_name_stays_text() {
    let text = text(&board(&["\u{1b}[2J"], &[0.25; 20]), 80, 24);
    for part in ["\\u{1b}[2J", "⠒⠒ observed", "++ predicted", "++++++++", "250 ms", "500 ms"] {
        assert!(text.contains(part), "no {part} in {text}");
    }
    assert!(text.chars().filter(|c| ('⠁'..='⣿').contains(c)).count() > 20, "{text}");
}

#[test]
fn a_buffer_that_is_held_back_shows_why() {
    for (state, shown) in
        [("paused", "paused"), ("circuit_open", "circuit open"), ("throttled", "throttled")]
    {
        let page = format!(
            "pushpace_state{{buffer=\"a\",state=\"{state}\"}} 1
             pushpace_rate_limit_per_second{{buffer=\"a\"}} 46.5
             pushpace_learnt_rate_per_second{{buffer=\"a\"}} 46.5
             pushpace_held_back_tenants{{buffer=\"a\"}} 2
             pushpace_retried_total{{buffer=\"a\"}} 9
             pushpace_given_up_total{{buffer=\"a\"}} 0"
        );
        let mut board = board(&[], &[]);
        board.update(0.0, Ok(readings(&exposition::parse(&page).unwrap(), "")));
        let text = text(&board, 80, 24);
        let calls = "limit 46.5/s, learnt 46.5/s, 2 tenants held back, 9 retried  ";
        assert!(text.contains(shown) && text.contains(calls), "{text}");
    }
}

#[test]
fn what_is_stuck_is_shown_to_its_end() {
    let (mut board, mut readings) = (board(&[], &[]), scrape(&["a"], 0.25));
    readings[0].stuck = Some(format!("orders/3@1042 {} unique_violation\n", "word ".repeat(30)));
    board.update(0.0, Ok(readings));
    let shown = text(&board, 80, 24);
    assert!(shown.contains("orders/3@1042") && shown.contains("unique_violation"), "{shown}");
    assert!(text(&board, 0, 0).is_empty());
}

#[test]
fn a_right_prediction_lies_under_the_observed_line() {
    // A first, higher value sets the scale, and with it the height of the other points.
    for peak in [0.7, 0.9, 1.5, 2.5, 3.5, 5.0, 7.0] {
        let mut latencies = [0.5; 30];
        latencies[0] = peak;
        let text = text(&board(&["a"], &latencies), 80, 24);
        assert!(text.matches('+').count() < 10, "{text}");
    }
}

#[test]
fn any_window_and_any_value_can_be_drawn() {
    let board = board(&["a", "日本語", "c"], &[0.0, f64::NAN, 1e308, -1.0, 1e-300, 0.25]);
    for width in [0, 1, 2, 9, 23, 24, 30, 70, 200] {
        for height in [0, 1, 2, 3, 8, 9, 12, 24, 40] {
            let text = text(&board, width, height);
            assert!(width < 30 || height == 0 || text.contains("saturated"), "{text}");
        }
    }
}

#[test]
fn an_outage_is_said_and_leaves_a_gap_and_the_choice_of_buffer_lasts() {
    let mut board = board(&["b", "c"], &[0.25; 2]);
    board.select_by(-1);
    board.update(2.0, Err(anyhow!("refused")));
    assert!(text(&board, 80, 24).starts_with("STALE for 1.00 s: refused"));
    board.update(3.0, Ok(scrape(&["a", "b", "c"], 0.25)));
    assert_eq!(board.chosen().unwrap().buffer, "c");
    let gaps: Vec<_> = board.past().map(|point| point.after_gap).collect();
    assert_eq!(gaps, [true, false, true]);
}
