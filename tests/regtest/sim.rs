//! `simulate` and `replay`, checked by arithmetic of their own.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use payoutd_testkit::*;

fn amounts(list: &Value) -> Vec<i64> {
    items(list).iter().map(int).collect()
}

fn take(from: &mut Vec<i64>, amount: i64) {
    let place = from.iter().position(|&other| other == amount);
    from.remove(place.unwrap_or_else(|| panic!("{amount} is not there")));
}

/// Checks that the transaction balances and pays the rate, and spends its coins.
fn spend(coins: &mut Vec<i64>, transaction: &Value, rate: i64) {
    let [inputs, payouts, change] =
        ["inputs_sat", "payouts_sat", "change_sat"].map(|key| amounts(&transaction[key]));
    let fee = inputs.iter().sum::<i64>() - payouts.iter().chain(&change).sum::<i64>();
    assert_eq!(transaction["fee_sat"], fee);
    assert!(fee >= rate * (10 + 148 * inputs.len() + 34 * (payouts.len() + change.len())) as i64);
    assert!(change.iter().all(|&change| change >= 546));
    inputs.into_iter().for_each(|input| take(coins, input));
}

#[test]
fn each_strategy_drains_the_queue_for_less_than_the_one_before() {
    let (app, mut rng) = (App::without_node(), StdRng::seed_from_u64(1));
    let coins: Vec<i64> = (0..1500).map(|_| rng.random_range(100_000..10_000_000)).collect();
    let payouts: Vec<i64> = (0..90).map(|_| rng.random_range(50_000..2_000_000)).collect();
    for (name, list) in [("coins", &coins), ("payouts", &payouts)] {
        app.write(
            name,
            list.iter().fold("amount_sat\n".to_owned(), |csv, sat| format!("{csv}{sat}\n")),
        );
    }
    let cost = |strategy| {
        let words =
            "simulate --coins coins --payouts payouts --fee-rate 22 --batch-size 3 --strategy";
        let (result, mut coins, mut payouts) =
            (app.json(&format!("{words} {strategy}")), coins.clone(), payouts.clone());
        for transaction in items(&result["transactions"]) {
            spend(&mut coins, transaction, 22);
            coins.extend(amounts(&transaction["change_sat"]));
            amounts(&transaction["payouts_sat"])
                .into_iter()
                .for_each(|paid| take(&mut payouts, paid));
        }
        assert!(payouts.is_empty());
        int(&result["cost_sat"])
    };
    let costs = ["fallback", "knapsack", "leverage", "regroup"].map(cost);
    assert!(costs.is_sorted_by(|before, after| before > after), "{costs:?}");
}

#[test]
fn a_replay_keeps_the_rules_of_a_trace_and_sees_only_the_past() {
    let (app, mut rng) = (App::without_node(), StdRng::seed_from_u64(2));
    let mut trace = vec![(0, 100_000_000, 20)];
    for block in 1..150 {
        let rate = rng.random_range(2..60);
        trace.extend((0..16).map(|n| {
            (block, rng.random_range(20_000..900_000) * if n % 3 == 0 { -1 } else { 1 }, rate)
        }));
    }
    let replay = |rows: &[(i64, i64, i64)], options: &str| {
        let header = "block,amount_sat,fee_rate\n".to_owned();
        app.write(
            "trace",
            rows.iter().fold(header, |csv, row| format!("{csv}{},{},{}\n", row.0, row.1, row.2)),
        );
        app.json(&format!("replay trace --batch-size 5 {options}"))
    };
    for wait in [0, 2] {
        let result = replay(&trace, &format!("--wait-blocks {wait} --svg chart.svg"));
        let (mut coins, mut owed) = (Vec::new(), Vec::new());
        for rows in trace.chunk_by(|a, b| a.0 == b.0) {
            let (block, _, rate) = rows[0];
            coins.extend(rows.iter().map(|row| row.1).filter(|&amount| amount > 0));
            owed.extend(rows.iter().filter(|row| row.1 < 0).map(|row| (block, -row.1)));
            let sent =
                || items(&result["transactions"]).iter().filter(|sent| sent["block"] == block);
            sent().for_each(|transaction| spend(&mut coins, transaction, rate));
            coins.extend(sent().flat_map(|transaction| amounts(&transaction["change_sat"])));
            for paid in sent().flat_map(|transaction| amounts(&transaction["payouts_sat"])) {
                owed.remove(owed.iter().position(|&(_, amount)| amount == paid).unwrap());
            }
            assert!(owed.iter().all(|&(since, _)| block < since + wait), "a payout is late");
        }
        assert!(owed.is_empty());
        assert_eq!(
            result["lifetime_cost_sat"],
            int(&result["fee_sat"]) + 1480 * coins.len() as i64
        );
        let unswept = replay(&trace, &format!("--wait-blocks {wait} --no-consolidation"));
        assert!(int(&result["lifetime_cost_sat"]) < int(&unswept["lifetime_cost_sat"]));
        let early = |result: &Value| items(&result["transactions"])[..50].to_vec();
        assert_eq!(
            early(&result),
            early(&replay(&trace[..1601], &format!("--wait-blocks {wait}")))
        );
    }
    assert_says(app.read("chart.svg"), "Coins in the wallet");
}

