//! A group's transaction, and what is known about its state.
//!
//! A statement can end or fail a transaction silently. PostgreSQL turns `COMMIT` into a rollback
//! after any error, and SQLite and MySQL may go on to commit each later statement by itself. So the
//! transaction keeps a savepoint, which can be moved only while the transaction is usable. A
//! handler's own transaction rolls back to that same savepoint.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use sqlx::{AssertSqlSafe, Database, Error, Executor, Result, SqlSafeStr, SqlStr};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::dialect::{Dialect, proves_rollback};
use crate::owned::OwnedTransaction;
use crate::sql::{Effect, Isolation};

const SET: &str = "SAVEPOINT batch_group";
const MOVE: &str = "RELEASE SAVEPOINT batch_group; SAVEPOINT batch_group";
const GO_BACK: &str = "ROLLBACK TO SAVEPOINT batch_group";

/// What the groups of one pool share.
#[derive(Clone)]
pub(crate) struct GroupSettings {
    pub(crate) begin: Option<SqlStr>,
    pub(crate) reset: Option<SqlStr>,
    /// Has a permit for each group that may be open at the same time.
    open_groups: Arc<Semaphore>,
    has_warned: Arc<AtomicBool>,
}

impl GroupSettings {
    pub(crate) fn new(open_groups: usize) -> Self {
        Self {
            begin: None,
            reset: None,
            open_groups: Arc::new(Semaphore::new(open_groups.min(Semaphore::MAX_PERMITS))),
            has_warned: Arc::default(),
        }
    }

    fn begin_statement(&self, dialect: Dialect) -> Option<SqlStr> {
        match dialect {
            _ if self.begin.is_some() => self.begin.clone(),
            // SQLite fails a transaction that reads and then writes, if another one is writing.
            Dialect::Sqlite => Some("BEGIN IMMEDIATE".into_sql_str()),
            Dialect::MySql if !self.has_warned.swap(true, SeqCst) => {
                tracing::warn!(
                    "under MySQL's default isolation level, a handler in a group can read stale \
                     rows after it has taken a lock: choose a level with `Pool::begin_groups_with`"
                );
                None
            }
            _ => None,
        }
    }
}

/// Dropping this closes its connection, unless the transaction has ended cleanly or is SQLite's.
pub(crate) struct Open<DB: Database> {
    pub(crate) transaction: OwnedTransaction<DB>,
    state: State,
    /// Set while nothing proves that the group's work is uncommitted.
    pub(crate) may_have_committed: Arc<AtomicBool>,
    /// Whether a handler has used the connection since the user's reset statements last ran.
    needs_reset: bool,
    /// Whether nothing has run since the savepoint was last set or gone back to.
    is_at_savepoint: bool,
    was_lent: bool,
    dialect: Dialect,
    settings: GroupSettings,
    /// Counts this group among the open ones until its connection is released.
    _permit: OwnedSemaphorePermit,
}

/// What is known about the transaction. A statement runs only in `Usable`. From the four states after it,
/// a check leads back there, or to `Failed` or `Gone`, which are final.
#[derive(Clone, Copy, PartialEq)]
enum State {
    Usable,
    /// A statement is running, has failed, or may have ended the transaction.
    AfterStatement,
    /// A statement that cannot commit has failed, with an error that may come with a rollback.
    AfterRollbackError,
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
    pub(crate) async fn begin(pool: &sqlx::Pool<DB>, settings: GroupSettings) -> Result<Self> {
        let permit = Arc::clone(&settings.open_groups).acquire_owned().await;
        let permit = permit.map_err(|_| Error::PoolClosed)?;
        let dialect = Dialect::of(pool);
        let mut transaction =
            OwnedTransaction::begin(pool, settings.begin_statement(dialect)).await?;
        // A SQLite connection may be the whole database.
        transaction.closes_on_drop = dialect != Dialect::Sqlite;
        let mut open = Self {
            transaction,
            state: State::Usable,
            may_have_committed: Arc::default(),
            // The connection may still have the settings of the request that used it last.
            needs_reset: true,
            is_at_savepoint: false,
            was_lent: false,
            dialect,
            settings,
            _permit: permit,
        };
        open.reset().await?;
        open.run_on_savepoint(SET).await?;
        Ok(open)
    }

    pub(crate) fn before_statement(&mut self, effect: Effect) {
        self.before_use(State::AfterStatement);
        self.may_have_committed
            .store(effect == Effect::MayCommit, SeqCst);
    }

    pub(crate) fn after_statement(&mut self, effect: Effect, error: Option<&Error>) {
        if effect == Effect::MayCommit {
            return;
        }
        self.state = error.map_or(State::Usable, |error| self.state_after(error));
    }

    /// Returns the state after a statement that cannot commit has failed with `error`.
    fn state_after(&self, error: &Error) -> State {
        if self.dialect.may_roll_back_after(error) {
            State::AfterRollbackError
        } else {
            State::AfterStatement
        }
    }

