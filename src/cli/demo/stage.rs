//! The demo's node, wallets and daemon. Its verdict comes from the node, not from the database.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Context, Result, ensure};
use bitcoin::Address;
use serde_json::json;

use super::{DemoArgs, say};
use crate::cli::run::daemon;
use crate::daemon::Daemon;
use crate::model::{BatchId, BatchState, FeeRate, Method, PayoutState, Priority, Sat, Timestamp};
use crate::node::{Bitcoind, Node};
use crate::queue::Queue;
use crate::settings::Settings;
use crate::store::{BatchView, Page};
use payoutd_regtest::{Market, Regtest, free_port};

/// What strangers can pay that a node will take, in sat/vB.
const RATES: std::ops::RangeInclusive<f64> = 0.5..=2000.0;
const SWING: f64 = 0.05;
const RUSH_TIMES: f64 = 1.4;
const RUSH_BLOCKS: usize = 20;
const STRANGERS_COINS: u32 = 500;

pub struct Stage {
    pub queue: Queue,
    pub is_quiet: bool,
    daemon: Daemon<Bitcoind>,
    node: Regtest,
    market: Market,
    owed: Vec<(Address, Sat)>,
    /// Each batch as it was last told of: its state, its versions and its payouts.
    told: HashMap<BatchId, (BatchState, u32, usize)>,
}

fn amounts(coins: &[Sat]) -> Vec<u64> {
    coins.iter().map(|coin| coin.0 as u64).collect()
}

impl Stage {
    pub async fn set(args: &DemoArgs, coins: &[Sat]) -> Result<Self> {
        let level =
            (args.fee_rate.sat_per_kvb() as f64 / 1000.0).clamp(*RATES.start(), *RATES.end());
        let mut node = Regtest::start(Market::NODE)?;
        node.create_wallet("hot")?;
        node.create_wallet("recipients")?;
        node.faucet_rate = level.ceil() as u64;
        node.fund("hot", "legacy", &amounts(coins))?;
        let mut market = Market::with_past(&mut node, level, SWING, STRANGERS_COINS)?;
        market.add_rush(&node, RUSH_TIMES, RUSH_BLOCKS)?;
        market.refill(&[&node])?;
        // Blocks come in seconds here, so nothing waits by the clock.
        let settings = format!(
            "database = 'payoutd.db'
             node = {{ network = 'regtest', url = '{}', cookie_file = 'regtest/.cookie', wallet = 'hot' }}
             selection.batch_size = {}
             priority.normal.max_wait = '0s'
             fees.max_rate = 10000
             api.listen = '127.0.0.1:{}'",
            node.url(),
            args.batch_size,
            free_port()?
        );
        let settings = Settings::parse(&settings, std::iter::empty(), node.folder.path())?;
        let queue = Queue::open(settings).await?;
        let (mut daemon, owed, told) = (daemon(&queue), Vec::new(), HashMap::new());
        // It reads the past blocks, as a daemon that was running would have.
        daemon.run_cycle(Timestamp::now()).await?;
        Ok(Self { queue, is_quiet: false, daemon, node, market, owed, told })
    }

    pub fn deposit(&mut self, coins: &[Sat]) -> Result<()> {
        self.node.faucet_rate = self.market.rate.ceil() as u64;
        self.node.fund("hot", "legacy", &amounts(coins))
    }

    /// What the next block will ask.
    pub fn rate(&self) -> FeeRate {
        FeeRate::per_kvb((self.market.rate * 1000.0).round() as i64)
    }

    /// What the node's own wallet would pay now.
    pub async fn estimate(&self) -> Result<FeeRate> {
        Ok(self.daemon.market().await?.estimates.normal.unwrap_or(self.rate()))
    }

    pub async fn submit(&mut self, amounts: &[Sat]) -> Result<()> {
        let mut payouts = Vec::new();
        for (address, &amount) in
            self.node.addresses("recipients", "legacy", amounts.len())?.into_iter().zip(amounts)
        {
            let id = format!("withdrawal-{}", self.owed.len() + 1);
            payouts.push(
                self.queue
                    .new_payout(&id, &address.to_string(), amount, Priority::Normal)
                    .context(id)?,
            );
            self.owed.push((address, amount));
        }
        let answers = self
            .queue
            .submit(&[self.queue.submission(payouts, crate::cli::context::actor())])
            .await?;
        Ok(answers.into_iter().try_for_each(|answer| answer.map(drop))?)
    }

    /// A block that takes what pays the market's rate.
    pub fn mine(&mut self) -> Result<()> {
        let rate = self.rate();
        self.market.mine(&[&self.node], self.market.rate)?;
        if !self.is_quiet {
            let height = self.node.call("", "getblockcount", json!([]))?;
            say(format!("Block {height} takes {rate} and more"));
        }
        Ok(())
    }

