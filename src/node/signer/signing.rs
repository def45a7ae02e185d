//! Gathers the signatures of one planned transaction, from any signers in any order.

use bitcoin::psbt::Input;
use bitcoin::{Psbt, Transaction};

use super::SignerError;
use super::count::count;
use super::parts::{NODE_LIMIT, within_limit};
use super::verify::{Verifier, is_final};
use crate::model::SignatureCount;
use crate::node::{Fault, Node};
use crate::plan::transaction::is_signed_copy;
use crate::settings::Signer;

pub struct Signing {
    /// The wallet's description of the transaction, with the valid signatures so far.
    psbt: Psbt,
    by_key_path: bool,
}

pub struct Progress {
    pub count: SignatureCount,
    /// Once the signatures suffice.
    pub signed: Option<Transaction>,
}

impl Signing {
    pub async fn resume(
        node: &impl Node,
        unsigned: &Transaction,
        kept: Option<&Psbt>,
    ) -> Result<Self, SignerError> {
        let mut signing = Self::of(node, node.psbt(unsigned).await?).await?;
        signing.restore(kept);
        Ok(signing)
    }

    pub(super) async fn of(node: &impl Node, psbt: Psbt) -> Result<Self, SignerError> {
        let mut with_tree = psbt.inputs.iter().filter(|input| !input.tap_scripts.is_empty());
        let by_key_path = match with_tree.find_map(|input| input.witness_utxo.as_ref()) {
            Some(coin) => {
                node.coin_type(&coin.script_pubkey).await?.is_some_and(|kind| !kind.has_script())
            }
            None => true,
        };
        Ok(Self { psbt, by_key_path })
    }

    /// What to hand to signers: one PSBT, unless that would be too large.
    pub fn requests(&self, signer: &Signer) -> Vec<Psbt> {
        within_limit(self.psbt.clone(), signer.max_psbt_bytes.min(NODE_LIMIT))
    }

    /// Takes all of a signer's signatures, or none if one is invalid.
    pub fn add(&mut self, returned: &Psbt) -> Result<(), SignerError> {
        if returned.unsigned_tx != self.psbt.unsigned_tx {
            return Err(SignerError::Altered);
        }
        let mut verifier = Verifier::new(&self.psbt);
        let verified =
            returned.inputs.iter().enumerate().map(|(at, given)| verifier.signatures(at, given));
        let signed: Vec<Input> = verified.collect::<Result<_, _>>()?;
        if signed.iter().all(|input| *input == Input::default()) {
            return Err(SignerError::Unsigned);
        }
        self.merge(&signed);
        Ok(())
    }

    /// Adds what [`Self::signatures`] gave earlier.
    pub fn restore(&mut self, kept: Option<&Psbt>) {
        self.merge(kept.map_or(&[], |kept| &kept.inputs));
    }

    fn merge(&mut self, signed: &[Input]) {
        self.psbt
            .inputs
            .iter_mut()
            .zip(signed)
            .for_each(|(input, new)| copy_signatures(new, input));
    }

    /// A PSBT of the signatures alone, which is small enough to store.
    pub fn signatures(&self) -> Psbt {
        let bare = |input: &Input| {
            let mut bare = Input::default();
            copy_signatures(input, &mut bare);
            bare
        };
        Psbt {
            unsigned_tx: self.psbt.unsigned_tx.clone(),
            version: 0,
            xpub: Default::default(),
            proprietary: Default::default(),
            unknown: Default::default(),
            inputs: self.psbt.inputs.iter().map(bare).collect(),
            outputs: vec![Default::default(); self.psbt.outputs.len()],
        }
    }

    pub async fn finish(&self, node: &impl Node) -> Result<Progress, SignerError> {
        let count = self.count();
        let signed = if count.missing() == 0 { node.finalize(&self.psbt).await? } else { None };
        let Some(signed) = signed else {
            // Signatures for different branches of a script do not add up.
            let count = SignatureCount { needed: count.needed.max(count.had + 1), ..count };
            return Ok(Progress { count, signed: None });
        };
        if !is_signed_copy(&signed, &self.psbt.unsigned_tx) {
            return Err(SignerError::Altered);
        }
        match node.test(&signed).await? {
            Some(refusal) if refusal.fault == Fault::Signature => {
                Err(SignerError::Rejected(refusal))
            }
            _ => Ok(Progress { count, signed: Some(signed) }),
        }
    }

    pub fn count(&self) -> SignatureCount {
        count(&self.psbt, self.by_key_path)
    }
}

/// What is there already stays, so that returning a PSBT twice changes nothing.
fn copy_signatures(from: &Input, to: &mut Input) {
    if !is_final(to) {
        to.final_script_sig.clone_from(&from.final_script_sig);
        to.final_script_witness.clone_from(&from.final_script_witness);
    }
    to.tap_key_sig = to.tap_key_sig.or(from.tap_key_sig);
    for (&key, &signature) in &from.partial_sigs {
        to.partial_sigs.entry(key).or_insert(signature);
    }
    for (&key, &signature) in &from.tap_script_sigs {
        to.tap_script_sigs.entry(key).or_insert(signature);
    }
}
