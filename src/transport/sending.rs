//! A request's way from hyper's queue to the head of its response.

use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use hyper::client::conn::TrySendError;
use pin_project_lite::pin_project;
use tokio::task::coop::unconstrained;

use super::driver::Driver;
use super::roll_call::Ticket;

#[derive(Debug)]
pub(crate) struct SendError {
    pub(crate) error: hyper::Error,
    /// If false, the server certainly saw none of the request.
    pub(crate) maybe_written: bool,
}

pin_project! {
    /// An `async` block would hold hyper's large future twice.
    pub(super) struct Sending<'a, F> {
        #[pin]
        response: F,
        driver: &'a mut Driver,
        ticket: Option<Ticket>,
        has_yielded: bool,
    }
}

impl<'a, F> Sending<'a, F> {
    pub(super) fn new(response: F, driver: &'a mut Driver, ticket: Option<Ticket>) -> Self {
        Self { response, driver, ticket, has_yielded: false }
    }
}

impl<F, T, R> Future for Sending<'_, F>
where
    F: Future<Output = Result<T, TrySendError<R>>>,
{
    type Output = Result<T, SendError>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        // At the back of the run queue, the writes of all ready tasks leave in one burst. Spaced
        // out, each would wake its receiver anew. `yield_now` would add a poll for I/O events.
        if !std::mem::replace(this.has_yielded, true) {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        if this.ticket.take().is_some_and(|ticket| !ticket.is_quiet()) {
            this.driver.close();
        }
        this.driver.turn();
        // Only a turn can bring the response, so it needs no waker.
        let response = pin!(unconstrained(this.response));
        let polled = response.poll(&mut Context::from_waker(Waker::noop()));
        if polled.is_pending() {
            this.driver.wake_for_next_turn(context);
        }
        polled.map_err(|failure| SendError {
            maybe_written: failure.message().is_none(),
            error: failure.into_error(),
        })
    }
}
