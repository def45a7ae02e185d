//! The client and the operator. They act on what the commands show and on their own records.

mod by_hand;
mod client;
mod decisions;
mod dismissals;
mod operator;
mod treasurer;

pub use by_hand::Amounts;
pub use client::cancel;
pub use operator::Backup;

use crate::model::Actor;

fn client() -> Actor {
    Actor("token:client".to_owned())
}

pub fn operator() -> Actor {
    Actor("cli:operator".to_owned())
}
