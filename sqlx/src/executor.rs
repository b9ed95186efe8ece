//! Queries through the pool.

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryFutureExt};
use sqlx::error::BoxDynError;
use sqlx::{Database, Describe, Either, Error, Execute, Executor, Result, SqlStr};

use crate::pool::Pool;
use crate::sql::Effect;

impl<'p, DB: Database> Executor<'p> for &Pool<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    type Database = DB;

    fn fetch_many<'e, 'q: 'e, E>(
        self,
        query: E,
    ) -> BoxStream<'e, Result<Either<DB::QueryResult, DB::Row>>>
    where
        'p: 'e,
        E: 'q + Execute<'q, DB>,
    {
        let Some(group) = self.group() else {
            return self.get_ref().fetch_many(query);
        };
        let query = OwnedQuery::new(query);
        let steps = async move {
            let (query, (sender, received)) = (query?, std::sync::mpsc::channel());
            // All rows are read at once, which frees the connection for the handler's next query.
            let ended = group.run(query.effect(), move |connection| {
                Box::pin(async move {
                    let mut steps = connection.fetch_many(query);
                    while let Some(step) = steps.next().await {
                        // The rest is not read if the handler has given up.
                        sender.send(step?).map_err(|_| Error::WorkerCrashed)?;
                    }
                    Ok(())
                })
            });
            let error = ended.await.err().map(Err);
            let steps = Vec::from_iter(received.try_iter().map(Ok).chain(error));
            Ok(stream::iter(steps))
        };
        steps.try_flatten_stream().boxed()
    }

    fn fetch_optional<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, Result<Option<DB::Row>>>
    where
        'p: 'e,
        E: 'q + Execute<'q, DB>,
    {
        let Some(group) = self.group() else {
            return self.get_ref().fetch_optional(query);
        };
        let query = OwnedQuery::new(query);
        Box::pin(async move {
            let query = query?;
            group
                .run(query.effect(), |connection| {
                    connection.fetch_optional(query)
                })
                .await
        })
    }

    fn prepare_with<'e>(
        self,
        sql: SqlStr,
        parameters: &'e [DB::TypeInfo],
    ) -> BoxFuture<'e, Result<DB::Statement>>
    where
        'p: 'e,
    {
        let Some(group) = self.group() else {
            return self.get_ref().prepare_with(sql, parameters);
        };
        let parameters = parameters.to_vec();
        Box::pin(group.run(Effect::StaysInTransaction, |connection| {
            Box::pin(async move { connection.prepare_with(sql, &parameters).await })
        }))
    }

    fn describe<'e>(self, sql: SqlStr) -> BoxFuture<'e, Result<Describe<DB>>>
    where
        'p: 'e,
    {
        match self.group() {
            None => self.get_ref().describe(sql),
            Some(group) => Box::pin(group.run(Effect::StaysInTransaction, |connection| {
                connection.describe(sql)
            })),
        }
    }
}

/// A query that borrows nothing, and so can move to another task.
struct OwnedQuery<DB: Database> {
    statement: Option<DB::Statement>,
    arguments: Option<DB::Arguments>,
    is_persistent: bool,
    sql: SqlStr,
}

impl<DB: Database> OwnedQuery<DB> {
    fn new<'q>(mut query: impl Execute<'q, DB>) -> Result<Self> {
        Ok(Self {
            statement: query.statement().cloned(),
            arguments: query.take_arguments().map_err(Error::Encode)?,
            is_persistent: query.persistent(),
            sql: query.sql(),
        })
    }

    fn effect(&self) -> Effect {
        Effect::of(self.sql.as_str())
    }
}

impl<DB: Database> Execute<'_, DB> for OwnedQuery<DB> {
    fn sql(self) -> SqlStr {
        self.sql
    }

    fn statement(&self) -> Option<&DB::Statement> {
        self.statement.as_ref()
    }

    fn take_arguments(&mut self) -> Result<Option<DB::Arguments>, BoxDynError> {
        Ok(self.arguments.take())
    }

    fn persistent(&self) -> bool {
        self.is_persistent
    }
}
