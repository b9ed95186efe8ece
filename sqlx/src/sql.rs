//! What the text of a statement says about transactions.
//!
//! This is not a parser. Where it is unsure, it gives the result that causes an extra check.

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
        let statement = sql.trim_end().trim_end_matches(';');
        // Only a parser could tell whether a `;` is in a comment or a literal, and only PostgreSQL
        // ends a comment at a carriage return.
        let has_lone_cr = statement.split("\r\n").any(|line| line.contains('\r'));
        if statement.contains(';') || has_lone_cr {
            return Self::MayCommit;
        }
        let keyword = skip_comments(statement).split(|c| !is_in_word(c)).next();
        let is_keyword = |word: &&str| keyword.is_some_and(|own| own.eq_ignore_ascii_case(word));
        if HARMLESS.iter().any(is_keyword) {
            Self::StaysInTransaction
        } else {
            Self::MayCommit
        }
    }
}

/// Skips the comments at the start of a statement, as far as all databases agree on them.
fn skip_comments(statement: &str) -> &str {
    let mut rest = statement.trim_start();
    while let Some(after) = after_line_comment(rest).or_else(|| after_block_comment(rest)) {
        rest = after.trim_start();
    }
    rest
}

fn after_line_comment(text: &str) -> Option<&str> {
    let (_, after) = text.strip_prefix("--")?.split_once('\n')?;
    Some(after)
}

fn after_block_comment(text: &str) -> Option<&str> {
    let (comment, after) = text.strip_prefix("/*")?.split_once("*/")?;
    let runs_on_mysql = comment.starts_with('!') || comment.starts_with("M!");
    let nests_on_postgres = comment.contains("/*") || comment.ends_with('/');
    (!runs_on_mysql && !nests_on_postgres).then_some(after)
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
    sql.split(|c| !is_in_word(c))
        .filter(|word| !word.is_empty())
}

fn is_in_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn queries_and_row_changes_stay_in_the_transaction() {
        for sql in [
            "select 1",
            "-- name: add\nINSERT INTO a VALUES (1);",
            "/* route='%2Fa' */ -- b\r\nDELETE FROM a",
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
            "-- done; update later\nCOMMIT",
            "-- note\rSELECT 1\nCOMMIT",
            "/*! CREATE TABLE a */ SELECT 1",
            "/*M! CREATE TABLE a */ SELECT 1",
            "/* a /* b */ SELECT */ COMMIT",
            "/* a /*/ SELECT */ */ COMMIT",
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
