//! The real store on a throwaway PostgreSQL server. A commit fails when its link is cut.

use payoutd_testkit::{Finality, Link, Postgres, is_commit};
use sqlx::{AssertSqlSafe, Connection, PgConnection};

use super::fuse::Fuse;
use crate::store::Store;
use crate::store::tests::TABLES;

/// A copy of the tables is kept in the schema of this name.
#[derive(Clone, Copy, strum::Display)]
pub enum Dump {
    Blank,
    Backup,
}

pub struct Server {
    link: Link,
    connection: PgConnection,
    _server: Postgres,
}

impl Server {
    pub async fn start() -> (Self, Store) {
        let server = Postgres::start(&["fsync=off"]);
        let link = Link::new(&server.url(), server.port);
        let store = Store::open(&link.url.parse().unwrap(), bitcoin::Network::Regtest, "hot").await;
        let connection = PgConnection::connect(&server.url()).await.unwrap();
        let mut server = Self { link, connection, _server: server };
        server.dump(Dump::Blank).await;
        (server, store.unwrap())
    }

    async fn run(&mut self, script: String) {
        sqlx::raw_sql(AssertSqlSafe(script)).execute(&mut self.connection).await.unwrap();
    }

    pub async fn dump(&mut self, dump: Dump) {
        let copies = TABLES.map(|table| format!("CREATE TABLE {dump}.{table} AS TABLE {table};"));
        let renew = format!("DROP SCHEMA IF EXISTS {dump} CASCADE; CREATE SCHEMA {dump};");
        self.run(renew + &copies.concat()).await;
    }

    pub async fn load(&mut self, dump: Dump) {
        let copies = TABLES.map(|table| format!("INSERT INTO {table} TABLE {dump}.{table};"));
        self.run(format!("TRUNCATE {}; {}", TABLES.join(", "), copies.concat())).await;
    }

    /// As when a replica that lags is promoted: nothing marks the copy, and the store must notice.
    pub async fn fall_back(&mut self, store: &Store) {
        // A write waits for the writer's session to be at rest, so that closing gets it.
        store.mark_unread().await.unwrap();
        store.close().await;
        self.load(Dump::Backup).await;
        self.run("DELETE FROM server_run".to_owned()).await;
    }

    /// The third commit from now loses its answer, which must make no difference.
    pub fn fit(&self, fuse: Fuse) {
        let mut commits = 0;
        self.link.rule(move |message| {
            if !is_commit(message) {
                return Finality::Pass;
            }
            commits += 1;
            match fuse.spend() {
                false => Finality::Cut,
                true if commits == 3 => Finality::LoseAnswer,
                true => Finality::Pass,
            }
        });
    }
}
