//! How much the wallet can pay with, what should leave it or come in, and where a transfer goes.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use bitcoin::{OutPoint, ScriptBuf, Weight};

use super::{Ledger, Prospect, Revision, TxRecord};
use crate::model::{BatchId, PayoutKey, Sat, WalletCoin};

/// A smaller excess is not worth a transaction.
const LEAST_EXCESS: Sat = Sat(10_000);
/// An automatic transfer is no larger than the inputs of this weight can pay with a tenth to spare.
const INPUTS_WEIGHT: Weight = Weight::from_vb_unchecked(90_000);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Levels {
    pub low: Option<Sat>,
    pub target: Option<Sat>,
    pub high: Option<Sat>,
}

/// One of cold storage's addresses, in the order of their indexes.
#[derive(Default)]
pub struct ColdAddress {
    pub script: ScriptBuf,
    /// The payouts and transfers to it that are not cancelled.
    pub users: Vec<PayoutKey>,
    /// Whether an outside transaction has an output to it.
    pub is_paid_outside: bool,
    /// Those outputs that are unexplained, each with when it became so, and its amount.
    pub suspects: Vec<(Revision, Sat)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Aim {
    pub index: usize,
    /// An unexplained output goes there, so the transfer will be blocked.
    pub is_in_doubt: bool,
}

impl Levels {
    /// `funds` are those that are not owed to anyone, and `coins` the confirmed ones.
    pub fn excess(&self, funds: Sat, coins: &[WalletCoin]) -> Option<Sat> {
        let excess = (funds > self.high?).then_some(funds - self.target?)?;
        Some(excess.min(most_in_one_transaction(coins))).filter(|&sat| sat >= LEAST_EXCESS)
    }

    /// Whether a transfer that leaves these funds is still in excess. Payouts come all the time, and
    /// each new version costs a fee, so a tenth of the target may be missing.
    pub fn can_spare(&self, left: Sat) -> bool {
        self.high.and(self.target).is_some_and(|target| left.0 >= target.0 / 10 * 9)
    }

    pub fn refill(&self, funds: Sat) -> Option<Sat> {
        let low = self.low.filter(|&low| funds < low)?;
        Some(self.target.unwrap_or(low) - funds)
    }
}

fn most_in_one_transaction(coins: &[WalletCoin]) -> Sat {
    let mut coins = coins.to_vec();
    coins.sort_unstable_by_key(|coin| Reverse(coin.value));
    let (mut weight, mut value) = (Weight::ZERO, Sat::ZERO);
    for coin in coins {
        weight += coin.kind.input_weight();
        if weight > INPUTS_WEIGHT {
            return Sat(value.0 / 10 * 9);
        }
        value += coin.value;
    }
    Sat::UNLIMITED
}

impl ColdAddress {
    pub fn is_used(&self) -> bool {
        self.is_paid_outside || !self.users.is_empty()
    }
}

/// Cold storage's addresses, for giving each transfer one of its own.
pub struct ColdStorage {
    pub addresses: Vec<ColdAddress>,
    /// The place of the address that each transfer has to itself.
    own: HashMap<PayoutKey, usize>,
    in_doubt: Vec<usize>,
    /// None before this place is free.
    next: usize,
}

impl ColdStorage {
    pub fn new(addresses: Vec<ColdAddress>) -> Self {
        let places = addresses.iter().enumerate();
        let own = places.clone().filter_map(|(place, address)| match address.users[..] {
            [key] if !address.is_paid_outside => Some((key, place)),
            _ => None,
        });
        let in_doubt = places.filter(|(_, it)| !it.suspects.is_empty()).map(|(place, _)| place);
        Self { own: own.collect(), in_doubt: in_doubt.collect(), next: 0, addresses }
    }

    /// Where a transfer that is not signed goes: to its own address, or else to the first unused one,
    /// so that transfers which were given up leave no gap.
    ///
    /// A restored database has forgotten which address a transfer had. So while any of them has an
    /// unexplained output that was not `cleared` for it, it goes there, and rule 9 blocks it.
    pub fn aim(&mut self, key: PayoutKey, amount: Sat, cleared: Revision) -> Aim {
        let suspects = self.in_doubt.iter().flat_map(|&index| {
            let all = self.addresses[index].suspects.iter();
            let open = all.filter(|&&(since, _)| since > cleared);
            open.map(move |&(.., sat)| (sat != amount, index))
        });
        if let Some((_, index)) = suspects.min() {
            return Aim { index, is_in_doubt: true };
        }
        let index = *self.own.entry(key).or_insert_with(|| {
            while self.next + 1 < self.addresses.len() && self.addresses[self.next].is_used() {
                self.next += 1;
            }
            self.addresses[self.next].users.push(key);
            self.next
        });
        Aim { index, is_in_doubt: false }
    }
}

/// An automatic transfer that is in no block, and that a miner could still take.
#[derive(Clone, Copy, Debug, Default)]
pub struct PendingExcess {
    /// `None` if only an outside transaction makes it.
    pub batch: Option<BatchId>,
    /// What the batch's current version moves, which is nothing once that has left it out.
    pub amount: Sat,
    /// What that version costs, unless payouts share it.
    pub fee: Sat,
    /// Its coins that have been frozen since, and so are no funds.
    pub frozen: Sat,
}

impl Ledger {
    pub fn pending_excess(&self) -> Option<PendingExcess> {
        let automatic = self.payouts.values().filter(|payout| payout.is_automatic);
        let mut carriers = automatic.flat_map(|payout| self.live_carriers(payout.payee.key));
        let (carrier, _) = carriers.rfind(|(it, _)| !it.is_mined() && !self.graph.has_lost(it))?;
        let batch = carrier.batch();
        let Some(pending) = batch.and_then(|id| self.pending_batch(self.batches.get(&id)?)) else {
            return Some(PendingExcess { batch, ..PendingExcess::default() });
        };
        let current = pending.current();
        let payouts = current.payouts().filter_map(|key| self.payouts.get(&key));
        let amount = payouts.filter(|it| it.is_automatic).map(|it| it.payee.amount).sum();
        let fee = if current.payments.len() == 1 { current.fee } else { Sat::ZERO };
        let coins = batch.and_then(|id| self.batches.get(&id)).into_iter().flat_map(|it| &it.coins);
        let frozen = coins.filter(|coin| {
            self.freezes.is_frozen(coin.outpoint) && current.inputs().any(|it| it == coin.outpoint)
        });
        Some(PendingExcess { batch, amount, fee, frozen: frozen.map(|coin| coin.value).sum() })
    }

