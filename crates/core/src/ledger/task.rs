//! What the next transaction for some signed payouts must be. A fee bump, a top-up, a cancellation, a
//! recall, a freeze and left-out payouts differ only in whom it pays and which coins it keeps.

use bitcoin::OutPoint;

use super::PayoutRecord;

pub struct Task<'a> {
    pub pay: Vec<&'a PayoutRecord>,
    /// Together they rule out every earlier transaction for these payouts, so it spends them all.
    pub spend: Vec<OutPoint>,
    /// Coins that are reserved for these payouts, and that it may add.
    pub spare: Vec<OutPoint>,
    pub purpose: Purpose,
    /// The newest version pays and spends just these, so only the market can call for another.
    pub is_met: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Only to get its payouts mined.
    Pay,
    /// A miner could take a version with a payout that must no longer be paid by it.
    Stop,
    /// To leave a frozen coin out.
    DropFrozen,
    /// Only a spend of a frozen coin can stop the batch from paying with it, so it pays nobody.
    RecallFrozen,
    /// It would stop nothing, and only help this frozen coin into a block. So it is not made, and
    /// nothing is sent again.
    Impossible(OutPoint),
}

impl Purpose {
    pub fn stops_a_payment(self) -> bool {
        matches!(self, Self::Stop | Self::RecallFrozen)
    }
}
