//! What an operator can do about one item, one key or one tenant.

use std::fmt::Display;

use super::Controller;
use crate::engine::{Command, Core, Place, Recall, Ticket};
use crate::runtime::shared::fingerprint;
use crate::{ActionError, StuckId};

impl<T> Controller<T> {
    /// Gives up a [stuck](crate::Monitor::stuck) item, so that its key goes on. It goes to the dead
    /// letters, or to [`on_give_up`](crate::Builder::on_give_up), with its last error.
    ///
    /// A call that is running is not interrupted. Its item is given up if it fails or times out.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use pushpace::{Buffer, pull::MemorySource};
    ///
    /// let queue = MemorySource::from_iter(["one", "2"]);
    /// let consumer = Buffer::builder("numbers").named_key(|_| "all").pull(queue.clone())?;
    /// let controller = consumer.controller();
    /// tokio::spawn(consumer.run(|text| async move { text.parse::<u32>().map(drop) }));
    /// tokio::time::sleep(Duration::from_secs(5)).await;
    ///
    /// let stuck = &controller.monitor().stuck(10)[0];
    /// assert_eq!((stuck.last_error(), stuck.behind()), (Some("invalid digit found in string"), 1));
    /// controller.give_up(stuck.id())?;
    /// queue.drained().await;
    /// assert_eq!((queue.dead_letters(), queue.acked()), (vec!["one"], vec!["2"]));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the item has left, or has no place to go.
    pub fn give_up(&self, item: StuckId) -> Result<(), ActionError> {
        self.give_up_by(item, Command::Recall).map(drop)
    }

    /// [Gives up](Self::give_up) this item and every other of its key that is inside, and returns
    /// how many they are. Those that come later are handled as usual.
    ///
    /// # Errors
    ///
    /// If the item has left, or has no place to go.
    pub fn give_up_key(&self, item: StuckId) -> Result<usize, ActionError> {
        self.give_up_by(item, Command::RecallKey)
    }

    /// Ends the rest of an item that has failed. In an outage, the next probe starts at once.
    ///
    /// # Errors
    ///
    /// If the item has left, or is not waiting for a retry.
    pub fn retry_now(&self, item: StuckId) -> Result<(), ActionError> {
        self.act_on(item, |core, ticket| match core.command(Command::RetryNow(Some(ticket))) {
            0 => Err(ActionError::NotResting),
            _ => Ok(()),
        })
    }

    /// Does [`retry_now`](Self::retry_now) for every item that waits for a retry, as after a repair.
    /// Returns how many they are.
    pub fn retry_all_now(&self) -> usize {
        self.buffer.with_core(|core| core.command(Command::RetryNow(None)))
    }

    /// Starts no more items of the tenant with this [name](crate::Builder::named_tenant), until
    /// [`resume_tenant`](Self::resume_tenant). It need not have any yet.
    ///
    /// Its items are parked, and count against the
    /// [`parked_capacity`](crate::Builder::parked_capacity).
    ///
    /// # Errors
    ///
    /// If the buffer's tenants have no names.
    pub fn pause_tenant(&self, name: impl Display) -> Result<(), ActionError> {
        self.set_tenant_paused(&name.to_string(), true)
    }

    /// Ends a [`pause_tenant`](Self::pause_tenant).
    ///
    /// # Errors
    ///
    /// If the buffer's tenants have no names.
    pub fn resume_tenant(&self, name: impl Display) -> Result<(), ActionError> {
        self.set_tenant_paused(&name.to_string(), false)
    }

    fn set_tenant_paused(&self, name: &str, is_paused: bool) -> Result<(), ActionError> {
        self.buffer.with_core(|core| {
            if !core.view().settings().tagged.tenant_name {
                return Err(ActionError::NoNamedTenants);
            }
            core.command(Command::PauseTenant(fingerprint(&name), is_paused));
            Ok(())
        })
    }

    fn give_up_by(
        &self,
        item: StuckId,
        command: fn(Ticket, Recall) -> Command<'static>,
    ) -> Result<usize, ActionError> {
        self.act_on(item, |core, ticket| {
            let settings = core.view().settings();
            if settings.place == Place::None || settings.callers_get_errors {
                return Err(ActionError::NoPlace);
            }
            Ok(core.command(command(ticket, Recall::GiveUp)))
        })
    }

    fn act_on<R>(
        &self,
        item: StuckId,
        action: impl FnOnce(&mut Core, Ticket) -> Result<R, ActionError>,
    ) -> Result<R, ActionError> {
        let is_ours = item.buffer == self.buffer.stamp();
        self.buffer.with_core(|core| match is_ours && core.view().is_inside(item.ticket) {
            true => action(core, item.ticket),
            false => Err(ActionError::NotInside),
        })
    }
}
