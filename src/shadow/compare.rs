//! Sets the planner's replay of a recording beside what the wallet did, on equal terms.

use std::collections::{BTreeMap, HashSet};

use bitcoin::ScriptBuf;
use serde::Serialize;

use super::market;
use super::recording::{Payment, Place, Recording, Utxo};
use super::traffic::Counted;
use crate::model::{
    CoinType, FeeRate, Height, Sat, ScriptKind, Timestamp, frame_weight, output_weight,
};
use crate::plan::Policy;
use crate::sim::{self, Blocks, Replay, Waits};

/// What is tried on a recording.
pub struct Terms {
    pub policy: Policy,
    /// How many blocks a payout may wait before it is sent.
    pub wait_blocks: u16,
    pub deposit_confirmations: u32,
    /// Payments to these are transfers, which neither side is charged for.
    pub excluded: HashSet<ScriptBuf>,
}

pub struct Comparison {
    pub report: Report,
    pub replay: Replay,
    /// What each block of the period took.
    pub clearing: Vec<(Height, FeeRate)>,
}

#[derive(Serialize)]
pub struct Report {
    pub first_block: Height,
    pub blocks: u32,
    /// Those before which the mempool was seen.
    pub blocks_watched: usize,
    pub blocks_pruned: usize,
    pub from: Timestamp,
    pub to: Timestamp,
    pub payouts: usize,
    pub wallet_cost_sat: Sat,
    pub payoutd_cost_sat: Sat,
    /// payoutd's share, from 0 to 1.
    pub on_time: Option<f64>,
    /// A payout is on time if it is in one of so many blocks.
    pub deadline_blocks: u32,
    /// What spending a UTXO later is costed at.
    pub later_rate: FeeRate,
    pub change_type: ScriptKind,
    pub transfers: usize,
    pub transfers_sat: Sat,
    pub wallet: Side,
    pub payoutd: Side,
}

#[derive(Default, Serialize)]
pub struct Side {
    pub fee_sat: Sat,
    pub transactions: usize,
    pub utxos: usize,
    /// What spending its UTXOs later costs more than spending the other side's.
    pub utxo_cost_sat: Sat,
    /// The payouts that are not in a block yet.
    pub unconfirmed: usize,
    /// Those that it could not pay. Each is charged a transaction of its own.
    pub unpaid: usize,
    pub unpaid_cost_sat: Sat,
    pub on_time: Option<f64>,
    pub wait: Option<Waits>,
    /// The share of the payouts whose txid is not their first, from 0 to 1.
    pub changed_txid_share: Option<f64>,
    /// Its fees so far and its UTXOs after a block.
    #[serde(skip)]
    pub timeline: BTreeMap<Height, (Sat, usize)>,
    /// Of the inputs that would spend the wallet's own UTXOs.
    #[serde(skip)]
    pub utxo_weight: u64,
    /// What spending all of its UTXOs later costs.
    #[serde(skip)]
    later_sat: Sat,
}

impl Terms {
    pub(super) fn is_payout(&self, payment: &Payment) -> bool {
        !self.excluded.contains(&payment.script)
    }

    fn deadline_blocks(&self) -> u32 {
        u32::from(self.wait_blocks) + u32::from(self.policy.urgency.normal.target_blocks)
    }
}

impl Side {
    fn cost(&self) -> Sat {
        self.fee_sat + self.utxo_cost_sat + self.unpaid_cost_sat
    }
}

pub fn compare(recording: &Recording, terms: &Terms) -> Comparison {
    let (first, next) = (recording.first_block(), recording.next_block());
    let (trace, counted, rows) =
        (recording.trace(terms), recording.counted(), market::rows(recording));
    let later_rate = market::later_rate(&rows);
    let change_kind = change_kind(recording, terms.policy.change_kind);
    let policy = Policy { change_kind, ..terms.policy.clone() };
    let blocks = Blocks::recorded(&[&rows[..], &market::assumed(recording, &rows)].concat());
    let replay = sim::replay_on_market(&policy, &trace, &blocks, terms.wait_blocks, true);

    let mut wallet = wallets_side(recording, terms, later_rate);
    let mut payoutd = planners_side(&replay, next, change_kind, later_rate);
    let common = wallet.later_sat.min(payoutd.later_sat);
    for side in [&mut wallet, &mut payoutd] {
        side.utxo_cost_sat = side.later_sat - common;
    }
    let payments = || counted.iter().flat_map(|one| one.movement.payments());
    let transfers = || payments().filter(|payment| !terms.is_payout(payment));
    let moment = |seconds: u32| Timestamp(i64::from(seconds) * 1000);
    let report = Report {
        first_block: first,
        blocks: next - first,
        blocks_watched: recording.quotes.range(first..next).count(),
        blocks_pruned: (first..next).filter(|at| !recording.clearing.contains_key(at)).count(),
        from: moment(recording.start.time),
        to: moment(recording.tip.time),
        payouts: payments().count() - transfers().count(),
        wallet_cost_sat: wallet.cost(),
        payoutd_cost_sat: payoutd.cost(),
        on_time: payoutd.on_time,
        deadline_blocks: terms.deadline_blocks(),
        later_rate,
        change_type: change_kind.script,
        transfers: transfers().count(),
        transfers_sat: transfers().map(|payment| payment.amount).sum(),
        wallet,
        payoutd,
    };
    let period = rows.iter().filter(|row| row.height >= first);
    let clearing = period.filter_map(|row| Some((row.height, row.clearing_rate?))).collect();
    Comparison { report, replay, clearing }
}

