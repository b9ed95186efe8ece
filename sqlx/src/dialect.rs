//! What differs between the databases.
//!
//! Generic code cannot decode a column, so each question is a query that returns a row for "yes".

use sqlx::{ConnectOptions, Database, Error};

use crate::sql::Isolation;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Dialect {
    MySql,
    Postgres,
    Sqlite,
    Other,
}

impl Dialect {
    pub(crate) fn of<DB: Database>(pool: &sqlx::Pool<DB>) -> Self {
        let name = match DB::NAME {
            "Any" => pool.connect_options().to_url_lossy().scheme().to_owned(),
            name => name.to_ascii_lowercase(),
        };
        match name.as_str() {
            "mariadb" | "mysql" => Self::MySql,
            "postgres" | "postgresql" => Self::Postgres,
            "sqlite" => Self::Sqlite,
            _ => Self::Other,
        }
    }

    /// Returns a query for whether the last error was a deadlock that rolled everything back.
    ///
    /// Only MySQL needs one. PostgreSQL keeps a failed transaction open, and SQLite has one writer.
    pub(crate) fn deadlock_query(self) -> Option<&'static str> {
        (self == Self::MySql).then_some(
            "GET DIAGNOSTICS @batch_errors = NUMBER; \
             GET DIAGNOSTICS CONDITION @batch_errors @batch_error = MYSQL_ERRNO; \
             SELECT 1 FROM DUAL WHERE @batch_errors > 0 AND @batch_error = 1213",
        )
    }

    /// Returns whether the database may roll back the whole transaction when a statement fails with
    /// `error`. PostgreSQL never does.
    pub(crate) fn may_roll_back_after(self, error: &Error) -> bool {
        /// SQLite's `BUSY`, `NOMEM`, `INTERRUPT`, `IOERR`, `FULL` and `CONSTRAINT`.
        const OF_SQLITE: [u32; 6] = [5, 7, 9, 10, 13, 19];
        let Some(code) = error.as_database_error().and_then(|error| error.code()) else {
            return false;
        };
        match self {
            // A lock wait timeout and a full lock table have no SQLSTATE of their own.
            Self::MySql => code == "40001" || code == "HY000",
            Self::Postgres => false,
            Self::Sqlite => code
                .parse()
                .is_ok_and(|code: u32| OF_SQLITE.contains(&(code & 0xff))),
            Self::Other => code.starts_with("40"),
        }
    }

    /// Returns a query for whether the connection's isolation level is `level` or stricter.
    pub(crate) fn isolation_query(self, level: Isolation) -> Option<String> {
        let enough = Isolation::ALL.into_iter().filter(|other| *other >= level);
        let names = Vec::from_iter(enough.map(|level| format!("'{}'", level.name()))).join(", ");
        match self {
            Self::Postgres => Some(format!(
                "SELECT 1 WHERE upper(current_setting('transaction_isolation')) IN ({names})"
            )),
            // The variable's name depends on the server's version.
            Self::MySql => Some(format!(
                "SHOW SESSION VARIABLES \
                 WHERE Variable_name IN ('transaction_isolation', 'tx_isolation') \
                 AND replace(Value, '-', ' ') IN ({names})"
            )),
            // SQLite's transactions are always serializable.
            Self::Sqlite => Some("SELECT 1".to_owned()),
            Self::Other => None,
        }
    }
}

/// Returns whether this reply to `COMMIT` proves that nothing was committed.
pub(crate) fn proves_rollback(error: &Error) -> bool {
    /// The SQLSTATEs of a lost connection, of an unknown outcome, of a server that has run out of
    /// resources, is stopping or has failed, and MySQL's for a killed connection and for the rest.
    const UNCERTAIN: [&str; 8] = ["08", "40003", "53", "57", "58", "XX", "70100", "HY"];
    let Error::Database(error) = error else {
        return false;
    };
    // SQLite's codes are shorter numbers, and not SQLSTATEs.
    error.code().is_some_and(|code| {
        code.len() != 5 || !UNCERTAIN.iter().any(|class| code.starts_with(class))
    })
}
