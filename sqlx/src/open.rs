//! A group's transaction, and what is known of its state.
//!
//! A failed statement can end a transaction without a word. PostgreSQL then answers `COMMIT` with a
//! rollback, while SQLite and MySQL may go on to commit each later statement by itself. So the
//! transaction keeps a savepoint, which can be moved only for as long as all is well. A handler's
//! own transaction goes back to that same savepoint.

use sqlx::{Database, Error, Executor, Result};

const SET: &str = "SAVEPOINT batch_group";
const MOVE: &str = "RELEASE SAVEPOINT batch_group; SAVEPOINT batch_group";
const GO_BACK: &str = "ROLLBACK TO SAVEPOINT batch_group";

pub(crate) struct Open<DB: Database> {
    pub(crate) transaction: sqlx::Transaction<'static, DB>,
    pub(crate) state: State,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum State {
    Sound,
    /// A statement has failed, or was cut off.
    AfterError,
    /// A handler has had the connection itself.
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
    pub(crate) async fn new(transaction: sqlx::Transaction<'static, DB>) -> Result<Self> {
        let mut open = Self {
            transaction,
            state: State::Sound,
        };
        open.run(SET).await?;
        Ok(open)
    }

    /// Makes the transaction fit for the next statement, or says why it is not.
    pub(crate) async fn recover(&mut self) -> Result<()> {
        match self.state {
            State::Sound => Ok(()),
            _ => self.check().await,
        }
    }

    /// Asks the database whether the transaction is sound. If it is, the savepoint is at its end.
    pub(crate) async fn check(&mut self) -> Result<()> {
        let probe = match self.state {
            State::Failed => return Err(failed()),
            State::Gone => return Err(gone()),
            State::Uncommitted => GO_BACK,
            _ => MOVE,
        };
        if self.run(probe).await.is_ok() {
            self.state = State::Sound;
            return Ok(());
        }
        let has_ended = matches!(self.run(GO_BACK).await, Err(Error::Database(_)));
        // An error ends a transaction only by rolling it back.
        if has_ended && self.state != State::AfterError {
            self.state = State::Gone;
            return Err(gone());
        }
        self.state = State::Failed;
        Err(failed())
    }

    /// Keeps the work of a handler's own transaction.
    pub(crate) async fn keep_uncommitted(&mut self) -> Result<()> {
        self.run(MOVE).await?;
        self.state = State::Sound;
        Ok(())
    }

    async fn run(&mut self, sql: &'static str) -> Result<()> {
        (&mut *self.transaction).execute(sql).await.map(drop)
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

/// This is the one kind of sqlx's errors that shows its message as it is.
pub(crate) fn misuse(message: &str) -> Error {
    Error::InvalidArgument(message.to_owned())
}
