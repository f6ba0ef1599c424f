//! One connection, from the client's socket to the node's.

use std::collections::VecDeque;
use std::task::Waker;

use super::http2::{MAX_STREAMS, PREFACE, Sent, Session};
use super::wire::{self, Request};
use super::{Event, State};
use crate::trace::{Attempt, Connection, Fate, Inquiry};
use crate::world::{FaultKind, Time};

/// How much of a request can be written before the node has seen its head.
pub(super) const WINDOW: usize = 64 << 10;

#[derive(Default)]
pub(super) struct Link {
    /// What the client can read.
    pub(super) inbox: VecDeque<u8>,
    /// What the client has written of its next request.
    pub(super) outbox: Vec<u8>,
    /// Set while a request that is larger than the window is being written.
    pub(super) upload: Option<Upload>,
    /// How the connection ended, once the client's host knows.
    pub(super) ending: Option<Ending>,
    pub(super) reader: Option<Waker>,
    pub(super) writer: Option<Waker>,
    /// Set once the client has begun to speak HTTP/2.
    pub(super) session: Option<Session>,
    far_end: FarEnd,
    /// When the client hears that the node has reset the connection.
    reset_arrives: Option<Time>,
    is_busy: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Upload {
    attempt: usize,
    pub(super) may_continue: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    Closed,
    Reset,
}

/// What meets the bytes that a client sends.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum FarEnd {
    #[default]
    NotYetOpen,
    Node,
    Silence,
    Reset,
}

/// From client to node. Numbers are indexes into the trace.
pub(super) enum Message {
    Probe(usize),
    Poll(usize, String),
    /// An HTTP/2 frame, with its answer.
    Control(Vec<u8>),
    /// The first window of a large attempt.
    Head(usize),
    Attempt(usize),
}

/// From node to client.
pub(super) enum Segment {
    Accepted,
    WindowOpen,
    Reply { to: Message, bytes: Vec<u8> },
    End(Ending),
}

impl State {
    pub(super) fn dial(&mut self, client: usize, node: usize) -> usize {
        let link = self.links.len();
        self.links.push(Link::default());
        let record = Connection { client, node, dialed: self.now, ..Connection::default() };
        self.trace.connections.push(record);
        let delay = self.world.faults_at(node, self.now).find_map(|fault| match fault.kind {
            FaultKind::SlowDial(delay) => Some(delay),
            _ => None,
        });
        let arrival = self.now + self.world.round_trip(node) / 2 + delay.unwrap_or_default();
        self.schedule(arrival, Event::Syn { link });
        link
    }

    /// Adds a connection that is open at once, to stand for a stream. `None` if the client's streams
    /// to the node fill whole HTTP/2 connections, so that one more would need a dial.
    ///
    /// No client can know of a reset that is still on its way, so a stream that is opened meanwhile
    /// ends when the reset arrives.
    pub(super) fn open_beside(&mut self, client: usize, node: usize) -> Option<usize> {
        let siblings = self.links.iter().zip(&self.trace.connections).filter(|(_, it)| {
            (it.client, it.node) == (client, node) && it.opened.is_some() && it.closed.is_none()
        });
        let streams = siblings.clone().filter(|(link, _)| link.far_end == FarEnd::Node).count();
        let reset_arrives = siblings.filter_map(|(link, _)| link.reset_arrives).max();
        let reset_arrives = reset_arrives.filter(|&time| streams == 0 && time > self.now);
        if streams.is_multiple_of(MAX_STREAMS.into()) && reset_arrives.is_none() {
            return None;
        }
        self.links.push(Link { far_end: FarEnd::Node, ..Link::default() });
        let (dialed, opened) = (self.now, Some(self.now));
        let record = Connection { client, node, dialed, opened, ..Connection::default() };
        let link = push(&mut self.trace.connections, record);
        if let Some(time) = reset_arrives {
            self.sever(link, FarEnd::Reset);
            self.schedule(time, Event::Deliver { link, segment: Segment::End(Ending::Reset) });
        }
        Some(link)
    }

    pub(super) fn accept(&mut self, link: usize) {
        if self.has_fault(self.trace.connections[link].node, FaultKind::Crash) {
            self.end(link, Ending::Reset);
        } else {
            self.links[link].far_end = FarEnd::Node;
            self.send_back(link, Segment::Accepted);
        }
    }

    /// Sends what the client has written, if it is a whole request or fills the window.
    pub(super) fn transmit(&mut self, link: usize) {
        let Link { outbox, upload, session, is_busy, .. } = &mut self.links[link];
        if outbox.starts_with(PREFACE) {
            outbox.drain(..PREFACE.len());
            *session = Some(Session::default());
            // Until the node's SETTINGS arrive.
            *is_busy = true;
        }
        if session.is_some() {
            return self.transmit_frames(link);
        }
        let Some((request, length)) = wire::parse_request(outbox) else { return };
        let is_whole = outbox.len() >= length;
        if !is_whole && (outbox.len() < WINDOW || upload.is_some()) {
            return;
        }
        let begun = upload.take().map(|upload| upload.attempt);
        if is_whole {
            outbox.clear();
        }
        let Connection { client, node, .. } = self.trace.connections[link];
        let inquiry = Inquiry { client, node, sent: self.now, answered: None };
        let message = match request {
            Request::Probe => Message::Probe(push(&mut self.trace.probes, inquiry)),
            Request::Poll(query) => Message::Poll(push(&mut self.trace.polls, inquiry), query),
            Request::Call(call) if is_whole => {
                Message::Attempt(begun.unwrap_or_else(|| self.begin_attempt(call, link)))
            }
            Request::Call(call) => {
                let attempt = self.begin_attempt(call, link);
                self.links[link].upload = Some(Upload { attempt, may_continue: false });
                Message::Head(attempt)
            }
        };
        self.links[link].is_busy = true;
        self.schedule(self.now + self.world.round_trip(node) / 2, Event::Arrive { link, message });
    }

