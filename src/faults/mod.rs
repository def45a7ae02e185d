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
mod fits;
mod fuse;
mod heal;
mod market;
mod meddle;
mod mishap;
mod node;
mod people;
mod postgres;
mod run;
mod scenario;
mod scripts;
mod trouble;
mod truth;
mod world;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use checks::Reached;
use disk::Disk;
use run::Run;
use strum::IntoEnumIterator;

use crate::model::Timestamp;
use crate::settings::Settings;
use crate::store::{BatchView, Page, PayoutView};

/// Lower than the default, so that short runs get past it. Reorgs stay above it.
const FINALITY: u32 = 3;
const START: Timestamp = Timestamp(1_700_000_000_000);

fn settings(extra: &str) -> Arc<Settings> {
    let text = format!(
        "database = 'unused'
         node = {{ network = 'regtest', url = 'http://127.0.0.1:1', cookie_file = 'unused', wallet = 'hot' }}
         chain.finality = {FINALITY}
         {extra}"
    );
    Arc::new(Settings::parse(&text, std::iter::empty(), "".as_ref()).unwrap())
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
    for payout in [run.list().await.unwrap(), run.list_transfers().await.unwrap()].concat() {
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
    let reached = play_all(seeds("0..260"), Disk::new().await).await;
    let missed: Vec<_> = Reached::iter().filter(|it| !reached.contains_key(it)).collect();
    assert!(missed.is_empty() || std::env::var_os("SEEDS").is_some(), "no seed reaches {missed:?}");
}

#[tokio::test]
async fn on_postgres_no_seed_does_either() {
    play_all(seeds("260..290"), Disk::on_postgres().await).await;
}

/// Names the seed if it panics.
struct Playing(u64);

impl Drop for Playing {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("SEEDS={} panics", self.0);
        }
    }
}

/// Returns how many seeds reached each situation.
async fn play_all(seeds: Range<u64>, mut disk: Disk) -> BTreeMap<Reached, usize> {
    let (mut failed, mut reached) = (Vec::new(), BTreeMap::new());
    let is_alone = seeds.clone().nth(1).is_none();
    for seed in seeds {
        let _playing = Playing(seed);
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
        run.judge.reached.iter().for_each(|&it| *reached.entry(it).or_default() += 1);
        disk = run.disk;
    }
    println!("seeds that reached each situation: {reached:?}");
    assert!(
        failed.is_empty(),
        "{} seeds failed; replay the first with SEEDS={}",
        failed.len(),
        failed[0]
    );
    reached
}

#[tokio::test]
async fn a_seed_replays_to_the_same_chain_whatever_ran_before() {
    let mut used = Disk::new().await;
    for seed in 0..10 {
        let (mut one, mut other) =
            (Run::new(seed, used).await, Run::new(seed, Disk::new().await).await);
        one.play().await;
        other.play().await;
        assert_eq!(one.log, other.log);
        assert_eq!(one.node.world.take().let_out, other.node.world.take().let_out);
        used = one.disk;
    }
}
