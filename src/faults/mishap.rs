//! What can strike in the middle of a cycle.

use std::cell::{Cell, RefCell, RefMut};
use std::pin::Pin;

use bitcoin::Transaction;

use super::fuse::Fuse;
use super::world::{Author, World};
use crate::node::{NodeError, Result};

pub enum Mishap {
    /// This call and all later ones fail. The node may have acted on this one.
    Outage { has_acted: bool },
    /// The same, and nothing more is written either.
    Kill { has_acted: bool, disk: Fuse },
    /// The call is refused, although the transaction has got out.
    FalseRefusal,
    /// The world moves on just before the call.
    Meanwhile(Box<dyn FnOnce(&mut World)>),
    /// Someone else uses the database just before the call.
    Race(Pin<Box<dyn Future<Output = ()>>>),
}

/// Where in a cycle a mishap strikes.
#[derive(Clone, Copy, Debug)]
pub enum Trigger {
    Call(u32),
    Signature(u32),
    Broadcast(u32),
}

/// What the daemon asks of the node.
#[derive(Clone, Copy)]
pub enum Request<'a> {
    Signature,
    Broadcast(&'a Transaction),
    /// One of the many blocks that it reads for their rates.
    PastBlock,
    Other,
}

/// The daemon's connection to the world.
#[derive(Default)]
pub struct Line {
    planned: RefCell<Option<(Trigger, Mishap)>>,
    is_down: Cell<bool>,
    past_blocks: Cell<u32>,
}

impl Line {
    pub fn plan(&self, trigger: Trigger, mishap: Mishap) {
        self.planned.replace(Some((trigger, mishap)));
    }

    pub fn repair(&self) {
        _ = (self.planned.take(), self.is_down.take());
    }

    fn due(&self, request: Request) -> Option<Mishap> {
        let mut planned = self.planned.borrow_mut();
        let left = match (&mut planned.as_mut()?.0, request) {
            // Only one in so many counts, or few mishaps would get past them.
            (Trigger::Call(_), Request::PastBlock) if self.past_blocks.get() % 40 != 1 => {
                return None;
            }
            (Trigger::Call(left), _)
            | (Trigger::Signature(left), Request::Signature)
            | (Trigger::Broadcast(left), Request::Broadcast(_)) => left,
            _ => return None,
        };
        if *left > 0 {
            *left -= 1;
            return None;
        }
        planned.take().map(|(_, mishap)| mishap)
    }

    /// Lets a mishap strike, and says whether a broadcast is to be refused whatever becomes of it.
    pub async fn enter<'a>(
        &self,
        world: &'a RefCell<World>,
        request: Request<'_>,
    ) -> Result<(RefMut<'a, World>, bool)> {
        if self.is_down.get() {
            return Err(NodeError::TimedOut);
        }
        self.past_blocks.update(|read| read + u32::from(matches!(request, Request::PastBlock)));
        let has_acted = match self.due(request) {
            None => return Ok((world.borrow_mut(), false)),
            Some(Mishap::FalseRefusal) => return Ok((world.borrow_mut(), true)),
            Some(Mishap::Meanwhile(event)) => {
                event(&mut world.borrow_mut());
                return Ok((world.borrow_mut(), false));
            }
            Some(Mishap::Race(rival)) => {
                rival.await;
                return Ok((world.borrow_mut(), false));
            }
            Some(Mishap::Outage { has_acted }) => has_acted,
            Some(Mishap::Kill { has_acted, disk }) => {
                disk.allow(0);
                has_acted
            }
        };
        if let Request::Broadcast(transaction) = request {
            let txid = world.borrow_mut().release(transaction, Author::Daemon);
            _ = has_acted.then(|| world.borrow_mut().resend(txid));
        }
        self.is_down.set(true);
        Err(NodeError::TimedOut)
    }
}
