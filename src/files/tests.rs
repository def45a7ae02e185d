use bitcoin::Network;

use super::*;
use crate::model::{Priority, Sat, Unit};

const A: &str = "bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4";
const B: &str = "1BitcoinEaterAddressDontSendf59kuE";

fn read(
    bytes: &[u8],
    unit: Option<Unit>,
    id_prefix: Option<&str>,
) -> Result<Vec<(String, String, i64)>, Faults> {
    let format = PayoutFormat {
        network: Network::Bitcoin,
        unit,
        id_prefix,
        priority: Priority::Normal,
        subtract_fee: false,
    };
    let payouts = read_payouts(&decode(bytes)?, &format)?.payouts.into_iter();
    Ok(payouts.map(|(_, p)| (p.id.to_string(), p.address.to_string(), p.amount.0)).collect())
}

fn amount(header: &str, cell: &str) -> Result<i64, String> {
    let file = format!("id;address;{header}\nx;{A};{cell}\n");
    read(file.as_bytes(), None, None)
        .map(|payouts| payouts[0].2)
        .map_err(|faults| faults.to_string())
}

#[test]
fn every_way_of_saving_gives_the_same_payouts() {
    let plain = format!("id,address,amount_btc\ncafé,{A},0.29\nb,{B},1.5\n");
    let utf16 = |order: fn(u16) -> [u8; 2], text: &str| {
        text.encode_utf16().flat_map(order).collect::<Vec<u8>>()
    };
    let upper = A.to_uppercase();
    let files = [
        plain.clone().into_bytes(),
        format!("\u{feff}{plain}").into_bytes(),
        utf16(u16::to_le_bytes, &format!("\u{feff}{plain}")),
        utf16(u16::to_be_bytes, &format!("\u{feff}{plain}")),
        encoding_rs::WINDOWS_1252.encode(&plain).0.into_owned(),
        plain.replace('\n', "\r\n").into_bytes(),
        plain.replace('\n', "\r").into_bytes(),
        plain.replace(',', "\t").into_bytes(),
        plain.replace(',', ";").replace('.', ",").into_bytes(),
        format!("sep=;\n{}", plain.replace(',', ";")).into_bytes(),
        format!("Payouts, December\n\n{}", plain.replace("\nb", "\n,,\n\nb")).into_bytes(),
        format!(" Amount (BTC) ,Note, ID ,ADDRESS\n2.9E-01,\"a, b\",café,{upper}\n1.5 BTC,,b,{B}")
            .into_bytes(),
        format!(
            "id,address,amount_sat\ncafé,bitcoin:{A}?amount=0.29,\nb,bitcoin:{B}?amount=1.5,1.5e8"
        )
        .into_bytes(),
    ];
    let expected = [("café".into(), A.into(), 29_000_000), ("b".into(), B.into(), 150_000_000)];
    for (number, file) in files.iter().enumerate() {
        assert_eq!(read(file, None, None).unwrap(), expected, "file {number}");
    }
}

#[test]
fn money_is_never_guessed() {
    assert_eq!(amount("amount_sat", "1,000,000"), Ok(1_000_000));
    assert_eq!(amount("amount_sat", "1 000"), Ok(1000));
    assert_eq!(amount("amount_btc", "1.000,5"), Ok(100_050_000_000));
    assert_eq!(amount("amount_btc", "0,001"), Ok(100_000));
    assert_eq!(amount("amount", "15000 sat"), Ok(15_000));
    for (header, cell, cause) in [
        ("amount", "15000", "no unit"),
        ("amount_sat", "1,000", "ambiguous"),
        ("amount_sat", "1.000", "ambiguous"),
        ("amount_btc", "1,000", "ambiguous"),
        ("amount_btc", "0.000000015", "fraction of a satoshi"),
        ("amount_sat", "1 btc", "use one unit"),
        ("amount_sat", "1.23457E+11", "rounded"),
        ("amount_sat", "12,34,567", "not a number"),
        ("amount_sat", "-5000", "positive"),
        ("amount_usd", "5", "no unit of bitcoin"),
        ("Amount ($)", "5", "no unit of bitcoin"),
        ("amount_btc", "!", "Electrum"),
    ] {
        assert!(amount(header, cell).unwrap_err().contains(cause), "{header} {cell}");
    }
}