    fn transmit_frames(&mut self, link: usize) {
        let arrival = self.now + self.world.round_trip(self.trace.connections[link].node) / 2;
        while let Link { outbox, session: Some(session), .. } = &mut self.links[link]
            && let Some(sent) = session.next(outbox)
        {
            let message = match sent {
                Sent::Control(answer) => Message::Control(answer),
                Sent::Call { call, stream } => {
                    session.open.insert(self.trace.attempts.len(), stream);
                    Message::Attempt(self.begin_attempt(call, link))
                }
            };
            self.schedule(arrival, Event::Arrive { link, message });
        }
    }

    fn begin_attempt(&mut self, call: usize, connection: usize) -> usize {
        let attempt = Attempt {
            call,
            connection,
            node: self.trace.connections[connection].node,
            sent: self.now,
            ran: None,
            answered: None,
            fate: Fate::Lost,
            is_foreign: false,
        };
        let index = push(&mut self.trace.attempts, attempt);
        self.trace.calls[call].attempts.push(index);
        index
    }

    pub(super) fn arrive(&mut self, link: usize, message: Message) {
        match self.links[link].far_end {
            FarEnd::Node => self.receive(link, message),
            FarEnd::Reset => self.send_back(link, Segment::End(Ending::Reset)),
            FarEnd::Silence | FarEnd::NotYetOpen => {}
        }
    }

    pub(super) fn reply(&mut self, link: usize, to: Message, bytes: Vec<u8>) {
        if self.links[link].far_end == FarEnd::Node {
            self.send_back(link, Segment::Reply { to, bytes });
        }
    }

    pub(super) fn send_back(&mut self, link: usize, segment: Segment) {
        let way = self.world.round_trip(self.trace.connections[link].node) / 2;
        self.schedule(self.now + way, Event::Deliver { link, segment });
    }

    pub(super) fn deliver(&mut self, link: usize, segment: Segment) {
        let (now, trace, socket) = (Some(self.now), &mut self.trace, &mut self.links[link]);
        if trace.connections[link].closed.is_some() {
            return;
        }
        match segment {
            Segment::Accepted => trace.connections[link].opened = now,
            Segment::WindowOpen => socket.upload.iter_mut().for_each(|it| it.may_continue = true),
            Segment::End(ending) => socket.ending = Some(ending),
            Segment::Reply { to, bytes } => {
                socket.inbox.extend(&bytes);
                socket.is_busy = false;
                match to {
                    Message::Control(_) => {}
                    Message::Probe(probe) => trace.probes[probe].answered = now,
                    Message::Poll(poll, _) => trace.polls[poll].answered = now,
                    Message::Head(attempt) | Message::Attempt(attempt) => {
                        trace.attempts[attempt].answered = now;
                        let has_stalled = trace.attempts[attempt].fate == Fate::Stalled;
                        match &mut socket.session {
                            None => socket.is_busy = has_stalled,
                            Some(_) if has_stalled => {}
                            Some(session) => _ = session.open.remove(&attempt),
                        }
                    }
                }
            }
        }
        [socket.reader.take(), socket.writer.take()].into_iter().flatten().for_each(Waker::wake);
    }

    pub(super) fn strike(&mut self, node: usize, kind: FaultKind) {
        if matches!(kind, FaultKind::Crash | FaultKind::Foreign) {
            self.queues[node].waiting.clear();
        }
        for link in 0..self.links.len() {
            let Link { far_end, is_busy, ref session, .. } = self.links[link];
            let is_busy = is_busy || session.as_ref().is_some_and(|it| !it.open.is_empty());
            let record = &self.trace.connections[link];
            if record.node != node || record.closed.is_some() || far_end != FarEnd::Node {
                continue;
            }
            let is_idle = !is_busy && record.opened.is_some();
            match kind {
                FaultKind::Crash | FaultKind::Foreign | FaultKind::ResetAll => {
                    self.end(link, Ending::Reset);
                }
                FaultKind::CloseIdle if is_idle => self.end(link, Ending::Closed),
                FaultKind::DropIdle if is_idle => self.sever(link, FarEnd::Silence),
                FaultKind::ResetIdle if is_idle => self.sever(link, FarEnd::Reset),
                _ => {}
            }
        }
    }

    /// Ends a connection, and tells the client.
    pub(super) fn end(&mut self, link: usize, ending: Ending) {
        self.sever(link, FarEnd::Reset);
        let way = self.world.round_trip(self.trace.connections[link].node) / 2;
        self.links[link].reset_arrives = (ending == Ending::Reset).then_some(self.now + way);
        self.send_back(link, Segment::End(ending));
    }

    fn sever(&mut self, link: usize, far_end: FarEnd) {
        self.links[link].far_end = far_end;
        self.trace.connections[link].broke = Some(self.now);
    }
}

fn push<T>(records: &mut Vec<T>, record: T) -> usize {
    records.push(record);
    records.len() - 1
}
