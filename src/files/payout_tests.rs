//! Other programs' lists, and what must not be passed over in any list.

use bitcoin::Network;

use super::*;
use crate::model::{Priority, Unit};

/// `@` stands for an address.
fn read(text: &str, unit: Option<Unit>) -> Result<PayoutList, String> {
    let (network, priority) = (Network::Bitcoin, Priority::Normal);
    let format =
        PayoutFormat { network, unit, id_prefix: Some("p"), priority, subtract_fee: false };
    let text = text.replace('@', "bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4");
    read_payouts(&text, &format).map_err(|faults| faults.to_string())
}

#[test]
fn other_wallets_lists_are_read_with_their_labels() {
    for (text, unit) in [
        ("@,150000,rent", Some(Unit::Sat)),
        ("Address,Amount (sats),Label\n@,150 000,rent", None),
        ("rent <@>, 1.5", Some(Unit::Mbtc)),
        ("address,amount,currency,label\n@,0.0015,BTC,rent", None),
        ("@,1500,bits,rent", None),
        ("bitcoin:@?amount=0.0015&label=rent", None),
        ("id,address\n1,bitcoin:?bc=@&amount=0.0015&label=rent", None),
    ] {
        let list = read(text, unit).unwrap();
        let [(_, payout)] = &list.payouts[..] else { panic!("{text}") };
        assert_eq!((payout.amount.0, list.ignored.len()), (150_000, 0), "{text}");
        assert_eq!(payout.metadata.as_deref(), Some(r#"{"label":"rent"}"#), "{text}");
    }
}

#[test]
fn usual_headings_are_read_and_a_closing_total_checks_the_rows() {
    for text in [
        "Name,Wallet Address,Amount (BTC)\nAda,@,0.001\nBo,@,0.002\nTotal,,0.003",
        "Pay Currency,Pay Amount,Address\nBTC,0.001,@\nBTC,0.002,@\n,0.003,",
        "Recipient BTC address,sats\n@,100000\n@,200000\nSum:,300000",
        "To Address,Sender address,Payout amount in mBTC,Fee amount\n@,x,1,0.07\n@,y,2,0.07",
    ] {
        let payouts = read(text, None).unwrap().payouts;
        assert_eq!(Vec::from_iter(payouts.iter().map(|it| it.1.amount.0)), [100_000, 200_000]);
    }
    for (text, cause) in [
        ("address,sats\n@,5000\nTotal,6000", "add up to 5,000"),
        ("address,sats\n@,5000\nTotal,5000\n@,7000", "below the total"),
        ("name,address,sats\nAda,@,5000\nBo,,5000", "address is missing"),
        ("address,amount,Pay Amount,Pay Currency\n@,25,0.001,BTC", "repeats"),
        ("address,amount,Pay Currency\n@,25,BTC", "no unit"),
    ] {
        let error = read(text, None).unwrap_err();
        assert!(error.contains(cause), "{text}: {error}");
    }
}

#[test]
fn of_a_btcpay_report_only_what_awaits_payment_is_paid() {
    for amounts in [
        "Crypto,CryptoAmount,Currency,CurrencyAmount",
        "Currency,Amount,OriginalCurrency,OriginalAmount",
    ] {
        let row = |state| format!("2026-01-02,Refund,{state},On-Chain,BTC,0.001,USD,100,@\n");
        let rows = ["Completed", "AwaitingPayment", "Cancelled", "InProgress", "AwaitingApproval"];
        let header = format!("Date,Source,State,PaymentType,{amounts},Destination\n");
        let list = read(&(header.clone() + &rows.map(row).concat()), None).unwrap();
        let [(3, payout)] = &list.payouts[..] else { panic!("{list:?}") };
        assert_eq!((payout.id.as_str(), payout.amount.0), ("p2", 100_000));
        assert!(list.ignored[1].ends_with("AwaitingPayment: 4"));
        assert!(read(&(header + &row("")), None).unwrap_err().contains("state"));
    }
}

#[test]
fn a_column_that_may_mark_rows_as_paid_is_refused() {
    let with = |name| read(&format!("address,amount_sat,{name}\n@,5000,x"), None);
    let marks = "State,payout_status,PaidInWallet,Paid?,TX ID,TransactionId,tx_hash,sentAt,\
        Canceled,Result,On Hold,pending,PaymentProof";
    for name in marks.split(',') {
        assert!(with(name).unwrap_err().contains("may mark rows as paid"), "{name}");
    }
    for name in ["Statement", "consent", "Real estate", "tax", "Payment date", "Account holder"] {
        assert!(with(name).is_ok(), "{name}");
    }
}

#[test]
fn nothing_that_bears_on_money_is_passed_over() {
    for (text, cause) in [
        ("address,amount,currency\n@,25,USD", "not bitcoin"),
        ("@,25,USD,lunch", "not bitcoin"),
        ("@,1,rent\n@,25,usd", "the row says"),
        ("address,amount,Währung\n@,25,EUR", "the row says"),
        ("address,amount,unit\n@,5000,sat", "disagrees"),
        ("address,amount_usd\n@,25", "no unit of bitcoin"),
        ("z,@x,7\nid,address,amount\ny,@,5", "above the header"),
        ("address,amount,note\n@,1,250.5", "split"),
        ("@,1,5", "split"),
        ("address,amount,label,priority\n@,1,\"oops\n@,2", "quote"),
        ("id,address,amount\n1.23457E+15,@,1", "rounded"),
        ("id,address,amount\n1234567890123450000,@,1", "rounded"),
        ("id,address,amount\n1041.0,@,1", "rounded"),
        ("address,amount,subtract_fee\n@,1,maybe", "true or false"),
        ("address,amount,metadata\n@,1,[1]", "JSON object"),
    ] {
        let error = read(text, Some(Unit::Btc)).unwrap_err();
        assert!(error.contains(cause), "{text}: {error}");
    }
    assert!(read("address,amount_sat,note\n@,750,000", None).unwrap_err().contains("split"));
}

#[test]
fn what_only_resembles_a_mistake_is_read() {
    for text in [
        "address,amount_sat,order\n@,7500,123",
        "address,amount_sat,order\n@,750sat,123",
        "address,amount_btc,price,priced in\n@,0.001,100,USD",
        "id,address,amount_sat\n1234567890123450,@,5000\n12e45,@,5000",
        "id,address,amount_sat\n1234567890123450000,@,5000\n1234567890123450001,@,5000",
        "address,amount_sat,label\n@,5000,\"two lines,\nof 3, or 4\"",
    ] {
        assert!(read(text, None).is_ok(), "{text}");
    }
}

#[test]
fn what_is_ignored_is_named() {
    let list =
        read("May\n,address,amount_sat,priorty,Subtract fee,\n0,@,5000,high,YES,", None).unwrap();
    assert!(list.payouts[0].1.subtract_fee);
    assert_eq!(
        list.ignored,
        ["ignored columns: number 1, \"priorty\"", "ignored lines above the header: 1"]
    );
}

#[test]
fn errors_and_rows_are_bounded() {
    let error = read(&format!("address,amount_sat\n{}", "x,1\n".repeat(80)), None).unwrap_err();
    assert_eq!(error.matches("\n  line").count(), 50);
    assert!(error.ends_with("and 30 more, 80 errors in all"));
    for row in [",".repeat(100_000), "\"\n\",".repeat(30_000)] {
        let error = read(&format!("address,amount_sat\n\n{row}"), None).unwrap_err();
        assert!(error.contains("line 3: the row is longer"), "{error}");
    }
    let far_apart = format!("address,amount_sat{}@,5000", "\r\n".repeat(100_000));
    assert_eq!(read(&decode(far_apart.as_bytes()).unwrap(), None).unwrap().payouts[0].0, 100_001);
}

#[test]
fn a_private_key_is_repeated_from_no_cell() {
    let key = bitcoin::base58::encode_check(&[0x80; 33]);
    let header = ["id", "address", "amount_sat", "unit", "priority", "label", "metadata"];
    for place in 0..=header.len() {
        let mut row = ["a", "@", "5000", "", "", "", "", ""];
        row[place] = &key;
        let error = read(&format!("{}\n{}", header.join(","), row.join(",")), None).unwrap_err();
        assert!(error.contains("private key") && !error.contains(&key[5..15]), "{error}");
    }
}
