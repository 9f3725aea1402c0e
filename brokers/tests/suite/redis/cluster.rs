//! What only a Redis Cluster shows. Its six processes start within seconds.

use futures_util::future::join_all;
use pushpace::pull::{Fetch, Settlement, Source, Verdict};
use pushpace_brokers::redis::redis::{Client, cmd};
use tempfile::TempDir;

use super::Redis;
use crate::host::read;
use crate::server::launch;
use crate::support::*;

case!(a_copy_reaches_a_replica_before_the_ack_and_a_changed_password_is_fatal, async {
    let folder = TempDir::new().unwrap();
    let nodes = join_all((1..=3).map(|n| launch("redis-cluster", folder.path(), Some(n)))).await;
    let tell_all = |role: &str, words: &[&str]| {
        for node in 1..=3 {
            let port = read(folder.path(), &format!("{role}{node}.port"));
            let client = Client::open(format!("redis://127.0.0.1:{port}")).unwrap();
            let mut connection = client.get_connection().unwrap();
            cmd(words[0]).arg(&words[1..]).exec(&mut connection).unwrap();
        }
    };
    let both = |words: &[&str]| ["client", "replica"].map(|role| tell_all(role, words));
    both(&["ACL", "SETUSER", "app", "on", ">secret", "~*", "+@all"]);
    let urls = Vec::from_iter(nodes.iter().map(|(_, url)| url.as_str()));
    let address = Address::new(urls.join(","), LONG_LEASE);
    let redis = Redis::attach(&address).await;
    redis.declare().await;
    redis.publish(0..1).await;
    let source = Redis::source(&address.via(&address.url.replace("//", "//app:secret@"))).await;

    let receipt = Fetch::once(&source, 1).await.unwrap()[0].receipt().clone();
    let batch = [Settlement::new(receipt, Verdict::DeadLetter)];
    tell_all("replica", &["CLIENT", "PAUSE", "600000", "WRITE"]);
    assert!(!source.settle(&batch).await.unwrap_err().is_fatal());
    tell_all("replica", &["CLIENT", "UNPAUSE"]);
    assert_eq!(redis.remaining().await, 1);
    once_ok("the copy is safe", async || source.settle(&batch).await).await;
    assert_eq!((redis.remaining().await, redis.dead_ids().await[0]), (0, 0));

    both(&["ACL", "SETUSER", "app", "resetpass", ">another"]);
    both(&["CLIENT", "KILL", "USER", "app"]);
    until("the source gives up", async || {
        let error = Fetch::once(&source, 1).await.err();
        error.is_some_and(|error| error.is_fatal() && error.to_string().contains("password"))
    })
    .await;
});
