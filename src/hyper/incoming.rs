//! Makes an `Incoming`, which only a connection can.
//!
//! It is the body of a response on a client connection, with no socket and no task. Unlike a
//! server's, that connection can be told to read a whole body at once. So a call's body is complete
//! from the start, and can be read at any time and in any task.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::FutureExt;
use http::Request;
use http_body::{Body, Frame, SizeHint};
use http_body_util::Empty;
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, Connection};
use pin_project_lite::pin_project;

use super::socket::Socket;
use crate::body::RequestBody;

/// Room for the response's head.
const HEAD: usize = 128;

/// The connection behind an `Incoming`, for as long as it has more to give.
pub(super) struct Feed(Option<Box<Connection<Socket, Empty<Bytes>>>>);

pub(super) async fn incoming(body: RequestBody<Incoming>) -> hyper::Result<(Incoming, Feed)> {
    let length = body.len_in_memory();
    let (mut sender, connection) = Builder::new()
        .read_buf_exact_size(Some(HEAD + length.unwrap_or(64 * 1024)))
        .handshake(Socket::new(body, length))
        .await?;
    let response = sender.send_request(Request::default());
    let mut feed = Feed(Some(Box::new(connection)));
    let response = feed.beside(response).await?;
    Ok((response.into_body(), feed))
}

impl Feed {
    pub(super) fn has_ended(&self) -> bool {
        self.0.is_none()
    }

    /// Awaits `work`, which may read the body.
    pub(super) async fn beside<F: Future>(&mut self, work: F) -> F::Output {
        let mut work = pin!(work);
        poll_fn(|cx| {
            self.poll(cx);
            work.as_mut().poll(cx)
        })
        .await
    }

    /// An error is for the `Incoming` to report.
    fn poll(&mut self, cx: &mut Context<'_>) {
        self.0
            .take_if(|connection| connection.poll_unpin(cx).is_ready());
    }
}

pin_project! {
    /// An answer's body, which may read the request's.
    pub(super) struct Fed<B> {
        #[pin]
        pub(super) body: B,
        pub(super) feed: Feed,
    }
}

impl<B: Body> Body for Fed<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let this = self.project();
        this.feed.poll(cx);
        this.body.poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
