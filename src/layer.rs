//! The layer and its settings.

use std::sync::Arc;
#[cfg(feature = "tokio")]
use std::time::Duration;

use http::{HeaderName, Request};
use tower_layer::Layer;
use tracing::Level;

use crate::dispatch::DispatchSettings;
use crate::envelope::{BatchLimit, Settings};
use crate::format::{Format, Multipart};
use crate::framework::LayerUses;
use crate::request::RequestSettings;
use crate::{Batch, CallReport, DecodedBatch, Payload, Refusal};

/// A layer that serves batch requests by calling the service that it wraps.
///
/// Layers inside it see each call as a request of its own. Layers outside it see one request.
///
/// ```
/// use std::time::Duration;
/// use tower_http_batch::{BatchLayer, format::Multipart};
///
/// let layer = BatchLayer::empty()
///     .endpoint("/api/batch", Multipart::new())
///     .max_calls(100)
///     .timeout(Duration::from_secs(30));
/// ```
///
/// On axum, use `RouterExt::with_batch`. `Router::layer` wraps each route on its own, so a
/// `BatchLayer` put there cannot reach the other routes.
#[derive(Clone, Debug)]
#[must_use]
pub struct BatchLayer {
    settings: Arc<Settings>,
    uses: Arc<LayerUses>,
}

impl BatchLayer {
    /// A layer with the usual endpoints.
    ///
    /// `POST /batch` takes [`Multipart`] and, with the feature `json`, `Json`.
    /// `POST /batch/{batch_api}/{batch_version}` takes [`Multipart`].
    pub fn new() -> Self {
        let layer = Self::empty().endpoint("/batch", Multipart::new());
        #[cfg(feature = "json")]
        let layer = layer.endpoint("/batch", crate::format::Json::new());
        // An outer layer sees these names beside the app's own captures, and must not mistake them.
        layer.endpoint("/batch/{batch_api}/{batch_version}", Multipart::new())
    }

    /// A layer with no endpoints.
    pub fn empty() -> Self {
        Self {
            settings: Arc::default(),
            uses: Arc::default(),
        }
    }

    /// Takes batches in `format` at `path`.
    ///
    /// A segment of the path may be a `{param}`. A path can serve several formats; if two read
    /// the same media type, the one added last has it.
    ///
    /// # Panics
    ///
    /// If `path` does not start with `/`, has a query, or has braces that are not around one
    /// whole segment.
    #[track_caller]
    pub fn endpoint(mut self, path: &str, format: impl Into<Format>) -> Self {
        Arc::make_mut(&mut self.settings().endpoints).add(path, format.into());
        self
    }

    /// Refuses a batch of more calls than this, with 400. The default is 1000.
    pub fn max_calls(mut self, calls: usize) -> Self {
        self.settings().limits.calls = calls;
        self
    }

    /// Refuses an envelope with a longer body than this, with 413. The default is 16 MiB.
    ///
    /// It also bounds what references and inherited parameters may expand to.
    pub fn max_request_bytes(mut self, bytes: usize) -> Self {
        self.settings().limits.request_bytes = bytes;
        self
    }

    /// Limits one batch's answers, in all: their bodies, and their heads beyond 1 KiB each. The
    /// default is 64 MiB.
    ///
    /// A slot whose answer does not fit gets 507, with the status that the call had.
    pub fn max_response_bytes(mut self, bytes: usize) -> Self {
        self.settings().limits.response_bytes = bytes;
        self
    }

    /// Serves at most this many batches at once. By default there is no bound.
    ///
    /// A batch counts from when its head arrives until its answer has been sent or dropped, so
    /// this also bounds the memory that stalled clients hold, which no outer limit can. One more
    /// gets 503 with `Retry-After`, and none of its calls runs. Clones of the layer share the
    /// count, and other requests are not touched.
    ///
    /// With a `timeout`, a client that has read nothing of its answer for that long loses its place,
    /// and the answer ends in an error.
    ///
    /// # Panics
    ///
    /// If `batches` is 0.
    #[track_caller]
    pub fn max_batches(mut self, batches: usize) -> Self {
        assert!(batches > 0, "the limit on batches must be at least 1");
        self.settings().max_batches = Some(Arc::new(BatchLimit::new(batches)));
        self
    }

    /// Runs at most this many calls of a batch at once. By default all start at once.
    ///
    /// With 1 they run in request order, except that a call's parents come before it.
    ///
    /// # Panics
    ///
    /// If `calls` is 0.
    #[track_caller]
    pub fn concurrency(mut self, calls: usize) -> Self {
        assert!(calls > 0, "a batch's concurrency must be at least 1");
        self.dispatch().concurrency = calls;
        self
    }

