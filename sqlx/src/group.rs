//! Lets the queries of a group's calls use its one connection, one at a time.
//!
//! Each query runs in a task of its own. A handler may leave one query unpolled while it awaits
//! another, as in a buffered stream, and the first would otherwise keep the connection for ever.

use std::any::Any;
use std::fmt;
use std::ops::{Deref, DerefMut};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use futures_util::future::{BoxFuture, Either, select};
use sqlx::{Database, Error, Executor, Result};
use tokio::sync::{Mutex, OwnedMappedMutexGuard, OwnedMutexGuard, oneshot, watch};
use tokio::time::{Instant, timeout};
use tracing::Instrument;

use crate::open::{Open, gone, misuse};
use crate::sql::{Effect, Isolation};

/// How long a query waits for a connection that a handler holds. That handler may itself be waiting
/// for the query, and only a timeout can detect this deadlock.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);

/// How long a rollback may take, including the statement that it waits for. The connection is then
/// closed, which makes the database roll back.
const ROLLBACK_TIMEOUT: Duration = Duration::from_secs(5);

tokio::task_local! {
    /// The groups whose scopes the current poll is in, from the outermost on. An app with several
    /// pools has one for each.
    static CURRENT: Vec<Arc<dyn Any + Send + Sync>>;
}

/// The transaction of a group of calls. Each call of the group has it as a request extension, so a
/// handler can tell that it is in a group.
pub struct Group<DB: Database>(Arc<Shared<DB>>);

struct Shared<DB: Database> {
    pool: sqlx::Pool<DB>,
    /// This is `None` once the transaction has ended.
    open: Arc<Mutex<Option<Open<DB>>>>,
    /// Since when a handler has held the connection, if one does.
    lent_since: watch::Sender<Option<Instant>>,
    /// Whether the rollback has timed out, which cancels whatever uses the connection.
    is_given_up: watch::Sender<bool>,
    is_used: AtomicBool,
    /// The same flag as [`Open::may_have_committed`], for when the connection is busy or gone.
    may_have_committed: Arc<AtomicBool>,
}

type Locked<DB> = OwnedMappedMutexGuard<Option<Open<DB>>, Open<DB>>;

impl<DB: Database> Group<DB> {
    pub(crate) fn new(pool: sqlx::Pool<DB>, open: Open<DB>) -> Self {
        Self(Arc::new(Shared {
            pool,
            may_have_committed: Arc::clone(&open.may_have_committed),
            open: Arc::new(Mutex::new(Some(open))),
            lent_since: watch::Sender::new(None),
            is_given_up: watch::Sender::new(false),
            is_used: AtomicBool::new(false),
        }))
    }

    /// Returns the innermost group of `pool` whose scope the current poll is in.
    pub(crate) fn current(pool: &sqlx::Pool<DB>) -> Option<Self> {
        let find = |groups: &Vec<Arc<dyn Any + Send + Sync>>| {
            let groups = groups.iter().rev().cloned();
            let mut groups = groups.filter_map(|group| group.downcast().ok().map(Self));
            groups.find(|group| group.is_of(pool))
        };
        CURRENT.try_with(find).ok()?
    }

    pub(crate) fn scope<R>(&self, poll: impl FnOnce() -> R) -> R {
        let mut groups = CURRENT.try_with(Vec::clone).unwrap_or_default();
        groups.push(self.0.clone());
        CURRENT.sync_scope(groups, poll)
    }

    /// Compares the pools by the address of their options, which the clones of a pool share.
    fn is_of(&self, pool: &sqlx::Pool<DB>) -> bool {
        std::ptr::eq(self.0.pool.options(), pool.options())
    }

    /// Returns whether a handler has used the transaction since the last call of this method.
    pub(crate) fn take_use(&self) -> bool {
        self.0.is_used.swap(false, SeqCst)
    }

    /// Runs `work` in a task, so that it goes on whether or not the returned future is polled again.
    fn in_task<T, F>(&self, work: F) -> impl Future<Output = Result<T>> + use<DB, T, F>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let group = self.clone();
        let work = async move {
            let mut is_given_up = group.0.is_given_up.subscribe();
            let given_up = async { _ = is_given_up.wait_for(|&is_given_up| is_given_up).await };
            match select(pin!(given_up), pin!(work)).await {
                Either::Left(_) => Err(gone()),
                Either::Right((result, _)) => result,
            }
        };
        let task = tokio::spawn(work.in_current_span());
        async { task.await.unwrap_or(Err(Error::WorkerCrashed)) }
    }

    async fn lock(&self) -> Result<OwnedMutexGuard<Option<Open<DB>>>> {
        let mut lock = pin!(Arc::clone(&self.0.open).lock_owned());
        loop {
            if let Ok(open) = timeout(LOCK_TIMEOUT, lock.as_mut()).await {
                return Ok(open);
            }
            let lent_since = *self.0.lent_since.borrow();
            if lent_since.is_some_and(|since| since.elapsed() >= LOCK_TIMEOUT) {
                return Err(misuse(
                    "a handler holds the one connection of this batch's group: run the \
                     query on the handler's transaction or connection, or drop that first",
                ));
            }
        }
    }
}

