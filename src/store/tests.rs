//! The same promises, kept by both databases.

use std::collections::BTreeSet;

use bitcoin::hashes::Hash;
use bitcoin::{Address, Network, OutPoint, PubkeyHash, Txid};
use futures_util::future::join_all;
use payoutd_testkit::Postgres;

pub use super::database::moving::TABLES;
use super::*;
use crate::ledger::{Finality, Payment};
use crate::model::{
    Actor, BatchId, Method, NewPayout, Payee, PayoutKey, Priority, Sat, ScriptKind, Timestamp,
    WalletCoin,
};
use crate::plan::steps::Action;
use crate::settings::Controls;

const NOW: Timestamp = Timestamp(1_700_000_000_000);

async fn open(database: &Database) -> Store {
    Store::open(database, Network::Regtest, "hot").await.unwrap()
}

fn empty_databases(folder: &tempfile::TempDir) -> [Database; 2] {
    [
        Database::Sqlite(folder.path().join("test.db")),
        Postgres::shared().new_database().parse().unwrap(),
    ]
}

/// Makes two tests of each function, one for each database.
macro_rules! on_both {
    ($($test:ident),* $(,)?) => { $(
        mod $test {
            use super::*;

            #[tokio::test]
            async fn on_sqlite() {
                let folder = tempfile::tempdir().unwrap();
                $test(&Database::Sqlite(folder.path().join("test.db"))).await;
            }

            #[tokio::test]
            async fn on_postgres() {
                $test(&Postgres::shared().new_database().parse().unwrap()).await;
            }
        }
    )* };
}

on_both!(
    several_writers_make_one_payout_of_an_id_and_leave_no_gap_in_the_events,
    a_deposed_leader_can_write_nothing,
    one_daemon_has_the_lock_until_it_ends,
    a_write_that_is_dropped_leaves_nothing,
    odd_text_and_huge_values_fail_no_write,
    the_coin_of_a_top_up_is_kept_for_its_payouts,
);

fn submission(ids: impl IntoIterator<Item = usize>, amount: Sat) -> [Submission; 1] {
    let entry = |id: usize| {
        let address =
            Address::p2pkh(PubkeyHash::hash(&id.to_le_bytes()), Network::Regtest).to_string();
        let payout =
            NewPayout::new(&id.to_string(), &address, amount, Priority::Normal, Network::Regtest);
        Submitted { payout: payout.unwrap(), blocks: Default::default() }
    };
    [Submission {
        limit: None,
        entries: ids.into_iter().map(entry).collect(),
        actor: Actor::daemon(),
    }]
}

async fn several_writers_make_one_payout_of_an_id_and_leave_no_gap_in_the_events(
    database: &Database,
) {
    const IDS: usize = 60;
    let stores = [open(database).await, open(database).await, open(database).await];
    let write = async |store: &Store| {
        let mut new = 0;
        for id in 0..IDS {
            let receipts = store.submit(&submission([id], Sat(10_000)), NOW, false).await.unwrap();
            new += usize::from(receipts[0] == Ok(vec![true]));
        }
        new
    };
    let follow = async {
        let mut seen = Vec::new();
        while seen.len() < IDS {
            let events = stores[0].events(seen.last().copied().unwrap_or(0), 100).await.unwrap();
            seen.extend(events.iter().map(|event| event.seq));
            assert!(seen.iter().copied().eq(1..=seen.len() as i64), "{seen:?}");
        }
    };
    let (new, ()) = tokio::join!(join_all(stores.iter().map(write)), follow);
    assert_eq!(new.iter().sum::<usize>(), IDS);
    assert_eq!(stores[1].queued().await.unwrap().len(), IDS);
}

async fn a_deposed_leader_can_write_nothing(database: &Database) {
    let first = open(database).await.lead("first").await.unwrap();
    first.mark_unread().await.unwrap();
    let second = open(database).await.lead("second").await.unwrap();
    let revision = first.records(Default::default()).await.unwrap().revision;
    let controls = Controls::default();
    let gate = &mut first.gate(&controls, NOW).await.unwrap();
    assert!(matches!(first.commit(&[], gate, revision, NOW).await, Err(StoreError::Deposed)));
    assert!(matches!(first.mark_unread().await, Err(StoreError::Deposed)));
    assert!(matches!(first.check_lead().await, Err(StoreError::Deposed)));
    second.commit(&[], gate, revision, NOW).await.unwrap();
}

async fn one_daemon_has_the_lock_until_it_ends(database: &Database) {
    let store = open(database).await;
    store.lead("first").await.unwrap();
    assert_eq!(store.daemons(database).await.unwrap().leader, None);
    let lock = DaemonLock::take(database, Holder::Daemon).await.unwrap().unwrap();
    assert!(DaemonLock::take(database, Holder::Daemon).await.unwrap().is_none());
    assert_eq!(store.daemons(database).await.unwrap().leader.as_deref(), Some("first"));
    drop(lock);
    assert!(DaemonLock::take(database, Holder::Daemon).await.unwrap().is_some());
}

