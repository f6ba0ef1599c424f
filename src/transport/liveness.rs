//! Asking the kernel whether idle sockets are still open.
//!
//! Tokio learns of a close only when it next polls for events, and a write sent in between has an
//! unknown outcome. Asking costs a system call, so the requests that a thread starts together
//! share one.

use std::array::from_fn;
use std::cell::RefCell;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;

use super::socket::{SharedStream, SocketControl};

/// The last socket's answer ages while the others are written to, so this stays small.
const MAX_SOCKETS: usize = 16;

thread_local! {
    static LATEST: RefCell<Arc<Mutex<Batch>>> = RefCell::default();
}

enum Batch {
    /// Weak, so that a cancelled request still closes its socket on the spot.
    Open(Vec<Weak<SharedStream>>),
    Done {
        is_quiet: [bool; MAX_SOCKETS],
    },
}

/// A socket's place in a batch, which is polled when the first of its members needs it.
pub(super) struct LivenessCheck {
    batch: Arc<Mutex<Batch>>,
    place: usize,
}

impl LivenessCheck {
    pub(super) fn new(socket: &SocketControl) -> Self {
        let join = |latest: &RefCell<Arc<Mutex<Batch>>>| {
            let mut batch = latest.borrow_mut();
            loop {
                if let Some(place) = batch.lock().add(socket) {
                    return Self { batch: Arc::clone(&batch), place };
                }
                *batch = Arc::default();
            }
        };
        // Thread-local storage is gone while a thread ends.
        LATEST.try_with(join).unwrap_or_else(|_| join(&RefCell::default()))
    }

    /// Whether the socket was open, with nothing to read, at some time since this check was made.
    pub(super) fn is_quiet(&self) -> bool {
        self.batch.lock().take()[self.place]
    }
}

impl Default for Batch {
    fn default() -> Self {
        Self::Open(Vec::with_capacity(MAX_SOCKETS))
    }
}

impl Batch {
    fn add(&mut self, socket: &SocketControl) -> Option<usize> {
        match self {
            Self::Open(sockets) if sockets.len() < MAX_SOCKETS => {
                sockets.push(socket.downgrade());
                Some(sockets.len() - 1)
            }
            _ => None,
        }
    }

    fn take(&mut self) -> [bool; MAX_SOCKETS] {
        let is_quiet = match self {
            Self::Open(sockets) => ask_kernel(sockets),
            Self::Done { is_quiet } => return *is_quiet,
        };
        *self = Self::Done { is_quiet };
        is_quiet
    }
}

/// Whether the socket is open, with nothing to read.
#[cfg(feature = "http2")]
pub(super) fn is_quiet_now(socket: &Weak<SharedStream>) -> bool {
    ask_kernel(std::slice::from_ref(socket))[0]
}

fn ask_kernel(sockets: &[Weak<SharedStream>]) -> [bool; MAX_SOCKETS] {
    let sockets: [_; MAX_SOCKETS] = from_fn(|place| sockets.get(place)?.upgrade());
    // A socket that is locked has gone on to another request, which makes a check of its own.
    let locked = sockets.each_ref().map(|socket| socket.as_ref()?.try_lock());
    let present =
        (0..).zip(&locked).filter_map(|(place, it)| Some((place, it.as_ref()?.as_ref()?)));
    let mut questions = Vec::with_capacity(MAX_SOCKETS);
    questions.extend(present.clone().map(|(_, socket)| PollFd::new(socket, PollFlags::IN)));
    let mut is_quiet = [false; MAX_SOCKETS];
    if retry_on_intr(|| poll(&mut questions, Some(&Timespec::default()))).is_ok() {
        for ((place, _), answer) in present.zip(&questions) {
            is_quiet[place] = answer.revents().is_empty();
        }
    }
    is_quiet
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use tokio::io::AsyncWriteExt;
    use tokio::net::{TcpListener, TcpStream};

    use super::*;
    use crate::transport::socket::Socket;

    /// Our end of a connection, and the server's.
    async fn pair() -> (SocketControl, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let ours = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        (Socket::new(ours).1, listener.accept().await.unwrap().0)
    }

    async fn readable(ours: &SocketControl) {
        let stream = ours.downgrade().upgrade().unwrap();
        poll_fn(|context| stream.lock().as_ref().unwrap().poll_read_ready(context)).await.unwrap();
    }

    async fn close(ours: &SocketControl, theirs: TcpStream) {
        drop(theirs);
        readable(ours).await;
    }

    #[tokio::test]
    async fn each_socket_gets_its_own_answer() {
        let (mut sockets, mut open) = (Vec::new(), Vec::new());
        for number in 0..2 * MAX_SOCKETS + 3 {
            let (ours, mut theirs) = pair().await;
            match number % 3 {
                0 => close(&ours, theirs).await,
                1 => open.push(theirs),
                _ => {
                    theirs.write_all(b"unasked").await.unwrap();
                    readable(&ours).await;
                    open.push(theirs);
                }
            }
            sockets.push(ours);
        }
        let checks: Vec<_> = sockets.iter().map(LivenessCheck::new).collect();
        for (number, check) in checks.iter().enumerate().rev() {
            assert_eq!(check.is_quiet(), number % 3 == 1, "socket {number}");
        }
    }

    #[tokio::test]
    async fn an_answer_is_never_older_than_its_ticket() {
        let (ours, theirs) = pair().await;
        assert!(LivenessCheck::new(&ours).is_quiet());
        close(&ours, theirs).await;
        assert!(!LivenessCheck::new(&ours).is_quiet());
    }

    #[tokio::test]
    async fn a_cancelled_member_closes_at_once_and_shifts_no_answer() {
        let (cancelled, its_server) = pair().await;
        let (closed, closing_server) = pair().await;
        let (open, _open_server) = pair().await;
        close(&closed, closing_server).await;
        let checks = [&cancelled, &closed, &open].map(LivenessCheck::new);

        drop(cancelled);
        assert_eq!(its_server.peek(&mut [0]).await.unwrap(), 0);
        assert_eq!(checks.map(|check| check.is_quiet()), [false, false, true]);
    }
}