impl<DB: Database> Group<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    /// Runs one statement once the connection is free. Dropping the future cancels it only until then,
    /// because sqlx cannot use a MySQL connection again whose `PREPARE` was cancelled.
    pub(crate) async fn run<T, F>(self, effect: Effect, statement: F) -> Result<T>
    where
        T: Send + 'static,
        F: for<'c> FnOnce(&'c mut DB::Connection) -> BoxFuture<'c, Result<T>> + Send + 'static,
    {
        self.0.is_used.store(true, SeqCst);
        let (caller, _is_waiting) = oneshot::channel::<()>();
        let group = self.clone();
        self.in_task(async move {
            let mut locked = group.lock_connection().await?;
            if caller.is_closed() {
                return Err(Error::WorkerCrashed);
            }
            locked.before_statement(effect);
            let result = statement(&mut locked.transaction).await;
            locked.after_statement(effect, result.as_ref().err());
            result
        })
        .await
    }

    /// Hands the connection to a handler.
    pub(crate) async fn lend(&self) -> Result<Loan<DB>> {
        self.0.is_used.store(true, SeqCst);
        let group = self.clone();
        self.in_task(async move {
            let mut locked = group.lock_connection().await?;
            locked.before_loan();
            Ok(Loan::new(locked, group))
        })
        .await
    }

    /// Hands the connection to a handler, with a savepoint in place of a transaction that needs the
    /// isolation `level`.
    pub(crate) async fn lend_savepoint(&self, level: Option<Isolation>) -> Result<Loan<DB>> {
        self.0.is_used.store(true, SeqCst);
        let group = self.clone();
        self.in_task(async move {
            let mut locked = group.lock_connection().await?;
            locked.before_transaction(level).await?;
            Ok(Loan::new(locked, group))
        })
        .await
    }

    /// Waits for the call's last statement, and makes the transaction ready for the next call.
    pub(crate) async fn after_call(&self) -> Result<()> {
        let group = self.clone();
        self.in_task(async move { group.lock_connection().await?.reset().await })
            .await
    }

    pub(crate) async fn commit(&self) -> Result<()> {
        let mut slot = self.lock().await?;
        slot.as_mut().ok_or_else(gone)?.recover().await?;
        slot.take().ok_or_else(gone)?.commit().await
    }

    /// Fails only if the group's work may remain. Nothing will commit it from here on, so the
    /// batch's response does not wait long for a statement that is still running.
    pub(crate) async fn rollback(&self) -> Result<()> {
        let rollback = tokio::spawn(self.clone().roll_back_or_close().in_current_span());
        let _ = timeout(LOCK_TIMEOUT, rollback).await;
        if self.0.may_have_committed.load(SeqCst) {
            return Err(misuse(
                "the group's transaction may have been committed, by a handler's \
                 statement or by a `COMMIT` whose result is unknown",
            ));
        }
        Ok(())
    }

    async fn roll_back_or_close(self) {
        let rollback = async {
            if let Some(open) = self.0.open.lock().await.take() {
                open.rollback().await;
            }
        };
        if timeout(ROLLBACK_TIMEOUT, rollback).await.is_err() {
            tracing::warn!("a group's rollback has timed out, so its connection is closed");
            self.0.is_given_up.send_replace(true);
            drop(self.0.open.lock().await.take());
        }
    }

    async fn lock_connection(&self) -> Result<Locked<DB>> {
        let open = self.lock().await?;
        let mut locked = OwnedMutexGuard::try_map(open, Option::as_mut).map_err(|_| gone())?;
        locked.recover().await?;
        Ok(locked)
    }
}

impl<DB: Database> Clone for Group<DB> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<DB: Database> fmt::Debug for Group<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Group").finish_non_exhaustive()
    }
}

/// A group's transaction while a handler holds it.
pub(crate) struct Loan<DB: Database> {
    locked: Locked<DB>,
    group: Group<DB>,
}

impl<DB: Database> Loan<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    fn new(locked: Locked<DB>, group: Group<DB>) -> Self {
        group.0.lent_since.send_replace(Some(Instant::now()));
        Self { locked, group }
    }

    /// Keeps the work since the savepoint.
    pub(crate) async fn commit(mut self) -> Result<()> {
        let group = self.group.clone();
        group
            .in_task(async move { self.keep_uncommitted().await })
            .await
    }

    /// Undoes the work since the savepoint.
    pub(crate) async fn rollback(mut self) -> Result<()> {
        let group = self.group.clone();
        group.in_task(async move { self.recover().await }).await
    }
}

impl<DB: Database> Deref for Loan<DB> {
    type Target = Open<DB>;

    fn deref(&self) -> &Open<DB> {
        &self.locked
    }
}

impl<DB: Database> DerefMut for Loan<DB> {
    fn deref_mut(&mut self) -> &mut Open<DB> {
        &mut self.locked
    }
}

impl<DB: Database> Drop for Loan<DB> {
    fn drop(&mut self) {
        self.group.0.lent_since.send_replace(None);
    }
}
