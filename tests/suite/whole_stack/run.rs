//! Plays a workload through a client, and records everything that its users can see.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use bytes::Bytes;
use futures_util::future::join_all;
use http::{HeaderMap, Response};
use http_body_util::BodyExt;
use tokio::time::{Instant, sleep, timeout};
use tower::util::BoxCloneService;
use tower::{BoxError, Layer, ServiceExt};
use tower_http::decompression::DecompressionLayer;
use tower_http_batch::client::{BatchRequest, GatherBody, GatherLayer};

use super::app::{Storage, app};
use super::workload::{Action, Step, UserKind, Workload};
use crate::support::*;

/// The name of the session's cookie.
const SESSION: &str = "id";

type Client = BoxCloneService<Request, Response<Body>, BoxError>;

#[derive(Clone, Copy, Debug)]
pub(super) struct Setup {
    pub(super) gathers: bool,
    pub(super) allows_unordered: bool,
}

#[derive(Debug, PartialEq)]
pub(super) enum Ending {
    Response {
        status: u16,
        headers: HeaderMap,
        body: Bytes,
    },
    /// The request failed, or its body broke off.
    Error,
    Abandoned,
}

pub(super) struct Observed {
    /// Requests with the same credentials may share a batch.
    pub(super) credentials: String,
    pub(super) ending: Ending,
    pub(super) took: Duration,
}

pub(super) struct Record {
    /// What each request came to, by its id.
    pub(super) requests: Vec<Observed>,
    /// Each user's cookies, with the session's entries in place of its random id.
    pub(super) users: Vec<BTreeSet<String>>,
    pub(super) rows: BTreeMap<usize, String>,
}

#[derive(Default)]
struct User {
    token: Option<String>,
    cookies: BTreeMap<String, String>,
}

impl User {
    fn cookie_header(&self) -> String {
        let pairs = self.cookies.iter();
        Vec::from_iter(pairs.map(|(name, value)| format!("{name}={value}"))).join("; ")
    }

    async fn send(&self, client: Client, Step { id, user, action }: Step) -> Observed {
        let (mut request, cookie) = (action.request(id, user), self.cookie_header());
        if let Some(token) = &self.token {
            request = with(request, &[("authorization", token)]);
        }
        if !cookie.is_empty() {
            request = with(request, &[("cookie", &cookie)]);
        }
        let exchange = async {
            let (head, body) = client.oneshot(request).await?.into_parts();
            Ok::<_, BoxError>(Ending::Response {
                status: head.status.as_u16(),
                headers: head.headers,
                body: body.collect().await?.to_bytes(),
            })
        };
        let start = Instant::now();
        let ending = timeout(action.patience(), exchange).await;
        Observed {
            credentials: format!("{:?} {cookie}", self.token),
            ending: ending.map_or(Ending::Abandoned, |ended| ended.unwrap_or(Ending::Error)),
            took: start.elapsed(),
        }
    }

    /// Moves the cookies of a response into the jar.
    fn take_cookies(&mut self, ending: &mut Ending) {
        let Ending::Response { headers, .. } = ending else {
            return;
        };
        for cookie in headers.get_all("set-cookie") {
            let pair = cookie.to_str().unwrap().split(';').next().unwrap();
            let (name, value) = pair.split_once('=').unwrap();
            self.cookies.insert(name.into(), value.into());
        }
        headers.remove("set-cookie");
    }

    async fn state(mut self, storage: &Storage) -> BTreeSet<String> {
        let mut state = match self.cookies.remove(SESSION) {
            Some(id) => storage.session(&id).await,
            None => BTreeSet::new(),
        };
        state.insert(format!("cookies: {}", self.cookie_header()));
        state
    }
}

fn client(workload: &Workload, setup: Setup, storage: Storage) -> Client {
    let plain = DecompressionLayer::new().layer(app(storage, setup.allows_unordered));
    let plain = ServiceExt::<Request>::map_response(plain, |it| it.map(Body::new));
    let plain: Client = BoxCloneService::new(ServiceExt::<Request>::map_err(plain, BoxError::from));
    if !setup.gathers {
        return plain;
    }
    let mut template = BatchRequest::multipart("/batch");
    if workload.has_envelope_headers {
        template = template
            .header("accept", ANY_ORDER)
            .header("idempotency-key", "one")
            .header("prefer", "continue-on-error");
    }
    let plain = plain.map_request(|request: http::Request<GatherBody>| request.map(Body::new));
    let gathering = GatherLayer::new(template).layer(plain);
    let gathering = ServiceExt::<Request>::map_response(gathering, |it| it.map(Body::new));
    BoxCloneService::new(ServiceExt::<Request>::map_err(gathering, BoxError::from))
}

async fn new_user(index: usize, kind: UserKind, client: &Client) -> User {
    let mut user = User::default();
    match kind {
        UserKind::Token => user.token = Some(format!("token{index}")),
        UserKind::Anonymous => _ = user.cookies.insert("lang".into(), "en".into()),
        UserKind::Session => {
            let log_in = Step {
                id: 0,
                user: index,
                action: Action::LogIn,
            };
            let mut observed = user.send(client.clone(), log_in).await;
            user.take_cookies(&mut observed.ending);
        }
    }
    user
}

pub(super) async fn play(workload: &Workload, setup: Setup) -> Record {
    let storage = Storage::default();
    let client = client(workload, setup, storage.clone());
    let mut users = Vec::new();
    for (index, &kind) in workload.users.iter().enumerate() {
        users.push(new_user(index, kind, &client).await);
    }

    let mut requests = Vec::new();
    for wave in &workload.waves {
        let send = |&step: &Step| users[step.user].send(client.clone(), step);
        let results = join_all(wave.iter().map(send)).await;
        for (step, mut observed) in wave.iter().zip(results) {
            users[step.user].take_cookies(&mut observed.ending);
            requests.push(observed);
        }
        // Whatever was abandoned and still runs comes to its end.
        sleep(secs(50)).await;
    }

    Record {
        requests,
        users: join_all(users.into_iter().map(|user| user.state(&storage))).await,
        rows: storage.rows.lock().unwrap().clone(),
    }
}
