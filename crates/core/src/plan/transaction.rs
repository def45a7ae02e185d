//! Building a transaction, and checking it without trusting whoever planned or signed it.

use std::collections::{HashMap, HashSet};

use bitcoin::absolute::LockTime;
use bitcoin::transaction::Version;
use bitcoin::{OutPoint, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Weight};
use rand::Rng;
use rand::seq::SliceRandom;

use super::Policy;
use crate::model::{Height, Payee, Sat, WalletCoin, output_weight};

/// Inputs and outputs come in random order, so that position does not give the change away.
pub fn build(
    coins: &[WalletCoin],
    mut output: Vec<TxOut>,
    tip: Height,
    rng: &mut impl Rng,
) -> Transaction {
    let spend = |coin: &WalletCoin| TxIn {
        previous_output: coin.outpoint,
        sequence: Sequence::ENABLE_RBF_NO_LOCKTIME,
        ..TxIn::default()
    };
    let mut input: Vec<TxIn> = coins.iter().map(spend).collect();
    input.shuffle(rng);
    output.shuffle(rng);
    // Against fee sniping: a miner who rewrites the last block cannot put this transaction in it.
    let lock_time = LockTime::from_height(tip).unwrap_or(LockTime::ZERO);
    Transaction { version: Version::TWO, lock_time, input, output }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a planned transaction failed its check and was not signed: {0}")]
pub struct AuditError(&'static str);

/// What a transaction is allowed to do.
pub struct Audit<'a> {
    pub coins: &'a [WalletCoin],
    pub payees: &'a [Payee],
    /// Scripts that the wallet has confirmed to be its own.
    pub change: &'a [ScriptBuf],
}

impl Audit<'_> {
    /// Returns the fee, if the outputs are exactly the payouts plus change and the caps hold.
    pub fn check(&self, unsigned: &Transaction, policy: &Policy) -> Result<Sat, AuditError> {
        let spent: HashSet<OutPoint> = spends(unsigned).collect();
        if spent.len() != unsigned.input.len()
            || spent.len() != self.coins.len()
            || !self.coins.iter().all(|coin| spent.contains(&coin.outpoint))
        {
            return Err(AuditError("its inputs are not the chosen coins"));
        }
        let places = locate(self.payees, unsigned, &[]);
        let paying: HashSet<u32> = places.iter().flatten().copied().collect();
        if paying.len() != self.payees.len() {
            return Err(AuditError("a payout is missing"));
        }
        let is_change = |output: &TxOut| {
            self.change.contains(&output.script_pubkey)
                && output.value >= output.script_pubkey.minimal_non_dust()
        };
        if !(0..)
            .zip(&unsigned.output)
            .all(|(vout, output)| paying.contains(&vout) || is_change(output))
        {
            return Err(AuditError("an output is neither a payout nor the wallet's change"));
        }
        let fee = self.coins.iter().map(|coin| coin.value).sum::<Sat>()
            - unsigned.output.iter().map(|output| Sat::from(output.value)).sum();
        let weight =
            unsigned.weight() + self.coins.iter().map(|coin| coin.kind.input_weight()).sum();
        let at_max = policy.terms(policy.fees.max_rate, true);
        // A remainder too small for change goes to the miner, on top of the rate.
        let most = at_max.rate.whole_fee(weight)
            + at_max.dust.max(at_max.make_change)
            + at_max.change_fee();
        if fee <= Sat::ZERO || fee > most.min(policy.fees.max_batch_fee) {
            return Err(AuditError("its fee is outside the caps"));
        }
        Ok(fee)
    }
}

/// Whether `signed` is `unsigned` with nothing but signatures added.
pub fn is_signed_copy(signed: &Transaction, unsigned: &Transaction) -> bool {
    let mut stripped = signed.clone();
    for input in &mut stripped.input {
        input.script_sig = ScriptBuf::new();
        input.witness.clear();
    }
    stripped == *unsigned
}

pub fn spends(transaction: &Transaction) -> impl Iterator<Item = OutPoint> {
    transaction.input.iter().map(|input| input.previous_output)
}

