//! Compares a whole stack with and without batching. It may differ only as the manual's table "What
//! batching changes" says.

mod app;
mod run;
mod workload;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::time::Duration;

use self::run::{Ending, Observed, Record, Setup, play};
use self::workload::{Action, Step, Workload, workload};
use crate::support::*;

// The rows of the table.
const WAITING: &str = "Waiting";
const ABANDONED_WRITES: &str = "Abandoned writes";
const RACING_SESSION_WRITES: &str = "Session writes that race";
const BROKEN_BODIES: &str = "Bodies that break off";
const TIME_LIMIT: &str = "The time limit";
const SIZE_LIMIT: &str = "The size limit";
const HEADERS: &str = "Headers";

// The limits of the starting configuration.
const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_RESPONSE_KIB: usize = 4096;

/// The time that gathering may add to any request.
const SLACK: Duration = Duration::from_millis(15);

/// The two runs of one workload.
struct Comparison<'a> {
    workload: &'a Workload,
    allows_unordered: bool,
    alone: Record,
    batched: Record,
}

impl Comparison<'_> {
    /// Returns the rows that explain the differences, and panics if no row explains one.
    fn explain(&self) -> BTreeSet<&'static str> {
        let mut rows = BTreeSet::new();
        for wave in &self.workload.waves {
            for step in wave {
                let credentials = |step: &Step| &self.batched.requests[step.id].credentials;
                let mates = wave
                    .iter()
                    .filter(|it| credentials(it) == credentials(step));
                let mates = Vec::from_iter(mates.map(|mate| mate.action));
                rows.extend(self.explain_ending(step, &mates));
                rows.extend(self.explain_wait(step, &mates));
                rows.extend(self.explain_row(step));
            }
        }
        for user in 0..self.workload.users.len() {
            rows.extend(self.explain_cookies_and_session(user));
        }
        rows
    }

    fn observed(&self, step: &Step) -> (&Observed, &Observed) {
        (
            &self.alone.requests[step.id],
            &self.batched.requests[step.id],
        )
    }

    /// `mates` are the requests that may have shared a batch with this one, including itself.
    fn explain_ending(&self, step: &Step, mates: &[Action]) -> Option<&'static str> {
        let (alone, batched) = self.observed(step);
        let is_over_size = mates.iter().map(|mate| mate.kib()).sum::<usize>() > MAX_RESPONSE_KIB;
        let has_broken_mate = mates.contains(&Action::BrokenDownload);
        let row = match (&alone.ending, &batched.ending) {
            (alone, batched) if alone == batched => return None,
            (alone, batched) if is_same_but_for_headers(alone, batched) => HEADERS,
            (Ending::Response { .. }, Ending::Abandoned) if step.action.patience() < TIMEOUT => {
                WAITING
            }
            (_, Ending::Response { status: 504, .. }) if alone.took > TIMEOUT => TIME_LIMIT,
            (_, Ending::Response { status: 507, .. }) if is_over_size => SIZE_LIMIT,
            (Ending::Error, Ending::Response { status: 500, .. }) => BROKEN_BODIES,
            (_, Ending::Error)
                if self.allows_unordered && has_broken_mate && step.action.kib() > 0 =>
            {
                BROKEN_BODIES
            }
            (alone, batched) => panic!(
                "{step:?} gets {:.300} alone, and {:.300} in a batch",
                format!("{alone:?}"),
                format!("{batched:?}"),
            ),
        };
        Some(row)
    }

    fn explain_wait(&self, step: &Step, mates: &[Action]) -> Option<&'static str> {
        let (alone, batched) = self.observed(step);
        let delay = batched.took.saturating_sub(alone.took + SLACK);
        if delay.is_zero() {
            return None;
        }
        let is_unordered = self.allows_unordered && !mates.iter().any(|mate| mate.is_write());
        // In an unordered batch, only a long body waits, for another long body.
        let waits_for = |mate: &&Action| !is_unordered || (step.action.kib() > 0 && mate.kib() > 0);
        let slowest = mates.iter().filter(waits_for).map(|mate| mate.duration());
        let slowest = slowest.max().unwrap_or_default().min(TIMEOUT);
        assert!(delay <= slowest, "{step:?} is late by {delay:?}");
        Some(WAITING)
    }

    fn explain_row(&self, step: &Step) -> Option<&'static str> {
        let [alone, batched] = [&self.alone, &self.batched].map(|run| run.rows.get(&step.id));
        match (alone, batched) {
            _ if alone == batched => None,
            (None, Some(_)) if step.action == Action::AbandonedWrite => Some(ABANDONED_WRITES),
            _ => panic!("{step:?} stores {alone:?} alone, and {batched:?} in a batch"),
        }
    }

    fn explain_cookies_and_session(&self, user: usize) -> Option<&'static str> {
        let (alone, batched) = (&self.alone.users[user], &self.batched.users[user]);
        let mut racing = BTreeSet::new();
        for wave in &self.workload.waves {
            let is_note = |step: &&Step| step.user == user && step.action.changes_session();
            let notes = Vec::from_iter(wave.iter().filter(is_note));
            if notes.len() > 1 {
                racing.extend(notes.iter().map(|step| format!("note {}=true", step.id)));
            }
        }
        let is_explained = (alone ^ batched).is_subset(&racing);
        assert!(
            is_explained,
            "user {user} has {alone:?} alone, and {batched:?} in a batch"
        );
        (alone != batched).then_some(RACING_SESSION_WRITES)
    }
}

/// Compression adds `Vary` and removes the length. A slot has a type even if its response has none.
fn is_same_but_for_headers(alone: &Ending, batched: &Ending) -> bool {
    let comparable = |ending: &Ending| match ending {
        Ending::Response {
            status,
            headers,
            body,
        } => {
            let mut headers = headers.clone();
            headers.remove("vary");
            headers.remove("content-length");
            let unknown = http::HeaderValue::from_static("application/octet-stream");
            headers.entry("content-type").or_insert(unknown);
            Some((*status, headers, body.clone()))
        }
        Ending::Error | Ending::Abandoned => None,
    };
    comparable(alone).is_some() && comparable(alone) == comparable(batched)
}

fn rows_in_manual() -> BTreeSet<&'static str> {
    let page = include_str!("../../../docs/deploying.md");
    let (_, section) = page.split_once("## What batching changes").unwrap();
    let table = section.split("\n## ").next().unwrap();
    let rows = table.lines().filter_map(|line| line.strip_prefix("| "));
    let names = rows.skip(1).map(|row| row.split(" |").next().unwrap());
    names.collect()
}

/// Returns the rows that random workloads need.
fn rows_needed(allows_unordered: bool) -> BTreeSet<&'static str> {
    let rows = RefCell::new(BTreeSet::new());
    for_some(40, workload(), |workload| {
        let [alone, batched] = [false, true].map(|gathers| {
            let setup = Setup {
                gathers,
                allows_unordered,
            };
            block_on(play(&workload, setup))
        });
        let comparison = Comparison {
            workload: &workload,
            allows_unordered,
            alone,
            batched,
        };
        rows.borrow_mut().extend(comparison.explain());
    });
    rows.into_inner()
}

#[test]
fn the_starting_configuration_changes_exactly_what_the_manual_lists() {
    assert_eq!(rows_needed(false), rows_in_manual());
}

#[test]
fn allow_unordered_changes_nothing_more_and_no_read_waits_for_another() {
    let rows = rows_needed(true);

    assert!(rows.is_subset(&rows_in_manual()), "{rows:?}");
}
