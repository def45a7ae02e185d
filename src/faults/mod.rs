//! The fault simulator: the real cycle and the real store, against a model node.
//!
//! `SEEDS=17` replays one seed and tells its story, and `SEEDS=0..100000` runs many. Of those the
//! first that fails tells its story, or with `STORIES=1` each one that fails.
//!
//! | Part | Files |
//! |---|---|
//! | The chain, mempool and wallet | `world`, seen by the daemon through `node`, held to a real node by `agreement` |
//! | A seed | `scenario` fixes what may happen, and `run` plays it on a `disk`, until `heal` ends it |
//! | Faults | `meddle` between cycles; `trouble` and `mishap` within one |
//! | The client and the operator | `people`, whose records are the `truth` |
//! | What must hold | `checks`, whose `Rule` lists it all |

mod agreement;
mod checks;
mod disk;
mod fuse;
mod heal;
mod meddle;
mod mishap;
mod node;
mod people;
mod postgres;
mod run;
mod scenario;
mod trouble;
mod truth;
mod world;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use disk::Disk;
use run::Run;

use crate::model::{Height, Moment, NewPayout, PerPriority, Priority, Sat};
use crate::settings::Settings;
use crate::store::{BatchView, Entry, Page, PayoutView};

/// Lower than the default, so that short runs get past it. Reorgs stay above it.
const FINALITY: u32 = 3;
const TARGET_BLOCKS: PerPriority<Height> = PerPriority { high: 1, normal: 2, low: 4 };
/// The other priorities do not wait.
const LOW_WAIT: Duration = Duration::from_mins(20);
const START: Moment = Moment(1_700_000_000_000);

fn settings(extra: &str) -> Arc<Settings> {
    let (PerPriority { high, normal, low }, low_wait) = (TARGET_BLOCKS, LOW_WAIT.as_secs());
    let text = format!(
        "database = 'unused'
         node = {{ network = 'regtest', url = 'http://127.0.0.1:1', cookie_file = 'unused', wallet = 'hot' }}
         chain.finality = {FINALITY}
         priority.high = {{ target_blocks = {high} }}
         priority.normal = {{ max_wait = '0s', target_blocks = {normal} }}
         priority.low = {{ max_wait = '{low_wait}s', target_blocks = {low} }}
         {extra}"
    );
    Arc::new(Settings::parse(&text, std::iter::empty(), "".as_ref()).unwrap())
}

fn entry(number: usize, address: bitcoin::Address, amount: Sat, priority: Priority) -> Entry {
    let id = number.to_string().parse().unwrap();
    Entry {
        payout: NewPayout { id, address, amount, priority, subtract_fee: false, metadata: None },
        block: None,
    }
}

fn seeds(by_default: &str) -> Range<u64> {
    let given = std::env::var("SEEDS").unwrap_or(by_default.to_owned());
    let number = |text: &str| text.parse::<u64>().expect("SEEDS is a number or a range");
    match given.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&given)..number(&given) + 1,
    }
}

async fn tell_story(run: &Run) {
    println!("{:?}", run.scenario);
    (1..).zip(&run.log).for_each(|(step, line)| println!("{step:3} {line}"));
    for payout in run.list().await.unwrap() {
        let PayoutView { id, state, batch, txid, reason, .. } = payout;
        println!(
            "payout {id}: {state} in {batch:?} as {:.8}, {reason:?}",
            txid.unwrap_or_default()
        );
    }
    for batch in run.store.batches(Page::ALL).await.unwrap() {
        let BatchView { id, method, state, payouts, txid, reason, .. } = batch;
        let txid = txid.unwrap_or_default();
        println!("batch {id}: {method} of {payouts:?}, {state} as {txid:.8}, {reason:?}");
    }
    println!("{}", run.node.world.borrow().describe());
}

#[tokio::test]
async fn no_seed_pays_twice_or_loses_a_payout() {
    play_all(seeds("0..400"), Disk::new().await).await;
}

/// Each of these found a fault that is too rare for the first 400 to show.
const RARE_SEEDS: &[u64] = &[
    2043, 2588, 2775, 4112, 4191, 4533, 5986, 6576, 6988, 7073, 7497, 8543, 9335, 12_769, 15_211,
    26_555, 27_631, 31_379, 31_933, 33_436, 35_203, 40_044, 51_114, 51_583, 62_378, 65_541, 72_172,
    78_492, 84_905, 86_922, 87_267, 116_885, 117_234, 120_194, 141_279, 200_002, 200_035, 402_181,
];

#[tokio::test]
async fn seeds_that_found_rare_faults_hold() {
    for &seed in RARE_SEEDS {
        play_all(seed..seed + 1, Disk::new().await).await;
    }
}

#[tokio::test]
async fn on_postgres_no_seed_does_either() {
    play_all(seeds("400..450"), Disk::on_postgres().await).await;
}

async fn play_all(seeds: Range<u64>, mut disk: Disk) {
    let mut failed = Vec::new();
    let is_alone = seeds.clone().nth(1).is_none();
    for seed in seeds {
        let mut run = Run::new(seed, disk).await;
        run.play().await;
        let has_failed = !run.judge.breaches.is_empty();
        let is_first_or_wanted = failed.is_empty() || std::env::var_os("STORIES").is_some();
        if has_failed && is_first_or_wanted || is_alone {
            tell_story(&run).await;
        }
        for (rule, (step, what)) in &run.judge.breaches {
            println!("SEEDS={seed} breaks {rule:?} at step {step}: {what}");
        }
        failed.extend(has_failed.then_some(seed));
        disk = run.disk;
    }
    assert!(
        failed.is_empty(),
        "{} seeds failed; replay the first with SEEDS={}",
        failed.len(),
        failed[0]
    );
}

#[tokio::test]
async fn a_seed_replays_to_the_same_chain_whatever_ran_before() {
    let mut used = Disk::new().await;
    for seed in 0..20 {
        let (mut one, mut other) =
            (Run::new(seed, used).await, Run::new(seed, Disk::new().await).await);
        one.play().await;
        other.play().await;
        assert_eq!(one.log, other.log);
        assert_eq!(one.node.world.take().let_out, other.node.world.take().let_out);
        used = one.disk;
    }
}
