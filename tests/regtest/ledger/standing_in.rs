//! A command that stands in for a stopped daemon signs only what it was asked for.

use super::*;

#[test]
fn a_command_signs_no_sweep_and_pays_nobody_else() {
    let mut rig = Rig::at_defaults(&[&[5_000_000; 6][..], &[20_000; 60]].concat());
    rig.set("consolidation.enabled", false).set("selection.batch_size", 1);
    rig.import("p", &[1_000_000; 3]);
    rig.cycle();
    rig.unset("consolidation.enabled");
    rig.pay("waiting", 100_000);

    let recall = format!("recall {}", rig.show("p1")["batch"]);
    for words in ["block p0", &recall, "bump p2 --fee-rate 50"] {
        let before = rig.mempool();
        rig.json(words);
        let after = rig.mempool();
        let new = after.iter().filter(|txid| !before.contains(txid)).count();
        assert_eq!((after.len(), new), (3, 1), "{words}");
    }
    assert_eq!(rig.received(0), [rig.owed[2].clone()]);

    // Both were due all along.
    rig.cycle();
    assert_eq!(rig.received(0).len(), 2);
    assert!(rig.mempool().iter().any(|txid| rig.transaction(txid).input.len() > 40));
}
