//! The pool that an app keeps in its state.

use std::fmt;

use sqlx::{Database, Executor, Result, SqlSafeStr};

use crate::connection::PoolConnection;
use crate::group::Group;
use crate::open::GroupSettings;
use crate::sql::Isolation;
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
pub struct Pool<DB: Database> {
    inner: sqlx::Pool<DB>,
    pub(crate) settings: GroupSettings,
}

impl<DB: Database> Pool<DB> {
    /// Wraps `pool`. Wrappers around clones of one pool take part in each other's groups.
    ///
    /// If the pool may have two connections or more, open groups leave one for other requests, and
    /// further groups wait for their turn. This limit and the settings below belong to the `Pool`
    /// that is given to `BatchLayer::transactions`, and to its clones.
    pub fn new(pool: sqlx::Pool<DB>) -> Self {
        let connections = pool.options().get_max_connections() as usize;
        Self {
            inner: pool,
            settings: GroupSettings::new(connections.saturating_sub(1).max(1)),
        }
    }

    /// Sets the statement that begins a group's transaction, for example to raise its isolation
    /// level.
    ///
    /// The default is `BEGIN`, or `BEGIN IMMEDIATE` on SQLite. On MySQL, a warning is logged once if
    /// this is not set, because [no level suits every app](crate#before-you-enable-it).
    ///
    /// ```
    /// use tower_http_batch_sqlx::Pool;
    ///
    /// fn on_postgres(pool: sqlx::PgPool) -> Pool<sqlx::Postgres> {
    ///     Pool::new(pool).begin_groups_with("BEGIN ISOLATION LEVEL SERIALIZABLE")
    /// }
    ///
    /// fn on_mysql(pool: sqlx::MySqlPool) -> Pool<sqlx::MySql> {
    ///     Pool::new(pool).begin_groups_with("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; BEGIN")
    /// }
    /// ```
    #[must_use]
    pub fn begin_groups_with(mut self, statement: impl SqlSafeStr) -> Self {
        self.settings.begin = Some(statement.into_sql_str());
        self
    }

    /// Sets statements that run in a group before its first call, after a handler's own transaction,
    /// and between calls.
    ///
    /// In a group, a handler's `SET LOCAL` outlives the handler's commit, because the group's
    /// transaction goes on. Use this to undo such settings, above all those that row-level security
    /// reads. If the statements fail, the group fails.
    ///
    /// Use only `SET LOCAL` here. A `RESET` or a plain `SET` outlasts the group's commit, and can
    /// return a connection to the pool with more rights than it had.
    ///
    /// ```
    /// use tower_http_batch_sqlx::Pool;
    ///
    /// fn wrap(pool: sqlx::PgPool) -> Pool<sqlx::Postgres> {
    ///     Pool::new(pool).reset_with("SET LOCAL app.tenant = ''; SET LOCAL ROLE app_user")
    /// }
    /// ```
    #[must_use]
    #[doc(alias("rls", "row-level security"))]
    pub fn reset_with(mut self, statements: impl SqlSafeStr) -> Self {
        self.settings.reset = Some(statements.into_sql_str());
        self
    }

    /// Returns sqlx's own pool, which takes no part in any group.
    pub fn get_ref(&self) -> &sqlx::Pool<DB> {
        &self.inner
    }

    /// Returns this pool's transaction for the call that is being polled, if it has one.
    pub(crate) fn group(&self) -> Option<Group<DB>> {
        Group::current(&self.inner)
    }
}

impl<DB: Database> Pool<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    /// Returns a connection from the pool. In a group, it returns the group's connection.
    pub async fn acquire(&self) -> Result<PoolConnection<DB>> {
        match self.group() {
            None => self.inner.acquire().await.map(PoolConnection::alone),
            Some(group) => group.lend().await.map(PoolConnection::in_group),
        }
    }

    /// Starts a transaction or, in a group, a savepoint.
    pub async fn begin(&self) -> Result<Transaction<DB>> {
        match self.group() {
            None => self.inner.begin().await.map(Transaction::alone),
            Some(group) => group.lend_savepoint(None).await.map(Transaction::in_group),
        }
    }

    /// Starts a transaction with `statement`. In a group it starts a savepoint, without running
    /// `statement`.
    ///
    /// # Errors
    ///
    /// In a group, this fails if `statement` names a stricter `ISOLATION LEVEL` than the group has.
    /// Raise the group's level with [`begin_groups_with`](Self::begin_groups_with).
    pub async fn begin_with(&self, statement: impl SqlSafeStr) -> Result<Transaction<DB>> {
        let statement = statement.into_sql_str();
        match self.group() {
            None => self
                .inner
                .begin_with(statement)
                .await
                .map(Transaction::alone),
            Some(group) => {
                let level = Isolation::named_in(statement.as_str());
                group.lend_savepoint(level).await.map(Transaction::in_group)
            }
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
        Self {
            inner: self.inner.clone(),
            settings: self.settings.clone(),
        }
    }
}

impl<DB: Database> fmt::Debug for Pool<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.fmt(f)
    }
}
