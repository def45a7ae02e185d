//! The real daemon bids on a given run of blocks. Strangers overfill its node's mempool, a second
//! node mines, and the chain says what was paid, when and for how much.

use std::collections::HashMap;
use std::time::UNIX_EPOCH;

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Address, Amount, ScriptBuf, TxOut, Txid};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::{App, Crowd, Regtest, address, int, sat, spread, text};

/// Blocks of 50 kvB, and a mempool of about 90 such.
const NODE: &[&str] =
    &["-blockmaxweight=208000", "-maxmempool=5", "-checkmempool=0", "-unsafesqlitesync"];
/// The strangers who fill each block.
const RIVALS: usize = 5;
const RIVAL_VBYTES: u64 = 9900;
/// Those who bid too little for the next `LOOKAHEAD` blocks, and so fill the mempool.
const BACKLOG_VBYTES: u64 = 30_000;
const FIRST_BACKLOG: usize = 160;
const BACKLOG_PER_BLOCK: usize = 4;
const LOOKAHEAD: usize = 24;
/// What deposits pay, in sat/vB, so that none waits.
const DEPOSIT_RATE: u64 = 2000;

/// One block, and the traffic that arrives before it.
#[derive(Clone, Default)]
pub struct Block {
    /// In sat/vB. `None` if it is empty.
    pub clearing_rate: Option<f64>,
    /// The node's estimate, for `replay`.
    pub estimate: f64,
    pub deposits: Vec<u64>,
    /// Each amount, and whether it is `high` rather than `normal`.
    pub payouts: Vec<(i64, bool)>,
}

/// The `blocks` must go on past their traffic, until all of it can have been mined.
pub struct Stretch {
    pub past: Vec<Option<f64>>,
    pub blocks: Vec<Block>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Punctuality {
    pub mined: usize,
    pub on_time: usize,
}

#[derive(Debug, Default)]
pub struct Outcome {
    pub high: Punctuality,
    pub normal: Punctuality,
    pub fee_sat: i64,
    /// The inputs of a sweep that was never mined are among them.
    pub coins_left: i64,
    pub versions_sent: i64,
    pub versions_mined: i64,
}

/// How the mempool behaved.
#[derive(Debug, Default)]
pub struct Conditions {
    /// In sat/vB.
    pub highest_floor: f64,
    pub blocks: usize,
    /// Those whose tenth percentile, as the node tells it, is within 1 sat/vB of the given rate.
    pub faithful_blocks: usize,
}

impl Punctuality {
    pub fn percent(self) -> f64 {
        100.0 * self.on_time as f64 / self.mined as f64
    }
}

impl Outcome {
    /// The fees, plus spending the coins that are left at this rate.
    pub fn cost(&self, closing_rate: f64) -> f64 {
        self.fee_sat as f64 + self.coins_left as f64 * 148.0 * closing_rate
    }
}

impl Stretch {
    /// `replay --market --evictions` on the same blocks and traffic.
    pub fn replay(&self) -> Outcome {
        let mut market = "height,clearing_rate\n".to_owned();
        let rates = self.past.iter().chain(self.blocks.iter().map(|block| &block.clearing_rate));
        for (height, rate) in (1..).zip(rates) {
            market += &format!("{height},{}\n", rate.map(|it| it.to_string()).unwrap_or_default());
        }
        let mut trace = "block,amount_sat,fee_rate,priority\n".to_owned();
        for (height, block) in (self.past.len() + 1..).zip(&self.blocks) {
            let deposits = block.deposits.iter().map(|&sat| (sat as i64, ""));
            let payouts = block.payouts.iter().map(|&(sat, is_high)| (-sat, priority(is_high)));
            for (sat, priority) in deposits.chain(payouts) {
                trace += &format!("{height},{sat},{:.3},{priority}\n", block.estimate);
            }
        }
        let app = App::without_node();
        app.write("market.csv", market);
        app.write("trace.csv", trace);
        let result = app.json("replay trace.csv --market market.csv --wait-blocks 0 --evictions");
        assert_eq!(result["payouts_left"], 0);
        let share = |of: &Value| Punctuality {
            mined: int(&of["mined"]) as usize,
            on_time: int(&of["on_time"]) as usize,
        };
        Outcome {
            high: share(&result["on_time"]["high"]),
            normal: share(&result["on_time"]["normal"]),
            fee_sat: int(&result["fee_sat"]),
            coins_left: int(&result["coins_left"]),
            versions_sent: int(&result["versions_sent"]),
            versions_mined: int(&result["versions_mined"]),
        }
    }

