//! The Universal Scalability Law and its fit.

use std::path::Path;

use pushpace::model::Scalability;

use crate::reference::{Row, assert_close, read};

fn sampled(law: Scalability, loads: &[f64]) -> Vec<(f64, f64)> {
    loads.iter().map(|&load| (load, law.throughput(load))).collect()
}

#[test]
fn the_worked_example_peaks_at_seven() {
    let law = Scalability::new(1800.0, 0.05, 0.02).unwrap();
    assert_close(law.throughput(4.0), 5179.856, 1e-7);
    assert_close(law.latency(4.0), 4.0 / 5179.856, 1e-7);
    assert_eq!(law.peak_concurrency(), Some(7));
    assert_eq!(law.max_throughput(), Some(law.throughput(7.0)));
}

#[test]
fn amdahls_law_has_a_ceiling_and_no_peak() {
    let law = Scalability::amdahl(10.0, 0.05).unwrap();
    assert_eq!((law.peak_concurrency(), law.max_throughput()), (None, Some(200.0)));
    assert_eq!(Scalability::amdahl(10.0, 0.0).unwrap().max_throughput(), None);
}

#[test]
#[ignore = "needs PUSHPACE_EXTERNAL_DATA"]
fn the_fit_recovers_the_published_load_tests() {
    let folder = std::env::var("PUSHPACE_EXTERNAL_DATA").expect("PUSHPACE_EXTERNAL_DATA is unset");
    let rows = read(&Path::new(&folder).join("reference/usl.csv"));
    let tests: Vec<_> = rows.chunk_by(|a, b| a.text("dataset") == b.text("dataset")).collect();
    assert_eq!(tests.len(), 3);
    for test in tests {
        let pair = |row: &Row| (row.number("load"), row.number("throughput"));
        let law = Scalability::fit(test.iter().map(pair)).unwrap();
        for row in test {
            row.check("lambda", law.lambda(), 1e-5);
            row.check("sigma", law.sigma(), 1e-5);
            row.check("kappa", law.kappa(), 1e-5);
            row.check("fitted", law.throughput(row.number("load")), 1e-5);
        }
    }
}

#[test]
fn the_fit_recovers_any_exact_law_at_any_scale() {
    let grids: [&[f64]; 3] =
        [&[1.0, 2.0, 3.0], &[1.0, 2.0, 4.0, 8.0, 16.0, 64.0], &[50.0, 200.0, 1000.0, 5000.0]];
    for lambda in [1e-3, 90.0, 1e9] {
        for sigma in [0.0, 0.001, 0.05, 0.6, 1.0] {
            for kappa in [0.0, 1e-6, 0.02, 0.5] {
                for loads in grids {
                    let law = Scalability::new(lambda, sigma, kappa).unwrap();
                    let fit = Scalability::fit(sampled(law, loads)).unwrap();
                    assert_close(fit.lambda(), lambda, 1e-5);
                    assert_close(fit.sigma(), sigma, 1e-5);
                    assert_close(fit.kappa(), kappa, 1e-5);
                }
            }
        }
    }
}

#[test]
fn no_nearby_law_fits_noisy_and_repeated_measurements_better() {
    let law = Scalability::new(100.0, 0.03, 0.001).unwrap();
    let mut points = sampled(law, &[64.0, 1.0, 4.0, 4.0, 4.0, 16.0, 32.0, 32.0, 128.0]);
    for (index, point) in points.iter_mut().enumerate() {
        point.1 *= 1.0 + 0.1 * (index as f64 * 2.4).sin();
    }
    let error = |[lambda, sigma, kappa]: [f64; 3]| {
        let law = Scalability::new(lambda, sigma, kappa).unwrap();
        points.iter().map(|&(load, seen)| (law.throughput(load) - seen).powi(2)).sum::<f64>()
    };
    let fit = Scalability::fit(points.clone()).unwrap();
    let best = [fit.lambda(), fit.sigma(), fit.kappa()];
    for (index, factor) in (0..3).flat_map(|index| [(index, 0.9999), (index, 1.0001)]) {
        let mut nearby = best;
        nearby[index] *= factor;
        assert!(error(nearby) > error(best), "{nearby:?}");
    }
}

#[test]
fn faster_than_linear_growth_is_fitted_as_linear() {
    let fit = Scalability::fit([(1.0, 10.0), (2.0, 22.0), (4.0, 50.0)]).unwrap();
    assert_eq!((fit.sigma(), fit.kappa()), (0.0, 0.0));
    assert_close(fit.lambda(), 254.0 / 21.0, 1e-7);
}

#[test]
fn amdahls_fit_leaves_out_the_coherence_cost() {
    let law = Scalability::new(100.0, 0.1, 0.01).unwrap();
    let fit = Scalability::fit_amdahl(sampled(law, &[1.0, 8.0])).unwrap();
    assert_eq!(fit.kappa(), 0.0);
    assert_close(fit.sigma(), 0.18, 1e-7);
}

#[test]
fn unusable_measurements_are_named() {
    let error = |points: &[(f64, f64)]| Scalability::fit(points.to_vec()).unwrap_err().to_string();
    assert!(error(&[(1.0, 1.0), (2.0, 2.0), (2.0, 3.0)]).contains("different concurrencies"));
    assert!(error(&[(0.0, 1.0)]).contains("concurrency"));
    assert!(error(&[(1.0, f64::NAN)]).contains("throughput"));
    assert!(error(&[(1.0, 0.0), (2.0, 0.0), (3.0, 0.0)]).contains("highest throughput"));
}

#[test]
fn a_limit_too_large_to_count_is_no_limit() {
    assert_eq!(Scalability::new(0.1, 2.53e-321, 1.3e-315).unwrap().max_throughput(), None);
}
