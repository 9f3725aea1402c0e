//! Other laws than the exponential, other orders of service, and the simulation.

use pushpace::model::{Method, ModelError, Queue, ServiceOrder, ServiceTime, erlang_b};

use crate::reference::{assert_close, table};

const ARRIVALS: usize = 400_000;

#[test]
fn mg1_matches_the_reference() {
    for row in table("mg1.csv") {
        let service = ServiceTime::lognormal(row.number("mean_service"), row.number("service_scv"));
        row.check("mean_residual", service.mean_residual().unwrap(), 1e-9);
        let state = Queue::new(row.number("lambda"), service).solve().unwrap();
        assert_eq!(state.method(), Method::ExactMeans);
        row.check("utilisation", state.utilisation(), 1e-9);
        row.check("utilisation", state.wait_probability(), 1e-9);
        row.check("p0", state.empty_probability(), 1e-9);
        row.check("L", state.mean_in_system(), 1e-9);
        row.check("Lq", state.mean_in_queue(), 1e-9);
        row.check("W", state.system_time().mean(), 1e-9);
        row.check("Wq", state.wait().mean(), 1e-9);
    }
}

#[test]
fn erlang_service_has_the_pollaczek_khinchine_wait() {
    let state = Queue::new(0.8, ServiceTime::erlang(1.0, 4)).solve().unwrap();
    assert_close(state.wait().mean(), 0.8 * 1.25 / (2.0 * 0.2), 1e-9);
}

#[test]
fn loss_without_a_queue_does_not_depend_on_the_law_of_service() {
    for service in [ServiceTime::constant(1.0), ServiceTime::hyperexponential(1.0, 9.0)] {
        let state = Queue::new(7.0, service).workers(8).capacity(0).solve().unwrap();
        assert_eq!(state.method(), Method::Exact);
        assert_close(state.loss_probability(), erlang_b(7.0, 8).unwrap(), 1e-9);
    }
}

#[test]
fn clockwork_never_waits_up_to_full_load() {
    for rate in [0.4, 2.25, 3.0] {
        let queue = Queue::new(rate, ServiceTime::constant(1.0)).arrival_scv(0.0).workers(3);
        let (exact, simulated) = (queue.solve().unwrap(), queue.simulate(10_000, 1).unwrap());
        assert_eq!(exact.method(), Method::Exact);
        assert_eq!((exact.wait().mean(), exact.system_time().quantile(0.99)), (0.0, Ok(1.0)));
        for inside in 0..5 {
            let gap = exact.state_probability(inside) - simulated.state_probability(inside);
            assert!(gap.abs() < 1e-3, "{inside} at {rate}");
        }
    }
}

#[test]
fn the_simulation_agrees_with_the_exact_models() {
    let open = Queue::new(2.7, ServiceTime::exponential(1.0)).workers(3).capacity(6);
    let closed = Queue::new(0.3, ServiceTime::exponential(1.0)).workers(2).capacity(3);
    for queue in [open, closed.population(10)] {
        let (exact, simulated) = (queue.solve().unwrap(), queue.simulate(ARRIVALS, 1).unwrap());
        assert_eq!(simulated.method(), Method::Simulated);
        assert_close(simulated.loss_probability(), exact.loss_probability(), 0.04);
        assert_close(simulated.mean_in_system(), exact.mean_in_system(), 0.02);
        for (simulated, exact) in
            [(simulated.wait(), exact.wait()), (simulated.system_time(), exact.system_time())]
        {
            assert_close(simulated.quantile(0.9).unwrap(), exact.quantile(0.9).unwrap(), 0.02);
        }
    }
}

#[test]
fn the_order_of_service_moves_the_tail_and_not_the_mean() {
    let queue = Queue::new(0.7, ServiceTime::exponential(1.0));
    let tails = [ServiceOrder::Fifo, ServiceOrder::Random, ServiceOrder::Lifo].map(|order| {
        let state = queue.clone().order(order).simulate(ARRIVALS, 2).unwrap();
        assert_close(state.system_time().mean(), 1.0 / 0.3, 0.03);
        state.system_time().quantile(0.99).unwrap()
    });
    assert!(tails[0] * 1.1 < tails[1] && tails[1] * 1.1 < tails[2], "{tails:?}");
    assert!(matches!(queue.order(ServiceOrder::Lifo).solve(), Err(ModelError::Unsolvable { .. })));
}

#[test]
fn under_processor_sharing_the_mean_does_not_depend_on_the_law_of_service() {
    let queue = Queue::new(0.7, ServiceTime::constant(1.0)).order(ServiceOrder::ProcessorSharing);
    assert_close(queue.simulate(ARRIVALS, 3).unwrap().system_time().mean(), 1.0 / 0.3, 0.03);
}
