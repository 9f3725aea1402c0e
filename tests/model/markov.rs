//! Finite Markov chains.

use pushpace::model::{MarkovChain, ModelError};

use crate::reference::{Row, assert_close, table};

/// M/M/c/K as a chain.
pub fn queue_chain(row: &Row) -> MarkovChain {
    let (states, workers) = (row.count("K") + 1, row.count("c"));
    let rates = |from: usize| {
        let down = from.min(workers) as f64 * row.number("mu");
        let up = row.number("lambda");
        let rate = |to| f64::from(to == from + 1) * up + f64::from(to + 1 == from) * down;
        (0..states).map(rate).collect::<Vec<_>>()
    };
    MarkovChain::continuous((0..states).map(rates)).unwrap()
}

fn mean(shares: &[f64]) -> f64 {
    shares.iter().enumerate().map(|(state, share)| state as f64 * share).sum()
}

#[test]
fn stationary_distributions_match_the_reference() {
    for row in table("mmck.csv").iter().filter(|row| row.count("K") < 1000) {
        let shares = queue_chain(row).stationary().unwrap();
        row.check("p0", shares[0], 1e-9);
        row.check("p_block", shares[row.count("K")], 1e-9);
        row.check("L", mean(&shares), 1e-9);
    }
}

#[test]
fn transient_distributions_match_the_reference() {
    for row in table("transient.csv") {
        let mut start = vec![0.0; row.count("K") + 1];
        start[row.count("n0")] = 1.0;
        let shares = queue_chain(&row).distribution_at(&start, row.number("t")).unwrap();
        row.check("L", mean(&shares), 1e-9);
        row.check("p_empty", shares[0], 1e-9);
        row.check("p_full", shares[row.count("K")], 1e-9);
    }
}

#[test]
fn a_two_state_chain_follows_its_closed_form_for_any_number_of_steps() {
    for (up, down) in [(0.1, 0.5), (1e-9, 3e-9), (1.0, 0.9)] {
        let chain = MarkovChain::discrete([[1.0 - up, up], [down, 1.0 - down]]).unwrap();
        assert_eq!(chain.period(), Some(1));
        assert_close(chain.stationary().unwrap()[1], up / (up + down), 1e-12);
        for steps in [0.0, 1.0, 2.0, 7.0, 1e9, 1e30] {
            let forgotten = match up + down {
                sum if sum < 1.0 => -(steps * (-sum).ln_1p()).exp_m1(),
                sum => 1.0 - (1.0 - sum).powf(steps),
            };
            let shares = chain.distribution_at(&[1.0, 0.0], steps).unwrap();
            assert_close(shares[1], up / (up + down) * forgotten, 1e-9);
        }
    }
}

#[test]
fn a_periodic_chain_keeps_its_phase() {
    let ring = MarkovChain::discrete([[0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [1.0, 0.0, 0.0]]).unwrap();
    assert_eq!((ring.is_irreducible(), ring.period()), (true, Some(3)));
    assert_eq!(ring.distribution_at(&[1.0, 0.0, 0.0], 1e15 + 1.0).unwrap(), [0.0, 0.0, 1.0]);
    assert_close(ring.stationary().unwrap()[2], 1.0 / 3.0, 1e-12);

    // Round trips of 2 and of 3 steps, and no state that can stay.
    let mixed = MarkovChain::discrete([[0.0, 1.0, 0.0], [0.5, 0.0, 0.5], [1.0, 0.0, 0.0]]).unwrap();
    assert_eq!(mixed.period(), Some(1));
}

#[test]
fn the_gamblers_ruin_has_two_ends_and_a_known_length() {
    let row = |from: usize| {
        let chance = |to: usize| match from {
            0 | 10 => f64::from(to == from),
            _ => 0.5 * f64::from(to.abs_diff(from) == 1),
        };
        (0..=10).map(chance).collect::<Vec<_>>()
    };
    let chain = MarkovChain::discrete((0..=10).map(row)).unwrap();
    assert_eq!((chain.is_irreducible(), chain.period()), (false, None));
    assert!(matches!(chain.stationary(), Err(ModelError::Unsolvable { .. })));
    for (stake, steps) in chain.mean_time_to(&[0, 10]).unwrap().into_iter().enumerate() {
        assert_close(steps.unwrap(), (stake * (10 - stake)) as f64, 1e-12);
    }
    let until_ruin = chain.mean_time_to(&[0]).unwrap();
    assert!(until_ruin[0] == Some(0.0) && until_ruin[1..].iter().all(Option::is_none));
}

#[test]
fn states_that_are_left_for_good_have_no_share() {
    let chain = MarkovChain::continuous([[-3.0, 0.0, 3.0], [5.0, -5.0, 0.0], [1.0, 0.0, -1.0]]);
    let chain = chain.unwrap();
    assert!(!chain.is_irreducible());
    assert_eq!(chain.stationary().unwrap(), [0.25, 0.0, 0.75]);
}

#[test]
fn bad_matrices_are_named() {
    let error = |rows: &[&[f64]]| MarkovChain::discrete(rows).unwrap_err().to_string();
    assert!(error(&[&[0.5, 0.5], &[0.5, 0.4]]).contains("from state 1"));
    assert!(error(&[&[1.5, -0.5], &[0.5, 0.5]]).contains("from state 0 to 0"));
    assert!(error(&[&[1.0, 0.0], &[1.0]]).contains("row of state 1"));
    assert!(error(&[&[1.0][..]; 1001]).contains("from 1 to 1000"));
    assert!(MarkovChain::continuous([[0.9, 0.1], [0.5, 0.5]]).is_err());
    let chain = MarkovChain::discrete([[1.0]]).unwrap();
    assert!(chain.distribution_at(&[1.0], 0.5).is_err());
    assert!(chain.distribution_at(&[0.5], 1.0).is_err());
    assert!(chain.mean_time_to(&[1]).is_err());
}