async fn a_write_that_is_dropped_leaves_nothing(database: &Database) {
    let store = open(database).await;
    for statement in ["SELECT 1", "INSERT INTO wallet (id, network) VALUES (2, '')"] {
        let mut db = store.write().await.unwrap();
        db.run(sql("UPDATE wallet SET paused = true")).await.unwrap();
        _ = db.run(sql(statement)).await;
        drop(db);
        store.mark_unread().await.unwrap();
        assert!(!store.is_paused().await.unwrap());
    }
}

async fn odd_text_and_huge_values_fail_no_write(database: &Database) {
    let store = open(database).await;
    for first in [0, 3000] {
        let most = submission(first..first + 3000, Sat(2_100_000_000_000_000));
        assert!(store.submit(&most, NOW, false).await.unwrap()[0].is_ok());
    }
    assert!(store.payouts_named(["1\0"]).await.unwrap().is_empty());
    let report = CycleReport { trouble: Some("a\0b é".to_owned()), ..CycleReport::default() };
    store.report_cycle(&report).await.unwrap();
    assert!(store.wallet().await.unwrap().trouble.unwrap().ends_with("b é"));

    let script: Vec<u8> = (0..20_000).map(|_| rand::random()).collect();
    let output = bitcoin::TxOut { value: bitcoin::Amount::ZERO, script_pubkey: script.into() };
    let transaction = bitcoin::Transaction {
        version: bitcoin::transaction::Version::TWO,
        lock_time: bitcoin::absolute::LockTime::ZERO,
        input: vec![bitcoin::TxIn::default()],
        output: vec![output],
    };
    let outside = [OutsideTransaction {
        transaction,
        fee: Sat(1),
        mined: None,
        seen_at: NOW,
        own_vouts: Vec::new(),
        has_foreign_coins: false,
        hidden_loss: Sat::ZERO,
        finality: Finality::Open,
    }];
    for _ in 0..2 {
        store.record_outside(&outside).await.unwrap();
    }
}

/// Signs these payouts onto these coins, with no change.
async fn commit(store: &Store, action: Action, payouts: &[i64], coins: &[u32]) -> Option<BatchId> {
    let coin = |&vout: &u32| WalletCoin {
        outpoint: OutPoint::new(Txid::all_zeros(), vout),
        value: Sat(11_000),
        kind: ScriptKind::P2pkh.into(),
    };
    let payee = |&key: &i64| Payee {
        key: PayoutKey(key),
        script: key.to_le_bytes().to_vec().into(),
        amount: Sat(10_000),
        fee_borne: None,
    };
    let (inputs, payees): (Vec<_>, Vec<_>) =
        (coins.iter().map(coin).collect(), payouts.iter().map(payee).collect());
    let outputs = payees.iter().map(Payee::output).collect();
    let transaction = crate::plan::transaction::build(&inputs, outputs, 1, &mut rand::rng());
    let payment =
        |(vout, payee): (u32, &Payee)| Payment { payout: payee.key, vout, fee: Sat(1000) };
    let payments = (0..).zip(&payees).map(payment).collect();
    let txid = Some(transaction.compute_txid());
    let version = NewVersion { txid, transaction, payments, change: Vec::new() };
    let batch = NewBatch {
        action,
        method: Method::Knapsack,
        priority: Priority::Normal,
        fee: Sat(1000) * payees.len(),
        payouts: payees
            .into_iter()
            .map(|payee| Promise { payee, deadline: 9, is_transfer: false })
            .collect(),
        signature: Default::default(),
        inputs,
        sweep_fee: Sat::ZERO,
        estimate: None,
        second: None,
    };
    let revision = store.records(Default::default()).await.unwrap().revision;
    let controls = Controls::default();
    let gate = &mut store.gate(&controls, NOW).await.unwrap();
    store.commit(&[(&batch, &version)], gate, revision, NOW).await.unwrap()[0].ok()
}

async fn the_coin_of_a_top_up_is_kept_for_its_payouts(database: &Database) {
    const NEW: Action = Action::New { parent: None };
    let store = open(database).await;
    store.submit(&submission(1..=3, Sat(10_000)), NOW, false).await.unwrap();
    let first = commit(&store, NEW, &[1], &[0]).await.unwrap();
    commit(&store, Action::Replace(first), &[1, 2], &[0, 1]).await.unwrap();
    assert_eq!(commit(&store, NEW, &[3], &[1]).await, None, "another payout took the coin");
    assert_eq!(commit(&store, NEW, &[], &[1]).await, None, "a sweep took the coin");
    assert!(commit(&store, NEW, &[2], &[1]).await.is_some());
    assert_eq!(commit(&store, NEW, &[3], &[1]).await, None, "it is no longer reserved");
    // After a reorg the first batch may have to replace the version that has both payouts.
    assert_eq!(commit(&store, Action::Replace(first), &[1], &[0, 1]).await, Some(first));
}

