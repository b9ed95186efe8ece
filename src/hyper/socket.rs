//! An in-memory socket, from which hyper reads a call's body as the body of an HTTP/1 response.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Buf, Bytes};
use http_body::{Body, Frame};
use hyper::body::Incoming;
use hyper::rt::{Read, ReadBufCursor, Write};

use crate::body::RequestBody;
use crate::wire::Writer;

pub(super) struct Socket {
    /// The body, or `None` once it has ended.
    body: Option<RequestBody<Incoming>>,
    is_chunked: bool,
    /// The bytes that are ready to be read.
    unread: Bytes,
    /// Whether hyper has written its request. It does not accept a response before that.
    is_asked: bool,
    reader: Option<Waker>,
}

impl Socket {
    /// Creates the socket. `length` is the length of `body` if all of it is in memory.
    pub(super) fn new(body: RequestBody<Incoming>, length: Option<usize>) -> Self {
        let framing = match length {
            Some(length) => format!("content-length: {length}"),
            None => "transfer-encoding: chunked".to_owned(),
        };
        Self {
            body: Some(body),
            is_chunked: length.is_none(),
            unread: format!("HTTP/1.1 200 OK\r\nconnection: close\r\n{framing}\r\n\r\n").into(),
            is_asked: false,
            reader: None,
        }
    }

    /// Moves the body's next frame into `unread`.
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Some(body) = &mut self.body else {
            return Poll::Pending;
        };
        let frame = ready!(Pin::new(body).poll_frame(cx)).transpose();
        let frame = frame.map_err(io::Error::other)?;
        if !frame.as_ref().is_some_and(Frame::is_data) {
            self.body = None;
        }
        self.unread = if self.is_chunked {
            chunk(frame)
        } else {
            frame
                .and_then(|frame| frame.into_data().ok())
                .unwrap_or_default()
        };
        Poll::Ready(Ok(()))
    }
}

/// Encodes a frame, or the end of the body, in the chunked transfer coding.
fn chunk(frame: Option<Frame<Bytes>>) -> Bytes {
    let mut out = Writer::default();
    match frame.as_ref().and_then(Frame::data_ref) {
        Some(data) if data.is_empty() => return Bytes::new(),
        Some(data) => out.put(format!("{:x}\r\n", data.len())).put(data),
        None => out.put("0\r\n"),
    };
    for (name, value) in frame.iter().filter_map(Frame::trailers_ref).flatten() {
        out.put(name).put(": ").put(value).put("\r\n");
    }
    out.put("\r\n").take().into_bytes()
}

impl Read for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        mut buffer: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.is_asked {
            self.reader = Some(cx.waker().clone());
            return Poll::Pending;
        }
        while self.unread.is_empty() {
            ready!(self.poll_next(cx))?;
        }
        while buffer.remaining() > 0 && !self.unread.is_empty() {
            let size = buffer.remaining().min(self.unread.len());
            buffer.put_slice(&self.unread[..size]);
            self.unread.advance(size);
            // A body that is in memory is delivered in one read.
            if self.unread.is_empty() && !self.is_chunked {
                let _ = self.poll_next(cx)?;
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl Write for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.is_asked = true;
        if let Some(reader) = self.reader.take() {
            reader.wake();
        }
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