#[test]
fn a_replay_from_the_node_only_reads_and_shows_what_was_paid() {
    let mut rig = Rig::at_defaults(&[1_000_000; 5]);
    let mut fees = 0;
    for number in 0..3 {
        let send =
            json!([address(number), btc(150_000), "", "", false, true, null, "unset", null, 25]);
        fees += rig.fee(rig.rpc("sendtoaddress", send));
        rig.mine(1);
    }
    let proxy = rig.proxy();
    let result = rig.json("replay --from-node");
    assert_eq!((int(&result["payouts_paid"]), int(&result["actual"]["fee_sat"])), (3, fees));
    let is_read = |method: &String| method.starts_with("get") || method.starts_with("list");
    assert!(proxy.methods().iter().all(|m| is_read(m) && m != "getrawchangeaddress"));
    assert!(!rig.path("payoutd.db").exists());
}

#[test]
fn a_replay_from_the_node_sizes_coins_by_their_real_type() {
    // With no market, it bids the wallet's own rate, so that only sizes can differ.
    let mut rig = Rig::at_fixed_rate(&[]);
    rig.node.fund("hot", "bech32", &[1_000_000]).unwrap();
    let to = rig.recipient("bech32");
    rig.rpc(
        "sendtoaddress",
        json!([to, btc(150_000), "", "", false, true, null, "unset", null, 25]),
    );
    rig.mine(1);
    let result = rig.set("node.change_type", "p2wpkh").json("replay --from-node");
    let (ours, actual) = (int(&result["fee_sat"]), int(&result["actual"]["fee_sat"]));
    assert!((ours - actual).abs() <= actual / 20, "{ours} against {actual}");
}

/// Mines the broadcasts again by the market's rules.
#[test]
fn a_replay_on_a_market_keeps_its_rules_and_beats_the_estimate() {
    let (app, mut rng) = (App::without_node(), StdRng::seed_from_u64(3));
    let clearing: Vec<i64> =
        (0..420).map(|_| rng.random_range(2..8) * rng.random_range(1..8)).collect();
    let market = (0..).zip(&clearing).map(|(height, rate)| format!("{height},{rate}\n"));
    app.write("market", format!("height,clearing_rate\n{}", market.collect::<String>()));
    let mut rows = vec![(200, 100_000_000, "")];
    for block in 200..300 {
        rows.extend((0..6).map(|_| (block, rng.random_range(5000..900_000), "")));
        let priority = ["high", "low", "", "", "", ""][block as usize % 6];
        rows.push((block, -rng.random_range(20_000..900_000_i64), priority));
    }
    let lines = rows.iter().map(|(block, sat, priority)| format!("{block},{sat},30,{priority}\n"));
    app.write(
        "trace",
        format!("block,amount_sat,fee_rate,priority\n{}", lines.collect::<String>()),
    );
    let result = app.json("replay trace --market market");

    let sent = items(&result["broadcasts"]);
    let count = |one: &Value, key: &str| items(&one[key]).len() as i64;
    let size = |one: &Value| {
        10 + 148 * count(one, "inputs_sat")
            + 34 * (count(one, "payouts_sat") + count(one, "change_sat"))
    };
    let mut coins: Vec<i64> = rows.iter().map(|row| row.1).filter(|&sat| sat > 0).collect();
    let mut owed: Vec<i64> = rows.iter().map(|row| -row.1).filter(|&sat| sat > 0).collect();
    for (place, one) in sent.iter().enumerate() {
        let (fee, replaced) = (int(&one["fee_sat"]), amounts(&one["replaces"]));
        let displaced: i64 = replaced.iter().map(|&old| int(&sent[old as usize]["fee_sat"])).sum();
        assert!(10 * (fee - displaced) >= size(one), "{one}");
        let replaces = |later: &&Value| amounts(&later["replaces"]).contains(&(place as i64));
        let until = sent.iter().find(replaces).map_or(300, |later| int(&later["block"]));
        let pays = |&block: &i64| fee >= clearing[block as usize] * size(one);
        if let Some(block) = (int(&one["block"])..until).find(pays) {
            assert_eq!(one["mined"], block, "{one}");
        }
        if let Some(block) = one["mined"].as_i64() {
            assert!(pays(&block), "{one}");
            spend(&mut coins, one, 0);
            coins.extend(amounts(&one["change_sat"]));
            amounts(&one["payouts_sat"]).into_iter().for_each(|paid| take(&mut owed, paid));
        }
    }
    assert!(owed.is_empty() && result["coins_left"] == coins.len());
    let first_versions = items(&result["broadcasts"])
        .iter()
        .filter(|it| it["mined"].is_number() && items(&it["replaces"]).is_empty());
    let unchanged: usize = first_versions.map(|it| items(&it["payouts_sat"]).len()).sum();
    let at_most = 1.0 - unchanged as f64 / int(&result["payouts_paid"]) as f64;
    assert!((0.01..=at_most).contains(&result["changed_txid_share"].as_f64().unwrap()));
    let wait = ["median_blocks", "p99_blocks"].map(|key| int(&result["wait"][key]));
    assert!(1 <= wait[0] && wait[0] <= 6 && wait[0] <= wait[1], "{wait:?}");
    assert!(int(&result["on_time"]["normal"]["on_time"]) >= 62, "{}", result["on_time"]);
    let by_estimate = app.json("replay trace --market market --bidding estimate --no-top-up");
    let [ours, theirs] = [&result, &by_estimate].map(|it| int(&it["lifetime_cost_sat"]));
    assert!(4 * ours < 3 * theirs, "{ours} against {theirs}");
    let methods = items(&result["methods"]);
    let total = |key: &str| methods.iter().map(|method| int(&method[key])).sum::<i64>();
    assert_eq!(
        (total("count"), total("fee_sat")),
        (items(&result["transactions"]).len() as i64, int(&result["fee_sat"]))
    );
    app.write("short", "height,clearing_rate\n200,5\n");
    assert_says(app.refuses("replay trace --market short"), "no block 201");
}