/// Lines that name each column with its kind, and each index with its first column.
async fn schema(store: &Store) -> BTreeSet<String> {
    let describe = match store.is_shared() {
        false => {
            "SELECT t.name || '.' || c.name || ' ' || replace(lower(c.type), 'blob', 'bytea') || ' ' || (c.\"notnull\" OR c.pk)
                    || ' ' || coalesce(c.dflt_value, '')
             FROM sqlite_schema t, pragma_table_info(t.name) c WHERE t.type = 'table' UNION ALL
             SELECT i.tbl_name || ' ' || i.name || ' ' || c.name
             FROM sqlite_schema i, pragma_index_info(i.name) c WHERE i.type = 'index' AND i.sql IS NOT NULL AND c.seqno = 0"
        }
        true => {
            "SELECT table_name || '.' || column_name || ' ' || regexp_replace(data_type, 'bigint|boolean', 'integer')
                    || ' ' || (is_nullable = 'NO')::int || ' '
                    || replace(replace(replace(coalesce(column_default, ''), 'false', '0'), 'true', '1'), '::text', '')
             FROM information_schema.columns WHERE table_schema = 'public' UNION ALL
             SELECT tablename || ' ' || indexname || ' ' || substring(indexdef FROM '\\((\\w+)')
             FROM pg_indexes WHERE schemaname = 'public' AND indexname NOT IN (SELECT conname FROM pg_constraint)"
        }
    };
    let lines: Vec<String> = store.readers.all(sql(describe)).await.unwrap();
    lines
        .into_iter()
        .filter(|line| !line.starts_with("_sqlx") && !line.starts_with("server_run"))
        .collect()
}

#[tokio::test]
async fn both_schemas_are_alike_and_a_move_takes_every_table() {
    let folder = tempfile::tempdir().unwrap();
    let [sqlite, postgres] = empty_databases(&folder);
    let (sqlite, postgres) =
        (schema(&open(&sqlite).await).await, schema(&open(&postgres).await).await);
    // Each has as its primary key what the other has as an index; the migration says why.
    let allowed = [
        "outside_outputs outside_outputs_by_script script",
        "outside_outputs outside_outputs_by_tx tx",
    ];
    assert_eq!(sqlite.symmetric_difference(&postgres).collect::<Vec<_>>(), allowed);
    let tables: BTreeSet<_> =
        sqlite.iter().filter_map(|line| line.split(['.', ' ']).next()).collect();
    assert_eq!(tables, TABLES.into());
}

#[tokio::test]
async fn processes_that_start_together_on_an_empty_server_all_succeed() {
    let database = Postgres::shared().new_database().parse().unwrap();
    for store in join_all((0..6).map(|_| open(&database))).await {
        assert_eq!(store.wallet().await.unwrap().network, "regtest");
    }
}

#[tokio::test]
async fn a_move_that_was_cut_short_leaves_at_most_one_database_open_and_can_be_finished() {
    for was_retired in [false, true] {
        let folder = tempfile::tempdir().unwrap();
        let [old, new] = empty_databases(&folder);
        let Database::Postgres(server) = &new else { unreachable!() };
        let original = open(&old).await;
        original.submit(&submission(0..2500, Sat(10_000)), NOW, false).await.unwrap();
        Store::move_database(&old, server).await.unwrap();

        // Take back its last step, or its last two.
        let arriving = format!(
            "arriving from {}",
            folder.path().canonicalize().unwrap().join("test.db").display()
        );
        open(&new)
            .await
            .write_one(sql("UPDATE wallet SET moved_to = $1").bind(arriving))
            .await
            .unwrap();
        if !was_retired {
            original.writer.run(sql("UPDATE wallet SET moved_to = NULL")).await.unwrap();
        }
        let refusal = Store::open(&new, Network::Regtest, "hot").await.err().unwrap().to_string();
        assert!(refusal.contains("was cut short"), "{refusal}");
        let is_taken = original.submit(&submission([2500], Sat(10_000)), NOW, false).await.is_ok();
        assert_eq!(is_taken, !was_retired);

        Store::move_database(&old, server).await.unwrap();
        assert_eq!(open(&new).await.queued().await.unwrap().len(), 2500 + usize::from(is_taken));
        assert!(matches!(original.check_lead().await, Err(StoreError::Moved(_))));
    }
}