    /// Gives a batch this long from when its head arrives. By default there is no deadline.
    ///
    /// Calls that have finished by then keep their answers. The others are cancelled or never
    /// start, and get 504 (`null` in the JSON format). An envelope that is still arriving
    /// gets 408. Needs a tokio runtime with time enabled.
    #[cfg(feature = "tokio")]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings().timeout = Some(timeout);
        self
    }

    /// Gives each call this long, from its start to the end of its answer's body.
    ///
    /// The wait for the inner service to become ready counts. The wait for the call's turn, or for
    /// the client, does not. A call that is cut off is answered as under
    /// [`timeout`](Self::timeout).
    #[cfg(feature = "tokio")]
    pub fn call_timeout(mut self, timeout: Duration) -> Self {
        self.dispatch().call_timeout = Some(timeout);
        self
    }

    /// Runs atomic batches and groups of calls in the app's database transactions.
    ///
    /// This applies to every format that has no setting of its own. Without it, a batch that asks
    /// for all or nothing is rejected. See the [manual](crate::manual::transactions).
    ///
    /// ```
    /// use tower_http_batch::{BatchLayer, Transactions};
    ///
    /// // With sqlx, `db` is a `tower_http_batch_sqlx::Pool`.
    /// fn layer(db: impl Transactions) -> BatchLayer {
    ///     BatchLayer::new().transactions(db)
    /// }
    /// ```
    ///
    /// # Security
    ///
    /// Any client can then have a handler's writes rolled back and still read its response. If a
    /// login handler counts a failed attempt and answers 401, an atomic batch undoes the count, so
    /// the lockout never comes. Put a [`NoBatchLayer`](crate::NoBatchLayer) on each route whose
    /// writes must last when it fails.
    #[cfg(feature = "tokio")]
    #[doc(alias = "atomic")]
    pub fn transactions(mut self, hook: impl crate::Transactions) -> Self {
        self.settings().group_policy.transactions = Some(Arc::new(hook));
        self
    }

    /// Gives the calls of a group or an atomic batch this long in all, and its `begin` as long
    /// again. After that it rolls back and shows 504.
    ///
    /// With transactions, the default is 60 seconds. A format's own setting wins.
    #[cfg(feature = "tokio")]
    pub fn group_timeout(mut self, timeout: Duration) -> Self {
        self.settings().group_policy.timeout = Some(timeout);
        self
    }

    /// Runs each call in a tokio task, so that handlers that compute use every core.
    ///
    /// By default all calls run in the envelope's task, which costs less for handlers that
    /// mostly wait. The tasks are aborted when the batch is dropped. The calls of a group or
    /// an atomic batch stay in the envelope's task, so that none can outlive its transaction.
    #[cfg(feature = "tokio")]
    pub fn spawn_calls(mut self) -> Self {
        self.dispatch().spawn = true;
        self
    }

    /// Sends each slot as soon as it and those before it are ready, in the `Multipart` and
    /// `Json` formats.
    ///
    /// At most `window` calls are running or waiting to be sent, so memory follows the window
    /// and not the batch. A long body is passed on as it comes, and does not count against
    /// [`max_response_bytes`](Self::max_response_bytes). If it breaks after its slot has begun,
    /// the whole response ends in an error.
    ///
    /// The calls run in a tokio task after the response's head has left, so outer timeouts do
    /// not cover them: set [`timeout`](Self::timeout).
    ///
    /// # Panics
    ///
    /// If `window` is 0.
    #[cfg(feature = "tokio")]
    #[track_caller]
    pub fn stream_answers(mut self, window: usize) -> Self {
        assert!(window > 0, "a streamed batch's window must be at least 1");
        self.settings().stream_window = Some(window);
        self
    }

    /// Lets clients ask for the slots of a multipart batch in any order, so that a slow call holds
    /// no other back.
    ///
    /// A client asks with `Accept: multipart/mixed; order=any` and gives each call a `Content-ID` of
    /// its own. Each part is then sent when its call ends. `GatherLayer` and `batchFetch` ask for
    /// this in batches of reads. Other batches are served as without this setting, and so are atomic
    /// batches and all batches under [`forward_cookies`](Self::forward_cookies).
    ///
    /// The response's head leaves before the calls end, so outer timeouts, task-locals and session
    /// layers no longer cover them. Set a [`timeout`](Self::timeout) as well. The
    /// [manual](crate::manual::streaming) has the details.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tower_http_batch::BatchLayer;
    ///
    /// let layer = BatchLayer::new().allow_unordered().timeout(Duration::from_secs(30));
    /// ```
    #[cfg(feature = "tokio")]
    #[doc(alias("head-of-line", "out of order", "streaming"))]
    pub fn allow_unordered(mut self) -> Self {
        self.settings().allows_unordered = true;
        self
    }

    /// Adds a check that sees each call just before it runs, and may refuse it in its slot.
    ///
    /// The call is as the service would get it: dot segments resolved, references filled in,
    /// headers inherited. Under axum's `nest`, and behind a [`public_prefix`](Self::public_prefix),
    /// the path is without the prefix.
    ///
    /// The path keeps its escapes and doubled slashes, and a service may read `//admin` or
    /// `/%61dmin` as `/admin`. So list what is allowed, and not what is denied. To keep calls from
    /// one route however they spell it, put a [`NoBatchLayer`](crate::NoBatchLayer) on it.
    ///
    /// ```
    /// use tower_http_batch::{BatchLayer, Refusal};
    ///
    /// let layer = BatchLayer::new().check_call(|call| match call.uri().path() {
    ///     "/items" | "/orders" => Ok(()),
    ///     _ => Err(Refusal::forbidden("only items and orders can be batched")),
    /// });
    /// ```
    pub fn check_call<F>(mut self, check: F) -> Self
    where
        F: Fn(&Request<Payload>) -> Result<(), Refusal> + Send + Sync + 'static,
    {
        self.dispatch().check_call.add(Arc::new(check));
        self
    }

    /// Adds a check that sees the whole batch before any call runs, and may refuse it.
    ///
    /// ```
    /// use http::StatusCode;
    /// use tower_http_batch::{BatchLayer, Refusal};
    ///
    /// let layer = BatchLayer::new().check_batch(|batch| {
    ///     if batch.size() > 10 && !batch.envelope().headers.contains_key("x-api-key") {
    ///         return Err(Refusal::new(StatusCode::TOO_MANY_REQUESTS, "guests get 10 calls"));
    ///     }
    ///     Ok(())
    /// });
    /// ```
    pub fn check_batch<F>(self, check: F) -> Self
    where
        F: Fn(&DecodedBatch) -> Result<(), Refusal> + Send + Sync + 'static,
    {
        self.check_batch_async(move |batch| std::future::ready(check(&batch)))
    }

    /// Like [`check_batch`](Self::check_batch), for a check that waits, as on a quota store.
    ///
    /// ```
    /// # use tower_http_batch::{BatchLayer, Refusal};
    /// # async fn charge(calls: usize) -> Result<(), Refusal> { Ok(()) }
    /// let layer = BatchLayer::new()
    ///     .check_batch_async(|batch| async move { charge(batch.size()).await });
    /// ```
    pub fn check_batch_async<F, Fut>(mut self, check: F) -> Self
    where
        F: Fn(DecodedBatch) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<(), Refusal>> + Send + 'static,
    {
        let checks = &mut self.settings().check_batch;
        checks.add(Arc::new(move |batch| Box::pin(check(batch.clone()))));
        self
    }

    /// Adds a hook that gets each call's status and duration, for metrics.
    ///
    /// It runs once for each slot, also for a call that was refused or never started, but not
    /// for calls that are cancelled because the batch is dropped. A call in a group or an atomic
    /// batch is reported with its own status, before any rollback.
    ///
    /// ```
    /// use tower_http_batch::BatchLayer;
    ///
    /// let layer = BatchLayer::new().on_call(|call| {
    ///     println!("{} after {:?}", call.status(), call.duration());
    /// });
    /// ```
    pub fn on_call<F>(mut self, hook: F) -> Self
    where
        F: Fn(&CallReport<'_>) + Send + Sync + 'static,
    {
        self.dispatch().on_call.add(Arc::new(hook));
        self
    }

    /// Sets the level of the `batch` and `call` spans. The default is INFO.
    ///
    /// A subscriber that formats each call's span takes longer than the rest of the layer. If it
    /// listens at INFO and you do not need the spans, set DEBUG.
    pub fn span_level(mut self, level: Level) -> Self {
        self.dispatch().span_level = level;
        self
    }

    /// Moves the calls' `Set-Cookie` headers out of their slots and into the response's head, so
    /// that a browser stores them. They are in call order, except that a call's parents come before
    /// it. A cookie with no `Path` gets the one that it would have had alone.
    ///
    /// By default they stay in the slots, where the page's script can read them and the browser
    /// does not. Other calls of the same batch do not get the new cookies. The head has to wait
    /// for the last call, so this turns `stream_answers` off.
    pub fn forward_cookies(mut self) -> Self {
        self.settings().forward_cookies = true;
        self
    }

    /// Makes calls take this header from the envelope alone. A name that ends in `*`, such as
    /// `x-user-*`, pins every name that starts so.
    ///
    /// Pin each header that a proxy or an outer layer sets and the app trusts. `Host`,
    /// `Origin`, `Sec-*`, `Forwarded`, `X-Forwarded-*`, `X-Real-IP` and the usual address and
    /// identity headers of proxies are always pinned.
    ///
    /// # Panics
    ///
    /// If `name` is not a valid header name.
    #[track_caller]
    pub fn pin_header(mut self, name: impl AsRef<str>) -> Self {
        let name = name.as_ref();
        let Ok(name) = HeaderName::try_from(name) else {
            panic!("`{name}` is not a header name");
        };
        self.requests().pinned.add(&name);
        self
    }

    /// Names the path prefix that a proxy strips before requests get here.
    ///
    /// With `/backend`, the call `/backend/a` reaches `/a`. A call outside the prefix gets 404,
    /// as it would not have come here alone. The prefix of axum's `nest` needs no setting.
    pub fn public_prefix(mut self, prefix: &str) -> Self {
        self.requests().public_prefix = match prefix.trim_matches('/') {
            "" => String::new(),
            prefix => format!("/{prefix}"),
        };
        self
    }

    /// Adds a host name that calls may use in full URLs, beside the envelope's `Host` and
    /// forwarded hosts. Ports are not compared.
    ///
    /// # Panics
    ///
    /// If `host` is not a host name with an optional port.
    #[track_caller]
    pub fn public_host(mut self, host: &str) -> Self {
        assert!(
            host.parse::<http::uri::Authority>().is_ok(),
            "a public host is a name like `api.example.com`, not `{host}`"
        );
        self.requests().public_hosts.push(host.to_owned());
        self
    }

    /// Lets pages at `origin`, such as `https://app.example.com`, send batches as forms.
    ///
    /// Browsers send a form to any site without asking it first, and a batch can turn that POST
    /// into any method. So such a batch from another origin gets 403 unless it is allowed here.
    /// Batches in other media types are preflighted, and are for a CORS layer to allow.
    ///
    /// # Panics
    ///
    /// If `origin` is not a scheme, `://` and a host with an optional port. In place of `*`, use
    /// [`allow_any_origin`](Self::allow_any_origin).
    #[track_caller]
    pub fn allow_origin(mut self, origin: &str) -> Self {
        let origin = origin.trim_end_matches('/');
        assert!(
            origin.trim() != "*",
            "an origin is like `https://app.example.com`, not `*`: to let every page in, use \
             `allow_any_origin()`"
        );
        assert!(
            origin
                .split_once("://")
                .is_some_and(|(_, host)| host.parse::<http::uri::Authority>().is_ok()),
            "an origin is like `https://app.example.com`, not `{origin}`"
        );
        self.settings().allowed_origins.push(origin.to_owned());
        self
    }

    /// Lets pages at every origin send batches as forms. See [`allow_origin`](Self::allow_origin).
    ///
    /// Any site that a user visits can then make any call from their browser. So this is safe only
    /// for a public API that trusts nothing which a browser adds by itself, such as cookies. See
    /// [the manual](crate::manual::security#forms-from-other-sites).
    ///
    /// It adds no CORS headers. A page needs those to read the answer.
    pub fn allow_any_origin(mut self) -> Self {
        self.settings().allows_any_origin = true;
        self
    }

    #[cfg(feature = "axum")]
    pub(crate) fn endpoints(&self) -> &crate::envelope::Endpoints {
        &self.settings.endpoints
    }

    /// Makes endpoints match only in the two spellings that `with_batch` adds routes for.
    #[cfg(feature = "axum")]
    pub(crate) fn with_exact_paths(mut self) -> Self {
        Arc::make_mut(&mut self.settings().endpoints).needs_exact_path = true;
        self
    }

    /// Lets requests that are not batches go to the app's route if it has an endpoint's path.
    #[cfg(feature = "axum")]
    pub(crate) fn with_app_routes(mut self, routes: impl crate::envelope::AppRoutes) -> Self {
        Arc::make_mut(&mut self.settings().endpoints).app_routes = Some(Arc::new(routes));
        self
    }

    fn settings(&mut self) -> &mut Settings {
        // A layer with other settings is another layer, whose placement is judged by itself.
        self.uses = Arc::default();
        Arc::make_mut(&mut self.settings)
    }

    fn requests(&mut self) -> &mut RequestSettings {
        Arc::make_mut(&mut self.settings().requests)
    }

    fn dispatch(&mut self) -> &mut DispatchSettings {
        Arc::make_mut(&mut self.settings().dispatch)
    }
}

/// The same as [`BatchLayer::new`].
impl Default for BatchLayer {
    fn default() -> Self {
        Self::new()
    }
}

impl<S> Layer<S> for BatchLayer {
    type Service = Batch<S>;

    fn layer(&self, inner: S) -> Batch<S> {
        Batch::new(inner, Arc::clone(&self.settings), self.uses.add::<S>())
    }
}
