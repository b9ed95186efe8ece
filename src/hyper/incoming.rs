//! Makes an `Incoming`, which only a connection can.
//!
//! It is the body of a response on a client connection, with no socket and no task. Unlike a
//! server's, that connection can be told to read a whole body at once. So a call's body is complete
//! from the start, and can be read at any time and in any task.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Context;

use bytes::Bytes;
use futures_util::FutureExt;
use http::Request;
use http_body_util::Empty;
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, Connection};

use super::socket::Socket;
use crate::body::RequestBody;
use crate::runtime::spawn_detached;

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
    /// Lets the body be read after the handler has answered. This ends with the body, or when that
    /// is dropped.
    pub(super) fn go_on(self) {
        if let Some(connection) = self.0 {
            spawn_detached(connection.map(drop));
        }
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
