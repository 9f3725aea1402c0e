//! Shared cases: three replica processes on a cluster of three nodes, with 100,000 messages.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use parking_lot::Mutex;
use pushpace::pull::Retry;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::process::Child;
use tokio::task::JoinHandle;
use tokio::time::sleep;

use crate::host::read;
use crate::server::launch;
use crate::support::*;

const MESSAGES: u32 = 100_000;
const KEYS: u32 = 64;
/// Every message with this remainder by 1,000 fails, so that dead letters meet the failovers too.
const POISON: u32 = 999;

/// Each node in turn is killed, so every kind of leader is. The others must finish its third of the
/// messages before it comes back. In each turn a replica is killed too.
pub async fn kill<Q: Queue>(kind: &str) {
    if let Some(address) = Address::inherited() {
        return consume::<Q>(&address, false).await;
    }
    let mut cluster = Cluster::start(kind).await;
    let address = Address::new(cluster.url.clone(), Duration::from_secs(10));
    Q::attach(&address).await.declare().await;
    let runs = Runs::default();
    let mut replicas = Vec::new();
    for turn in 0..3 {
        let (first, end) = (turn * MESSAGES / 3, (turn + 1) * MESSAGES / 3);
        publish::<Q>(&address, first..end).await;
        // Redis does not wait for its replicas, and what they miss is lost before any consumer.
        sleep(ms(1000)).await;
        while replicas.len() < 3 {
            replicas.push(Replica::start(&address, &runs).await);
        }
        runs.reach(first + 3000).await;
        replicas.remove(0).kill().await;
        replicas.push(Replica::start(&address, &runs).await);
        runs.reach(first + 6000).await;
        cluster.kill(turn as usize).await;
        assert!(runs.distinct() < end - 1000, "the node was killed too late to test anything");
        runs.reach(end).await;
        cluster.revive(turn as usize).await;
        // They would get through the next third while it is being published.
        if turn < 2 {
            join_all(replicas.drain(..).map(Replica::stop)).await;
        }
    }
    assert_none_is_lost::<Q>(&address, replicas, &runs).await;
}

/// For a broker that shares `partitions` among a group. Each node in turn is killed, and then a
/// replica while that node is down. The group is stable before each kill, since one that is already
/// rebalancing has less to lose. Returns how many messages were repeated.
pub async fn kill_in_a_stable_group<Q: Queue>(kind: &str, partitions: u32) -> usize {
    if let Some(address) = Address::inherited() {
        consume::<Q>(&address, false).await;
        return 0;
    }
    let mut cluster = Cluster::start(kind).await;
    let address = Address::new(cluster.url.clone(), LONG_LEASE);
    Q::attach(&address).await.declare().await;
    let runs = Runs::default();
    let mut replicas = join_all((0..3).map(|_| Replica::start(&address, &runs))).await;
    for turn in 0..6 {
        let (first, end) = (turn * MESSAGES / 6, (turn + 1) * MESSAGES / 6);
        let is_stable = async || {
            let held = || replicas.iter().map(|replica| replica.partitions.load(Relaxed));
            held().all(|count| count > 0) && held().sum::<u32>() == partitions
        };
        until("the group is stable", is_stable).await;
        Q::attach(&address).await.publish(first..end).await;
        runs.reach(first + 3000).await;
        until("the group is still stable", is_stable).await;
        let node = turn as usize / 2;
        if turn % 2 == 0 {
            cluster.kill(node).await;
        } else {
            replicas.remove(0).kill().await;
        }
        assert!(runs.distinct() < end - 5000, "the kill came too late to test anything");
        if turn % 2 == 1 {
            replicas.push(Replica::start(&address, &runs).await);
        }
        runs.reach(end).await;
        if turn % 2 == 1 {
            cluster.revive(node).await;
        }
    }
    assert_none_is_lost::<Q>(&address, replicas, &runs).await;
    runs.repeats()
}

async fn assert_none_is_lost<Q: Queue>(address: &Address, replicas: Vec<Replica>, runs: &Runs) {
    let queue = Q::attach(address).await;
    until("the broker has nothing left", async || queue.remaining().await == 0).await;
    join_all(replicas.into_iter().map(Replica::stop)).await;

    let dead = BTreeSet::from_iter(queue.dead_ids().await);
    assert_eq!(dead, (0..MESSAGES).filter(|id| id % 1000 == POISON).collect());
    assert_eq!(runs.distinct(), MESSAGES);
    print!("none lost, {} repeated: ", runs.repeats());
}

/// Replicas are stopped and started in turn. A key's messages stay on one replica only if the
/// broker `routes_keys`, so on the others the order is checked with a single replica.
pub async fn restart<Q: Queue>(kind: &str, routes_keys: bool) {
    if let Some(address) = Address::inherited() {
        return consume::<Q>(&address, true).await;
    }
    let cluster = Cluster::start(kind).await;
    for (count, messages) in [(3, MESSAGES), (1, MESSAGES / 5)] {
        let address = Address::new(cluster.url.clone(), LONG_LEASE);
        Q::attach(&address).await.declare().await;
        publish::<Q>(&address, 0..messages).await;
        let runs = Runs::default();
        let mut replicas = join_all((0..count).map(|_| Replica::start(&address, &runs))).await;
        for turn in 1..=6 {
            runs.reach(turn * messages / 8).await;
            replicas.remove(0).stop().await;
            replicas.push(Replica::start(&address, &runs).await);
        }
        runs.reach(messages).await;
        join_all(replicas.into_iter().map(Replica::stop)).await;
        // A message that fails while its replica stops goes back, for the next one to judge.
        let mut repeated = runs.0.lock().clone();
        repeated.retain(|id, times| times.len() > 1 && id % 1000 != POISON);
        assert_eq!(repeated, BTreeMap::new(), "with {count} replicas");
        let dead = Q::attach(&address).await.dead_ids().await;
        assert_eq!(BTreeSet::from_iter(&dead).len(), dead.len(), "one was dead-lettered twice");
        if routes_keys || count == 1 {
            runs.assert_keys_in_order();
        }
    }
}

