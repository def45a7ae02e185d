//! The wallet of a replay. Like the daemon, it only tells the planner what is so and obeys.

use std::collections::{HashMap, HashSet, VecDeque};

use bitcoin::Weight;

use super::mempool::{Mempool, MempoolEntry};
use super::outcome::{Bidding, Broadcast, MinedPayout, Replay};
use super::{Arrivals, Mint, Sent};
use crate::model::{
    BLOCK_INTERVAL, BatchId, FeeRate, Height, Method, PayoutKey, Priority, Sat, Timestamp,
    blocks_late,
};
use crate::plan::outlook::{Held, Outlook, Package, Unconfirmed};
use crate::plan::steps::{Action, Choice};
use crate::plan::transaction::shares;
use crate::plan::{Batch, DAY, Market, PastRates, Policy, Quote, Recent, Request, decide};
use crate::select::{Coin, UtxoPool};

/// The daemon follows a mined batch for this many blocks, by default.
const FINALITY: Height = 6;

pub(super) struct Wallet {
    pub policy: Policy,
    mint: Mint,
    pool: UtxoPool,
    pub queue: Vec<Request>,
    held: Vec<Held>,
    mempool: Mempool,
    batches: i64,
    /// Of the last day.
    spending: VecDeque<Spent>,
    /// The change of first transactions that were mined with no second waiting, and when.
    unpaired: Vec<(Height, BatchId, Coin)>,
    /// What transfers have yet to take, and the coins that they have used up.
    to_transfer: Sat,
    pub transferred: Vec<Coin>,
    /// Of the payouts that are not yet mined.
    promises: HashMap<PayoutKey, Promise>,
    pub result: Replay,
    pub bidding: Bidding,
}

/// What a client has been told of a payout.
struct Promise {
    fee: Option<Sat>,
    /// The place of the first broadcast that paid it.
    first_sent: Option<usize>,
}

/// What one broadcast added to those that it replaced.
struct Spent {
    at: Timestamp,
    outflow: Sat,
    sweep_fee: Sat,
    payouts: usize,
    is_new_batch: bool,
}

pub(super) fn time_of(block: Height) -> Timestamp {
    Timestamp::default() + BLOCK_INTERVAL * block
}

fn blocks_in(span: std::time::Duration) -> Height {
    Height::try_from(span.as_secs() / BLOCK_INTERVAL.as_secs()).unwrap_or(Height::MAX)
}

impl Wallet {
    pub fn new(policy: Policy) -> Self {
        let mint = Mint { kind: policy.change_kind, made: 0 };
        let (pool, queue, held, mempool, spending, unpaired, result, bidding) = Default::default();
        Self {
            policy,
            mint,
            pool,
            queue,
            held,
            mempool,
            batches: 0,
            spending,
            unpaired,
            to_transfer: Sat::ZERO,
            transferred: Vec::new(),
            promises: HashMap::new(),
            result,
            bidding,
        }
    }

    pub fn receive(&mut self, arrivals: &Arrivals) {
        for &(value, kind) in &arrivals.deposits {
            self.pool.insert(Coin { kind, ..self.mint.coin(value) });
        }
        for &(output, priority) in &arrivals.withdrawals {
            let due_at = time_of(arrivals.block) + self.policy.urgency[priority].max_wait;
            let deadline = arrivals.block.saturating_add(self.allowed_blocks(priority));
            let request = self.mint.request(output.amount, due_at);
            self.queue.push(Request { output, priority, deadline, ..request });
        }
        self.to_transfer += arrivals.transferred;
        self.transfer();
    }

    /// Takes the amount from the largest coins, for no fee, once enough of them are free.
    fn transfer(&mut self) {
        let free = || self.pool.iter().map(|coin| coin.value).sum::<Sat>();
        if self.to_transfer == Sat::ZERO || free() < self.to_transfer {
            return;
        }
        let mut coins: Vec<Coin> = self.pool.iter().collect();
        coins.sort_by_key(|coin| coin.value);
        while let Some(coin) = coins.pop().filter(|_| self.to_transfer > Sat::ZERO) {
            let taken = coin.value.min(self.to_transfer);
            self.to_transfer -= taken;
            self.pool.remove(&coin);
            match coin.value - taken {
                Sat::ZERO => self.transferred.push(coin),
                rest => self.pool.insert(Coin { kind: coin.kind, ..self.mint.coin(rest) }),
            }
        }
    }

