//! Random batches on an app whose handlers, bodies, transactions and other clients share a pool and
//! a limit.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use futures_util::{StreamExt, stream};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{Value, json};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout};
use tower::limit::GlobalConcurrencyLimitLayer;
use tower_http_batch::format::Transactions;
use tower_http_batch::{BatchLayer, CallInfo, RouterExt};

use crate::support::formats::*;
use crate::support::*;

/// Longer than the start that a streamed batch reads of a body.
const PIECES: usize = 6;
static PIECE: [u8; 64 * 1024] = [b'x'; 64 * 1024];

#[derive(Clone, Copy, Debug)]
struct Call {
    /// The time before it takes a connection, and the time for which it holds that.
    seconds: (u64, u64),
    /// Whether it responds with a long body that holds the connection.
    exports: bool,
    /// In OData, whether it is in a group with the calls beside it that say so too.
    is_grouped: bool,
}

#[derive(Clone, Debug)]
struct Scene {
    calls: Vec<Call>,
    format: Format,
    mode: usize,
    inner_limit: usize,
    pool: usize,
    deadline: Option<u64>,
    /// When other clients send a request.
    bystanders: Vec<u64>,
}

fn scene() -> impl Strategy<Value = Scene> {
    let call = (
        (0..3u64, 0..3u64),
        proptest::bool::weighted(0.2),
        any::<bool>(),
    );
    let call = call.prop_map(|(seconds, exports, is_grouped)| Call {
        seconds,
        exports,
        is_grouped,
    });
    let formats = select(Vec::from_iter(enabled([
        Format::Multipart,
        Format::Json,
        Format::ODataJson,
    ])));
    let app = (
        1..6usize,
        1..4usize,
        option::of(1..15u64),
        vec(0..9u64, 0..3),
    );
    (vec(call, 1..10), formats, 0..3usize, app).prop_map(|(calls, format, mode, app)| {
        let (inner_limit, pool, deadline, bystanders) = app;
        Scene {
            calls,
            format,
            mode,
            inner_limit,
            pool,
            deadline,
            bystanders,
        }
    })
}

/// What became of each call that started.
#[derive(Clone, Default)]
struct Ledger(Arc<Mutex<BTreeMap<usize, Entry>>>);

#[derive(Debug)]
struct Entry {
    started: Instant,
    has_written: bool,
}

#[derive(Clone)]
struct Database {
    pool: Arc<Semaphore>,
    ledger: Ledger,
}

/// A connection, and the calls that have written through it.
type Transaction = Arc<(OwnedSemaphorePermit, Mutex<Vec<usize>>)>;

impl Database {
    async fn connect(&self) -> OwnedSemaphorePermit {
        Arc::clone(&self.pool).acquire_owned().await.unwrap()
    }

    fn write(&self, call: usize) {
        self.ledger
            .0
            .lock()
            .unwrap()
            .get_mut(&call)
            .unwrap()
            .has_written = true;
    }

    async fn serve(self, calls: Vec<Call>, request: Request) -> Body {
        let Some(index) = request.extensions().get().map(CallInfo::index) else {
            let _connection = self.connect().await;
            sleep(secs(1)).await;
            return Body::empty();
        };
        let entry = Entry {
            started: Instant::now(),
            has_written: false,
        };
        assert!(self.ledger.0.lock().unwrap().insert(index, entry).is_none());
        let Call {
            seconds, exports, ..
        } = calls[index];
        sleep(secs(seconds.0)).await;
        if let Some(transaction) = request.extensions().get::<Transaction>() {
            transaction.1.lock().unwrap().push(index);
            return Body::empty();
        }
        let connection = self.connect().await;
        sleep(secs(seconds.1)).await;
        self.write(index);
        let pieces = stream::iter(0..usize::from(exports) * PIECES).map(move |_| {
            let _held = &connection;
            Ok::<_, String>(&PIECE[..])
        });
        Body::from_stream(pieces)
    }
}

impl Transactions for Database {
    type Transaction = Transaction;
    type Error = String;

    async fn begin(&self, _: &http::request::Parts) -> Result<Transaction, String> {
        Ok(Arc::new((self.connect().await, Mutex::default())))
    }

    async fn commit(&self, transaction: Transaction) -> Result<(), String> {
        transaction
            .1
            .lock()
            .unwrap()
            .iter()
            .for_each(|&call| self.write(call));
        Ok(())
    }

    async fn rollback(&self, _: Transaction) -> Result<(), String> {
        Ok(())
    }
}

impl Scene {
    fn app(&self, database: Database) -> Router {
        let mut layer = BatchLayer::new();
        if let Some(seconds) = self.deadline {
            layer = layer.timeout(secs(seconds));
        }
        #[cfg(feature = "odata")]
        let layer = layer.endpoint(
            "/$batch",
            tower_http_batch::format::OData::new().transactions(database.clone()),
        );
        let calls = self.calls.clone();
        Router::new()
            .fallback(move |request| database.serve(calls, request))
            .layer(GlobalConcurrencyLimitLayer::new(self.inner_limit))
            .with_batch(modes(layer)[self.mode].1.clone())
    }

    fn request(&self) -> Request {
        if self.format != Format::ODataJson {
            return self.format.post(self.format.calls(self.calls.len()));
        }
        let mut group = 0;
        let calls = self.calls.iter().map(|call| {
            group += usize::from(!call.is_grouped);
            json!({"method": "post", "url": "a", "atomicityGroup": call.is_grouped.then_some(group)})
        });
        self.format
            .post(json!({"requests": Value::from_iter(calls)}).to_string())
    }

    async fn play(&self) {
        let (ledger, began) = (Ledger::default(), Instant::now());
        let pool = Arc::new(Semaphore::new(self.pool));
        let app = self.app(Database {
            pool: Arc::clone(&pool),
            ledger: ledger.clone(),
        });
        let others = futures_util::future::join_all(self.bystanders.iter().map(async |&at| {
            sleep(secs(at)).await;
            assert_eq!(send(&app, alone("GET", "/other")).await.status, 200);
        }));
        let all = async { tokio::join!(send(&app, self.request()), others) };
        let (answer, _) = timeout(secs(3600), all).await.expect("it hangs");
        sleep(secs(3600)).await;
        assert_eq!(pool.available_permits(), self.pool);

        let ledger = ledger.0.lock().unwrap();
        let deadline = self.deadline.map_or(Duration::MAX, secs);
        // Only a deadline may cost a slot, or a deadlock of a group with another client.
        let may_fail =
            self.deadline.is_some() || (self.format.is_odata() && !self.bystanders.is_empty());
        for (index, slot) in self.format.slots(&answer).iter().enumerate() {
            let entry = ledger.get(&index);
            assert!(
                entry.is_none_or(|entry| entry.started - began < deadline),
                "{index} started late"
            );
            let shows_write = slot.status == 200 || slot.text().contains("ran and answered 200");
            assert_eq!(
                shows_write,
                entry.is_some_and(|entry| entry.has_written),
                "{index}: {}",
                slot.status
            );
            assert!(slot.status == 200 || may_fail, "{index}: {}", slot.status);
        }
    }
}

#[test]
fn nothing_hangs_or_starts_late_and_each_slot_agrees_with_what_was_done() {
    for_all(scene(), |scene| block_on(scene.play()));
}
