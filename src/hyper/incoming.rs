//! Creates an `Incoming`, which hyper only lets a connection do.
//!
//! The `Incoming` is the body of a response on an in-memory client connection, which has no socket
//! and no task. Unlike a server connection, a client connection can be told to read a whole body at
//! once. A call's body is therefore complete from the start, and can be read at any time and in any
//! task.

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

/// Buffer space for the response's head.
const HEAD: usize = 128;

/// The connection behind an `Incoming`. It is `None` once the whole body has been delivered.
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
    /// Keeps driving the connection after the handler has responded, until the body ends or is
    /// dropped.
    pub(super) fn finish_in_background(self) {
        if let Some(connection) = self.0 {
            spawn_detached(connection.map(drop));
        }
    }

    /// Awaits `work` while driving the connection, so that `work` can read the body.
    pub(super) async fn beside<F: Future>(&mut self, work: F) -> F::Output {
        let mut work = pin!(work);
        poll_fn(|cx| {
            self.poll(cx);
            work.as_mut().poll(cx)
        })
        .await
    }

    /// Drives the connection. Errors are ignored here, because the `Incoming` reports them.
    fn poll(&mut self, cx: &mut Context<'_>) {
        self.0
            .take_if(|connection| connection.poll_unpin(cx).is_ready());
    }
}
