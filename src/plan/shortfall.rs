//! What a payout that could not be funded really lacks.

use super::{Planner, Request, Wait};
use crate::model::{PayoutKey, PerPriority, Sat};

impl Planner<'_> {
    /// The payouts that were set aside, each with what it really lacks.
    pub(super) fn waiting(&self) -> Vec<(PayoutKey, Wait)> {
        if self.set_aside.is_empty() {
            return Vec::new();
        }
        let (recent, value) = (self.situation.recent, self.total_value());
        let terms = PerPriority::from_fn(|priority| self.terms(self.situation.rates[priority]));
        let worth = PerPriority::from_fn(|priority| self.total_worth(&terms[priority]));
        let uneconomic = PerPriority::from_fn(|priority| {
            let coins = self.pool.iter().filter(|coin| terms[priority].worth(coin) <= Sat::ZERO);
            coins.map(|coin| coin.value).sum::<Sat>()
        });
        let explain = |&(request, wait): &(Request, Wait)| {
            let priority = request.priority;
            let short = match request.bears_fee {
                true => request.output.amount - value,
                false => terms[priority].need(&[request.output], 1) - worth[priority],
            } - recent.incoming;
            let lacking = short - recent.deposits;
            let wait = match wait {
                _ if wait != Wait::Change || short <= Sat::ZERO => wait,
                _ if lacking <= Sat::ZERO => Wait::Deposit,
                _ if lacking <= recent.unusable => Wait::UnusableCoins(recent.unusable),
                _ if lacking <= uneconomic[priority] && !request.bears_fee => Wait::UneconomicCoins,
                _ => Wait::Shortfall(lacking),
            };
            (request.key, wait)
        };
        self.set_aside.iter().map(explain).collect()
    }
}