async fn publish<Q: Queue>(address: &Address, ids: Range<u32>) {
    let queue = Q::attach(address).await;
    for first in ids.clone().step_by(1000) {
        queue.publish(first..ids.end.min(first + 1000)).await;
    }
}

/// A replica's process. It prints each run of its handler, and stops when its input ends.
async fn consume<Q: Queue>(address: &Address, is_keyed: bool) {
    let builder = match is_keyed {
        true => workers(16).key(|message| Q::id(message) % KEYS),
        false => workers(16),
    };
    let consumer = builder.pull(Q::copying_source(address).await).unwrap().retry(Retry::never());
    println!("\nready");
    let handler = |message| {
        let id = Q::id(&message);
        async move {
            sleep(ms(10)).await;
            println!("ran {id} {}", SystemTime::UNIX_EPOCH.elapsed().unwrap().as_nanos());
            if id % 1000 == POISON { Err("poison") } else { Ok(()) }
        }
    };
    consumer.run_until(tokio::io::stdin().read_u8(), handler).await.unwrap();
}

struct Replica {
    process: Child,
    output: JoinHandle<()>,
    /// How many it last said that it holds, on a broker that has them.
    partitions: Arc<AtomicU32>,
}

impl Replica {
    async fn start(address: &Address, runs: &Runs) -> Self {
        let (mut process, runs) = (child(address).spawn().unwrap(), runs.clone());
        let mut lines = BufReader::new(process.stdout.take().unwrap()).lines();
        while lines.next_line().await.unwrap().expect("the replica starts") != "ready" {}
        let partitions = Arc::new(AtomicU32::new(0));
        let held = partitions.clone();
        let output = tokio::spawn(async move {
            while let Some(line) = lines.next_line().await.unwrap() {
                if let ["ran", id, at] = line.split(' ').collect::<Vec<_>>()[..] {
                    runs.0.lock().entry(id.parse().unwrap()).or_default().push(at.parse().unwrap());
                } else if let Some(count) = line.strip_prefix("holds ") {
                    held.store(count.parse().unwrap(), Relaxed);
                }
            }
        });
        Self { process, output, partitions }
    }

    async fn kill(mut self) {
        assert_eq!(self.process.try_wait().unwrap(), None, "the replica has ended by itself");
        self.process.kill().await.unwrap();
        self.output.await.unwrap();
    }

    async fn stop(mut self) {
        // Waiting closes its input.
        assert!(self.process.wait().await.unwrap().success(), "the replica failed");
        self.output.await.unwrap();
    }
}

/// The times at which each message was handled.
#[derive(Clone, Default)]
struct Runs(Arc<Mutex<BTreeMap<u32, Vec<u128>>>>);

impl Runs {
    fn distinct(&self) -> u32 {
        self.0.lock().len() as u32
    }

    fn repeats(&self) -> usize {
        self.0.lock().values().map(|times| times.len() - 1).sum()
    }

    /// Gives up only if there is no progress at all.
    async fn reach(&self, count: u32) {
        while let before = self.distinct()
            && before < count
        {
            let what = format!("more than {before} of {count} are handled");
            until(&what, async || self.distinct() > before).await;
        }
    }

    fn assert_keys_in_order(&self) {
        let runs = self.0.lock();
        for (id, times) in runs.range(KEYS..) {
            assert!(runs[&(id - KEYS)] < *times, "{id} ran before {}", id - KEYS);
        }
    }
}

struct Cluster {
    kind: String,
    /// Each kills its node when its input closes, so also on a drop.
    scripts: Vec<Child>,
    url: String,
    folder: TempDir,
}

impl Cluster {
    async fn start(kind: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let nodes = join_all((1..=3).map(|node| launch(kind, folder.path(), Some(node)))).await;
        let (scripts, mut urls): (Vec<_>, Vec<_>) = nodes.into_iter().unzip();
        if kind == "redis" {
            let port = |node| read(folder.path(), &format!("sentinel{node}.port"));
            urls = (1..=3).map(|node| format!("redis://127.0.0.1:{}", port(node))).collect();
        }
        Self { kind: kind.to_owned(), scripts, url: urls.join(","), folder }
    }

    async fn kill(&mut self, index: usize) {
        self.scripts[index].wait().await.unwrap();
    }

    async fn revive(&mut self, index: usize) {
        self.scripts[index] = launch(&self.kind, self.folder.path(), Some(index + 1)).await.0;
        // It takes clients before it has caught up. Sentinels take over 8 s to demote an old primary.
        sleep(Duration::from_secs(15)).await;
    }
}
