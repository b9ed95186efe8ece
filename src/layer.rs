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

/// Middleware that serves batch requests by calling the service that it wraps.
///
/// Layers inside it see each call (sub-request) as a separate request. Layers outside it see one
/// request, the envelope.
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
/// On axum, use `RouterExt::with_batch`. `Router::layer` wraps each route separately, so calls
/// could not reach the other routes from there.
#[doc(alias("bulk", "multiplex", "sub-request", "subrequest"))]
#[derive(Clone, Debug)]
#[must_use]
pub struct BatchLayer {
    settings: Arc<Settings>,
    uses: Arc<LayerUses>,
}

impl BatchLayer {
    /// Creates a layer with the default endpoints.
    ///
    /// `POST /batch` accepts [`Multipart`] and, with the `json` feature, `Json`.
    /// `POST /batch/{batch_api}/{batch_version}` accepts [`Multipart`].
    pub fn new() -> Self {
        let layer = Self::empty().endpoint("/batch", Multipart::new());
        #[cfg(feature = "json")]
        let layer = layer.endpoint("/batch", crate::format::Json::new());
        // Outer layers see these names next to the app's own captures, so they must be distinctive.
        layer.endpoint("/batch/{batch_api}/{batch_version}", Multipart::new())
    }

    /// Creates a layer with no endpoints. Add them with [`endpoint`](Self::endpoint).
    pub fn empty() -> Self {
        Self {
            settings: Arc::default(),
            uses: Arc::default(),
        }
    }

    /// Accepts batches in `format` at `path`.
    ///
    /// A segment of the path may be a `{param}`. One path can accept several formats. If two of
    /// them read the same media type, the one that was added last is used.
    ///
    /// ```
    /// use tower_http_batch::{BatchLayer, format::Multipart};
    ///
    /// // A call to `/items` in a batch at `/v2/batch` reaches `/v2/items`.
    /// let layer = BatchLayer::empty()
    ///     .endpoint("/batch", Multipart::new())
    ///     .endpoint("/v2/batch", Multipart::new().root("/v2"));
    /// ```
    ///
    /// # Panics
    ///
    /// Panics if `path` does not start with `/`, has a query, or has braces that do not enclose one
    /// whole segment.
    #[doc(alias = "route")]
    #[track_caller]
    pub fn endpoint(mut self, path: &str, format: impl Into<Format>) -> Self {
        Arc::make_mut(&mut self.settings().endpoints).add(path, format.into());
        self
    }

    /// Sets the maximum number of calls in a batch. A larger batch is rejected with 400. The
    /// default is 1000. See [limits](crate::manual::deploying#limits-and-timeouts).
    pub fn max_calls(mut self, calls: usize) -> Self {
        self.settings().limits.calls = calls;
        self
    }

    /// Sets the maximum size of an envelope's body. A larger one is rejected with 413. The default
    /// is 16 MiB.
    ///
    /// This also limits how many bytes references and inherited parameters may expand to. See
    /// [limits](crate::manual::deploying#limits-and-timeouts).
    #[doc(alias = "body limit")]
    pub fn max_request_bytes(mut self, bytes: usize) -> Self {
        self.settings().limits.request_bytes = bytes;
        self
    }

    /// Sets the maximum total size of the responses in one batch. Their bodies count, and so does
    /// whatever each head has beyond 1 KiB. The default is 64 MiB.
    ///
    /// If a response does not fit, its slot gets 507 and reports the status that the call had. See
    /// [limits](crate::manual::deploying#limits-and-timeouts).
    pub fn max_response_bytes(mut self, bytes: usize) -> Self {
        self.settings().limits.response_bytes = bytes;
        self
    }

    /// Sets the maximum number of batches that are served at once. By default there is no limit.
    ///
    /// A batch counts from the arrival of its head until its response has been sent or dropped.
    /// This therefore also limits the memory that stalled clients hold, which an outer concurrency
    /// limit cannot do. A batch over the limit gets 503 with `Retry-After`, and none of its calls
    /// runs. Clones of the layer share the count, and other requests are not affected. At a path
    /// that the app also serves, a body that may be a batch is buffered before it counts. See
    /// [limits](crate::manual::deploying#limits-and-timeouts).
    ///
    /// If a `timeout` is set and a client reads nothing of its response for that long, the batch
    /// stops counting, and its response ends with an error.
    ///
    /// # Panics
    ///
    /// Panics if `batches` is 0.
    #[doc(alias = "load shed")]
    #[track_caller]
    pub fn max_batches(mut self, batches: usize) -> Self {
        assert!(batches > 0, "the limit on batches must be at least 1");
        self.settings().max_batches = Some(Arc::new(BatchLimit::new(batches)));
        self
    }

