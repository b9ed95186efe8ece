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
use crate::sql::Effect;

/// How long a query waits for a connection that a handler holds. That handler may itself be waiting
/// for the query, and only a timeout can detect this deadlock.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);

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
    is_used: AtomicBool,
    /// The same flag as [`Open::may_have_committed`], for when the connection is busy or gone.
    may_have_committed: Arc<AtomicBool>,
}

type Turn<DB> = OwnedMappedMutexGuard<Option<Open<DB>>, Open<DB>>;

impl<DB: Database> Group<DB> {
    pub(crate) fn new(pool: sqlx::Pool<DB>, open: Open<DB>) -> Self {
        Self(Arc::new(Shared {
            pool,
            may_have_committed: Arc::clone(&open.may_have_committed),
            open: Arc::new(Mutex::new(Some(open))),
            lent_since: watch::Sender::new(None),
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

    async fn lock(&self) -> Result<OwnedMutexGuard<Option<Open<DB>>>> {
        let mut lock = pin!(Arc::clone(&self.0.open).lock_owned());
        loop {
            if let Ok(open) = timeout(LOCK_TIMEOUT, lock.as_mut()).await {
                return Ok(open);
            }
            let lent_since = *self.0.lent_since.borrow();
            if lent_since.is_some_and(|since| since.elapsed() >= LOCK_TIMEOUT) {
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
    pub(crate) async fn run<T, F>(self, effect: Effect, statement: F) -> Result<T>
    where
        T: Send + 'static,
        F: for<'c> FnOnce(&'c mut DB::Connection) -> BoxFuture<'c, Result<T>> + Send + 'static,
    {
        self.0.is_used.store(true, SeqCst);
        let (_is_wanted, cancelled) = oneshot::channel::<()>();
        in_task(async move {
            let mut turn = self.turn().await?;
            turn.before_statement(effect);
            let output = match select(cancelled, statement(&mut turn.transaction)).await {
                Either::Left(_) => return Err(Error::WorkerCrashed),
                Either::Right((output, _)) => output?,
            };
            if effect == Effect::StaysInTransaction {
                turn.state = State::Sound;
            }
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
            turn.before_loan();
            group.0.lent_since.send_replace(Some(Instant::now()));
            Ok(Loan { turn, group })
        })
        .await
    }

    /// Waits for the call's last statement, and makes the transaction ready for the next call.
    pub(crate) async fn after_call(&self) -> Result<()> {
        let group = self.clone();
        in_task(async move { group.turn().await?.reset().await }).await
    }

    pub(crate) async fn commit(&self) -> Result<()> {
        let mut slot = self.lock().await?;
        slot.as_mut().ok_or_else(gone)?.recover().await?;
        slot.take().ok_or_else(gone)?.commit().await
    }

    /// Fails only if the group's work may remain. Nothing will commit it from here on, so the
    /// batch's response does not wait long for a statement that is still running.
    pub(crate) async fn rollback(&self) -> Result<()> {
        let slot = Arc::clone(&self.0.open);
        let rollback = in_task(async move {
            if let Some(open) = slot.lock().await.take() {
                open.rollback().await;
            }
            Ok(())
        });
        let _ = timeout(LOCK_TIMEOUT, rollback).await;
        if self.0.may_have_committed.load(SeqCst) {
            return Err(misuse(
                "the group's transaction may have been committed, by a handler's statement or by \
                 a `COMMIT` that got no clear answer",
            ));
        }
        Ok(())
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
