//! What every contender does with a batch of orders.

use std::time::SystemTime;

use deadpool_postgres::{Manager, Pool, PoolError, tokio_postgres};
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};

pub const STREAM: &str = "ORDERS";
/// The name that shove derives from the stream's.
pub const CONSUMER: &str = "ORDERS-consumer";
pub const MAX_ACK_PENDING: i64 = 50_000;
pub const CONNECTIONS: usize = 4;
pub const TABLE: &str = "DROP TABLE IF EXISTS orders; CREATE TABLE orders (
    number bigint PRIMARY KEY, customer integer NOT NULL, published timestamptz NOT NULL,
    stored timestamptz NOT NULL DEFAULT clock_timestamp(), position bigserial)";
const INSERT: &str = "INSERT INTO orders (number, customer, published)
    SELECT * FROM unnest($1::bigint[], $2::integer[], $3::timestamptz[]) ON CONFLICT DO NOTHING";

/// It travels as JSON, which is the default of both rivals.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Order {
    pub number: i64,
    pub customer: i32,
    pub published: SystemTime,
}

pub async fn connect(postgres: &str) -> Pool {
    let manager = Manager::new(postgres.parse().unwrap(), tokio_postgres::NoTls);
    let pool = Pool::builder(manager).max_size(CONNECTIONS).build().unwrap();
    try_join_all((0..CONNECTIONS).map(|_| pool.get())).await.unwrap();
    pool
}

pub async fn insert(pool: &Pool, orders: &[Order]) -> Result<(), PoolError> {
    let (numbers, customers, published): (Vec<_>, Vec<_>, Vec<_>) =
        orders.iter().map(|it| (it.number, it.customer, it.published)).collect();
    let database = pool.get().await?;
    let insert = database.prepare_cached(INSERT).await?;
    database.execute(&insert, &[&numbers, &customers, &published]).await?;
    Ok(())
}
