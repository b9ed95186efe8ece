//! The pool as the layer's hook for transactions.

use http::request::Parts;
use sqlx::{Database, Error, Executor, Result};
use tower_http_batch::Transactions;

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
        let open = Open::begin(self.get_ref(), self.settings.clone()).await?;
        Ok(Group::new(self.get_ref().clone(), open))
    }

    async fn after_call(&self, group: &Group<DB>) -> Result<()> {
        group.after_call().await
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
