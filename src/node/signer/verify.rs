//! Takes signatures from a signer's PSBT, and only those that are valid for the planned transaction.
//!
//! One bad signature that was kept would spoil all the good ones. A signature that does not cover
//! every input and output would let others rewrite the payment.

use bitcoin::psbt::Input;
use bitcoin::secp256k1::{Message, Secp256k1, VerifyOnly};
use bitcoin::sighash::{Prevouts, SighashCache};
use bitcoin::{
    EcdsaSighashType, Psbt, PublicKey, Script, TapLeafHash, TapSighashType, Transaction, TxOut,
    XOnlyPublicKey, ecdsa, taproot,
};
use miniscript::Interpreter;
use miniscript::interpreter::KeySigPair;

use super::SignerError;

pub(super) struct Verifier<'a> {
    /// As the wallet describes the transaction. A signer's own description is not trusted.
    planned: &'a Psbt,
    spent: Vec<TxOut>,
    cache: SighashCache<&'a Transaction>,
    secp: Secp256k1<VerifyOnly>,
}

pub(super) fn is_final(input: &Input) -> bool {
    input.final_script_sig.is_some() || input.final_script_witness.is_some()
}

fn covers_all(signature: &KeySigPair) -> bool {
    match signature {
        KeySigPair::Ecdsa(_, signature) => signature.sighash_type == EcdsaSighashType::All,
        KeySigPair::Schnorr(_, signature) => {
            matches!(signature.sighash_type, TapSighashType::Default | TapSighashType::All)
        }
    }
}

impl<'a> Verifier<'a> {
    pub fn new(planned: &'a Psbt) -> Self {
        let spent = |index| planned.spend_utxo(index).cloned().unwrap_or(TxOut::NULL);
        Self {
            planned,
            spent: (0..planned.inputs.len()).map(spent).collect(),
            cache: SighashCache::new(&planned.unsigned_tx),
            secp: Secp256k1::verification_only(),
        }
    }

    /// An input that holds nothing but the signatures of `given`.
    pub fn signatures(&mut self, index: usize, given: &Input) -> Result<Input, SignerError> {
        let valid =
            if is_final(given) { self.finals(index, given) } else { self.partials(index, given) };
        valid.ok_or(SignerError::Invalid(index))
    }

    fn partials(&mut self, index: usize, given: &Input) -> Option<Input> {
        let Input { partial_sigs, tap_key_sig, tap_script_sigs, .. } = given.clone();
        let is_valid = partial_sigs.iter().all(|(&key, &sig)| self.is_ecdsa(index, key, sig))
            && tap_key_sig.is_none_or(|sig| self.is_key_path(index, sig))
            && tap_script_sigs
                .iter()
                .all(|(&(key, leaf), &sig)| self.is_leaf(index, key, leaf, sig));
        is_valid.then(|| Input { partial_sigs, tap_key_sig, tap_script_sigs, ..Input::default() })
    }

    fn finals(&mut self, index: usize, given: &Input) -> Option<Input> {
        let Input { final_script_sig, final_script_witness, .. } = given.clone();
        let script_sig = final_script_sig.as_deref().unwrap_or(Script::new());
        let witness = final_script_witness.clone().unwrap_or_default();
        if self.is_satisfied(index, script_sig, &witness) {
            return Some(Input { final_script_sig, final_script_witness, ..Input::default() });
        }
        // A raw transaction may be signed in part, and then does not say by which keys.
        let pushes = script_sig.instructions().flatten();
        let pushes: Vec<_> = pushes.filter_map(|op| Some(op.push_bytes()?.to_owned())).collect();
        let items = witness.iter().chain(pushes.iter().map(|push| push.as_bytes()));
        let mut input = Input::default();
        for signature in items.filter_map(|item| ecdsa::Signature::from_slice(item).ok()) {
            let mut keys =
                self.planned.inputs[index].bip32_derivation.keys().map(|&k| PublicKey::new(k));
            input
                .partial_sigs
                .insert(keys.find(|&key| self.is_ecdsa(index, key, signature))?, signature);
        }
        // Such a transaction has scripts even on the inputs that nobody has signed.
        let is_taproot = self.spent[index].script_pubkey.is_p2tr();
        (!is_taproot).then_some(input)
    }

    fn is_satisfied(&self, index: usize, script_sig: &Script, witness: &bitcoin::Witness) -> bool {
        let transaction = &self.planned.unsigned_tx;
        let (script, sequence) =
            (&self.spent[index].script_pubkey, transaction.input[index].sequence);
        let spent = Prevouts::All(&self.spent);
        Interpreter::from_txdata(script, script_sig, witness, sequence, transaction.lock_time)
            .is_ok_and(|interpreter| {
                let verify = |signature: &KeySigPair| {
                    covers_all(signature)
                        && interpreter.verify_sig(&self.secp, transaction, index, &spent, signature)
                };
                interpreter.iter_custom(Box::new(verify)).all(|step| step.is_ok())
            })
    }

    fn is_ecdsa(&mut self, index: usize, key: PublicKey, signature: ecdsa::Signature) -> bool {
        self.planned.inputs[index].bip32_derivation.contains_key(&key.inner)
            && covers_all(&KeySigPair::Ecdsa(key, signature))
            && self.planned.sighash_ecdsa(index, &mut self.cache).is_ok_and(|(message, _)| {
                self.secp.verify_ecdsa(&message, &signature.signature, &key.inner).is_ok()
            })
    }

    fn is_key_path(&mut self, index: usize, signature: taproot::Signature) -> bool {
        let program = self.spent[index].script_pubkey.as_bytes().get(2..).unwrap_or_default();
        XOnlyPublicKey::from_slice(program)
            .is_ok_and(|key| self.is_schnorr(index, key, None, signature))
    }

    fn is_leaf(
        &mut self,
        index: usize,
        key: XOnlyPublicKey,
        leaf: TapLeafHash,
        signature: taproot::Signature,
    ) -> bool {
        self.planned.inputs[index].tap_key_origins.contains_key(&key)
            && self.is_schnorr(index, key, Some(leaf), signature)
    }

    fn is_schnorr(
        &mut self,
        index: usize,
        key: XOnlyPublicKey,
        leaf: Option<TapLeafHash>,
        signature: taproot::Signature,
    ) -> bool {
        const NO_CODE_SEPARATOR: u32 = u32::MAX;
        let (spent, leaf) =
            (Prevouts::All(&self.spent), leaf.map(|leaf| (leaf, NO_CODE_SEPARATOR)));
        let hash =
            self.cache.taproot_signature_hash(index, &spent, None, leaf, signature.sighash_type);
        covers_all(&KeySigPair::Schnorr(key, signature))
            && hash.is_ok_and(|hash| {
                self.secp.verify_schnorr(&signature.signature, &Message::from(hash), &key).is_ok()
            })
    }
}
