//! The planner at default settings, with past blocks and a mempool.

mod bumps;
mod rounds;
mod sweeps;
mod transfers;

use rand::{RngExt, SeedableRng};

use super::outlook::{Cluster, Excess, Held, Outlook, Package, Presence, Unconfirmed};
use super::steps::{Choice, Plan};
use super::*;
use crate::model::{BatchId, CoinType, PerPriority};

const NOW: Timestamp = Timestamp(1 << 40);
const TIP: Height = 1000;
const RELAY_RATE: FeeRate = FeeRate::per_kvb(100);

fn vb(sat: i64) -> FeeRate {
    FeeRate::per_vb(sat)
}

fn coin(id: usize, value: i64) -> Coin {
    Coin { value: Sat(value), kind: CoinType::P2PKH, id }
}

/// A payout that falls due in so many blocks.
fn payout(key: i64, amount: i64, priority: Priority, due_in: u32) -> Request {
    let target = Height::from(Policy::default().urgency[priority].target_blocks);
    Request {
        key: PayoutKey(key),
        output: Output { amount: Sat(amount), weight: CoinType::P2PKH.output_weight() },
        priority,
        due_at: NOW + BLOCK_INTERVAL * due_in,
        may_hold: true,
        deadline: TIP + due_in + target,
        bears_fee: false,
    }
}

fn due(key: i64, amount: i64) -> Request {
    payout(key, amount, Priority::Normal, 0)
}

/// Blocks that took anything from `low` to `high` sat/vB.
fn moving(blocks: usize, low: i64, high: i64) -> Vec<Option<FeeRate>> {
    let mut rng = rand::rngs::SmallRng::seed_from_u64(7);
    (0..blocks)
        .map(|_| Some(FeeRate::per_kvb(rng.random_range(low * 1000..=high * 1000))))
        .collect()
}

/// A batch in the mempool that pays this rate, and has change if its coins leave any.
fn unconfirmed(id: i64, payouts: &[Request], inputs: &[Coin], rate: FeeRate) -> Unconfirmed {
    let weight = |change| tx_builder::weight_of(&Policy::default(), inputs, payouts, change);
    let left = total_value(inputs) - total_amount(payouts);
    let change = Some(left - rate.whole_fee(weight(1))).filter(|&change| change > Sat::ZERO);
    let fee = left - change.unwrap_or_default();
    Unconfirmed {
        id: BatchId(id),
        method: if payouts.is_empty() { Method::Consolidation } else { Method::Fallback },
        payouts: payouts.to_vec(),
        excess: None,
        inputs: inputs.to_vec(),
        change: change.iter().map(|change| coin(1_000_000 + id as usize, change.0)).collect(),
        own: Package { count: 1, weight: weight(change.iter().count()), fee },
        sweep_fee: if payouts.is_empty() { fee } else { Sat::ZERO },
        presence: Presence::InMempool(Cluster {
            ancestors: Package::NONE,
            descendants: Vec::new(),
        }),
        is_unbroadcast: false,
        holds_up: Vec::new(),
        parents: Vec::new(),
        versions: 1,
        signed_at: TIP - 1,
        replaced_fee: None,
        entered_at: None,
        order: None,
        pays_stopped: false,
        is_replacement_refused: false,
        is_child_refused: false,
    }
}

fn evicted(batch: Unconfirmed) -> Unconfirmed {
    Unconfirmed { presence: Presence::PricedOut, change: Vec::new(), ..batch }
}

#[derive(Clone)]
struct Case {
    policy: Policy,
    blocks: Vec<Option<FeeRate>>,
    market: Market,
    recent: Recent,
    is_signed_by_hand: bool,
    coins: Vec<i64>,
    /// So many of the first coins are of an inactive descriptor.
    retired: usize,
    queue: Vec<Request>,
    unconfirmed: Vec<Unconfirmed>,
    held: Vec<Held>,
    transfers: Vec<Request>,
    excess: Excess,
    is_paused: bool,
}

impl Default for Case {
    fn default() -> Self {
        let (policy, recent, is_signed_by_hand, retired, queue, unconfirmed, held) =
            Default::default();
        let market = Market {
            estimates: PerPriority::from_fn(|_| Some(vb(25))),
            next_block: Some(vb(20)),
            mempool_min_fee: RELAY_RATE,
            incremental_relay_fee: RELAY_RATE,
        };
        let (blocks, coins) = (moving(500, 10, 30), vec![100_000_000; 6]);
        Self {
            policy,
            blocks,
            market,
            recent,
            is_signed_by_hand,
            coins,
            retired,
            queue,
            unconfirmed,
            held,
            transfers: Vec::new(),
            excess: Excess::default(),
            is_paused: false,
        }
    }
}

impl Case {
    fn in_batches_of(size: usize) -> Self {
        Self { policy: Policy::default().with_batch_size(size), ..Self::default() }
    }

    fn with_outlook<T>(&self, ask: impl Fn(&Outlook) -> T) -> T {
        ask(&Outlook {
            now: NOW,
            tip: TIP,
            market: self.market,
            past: &PastRates::new(self.blocks.clone()),
            recent: Recent {
                incoming: self.unconfirmed.iter().map(Unconfirmed::returned).sum(),
                ..self.recent
            },
            is_signed_by_hand: self.is_signed_by_hand,
            is_paused: self.is_paused,
            sweep_order: None,
            transfers: self.transfers.clone(),
            excess: self.excess,
            queue: self.queue.clone(),
            unconfirmed: self.unconfirmed.clone(),
            held: self.held.clone(),
            left_out: Vec::new(),
            unpaired_change: Vec::new(),
            retired: self.pool().take(self.retired).collect(),
        })
    }

    fn pool(&self) -> impl Iterator<Item = Coin> {
        self.coins.iter().zip(10_000..).map(|(&value, id)| coin(id, value))
    }

    fn plan(&self) -> Plan {
        self.with_outlook(|outlook| {
            decide(&self.policy, outlook, &mut self.pool().collect(), || ())
        })
    }

    /// The best choice of each step.
    fn choices(&self) -> Vec<Choice> {
        self.plan().steps.into_iter().map(|mut step| step.choices.remove(0)).collect()
    }

    #[track_caller]
    fn only_choice(&self) -> Choice {
        let mut choices = self.choices();
        assert_eq!(choices.len(), 1, "{choices:#?}");
        choices.remove(0)
    }

    fn keys(&self) -> Vec<Vec<i64>> {
        let keys =
            |choice: &Choice| choice.batch.payouts.iter().map(|request| request.key.0).collect();
        self.choices().iter().map(keys).collect()
    }
}
