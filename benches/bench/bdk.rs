//! `bdk_coin_select` on the same rounds: its lowest-fee search or its largest coins, whichever
//! is cheaper.

use bdk_coin_select::metrics::LowestFee;
use bdk_coin_select::{
    Candidate, ChangePolicy, CoinSelector, DrainWeights, FeeRate, Target, TargetFee, TargetOutputs,
};

use crate::data::{Instance, Instances, Totals};
use crate::paper::Setting;
use crate::{heading, seconds};

/// With 5,000, a transaction takes up to 12 seconds.
const MAX_ROUNDS: usize = 1000;
const TRANSACTIONS: usize = 5;
const CHANGE: DrainWeights =
    DrainWeights { output_weight: 34 * 4, spend_weight: 148 * 4, n_outputs: 1 };

fn coin(value: u64) -> Candidate {
    Candidate { value, weight: 148 * 4, input_count: 1, is_segwit: false }
}

/// The fees of the first batches, with so many rounds of search for each.
fn pay(instance: &Instance, setting: &Setting, rounds: usize) -> f64 {
    let mut coins: Vec<Candidate> =
        instance.coins.iter().map(|&value| coin(value as u64)).collect();
    let rate = FeeRate::from_sat_per_vb(setting.rate as f32);
    // With no price on spending the change later, it minimises just the fee that is compared here.
    let (long_term_feerate, change_policy) = (FeeRate::ZERO, ChangePolicy::min_value(CHANGE, 546));
    let mut fees = 0;
    for batch in instance.payouts.chunks(setting.size as usize).take(TRANSACTIONS) {
        let outputs =
            TargetOutputs::fund_outputs(batch.iter().map(|&amount| (34 * 4, amount as u64)));
        let target = Target { outputs, fee: TargetFee::from_feerate(rate) };
        let change = |selector: &CoinSelector| selector.drain_value(target, change_policy);
        let fee =
            |selector: &CoinSelector| selector.fee(target.value(), change(selector).unwrap_or(0));
        let (mut searched, mut largest) = (CoinSelector::new(&coins), CoinSelector::new(&coins));
        let metric = LowestFee { target, long_term_feerate, change_policy };
        let is_found = rounds > 0 && searched.run_bnb(metric, rounds).is_ok();
        largest.sort_candidates_by_descending_value_pwu();
        largest.select_until_target_met(target).unwrap();
        let selector = if is_found && fee(&searched) < fee(&largest) { searched } else { largest };
        fees += fee(&selector);
        let change = change(&selector);
        // `unselected` would leave out the coins that the search has ruled out.
        let unspent = selector.candidates().filter(|&(place, _)| !selector.is_selected(place));
        coins = unspent.map(|(_, coin)| coin).chain(change.map(coin)).collect();
    }
    fees as f64
}

pub fn compare(source: &Instances) {
    let instances = source.load();
    heading(
        "γ | M | bdk, sat a payout | payoutd, of that | Times faster | Than bdk with no search",
    );
    let transactions = (instances.len() * TRANSACTIONS) as f64;
    for setting in Setting::all(source) {
        let [(fees, searching), (_, sorting)] = [MAX_ROUNDS, 0].map(|rounds| {
            let mut fees = 0.0;
            let all = || fees = instances.iter().map(|each| pay(each, &setting, rounds)).sum();
            let took = seconds(all);
            (fees, took / transactions)
        });
        let cost = fees / transactions / setting.size;
        let options = format!("{} --rounds {TRANSACTIONS}", setting.options("leverage"));
        let ours = Totals::simulate(&instances, &options);
        let planning = ours.sum("/planning_micros") / 1e6 / ours.transactions();
        println!(
            "| {} | {} | {cost:.1} | {:.4} | {:.0} | {:.1} |",
            setting.rate,
            setting.size,
            ours.per_payout() / cost,
            searching / planning,
            sorting / planning
        );
    }
}