    /// Sets how many calls of a batch may run at once. By default, all of them start at once.
    ///
    /// With 1, the calls run in request order, except that a call's parents run before it. See
    /// [limits](crate::manual::deploying#limits-and-timeouts).
    ///
    /// # Panics
    ///
    /// Panics if `calls` is 0.
    #[doc(alias("parallel", "sequential"))]
    #[track_caller]
    pub fn concurrency(mut self, calls: usize) -> Self {
        assert!(calls > 0, "a batch's concurrency must be at least 1");
        self.dispatch().concurrency = calls;
        self
    }

    /// Sets the timeout of a whole batch, counted from the arrival of its head. By default there is
    /// none.
    ///
    /// Calls that have finished in time keep their responses. The others are cancelled or never
    /// start, and get 504 (`null` in the JSON format). An envelope that is still arriving gets 408.
    /// This needs a tokio runtime with time enabled. See [limits](crate::manual::deploying#limits-and-timeouts).
    #[doc(alias = "deadline")]
    #[cfg(feature = "tokio")]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings().timeout = Some(timeout);
        self
    }

    /// Sets the timeout of each call, counted from its start to the end of its response body.
    ///
    /// The wait for the inner service to become ready counts. The wait for the call's turn, or for
    /// the client to read, does not. A call that times out gets the same response as under
    /// [`timeout`](Self::timeout). See [limits](crate::manual::deploying#limits-and-timeouts).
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
    /// Any client can then have a handler's writes rolled back and still read its response. Put a
    /// [`NoBatchLayer`](crate::NoBatchLayer) on logins and on [other such
    /// routes](crate::manual::transactions#what-to-protect).
    #[cfg(feature = "tokio")]
    #[doc(alias = "atomic")]
    pub fn transactions(mut self, hook: impl crate::Transactions) -> Self {
        self.settings().group_policy.transactions = Some(Arc::new(hook));
        self
    }

    /// Sets the timeout of a transaction. It applies once to `begin`, and once to all calls of the
    /// group or the atomic batch together. When it expires, the transaction is rolled back. The call
    /// that was running gets 504, and the others get 424. If none was running, all get 504.
    ///
    /// The default is 60 seconds if there are transactions. A format's own setting overrides this
    /// one. See [transactions](crate::manual::transactions).
    #[cfg(feature = "tokio")]
    pub fn group_timeout(mut self, timeout: Duration) -> Self {
        self.settings().group_policy.timeout = Some(timeout);
        self
    }

    /// Runs each call in its own tokio task, so that CPU-bound handlers can use every core.
    ///
    /// By default, all calls run in the envelope's task, which is cheaper for handlers that mostly
    /// wait. Set [`concurrency`](Self::concurrency) too, or one batch can fill every worker's queue
    /// ahead of other clients. The tasks are aborted when the batch is dropped. The calls of a
    /// group or an atomic batch stay in the envelope's task, so that none of them can outlive its
    /// transaction.
    ///
    /// ```
    /// use tower_http_batch::BatchLayer;
    ///
    /// let layer = BatchLayer::new().spawn_calls().concurrency(8);
    /// ```
    #[cfg(feature = "tokio")]
    pub fn spawn_calls(mut self) -> Self {
        self.dispatch().spawn = true;
        self
    }

    /// Streams the response: each slot is sent as soon as it and the slots before it are ready.
    /// This applies to the `Multipart` and `Json` formats.
    ///
    /// At most `window` calls are running or waiting to be sent, so memory use depends on the
    /// window and not on the size of the batch. A long body is passed on as it arrives, and does
    /// not count against [`max_response_bytes`](Self::max_response_bytes). If such a body fails
    /// after its slot has begun, the whole response ends with an error.
    ///
    /// The calls run in a tokio task after the response's head has been sent, so outer timeouts do
    /// not cover them. Set a [`timeout`](Self::timeout) as well, and `TCP_NODELAY`
    /// on the server's sockets. See [streaming](crate::manual::streaming).
    ///
    /// ```
    /// use std::time::Duration;
    /// use tower_http_batch::BatchLayer;
    ///
    /// // However large a batch is, at most 16 of its calls are running or waiting to be sent.
    /// let layer = BatchLayer::new().stream_answers(16).timeout(Duration::from_secs(30));
    /// ```
    ///
    /// # Panics
    ///
    /// Panics if `window` is 0.
    #[doc(alias("stream_responses", "streaming"))]
    #[cfg(feature = "tokio")]
    #[track_caller]
    pub fn stream_answers(mut self, window: usize) -> Self {
        assert!(window > 0, "a streamed batch's window must be at least 1");
        self.settings().stream_window = Some(window);
        self
    }

    /// Lets clients ask for the slots of a multipart batch in any order, so that a slow call does
    /// not delay the others.
    ///
    /// A client asks with `Accept: multipart/mixed; order=any` and gives each call a `Content-ID` of
    /// its own. Each part is then sent when its call ends. `GatherLayer` and `batchFetch` ask for
    /// this in batches of reads. Other batches are served as without this setting, and so are
    /// batches with a call that is not a GET or a HEAD, atomic batches, and all batches under [`forward_cookies`](Self::forward_cookies).
    ///
    /// The response's head is sent before the calls end, so outer timeouts, task-locals and session
    /// layers no longer cover them. Set a [`timeout`](Self::timeout) as well, and `TCP_NODELAY`
    /// on the server's sockets. See [streaming](crate::manual::streaming).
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

    /// Adds a check that sees each call just before it runs, and may reject it in its slot.
    ///
    /// The check sees the call as the service would: dot segments are resolved, references are
    /// filled in and headers are inherited. Under axum's `nest`, and behind a
    /// [`public_prefix`](Self::public_prefix), the path does not have the prefix.
    ///
    /// The path keeps its escapes and doubled slashes, and a service may read `//admin` or
    /// `/%61dmin` as `/admin`. So use an allowlist, and not a denylist. To keep calls away from one
    /// route however they spell its path, put a [`NoBatchLayer`](crate::NoBatchLayer) on that
    /// route.
    ///
    /// ```
    /// use tower_http_batch::{BatchLayer, Refusal};
    ///
    /// let layer = BatchLayer::new().check_call(|call| match call.uri().path() {
    ///     "/items" | "/orders" => Ok(()),
    ///     _ => Err(Refusal::forbidden("only items and orders can be batched")),
    /// });
    /// ```
    #[doc(alias("allowlist", "authorize", "filter"))]
    pub fn check_call<F>(mut self, check: F) -> Self
    where
        F: Fn(&Request<Payload>) -> Result<(), Refusal> + Send + Sync + 'static,
    {
        self.dispatch().check_call.add(Arc::new(check));
        self
    }

    /// Adds a check that sees the whole batch before any call runs, and may reject it.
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
    #[doc(alias("quota", "rate limit"))]
    pub fn check_batch<F>(self, check: F) -> Self
    where
        F: Fn(&DecodedBatch) -> Result<(), Refusal> + Send + Sync + 'static,
    {
        self.check_batch_async(move |batch| std::future::ready(check(&batch)))
    }

    /// Like [`check_batch`](Self::check_batch), but for a check that has to wait, for example for a
    /// rate limiter's store.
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

    /// Adds a hook that gets the status and duration of each call, for metrics.
    ///
    /// The hook runs once for each slot, even if the call was rejected or never started. It does
    /// not run for calls that are cancelled because the batch is dropped. A call in a group or an
    /// atomic batch is reported with the status that it had before any rollback. See [logs and
    /// metrics](crate::manual::deploying#logs-and-metrics).
    ///
    /// ```
    /// use tower_http_batch::BatchLayer;
    ///
    /// let layer = BatchLayer::new().on_call(|call| {
    ///     println!("call {} got {} after {:?}", call.index(), call.status(), call.duration());
    /// });
    /// ```
    #[doc(alias = "metrics")]
    pub fn on_call<F>(mut self, hook: F) -> Self
    where
        F: Fn(&CallReport<'_>) + Send + Sync + 'static,
    {
        self.dispatch().on_call.add(Arc::new(hook));
        self
    }

    /// Sets the level of the `batch` and `call` spans. The default is INFO.
    ///
    /// A subscriber that formats each call's span takes more time than the rest of the layer. If
    /// yours listens at INFO and you do not need the spans, set this to DEBUG.
    #[doc(alias("logging", "tracing"))]
    pub fn span_level(mut self, level: Level) -> Self {
        self.dispatch().span_level = level;
        self
    }

    /// Moves the calls' `Set-Cookie` headers from their slots to the head of the batch's response,
    /// so that a browser stores them. They are in request order, except that a call's parents come
    /// before it. A cookie without a `Path` gets the one that it would have had if the call had
    /// been sent alone.
    ///
    /// By default the headers stay in the slots, where the page's script can read them and the
    /// browser ignores them. In either case, other calls of the same batch do not get the new
    /// cookies. The head has to wait for the last call, so this turns off `stream_answers` and
    /// `allow_unordered`. See [sessions](crate::manual::security#sessions-and-cookies).
    #[doc(alias("session", "set-cookie"))]
    pub fn forward_cookies(mut self) -> Self {
        self.settings().forward_cookies = true;
        self
    }

    /// Makes calls take this header only from the envelope, so that a client cannot forge it in a
    /// call. A name that ends in `*`, such as `x-user-*`, pins every name with that prefix.
    ///
    /// Pin each header that a proxy or an outer layer sets and that the app trusts. `Host`,
    /// `Origin`, `Sec-*`, `Forwarded`, `X-Forwarded-*`, `X-Real-IP` and the common address and
    /// identity headers of proxies are always pinned. The
    /// [manual](crate::manual::security#pinned-headers) lists them.
    ///
    /// ```
    /// use tower_http_batch::BatchLayer;
    ///
    /// // The gateway sets these headers after it has authenticated the user.
    /// let layer = BatchLayer::new().pin_header("x-tenant").pin_header("x-user-*");
    /// ```
    ///
    /// # Panics
    ///
    /// Panics if `name` is not a valid header name.
    #[doc(alias("spoofing", "trusted header"))]
    #[track_caller]
    pub fn pin_header(mut self, name: impl AsRef<str>) -> Self {
        let name = name.as_ref();
        let Ok(name) = HeaderName::try_from(name) else {
            panic!("`{name}` is not a header name");
        };
        self.requests().pinned.add(&name);
        self
    }

    /// Sets the path prefix that a reverse proxy strips before requests reach the server.
    ///
    /// With `/backend`, a call to `/backend/a` reaches `/a`. A call outside the prefix gets 404,
    /// because it would not have reached this server alone. The prefix of axum's `nest` does not
    /// need this setting.
    ///
    /// ```
    /// use tower_http_batch::BatchLayer;
    ///
    /// // Clients send their batches to `/backend/batch`, and the proxy passes them on to `/batch`.
    /// let layer = BatchLayer::new().public_prefix("/backend");
    /// ```
    #[doc(alias("base path", "reverse proxy"))]
    pub fn public_prefix(mut self, prefix: &str) -> Self {
        self.requests().public_prefix = match prefix.trim_matches('/') {
            "" => String::new(),
            prefix => format!("/{prefix}"),
        };
        self
    }

    /// Adds a host name that calls may use in full URLs, in addition to the envelope's `Host` and
    /// its forwarded hosts. Ports are not compared.
    ///
    /// # Panics
    ///
    /// Panics if `host` is not a host name with an optional port.
    #[track_caller]
    pub fn public_host(mut self, host: &str) -> Self {
        assert!(
            host.parse::<http::uri::Authority>().is_ok(),
            "a public host must be a name like `api.example.com`, not `{host}`"
        );
        self.requests().public_hosts.push(host.to_owned());
        self
    }

    /// Exempts pages at `origin`, such as `https://app.example.com`, from the CSRF check on batches
    /// that are sent as forms.
    ///
    /// Browsers send a form to any site without a preflight request, and a batch can turn that POST
    /// into any method. Such a batch from another origin therefore gets 403 unless it is allowed
    /// here. Batches in other media types are preflighted, so your CORS layer decides about them.
    /// See the [manual](crate::manual::security#csrf).
    ///
    /// ```
    /// use tower_http_batch::BatchLayer;
    ///
    /// let layer = BatchLayer::new()
    ///     .allow_origin("https://app.example.com")
    ///     .allow_origin("http://localhost:5173");
    /// ```
    ///
    /// # Panics
    ///
    /// Panics if `origin` is not a scheme, `://` and a host with an optional port. Instead of `*`,
    /// use [`allow_any_origin`](Self::allow_any_origin).
    #[doc(alias("cors", "csrf"))]
    #[track_caller]
    pub fn allow_origin(mut self, origin: &str) -> Self {
        let origin = origin.trim_end_matches('/');
        assert!(
            origin.trim() != "*",
            "an origin must look like `https://app.example.com`, not `*`: to allow every \
             origin, use `allow_any_origin()`"
        );
        assert!(
            origin
                .split_once("://")
                .is_some_and(|(_, host)| host.parse::<http::uri::Authority>().is_ok()),
            "an origin must look like `https://app.example.com`, not `{origin}`"
        );
        self.settings().allowed_origins.push(origin.to_owned());
        self
    }

    /// Turns off the CSRF check, so that pages at any origin can send batches as forms. See
    /// [`allow_origin`](Self::allow_origin).
    ///
    /// Any site that a user visits can then make any call from that user's browser. This is safe
    /// only for a public API that trusts nothing that a browser adds automatically, such as
    /// cookies. See the [manual](crate::manual::security#csrf).
    ///
    /// This adds no CORS headers, which a page needs in order to read the response.
    #[doc(alias = "csrf")]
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
        // A layer with different settings is a different layer, so its uses are counted separately.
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