#[test]
fn every_fault_is_listed_with_its_line() {
    let file = format!(
        "Title\n\nid,address,amount_sat\na,{A},1,000\n\n\nb,nonsense,5000\nok,{A},5000\nc,bitcoin:{A}?amount=1,5000\nok,{B},5000\n"
    );
    let faults = read(file.as_bytes(), None, None).unwrap_err();
    assert_eq!(
        faults.listed.iter().map(|fault| fault.line.unwrap()).collect::<Vec<_>>(),
        [4, 7, 9, 10]
    );
}

#[test]
fn a_stray_zero_byte_is_not_taken_for_utf16() {
    let file = format!("id,address,amount_sat\na\0,{A},5000\n");
    assert!(read(file.as_bytes(), None, None).unwrap_err().to_string().contains("not text"));
}

#[test]
fn a_label_is_read_in_any_code_page_but_an_id_must_not_depend_on_it() {
    let text = format!("id,address,amount_sat,label\na,{A},5000,Зарплата за январь\n");
    let bytes = encoding_rs::WINDOWS_1251.encode(&text).0;
    let (decoded, encoding) = decode::decode_naming(&bytes).unwrap();
    assert_eq!(decoded, text);
    assert!(decode::is_certain("a", encoding) && !decode::is_certain("январь", encoding));
}

#[test]
fn an_open_quote_cannot_swallow_payouts() {
    let file = format!("id,address,amount_sat,note\na,{A},5000,\"oops\nb,{B},6000,fine\n");
    assert!(read(file.as_bytes(), None, None).unwrap_err().to_string().contains("quote"));
}

#[test]
fn a_headerless_file_needs_a_unit_and_a_prefix() {
    let file = format!("{A}, 0.29\n\n{B}, 1\n");
    let payouts = read(file.as_bytes(), Some(Unit::Btc), Some("dec-")).unwrap();
    assert_eq!(
        payouts,
        [("dec-1".into(), A.into(), 29_000_000), ("dec-2".into(), B.into(), 100_000_000)]
    );
    assert!(read(file.as_bytes(), None, Some("dec-")).unwrap_err().to_string().contains("--unit"));
    assert!(
        read(file.as_bytes(), Some(Unit::Btc), None)
            .unwrap_err()
            .to_string()
            .contains("--id-prefix")
    );
}

#[test]
fn lists_and_traces_are_read_the_same_way() {
    assert_eq!(read_amounts(b"Amount (BTC)\r\n0,29\r\n", None), Ok(vec![Sat(29_000_000)]));
    assert!(read_amounts(b"amount_sat\n1,000\n", None).is_err());
    let trace =
        read_trace(b"Fee rate;Block;amount_sat\n2,5;7.0;-1000\n31,125;8;0\n", None).unwrap();
    assert_eq!((trace[0].amount, trace[1].rate), (Sat(-1000), "31.125".parse().unwrap()));
}

#[test]
fn a_market_has_empty_blocks_free_blocks_and_gaps() {
    let market = read_market(b"height,clearing_rate\n7,1.5\n8,\n9,0\n100,3\n").unwrap();
    let rates: Vec<_> =
        market.iter().map(|row| row.clearing_rate.map(|r| r.sat_per_kvb())).collect();
    assert_eq!(rates, [Some(1500), None, Some(0), Some(3000)]);
    assert!(read_market(b"height,clearing_rate\n7,1\n7,2\n").is_err());

    let by_script = read_market(
        b"height,clearing_rate,next_block_rate\n7,7.098000000000001,2.9999999999999996\n",
    )
    .unwrap();
    assert_eq!(
        [by_script[0].clearing_rate, by_script[0].next_block_rate],
        ["7.098", "3"].map(|rate| rate.parse().ok())
    );
    let trace_at = |rate: &str| {
        read_trace(format!("block,amount_sat,fee_rate\n1,5,{rate}\n").as_bytes(), None)
    };
    assert_eq!(trace_at("7.098000000000001").unwrap()[0].rate.sat_per_kvb(), 7098);
    assert!(["nan", "inf", "-1", "0.0001", "1e9", ""].iter().all(|rate| trace_at(rate).is_err()));
}
