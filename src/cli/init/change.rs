//! What the wallet's own type of change would save over the one that `init` writes.

use std::cmp::Reverse;

use crate::model::{CoinType, ScriptKind};
use crate::node::{Bitcoind, NodeError};
use crate::settings::NodeSettings;

/// One for each segwit address type, with the node's own default first.
const SEGWIT: [ScriptKind; 3] = [ScriptKind::P2wpkh, ScriptKind::P2tr, ScriptKind::P2shP2wpkh];

/// To make one such output and spend it.
fn vbytes(kind: CoinType) -> u64 {
    (kind.output_weight() + kind.input_weight()).to_vbytes_ceil()
}

/// Of the lighter types that the wallet can make change of, it names the one that most coins have.
pub async fn advice(node: &Bitcoind) -> Result<Option<String>, NodeError> {
    let (written, mut lighter) = (node.change_type().await?, Vec::new());
    for change_type in SEGWIT {
        match Bitcoind(NodeSettings { change_type, ..node.0.clone() }).change_type().await {
            Err(NodeError::NoChangeAddress(_)) => {}
            kind => lighter.push(kind?),
        }
    }
    lighter.retain(|&kind| vbytes(kind) < vbytes(written));
    let coins = node.holdings().await?.spendable;
    let count =
        |kind: &CoinType| coins.iter().filter(|it| it.coin.kind.script == kind.script).count();
    let own = lighter.into_iter().min_by_key(|kind| Reverse(count(kind)));
    Ok(own.filter(|_| !written.is_segwit()).map(|own| {
        let (before, saved) = (vbytes(written), vbytes(written) - vbytes(own));
        format!(
            "Change goes to {0}. The wallet's own {1} would save {saved} of the {before} vB ({2}%) \
             that each change output takes to make and spend; for that, set node.change_type = \"{1}\".",
            written.script,
            own.script,
            (100 * saved + before / 2) / before
        )
    }))
}