    /// Prepares to hand the connection to a handler.
    pub(crate) fn before_loan(&mut self) {
        self.before_use(State::AfterLoan);
        self.was_lent = true;
    }

    /// Prepares to hand the connection to a handler as its own transaction, which needs `level`.
    pub(crate) async fn before_transaction(&mut self, level: Option<Isolation>) -> Result<()> {
        if let Some(level) = level {
            self.require(level).await?;
        }
        // The handler's rollback goes back to the savepoint, and must not erase earlier work.
        if !self.is_at_savepoint {
            self.check().await?;
        }
        self.before_use(State::Uncommitted);
        self.was_lent = true;
        Ok(())
    }

    fn before_use(&mut self, state: State) {
        self.state = state;
        self.needs_reset = true;
        self.is_at_savepoint = false;
    }

    /// Makes the transaction ready for the next statement, or says why it is not usable.
    pub(crate) async fn recover(&mut self) -> Result<()> {
        match self.state {
            State::Usable => Ok(()),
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
        if let Err(error) = self.run_on_savepoint(MOVE).await {
            if was_deadlock {
                self.state = State::Failed;
            }
            return Err(error);
        }
        self.state = State::Usable;
        self.reset().await
    }

    /// Runs the user's reset statements, if a handler has used the connection since they last ran.
    pub(crate) async fn reset(&mut self) -> Result<()> {
        let is_needed = mem::take(&mut self.needs_reset);
        let (true, Some(statements)) = (is_needed, self.settings.reset.clone()) else {
            return Ok(());
        };
        let result = self.run(statements).await;
        result.inspect_err(|_| self.state = State::Failed)
    }

    /// Asks the database whether the transaction is usable. If it is, the savepoint is at its end.
    async fn check(&mut self) -> Result<()> {
        // Only a reason that the database has given explains a savepoint that is gone.
        let (probe, has_reason) = match self.state {
            State::Failed => return Err(failed()),
            State::Gone => return Err(gone()),
            State::Usable | State::AfterStatement => (MOVE, false),
            State::AfterRollbackError => (MOVE, true),
            State::AfterLoan => (MOVE, self.was_deadlock().await),
            State::Uncommitted => (GO_BACK, self.was_deadlock().await),
        };
        let Err(error) = self.run_on_savepoint(probe).await else {
            self.may_have_committed.store(false, SeqCst);
            self.state = State::Usable;
            return Ok(());
        };
        // If a query was read only up to its first row, MySQL's error for it comes with the probe.
        let is_late_reason = matches!(self.state, State::Usable | State::AfterStatement)
            && !self.may_have_committed.load(SeqCst)
            && self.dialect.may_roll_back_after(&error);
        let may_have_committed = match self.run(GO_BACK).await {
            // The savepoint is still there, so the transaction has not ended.
            Ok(()) => false,
            Err(Error::Database(_)) => !has_reason && !is_late_reason,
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
    async fn require(&mut self, level: Isolation) -> Result<()> {
        let begin = self.settings.begin.as_ref();
        let configured = begin.and_then(|begin| Isolation::named_in(begin.as_str()));
        let is_enough = match (configured, self.dialect.isolation_query(level)) {
            (Some(configured), _) => configured >= level,
            (None, Some(query)) => {
                let answer = self.ask(AssertSqlSafe(query)).await;
                answer.inspect_err(|error| self.state = self.state_after(error))?
            }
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

    pub(crate) async fn commit(mut self) -> Result<()> {
        let committed = self.transaction.commit().await;
        let is_rolled_back = committed.as_ref().is_err_and(proves_rollback);
        self.may_have_committed.store(!is_rolled_back, SeqCst);
        if committed.is_ok() || is_rolled_back {
            self.transaction.closes_on_drop = false;
        }
        committed
    }

    pub(crate) async fn rollback(mut self) {
        // This also finds out about `may_have_committed`.
        let was_usable = self.check().await.is_ok();
        match self.transaction.rollback().await {
            // In a failed transaction, a handler could not have released a lock of its session.
            Ok(()) if self.was_lent && !was_usable => {}
            Ok(()) => self.transaction.closes_on_drop = false,
            Err(error) => {
                tracing::debug!(%error, "a group's connection failed during its rollback")
            }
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
        self.is_at_savepoint = false;
        let rows = (&mut *self.transaction)
            .fetch_all(query.into_sql_str())
            .await?;
        Ok(!rows.is_empty())
    }

    /// Runs statements that leave the savepoint at the transaction's end.
    async fn run_on_savepoint(&mut self, sql: &'static str) -> Result<()> {
        self.run(sql).await?;
        self.is_at_savepoint = true;
        Ok(())
    }

    async fn run(&mut self, sql: impl SqlSafeStr) -> Result<()> {
        self.is_at_savepoint = false;
        (&mut *self.transaction)
            .execute(sql.into_sql_str())
            .await
            .map(drop)
    }
}

fn failed() -> Error {
    misuse(
        "an earlier statement has failed the transaction of this batch's group: to \
         continue after an error, run the statement in a transaction that the handler \
         begins",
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
