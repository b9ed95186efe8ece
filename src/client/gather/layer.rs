//! The layer and its settings.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use tower_layer::Layer;

use super::queue::{Queue, Settings};
use super::service::Gather;
use super::targets::Targets;
use crate::client::request::BatchRequest;
use crate::model::Hooks;

/// Client middleware that sends concurrent requests as one batch, and gives each caller its own
/// response.
///
/// Only requests with the same `Authorization` and `Cookie` headers share a batch. A request goes
/// alone if no other request arrives, if it is for another host, or if a batch would change it. The
/// [manual](crate::manual::gather) has the full list. A request that may have run is never sent
/// again. The service must be called within a tokio runtime that has time enabled.
///
/// ```
/// use hyper_util::{client::legacy::Client, rt::TokioExecutor};
/// use tower::ServiceBuilder;
/// use tower_http_batch::client::{BatchRequest, GatherLayer};
///
/// let client = ServiceBuilder::new()
///     .layer(GatherLayer::new(BatchRequest::multipart("http://localhost:3000/batch")))
///     .service(Client::builder(TokioExecutor::new()).build_http());
/// # let _: tower_http_batch::client::Gather<Client<_, tower_http_batch::client::GatherBody>> = client;
/// ```
#[doc(alias("auto-batch", "coalesce", "multiplex"))]
#[derive(Clone)]
#[must_use]
pub struct GatherLayer {
    settings: Settings,
}

impl GatherLayer {
    /// Creates a layer whose batches have the format, the URI and the
    /// [`max_calls`](BatchRequest::max_calls) of `template`. The template's calls are ignored.
    ///
    /// The template's headers go on each envelope. A request for the template's host gets those
    /// that a call would [inherit](crate::manual::calls), whether it is gathered or not.
    ///
    /// # Panics
    ///
    /// If `template` is [atomic](BatchRequest::atomic).
    #[track_caller]
    pub fn new(mut template: BatchRequest) -> Self {
        assert!(
            !template.is_atomic(),
            "requests cannot be gathered into atomic batches, because one caller's \
             failure would roll back the others"
        );
        if let Err(error) = template.uri.parse::<http::Uri>() {
            tracing::warn!(%error, "no request will be gathered, because the template's URI is not valid");
        }
        template.calls.clear();
        Self {
            settings: Settings {
                targets: Targets::default_for(&template),
                template,
                alone_if: Hooks::default(),
                max_response_bytes: usize::MAX,
                wait: Duration::from_millis(2),
                max_bytes: 1 << 20,
                max_batches: 16,
                mixes_credentials: false,
            },
        }
    }

    /// Gathers requests into the same batch even if their credentials differ.
    ///
    /// By default, only requests with the same `Authorization` and `Cookie` headers share a batch,
    /// and those headers go on its envelope. With this setting, the envelope has only the template's
    /// headers, and a `Set-Cookie` on its response is dropped.
    ///
    /// Use it only if the server authenticates each call by the call's own headers, as Azure Storage
    /// does with its per-request signatures. A server that authenticates the envelope would run
    /// every call as the template's user.
    ///
    /// ```
    /// use tower_http_batch::client::{BatchRequest, GatherLayer};
    ///
    /// let layer = GatherLayer::new(BatchRequest::multipart("/batch")).mix_credentials();
    /// ```
    pub fn mix_credentials(mut self) -> Self {
        self.settings.mixes_credentials = true;
        self
    }

    /// Sets how a call's target is written.
    ///
    /// The default is [`Targets::Relative`] for an OData template whose path ends in `$batch`. With
    /// any other template, a call has the URI of its request unchanged.
    pub fn targets(mut self, targets: Targets) -> Self {
        self.settings.targets = Some(targets);
        self
    }

    /// Adds a filter for requests that must go alone, such as logins, long polls and downloads.
    ///
    /// ```
    /// use tower_http_batch::client::{BatchRequest, GatherLayer};
    ///
    /// let layer = GatherLayer::new(BatchRequest::multipart("/batch"))
    ///     .alone_if(|request| request.uri.path().starts_with("/poll"));
    /// ```
    pub fn alone_if(mut self, filter: impl Fn(&Parts) -> bool + Send + Sync + 'static) -> Self {
        self.settings.alone_if.add(Arc::new(filter));
        self
    }

    /// Limits the size of the response to one batch. By default there is no limit.
    ///
    /// If a response is longer, each caller that has no result yet gets an error that says that its
    /// call may have run.
    pub fn max_response_bytes(mut self, bytes: usize) -> Self {
        self.settings.max_response_bytes = bytes;
        self
    }

    /// Sets how long a batch that is not full waits for more requests. The default is 2 ms.
    pub fn wait(mut self, wait: Duration) -> Self {
        self.settings.wait = wait;
        self
    }

    /// Sets the approximate size at which a batch is full. The default is 1 MiB. A larger request
    /// goes alone.
    pub fn max_bytes(mut self, bytes: usize) -> Self {
        self.settings.max_bytes = bytes;
        self
    }

    /// Sets how many batches may be in flight for each set of credentials. The default is 16. A
    /// batch in which only one caller is still waiting does not count.
    ///
    /// All credentials and all clones of the service share one bound on requests. The service is not
    /// ready while `batches + 1` full batches' worth of requests are waiting or in flight.
    ///
    /// # Panics
    ///
    /// If `batches` is 0.
    #[track_caller]
    pub fn max_batches(mut self, batches: usize) -> Self {
        assert!(batches > 0, "the limit on batches must be at least 1");
        self.settings.max_batches = batches;
        self
    }
}

impl<S> Layer<S> for GatherLayer {
    type Service = Gather<S>;

    fn layer(&self, inner: S) -> Gather<S> {
        Gather::new(inner, Queue::new(self.settings.clone()))
    }
}

// The template is left out, because its URI and its headers may hold a token.
impl fmt::Debug for GatherLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let settings = &self.settings;
        f.debug_struct("GatherLayer")
            .field("format", &settings.template.format)
            .field("max_calls", &settings.template.max_calls)
            .field("max_bytes", &settings.max_bytes)
            .field("max_batches", &settings.max_batches)
            .field("wait", &settings.wait)
            .field("mix_credentials", &settings.mixes_credentials)
            .finish_non_exhaustive()
    }
}
