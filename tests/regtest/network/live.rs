//! A short run of the live benchmark, on rates that are made up.

use payoutd_testkit::live::{Block, Stretch};

/// A calm market of 4 to 10 sat/vB.
fn calm(block: usize) -> f64 {
    (4 + block * block % 7) as f64
}

#[test]
fn through_a_spike_the_daemon_is_on_time_at_about_the_cost_of_replay() {
    const SPIKE: [f64; 12] =
        [9.0, 14.0, 22.0, 35.0, 48.0, 40.0, 52.0, 37.0, 30.0, 21.0, 15.0, 11.0];
    let block = |place: usize| {
        let rate =
            place.checked_sub(8).and_then(|at| SPIKE.get(at).copied()).unwrap_or(calm(place));
        let amount = |salt: usize| (200_000 + (place * 7919 + salt) * 104_729 % 3_000_000) as i64;
        let mut block = Block { clearing_rate: Some(rate), estimate: rate, ..Block::default() };
        if place < 28 {
            block.deposits = if place == 0 { vec![100_000_000; 8] } else { vec![amount(0) as u64] };
            block.payouts = vec![(amount(1), false), (amount(2), place.is_multiple_of(3))];
        }
        block
    };
    let past = (0..100).map(|place| Some(calm(place))).collect();
    let stretch = Stretch { past, blocks: (0..50).map(block).collect() };
    let ((live, conditions), replayed) = (stretch.live(|_, _| ()), stretch.replay());
    let told = format!("{live:?} beside {replayed:?}, in {conditions:?}");
    assert!(conditions.highest_floor > 1.0, "the mempool never evicted: {told}");
    assert_eq!((live.normal.mined, live.high.mined), (46, 10), "{told}");
    // So few payouts make no share, and this spike is steeper than most.
    assert!(live.normal.on_time >= 44 && live.high.on_time >= 8, "{told}");
    assert!(live.cost(7.0) <= 1.1 * replayed.cost(7.0), "{told}");
}
