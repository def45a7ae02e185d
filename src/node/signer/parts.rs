//! Keeps a PSBT within what a signer or the node takes at once.
//!
//! What makes one large is that each input carries the whole transaction that it spends from.

use bitcoin::Psbt;

/// A node takes 32 MiB in a request, and base64 adds a third.
pub(super) const NODE_LIMIT: usize = 20 << 20;
/// What a parent's key and length take.
const ENTRY_BYTES: usize = 7;

/// The PSBT itself if it fits. Otherwise segwit inputs lose their parents, which they can be signed
/// without. If legacy inputs are still too much, their parents are spread over several copies.
pub(super) fn within_limit(mut psbt: Psbt, limit: usize) -> Vec<Psbt> {
    if psbt.serialize().len() <= limit {
        return vec![psbt];
    }
    let parents: Vec<_> = (psbt.inputs.iter_mut().enumerate())
        .filter_map(|(index, input)| {
            let parent = input.non_witness_utxo.take()?;
            input.witness_utxo.is_none().then_some((index, parent))
        })
        .collect();
    let room = limit.saturating_sub(psbt.serialize().len());
    let (mut parts, mut part, mut bytes) = (Vec::new(), psbt.clone(), 0);
    for (index, parent) in parents {
        let size = parent.total_size() + ENTRY_BYTES;
        if bytes > 0 && bytes + size > room {
            parts.push(std::mem::replace(&mut part, psbt.clone()));
            bytes = 0;
        }
        bytes += size;
        part.inputs[index].non_witness_utxo = Some(parent);
    }
    parts.push(part);
    parts
}

#[cfg(test)]
mod tests {
    use bitcoin::absolute::LockTime;
    use bitcoin::transaction::Version;
    use bitcoin::{Transaction, TxIn, TxOut};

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
            let limit = psbt.serialize().len() + 20 - (4 - room) * parent.total_size();
            let places = |part: Psbt| {
                assert!(part.serialize().len() <= limit);
                (0..4).filter(|&i| part.inputs[i].non_witness_utxo.is_some()).collect()
            };
            within_limit(psbt.clone(), limit).into_iter().map(places).collect()
        };
        assert_eq!(with_parents(4), [[0, 1, 2, 3]]);
        assert_eq!(with_parents(3), [[0, 2, 3]]);
        assert_eq!(with_parents(2), [vec![0, 2], vec![3]]);
    }
}
