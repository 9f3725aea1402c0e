//! The builder, and how it becomes a buffer. Its settings are in the modules below.

mod basics;
mod failures;
mod tagging;

use std::fmt::{self, Debug};
use std::marker::PhantomData;
use std::sync::Arc;

use super::shared::{Hooks, Shared, Supervision, Tagger};
use super::{Receiver, Sender};
use crate::ConfigError;
use crate::engine::{Core, Place, Settings};
use crate::policy::{Block, Pace, Policy};
use crate::tuner::{TraceHook, Tuner};

/// A bounded queue in front of a fixed number of workers. Start with [`Buffer::builder`].
///
/// A buffer is used through its handles. A [`Sender`] puts items in, a [`Receiver`] takes them out,
/// a [`Monitor`](crate::Monitor) watches, and a [`Controller`](crate::Controller) changes the
/// settings or shuts it down.
///
/// ```
/// # use pushpace::Buffer;
/// let (tx, rx) = Buffer::builder("jobs").workers(2).capacity(100).build()?;
/// tx.try_send(7_u32)?;
/// assert_eq!(rx.try_recv().as_deref(), Some(&7));
/// assert_eq!(tx.monitor().snapshot().counts().handled(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Buffer(PhantomData<()>);

impl Buffer {
    /// Starts the settings of a buffer. By default it has one worker and room for 1,024 waiting
    /// items, and a sender waits when it is full.
    ///
    /// The name labels the buffer's metrics and errors, so give each buffer of a process its own.
    pub fn builder<T>(name: impl Into<String>) -> Builder<T> {
        Builder {
            name: name.into().into(),
            settings: Settings::default(),
            policy: None,
            overlays: Vec::new(),
            hooks: Hooks::new(Tagger::new(), Supervision::default()),
            trace_hook: None,
        }
    }
}

/// The settings of a buffer for items of type `T`. They are checked when the buffer is built.
/// [`Buffer`] has an example.
///
/// Give the settings first, and then end with one of these:
///
/// | To | Call |
/// |---|---|
/// | Send and receive items yourself | [`build`](Self::build) |
/// | Handle every item of a stream | [`consume`](Self::consume), or [`stream`](Self::stream) to watch and stop it |
/// | Turn a stream of items into a stream of results | [`map`](Self::map) |
/// | Consume from a message broker | [`pull`](Self::pull) |
/// | Give a handler many items in one call | [`batches`](Self::batches) |
/// | Protect a tower service | `layer`, with the `tower` feature |
///
/// Some settings take a closure that reads the item, such as [`key`](Self::key). Those closures run
/// once for each item that is sent or delivered, in the sender's task. The first of them needs its
/// argument's type, as in `|order: &Order|`. If a setting is given twice, the later one holds.
#[must_use]
pub struct Builder<T> {
    pub(crate) name: Arc<str>,
    pub(crate) settings: Settings,
    pub(crate) policy: Option<Box<dyn Policy>>,
    pub(crate) overlays: Vec<Overlay>,
    pub(crate) hooks: Hooks<T>,
    trace_hook: Option<TraceHook>,
}

/// Lays a configuration over the program's settings, and returns the policy that it names if that
/// is another. It is applied last, so that it wins whatever the order of the builder's calls.
pub(crate) type Overlay = Arc<
    dyn Fn(&mut Settings, Option<&dyn Policy>) -> Result<Option<Box<dyn Policy>>, ConfigError>
        + Send
        + Sync,
>;

impl<T> Builder<T> {
    /// The parts of a buffer, for any driver.
    pub(crate) fn into_parts(self) -> Result<(Core, Tuner, Hooks<T>), ConfigError> {
        let Self { mut settings, mut policy, hooks, .. } = self;
        settings.target = settings.target.or(policy.as_ref().and_then(|it| it.initial_target()));
        for overlay in self.overlays {
            policy = overlay(&mut settings, policy.as_deref())?.or(policy);
        }
        let policy = match policy {
            Some(policy) => policy,
            None if settings.has_one_sender && settings.target.is_some() => Box::new(Pace::new()),
            None => Box::new(Block::new()),
        };
        if hooks.on_give_up.is_some() && settings.place == Place::Lost {
            settings.place = Place::Kept;
        }
        settings.is_traced = self.trace_hook.is_some();
        settings.exact |= settings.is_traced || !policy.accepts_sampling();
        settings.validate()?;
        let tuner = Tuner::new(&settings, self.trace_hook);
        Ok((Core::new(settings, policy, tuner.load().clone())?, tuner, hooks))
    }
}

impl<T: Send + 'static> Builder<T> {
    /// Makes the buffer. It closes when every sender is dropped, and stops when every receiver is.
    ///
    /// # Errors
    ///
    /// If a setting is out of range or does not go with another.
    pub fn build(self) -> Result<(Sender<T>, Receiver<T>), ConfigError> {
        let name = Arc::clone(&self.name);
        let (core, tuner, hooks) = self.into_parts()?;
        // Only a configuration can ask for retries without saying how to copy an item.
        if core.view().settings().retry.is_some() && hooks.copier.is_none() {
            let valid =
                "left out, unless the program pulls from a broker or calls `Builder::retry`";
            return Err(ConfigError::new("retry", format_args!("configured"), valid));
        }
        let shared = Shared::new(name, core, tuner, hooks);
        Ok((Sender::new(&shared), Receiver::new(&shared)))
    }

    /// The same settings for items that wrap a `T`. The hooks that take or make a `T` come apart,
    /// with no readers of tags in them, for the caller to wrap as suits it.
    pub(crate) fn within<U: 'static>(mut self, inner: fn(&U) -> &T) -> (Builder<U>, Hooks<T>) {
        let tagger = std::mem::replace(&mut self.hooks.tagger, Tagger::new()).within(inner);
        let builder = Builder {
            name: self.name,
            settings: self.settings,
            policy: self.policy,
            overlays: self.overlays,
            hooks: Hooks::new(tagger, std::mem::take(&mut self.hooks.supervision)),
            trace_hook: self.trace_hook,
        };
        (builder, self.hooks)
    }
}

impl<T> Debug for Builder<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("name", &self.name)
            .field("policy", &self.policy.as_ref().map_or("block", |policy| policy.name()))
            .field("workers", &self.settings.workers)
            .field("capacity", &self.settings.capacity)
            .finish_non_exhaustive()
    }
}
