//! The settings that read something from each item, and the bounds on what they read.

use std::fmt::Display;
use std::hash::Hash;
use std::time::Duration;

use super::Builder;
use crate::RateLimit;
use crate::runtime::shared::{Moment, fingerprint};
use crate::sealed::Private;
use crate::stuck::clipped;
use crate::time::nanos;

impl<T> Builder<T> {
    /// Runs the items of one key one at a time and in order, and different keys in parallel.
    ///
    /// Keys are told apart by a 64-bit hash. The closure cannot return a borrow, so copy, clone or
    /// hash the key: `.key(|order: &Order| order.customer.clone())`.
    ///
    /// ```
    /// # use pushpace::Buffer;
    /// let (tx, rx) = Buffer::builder("jobs").workers(3).key(|job: &u32| job / 10).build()?;
    /// for job in [11, 12, 21] {
    ///     tx.try_send(job)?;
    /// }
    /// let first = rx.try_recv().unwrap();
    /// // 12 has the key of 11, so it waits, and 21 passes it.
    /// assert_eq!(rx.try_recv().as_deref(), Some(&21));
    /// drop(first);
    /// assert_eq!(rx.try_recv().as_deref(), Some(&12));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn key<K: Hash>(mut self, key: impl Fn(&T) -> K + Send + Sync + 'static) -> Self {
        self.settings.tagged.key = true;
        (self.hooks.tagger).push(move |item, read| read.tags.key = Some(fingerprint(&key(item))));
        self
    }

    /// Like [`key`](Self::key), and the list of what is [stuck](crate::Monitor::stuck) shows each
    /// key. Keys are told apart by their text, which is kept beside each item.
    pub fn named_key<K: Display>(mut self, key: impl Fn(&T) -> K + Send + Sync + 'static) -> Self {
        self.settings.tagged.key = true;
        self.hooks.tagger.push(move |item, read| {
            let name = key(item).to_string();
            read.tags.key = Some(fingerprint(&name));
            read.luggage().names.key = Some(clipped(&name));
        });
        self
    }

    /// How many items of one key may wait behind its first. Past it, the policy treats the buffer as
    /// full for that key. The default is a quarter of the capacity, or for a key that is stuck the
    /// [`parked_capacity`](Self::parked_capacity).
    pub fn key_capacity(mut self, items: usize) -> Self {
        self.settings.key_capacity = Some(items);
        self
    }

    /// Gives each item a class, and serves class 0 first, then 1, and so on. Under a policy that
    /// discards items, the least urgent class loses them first. It cannot be combined with
    /// [`tenant`](Self::tenant).
    ///
    /// ```
    /// # use pushpace::Buffer;
    /// let (tx, rx) = Buffer::builder("jobs").priority(|job: &u32| u8::from(*job < 100)).build()?;
    /// tx.try_send(1)?;
    /// tx.try_send(500)?;
    /// assert_eq!(rx.try_recv().as_deref(), Some(&500));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn priority(mut self, class: impl Fn(&T) -> u8 + Send + Sync + 'static) -> Self {
        self.settings.tagged.priority = true;
        (self.hooks.tagger).push(move |item, read| read.tags.lane.id = class(item).into());
        self
    }

    /// Counts each `step` that an item has waited as one class higher, so that none starves.
    pub fn priority_ageing(mut self, step: Duration) -> Self {
        self.settings.ageing = Some(step);
        self
    }

    /// Says which tenant, such as a customer, each item belongs to. The tenants share the workers'
    /// time equally, and one that is down, slow or limited holds up no other. Under a policy that
    /// discards items, the tenant with the most waiting loses them first.
    ///
    /// ```
    /// # use pushpace::Buffer;
    /// let (tx, rx) = Buffer::builder("jobs").tenant(|job: &u32| job / 10).build()?;
    /// for job in [11, 12, 13, 21] {
    ///     tx.try_send(job)?;
    /// }
    /// let served = [(); 4].map(|()| rx.try_recv().unwrap().into_inner());
    /// assert_eq!(served, [11, 21, 12, 13]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn tenant<K: Hash>(mut self, tenant: impl Fn(&T) -> K + Send + Sync + 'static) -> Self {
        (self.settings.tagged.tenant, self.settings.tagged.tenant_name) = (true, false);
        (self.hooks.tagger).push(move |item, read| read.tags.lane.id = fingerprint(&tenant(item)));
        self
    }

    /// Like [`tenant`](Self::tenant), and the list of what is [stuck](crate::Monitor::stuck) shows
    /// each tenant, which can be [paused](crate::Controller::pause_tenant) by that name. Tenants are
    /// told apart by their text, which is kept beside each item.
    pub fn named_tenant<K: Display>(
        mut self,
        tenant: impl Fn(&T) -> K + Send + Sync + 'static,
    ) -> Self {
        (self.settings.tagged.tenant, self.settings.tagged.tenant_name) = (true, true);
        self.hooks.tagger.push(move |item, read| {
            let name = tenant(item).to_string();
            read.tags.lane.id = fingerprint(&name);
            read.luggage().names.tenant = Some(clipped(&name));
        });
        self
    }

    /// Turns [`spans`](Self::spans) on, and gives the hook each new `message` span with the W3C
    /// `traceparent` of its message. `tracing` knows no remote parents, so this is where
    /// `tracing-opentelemetry` is told, with `set_parent`. The manual's page on operating has the lines.
    #[cfg(feature = "tracing")]
    pub fn span_parent(
        mut self,
        hook: impl Fn(&tracing::Span, &str) + Send + Sync + 'static,
    ) -> Self {
        self.hooks.tagger.span_parent = Some(Box::new(hook));
        self.spans()
    }

    /// The share of the workers' time that the item's tenant gets. Zero counts as 1, the default.
    pub fn tenant_weight(mut self, weight: impl Fn(&T) -> u32 + Send + Sync + 'static) -> Self {
        self.settings.tagged.tenant_weight = true;
        (self.hooks.tagger).push(move |item, read| read.tags.lane.share = weight(item).max(1));
        self
    }

    /// How many tenants at a time get a share of their own. Any more divide one share among them. By
    /// default all do.
    pub fn max_tenants(mut self, tenants: usize) -> Self {
        self.settings.max_tenants = Some(tenants);
        self
    }

    /// The most calls that one tenant may have running; at least 1.
    pub fn tenant_workers(mut self, calls: usize) -> Self {
        self.settings.tenant_workers = Some(calls);
        self
    }

    /// Gives each tenant a rate limit of its own, such as its plan's, in place of the
    /// [`tenant_rate_limit`](Self::tenant_rate_limit). The limit of its latest item holds. One that is
    /// not valid is a panic of this closure, so a pull consumer dead-letters that message.
    ///
    /// ```
    /// use pushpace::{Buffer, RateLimit};
    ///
    /// let plan = |hook: &u32| RateLimit::per_minute(1.0).burst(if hook / 10 == 1 { 3.0 } else { 1.0 });
    /// let builder = Buffer::builder("hooks").tenant(|hook: &u32| hook / 10).tenant_rate(plan);
    /// let (tx, rx) = builder.build()?;
    /// [11, 12, 13, 14, 21, 22].into_iter().try_for_each(|hook| tx.try_send(hook).map(drop))?;
    /// assert_eq!(std::iter::from_fn(|| rx.try_recv()).count(), 4);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn tenant_rate(mut self, limit: impl Fn(&T) -> RateLimit + Send + Sync + 'static) -> Self {
        self.settings.tagged.tenant_rate = true;
        self.hooks.tagger.push(move |item, read| {
            let limit = limit(item);
            limit.validate().unwrap_or_else(|error| panic!("tenant_rate: {error}"));
            read.luggage().tenant_limit = Some((0, limit));
        });
        self
    }

    /// Gives each item a weight, such as its size in bytes. It counts against the
    /// [`weight_capacity`](Self::weight_capacity), which must be set too.
    pub fn weight(mut self, weight: impl Fn(&T) -> usize + Send + Sync + 'static) -> Self {
        self.settings.tagged.weight = true;
        (self.hooks.tagger).push(move |item, read| read.tags.weight = weight(item) as u64);
        self
    }

    /// The most that the items waiting and running may [weigh](Self::weight) together. An item that
    /// alone weighs more is refused at once.
    ///
    /// ```
    /// use pushpace::{Buffer, Refusal};
    ///
    /// let builder = Buffer::builder("files").weight(|size: &u32| *size as usize);
    /// let (tx, _rx) = builder.weight_capacity(1000).build()?;
    /// tx.try_send(600)?;
    /// assert_eq!(tx.try_send(600).unwrap_err().reason(), Refusal::Full);
    /// assert_eq!(tx.try_send(2000).unwrap_err().reason(), Refusal::TooLarge);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn weight_capacity(mut self, budget: usize) -> Self {
        self.settings.weight_capacity = Some(budget as u64);
        self
    }

    /// When each item came into being, if that is before its `send`. End-to-end time counts from
    /// it, and it shows the true demand of a source that is being held back.
    pub fn origin<M: Moment>(mut self, origin: impl Fn(&T) -> M + Send + Sync + 'static) -> Self {
        self.settings.tagged.origin = true;
        (self.hooks.tagger)
            .push(move |item, read| read.tags.age = nanos(origin(item).age(Private)));
        self
    }

    /// Discards an item that has not started by its deadline, even while every worker hangs.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tokio::time::sleep;
    /// # use tokio::time::Instant;
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # use pushpace::Buffer;
    /// let start = Instant::now();
    /// let due = move |seconds: &u32| start + Duration::from_secs(u64::from(*seconds));
    /// let (tx, rx) = Buffer::builder("jobs").deadline(due).build()?;
    /// tx.send(1).await?;
    /// tx.send(9).await?;
    /// sleep(Duration::from_secs(2)).await;
    /// assert_eq!(rx.try_recv().as_deref(), Some(&9));
    /// # Ok(()) }
    /// ```
    pub fn deadline<M: Moment>(mut self, due: impl Fn(&T) -> M + Send + Sync + 'static) -> Self {
        self.settings.tagged.deadline = true;
        (self.hooks.tagger)
            .push(move |item, read| read.tags.time_left = nanos(due(item).time_left(Private)));
        self
    }

    /// How much of a rate limit each item uses, such as its tokens or bytes. The default is 1, and
    /// a cost that is negative or not finite also counts as 1.
    ///
    /// ```
    /// # use tokio::time::Instant;
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use pushpace::{Buffer, RateLimit};
    ///
    /// let builder = Buffer::builder("prompts").cost(|tokens: &u32| f64::from(*tokens));
    /// let (tx, rx) = builder.rate_limit(RateLimit::per_second(100.0)).build()?;
    /// tx.send_many([500, 1]).await?;
    /// let start = Instant::now();
    /// drop(rx.recv().await);
    /// drop(rx.recv().await);
    /// assert_eq!(start.elapsed().as_secs(), 5);
    /// # Ok(()) }
    /// ```
    pub fn cost(mut self, cost: impl Fn(&T) -> f64 + Send + Sync + 'static) -> Self {
        self.settings.tagged.cost = true;
        self.hooks.tagger.push(move |item, read| {
            read.tags.cost =
                Some(cost(item)).filter(|it| it.is_finite() && *it >= 0.0).unwrap_or(1.0);
        });
        self
    }
}
