//! A handler's own transaction.

use std::fmt;
use std::ops::{Deref, DerefMut};

use futures_util::future::BoxFuture;
use sqlx::{Acquire, Connection, Database, Executor, Result};

use crate::group::Loan;

/// A transaction from [`Pool::begin`](crate::Pool::begin), which is used as `&mut *transaction`.
///
/// In a group it is a savepoint. Dropping it rolls it back.
pub struct Transaction<DB: Database>(Kind<DB>);

enum Kind<DB: Database> {
    Alone(sqlx::Transaction<'static, DB>),
    InGroup(Loan<DB>),
}

impl<DB: Database> Transaction<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    /// Commits the transaction. In a group, the work lasts only if the group commits too.
    pub async fn commit(self) -> Result<()> {
        match self.0 {
            Kind::Alone(transaction) => transaction.commit().await,
            Kind::InGroup(loan) => loan.commit().await,
        }
    }

    /// Rolls back the work since `begin`. In a group, the group's own transaction goes on.
    pub async fn rollback(self) -> Result<()> {
        match self.0 {
            Kind::Alone(transaction) => transaction.rollback().await,
            Kind::InGroup(loan) => loan.rollback().await,
        }
    }

    pub(crate) fn alone(transaction: sqlx::Transaction<'static, DB>) -> Self {
        Self(Kind::Alone(transaction))
    }

    pub(crate) fn in_group(loan: Loan<DB>) -> Self {
        Self(Kind::InGroup(loan))
    }
}

impl<DB: Database> Deref for Transaction<DB> {
    type Target = DB::Connection;

    fn deref(&self) -> &DB::Connection {
        match &self.0 {
            Kind::Alone(transaction) => transaction,
            Kind::InGroup(loan) => &loan.transaction,
        }
    }
}

impl<DB: Database> DerefMut for Transaction<DB> {
    fn deref_mut(&mut self) -> &mut DB::Connection {
        match &mut self.0 {
            Kind::Alone(transaction) => transaction,
            Kind::InGroup(loan) => &mut loan.transaction,
        }
    }
}

impl<DB: Database> AsMut<DB::Connection> for Transaction<DB> {
    fn as_mut(&mut self) -> &mut DB::Connection {
        self
    }
}

impl<'c, DB: Database> Acquire<'c> for &'c mut Transaction<DB> {
    type Database = DB;
    type Connection = &'c mut DB::Connection;

    fn acquire(self) -> BoxFuture<'c, Result<Self::Connection>> {
        Box::pin(std::future::ready(Ok(self.as_mut())))
    }

    fn begin(self) -> BoxFuture<'c, Result<sqlx::Transaction<'c, DB>>> {
        Box::pin(Connection::begin(self.as_mut()))
    }
}

impl<DB: Database> fmt::Debug for Transaction<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").finish_non_exhaustive()
    }
}
