//! A connection that a handler holds.

use std::fmt;
use std::ops::{Deref, DerefMut};

use futures_util::future::BoxFuture;
use sqlx::{Acquire, Connection, Database, Result};

use crate::group::Loan;

/// A connection from [`Pool::acquire`](crate::Pool::acquire), which is used as `&mut *connection`
/// and given back when it is dropped.
pub struct PoolConnection<DB: Database>(Kind<DB>);

enum Kind<DB: Database> {
    Alone(sqlx::pool::PoolConnection<DB>),
    InGroup(Loan<DB>),
}

impl<DB: Database> PoolConnection<DB> {
    pub(crate) fn alone(connection: sqlx::pool::PoolConnection<DB>) -> Self {
        Self(Kind::Alone(connection))
    }

    pub(crate) fn in_group(loan: Loan<DB>) -> Self {
        Self(Kind::InGroup(loan))
    }
}

impl<DB: Database> Deref for PoolConnection<DB> {
    type Target = DB::Connection;

    fn deref(&self) -> &DB::Connection {
        match &self.0 {
            Kind::Alone(connection) => connection,
            Kind::InGroup(loan) => &loan.transaction,
        }
    }
}

impl<DB: Database> DerefMut for PoolConnection<DB> {
    fn deref_mut(&mut self) -> &mut DB::Connection {
        match &mut self.0 {
            Kind::Alone(connection) => connection,
            Kind::InGroup(loan) => &mut loan.transaction,
        }
    }
}

impl<DB: Database> AsMut<DB::Connection> for PoolConnection<DB> {
    fn as_mut(&mut self) -> &mut DB::Connection {
        self
    }
}

impl<'c, DB: Database> Acquire<'c> for &'c mut PoolConnection<DB> {
    type Database = DB;
    type Connection = &'c mut DB::Connection;

    fn acquire(self) -> BoxFuture<'c, Result<Self::Connection>> {
        Box::pin(std::future::ready(Ok(self.as_mut())))
    }

    fn begin(self) -> BoxFuture<'c, Result<sqlx::Transaction<'c, DB>>> {
        Box::pin(Connection::begin(self.as_mut()))
    }
}

impl<DB: Database> fmt::Debug for PoolConnection<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PoolConnection").finish_non_exhaustive()
    }
}
