//! The pool as the layer's hook for transactions.

use http::request::Parts;
use sqlx::{ConnectOptions, Database, Error, Executor, Result};
use tower_http_batch::format::Transactions;

use crate::group::Group;
use crate::open::Open;
use crate::pool::Pool;

impl<DB: Database> Transactions for Pool<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    type Transaction = Group<DB>;
    type Error = Error;

    async fn begin(&self, _: &Parts) -> Result<Group<DB>> {
        let pool = self.get_ref();
        // SQLite fails a transaction that has read and then wants to write, if another is writing.
        let transaction = if is_sqlite(pool) {
            pool.begin_with("BEGIN IMMEDIATE").await?
        } else {
            pool.begin().await?
        };
        Ok(Group::new(pool.clone(), Open::new(transaction).await?))
    }

    async fn commit(&self, group: Group<DB>) -> Result<()> {
        group.commit().await
    }

    async fn rollback(&self, group: Group<DB>) -> Result<()> {
        group.rollback().await
    }

    fn scope<R>(&self, group: &Group<DB>, poll: impl FnOnce() -> R) -> R {
        group.scope(poll)
    }

    fn took_part(&self, group: &Group<DB>) -> bool {
        group.take_use()
    }
}

fn is_sqlite<DB: Database>(pool: &sqlx::Pool<DB>) -> bool {
    match DB::NAME {
        "Any" => pool.connect_options().to_url_lossy().scheme() == "sqlite",
        name => name == "SQLite",
    }
}
