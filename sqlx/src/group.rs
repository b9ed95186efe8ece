//! How the queries of a group's calls take turns with its one connection.
//!
//! Each turn is taken in a task of its own. A handler may leave one query unpolled while it awaits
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

use crate::open::{Open, State, gone, misuse};

/// How long a query waits for a connection that a handler holds. That handler may be waiting for
/// the query, and only time tells.
const PATIENCE: Duration = Duration::from_secs(1);

tokio::task_local! {
    static CURRENT: Arc<dyn Any + Send + Sync>;
}

/// The transaction of a group of calls. Each of them has it as a request extension, which shows
/// that it is in a group.
pub struct Group<DB: Database>(Arc<Shared<DB>>);

struct Shared<DB: Database> {
    pool: sqlx::Pool<DB>,
    /// `None` once it has ended.
    open: Arc<Mutex<Option<Open<DB>>>>,
    /// Since when a handler has held the connection, if one does.
    lent_since: watch::Sender<Option<Instant>>,
    is_used: AtomicBool,
    /// Whether the database may have committed without saying so.
    is_in_doubt: AtomicBool,
}

type Turn<DB> = OwnedMappedMutexGuard<Option<Open<DB>>, Open<DB>>;

impl<DB: Database> Group<DB> {
    pub(crate) fn new(pool: sqlx::Pool<DB>, open: Open<DB>) -> Self {
        Self(Arc::new(Shared {
            pool,
            open: Arc::new(Mutex::new(Some(open))),
            lent_since: watch::Sender::new(None),
            is_used: AtomicBool::new(false),
            is_in_doubt: AtomicBool::new(false),
        }))
    }

    pub(crate) fn current() -> Option<Self> {
        let current = CURRENT.try_with(Arc::clone).ok()?;
        current.downcast().ok().map(Self)
    }

    pub(crate) fn scope<R>(&self, poll: impl FnOnce() -> R) -> R {
        CURRENT.sync_scope(self.0.clone(), poll)
    }

    /// The clones of a pool share their options.
    pub(crate) fn is_of(&self, pool: &sqlx::Pool<DB>) -> bool {
        std::ptr::eq(self.0.pool.options(), pool.options())
    }

    /// Whether it has been used since this was last asked.
    pub(crate) fn take_use(&self) -> bool {
        self.0.is_used.swap(false, SeqCst)
    }

    async fn lock(&self) -> Result<OwnedMutexGuard<Option<Open<DB>>>> {
        let mut lock = pin!(Arc::clone(&self.0.open).lock_owned());
        loop {
            if let Ok(open) = timeout(PATIENCE, lock.as_mut()).await {
                return Ok(open);
            }
            let lent_since = *self.0.lent_since.borrow();
            if lent_since.is_some_and(|since| since.elapsed() >= PATIENCE) {
                return Err(misuse(
                    "a handler holds the one connection of this batch's group: query through its \
                     transaction or connection, or drop that first",
                ));
            }
        }
    }
}

impl<DB: Database> Group<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    /// Runs one statement when its turn comes. Dropping the future cancels it.
    pub(crate) async fn run<T, F>(self, statement: F) -> Result<T>
    where
        T: Send + 'static,
        F: for<'c> FnOnce(&'c mut DB::Connection) -> BoxFuture<'c, Result<T>> + Send + 'static,
    {
        self.0.is_used.store(true, SeqCst);
        let (_is_wanted, cancelled) = oneshot::channel::<()>();
        in_task(async move {
            let mut turn = self.turn().await?;
            turn.state = State::AfterError;
            let output = match select(cancelled, statement(&mut turn.transaction)).await {
                Either::Left(_) => return Err(Error::WorkerCrashed),
                Either::Right((output, _)) => output?,
            };
            turn.state = State::Sound;
            Ok(output)
        })
        .await
    }

    /// Hands the connection to a handler.
    pub(crate) async fn lend(&self) -> Result<Loan<DB>> {
        self.0.is_used.store(true, SeqCst);
        let group = self.clone();
        in_task(async move {
            let mut turn = group.turn().await?;
            turn.state = State::AfterLoan;
            group.0.lent_since.send_replace(Some(Instant::now()));
            Ok(Loan { turn, group })
        })
        .await
    }

    pub(crate) async fn commit(&self) -> Result<()> {
        let mut slot = self.lock().await?;
        slot.as_mut().ok_or_else(gone)?.check().await?;
        let committed = slot.take().ok_or_else(gone)?.transaction.commit().await;
        let is_answered = matches!(committed, Ok(()) | Err(Error::Database(_)));
        self.0.is_in_doubt.store(!is_answered, SeqCst);
        committed
    }

    /// Fails only if the group's work may last. Nothing will commit it from here on, so the batch's
    /// answer does not wait long for a statement that is still running.
    pub(crate) async fn rollback(&self) -> Result<()> {
        if self.0.is_in_doubt.load(SeqCst) {
            return Err(misuse("the database did not answer the group's commit"));
        }
        let slot = Arc::clone(&self.0.open);
        let rollback = in_task(async move {
            let Some(mut open) = slot.lock().await.take() else {
                return Ok(());
            };
            let checked = open.check().await;
            if let Err(error) = open.transaction.rollback().await {
                tracing::debug!(%error, "a group's connection failed during its rollback");
            }
            if open.state == State::Gone {
                checked
            } else {
                Ok(())
            }
        });
        timeout(PATIENCE, rollback).await.unwrap_or(Ok(()))
    }

    async fn turn(&self) -> Result<Turn<DB>> {
        let open = self.lock().await?;
        let mut turn = OwnedMutexGuard::try_map(open, Option::as_mut).map_err(|_| gone())?;
        turn.recover().await?;
        Ok(turn)
    }
}

/// Runs `work` to its end, whether or not this future is polled again.
pub(crate) async fn in_task<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    let ended = tokio::spawn(work.in_current_span()).await;
    ended.unwrap_or(Err(Error::WorkerCrashed))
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
    turn: Turn<DB>,
    group: Group<DB>,
}

impl<DB: Database> Deref for Loan<DB> {
    type Target = Open<DB>;

    fn deref(&self) -> &Open<DB> {
        &self.turn
    }
}

impl<DB: Database> DerefMut for Loan<DB> {
    fn deref_mut(&mut self) -> &mut Open<DB> {
        &mut self.turn
    }
}

impl<DB: Database> Drop for Loan<DB> {
    fn drop(&mut self) {
        self.group.0.lent_since.send_replace(None);
    }
}
