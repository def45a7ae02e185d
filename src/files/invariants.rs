//! What must hold of the parsers for any input at all. The fuzzer and the tests both check it.

use bitcoin::{Amount, Denomination, Network};

use super::number::{self, Mark};
use super::{PayoutFormat, decode, read_amounts, read_market, read_payouts, read_trace};
use crate::model::{Destination, FeeRate, Priority, Sat, Unit, printable};

pub fn values(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    amounts(&text);
    addresses(&text);
    for mark in [Mark::Point, Mark::Comma, Mark::Unknown] {
        // Grouping and marks may move, but no digit comes or goes.
        let digits = |text: &str| text.chars().filter(char::is_ascii_digit).collect::<String>();
        assert!(
            number::plain(&text, mark).ok().is_none_or(|plain| digits(&plain) == digits(&text))
        );
        _ = number::amount(&text, Some(Unit::Btc), mark);
    }
}

fn amounts(text: &str) {
    if let Ok(amount) = text.parse::<Sat>() {
        assert!(amount.0.abs() <= Sat::MAX_MONEY.0);
        assert_eq!(format!("{}sat", amount.0).parse(), Ok(amount));
    }
    if let Ok(rate) = text.parse::<FeeRate>() {
        assert_eq!(rate.decimal().parse(), Ok(rate));
    }
    if let (Ok(ours), Ok(theirs)) =
        (Sat::parse_in(text, Unit::Btc), Amount::from_str_in(text, Denomination::Bitcoin))
    {
        assert_eq!(ours, theirs.into());
    }
}

fn addresses(text: &str) {
    match Destination::parse(text, Network::Bitcoin) {
        Ok(found) => {
            let text = percent_encoding::percent_decode_str(text).decode_utf8_lossy();
            assert!(text.to_lowercase().contains(&found.address.to_string().to_lowercase()))
        }
        Err(error) => assert_eq!(printable(&error.to_string()), error.to_string()),
    }
}

pub fn tables(bytes: &[u8]) {
    let (network, priority) = (Network::Bitcoin, Priority::Normal);
    let format = PayoutFormat {
        network,
        unit: Some(Unit::Btc),
        id_prefix: Some("p"),
        priority,
        subtract_fee: false,
    };
    let read = |bytes: &[u8]| {
        let payouts = decode(bytes).and_then(|text| read_payouts(&text, &format));
        (payouts, read_amounts(bytes, None), read_trace(bytes, None), read_market(bytes))
    };
    let as_given = read(bytes);
    for fault in as_given.0.as_ref().err().into_iter().flat_map(|faults| &faults.listed) {
        assert_eq!(printable(&fault.cause), fault.cause);
    }
    // Saving the same text as a Windows program would must change nothing.
    if let Ok(text) = decode(bytes) {
        let resaved = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        assert_eq!(
            as_given,
            read(&resaved.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
        );
    }
}

#[test]
fn they_hold_for_the_fuzzers_seeds_and_finds() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/.fuzz/seeds");
    let files: Vec<_> =
        std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!files.is_empty());
    for bytes in files.iter().map(|file| std::fs::read(file).unwrap()) {
        values(&bytes);
        tables(&bytes);
    }
}
