//! How close the G/G/c/K approximation comes to simulations. `--nocapture` shows the figures.

use pushpace::model::{Queue, ServiceTime, SteadyState};

use crate::reference::table;

/// Relative errors in the mean and the p99 of system time.
#[derive(Default)]
struct Errors([Vec<f64>; 2]);

fn mean_and_p99(state: &SteadyState) -> [f64; 2] {
    [state.system_time().mean(), state.system_time().quantile(0.99).unwrap()]
}

impl Errors {
    fn add(&mut self, queue: &Queue, truth: [f64; 2]) {
        let found = mean_and_p99(&queue.solve().unwrap());
        for index in 0..2 {
            self.0[index].push((found[index] / truth[index] - 1.0).abs());
        }
    }

    /// Prints, and returns for each figure the median and the error that nine rows in ten keep to.
    fn summary(mut self, model: &str) -> [(f64, f64); 2] {
        [(0, "mean"), (1, "p99")].map(|(index, figure)| {
            let errors = &mut self.0[index];
            errors.sort_by(f64::total_cmp);
            let at = |share: f64| errors[(share * errors.len() as f64).ceil() as usize - 1];
            let [median, most, worst] = [0.5, 0.9, 1.0].map(|share| 100.0 * at(share));
            println!(
                "{model}, {figure}, {} rows: median {median:.2}%, nine in ten {most:.2}%, \
                 worst {worst:.1}%",
                errors.len()
            );
            (at(0.5), at(0.9))
        })
    }
}

#[test]
fn the_approximation_holds_over_the_reference_table() {
    let (mut corrected, mut textbook) = (Errors::default(), Errors::default());
    for row in table("ggck_simulated.csv") {
        let arrival_scv = match row.text("arrivals") {
            "det" => 0.0,
            "poisson" => 1.0,
            "h2_scv4" => 4.0,
            other => panic!("unknown arrivals {other}"),
        };
        let service = match row.text("service") {
            "det" => ServiceTime::constant(1.0),
            "exp" => ServiceTime::exponential(1.0),
            "lognormal_cv0.22" => ServiceTime::lognormal(1.0, 0.22 * 0.22),
            "lognormal_cv2" => ServiceTime::lognormal(1.0, 4.0),
            other => panic!("unknown service {other}"),
        };
        let (workers, places) = (row.count("c"), row.count("K") - row.count("c"));
        let queue = |law| Queue::new(row.number("lambda"), law).workers(workers).capacity(places);
        let truth = [row.number("mean_sojourn"), row.number("p99_sojourn")];
        corrected.add(&queue(service).arrival_scv(arrival_scv), truth);
        textbook.add(&queue(ServiceTime::exponential(1.0)), truth);
    }
    textbook.summary("M/M/c/K");
    for (median, most) in corrected.summary("G/G/c/K") {
        assert!(median <= 0.02 && most <= 0.12);
    }
}

/// No size, load or law here is in the table on which the approximation's constants were chosen.
#[test]
#[ignore = "tests/goals.sh runs it"]
fn the_approximation_holds_on_other_settings() {
    let services = [
        ServiceTime::erlang(1.0, 3),
        ServiceTime::lognormal(1.0, 1.5),
        ServiceTime::hyperexponential(1.0, 6.0),
    ];
    let (mut errors, mut seed) = (Errors::default(), 0);
    for (workers, places) in [(2, 5), (3, 60), (16, 20), (24, 100)] {
        for load in [0.65, 0.88, 1.05, 1.6] {
            for arrival_scv in [0.3, 2.0, 8.0] {
                for service in &services {
                    let queue = Queue::new(load * workers as f64, service.clone());
                    let queue = queue.workers(workers).capacity(places).arrival_scv(arrival_scv);
                    seed += 1;
                    errors.add(&queue, mean_and_p99(&queue.simulate(500_000, seed).unwrap()));
                }
            }
        }
    }
    for (median, most) in errors.summary("G/G/c/K on other settings") {
        assert!(median <= 0.02 && most <= 0.12);
    }
}