    /// Plans and sends before `block` is mined.
    pub fn act(&mut self, block: Height, market: Market, past: &PastRates) {
        let now = time_of(block);
        self.spending.retain(|spent| spent.at > now - DAY);
        self.unpaired
            .retain(|(mined, _, coin)| block < mined + FINALITY && self.pool.contains(coin));
        let unconfirmed = self.mempool.unconfirmed(market.mempool_min_fee);
        let is_free = |batch: &&Unconfirmed| self.held.iter().all(|held| held.parent != batch.id);
        let change = || {
            unconfirmed
                .iter()
                .filter(is_free)
                .map(Unconfirmed::returned)
                .filter(|&sat| sat > Sat::ZERO)
        };
        let held = self.held.iter().flat_map(|held| &held.payouts).map(|r| r.output.amount);
        let standing = unconfirmed
            .iter()
            .filter(|it| time_of(it.signed_at + 1) <= now - DAY)
            .map(|it| it.sweep_fee);
        let recent = Recent {
            outflow: self.spending.iter().map(|spent| spent.outflow).chain(held).sum(),
            sweep_fees: self.spending.iter().map(|spent| spent.sweep_fee).chain(standing).sum(),
            payouts: self.spending.iter().map(|spent| spent.payouts).sum(),
            batches: self.spending.iter().filter(|spent| spent.is_new_batch).count(),
            incoming: change().sum(),
            incoming_coins: change().count(),
            ..Recent::default()
        };
        for (queued, request) in self.queue.iter().enumerate() {
            self.promises.entry(request.key).or_insert_with(|| {
                let quote =
                    Quote::new(&self.policy, &market, past, recent, request.priority, queued);
                let fee = quote.ok().map(|quote| quote.fee(request.output.weight, quote.sharing));
                Promise { fee, first_sent: None }
            });
        }
        let outlook = Outlook {
            now,
            tip: block.saturating_sub(1),
            market,
            past,
            recent,
            is_signed_by_hand: false,
            is_paused: false,
            sweep_order: None,
            transfers: Vec::new(),
            excess: Default::default(),
            queue: self.queue.clone(),
            unconfirmed,
            held: self.held.clone(),
            left_out: Vec::new(),
            retired: Vec::new(),
            unpaired_change: self.unpaired.iter().map(|&(_, first, coin)| (first, coin)).collect(),
        };
        let plan = decide(&self.policy, &outlook, &mut self.pool.clone(), || ());
        plan.dissolve.iter().for_each(|&(id, _)| self.dissolve(id));
        let choices = plan.steps.into_iter().filter_map(|step| step.choices.into_iter().next());
        let taken: HashSet<PayoutKey> = choices.flat_map(|c| self.carry_out(c, block)).collect();
        self.queue.retain(|request| !taken.contains(&request.key));
    }

    fn dissolve(&mut self, id: BatchId) {
        for held in self.held.extract_if(.., |held| held.id == id) {
            let confirmed = held.inputs.into_iter().filter(|coin| self.mempool.is_confirmed(coin));
            confirmed.for_each(|coin| self.pool.insert(coin));
            self.queue.extend(held.payouts.iter().map(|r| Request { may_hold: false, ..*r }));
        }
    }

    /// Returns the payouts that are no longer queued.
    fn carry_out(&mut self, Choice { action, mut batch }: Choice, block: Height) -> Vec<PayoutKey> {
        let keys = batch.with_second().flat_map(|part| &part.payouts).map(|r| r.key).collect();
        let (id, replaced) = match action {
            Action::Replace(id) => (id, self.evict(id)),
            Action::New { .. } | Action::Release(_) => (self.next_id(), Vec::new()),
        };
        if let Action::Release(held) = action {
            self.held.retain(|other| other.id != held);
            self.result.pairs.released += 1;
        }
        let is_refit =
            matches!(action, Action::New { .. }) && batch.method == Method::LeverageSecond;
        self.result.pairs.refitted += usize::from(is_refit);
        let change: Vec<Coin> = batch.change.iter().map(|&value| self.mint.coin(value)).collect();
        if let Some(second) = batch.second.take() {
            self.hold(*second, id, &change, block);
        }
        self.note_sent(&batch, &replaced, block);
        batch.inputs.iter().for_each(|coin| _ = self.pool.remove(coin));
        let weight = Weight::from_vb_unchecked(batch.weight(&self.policy).to_vbytes_ceil());
        let entry = MempoolEntry {
            own: Package { count: 1, weight, fee: batch.fee },
            place: self.bidding.broadcasts.len() - 1,
            versions: replaced.first().map_or(0, |old| old.versions) + 1,
            signed_at: block.saturating_sub(1),
            batch,
            change,
        };
        self.mempool.insert(id, entry);
        keys
    }

    fn next_id(&mut self) -> BatchId {
        self.batches += 1;
        BatchId(self.batches)
    }

    fn evict(&mut self, id: BatchId) -> Vec<MempoolEntry> {
        let evicted = self.mempool.evict(id);
        let gone: HashSet<_> =
            evicted.iter().flat_map(|entry| &entry.change).map(|c| c.id).collect();
        let inputs = evicted.iter().flat_map(|entry| &entry.batch.inputs);
        let freed =
            inputs.filter(|coin| !gone.contains(&coin.id) && self.mempool.is_confirmed(coin));
        freed.for_each(|&coin| self.pool.insert(coin));
        self.queue.extend(evicted.iter().skip(1).flat_map(|descendant| &descendant.batch.payouts));
        evicted
    }

    fn hold(&mut self, second: Batch, parent: BatchId, change: &[Coin], block: Height) {
        second.inputs.iter().for_each(|coin| _ = self.pool.remove(coin));
        let (id, inputs) = (self.next_id(), [change, &second.inputs].concat());
        let (payouts, fee, since) = (second.payouts, second.fee, time_of(block));
        self.held.push(Held {
            id,
            parent,
            payouts,
            inputs,
            fee,
            since: Some(since),
            is_parent_confirmed: false,
        });
        self.result.pairs.planned += 1;
    }

