//! The demo's node, wallets and daemon. Its verdict comes from the node, not from the database.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bitcoin::Address;
use serde_json::json;

use super::{DemoArgs, say};
use crate::cli::run::daemon;
use crate::daemon::Daemon;
use crate::model::{BatchId, BatchState, FeeRate, Method, Moment, PayoutState, Priority, Sat};
use crate::node::Bitcoind;
use crate::node::regtest::{Regtest, free_port};
use crate::queue::Queue;
use crate::settings::Settings;
use crate::store::{BatchView, Page};

pub struct Stage {
    pub queue: Queue,
    pub is_quiet: bool,
    daemon: Daemon<Bitcoind>,
    node: Regtest,
    settings: String,
    rate: FeeRate,
    owed: Vec<(Address, Sat)>,
    /// Each batch as it was last told of: its state, its versions and its payouts.
    told: HashMap<BatchId, (BatchState, u32, usize)>,
}

fn settings_at(text: &str, rate: FeeRate, node: &Regtest) -> Result<Settings> {
    Settings::parse(
        &format!("{text}fixed_rate = {}", rate.decimal()),
        std::iter::empty(),
        node.folder.path(),
    )
}

impl Stage {
    pub async fn set(args: &DemoArgs, coins: &[Sat]) -> Result<Self> {
        let node = Regtest::start(&[])?;
        node.create_wallet("hot")?;
        node.create_wallet("recipients")?;
        // Sweeping is off, so that the fees compare with the paper's.
        let settings = format!(
            "database = 'payoutd.db'
             node = {{ network = 'regtest', url = '{}', cookie_file = 'regtest/.cookie', wallet = 'hot' }}
             selection.batch_size = {}
             priority.normal.max_wait = '0s'
             consolidation.enabled = false
             api.listen = '127.0.0.1:{}'
             [fees]
             max_rate = 10000
            ",
            node.url(),
            args.batch_size,
            free_port()?
        );
        let queue = Queue::open(settings_at(&settings, args.fee_rate, &node)?).await?;
        let (daemon, rate, owed, told) =
            (daemon(&queue), args.fee_rate, Vec::new(), HashMap::new());
        let mut stage = Self { queue, is_quiet: false, daemon, node, settings, rate, owed, told };
        stage.deposit(coins)?;
        Ok(stage)
    }

    pub fn deposit(&mut self, coins: &[Sat]) -> Result<()> {
        self.node.fund("hot", "legacy", &coins.iter().map(|coin| coin.0 as u64).collect::<Vec<_>>())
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

    pub fn mine(&self) -> Result<()> {
        self.node.mine(1)
    }

    /// Sets the rate to this percentage of what it was, within a believable range.
    pub fn move_rate(&mut self, percent: i64) -> Result<()> {
        self.set_rate(FeeRate::per_vb((self.rate.sat_per_kvb() * percent / 100_000).clamp(10, 200)))
    }

    /// Mines blocks that take nothing of ours, and puts the going rate up by half.
    pub fn crowd_out(&mut self, blocks: u16) -> Result<FeeRate> {
        (0..blocks).try_for_each(|_| self.node.mine_exactly(&[]))?;
        self.set_rate(FeeRate::per_kvb(self.rate.sat_per_kvb() * 3 / 2).min(FeeRate::MAX))?;
        Ok(self.rate)
    }

    fn set_rate(&mut self, rate: FeeRate) -> Result<()> {
        self.rate = rate;
        self.queue.settings = Arc::new(settings_at(&self.settings, self.rate, &self.node)?);
        self.daemon = daemon(&self.queue);
        Ok(())
    }

    pub async fn has_unconfirmed(&self) -> Result<bool> {
        let totals = self.queue.store.state_totals().await?;
        Ok(totals.iter().any(|total| total.state != PayoutState::Confirmed && total.count > 0))
    }

    /// Runs a cycle and tells what it did. `false` if it did nothing.
    pub async fn cycle(&mut self) -> Result<bool> {
        self.daemon.run_cycle(Moment::now()).await?;
        if self.is_quiet {
            return Ok(true);
        }
        say(format!("Block {}", self.node.call("", "getblockcount", json!([]))?));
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
                    say(format!("  raised     {what}; the same coins, at a higher bid"));
                }
                (BatchState::Sent, Some(parent)) => {
                    self.check_release(batch)?;
                    say(format!(
                        "  released   {what}; batch {parent} has confirmed, and this has no change"
                    ));
                }
                (BatchState::Sent, None) => say(format!("  sent       {what}")),
                (state, _) => say(format!("  {state:<9}  {what}; {}", batch.note())),
            }
        }
        Ok(!batches.is_empty())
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
        let fees: Vec<Sat> = Bitcoind(self.queue.settings.node.clone())
            .history(|_, _| ())
            .await?
            .transfers
            .iter()
            .filter_map(|t| Some(t.paid?.0))
            .collect();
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
