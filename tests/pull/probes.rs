//! The ready-made service, mounted in axum.

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::http::Request;
use pushpace::{Buffer, Probes};
use serde_json::Value;
use tokio::time::sleep;
use tower::ServiceExt;

use crate::rigged::Queue;
use crate::stuck::{accounts, bad, start};
use crate::support::*;

async fn send(probes: &Probes, request: axum::http::request::Builder) -> (u16, String) {
    let app = Router::new().nest_service("/ops", probes.clone());
    let response = app.oneshot(request.body(Body::empty()).unwrap()).await.unwrap();
    let (code, body) = (response.status().as_u16(), response.into_body());
    (code, String::from_utf8(to_bytes(body, usize::MAX).await.unwrap().into()).unwrap())
}

async fn get(probes: &Probes, path: &str) -> (u16, String) {
    send(probes, Request::get(format!("/ops/{path}"))).await
}

async fn post(probes: &Probes, path: &str) -> (u16, String) {
    send(probes, Request::post(format!("/ops/{path}"))).await
}

async fn status(probes: &Probes) -> Value {
    serde_json::from_str::<Value>(&get(probes, "status").await.1).unwrap()["buffers"][0].take()
}

async fn worst_id(probes: &Probes) -> String {
    status(probes).await["stuck"][0]["id"].as_str().unwrap().to_owned()
}

#[test]
fn the_status_names_a_bad_row_and_a_post_skips_it() {
    paused(async {
        let queue = Queue::from_iter(0..100);
        let probes = Probes::with_actions(start(accounts(), &queue, bad(&[23, 54])));
        sleep(secs(60)).await;
        let buffer = status(&probes).await;
        assert_eq!((&buffer["name"], &buffer["live"]), (&"accounts".into(), &true.into()));
        let stuck = &buffer["stuck"][0];
        let shown = ["obstacle", "position", "key", "tenant", "attempts", "last_error", "behind"];
        assert_eq!(
            shown.map(|field| stuck[field].to_string()).join(" "),
            r#""failing" "memory@23" "a3" null 1 "no such column" 7"#
        );
        assert!((59.0..61.0).contains(&stuck["age_seconds"].as_f64().unwrap()), "{stuck}");

        let id = worst_id(&probes).await;
        assert_eq!(post(&probes, &format!("retry?id={id}")).await.0, 200);
        assert_eq!(post(&probes, &format!("give-up?id={id}")).await.0, 200);
        sleep(secs(1)).await;
        assert_eq!(post(&probes, &format!("give-up?id={id}")).await.0, 409);
        assert_eq!(post(&probes, "retry-all").await, (200, "done for 1\n".into()));
        sleep(secs(1)).await;
        let rest = post(&probes, &format!("give-up-key?id={}", worst_id(&probes).await)).await;
        assert_eq!(rest, (200, "done for 5\n".into()));
        sleep(secs(1)).await;
        assert_eq!((queue.dead_letters(), queue.unsettled()), (vec![23, 54, 64, 74, 84, 94], 0));
    });
}

#[test]
fn a_request_that_is_refused_says_why_and_changes_nothing() {
    paused(async {
        let queue = Queue::from_iter(0..100);
        let controller = start(accounts(), &queue, bad(&[23]));
        let (read_only, probes) =
            (Probes::new(controller.monitor()), Probes::with_actions(controller));
        sleep(secs(5)).await;
        let give_up = format!("give-up?id={}", worst_id(&read_only).await);
        let from_a_page =
            Request::post(format!("/ops/{give_up}")).header("origin", "http://a.test");
        let refusals = [
            (post(&read_only, &give_up).await, 403, "read-only"),
            (post(&read_only, "pause").await, 403, "read-only"),
            (send(&probes, from_a_page).await, 403, "another origin"),
            (get(&probes, &give_up).await, 405, "use POST"),
            (post(&probes, "status").await, 405, "use GET"),
            (get(&probes, "").await, 404, "status"),
            (post(&probes, "give-up").await, 400, "\"id\" is missing"),
            (post(&probes, "give-up?id=memory@23").await, 400, "no id"),
            (post(&probes, &format!("{give_up}&id=1")).await, 400, "repeated"),
            (post(&probes, &format!("{give_up}&buffer=other")).await, 400, "[\"accounts\"]"),
            (post(&probes, "pause?tenant=a").await, 400, "\"tenant\" is unknown"),
            (post(&probes, "pause-tenant?tenant=a").await, 409, "named_tenant"),
        ];
        for ((code, body), expected, why) in refusals {
            assert!(code == expected && body.contains(why), "{code} {body}, and not {why}");
        }
        queue.publish(100);
        sleep(secs(5)).await;
        assert_eq!((queue.dead_letters(), queue.acked().last()), (vec![], Some(&100)));
    });
}

#[test]
fn of_several_buffers_all_must_be_ready_and_an_action_names_one() {
    paused(async {
        let (hooks, tenant) = (Queue::new(), |n: &u32| ["acme & co", "other"][*n as usize % 2]);
        let one = start(accounts(), &Queue::new(), bad(&[]));
        let other = start(Buffer::builder("hooks").named_tenant(tenant), &hooks, bad(&[]));
        let probes = Probes::with_actions(one).and(Probes::with_actions(other));
        assert_eq!(get(&probes, "ready").await.0, 200);
        assert_eq!(post(&probes, "pause").await.0, 400);
        assert_eq!(post(&probes, "pause?buffer=accounts").await.0, 200);
        assert_eq!(post(&probes, "pause-tenant?buffer=hooks&tenant=acme+%26+co").await.0, 200);
        (0..4).for_each(|n| hooks.publish(n));
        sleep(secs(5)).await;
        assert_eq!(hooks.acked(), [1, 3]);
        let (code, body) = get(&probes, "ready").await;
        assert!(code == 503 && body.starts_with("\"accounts\": paused"), "{body}");
        assert_eq!(get(&probes, "live/").await.0, 200);

        assert_eq!(post(&probes, "resume?buffer=accounts").await.0, 200);
        assert_eq!(post(&probes, "resume-tenant?buffer=hooks&tenant=acme+%26+co").await.0, 200);
        sleep(secs(5)).await;
        assert_eq!((get(&probes, "ready").await.0, hooks.acked()), (200, vec![1, 3, 0, 2]));
    });
}

#[test]
fn liveness_fails_once_nothing_has_received_the_items_for_a_minute() {
    paused(async {
        let (tx, _rx) = Buffer::builder("jobs").build().unwrap();
        tx.send(1).await.unwrap();
        sleep(secs(120)).await;
        assert_eq!(get(&Probes::new(tx.monitor()), "live").await.0, 503);
    });
}

#[test]
fn liveness_holds_while_long_jobs_are_within_their_timeout() {
    for (timeout, long) in [(Some(secs(3600)), 3000), (None, 500)] {
        paused(async {
            let (queue, builder) = (Queue::from_iter(0..204), Buffer::builder("jobs").workers(4));
            let builder = timeout.into_iter().fold(builder, |it, limit| it.handler_timeout(limit));
            let consumer = builder.pull(queue.clone()).unwrap();
            let probes = Probes::new(consumer.monitor());
            tokio::spawn(consumer.run(move |n| sleep(if n < 200 { ms(10) } else { secs(long) })));
            for _ in 0..long / 10 + 2 {
                sleep(secs(10)).await;
                let (code, body) = get(&probes, "live").await;
                assert_eq!(code, 200, "{body}");
            }
            assert_eq!(queue.acked().len(), 204);
        });
    }
}
