//! The alert rules, run by promtool on a scrape each minute.

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::{Value, json};

use super::{body, reader};
use payoutd_testkit::*;

const RULES: &str = include_str!("../../../config/alerts.yml");
const FIRING: &str = r#"count by (alertname) (ALERTS{alertstate="firing"})"#;
/// Trouble begins at this minute.
const START: usize = 20;
const END: usize = 200;

/// Each alert, a series with its value when all is well and in trouble, and the minutes that it waits.
const CAUSES: &[(&str, &str, i64, i64, usize)] = &[
    ("PayoutdDown", "cycle_age_seconds{}", 30, 601, 5),
    ("PayoutdCannotPay", "node_up{}", 1, 0, 10),
    ("PayoutdCannotPay", "trouble{}", 0, 1, 10),
    ("PayoutdNodeHasNoPeers", "warnings{kind='peers',}", 0, 1, 10),
    ("PayoutdOldTip", "warnings{kind='tip',}", 0, 1, 10),
    ("PayoutdClockStepped", "warnings{kind='clock',}", 0, 1, 0),
    ("PayoutdBrokenBlocklist", "warnings{kind='blocklist',}", 0, 1, 2),
    ("PayoutdReloadFailed", "warnings{kind='settings',}", 0, 1, 5),
    ("PayoutdOtherWarning", "warnings{kind='restart',}", 0, 1, 30),
    ("PayoutdLongPause", "paused_seconds{}", 3600, 3601, 0),
    ("PayoutdWebhookBehind", "webhook_failing_seconds{}", 20, 901, 15),
    ("PayoutdWebhookBehind", "undelivered_events{}", 100, 101, 75),
    ("PayoutdAuditFinding", "audit_findings{}", 0, 1, 0),
    ("PayoutdUnexplainedSpending", "unexplained_outputs{}", 0, 1, 0),
    ("PayoutdShortOfFunds", "shortfall_sat{}", 0, 1, 10),
    ("PayoutdNeedsADecision", "waiting_payouts{reason='duplicate',}", 0, 1, 30),
    ("PayoutdNeedsARefill", "refill_sat{address='bcrt1q',}", 0, 250_000_000, 10),
    ("PayoutdOldTransfer", "transfer_age_seconds{}", 6 * 3600, 25 * 3600, 0),
    ("PayoutdLateBatch", "late_batches{}", 0, 39, 30),
    ("PayoutdHeldByACap", "waiting_payouts{reason='cap',}", 0, 1, 30),
    ("PayoutdHeldByACap", "waiting_batches{reason='cap',}", 0, 1, 30),
    ("PayoutdAwaitsSignatures", "waiting_batches{reason='signer',}", 0, 1, 30),
    ("PayoutdStuckPayouts", "waiting_payouts{reason='coins',}", 0, 1, 30),
    ("PayoutdStuckBatch", "waiting_batches{reason='refused',}", 0, 1, 120),
    ("PayoutdSlowConfirmation", "waiting_payouts{reason='confirmation',}", 0, 1, 120),
    ("PayoutdOldQueue", "queue_age_seconds{}", 6 * 3600, 8 * 3600, 0),
];

/// `None` is a scrape that failed or was not made.
fn series(name: &str, host: &str, value: impl Fn(usize) -> Option<i64>) -> Value {
    let name = name.replace('}', &format!("job='payoutd',instance='{host}'}}")).replace('\'', "\"");
    let values =
        (0..END).map(|minute| value(minute).map_or("stale".to_owned(), |it| it.to_string()));
    json!({"series": name, "values": values.collect::<Vec<_>>().join(" ")})
}

fn running(host: &str, is_scraped: impl Fn(usize) -> bool) -> Vec<Value> {
    ["up{}", "payoutd_leader{}"]
        .map(|name| series(name, host, |at| is_scraped(at).then_some(1)))
        .to_vec()
}

/// At each of these minutes, exactly these alerts fire.
fn scenario(name: &str, input: Vec<Value>, expected: &[(usize, &[&str])]) -> Value {
    let check = |&(minute, alerts): &(usize, &[&str])| {
        let sample = |alert| json!({"labels": format!("{{alertname=\"{alert}\"}}"), "value": 1});
        let samples: Vec<_> = alerts.iter().map(sample).collect();
        json!({"expr": FIRING, "eval_time": format!("{minute}m"), "exp_samples": samples})
    };
    let checks: Vec<_> = expected.iter().map(check).collect();
    json!({"name": name, "interval": "1m", "input_series": input, "promql_expr_test": checks})
}

