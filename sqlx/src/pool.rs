//! The pool that an app keeps in its state.

use std::fmt;

use sqlx::{Database, Executor, Result, SqlSafeStr};

use crate::connection::PoolConnection;
use crate::group::Group;
use crate::transaction::Transaction;

/// An sqlx pool that uses a group's transaction within that group's calls, and is the plain pool
/// everywhere else.
///
/// `&Pool` is an [`Executor`]. Give a clone to
/// [`BatchLayer::transactions`](tower_http_batch::BatchLayer::transactions).
///
/// ```
/// use sqlx::MySql;
/// use tower_http_batch::BatchLayer;
/// use tower_http_batch_sqlx::Pool;
///
/// async fn empty_the_cart(db: Pool<MySql>) -> sqlx::Result<()> {
///     sqlx::query("DELETE FROM cart").execute(&db).await?;
///     let mut transaction = db.begin().await?;
///     sqlx::query("DELETE FROM coupons").execute(&mut *transaction).await?;
///     transaction.commit().await
/// }
///
/// fn layer(db: Pool<MySql>) -> BatchLayer {
///     BatchLayer::new().transactions(db)
/// }
/// ```
pub struct Pool<DB: Database>(sqlx::Pool<DB>);

impl<DB: Database> Pool<DB> {
    /// Wraps `pool`. Wrappers around clones of one pool take part in each other's groups.
    pub fn new(pool: sqlx::Pool<DB>) -> Self {
        Self(pool)
    }

    /// sqlx's own pool, which takes no part in any group.
    pub fn get_ref(&self) -> &sqlx::Pool<DB> {
        &self.0
    }

    /// The group whose call is being polled, if it has a transaction of this pool's.
    pub(crate) fn group(&self) -> Option<Group<DB>> {
        Group::current().filter(|group| group.is_of(&self.0))
    }
}

impl<DB: Database> Pool<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    /// A connection from the pool or, in a group, the group's.
    pub async fn acquire(&self) -> Result<PoolConnection<DB>> {
        match self.group() {
            None => self.0.acquire().await.map(PoolConnection::alone),
            Some(group) => group.lend().await.map(PoolConnection::in_group),
        }
    }

    /// Starts a transaction or, in a group, a savepoint.
    pub async fn begin(&self) -> Result<Transaction<DB>> {
        match self.group() {
            None => self.0.begin().await.map(Transaction::alone),
            Some(group) => Transaction::in_group(&group).await,
        }
    }

    /// Starts a transaction with `statement`. In a group it starts a savepoint, without running
    /// `statement`.
    pub async fn begin_with(&self, statement: impl SqlSafeStr) -> Result<Transaction<DB>> {
        match self.group() {
            None => self.0.begin_with(statement).await.map(Transaction::alone),
            Some(group) => Transaction::in_group(&group).await,
        }
    }
}

impl<DB: Database> From<sqlx::Pool<DB>> for Pool<DB> {
    fn from(pool: sqlx::Pool<DB>) -> Self {
        Self::new(pool)
    }
}

impl<DB: Database> Clone for Pool<DB> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<DB: Database> fmt::Debug for Pool<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
