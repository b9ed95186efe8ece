//! Random users, and the requests that they send at once.

use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::app::BROKEN_KIB;
use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum UserKind {
    Token,
    Session,
    /// These users all send the same cookie.
    Anonymous,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Action {
    Read { millis: u64 },
    AbandonedRead,
    Write,
    AbandonedWrite,
    LogIn,
    PostToSession,
    GetThatChangesSession,
    Download { kib: usize },
    BrokenDownload,
}

impl Action {
    pub(super) fn request(self, id: usize, user: usize) -> Request {
        let get = |uri: String| http::Request::get(uri).body(Body::empty());
        let post = |uri: String| http::Request::post(uri).body(id.to_string().into());
        let request = match self {
            Self::Read { millis } => get(format!("/wait/{millis}")),
            Self::AbandonedRead => get("/wait/200".into()),
            Self::Write | Self::AbandonedWrite => post(format!("/rows/{id}")),
            Self::LogIn => post(format!("/login/user{user}")),
            Self::PostToSession => post(format!("/notes/{id}")),
            Self::GetThatChangesSession => get(format!("/visits/{id}")),
            Self::Download { kib } => get(format!("/download/{kib}")),
            Self::BrokenDownload => get("/broken".into()),
        };
        request.unwrap()
    }

    /// Returns how long the caller waits for its response.
    pub(super) fn patience(self) -> Duration {
        match self {
            Self::AbandonedRead | Self::AbandonedWrite => millis(10),
            _ => secs(3600),
        }
    }

    /// Returns how long the server needs at most.
    pub(super) fn duration(self) -> Duration {
        match self {
            Self::Read { millis: time } => millis(time),
            Self::AbandonedRead => millis(200),
            Self::Download { .. } => millis(150),
            _ => millis(50),
        }
    }

    /// Returns the size of a large response, and 0 for any other.
    pub(super) fn kib(self) -> usize {
        match self {
            Self::Download { kib } => kib,
            Self::BrokenDownload => BROKEN_KIB,
            _ => 0,
        }
    }

    pub(super) fn is_write(self) -> bool {
        self.request(0, 0).method() != "GET"
    }

    pub(super) fn changes_session(self) -> bool {
        matches!(self, Self::PostToSession | Self::GetThatChangesSession)
    }
}

/// One request of a user.
#[derive(Clone, Copy, Debug)]
pub(super) struct Step {
    pub(super) id: usize,
    pub(super) user: usize,
    pub(super) action: Action,
}

#[derive(Clone, Debug)]
pub(super) struct Workload {
    pub(super) users: Vec<UserKind>,
    /// The requests of a wave are sent at once, when those of the last wave have ended.
    pub(super) waves: Vec<Vec<Step>>,
    /// Whether the client's template has headers that are meant for the envelope alone.
    pub(super) has_envelope_headers: bool,
}

fn read() -> impl Strategy<Value = Action> {
    prop_oneof![
        60 => select(vec![0, 10, 10, 100]).prop_map(|millis| Action::Read { millis }),
        3 => Just(Action::Read { millis: 5000 }),
        3 => Just(Action::AbandonedRead),
        3 => Just(Action::GetThatChangesSession),
    ]
}

fn write() -> impl Strategy<Value = Action> {
    prop_oneof![
        6 => Just(Action::Write),
        1 => Just(Action::AbandonedWrite),
        1 => Just(Action::LogIn),
        1 => Just(Action::PostToSession),
    ]
}

/// The actions that are expensive to test, or that run into the server's limits.
fn heavy() -> impl Strategy<Value = Action> {
    select(vec![
        Action::BrokenDownload,
        Action::BrokenDownload,
        Action::Download { kib: 320 },
        Action::Download { kib: 4160 },
        Action::Read { millis: 40_000 },
    ])
}

fn wave() -> impl Strategy<Value = Vec<(Index, Action)>> {
    let count = prop_oneof![1..12usize, 1..=300usize];
    (count, any::<bool>()).prop_flat_map(|(count, has_writes)| {
        let action = prop_oneof![2 => read(), u32::from(has_writes) => write()];
        let light = vec((any::<Index>(), action), count);
        let heavy = vec((any::<Index>(), heavy()), 0..=(300 - count).min(3));
        (light, heavy).prop_map(|(light, heavy)| [heavy, light].concat())
    })
}

pub(super) fn workload() -> impl Strategy<Value = Workload> {
    let kind = || {
        select(vec![
            UserKind::Token,
            UserKind::Session,
            UserKind::Anonymous,
        ])
    };
    let users = prop_oneof![vec(kind(), 1..4), vec(kind(), 1..=200)];
    let parts = (users, vec(wave(), 1..3), any::<bool>());
    parts.prop_map(|(users, waves, has_envelope_headers)| {
        let mut ids = 0..;
        let mut step = |(user, action): (Index, Action)| Step {
            id: ids.next().unwrap(),
            user: user.index(users.len()),
            action,
        };
        let waves = waves
            .into_iter()
            .map(|wave| wave.into_iter().map(&mut step).collect())
            .collect();
        Workload {
            users,
            waves,
            has_envelope_headers,
        }
    })
}
