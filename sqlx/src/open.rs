//! A group's transaction, and what is known about its state.
//!
//! A statement can end or fail a transaction silently. PostgreSQL turns `COMMIT` into a rollback
//! after any error, and SQLite and MySQL may go on to commit each later statement by itself. So the
//! transaction keeps a savepoint, which can be moved only while the transaction is usable. A
//! handler's own transaction rolls back to that same savepoint.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use sqlx::{AssertSqlSafe, Database, Error, Executor, Result, SqlSafeStr};
use tokio::sync::OwnedSemaphorePermit;

use crate::dialect::{Dialect, proves_rollback};
use crate::pool::{GroupSettings, Pool};
use crate::sql::{Effect, Isolation};

const SET: &str = "SAVEPOINT batch_group";
const MOVE: &str = "RELEASE SAVEPOINT batch_group; SAVEPOINT batch_group";
const GO_BACK: &str = "ROLLBACK TO SAVEPOINT batch_group";

pub(crate) struct Open<DB: Database> {
    pub(crate) transaction: sqlx::Transaction<'static, DB>,
    pub(crate) state: State,
    /// Set while nothing proves that the group's work is uncommitted.
    pub(crate) may_have_committed: Arc<AtomicBool>,
    /// Whether a handler has used the connection since the user's reset statements last ran.
    needs_reset: bool,
    dialect: Dialect,
    settings: GroupSettings,
    /// Counts this group among the open ones until its connection is released.
    _permit: OwnedSemaphorePermit,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum State {
    Sound,
    /// A statement is running, has failed, was cancelled, or may have ended the transaction.
    AfterStatement(Effect),
    /// A handler has had the connection itself, so its statements are unknown.
    AfterLoan,
    /// A handler's own transaction is open, or was dropped.
    Uncommitted,
    /// A statement has failed the transaction, so none of its work can last.
    Failed,
    /// Something has ended the transaction, and may have committed it.
    Gone,
}

impl<DB: Database> Open<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    /// Waits until `pool` may have another open group, and begins its transaction.
    pub(crate) async fn begin(pool: &Pool<DB>) -> Result<Self> {
        let permit = Arc::clone(&pool.open_groups).acquire_owned().await;
        let permit = permit.map_err(|_| Error::PoolClosed)?;
        let (inner, settings) = (pool.get_ref(), pool.settings.clone());
        let dialect = Dialect::of(inner);
        let transaction = match &settings.begin {
            Some(statement) => inner.begin_with(statement.clone()).await?,
            // SQLite fails a transaction that reads and then writes, if another one is writing.
            None if dialect == Dialect::Sqlite => inner.begin_with("BEGIN IMMEDIATE").await?,
            None => inner.begin().await?,
        };
        let mut open = Self {
            transaction,
            state: State::Sound,
            may_have_committed: Arc::default(),
            needs_reset: false,
            dialect,
            settings,
            _permit: permit,
        };
        open.run(SET).await?;
        Ok(open)
    }

    pub(crate) fn before_statement(&mut self, effect: Effect) {
        self.state = State::AfterStatement(effect);
        self.needs_reset = true;
        self.may_have_committed
            .store(effect == Effect::MayCommit, SeqCst);
    }

    pub(crate) fn before_loan(&mut self) {
        self.state = State::AfterLoan;
        self.needs_reset = true;
    }

    /// Makes the transaction ready for the next statement, or says why it is not usable.
    pub(crate) async fn recover(&mut self) -> Result<()> {
        match self.state {
            State::Sound => Ok(()),
            State::AfterLoan | State::Uncommitted => {
                self.check().await?;
                self.reset().await
            }
            _ => self.check().await,
        }
    }

    /// Keeps the work of a handler's own transaction.
    pub(crate) async fn keep_uncommitted(&mut self) -> Result<()> {
        let was_deadlock = self.was_deadlock().await;
        if let Err(error) = self.run(MOVE).await {
            if was_deadlock {
                self.state = State::Failed;
            }
            return Err(error);
        }
        self.state = State::Sound;
        self.reset().await
    }

