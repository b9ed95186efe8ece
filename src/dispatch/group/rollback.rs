//! Rewrites the slots of a failed group, so that they agree with the app's database.

use http::StatusCode;

use crate::error::Refusal;
use crate::model::Outcome;

/// A call of a group that has its outcome.
pub(super) struct FinishedCall {
    pub(super) call: usize,
    pub(super) outcome: Outcome,
    /// Whether it is a write that took no part in the group's transaction.
    pub(super) is_outside: bool,
}

/// Why a group was rolled back.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cause {
    /// The last call that ran has failed.
    Call,
    Deadline,
    /// `after_call` has found the transaction unusable.
    Transaction,
}

/// Replaces each outcome that reports work which has been rolled back.
pub(super) fn show_undone(calls: &mut [FinishedCall], cause: Cause) {
    let failed = match calls.last() {
        Some(last) if cause == Cause::Call => Some(last.call),
        _ => None,
    };
    let rolled_back = match cause {
        Cause::Deadline => Refusal::deadline("it was rolled back, because the deadline passed"),
        Cause::Call | Cause::Transaction => Refusal::new(
            StatusCode::FAILED_DEPENDENCY,
            "it was rolled back, because its group failed",
        ),
    };
    warn_of_outsiders(calls);
    for FinishedCall { call, outcome, .. } in
        calls.iter_mut().filter(|finished| !finished.is_outside)
    {
        *outcome = match outcome.refusal() {
            Some(lost) if outcome.took_effect() => {
                let message = format!("{}, so it was rolled back", lost.message());
                Outcome::Refused(Refusal::of(lost.status(), lost.kind().to_owned(), message))
            }
            _ if outcome.is_error() => continue,
            _ if failed == Some(*call) => {
                Outcome::redirected(*call, outcome.status(), "so it was rolled back")
            }
            _ => Outcome::Interrupted(rolled_back.clone().in_call(*call)),
        };
    }
}

/// Puts `refusal` in the slot of each call whose result depends on the transaction.
pub(super) fn show_failed_end(calls: &mut [FinishedCall], refusal: &Refusal) {
    warn_of_outsiders(calls);
    for finished in calls.iter_mut().filter(|finished| !finished.is_outside) {
        finished.outcome = Outcome::Refused(refusal.clone());
    }
}

fn warn_of_outsiders(calls: &[FinishedCall]) {
    for finished in calls {
        if finished.is_outside && finished.outcome.took_effect() {
            tracing::warn!(
                index = finished.call,
                "a write took no part in its group's transaction, so it was not rolled back: its \
                 handler may use another pool than the hook's, or write from a spawned task"
            );
        }
    }
}
