//! Whatever comments and literals a statement has, the slots agree with the rows.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use tower_http_batch::client::{AnswerExt, BatchRequest};

use super::app::*;

const COMMENTS: &[&str] = &[
    "-- fast; do not use DELETE\n",
    "-- done; update later\r\n",
    "-- note\rSELECT 1\n",
    "-- note\r",
    "# select\n",
    "/* select */",
    "/* one; select */ ",
    "/* a /* b */ SELECT 1 */ ",
    "/* a /*/ SELECT 1 */ */ ",
    "/*! COMMIT */ -- \n",
    "/*M! ROLLBACK */ -- \n",
    "/*!100000 CREATE TABLE copy */ ",
    "/*M! CREATE OR REPLACE TABLE copy */ ",
];

const STATEMENTS: &[&str] = &[
    "SELECT 1",
    "SELECT '; select'",
    "SELECT '-- '",
    "SELECT * FROM missing",
    "DELETE FROM attempts",
    "COMMIT",
    "ROLLBACK",
    "TRUNCATE attempts",
];

fn sql() -> impl Strategy<Value = String> {
    let statement = (vec(select(COMMENTS), 0..3), select(STATEMENTS));
    let statement = statement.prop_map(|(comments, statement)| comments.concat() + statement);
    let statements = prop_oneof![3 => vec(statement.clone(), 1), 1 => vec(statement, 2)];
    (statements, select(vec!["", ";", "; -- select"]))
        .prop_map(|(statements, end)| statements.join("; ") + end)
}

async fn check(app: &App, sql: &str, ends_with_failure: bool) {
    app.clear().await;
    let escaped = String::from_iter(sql.bytes().map(|byte| format!("%{byte:02x}")));
    let last = if ends_with_failure {
        "fail/x"
    } else {
        "execute/b"
    };
    let calls = ["execute/a", &format!("sql/{escaped}"), last];

    let slots = app
        .send(BatchRequest::json("/batch").atomic(), &calls)
        .await;

    let rows = app.rows().await;
    if slots[0].status().is_success() {
        assert_eq!(rows, ["a", "b"], "{sql:?}");
    } else if !slots[0].text().unwrap().contains("may remain") {
        assert_eq!(rows, [""; 0], "{sql:?}");
    }
}

#[test]
fn no_comment_or_literal_hides_the_end_of_a_transaction() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let app = runtime.block_on(App::new(2, |layer| layer));
    let config = Config {
        cases: 512,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 20,
        ..Config::default()
    };

    let result = TestRunner::new(config).run(&(sql(), any::<bool>()), |(sql, fails)| {
        runtime.block_on(check(&app, &sql, fails));
        Ok(())
    });

    runtime.block_on(async { drop(app) });
    result.unwrap_or_else(|error| panic!("{error}"));
}