    /// `report` is called after each block, with its place.
    pub fn live(&self, report: impl Fn(usize, &App)) -> (Outcome, Conditions) {
        let mut network = Network::new(self);
        let has_traffic = |block: &Block| block.deposits.len() + block.payouts.len() > 0;
        let last = self.blocks.iter().rposition(has_traffic).unwrap();
        for place in 0..self.blocks.len() {
            network.play(place, &self.blocks[place..]);
            report(place, &network.app);
            if place >= last && network.owed.values().all(Option::is_none) {
                return network.conclude();
            }
        }
        panic!("some payouts were never mined: {}", network.app.shows("status"));
    }
}

fn priority(is_high: bool) -> &'static str {
    if is_high { "high" } else { "normal" }
}

/// A given rate is the most that a block's tenth percentile can have been. From 3 sat/vB up, the
/// daemon too knows only that, so the block's cheapest stranger pays just under it.
fn cheapest(rate: f64) -> f64 {
    if rate > 3.0 { rate - 0.05 } else { rate }
}

fn lowest(blocks: &[Block]) -> f64 {
    blocks.iter().filter_map(|block| block.clearing_rate).reduce(f64::min).unwrap_or(1.0)
}

#[derive(Clone, Copy)]
struct Owed {
    sat: i64,
    is_high: bool,
    /// The place of the block before which it was queued.
    since: usize,
}

struct Network {
    app: App,
    node: Regtest,
    miner: Regtest,
    crowd: Crowd,
    rng: StdRng,
    /// The nodes' clock, which goes ten minutes a block so that their floors decay as on mainnet.
    seconds: u64,
    deposit_addresses: Vec<Address>,
    /// Those that an empty block has left for the next.
    deposits: Vec<u64>,
    /// `None` once it is paid.
    owed: HashMap<ScriptBuf, Option<Owed>>,
    outcome: Outcome,
    conditions: Conditions,
}

impl Network {
    fn new(Stretch { past, blocks }: &Stretch) -> Self {
        let mut node = Regtest::start(NODE).unwrap();
        node.create_wallet("hot").unwrap();
        node.faucet_rate = past.iter().flatten().next().map_or(1, |&rate| rate as u64);
        let coins = FIRST_BACKLOG + (BACKLOG_PER_BLOCK + 1) * blocks.len() + 100;
        let mut crowd = Crowd::gather(&mut node, coins as u32).unwrap();
        node.fund("hot", "legacy", &blocks[0].deposits).unwrap();
        node.faucet_rate = DEPOSIT_RATE;
        for rate in past {
            match rate {
                Some(rate) => crowd.make_past(&node, [cheapest(*rate)]).unwrap(),
                None => node.mine_exactly(&[]).unwrap(),
            }
        }
        let miner = node.start_peer(NODE).unwrap();
        let rates = spread(FIRST_BACKLOG, 0.3 * lowest(blocks), 0.9 * lowest(blocks));
        crowd.send(&[&node, &miner], BACKLOG_VBYTES, rates).unwrap();

        let app = App::at_defaults(&node.url(), node.cookie_file().to_str().unwrap());
        app.cycle();
        while app.select("SELECT count(*) FROM block_rates") < past.len().min(2016) as i64 {
            app.cycle();
        }
        Self {
            deposit_addresses: node.addresses("hot", "legacy", 50).unwrap(),
            outcome: Outcome { coins_left: blocks[0].deposits.len() as i64, ..Outcome::default() },
            app,
            node,
            miner,
            crowd,
            rng: StdRng::seed_from_u64(18),
            seconds: UNIX_EPOCH.elapsed().unwrap().as_secs(),
            deposits: Vec::new(),
            owed: HashMap::new(),
            conditions: Conditions::default(),
        }
    }

    /// The daemon has two cycles. The strangers bump their fees after each, so that the mempool
    /// shows it first about half of the block's rate, and then 70% to 88%.
    fn play(&mut self, place: usize, ahead: &[Block]) {
        self.queue(place, &ahead[0].payouts);
        // As in `replay`, a deposit can be spent from its own block, so it is mined in the one before.
        self.deposits.extend(ahead.get(1).iter().flat_map(|next| &next.deposits));
        let Some(rate) = ahead[0].clearing_rate else {
            self.cycle();
            self.miner.mine_exactly(&[]).unwrap();
            return self.node.wait_for_tip_of(&self.miner).unwrap();
        };
        let limit = lowest(&ahead[..LOOKAHEAD.min(ahead.len())]);
        let backlog = spread(BACKLOG_PER_BLOCK, 0.6 * limit, limit);
        self.crowd.send(&[&self.node, &self.miner], BACKLOG_VBYTES, backlog).unwrap();
        let (seen, mut rivals) = (rate * self.rng.random_range(0.7..0.88), Vec::new());
        for bid in [0.7 * seen, seen] {
            rivals = self.bid(&rivals, bid);
            self.cycle();
        }
        self.bid(&rivals, cheapest(rate));
        self.send_deposits();
        self.mine(place, rate);
    }

