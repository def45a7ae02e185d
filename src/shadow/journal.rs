//! A recording as text: a line for each look, with only what was new, and a checksum.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use bitcoin::hashes::{Hash, sha256};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::recording::{FORMAT, Recording};
use crate::model::{Height, Sat};

/// Twenty years of blocks. A replay holds each in memory.
const MAX_BLOCKS: Height = 1_000_000;

#[derive(Serialize, Deserialize)]
struct Line<'a> {
    format: u32,
    /// Format 1 was one line, which was the recording itself and had neither of these.
    sha256: Option<sha256::Hash>,
    #[serde(borrow)]
    look: Option<&'a RawValue>,
}

#[derive(Serialize, Deserialize)]
struct Look {
    /// The rates of the blocks from this one up no longer hold.
    stale_from: Option<Height>,
    news: Recording,
}

#[derive(Debug, thiserror::Error)]
#[error("it is from a newer payoutd")]
pub(super) struct Newer;

fn news<K: Ord + Copy, V: PartialEq + Clone>(
    old: &BTreeMap<K, V>,
    new: &BTreeMap<K, V>,
) -> BTreeMap<K, V> {
    let changed = new.iter().filter(|&(key, value)| old.get(key) != Some(value));
    changed.map(|(&key, value)| (key, value.clone())).collect()
}

/// The line that leads from `before` to `now`.
pub(super) fn line(before: Option<&Recording>, now: &Recording) -> Result<String> {
    let look = match before {
        None => Look { stale_from: None, news: now.clone() },
        Some(old) => {
            let stale_from = old.clearing.keys().copied().find(|at| !now.clearing.contains_key(at));
            let mut clearing = news(&old.clearing, &now.clearing);
            clearing.extend(stale_from.into_iter().flat_map(|first| now.clearing.range(first..)));
            let news = Recording {
                wallet: now.wallet.clone(),
                opening: news(&old.opening, &now.opening),
                earlier: &now.earlier - &old.earlier,
                transactions: news(&old.transactions, &now.transactions),
                clearing,
                quotes: news(&old.quotes, &now.quotes),
                ..*now
            };
            Look { stale_from, news }
        }
    };
    let look = serde_json::value::to_raw_value(&look)?;
    let sha256 = Some(sha256::Hash::hash(look.get().as_bytes()));
    Ok(serde_json::to_string(&Line { format: FORMAT, sha256, look: Some(&look) })?)
}

/// The recording, and how many of the bytes it takes. A crash may have cut the last line short.
pub(super) fn read(bytes: &[u8]) -> Result<(Recording, usize)> {
    let mut lines = bytes.split(|&byte| byte == b'\n');
    let first = lines.next().unwrap_or_default();
    let (mut recording, mut length) = (parse(first).context("line 1")?.news, first.len());
    for (number, line) in (2..).zip(lines) {
        let end = length + 1 + line.len();
        // A file that had grown by then may end in zeros.
        let written = line.split(|&byte| byte == 0).next().unwrap_or_default();
        if end == bytes.len()
            && serde_json::from_slice::<&RawValue>(written)
                .map_or_else(|it| it.is_eof(), |_| written != line)
        {
            break;
        }
        let Look { stale_from, news } = parse(line).with_context(|| format!("line {number}"))?;
        stale_from.map(|first| recording.clearing.split_off(&first));
        recording.tip = news.tip;
        recording.opening.extend(news.opening);
        recording.earlier.extend(news.earlier);
        recording.transactions.extend(news.transactions);
        recording.clearing.extend(news.clearing);
        recording.quotes.extend(news.quotes);
        length = end;
    }
    check(&recording).map(|()| (recording, length))
}

