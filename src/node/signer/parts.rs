//! Keeps a PSBT within the 32 MiB that a node takes in one request.
//!
//! What makes one large is that each input carries the whole transaction that it spends from.

use bitcoin::psbt::Input;
use bitcoin::{Psbt, Transaction};

/// Leaves room for scripts, signatures and the third that base64 adds.
const MAX_PARENT_BYTES: usize = 16 << 20;

/// The PSBT itself if it fits. Otherwise segwit inputs lose their parents, which they can be signed
/// without. If legacy inputs are still too much, their parents are spread over several copies.
pub(super) fn within_limit(psbt: Psbt) -> Vec<Psbt> {
    split(psbt, MAX_PARENT_BYTES)
}

fn split(mut psbt: Psbt, limit: usize) -> Vec<Psbt> {
    let size = |input: &Input| input.non_witness_utxo.as_ref().map_or(0, Transaction::total_size);
    if psbt.inputs.iter().map(size).sum::<usize>() <= limit {
        return vec![psbt];
    }
    let parents: Vec<(usize, Transaction)> = (psbt.inputs.iter_mut().enumerate())
        .filter_map(|(index, input)| {
            let parent = input.non_witness_utxo.take()?;
            input.witness_utxo.is_none().then_some((index, parent))
        })
        .collect();
    let (mut parts, mut part, mut bytes) = (Vec::new(), psbt.clone(), 0);
    for (index, parent) in parents {
        if bytes + parent.total_size() > limit {
            parts.push(std::mem::replace(&mut part, psbt.clone()));
            bytes = 0;
        }
        bytes += parent.total_size();
        part.inputs[index].non_witness_utxo = Some(parent);
    }
    parts.push(part);
    parts
}

#[cfg(test)]
mod tests {
    use bitcoin::absolute::LockTime;
    use bitcoin::transaction::Version;
    use bitcoin::{TxIn, TxOut};

    use super::*;

    #[test]
    fn only_parents_that_signing_needs_survive_the_limit() {
        let (version, lock_time) = (Version::TWO, LockTime::ZERO);
        let parent =
            Transaction { version, lock_time, input: vec![TxIn::default(); 4], output: vec![] };
        let mut psbt = Psbt::from_unsigned_tx(parent.clone()).unwrap();
        psbt.inputs.iter_mut().for_each(|input| input.non_witness_utxo = Some(parent.clone()));
        psbt.inputs[1].witness_utxo = Some(TxOut::NULL);
        let with_parents = |room: usize| -> Vec<Vec<usize>> {
            let places = |part: Psbt| {
                (0..4).filter(|&i| part.inputs[i].non_witness_utxo.is_some()).collect()
            };
            split(psbt.clone(), room * parent.total_size()).into_iter().map(places).collect()
        };
        assert_eq!(with_parents(4), [[0, 1, 2, 3]]);
        assert_eq!(with_parents(3), [[0, 2, 3]]);
        assert_eq!(with_parents(2), [vec![0, 2], vec![3]]);
    }
}
