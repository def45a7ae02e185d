//! A restore with many payouts since the backup, beside a new database's first reading of the wallet.

use crate::{heading, seconds};
use payoutd_testkit::{Rig, address};

const ROUND: usize = 10_000;

pub fn run(payouts: usize) {
    let mut rig = Rig::at_defaults_with(&["-unsafesqlitesync"], &[10_000_000_000; 20]);
    rig.set("selection.batch_size", 500).set("consolidation.enabled", false).cycle();
    rig.json("backup copy.db");
    let import = |rig: &Rig, numbers: std::ops::Range<usize>| {
        let rows =
            numbers.map(|number| format!("p{number},{},{}\n", address(number), 10_000 + number));
        rig.write("payouts.csv", "id,address,amount_sat\n".to_owned() + &rows.collect::<String>());
        rig.json("import payouts.csv");
    };
    for first in (0..payouts).step_by(ROUND) {
        import(&rig, first..payouts.min(first + ROUND));
        while rig.count("queued") + rig.count("held") > 0 {
            rig.cycle();
            rig.mine(1);
        }
    }
    rig.mine(6);

    let reading = seconds(|| rig.set("database", "new.db").cycle());
    rig.set("database", "payoutd.db");
    let steps = [
        seconds(|| _ = rig.json("restore copy.db")),
        seconds(|| import(&rig, 0..payouts)),
        seconds(|| _ = rig.json("resume")),
        seconds(|| rig.cycle()),
    ];
    assert_eq!((rig.count("confirmed"), rig.mempool().len()), (payouts, 0));
    let total: f64 = steps.iter().sum();
    heading(
        "Payouts | First reading, s | `restore` | `import` | `resume` | Next cycle | In all | Times as long",
    );
    let steps = steps.map(|step| format!("{step:.1}")).join(" | ");
    println!("| {payouts} | {reading:.1} | {steps} | {total:.1} | {:.1} |", total / reading);
}
