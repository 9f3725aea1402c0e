//! Open and closed networks.

use pushpace::model::{ModelError, Network, Station};

use crate::reference::{assert_close, table};

#[test]
fn mean_value_analysis_matches_the_reference() {
    for row in table("mva.csv") {
        let station = |name| {
            let visits = row.number(&format!("visits_{name}"));
            Station::new(name, row.number(&format!("service_{name}"))).visits(visits)
        };
        let network = Network::new(["cpu", "disk1", "disk2"].map(station)).unwrap();
        assert_eq!(network.bottleneck(), Some("disk1"));
        let state = network.closed(row.count("n"), row.number("think_time")).unwrap();
        row.check("response", state.mean_response_time(), 1e-9);
        row.check("throughput", state.throughput(), 1e-9);
        let longer = network.closed(20, row.number("think_time")).unwrap();
        row.check("throughput", longer.throughput_by_users()[row.count("n") - 1], 1e-9);
        for station in state.stations() {
            let name = station.name();
            row.check(&format!("r_per_visit_{name}"), station.mean_time_per_visit(), 1e-9);
            row.check(&format!("q_{name}"), station.mean_in_system(), 1e-9);
            row.check(&format!("u_{name}"), station.utilisation(), 1e-9);
        }
    }
}

#[test]
fn one_closed_station_is_the_machine_repairman() {
    let rows = table("finite_source.csv");
    let lossless: Vec<_> = rows.iter().filter(|row| row.count("K") >= row.count("N")).collect();
    assert!(lossless.iter().any(|row| row.count("c") > 1));
    for row in lossless {
        let station = Station::new("repair", 1.0 / row.number("mu")).workers(row.count("c"));
        let think_time = 1.0 / row.number("lambda_per_source");
        let state = Network::new([station]).unwrap().closed(row.count("N"), think_time).unwrap();
        row.check("W", state.mean_response_time(), 1e-9);
        row.check("throughput", state.throughput(), 1e-9);
        row.check("utilisation", state.stations()[0].utilisation(), 1e-9);
    }
}

#[test]
fn every_user_is_somewhere_even_with_wide_saturated_stations() {
    let network = Network::new([
        Station::new("pool", 1.0).workers(1000),
        Station::new("database", 0.03).workers(64).visits(2.0),
        Station::new("lock", 0.0005),
        Station::new("wire", 0.2).workers(usize::MAX),
    ])
    .unwrap();
    assert_eq!((network.bottleneck(), network.max_throughput()), (Some("pool"), Some(1000.0)));
    for (users, think_time) in [(1, 0.0), (70, 0.0), (1300, 0.0), (3000, 0.5)] {
        let state = network.closed(users, think_time).unwrap();
        let inside: f64 = state.stations().iter().map(|station| station.mean_in_system()).sum();
        assert_close(inside + state.throughput() * think_time, users as f64, 1e-9);
    }
    assert_close(network.closed(3000, 0.5).unwrap().throughput(), 1000.0, 1e-9);
}

#[test]
fn each_station_of_an_open_network_is_an_mmc_queue() {
    for row in table("mmc.csv") {
        let station = Station::new("it", 1.0 / row.number("mu")).workers(row.count("c"));
        let wire = Station::new("wire", 3.0).workers(usize::MAX);
        let network = Network::new([wire, station.visits(4.0)]).unwrap();
        let state = network.open(row.number("lambda") / 4.0).unwrap();
        row.check("L", state.stations()[1].mean_in_system(), 1e-9);
        row.check("lambda", state.stations()[1].throughput(), 1e-9);
        assert_close(state.mean_response_time(), 3.0 + 4.0 * row.number("W"), 1e-9);
    }
}

#[test]
fn overload_and_sizes_past_the_limits_are_refused() {
    let network = Network::new([Station::new("db", 0.5).workers(500)]).unwrap();
    assert!(matches!(network.open(1000.0), Err(ModelError::Unstable { .. })));
    for users in [0, 1_000_000, usize::MAX] {
        assert!(matches!(network.closed(users, 1.0), Err(ModelError::Invalid(_))));
    }
    let error = Network::new([Station::new("db", 1.0).visits(f64::NAN)]).unwrap_err();
    assert!(error.to_string().contains("visits of db"));
    assert!(Network::new([]).is_err());
}
