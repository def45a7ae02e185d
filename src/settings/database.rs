//! `database` and `[postgres]`: where the records are kept, and how to log in.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, ensure};
use serde::{Deserialize, Deserializer};
use sqlx::postgres::PgConnectOptions;

use super::values::{read_secret, seconds};
use crate::model::parsed;

/// The driver would pass over any other, and a misspelt `sslmode` must not go unnoticed.
const PARAMETERS: [&str; 10] = [
    "sslmode",
    "sslrootcert",
    "sslcert",
    "sslkey",
    "host",
    "hostaddr",
    "port",
    "dbname",
    "user",
    "options",
];

/// Prints without its password, and so does every error about it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Database {
    Sqlite(PathBuf),
    Postgres(Server),
}

#[derive(Clone, PartialEq, Eq)]
pub struct Server {
    url: String,
    /// The user, the host and the database.
    name: String,
    pub settings: Postgres,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Postgres {
    pub password_file: Option<PathBuf>,
    /// A process that is silent for so long loses the lead, and any write that it has begun.
    #[serde(with = "humantime_serde")]
    pub takeover_after: Duration,
}

impl Default for Postgres {
    fn default() -> Self {
        Self { password_file: None, takeover_after: seconds::<10>() }
    }
}

impl Postgres {
    pub(super) fn validate(&self) -> anyhow::Result<()> {
        ensure!(
            (seconds::<1>()..=seconds::<3600>()).contains(&self.takeover_after),
            "postgres.takeover_after must be from 1s to 1h"
        );
        Ok(())
    }
}

impl Database {
    /// A relative path is taken from `folder`.
    pub fn resolve(&mut self, folder: &Path, postgres: &Postgres) {
        match self {
            Self::Sqlite(path) => *path = folder.join(&path),
            Self::Postgres(server) => server.settings = postgres.clone(),
        }
    }

    pub fn warning(&self) -> Option<String> {
        let text = "the database's URL holds a password; move it to postgres.password_file";
        matches!(self, Self::Postgres(server) if server.has_password()).then(|| text.to_owned())
    }
}

impl Server {
    /// The password is read afresh, so that it can be changed under a running daemon.
    pub fn options(&self) -> anyhow::Result<PgConnectOptions> {
        let options = options_of(&self.url)?;
        Ok(match &self.settings.password_file {
            Some(file) => options.password(&read_secret(file).context("postgres.password_file")?),
            None => options,
        })
    }

    fn has_password(&self) -> bool {
        let login = split(&self.url).0.rsplit_once('@');
        login.is_some_and(|(login, _)| login.contains(':'))
            || parameters(&self.url).any(|name| name == "password")
    }
}

/// The login with the host, and all that follows.
fn split(url: &str) -> (&str, &str) {
    let rest = url.split_once("://").map_or("", |(_, rest)| rest);
    rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()))
}

fn parameters(url: &str) -> impl Iterator<Item = &str> {
    let query = url.split_once('?').map_or("", |(_, query)| query);
    query.split('&').filter_map(|pair| pair.split('=').next()).filter(|name| !name.is_empty())
}

/// No error repeats any part of the URL: where it is malformed, any part may be the password.
fn options_of(url: &str) -> anyhow::Result<PgConnectOptions> {
    const FORM: &str = "write the database's URL as postgres://USER@HOST:PORT/NAME, \
                        and put the password in postgres.password_file";
    let has_scheme = ["postgres://", "postgresql://"].iter().any(|scheme| url.starts_with(scheme));
    ensure!(has_scheme && !split(url).1.contains(['@', '#']), FORM);
    ensure!(
        !split(url).0.rsplit('@').next().is_some_and(|host| host.contains(',')),
        "the database's URL must name one host; use an address that follows the primary"
    );
    ensure!(
        parameters(url).all(|name| name == "password" || PARAMETERS.contains(&name)),
        "the database's URL has an unknown parameter; it takes {}",
        PARAMETERS.join(", ")
    );
    url.parse().ok().with_context(|| {
        format!("{FORM}; sslmode is disable, prefer, require, verify-ca or verify-full")
    })
}

impl FromStr for Database {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let signs = ["://", "postgres:", "postgresql:", "password=", "dbname="];
        if !signs.iter().any(|sign| text.to_lowercase().contains(sign)) {
            return Ok(Self::Sqlite(text.into()));
        }
        let url = text.trim().to_owned();
        let options = options_of(&url)?;
        let (user, port) = (options.get_username(), options.get_port());
        let host = options.get_socket().and_then(|path| path.to_str());
        let (host, name) = (host.unwrap_or(options.get_host()), options.get_database());
        let name = format!(
            "postgres://{user}@{}:{port}/{}",
            host.replace('/', "%2F"),
            name.unwrap_or(user)
        );
        Ok(Self::Postgres(Server { url, name, settings: Postgres::default() }))
    }
}

impl<'de> Deserialize<'de> for Database {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        parsed(from)
    }
}

impl fmt::Display for Database {
    fn fmt(&self, to: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Sqlite(path) => path.display().fmt(to),
            Self::Postgres(server) => server.fmt(to),
        }
    }
}

impl fmt::Display for Server {
    fn fmt(&self, to: &mut fmt::Formatter) -> fmt::Result {
        to.write_str(&self.name)
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, to: &mut fmt::Formatter) -> fmt::Result {
        to.write_str(&self.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_never_repeated_wherever_it_stands() {
        let usable = [
            "postgres://u:hunter2@h:1/d",
            "postgresql://u:x@hunter2@h:1/d?sslmode=require",
            " postgres://u@h:1/d?password=hunter2",
        ];
        for url in usable {
            let database: Database = url.parse().unwrap();
            assert_eq!(database.to_string(), "postgres://u@h:1/d");
            assert!(!format!("{database:?}").contains("hunter2") && database.warning().is_some());
        }
        let malformed = [
            "postgres://u:12/hunter2@h/d",
            "postgres://u:12?hunter2@h/d",
            "postgres://u:12#hunter2@h/d",
            "postgres://u:hunter2/d",
            "postgres://u:hunter2@h/d?sslmode=hunter2",
            "postgres://u:hunter2@a,b/d",
            "postgres://u@h/d?password=x&hunter2",
            "postgres:/u:hunter2@h/d",
            "mysql://u:hunter2@h/d",
            "host=h password=hunter2",
        ];
        for url in malformed {
            let error = format!("{:#}", url.parse::<Database>().unwrap_err());
            assert!(!error.contains("hunter2"), "{url}: {error}");
        }
        assert_eq!("postgres://u@h/d".parse::<Database>().unwrap().warning(), None);
        assert_eq!(
            "postgres.db".parse::<Database>().unwrap(),
            Database::Sqlite("postgres.db".into())
        );
    }
}
