//! The ways in which a PostgreSQL server can be out of use.

use std::io;

use sqlx::Error;
use sqlx::postgres::{PgDatabaseError, PgSeverity};

use crate::settings::Server;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Outage {
    /// It may pass by itself.
    #[error("cannot reach the database {server} ({cause}); check the server and the network")]
    Unreachable { server: String, cause: String },
    /// The settings must change, ours or the server's.
    #[error(
        "cannot use the database {server} ({cause}); check `database` and [postgres] in the settings"
    )]
    Refused { server: String, cause: String },
    #[error(
        "TLS with the database {server} failed over a certificate ({cause}); check sslrootcert, sslcert, sslkey and the host's name in `database`"
    )]
    Certificate { server: String, cause: String },
    #[error(
        "the database ended a statement by its {0}; lift that for payoutd with `ALTER ROLE … SET {0} = 0`"
    )]
    TimedOut(&'static str),
    #[error(
        "the database's commits wait for a synchronous replica that does not answer; \
         bring it back, or change synchronous_standby_names"
    )]
    Unreplicated,
    #[error("{0}; the change may have been stored or not, and it is safe to repeat it")]
    InDoubt(Box<Outage>),
}

impl Outage {
    pub(super) fn unreachable(server: &Server, cause: impl ToString) -> Self {
        Self::Unreachable { server: server.to_string(), cause: cause.to_string() }
    }

    pub(super) fn refused(server: &Server, cause: impl ToString) -> Self {
        Self::Refused { server: server.to_string(), cause: cause.to_string() }
    }

    /// Why a connection could not be made.
    pub(super) fn at_login(server: &Server, error: Error) -> Self {
        // The server is starting, stopping or full.
        let is_passing =
            |code: &str| ["08", "53", "57"].iter().any(|class| code.starts_with(class));
        if let Some(outage) = Self::time_out(&error).or_else(|| Self::certificate(server, &error)) {
            return outage;
        }
        match error {
            Error::Database(error) if error.code().is_some_and(|code| is_passing(&code)) => {
                Self::unreachable(server, error.message())
            }
            Error::Database(error) => Self::refused(server, error.message()),
            // That is how TLS reports its faults.
            Error::Io(error) if error.kind() == io::ErrorKind::InvalidData => {
                Self::refused(server, error)
            }
            Error::Io(error) => Self::unreachable(server, error),
            other => Self::refused(server, other),
        }
    }

    /// Tells a broken connection from a statement that failed, which is passed on as it is.
    pub(super) fn if_broken(server: &Server, error: Error) -> Error {
        let ends_session = |error: &PgDatabaseError| {
            matches!(error.severity(), PgSeverity::Fatal | PgSeverity::Panic)
        };
        if let Some(outage) = Self::time_out(&error) {
            return outage.into();
        }
        match error {
            Error::Database(error) if error.try_downcast_ref().is_some_and(ends_session) => {
                Self::unreachable(server, error.message()).into()
            }
            Error::Io(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Self::unreachable(server, "the connection was closed").into()
            }
            Error::Io(error) => Self::unreachable(server, error).into(),
            other => other,
        }
    }

    fn time_out(error: &Error) -> Option<Self> {
        let error = match error {
            Error::Migrate(failure) => std::error::Error::source(failure)?.downcast_ref()?,
            other => other,
        };
        let error = error.as_database_error()?;
        match &*error.code()? {
            // A person's pg_cancel_backend has the same code.
            "57014" if !error.message().contains("user request") => {
                Some(Self::TimedOut("statement_timeout"))
            }
            "25P04" => Some(Self::TimedOut("transaction_timeout")),
            _ => None,
        }
    }

    /// Whichever side refused the other's.
    fn certificate(server: &Server, error: &Error) -> Option<Self> {
        let cause = match error {
            Error::Io(error) => certificate_fault(error)?,
            Error::Database(error) if error.message().contains("certificate") => {
                error.message().to_owned()
            }
            _ => return None,
        };
        Some(Self::Certificate { server: server.to_string(), cause })
    }

    /// The outage that this error carries, if any.
    pub fn within(error: &Error) -> Option<&Self> {
        let Error::Io(error) = error else { return None };
        error.get_ref()?.downcast_ref()
    }
}

impl From<Outage> for Error {
    fn from(outage: Outage) -> Self {
        Self::Io(io::Error::other(outage))
    }
}

/// What TLS says of a certificate that either side refused, if that is this error.
fn certificate_fault(error: &io::Error) -> Option<String> {
    use rustls::AlertDescription::*;
    match error.get_ref()?.downcast_ref()? {
        refused @ rustls::Error::InvalidCertificate(_) => Some(refused.to_string()),
        rustls::Error::AlertReceived(
            alert @ (BadCertificate
            | UnsupportedCertificate
            | CertificateRevoked
            | CertificateExpired
            | CertificateUnknown
            | UnknownCA
            | CertificateRequired
            | DecryptError),
        ) => Some(format!("the server refused ours: {alert:?}")),
        _ => None,
    }
}