    fn bid(&mut self, replaced: &[Txid], rate: f64) -> Vec<Txid> {
        self.crowd.take_back(replaced);
        // Highest first: if the floor refuses some, each coin still outbids its own last bid.
        let rates = spread(RIVALS, rate * 1.16, rate * 0.96);
        self.crowd.send(&[&self.node, &self.miner], RIVAL_VBYTES, rates).unwrap()
    }

    fn cycle(&mut self) {
        self.seconds += 300;
        for node in [&self.node, &self.miner] {
            node.call("", "setmocktime", json!([self.seconds])).unwrap();
        }
        self.app.cycle();
    }

    fn queue(&mut self, since: usize, payouts: &[(i64, bool)]) {
        let mut csv = "id,address,amount_sat,priority\n".to_owned();
        for &(sat, is_high) in payouts {
            let (number, to) = (self.owed.len(), address(self.owed.len()));
            csv += &format!("p{number},{to},{sat},{}\n", priority(is_high));
            let script = to.parse::<Address<_>>().unwrap().assume_checked().script_pubkey();
            self.owed.insert(script, Some(Owed { sat, is_high, since }));
        }
        if !payouts.is_empty() {
            self.app.write("payouts.csv", csv);
            self.app.json("import payouts.csv");
        }
    }

    fn send_deposits(&mut self) {
        let output = |sat| {
            let to =
                &self.deposit_addresses[self.rng.random_range(0..self.deposit_addresses.len())];
            TxOut { value: Amount::from_sat(sat), script_pubkey: to.script_pubkey() }
        };
        let outputs: Vec<TxOut> = self.deposits.drain(..).map(output).collect();
        self.outcome.coins_left += outputs.len() as i64;
        if !outputs.is_empty() {
            let raw = serialize_hex(&self.node.spend_faucet(outputs).unwrap());
            self.miner.call("", "sendrawtransaction", json!([raw, 0])).unwrap();
        }
    }

    fn mine(&mut self, place: usize, rate: f64) {
        let call = |method, params| self.node.call("hot", method, params).unwrap();
        let mut own: Vec<Txid> = serde_json::from_value(call("getrawmempool", json!([]))).unwrap();
        own.retain(|&txid| !self.crowd.has_sent(txid));
        self.node.relay_to(&self.miner, &own).unwrap();
        let floor = sat(&call("getmempoolinfo", json!([]))["mempoolminfee"]) as f64 / 1000.0;
        let block = self.crowd.mine_at(&self.miner, cheapest(rate), rate).unwrap();
        self.node.wait_for_tip_of(&self.miner).unwrap();

        let stats = call("getblockstats", json!([call("getbestblockhash", json!([]))]));
        let tenth = int(&stats["feerate_percentiles"][0]) as f64;
        self.conditions.highest_floor = self.conditions.highest_floor.max(floor);
        self.conditions.blocks += 1;
        self.conditions.faithful_blocks += usize::from((tenth - rate).abs() <= 1.0);

        let spends = (block.into_iter().filter(|&txid| !self.crowd.has_sent(txid)))
            .map(|txid| call("gettransaction", json!([txid])))
            .filter(|found| found["fee"].is_number());
        spends.collect::<Vec<_>>().iter().for_each(|spend| self.book(place, spend));
    }

    fn book(&mut self, place: usize, spend: &Value) {
        let transaction: bitcoin::Transaction =
            bitcoin::consensus::encode::deserialize_hex(text(&spend["hex"])).unwrap();
        let (outcome, mut pays) = (&mut self.outcome, false);
        outcome.fee_sat -= sat(&spend["fee"]);
        outcome.coins_left -= transaction.input.len() as i64;
        for output in &transaction.output {
            let Some(owed) = self.owed.get_mut(&output.script_pubkey) else {
                outcome.coins_left += 1;
                continue;
            };
            let Owed { sat, is_high, since } = owed.take().expect("a payout was paid twice");
            assert_eq!(output.value.to_sat() as i64, sat);
            let (share, target) =
                if is_high { (&mut outcome.high, 2) } else { (&mut outcome.normal, 6) };
            share.mined += 1;
            share.on_time += usize::from(place - since < target);
            pays = true;
        }
        outcome.versions_mined += i64::from(pays);
    }

    fn conclude(mut self) -> (Outcome, Conditions) {
        self.cycle();
        let told = &self.app.json("status")["on_time_count"];
        let on_time = self.outcome.high.on_time + self.outcome.normal.on_time;
        assert_eq!(told, on_time, "`status` and the chain disagree on what was on time");
        self.outcome.versions_sent = self
            .app
            .select("SELECT count(*) FROM transactions WHERE id IN (SELECT tx FROM payments)");
        (self.outcome, self.conditions)
    }
}
