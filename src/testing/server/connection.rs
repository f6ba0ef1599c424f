//! Accepting connections, and ending them in the ways that a real server does.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use http::Request;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::Notify;

use super::message::{Action, Response};
use super::routes;
use crate::testing::shared::Server;

/// The pause after a failed accept, which usually means that file descriptors ran out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(10);

pub(in crate::testing) fn start(server: Server) -> io::Result<()> {
    #[cfg(feature = "tls")]
    let tls = server.cluster.protocol.tls.acceptor()?;
    let listener = server.node.reservation.listen()?;
    server.node.clone().spawn(async move {
        loop {
            let Ok(stream) = listener.accept().await else {
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            };
            // This fails only if the client has already gone.
            let _ = stream.set_nodelay(true);
            let connection = Connection::open(server.clone());
            #[cfg(feature = "tls")]
            if let Some(tls) = &tls {
                server.node.spawn(connection.serve_tls(tls.accept(stream)));
                continue;
            }
            server.node.spawn(connection.serve(stream));
        }
    });
    Ok(())
}

/// Counts as open for as long as it lives.
struct Connection {
    server: Server,
    busy: AtomicBool,
    closing: AtomicBool,
    last_reply_sent: Notify,
}

impl Connection {
    fn open(server: Server) -> Arc<Self> {
        let mut counts = server.node.counts.lock();
        counts.connections += 1;
        counts.open_connections += 1;
        drop(counts);
        Arc::new(Self {
            server,
            busy: false.into(),
            closing: false.into(),
            last_reply_sent: Notify::new(),
        })
    }

    #[cfg(feature = "tls")]
    async fn serve_tls(self: Arc<Self>, handshake: tokio_rustls::Accept<tokio::net::TcpStream>) {
        let Ok(stream) = handshake.await else { return };
        if stream.get_ref().1.handshake_kind() == Some(rustls::HandshakeKind::Resumed) {
            self.server.node.counts.lock().resumed_handshakes += 1;
        }
        self.serve(stream).await;
    }

    async fn serve(self: Arc<Self>, stream: impl AsyncRead + AsyncWrite + Unpin) {
        let mut close_idle = self.server.node.close_idle.subscribe();
        let mut receipts = Vec::new();
        {
            let service = service_fn(|request| self.clone().answer(request));
            let mut http =
                pin!(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
            loop {
                tokio::select! {
                    biased;
                    _ = http.as_mut() => break,
                    // The reply's head is already encoded, so hyper cannot add `Connection: close`.
                    () = self.last_reply_sent.notified() => http.as_mut().graceful_shutdown(),
                    Ok(receipt) = close_idle.recv() => if !self.busy.load(Relaxed) {
                        receipts.push(receipt);
                        http.as_mut().graceful_shutdown();
                    },
                }
            }
        }
        // Dropping the connection lowers the count of open ones. That must happen before `receipts`
        // is dropped, which lets `close_idle_connections` return.
        drop(self);
    }

    /// An error makes hyper cut the connection.
    async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> io::Result<http::Response<Full<bytes::Bytes>>> {
        let response = self.reply_to(request).await.ok_or(io::ErrorKind::ConnectionAborted)?;
        Ok(response.map(Full::new))
    }

    async fn reply_to(&self, request: Request<Incoming>) -> Option<Response> {
        if self.closing.load(Relaxed) {
            return None;
        }
        self.busy.store(true, Relaxed);
        let action = routes::handle(&self.server, request).await;
        self.busy.store(false, Relaxed);
        match action {
            Action::Reply(response) => Some(response),
            Action::ReplyAndClose(response) => {
                self.closing.store(true, Relaxed);
                self.last_reply_sent.notify_one();
                Some(response)
            }
            Action::Disconnect => None,
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.server.node.counts.lock().open_connections -= 1;
    }
}
