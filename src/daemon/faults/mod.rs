//! The fault simulator: the real cycle and the real store, against a model node.
//!
//! `SEEDS=17` replays one seed, and `SEEDS=0..100000` runs many.

mod agreement;
mod checks;
mod disk;
mod meddle;
mod node;
mod run;
mod world;

use std::ops::Range;
use std::sync::Arc;

use run::Run;

use crate::model::{NewPayout, Priority, Sat};
use crate::settings::Settings;
use crate::store::{Entry, Page};

/// Lower than the default, so that short runs get past it. Reorgs stay above it.
const FINALITY: u32 = 3;

fn settings(extra: &str) -> Arc<Settings> {
    let text = format!(
        "database = 'unused'
         node = {{ network = 'regtest', url = 'http://127.0.0.1:1', cookie_file = 'unused', wallet = 'hot' }}
         chain.finality = {FINALITY}
         priority.high = {{ target_blocks = 1 }}
         priority.normal = {{ max_wait = '0s', target_blocks = 1 }}
         priority.low = {{ max_wait = '20m', target_blocks = 2 }}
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

fn seeds() -> Range<u64> {
    let given = std::env::var("SEEDS").unwrap_or("0..400".to_owned());
    let number = |text: &str| text.parse::<u64>().expect("SEEDS is a number or a range");
    match given.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&given)..number(&given) + 1,
    }
}

#[tokio::test]
async fn no_seed_pays_twice_or_loses_a_payout() {
    let mut failed = Vec::new();
    for seed in seeds() {
        let mut run = Run::new(seed).await;
        let Err(error) = run.play().await else { continue };
        if failed.is_empty() {
            println!("{}", run.log.join("\n"));
            let batches = run.daemon.store.batches(Page::ALL).await.unwrap();
            batches.iter().for_each(|batch| println!("{batch:?}"));
            println!("{}", run.node.world.borrow().describe());
        }
        println!("SEEDS={seed} fails after {} steps: {error:#}", run.log.len());
        failed.push(seed);
    }
    assert!(
        failed.is_empty(),
        "{} seeds failed; replay the first with SEEDS={}",
        failed.len(),
        failed[0]
    );
}

#[tokio::test]
async fn an_adopted_payment_that_dies_neither_strands_its_payout_nor_blocks_it_again() {
    for seed in [16_539, 46_137] {
        Run::new(seed).await.play().await.unwrap();
    }
}

#[tokio::test]
async fn a_seed_replays_to_the_same_chain() {
    let play = async |seed| {
        let mut run = Run::new(seed).await;
        run.play().await.unwrap();
        (run.log, run.node.world.take().let_out)
    };
    for seed in 0..20 {
        assert_eq!(play(seed).await, play(seed).await);
    }
}