/// The heaviest of the wallet's coins that change of this type could be like.
fn change_kind(recording: &Recording, wanted: CoinType) -> CoinType {
    let made = recording.transactions.values().flat_map(|movement| movement.kept.values());
    let kinds = recording.opening.values().chain(made).map(|utxo| utxo.kind);
    kinds.filter(|kind| kind.script == wanted.script).max().unwrap_or(wanted)
}

/// Nobody pays more to spend a coin than it is worth.
fn spending(Utxo { value, kind }: Utxo, rate: FeeRate) -> Sat {
    rate.fee(kind.input_weight()).min(value)
}

fn share(part: usize, whole: usize) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

fn planners_side(replay: &Replay, next: Height, change: CoinType, later_rate: FeeRate) -> Side {
    let bidding = replay.bidding.iter();
    let mined = replay.bidding.as_ref().filter(|_| replay.payouts_paid > 0);
    let on_time = bidding.clone().map(|bidding| bidding.on_time.normal.on_time).sum();
    let assumed = bidding.flat_map(|it| &it.broadcasts).filter(|it| it.mined >= Some(next));
    let alone =
        frame_weight(1, 2, change.is_segwit()) + change.input_weight() + change.output_weight() * 2;
    let coins = replay.coins.iter().map(|coin| Utxo { value: coin.value, kind: coin.kind });
    let timeline = replay.timeline.iter().map(|at| (at.block.min(next), (at.fee_sat, at.coins)));
    Side {
        fee_sat: replay.fee_sat,
        transactions: replay.transactions.len(),
        utxos: replay.coins_left,
        unconfirmed: assumed.map(|broadcast| broadcast.sent.payouts_sat.len()).sum(),
        unpaid: replay.payouts_left,
        unpaid_cost_sat: replay.closing_rate.fee(alone * replay.payouts_left as u64),
        on_time: share(on_time, replay.payouts_paid + replay.payouts_left),
        wait: mined.map(|it| it.wait),
        changed_txid_share: mined.map(|it| it.changed_txid_share),
        timeline: timeline.collect(),
        later_sat: coins.map(|utxo| spending(utxo, later_rate)).sum(),
        ..Side::default()
    }
}

fn wallets_side(recording: &Recording, terms: &Terms, later_rate: FeeRate) -> Side {
    let (mut side, mut utxos) = (Side::default(), recording.opening.clone());
    let (mut waits, mut changed, replaced) = (Vec::new(), 0, recording.replaced_payments());
    side.timeline.insert(recording.first_block(), (Sat::ZERO, utxos.len()));
    for block in recording.counted().chunk_by(|one, next| one.block == next.block) {
        utxos.extend(block.iter().flat_map(Counted::outputs));
        for one in block {
            let Some(spend) = &one.movement.spend else { continue };
            let cost = |utxo| spending(utxo, later_rate);
            let spent: Sat = spend.inputs.iter().filter_map(|it| utxos.remove(it)).map(cost).sum();
            let kept: Sat = one.outputs().map(|(_, utxo)| cost(utxo)).sum();
            let (payouts, transfers): (Vec<_>, Vec<_>) =
                spend.payments.iter().partition(|payment| terms.is_payout(payment));
            // Each output bears its own fee, and the rest is shared by amount.
            let fee_of = |outputs: &[&Payment]| {
                spend.rate().fee(outputs.iter().map(|it| output_weight(&it.script)).sum())
            };
            let shared = spend.fee - fee_of(&payouts) - fee_of(&transfers);
            side.fee_sat += spend.fee - fee_of(&transfers) - part_of(shared, &transfers, &payouts);
            // A transfer is no free sweep: the coins that it used up count as still to be spent.
            side.later_sat += part_of(spent - kept, &transfers, &payouts);
            side.transactions += usize::from(transfers.is_empty() || !payouts.is_empty());

            let is_mined = matches!(one.movement.place, Place::Mined(_));
            side.unconfirmed += if is_mined { 0 } else { payouts.len() };
            // How long it waited is known only of a payout that came while the wallet was watched.
            for payment in
                payouts.iter().filter(|it| recording.quotes.contains_key(&one.arrival(it)))
            {
                waits.push(one.block - one.arrival(payment) + 1);
                let was_replaced = |coin| replaced.contains(&(coin, &payment.script));
                changed += usize::from(spend.inputs.iter().any(was_replaced));
            }
        }
        side.timeline.insert(block[0].block, (side.fee_sat, utxos.len()));
    }
    side.timeline.insert(recording.next_block(), (side.fee_sat, utxos.len()));
    side.later_sat += utxos.values().map(|&utxo| spending(utxo, later_rate)).sum();
    let utxo_weight = utxos.values().map(|utxo| utxo.kind.input_weight().to_wu()).sum();
    let on_time = waits.iter().filter(|&&blocks| blocks <= terms.deadline_blocks()).count();
    Side {
        utxos: utxos.len(),
        utxo_weight,
        on_time: share(on_time, waits.len()),
        changed_txid_share: share(changed, waits.len()),
        wait: (!waits.is_empty()).then(|| Waits::of(waits)),
        ..side
    }
}

/// The part of `sum` that falls to `these`, by amount.
fn part_of(sum: Sat, these: &[&Payment], others: &[&Payment]) -> Sat {
    let amount = |all: &[&Payment]| all.iter().map(|it| i128::from(it.amount.0)).sum::<i128>();
    let part = (i128::from(sum.0) * amount(these)).checked_div(amount(these) + amount(others));
    Sat(part.unwrap_or(0) as i64)
}