    /// What is left to pay with once all that is signed has been paid. Unlike the node's balance, it
    /// does not move when a batch leaves the mempool or is with a signer.
    pub fn funds(&self, confirmed: &[WalletCoin]) -> Sat {
        let pending_batches = self.batches.values().filter_map(|batch| self.pending_batch(batch));
        let ours = pending_batches.map(|it| it.current());
        let outside =
            self.graph.entries().filter(|it| it.is_outside() && self.graph.in_mempool(it));
        let mut pending: Vec<&TxRecord> = ours.chain(outside).collect();
        // One that rests on a vanished deposit, or on a parent that has dropped out, brings no change.
        let standing: HashSet<_> = pending.iter().map(|it| it.key).collect();
        let is_missing = |parent: &TxRecord| !parent.is_mined() && !standing.contains(&parent.key);
        pending.retain(|it| {
            self.graph.prospect(it) == Prospect::Minable
                && !it.inputs().filter_map(|coin| self.graph.named(coin.txid)).any(is_missing)
        });

        let mut coins: HashMap<OutPoint, Sat> =
            confirmed.iter().map(|coin| (coin.outpoint, coin.value)).collect();
        for entry in &pending {
            let txid = entry.txid().unwrap_or_else(|| entry.transaction.compute_txid());
            coins.extend(
                entry.kept_outputs().map(|(vout, it)| (OutPoint::new(txid, vout), it.value.into())),
            );
        }
        pending.iter().flat_map(|entry| entry.inputs()).for_each(|coin| _ = coins.remove(&coin));
        coins.retain(|&coin, _| !self.freezes.is_frozen(coin));

        let carried: HashSet<PayoutKey> = pending.iter().flat_map(|it| it.payouts()).collect();
        let left_out = self.payouts.values().filter(|payout| {
            payout.status.is_in_flight()
                && !payout.is_automatic
                && !carried.contains(&payout.payee.key)
        });
        coins.into_values().sum::<Sat>() - left_out.map(|payout| payout.payee.amount).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::CoinType;

    #[test]
    fn the_excess_goes_down_to_the_target_and_a_refill_up_to_it() {
        let [low, target, high] = [1, 3, 5].map(|millions| Some(Sat(millions * 1_000_000)));
        let levels = Levels { low, target, high };
        let at = |sat| (levels.refill(Sat(sat)), levels.excess(Sat(sat), &[]));
        assert_eq!([at(1_000_000), at(5_000_000)], [(None, None); 2]);
        assert_eq!(at(999_999), (Some(Sat(2_000_001)), None));
        assert_eq!(at(5_000_001), (None, Some(Sat(2_000_001))));

        let coin =
            WalletCoin { outpoint: OutPoint::null(), value: Sat(50_000), kind: CoinType::P2PKH };
        let of_small_coins = levels.excess(Sat(100_000_000), &[coin; 2000]).unwrap();
        assert!((25_000_000..30_000_000).contains(&of_small_coins.0), "{of_small_coins}");
    }

    #[test]
    fn a_transfer_gets_its_own_address_unless_one_may_have_been_paid_for_it() {
        let storage = |count: usize, outside: &[(usize, i64)]| {
            let mut addresses: Vec<_> = (0..count).map(|_| ColdAddress::default()).collect();
            addresses[0].users.push(PayoutKey(1));
            for &(place, sat) in outside {
                addresses[place].is_paid_outside = true;
                addresses[place].suspects.push((Revision(3 - place as i64), Sat(sat)));
            }
            ColdStorage::new(addresses)
        };
        let index = |cold: &mut ColdStorage, key, cleared| {
            let Aim { index, is_in_doubt } = cold.aim(PayoutKey(key), Sat(700), cleared);
            (index, is_in_doubt)
        };
        let cold = &mut storage(5, &[]);
        assert_eq!([1, 2, 3, 2].map(|key| index(cold, key, Revision(0)).0), [0, 1, 2, 1]);
        assert_eq!(index(&mut storage(1, &[]), 2, Revision(0)), (0, false), "a single address");

        let cold = &mut storage(5, &[(1, 600), (2, 700)]);
        assert_eq!(index(cold, 1, Revision(0)), (2, true), "its own amount comes first");
        assert_eq!(index(cold, 2, Revision(1)), (1, true));
        assert_eq!(index(cold, 2, Revision(2)), (3, false));
    }
}