    /// After the next block, the market wanders about this percentage of its present rate.
    pub fn head_for(&mut self, percent: u32) {
        let rate = self.market.rate * f64::from(percent) / 100.0;
        self.market.head_for(rate.clamp(*RATES.start(), *RATES.end()));
    }

    /// Strangers outbid the wallet at once, by this percentage of the present rate.
    pub fn surge(&mut self, percent: u32) -> Result<()> {
        self.market.move_to(&[&self.node], self.market.rate * f64::from(percent) / 100.0)
    }

    pub async fn has_unconfirmed(&self) -> Result<bool> {
        let totals = self.queue.store.state_totals().await?;
        Ok(totals.iter().any(|total| total.state != PayoutState::Confirmed && total.count > 0))
    }

    /// Runs a cycle and tells what it did.
    pub async fn cycle(&mut self) -> Result<()> {
        self.daemon.run_cycle(Timestamp::now()).await?;
        if self.is_quiet {
            return Ok(());
        }
        let mut batches = self.queue.store.batches(Page::ALL).await?;
        let before = self.told.clone();
        batches.retain(|batch| {
            let now = (batch.state, batch.versions, batch.payouts.len());
            self.told.insert(batch.id, now) != Some(now)
        });
        let (confirmed, others): (Vec<_>, Vec<_>) =
            batches.iter().partition(|batch| batch.state == BatchState::Confirmed);
        if !confirmed.is_empty() {
            say(format!("  confirmed  {} batches", confirmed.len()));
        }
        for batch in others {
            let what = format!(
                "batch {:>2}  {:<15}  {} payouts, fee {}",
                batch.id,
                batch.method,
                batch.payouts.len(),
                batch.fee_sat
            );
            let was_sent = before.get(&batch.id).filter(|before| before.0 == BatchState::Sent);
            match (batch.state, batch.parent) {
                (BatchState::Sent, _)
                    if was_sent.is_some_and(|was| was.2 < batch.payouts.len()) =>
                {
                    say(format!(
                        "  topped up  {what}; the new payout needs no transaction of its own"
                    ));
                }
                (BatchState::Sent, _) if was_sent.is_some() => {
                    say(format!("  bumped     {what}; by RBF, as its deadline nears"));
                }
                (BatchState::Sent, Some(parent)) if batch.method == Method::LeverageSecond => {
                    self.check_release(batch)?;
                    say(format!(
                        "  released   {what}; batch {parent} has confirmed, and this has no change"
                    ));
                }
                (BatchState::Sent, _) => say(format!("  sent       {what}")),
                (state, _) => say(format!("  {state:<9}  {what}; {}", batch.note())),
            }
        }
        Ok(())
    }

    /// A second transaction that has just entered the mempool must have no change and no parent there.
    fn check_release(&self, batch: &BatchView) -> Result<()> {
        let entry = self.node.call("", "getmempoolentry", json!([batch.txid]))?;
        let decoded = self.node.call("", "getrawtransaction", json!([batch.txid, true]))?;
        ensure!(
            entry["ancestorcount"] == 1,
            "batch {} was released before its parent confirmed",
            batch.id
        );
        ensure!(
            decoded["vout"].as_array().map(Vec::len) == Some(batch.payouts.len()),
            "batch {} has change",
            batch.id
        );
        Ok(())
    }

    /// Checks that the recipients got each payout once. Returns the transactions, pairs and fees.
    pub async fn audit(&self) -> Result<(usize, usize, Sat)> {
        let mut received: BTreeMap<String, Vec<Sat>> = BTreeMap::new();
        for coin in self
            .node
            .call("recipients", "listunspent", json!([1]))?
            .as_array()
            .into_iter()
            .flatten()
        {
            let amount =
                bitcoin::amount::serde::as_btc::deserialize::<bitcoin::Amount, _>(&coin["amount"])?;
            received
                .entry(coin["address"].as_str().unwrap_or("").to_owned())
                .or_default()
                .push(amount.into());
        }
        let owed: BTreeMap<_, _> = self
            .owed
            .iter()
            .map(|(address, amount)| (address.to_string(), vec![*amount]))
            .collect();
        ensure!(received == owed, "the recipients did not get each payout exactly once");
        let (node, mut fees) = (Bitcoind(self.queue.settings.node.clone()), Vec::<Sat>::new());
        let listed = node.activity(None).await?.transactions;
        for spend in listed.iter().filter(|listed| listed.is_spend && listed.mined.is_some()) {
            fees.extend(node.transaction(spend.txid).await?.map(|found| found.fee));
        }
        let seconds = self
            .queue
            .store
            .method_totals()
            .await?
            .into_iter()
            .find(|total| total.method == Method::LeverageSecond);
        Ok((fees.len(), seconds.map_or(0, |total| total.count as usize), fees.into_iter().sum()))
    }
}
