//! What the text of a statement says about transactions.
//!
//! This is not a parser. Where it is unsure, it gives the response that causes an extra check.

/// Whether a statement can end the transaction that it runs in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Effect {
    /// It cannot commit, although its failure may roll the transaction back.
    StaysInTransaction,
    /// It may be `COMMIT`, or one of the many statements that commit implicitly on MySQL.
    MayCommit,
}

impl Effect {
    pub(crate) fn of(sql: &str) -> Self {
        const HARMLESS: [&str; 9] = [
            "DELETE", "DO", "INSERT", "MERGE", "REPLACE", "SELECT", "UPDATE", "VALUES", "WITH",
        ];
        let is_harmless = |statement: &str| {
            let first = words(statement).next().unwrap_or_default();
            HARMLESS.iter().any(|word| first.eq_ignore_ascii_case(word))
        };
        let mut statements = sql.split(';').map(skip_line_comments);
        if statements.all(|statement| {
            statement.is_empty()
                || (statement.starts_with(char::is_alphabetic) && is_harmless(statement))
        }) {
            Self::StaysInTransaction
        } else {
            Self::MayCommit
        }
    }
}

fn skip_line_comments(statement: &str) -> &str {
    let mut rest = statement.trim_start();
    while rest.starts_with("--") {
        let (_, after) = rest.split_once(['\n', '\r']).unwrap_or_default();
        rest = after.trim_start();
    }
    rest
}

/// An isolation level, from the weakest to the strictest.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(crate) enum Isolation {
    ReadUncommitted,
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

impl Isolation {
    pub(crate) const ALL: [Self; 4] = [
        Self::ReadUncommitted,
        Self::ReadCommitted,
        Self::RepeatableRead,
        Self::Serializable,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::ReadUncommitted => "READ UNCOMMITTED",
            Self::ReadCommitted => "READ COMMITTED",
            Self::RepeatableRead => "REPEATABLE READ",
            Self::Serializable => "SERIALIZABLE",
        }
    }

    /// Returns the level that follows the last `ISOLATION LEVEL` in `sql`.
    pub(crate) fn named_in(sql: &str) -> Option<Self> {
        let text = Vec::from_iter(words(sql)).join(" ").to_ascii_uppercase();
        let (_, rest) = text.rsplit_once("ISOLATION LEVEL ")?;
        Self::ALL
            .into_iter()
            .find(|level| rest.starts_with(level.name()))
    }
}

fn words(sql: &str) -> impl Iterator<Item = &str> {
    let words = sql.split(|c: char| !c.is_alphanumeric() && c != '_');
    words.filter(|word| !word.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn queries_and_row_changes_stay_in_the_transaction() {
        for sql in [
            "select 1",
            "-- name: add\nINSERT INTO a VALUES (1);",
            "DELETE FROM a; SELECT 1",
        ] {
            assert_eq!(Effect::of(sql), Effect::StaysInTransaction, "{sql}");
        }
    }

    #[test]
    fn any_other_statement_may_commit() {
        for sql in [
            "SELECT 1; commit",
            "TRUNCATE a",
            "/* select */ COMMIT",
            "-- select\nEND",
            "CALL p()",
        ] {
            assert_eq!(Effect::of(sql), Effect::MayCommit, "{sql}");
        }
    }

    #[test]
    fn an_isolation_level_is_read_in_any_case_and_spacing() {
        let level = Isolation::named_in("begin isolation\n  level Repeatable\tRead, read only");

        assert_eq!(level, Some(Isolation::RepeatableRead));
        assert_eq!(Isolation::named_in("BEGIN IMMEDIATE"), None);
    }
}
