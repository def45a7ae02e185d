//! What the payouts that could not be funded really lack.

use crate::model::{PayoutKey, PerPriority, Priority, Sat, Wait};
use crate::plan::{Planner, Request};

impl Planner<'_> {
    /// The payouts that were set aside, each with what it really lacks. The most urgent get the first
    /// claim on money that is on its way, since it can pay each of them alone but not all.
    pub(in crate::plan) fn waiting(&self) -> Vec<(PayoutKey, Wait)> {
        if self.set_aside.is_empty() {
            return Vec::new();
        }
        let (recent, value) = (self.situation.recent, self.total_value());
        let terms = PerPriority::from_fn(|priority| self.terms(self.rate(priority)));
        let effective_value =
            PerPriority::from_fn(|priority| self.total_effective_value(&terms[priority]));
        let uneconomic = PerPriority::from_fn(|priority| {
            let coins =
                self.pool.iter().filter(|coin| terms[priority].effective_value(coin) <= Sat::ZERO);
            coins.map(|coin| coin.value).sum::<Sat>()
        });
        let (shortfall, mut claimed) = (self.shortfall(), Sat::ZERO);
        let explain = |&(request, wait): &(Request, Wait)| {
            if wait != Wait::Change {
                return (request.key, wait);
            }
            let priority = request.priority;
            let (claim, alone) = match request.bears_fee {
                true => (request.output.amount, request.output.amount - value),
                false => (
                    terms[priority].cost(&request.output),
                    terms[priority].need(&[request.output], 1) - effective_value[priority],
                ),
            };
            let short = claimed + alone - recent.incoming;
            let lacking = short - recent.deposits;
            let wait = match wait {
                _ if short <= Sat::ZERO => wait,
                _ if lacking <= Sat::ZERO => Wait::Deposit,
                _ if lacking <= recent.unusable => Wait::UnusableCoins(recent.unusable),
                _ if lacking <= uneconomic[priority] && !request.bears_fee => Wait::UneconomicCoins,
                _ => return (request.key, Wait::Shortfall(shortfall.max(lacking))),
            };
            claimed += claim;
            (request.key, wait)
        };
        let mut by_urgency: Vec<_> = self.set_aside.iter().collect();
        by_urgency.sort_by_key(|(request, _)| (request.due_at, request.key));
        by_urgency.into_iter().map(explain).collect()
    }

    /// The one deposit that lets the whole queue be paid, due or not. The payouts will be overdue by
    /// the time that it confirms, so their fees are counted at the highest priority's rate.
    pub(in crate::plan) fn shortfall(&self) -> Sat {
        let rates = Priority::ALL.map(|priority| self.rate(priority));
        let (terms, recent) =
            (self.terms(rates.into_iter().max().unwrap_or_default()), self.situation.recent);
        let queue = self.set_aside.iter().map(|(request, _)| request).chain(self.backlog.iter());
        let (mut owed, mut count) = (Sat::ZERO, 0_usize);
        for request in queue {
            let cost =
                if request.bears_fee { request.output.amount } else { terms.cost(&request.output) };
            (owed, count) = ((owed + cost).min(Sat::MAX_MONEY), count + 1);
        }
        // Each batch spends the deposit or the last one's change, and makes change.
        let input = terms.input_fee(terms.change_kind);
        let each_batch =
            terms.frame_fee(self.pool.len() + 1, count + 1) + input + terms.change_fee();
        let overhead = each_batch * count.div_ceil(self.policy.batch_size) + terms.dust;
        let coins = recent.incoming_coins + recent.deposit_coins;
        let incoming = recent.incoming + recent.deposits - input * coins;
        owed + overhead - self.total_effective_value(&terms) - incoming
    }
}