    fn note_sent(&mut self, batch: &Batch, replaced: &[MempoolEntry], block: Height) {
        let old = || replaced.iter().map(|entry| &entry.batch);
        let known: HashSet<_> = old().flat_map(|old| &old.payouts).map(|r| r.key).collect();
        for request in batch.payouts.iter().filter(|request| !known.contains(&request.key)) {
            let place = self.bidding.broadcasts.len();
            self.promises
                .entry(request.key)
                .and_modify(|it| _ = it.first_sent.get_or_insert(place));
            let waited =
                (block.saturating_sub(self.arrival(request)) as usize).min(PastRates::BLOCKS);
            let counts = &mut self.result.waited_blocks;
            counts.resize(counts.len().max(waited + 1), 0);
            counts[waited] += 1;
        }
        let outflow = batch.amount() - old().map(Batch::amount).sum();
        let sweep_fee = batch.sweep_fee - old().map(|old| old.sweep_fee).sum();
        self.spending.push_back(Spent {
            at: time_of(block),
            outflow,
            sweep_fee: sweep_fee.max(Sat::ZERO),
            payouts: batch.payouts.len().saturating_sub(known.len()),
            is_new_batch: known.is_empty() && !batch.payouts.is_empty(),
        });
        self.bidding.versions_sent += usize::from(!batch.payouts.is_empty());
        self.bidding.broadcasts.push(Broadcast {
            sent: Sent::new(batch, Some(block)),
            replaces: replaced.iter().map(|entry| entry.place).collect(),
            mined: None,
        });
    }

    fn arrival(&self, request: &Request) -> Height {
        request.deadline.saturating_sub(self.allowed_blocks(request.priority))
    }

    /// From a payout's own block to its deadline.
    fn allowed_blocks(&self, priority: Priority) -> Height {
        let urgency = self.policy.urgency[priority];
        blocks_in(urgency.max_wait) + Height::from(urgency.target_blocks) - 1
    }

    /// Says whether the block took anything of ours.
    pub fn mine(&mut self, block: Height, clearing: FeeRate) -> bool {
        let mut mined = self.mempool.mine(clearing);
        mined.sort_by_key(|(_, entry)| entry.place);
        let spent: HashSet<_> =
            mined.iter().flat_map(|m| &m.1.batch.inputs).map(|c| c.id).collect();
        for (id, MempoolEntry { batch, change, place, .. }) in &mined {
            match self.held.iter_mut().find(|held| held.parent == *id) {
                Some(held) => held.is_parent_confirmed = true,
                None => (change.iter())
                    .filter(|coin| !spent.contains(&coin.id) && !self.mempool.is_spent(coin))
                    .for_each(|&coin| self.pool.insert(coin)),
            }
            if batch.method == Method::LeverageFirst {
                self.unpaired.extend(change.iter().map(|&coin| (block, *id, coin)));
            }
            let weights: Vec<Weight> = batch.payouts.iter().map(|it| it.output.weight).collect();
            for (request, fee) in
                batch.payouts.iter().zip(shares(batch.fee - batch.sweep_fee, &weights))
            {
                let promise = self.promises.remove(&request.key);
                let quoted = promise.as_ref().and_then(|it| it.fee);
                self.bidding.note_mined(MinedPayout {
                    priority: request.priority,
                    is_on_time: blocks_late(request.deadline, block).is_none(),
                    blocks: block + 1 - self.arrival(request).min(block),
                    has_changed_txid: promise.is_some_and(|it| it.first_sent != Some(*place)),
                    is_as_quoted: quoted.is_some_and(|it| fee <= it * 2 && it <= fee * 2),
                });
            }
            self.bidding.versions_mined += usize::from(!batch.payouts.is_empty());
            let broadcast = &mut self.bidding.broadcasts[*place];
            broadcast.mined = Some(block);
            self.result.transactions.push(broadcast.sent.clone());
            self.result.payouts_paid += batch.payouts.len();
            self.result.fee_sat += batch.fee;
            self.result.sweep_fee_sat += batch.sweep_fee;
            self.result.note_mined(batch);
        }
        !mined.is_empty()
    }

    /// Whether a payout is held, unconfirmed, or not yet due after this block.
    pub fn is_paying(&self, block: Height) -> bool {
        !self.held.is_empty()
            || self.mempool.entries().any(|entry| !entry.batch.payouts.is_empty())
            || self.queue.iter().any(|request| request.due_at > time_of(block))
    }

    /// The coins that are unspent in the chain.
    pub fn coins(&self) -> impl Iterator<Item = Coin> {
        let in_flight = self.mempool.entries().flat_map(|entry| &entry.batch.inputs);
        let reserved = in_flight.chain(self.held.iter().flat_map(|held| &held.inputs));
        self.pool.iter().chain(reserved.copied().filter(|coin| self.mempool.is_confirmed(coin)))
    }
}
