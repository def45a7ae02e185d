//! What every handler has at hand.

use super::coins::Listing;
use super::feed::Feed;
use super::health::Writes;
use super::intake::Intake;
use crate::queue::Queue;
use crate::settings::Live;
use crate::store::{Role, Store};

#[derive(Clone)]
pub struct Api {
    pub store: Store,
    pub settings: Live,
    pub intake: Intake,
    pub writes: Writes,
    pub listing: Listing,
    pub feed: Feed,
}

impl Api {
    /// With the settings that are in force now.
    pub fn queue(&self) -> Queue {
        Queue::following(&self.store, &self.settings)
    }

    /// The same, with people's notes if the caller may read them.
    pub fn queue_for(&self, caller: &super::auth::Caller) -> Queue {
        match caller.role {
            Role::Admin => Queue::following(&self.store.with_notes(), &self.settings),
            _ => self.queue(),
        }
    }
}