fn parse(line: &[u8]) -> Result<Look> {
    match serde_json::from_slice(line)? {
        Line { format: 1, .. } => {
            Ok(Look { stale_from: None, news: serde_json::from_slice(line)? })
        }
        Line { format, .. } if format > FORMAT => bail!(Newer),
        Line { sha256, look: Some(look), .. }
            if sha256 == Some(sha256::Hash::hash(look.get().as_bytes())) =>
        {
            Ok(serde_json::from_str(look.get())?)
        }
        _ => bail!("its checksum is wrong"),
    }
}

/// Format 1 has no checksum, so what a replay relies on is checked too.
fn check(recording: &Recording) -> Result<()> {
    let (start, tip) = (recording.start.height, recording.tip.height);
    let is_height = start < bitcoin::absolute::LOCK_TIME_THRESHOLD;
    ensure!(is_height && start.abs_diff(tip) <= MAX_BLOCKS, "it runs from block {start} to {tip}");
    let movements = recording.transactions.values();
    let coins = movements.clone().flat_map(|it| it.kept.values()).chain(recording.opening.values());
    let spends = movements.filter_map(|it| it.spend.as_ref());
    let paid = spends.clone().flat_map(|it| it.payments.iter().map(|it| it.amount).chain([it.fee]));
    let mut amounts = coins.clone().map(|coin| coin.value).chain(paid);
    ensure!(
        amounts.all(|it| (Sat::ZERO..=Sat::MAX_MONEY).contains(&it)),
        "an amount is impossible"
    );
    let mut weights = coins.map(|it| it.kind.input_weight()).chain(spends.map(|it| it.weight));
    let possible = bitcoin::Weight::from_wu(1)..=bitcoin::Weight::MAX_BLOCK;
    ensure!(weights.all(|it| possible.contains(&it)), "a weight is impossible");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::recording::Place;
    use super::*;

    const OF_RELEASE_0_4: &str = include_str!("../../tests/fixtures/recording-format-1.json");

    /// The old recording, with a line added in which a reorg has undone its last block.
    fn after_a_reorg() -> (Recording, String) {
        let (old, _) = read(OF_RELEASE_0_4.as_bytes()).unwrap();
        assert!(old.transactions.values().any(|it| it.spend.is_some()));
        let mut new = old.clone();
        new.clearing.pop_last().unwrap();
        new.tip.height -= 1;
        new.transactions.last_entry().unwrap().get_mut().place = Place::Nowhere;
        let added = line(Some(&old), &new).unwrap();
        assert!(added.len() < OF_RELEASE_0_4.len() / 2);
        (new, format!("{OF_RELEASE_0_4}\n{added}"))
    }

    #[test]
    fn a_look_counts_whole_or_not_at_all() {
        let (new, text) = after_a_reorg();
        assert!(read(text.as_bytes()).unwrap() == (new, text.len()));
        for end in OF_RELEASE_0_4.len()..text.len() {
            for tail in ["", "\0\0"].into_iter().take(1 + usize::from(end > OF_RELEASE_0_4.len())) {
                let torn = format!("{}{tail}", &text[..end]);
                assert_eq!(read(torn.as_bytes()).unwrap().1, OF_RELEASE_0_4.len(), "{end}");
            }
        }
    }

    #[test]
    fn damage_is_refused() {
        let (new, text) = after_a_reorg();
        for (good, bad, cause) in [
            ("nowhere".to_owned(), "mempool", "checksum"),
            (format!(r#""height":{}"#, new.start.height), r#""height":4000000000"#, "line 2"),
            (r#""value":"#.to_owned(), r#""value":-"#, "amount"),
            (r#""format":2"#.to_owned(), r#""format":3"#, "newer"),
        ] {
            let damaged = text.replacen(&good, bad, if cause == "amount" { 1 } else { 9 });
            let error = format!("{:#}", read(damaged.as_bytes()).err().unwrap());
            assert!(error.contains(cause), "{error}");
        }
        let far = OF_RELEASE_0_4.replacen(r#""height":"#, r#""height":4000"#, 1);
        assert!(read(far.as_bytes()).is_err());
    }
}