    /// Runs the user's reset statements, if a handler has used the connection since they last ran.
    pub(crate) async fn reset(&mut self) -> Result<()> {
        let is_needed = mem::take(&mut self.needs_reset);
        let Some(statements) = self.settings.reset.clone().filter(|_| is_needed) else {
            return Ok(());
        };
        let result = self.run(statements).await;
        result.inspect_err(|_| self.state = State::Failed)
    }

    /// Asks the database whether the transaction is usable. If it is, the savepoint is at its end.
    pub(crate) async fn check(&mut self) -> Result<()> {
        let (probe, cannot_have_committed) = match self.state {
            State::Failed => return Err(failed()),
            State::Gone => return Err(gone()),
            State::Sound | State::AfterStatement(Effect::StaysInTransaction) => (MOVE, true),
            State::AfterStatement(Effect::MayCommit) => (MOVE, false),
            State::AfterLoan => (MOVE, self.was_deadlock().await),
            State::Uncommitted => (GO_BACK, self.was_deadlock().await),
        };
        if self.run(probe).await.is_ok() {
            self.may_have_committed.store(false, SeqCst);
            self.state = State::Sound;
            return Ok(());
        }
        let may_have_committed = match self.run(GO_BACK).await {
            // The savepoint is still there, so the transaction has not ended.
            Ok(()) => false,
            Err(Error::Database(_)) => !cannot_have_committed,
            // The connection is lost, and the database rolls back what was open.
            Err(_) => self.may_have_committed.load(SeqCst),
        };
        self.may_have_committed.store(may_have_committed, SeqCst);
        if may_have_committed {
            self.state = State::Gone;
            return Err(gone());
        }
        self.state = State::Failed;
        Err(failed())
    }

    /// Fails unless the group's isolation level is `level` or stricter.
    pub(crate) async fn require(&mut self, level: Isolation) -> Result<()> {
        let begin = self.settings.begin.as_ref();
        let configured = begin.and_then(|begin| Isolation::named_in(begin.as_str()));
        let is_enough = match (configured, self.dialect.isolation_query(level)) {
            (Some(configured), _) => configured >= level,
            (None, Some(query)) => self.ask(AssertSqlSafe(query)).await?,
            (None, None) => false,
        };
        if is_enough {
            return Ok(());
        }
        Err(misuse(&format!(
            "the handler asks for the isolation level {}, which is stricter than that of this \
             batch's group: raise the group's level with `Pool::begin_groups_with`",
            level.name()
        )))
    }

    pub(crate) async fn commit(self) -> Result<()> {
        let committed = self.transaction.commit().await;
        let is_rolled_back = committed.as_ref().is_err_and(proves_rollback);
        self.may_have_committed.store(!is_rolled_back, SeqCst);
        committed
    }

    pub(crate) async fn rollback(mut self) {
        // This is only for what it finds out about `may_have_committed`.
        let _ = self.check().await;
        if let Err(error) = self.transaction.rollback().await {
            tracing::debug!(%error, "a group's connection failed during its rollback");
        }
    }

    /// Returns whether a handler's last statement on the connection was a deadlock's victim.
    async fn was_deadlock(&mut self) -> bool {
        match self.dialect.deadlock_query() {
            Some(query) => self.ask(query).await.unwrap_or(false),
            None => false,
        }
    }

    /// Returns whether `query` gives a row.
    async fn ask(&mut self, query: impl SqlSafeStr) -> Result<bool> {
        let rows = (&mut *self.transaction)
            .fetch_all(query.into_sql_str())
            .await?;
        Ok(!rows.is_empty())
    }

    async fn run(&mut self, sql: impl SqlSafeStr) -> Result<()> {
        (&mut *self.transaction)
            .execute(sql.into_sql_str())
            .await
            .map(drop)
    }
}

fn failed() -> Error {
    misuse(
        "an earlier statement has failed the transaction of this batch's group: to go on after an \
         error, run the statement in a transaction of the handler's own",
    )
}

pub(crate) fn gone() -> Error {
    misuse("the transaction of this batch's group has ended")
}

/// Returns an error with this message. `InvalidArgument` is the only variant that displays its text
/// unchanged.
pub(crate) fn misuse(message: &str) -> Error {
    Error::InvalidArgument(message.to_owned())
}