/// Rates from 4 to 12 for 300 blocks, and then ten times that.
fn write_market(app: &App, next_block_rate: &str) {
    let mut rng = StdRng::seed_from_u64(4);
    let row = |height| {
        let rate = rng.random_range(4..=12) * if height < 300 { 1 } else { 10 };
        format!("{height},{rate},{next_block_rate}\n")
    };
    let rows: String = (0..500).map(row).collect();
    app.write("market", format!("height,clearing_rate,next_block_rate\n{rows}"));
}

#[test]
fn with_a_mempool_a_replay_sees_a_spike_coming_and_a_column_overrides_the_model() {
    let app = App::without_node();
    app.write("trace", "block,amount_sat,fee_rate,priority\n290,90000000,8,\n300,-50000,8,high\n");
    let first_bid = |column: &str, options: &str| {
        write_market(&app, column);
        let result = app.json(&format!("replay trace --market market {options}"));
        assert_eq!(result["payouts_paid"], 1);
        let first = &result["broadcasts"][0];
        (int(&first["fee_sat"]) / 260, first["mined"] == 300)
    };
    assert!(matches!(first_bid("", ""), (..40, false)));
    assert!(matches!(first_bid("", "--mempool"), (40..=150, true)));
    assert!(matches!(first_bid("200", "--mempool"), (200.., true)));
    assert_says(
        String::from_utf8(app.command("replay trace --mempool").output().unwrap().stderr).unwrap(),
        "--market",
    );
}

#[test]
fn at_default_bidding_an_exchange_uses_every_step_and_pays_less_than_by_fallback() {
    let (app, mut rng) = (App::without_node(), StdRng::seed_from_u64(5));
    write_market(&app, "");
    let mut trace = "block,amount_sat,fee_rate\n".to_owned();
    for row in 0..3000 {
        let block = 240 + row.max(800) / 60;
        let is_deposit = row < 800 || row % 2 == 0;
        let sat = if is_deposit {
            rng.random_range(1_000_000..12_000_000)
        } else {
            -rng.random_range(100_000..2_000_000)
        };
        trace += &format!("{block},{sat},9\n");
    }
    app.write("trace", trace);
    let replay = |strategy| {
        app.json(&format!("replay trace --market market --batch-size 5 --strategy {strategy}"))
    };
    let (fallback, leverage) = (replay("fallback"), replay("leverage"));
    let count = |result: &Value, method: &str| {
        let mined = items(&result["transactions"]).iter().filter(|sent| sent["method"] == method);
        mined.filter(|sent| items(&sent["change_sat"]).is_empty()).count()
    };
    assert_eq!(count(&fallback, "knapsack") + count(&fallback, "leverage-second"), 0);
    assert!(
        count(&leverage, "knapsack") > 0 && count(&leverage, "leverage-second") >= 5,
        "{}",
        leverage["methods"]
    );
    // On so short a trace, the luck of the last sweep outweighs all else.
    let unswept = ["leverage --no-consolidation", "fallback --no-consolidation"].map(replay);
    assert!(int(&unswept[0]["lifetime_cost_sat"]) < int(&unswept[1]["lifetime_cost_sat"]));
}
