//! A `high` payout's delay, and that of `/metrics`, while sixteen clients read without a pause.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use crate::backlog::{NUDGE_POLL, urgent_seconds};
use crate::load::{add_settled, funded};
use crate::{heading, median, seconds};

const CLIENTS: usize = 16;
const SAMPLES: u32 = 8;
const READS: &[&str] = &[
    "/v1/status",
    "/",
    "/v1/payouts",
    "/v1/events",
    "/search?q=ffffffff",
    "/v1/export",
    "/v1/coins",
    "/v1/statement",
    "/v1/audit",
];

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, default_value_t = 50_000)]
    coins: usize,
    /// Settled payouts
    #[arg(long, default_value_t = 1_000_000)]
    payouts: usize,
}

pub fn run(Options { coins, payouts }: Options) {
    let mut rig = funded(coins);
    // Sweeps would shrink the wallet from one row to the next.
    rig.set("consolidation.enabled", false);
    let mut rig = add_settled(rig, payouts);
    let (proxy, token) = (rig.proxy(), rig.token("reader", "read"));
    let mut numbers = 1..;
    heading("Readers of | Answers | A high payout, ms | Times as long | `/metrics`, ms");
    let mut quiet = None;
    // The quiet case comes last too, to show how much the machine and the wallet have drifted.
    for path in [None].into_iter().chain(READS.iter().map(Some)).chain([None]) {
        rig.mine(1);
        // Each kind gets a daemon of its own, whose end also ends the reads that still wait.
        let (daemon, api) = rig.set("cycle", "1h").serve();
        let api = api.with(&token);
        urgent_seconds(&rig, &proxy, numbers.next().unwrap());
        let (is_over, answers) = (AtomicBool::new(false), AtomicUsize::new(0));
        let read = |path: &str| {
            while !is_over.load(Relaxed) {
                if let Ok(answer) = api.request(path).call() {
                    assert_eq!(answer.status(), 200, "{path}");
                    _ = std::io::copy(&mut answer.into_body().into_reader(), &mut std::io::sink());
                    answers.fetch_add(1, Relaxed);
                }
            }
        };
        let (delays, scrapes): (Vec<f64>, Vec<f64>) = std::thread::scope(|scope| {
            for &path in path.iter().cycle().take(CLIENTS) {
                scope.spawn(|| read(path));
            }
            let sample = |(step, number)| {
                std::thread::sleep(NUDGE_POLL * step / SAMPLES);
                let delay = urgent_seconds(&rig, &proxy, number);
                (delay, seconds(|| assert_eq!(api.get("/metrics").0, 200)))
            };
            let samples = (0..SAMPLES).zip(&mut numbers).map(sample).unzip();
            is_over.store(true, Relaxed);
            drop(daemon);
            samples
        });
        let delay = delays.iter().sum::<f64>() / f64::from(SAMPLES);
        println!(
            "| {} | {} | {:.0} | {:.2} | {:.0} |",
            path.map_or("Nothing".to_owned(), |path| format!("`{path}`")),
            answers.into_inner(),
            delay * 1000.0,
            delay / *quiet.get_or_insert(delay),
            median(scrapes) * 1000.0
        );
    }
}
