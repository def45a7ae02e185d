//! Counts the signatures that a transaction has and needs.

use bitcoin::absolute::LockTime;
use bitcoin::psbt::Input;
use bitcoin::{Psbt, Script, TapLeafHash};
use miniscript::{ExtParams, Legacy, Miniscript, ScriptContext, Segwitv0, Tap, Terminal};

use super::verify::is_final;
use crate::model::SignatureCount;

/// `by_key_path` says whether taproot's internal key is expected to sign.
pub(super) fn count(psbt: &Psbt, by_key_path: bool) -> SignatureCount {
    let lock_time = psbt.unsigned_tx.lock_time;
    let of_input = |input: &Input| {
        let SignatureCount { had, needed } = match input.tap_scripts.is_empty() {
            true => of_script(input, lock_time),
            false => of_tree(input, lock_time, by_key_path),
        };
        SignatureCount { had: if is_final(input) { needed } else { had.min(needed) }, needed }
    };
    let counts = psbt.inputs.iter().map(of_input);
    counts.max_by_key(|count| (count.missing(), count.needed)).unwrap_or(counted(0, 1))
}

fn counted(had: usize, needed: usize) -> SignatureCount {
    SignatureCount { had: had as u32, needed: needed as u32 }
}

fn of_script(input: &Input, lock_time: LockTime) -> SignatureCount {
    let needed = match (&input.witness_script, &input.redeem_script) {
        (Some(script), _) => fewest_signatures::<Segwitv0>(script, lock_time),
        (_, Some(script)) => fewest_signatures::<Legacy>(script, lock_time),
        _ => None,
    };
    counted(
        input.partial_sigs.len() + usize::from(input.tap_key_sig.is_some()),
        needed.unwrap_or(1),
    )
}

/// The path that is nearest to complete, among those that signers have begun.
fn of_tree(input: &Input, lock_time: LockTime, by_key_path: bool) -> SignatureCount {
    let leaves = input.tap_scripts.values().filter_map(|(script, version)| {
        let leaf = TapLeafHash::from_script(script, *version);
        let had = input.tap_script_sigs.keys().filter(|(_, signed)| *signed == leaf).count();
        Some(counted(had, fewest_signatures::<Tap>(script, lock_time)?))
    });
    let has_key_signed = input.tap_key_sig.is_some();
    let key_path = (by_key_path || has_key_signed).then(|| counted(has_key_signed.into(), 1));
    let paths = leaves.chain(key_path);
    paths.min_by_key(|path| (path.had == 0, path.missing())).unwrap_or(counted(0, 1))
}

/// `None` if it is no miniscript, or if timelocks close all of its paths.
fn fewest_signatures<Context: ScriptContext>(
    script: &Script,
    lock_time: LockTime,
) -> Option<usize> {
    let parsed = Miniscript::<_, Context>::parse_with_ext(script, &ExtParams::allow_all());
    fewest(&parsed.ok()?, lock_time)
}

/// The crate's own count fails on a parsed `pkh()`, whose key is not in the script.
fn fewest<Context: ScriptContext>(
    script: &Miniscript<Context::Key, Context>,
    lock_time: LockTime,
) -> Option<usize> {
    use Terminal::*;
    let of = |part: &Miniscript<Context::Key, Context>| fewest(part, lock_time);
    let either = |one: Option<usize>, other| one.into_iter().chain(other).min();
    match &script.node {
        True => Some(0),
        PkK(_) | PkH(_) | RawPkH(_) => Some(1),
        Multi(keys) => Some(keys.k()),
        MultiA(keys) => Some(keys.k()),
        After(time) => LockTime::from(*time).is_implied_by(lock_time).then_some(0),
        False | Older(_) | Sha256(_) | Hash256(_) | Ripemd160(_) | Hash160(_) => None,
        Alt(x) | Swap(x) | Check(x) | DupIf(x) | Verify(x) | NonZero(x) | ZeroNotEqual(x) => of(x),
        AndV(x, y) | AndB(x, y) => Some(of(x)? + of(y)?),
        AndOr(x, y, z) => either(of(x).zip(of(y)).map(|(x, y)| x + y), of(z)),
        OrB(x, y) | OrC(x, y) | OrD(x, y) | OrI(x, y) => either(of(x), of(y)),
        Thresh(parts) => {
            let mut counts: Vec<usize> = parts.iter().filter_map(|part| of(part)).collect();
            counts.sort_unstable();
            Some(counts.get(..parts.k())?.iter().sum())
        }
    }
}