fn run(scenarios: &[Value]) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("rules.yml"), RULES).unwrap();
    let tests = json!({"rule_files": ["rules.yml"], "tests": scenarios});
    std::fs::write(folder.path().join("tests.json"), tests.to_string()).unwrap();
    let mut promtool = Command::new("promtool");
    promtool.args(["test", "rules", "tests.json"]).current_dir(&folder);
    // It otherwise spends much of its time collecting garbage.
    promtool.env("GOGC", "800");
    let output = promtool.output().expect("install promtool; scripts/test does that");
    let said = [output.stdout, output.stderr].concat();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&said));
}

fn of_targets() -> Vec<Value> {
    let until_start = |at| at < START;
    let down = series("up{}", "a", |at| Some(i64::from(until_start(at))));
    let leaderless = vec![
        series("up{}", "a", |_| Some(1)),
        series("payoutd_leader{}", "a", |at| until_start(at).then_some(1)),
    ];
    let one_of_two = [running("a", |_| true), running("b", until_start)].concat();
    let after = |minutes, alerts| [(START + 3, &[][..]), (START + minutes, alerts)];
    vec![
        scenario("down", vec![down, leaderless[1].clone()], &after(5, &["PayoutdDown"])),
        scenario("no leader", leaderless, &after(8, &["PayoutdNoLeader"])),
        scenario("no target", running("a", until_start), &after(5, &["PayoutdNotScraped"])),
        scenario("a target less", one_of_two, &after(10, &["PayoutdTargetVanished"])),
    ]
}

#[test]
fn every_rule_fires_for_its_cause_alone_also_when_scrapes_fail() {
    let mut scenarios = of_targets();
    for &(alert, name, well, ill, waits) in CAUSES {
        for gap_every in [END, 4] {
            let is_scraped = |at| at % gap_every != gap_every - 1;
            let value = |at| {
                is_scraped(at).then_some(if (START..END - 20).contains(&at) { ill } else { well })
            };
            let mut input = running("a", is_scraped);
            input.push(series(&format!("payoutd_{name}"), "a", value));
            let expected =
                [(START + waits - 3, &[][..]), (START + waits + 3, &[alert]), (END - 10, &[])];
            scenarios.push(scenario(name, input, &expected));
        }
    }
    run(&scenarios);
    let tested = json!(scenarios).to_string();
    let alerts: BTreeSet<_> =
        RULES.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")).collect();
    assert!(alerts.len() > 20);
    alerts
        .iter()
        .for_each(|alert| assert!(tested.contains(&format!("{alert}\\\"")), "{alert} has no test"));
}

#[test]
fn unexplained_spending_pages_through_a_long_gap_until_it_is_dismissed() {
    let is_scraped = |at| !(40..110).contains(&at);
    let outputs = |at| is_scraped(at).then_some(i64::from((START..150).contains(&at)));
    let input =
        [running("a", is_scraped), vec![series("payoutd_unexplained_outputs{}", "a", outputs)]];
    let paging = "PayoutdUnexplainedSpending";
    let expected = [(100, &[paging, "PayoutdNotScraped"][..]), (149, &[paging]), (150, &[])];
    run(&[scenario("a gap", input.concat(), &expected)]);
}

#[test]
fn a_batch_that_waits_calls_a_person_just_if_its_word_needs_one() {
    let mut app = App::without_node();
    let (_daemon, api) = reader(&mut app);
    let metrics = body(&api, "/metrics");
    let words = metrics.lines().filter_map(|line| {
        line.strip_prefix("payoutd_wait_ends_by_itself{reason=\"")?.split_once("\"} ")
    });
    let of_word = |(word, ends): (&str, &str)| {
        assert_says(include_str!("../../../docs/operating.md"), &format!("`{word}`"));
        let labelled = |name, value| {
            series(&format!("payoutd_{name}{{reason='{word}',}}"), "a", |_| Some(value))
        };
        let mut input = running("a", |_| true);
        input.extend([
            labelled("waiting_batches", 1),
            labelled("wait_ends_by_itself", ends.parse().unwrap()),
        ]);
        input.push(series("payoutd_late_batches{}", "a", |_| Some((word == "late").into())));
        let alerts: &[&str] = match word {
            _ if ends == "1" => &[],
            "cap" => &["PayoutdHeldByACap"],
            "signer" => &["PayoutdAwaitsSignatures"],
            "late" => &["PayoutdLateBatch"],
            _ => &["PayoutdStuckBatch"],
        };
        scenario(word, input, &[(125, alerts)])
    };
    let scenarios: Vec<_> = words.map(of_word).collect();
    assert!(scenarios.len() > 20 && metrics.contains("ends_by_itself{reason=\"market\"} 1"));
    run(&scenarios);
}
