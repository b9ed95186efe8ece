//! Random batches of groups, with failures, caught errors, deadlines and clients that go away.

use std::collections::BTreeSet;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use tower_http_batch::client::{AnswerExt, BatchRequest};

use super::app::*;

const TROUBLES: [&str; 5] = ["fail", "panic", "form", "twice", "sleep"];

#[derive(Clone, Debug)]
struct Case {
    /// The ways of each group's calls.
    groups: Vec<Vec<&'static str>>,
    /// Otherwise the groups are OData's, and run side by side.
    is_atomic: bool,
    mode: usize,
    deadline: u64,
    /// After how many microseconds the client goes away.
    leaves: Option<u64>,
}

fn case() -> impl Strategy<Value = Case> {
    let way = prop_oneof![10 => select(&WAYS[..]), 1 => select(&TROUBLES[..]), 1 => select(&ENDING_WAYS[..1])];
    let deadline = prop_oneof![3 => Just(150), 1 => 0..15u64];
    let leaves = proptest::option::weighted(0.25, 0..8000u64);
    let groups = vec(vec(way, 1..4), 1..4);
    (groups, any::<bool>(), 0..MODES.len(), deadline, leaves).prop_map(
        |(groups, is_atomic, mode, deadline, leaves)| Case {
            groups,
            is_atomic,
            mode,
            deadline,
            leaves,
        },
    )
}

async fn check(app: &mut App, case: Case) {
    app.clear().await;
    app.set_layer(|layer| MODES[case.mode](layer.timeout(millis(case.deadline))));
    let mut batch = match case.is_atomic {
        true => BatchRequest::multipart("/batch").atomic(),
        false => BatchRequest::odata("/$batch"),
    };
    // Each call's row, and the transaction that it is in.
    let mut calls = Vec::new();
    for (group, ways) in case.groups.iter().enumerate() {
        for way in ways {
            let name = format!("row{}", calls.len());
            batch = batch.post(format!("/{way}/{name}"), ());
            if !case.is_atomic {
                batch = batch.group(format!("g{group}"));
            }
            calls.push((name, if case.is_atomic { 0 } else { group }, *way));
        }
    }
    let patience = std::time::Duration::from_micros(case.leaves.unwrap_or(u64::MAX));
    let sent = soon(tokio::time::timeout(
        patience,
        batch.send(app.router.clone()),
    ))
    .await;
    app.assert_pool_is_whole().await;

    let mut rows = BTreeSet::from_iter(app.rows().await);
    let responses = sent.ok().map(Result::unwrap);
    // Where a handler has ended the transaction, only the calls before it may leave rows, and the
    // slots of those rows must say so.
    for (index, (name, group, _)) in calls.iter().enumerate() {
        let end = calls
            .iter()
            .position(|(_, other, way)| other == group && *way == "end");
        if end.is_some_and(|end| index < end) && rows.remove(name) {
            let slot = responses
                .as_ref()
                .map(|responses| responses[index].text().unwrap());
            assert!(
                slot.is_none_or(|slot| slot.contains("may remain")),
                "{name}: {slot:?}"
            );
        }
    }
    let committed = calls.iter().filter(|(name, ..)| rows.contains(name));
    let committed = BTreeSet::from_iter(committed.map(|(_, group, _)| group));
    let whole = calls
        .iter()
        .filter(|(_, group, _)| committed.contains(group));
    assert_eq!(rows, whole.clone().map(|(name, ..)| name.clone()).collect());
    assert!(
        whole
            .into_iter()
            .all(|(.., way)| WAYS.contains(way) || *way == "twice")
    );
    if let Some(responses) = responses {
        let slots = calls.iter().zip(statuses(&responses));
        let shown = slots.filter(|(_, status)| *status < 400);
        assert_eq!(rows, shown.map(|((name, ..), _)| name.clone()).collect());
    }
}

#[test]
fn the_rows_are_what_the_slots_say_and_the_pool_gets_all_back() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let app = std::cell::RefCell::new(runtime.block_on(App::new(3, |layer| layer)));
    let config = Config {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 20,
        ..Config::default()
    };
    let result = TestRunner::new(config).run(&case(), |case| {
        runtime.block_on(check(&mut app.borrow_mut(), case));
        Ok(())
    });
    result.unwrap_or_else(|error| panic!("{error}"));
}
