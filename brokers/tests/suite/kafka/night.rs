//! The example of an operator's night, judged by what it prints and what it leaves in PostgreSQL.

use deadpool_postgres::tokio_postgres::{self, NoTls};
use tokio::process::Command;

use super::host::Broker;
use crate::host::Host;
use crate::server::Server;

const ACCOUNTS: i64 = 200;

/// The number that begins the line with these words.
fn figure(story: &str, words: &str) -> u32 {
    let mut lines = story.lines().filter(|line| line.contains(words));
    lines.find_map(|line| line.split_whitespace().next()?.parse().ok()).expect(words)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "run with brokers/test.sh"]
async fn every_good_event_is_stored_and_no_account_is_left_stale() {
    let (kafka, postgres) = tokio::join!(Broker::shared("kafka"), Server::start("postgres"));
    let tests = std::env::current_exe().unwrap();
    let mut example = Command::new(tests.ancestors().nth(2).unwrap().join("examples/night"));
    example.args([&kafka.url(), postgres.url(), "night"]).kill_on_drop(true);
    let output = example.output().await.unwrap();
    let story = String::from_utf8_lossy(&output.stdout);
    println!("{story}");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

    for named in [r#""key": "7""#, r#""position": "night/"#, "accounts_balance_check"] {
        assert!(story.contains(named), "the status lacks {named}");
    }
    // Unbraked, all 200 would go at once. The brake lets one more go each second.
    assert!((100..150).contains(&figure(&story, "are given up")));
    let (replayed, stale) = (figure(&story, "are replayed"), figure(&story, "stale before"));
    // Some letters are their accounts' newest events, and the others have been overtaken.
    assert!(0 < stale && stale < replayed && replayed < 150);
    assert_eq!(figure(&story, "dead letter is left"), 1);

    let (database, connection) = tokio_postgres::connect(postgres.url(), NoTls).await.unwrap();
    tokio::spawn(connection);
    let newest = |account: i64| 5 - account % 2;
    let rows = database.query("SELECT * FROM night.accounts ORDER BY id", &[]).await.unwrap();
    assert_eq!(
        Vec::from_iter(rows.iter().map(|row| [0, 1, 2].map(|column| row.get::<_, i64>(column)))),
        Vec::from_iter((0..ACCOUNTS).map(|id| [id, newest(id), 1000 * newest(id) + id]))
    );
    let rows = database.query("SELECT * FROM night.events ORDER BY 1, 2", &[]).await.unwrap();
    let published = (0..ACCOUNTS).flat_map(|id| (1..=newest(id)).map(move |version| [id, version]));
    assert_eq!(
        Vec::from_iter(rows.iter().map(|row| [0, 1].map(|column| row.get::<_, i64>(column)))),
        Vec::from_iter(published.filter(|&event| event != [7, 2]))
    );
}