/// The output that pays each payout. No output pays two, and none of those `taken` pays any.
pub fn locate(payees: &[Payee], transaction: &Transaction, taken: &[u32]) -> Vec<Option<u32>> {
    let mut free: HashMap<_, Vec<u32>> = HashMap::new();
    for (vout, output) in transaction.output.iter().enumerate().rev() {
        if !taken.contains(&(vout as u32)) {
            free.entry((&output.script_pubkey, Sat::from(output.value)))
                .or_default()
                .push(vout as u32);
        }
    }
    payees.iter().map(|payee| free.get_mut(&(&payee.script, payee.amount))?.pop()).collect()
}

/// Each payout's share of a fee. A share that the recipient bore is fixed, and the other payouts
/// split the rest by the size of their outputs.
pub fn fee_shares(fee: Sat, payees: &[Payee]) -> Vec<Sat> {
    let borne: Sat = payees.iter().filter_map(|payee| payee.fee_borne).sum();
    let weight = |payee: &Payee| match payee.fee_borne {
        Some(_) => Weight::ZERO,
        None => output_weight(&payee.script),
    };
    let rest = shares((fee - borne).max(Sat::ZERO), &payees.iter().map(weight).collect::<Vec<_>>());
    payees.iter().zip(rest).map(|(payee, share)| payee.fee_borne.unwrap_or(share)).collect()
}

/// Splits a fee by the weights, to the satoshi.
pub fn shares(fee: Sat, weights: &[Weight]) -> Vec<Sat> {
    let total = i128::from(weights.iter().copied().sum::<Weight>().to_wu().max(1));
    let (mut weight_so_far, mut given) = (0, Sat::ZERO);
    let share = |weight: &Weight| {
        weight_so_far += i128::from(weight.to_wu());
        let due = Sat((i128::from(fee.0) * weight_so_far / total) as i64);
        due - std::mem::replace(&mut given, due)
    };
    weights.iter().map(share).collect()
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;
    use crate::model::{CoinType, PayoutKey};

    #[test]
    fn the_audit_passes_only_payouts_and_own_change_at_a_capped_fee() {
        let script = |byte| ScriptBuf::from_bytes(vec![byte; 25]);
        let coins = [WalletCoin {
            outpoint: OutPoint::null(),
            value: Sat(5_000_000),
            kind: CoinType::P2PKH,
        }];
        let payee = |key| Payee {
            key: PayoutKey(key),
            script: script(1),
            amount: Sat(10_000),
            fee_borne: None,
        };
        let audit = Audit { coins: &coins, payees: &[payee(1), payee(2)], change: &[script(2)] };
        let check = |outputs: &[(u8, i64)]| {
            let output = |&(byte, sat): &(u8, i64)| TxOut {
                script_pubkey: script(byte),
                value: Sat(sat).into(),
            };
            let mut rng = rand::rngs::SmallRng::seed_from_u64(1);
            audit.check(
                &build(&coins, outputs.iter().map(output).collect(), 1, &mut rng),
                &Policy::default(),
            )
        };
        assert_eq!(check(&[(1, 10_000), (1, 10_000), (2, 4_975_000)]), Ok(Sat(5000)));
        assert!(check(&[(1, 10_000), (2, 4_985_000)]).is_err(), "one of two equal payouts");
        assert!(
            check(&[(1, 10_000), (1, 10_000), (1, 10_000), (2, 4_965_000)]).is_err(),
            "paid twice"
        );
        assert!(
            check(&[(1, 10_000), (1, 10_000), (3, 4_975_000)]).is_err(),
            "change to a stranger"
        );
        assert!(check(&[(1, 10_000), (1, 10_000)]).is_err(), "change forgotten");
    }

    #[test]
    fn shares_add_up_to_the_fee() {
        let weights = [136, 124, 172].map(Weight::from_wu);
        assert_eq!(shares(Sat(1000), &weights), [Sat(314), Sat(287), Sat(399)]);
    }
}
